"""The low-rank product: its sketch, and the probes that measure its error."""

from streamsketch.products.lowrank.sketch import LowRankProduct as LowRankProduct
