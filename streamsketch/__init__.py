"""Streaming matrix sketches that merge across shards and say how far off they are.

The names below, and those in ``streamsketch.preprocessing`` and ``streamsketch.integrations``, are
the public API. Every other module is private.
"""

from streamsketch import old_names, preprocessing, summaries  # noqa: F401 (summaries registers)
from streamsketch.comparing.comparison import Comparison
from streamsketch.comparing.sketches import compare
from streamsketch.completion.result import Completion
from streamsketch.core.bundle import Bundle
from streamsketch.core.saving import unpickle
from streamsketch.core.sketch import Sketch, merge
from streamsketch.counting.count import Count
from streamsketch.counting.morris import MorrisCounter
from streamsketch.errors import FormatError, InputError, MergeError, SketchError, SketchWarning
from streamsketch.factorizing import complete, factorize
from streamsketch.grouping.grouped import Grouped
from streamsketch.inputs.entries import Entries
from streamsketch.loading import from_bytes, load
from streamsketch.lowrank.cx import CX
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.parallel.executor import sketch_parallel
from streamsketch.products.deflated import DeflatedProduct
from streamsketch.products.directions import FrequentDirections
from streamsketch.products.exact import ExactProduct
from streamsketch.products.lowrank import LowRankProduct
from streamsketch.products.matmul import matmul
from streamsketch.products.median import MedianProduct
from streamsketch.products.product import Product
from streamsketch.products.projected import ProjectedProduct
from streamsketch.products.sampled import SampledProduct
from streamsketch.projection.random_projection import RandomProjection
from streamsketch.regression.model import LinearModel
from streamsketch.regression.ridge import Ridge

__version__ = "0.4.0"

__all__ = [
    "CX",
    "QB",
    "Bundle",
    "Comparison",
    "Completion",
    "Count",
    "DeflatedProduct",
    "Entries",
    "ExactProduct",
    "Factorization",
    "FormatError",
    "FrequentDirections",
    "Grouped",
    "InputError",
    "LinearModel",
    "LowRankProduct",
    "MedianProduct",
    "MergeError",
    "MorrisCounter",
    "Product",
    "ProjectedProduct",
    "RandomProjection",
    "Ridge",
    "SampledProduct",
    "Sketch",
    "SketchError",
    "SketchWarning",
    "compare",
    "complete",
    "factorize",
    "from_bytes",
    "load",
    "matmul",
    "merge",
    "sketch_parallel",
    "unpickle",
]

old_names.install()
