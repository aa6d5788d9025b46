"""Streaming matrix sketches that merge across shards and say how far off they are.

The names below, and those in ``streamsketch.integrations``, are the public API. Every other
module is private.
"""

from streamsketch.bundle import Bundle
from streamsketch.errors import FormatError, InputError, MergeError, SketchError, SketchWarning
from streamsketch.lowrank.passes import factorize
from streamsketch.lowrank.qb import QB
from streamsketch.lowrank.result import Factorization
from streamsketch.morris import Count, MorrisCounter
from streamsketch.parallel import sketch_parallel
from streamsketch.products.deflated import DeflatedProduct
from streamsketch.products.directions import FrequentDirections
from streamsketch.products.exact import ExactProduct
from streamsketch.products.matmul import matmul
from streamsketch.products.median import MedianProduct
from streamsketch.products.projected import ProjectedProduct
from streamsketch.products.result import Product
from streamsketch.products.sampled import SampledProduct
from streamsketch.random_projection import RandomProjection
from streamsketch.sketch import Sketch, merge
from streamsketch.storage import from_bytes, load

__version__ = "0.1.0"

__all__ = [
    "QB",
    "Bundle",
    "Count",
    "DeflatedProduct",
    "ExactProduct",
    "Factorization",
    "FormatError",
    "FrequentDirections",
    "InputError",
    "MedianProduct",
    "MergeError",
    "MorrisCounter",
    "Product",
    "ProjectedProduct",
    "RandomProjection",
    "SampledProduct",
    "Sketch",
    "SketchError",
    "SketchWarning",
    "factorize",
    "from_bytes",
    "load",
    "matmul",
    "merge",
    "sketch_parallel",
]
