"""The sampled product: its sketch, reservoirs, and a check on its error."""

from streamsketch.products.sampled.sketch import SampledProduct as SampledProduct
