"""An approximate product of two matrices in one call."""

from __future__ import annotations

from typing import Any, Literal, get_args

from streamsketch.checks import gaps, settings
from streamsketch.core import internal
from streamsketch.inputs.convert import open_batch
from streamsketch.inputs.named import Columns
from streamsketch.numerics.randomness import Seed
from streamsketch.passes import learning
from streamsketch.products.base import ProductSketch
from streamsketch.products.deflated import DeflatedProduct
from streamsketch.products.directions import FrequentDirections
from streamsketch.products.exact import ExactProduct
from streamsketch.products.lowrank import LowRankProduct
from streamsketch.products.product import Product
from streamsketch.products.projected import ProjectedProduct
from streamsketch.products.sampled import SampledProduct

Method = Literal["deflated", "sampled", "projected", "directions", "exact", "lowrank"]
METHODS = get_args(Method)
SCALING = ("deflated", "exact", "lowrank")  # those that take scale=True


def product_sketch(method: str, size: int, seed: Seed = None, **options: Any) -> ProductSketch:
    """The sketch that a method's name stands for."""
    match settings.choice("method", method, METHODS):
        case "deflated":
            return DeflatedProduct(size, seed=seed, **options)
        case "lowrank":
            return LowRankProduct(size, seed=seed, **options)
        case "sampled":
            return SampledProduct(size, seed=seed, **options)
        case "projected":
            return ProjectedProduct(size, seed=seed, **options)
        case "directions":
            return FrequentDirections(size, **options)
        case _:
            return ExactProduct(**options)


@settings.forwards_keywords
def matmul(
    A: Any, B: Any, size: int, *, method: Method = "deflated", seed: Seed = None, **options: Any
) -> Product:
    """Approximate ``A @ B`` by shortening their shared dimension to ``size``.

    Parameters
    ----------
    method
        ``"lowrank"`` has the least error, and ``"deflated"`` the least without bias. ``"sampled"``
        keeps real rows, ``"projected"`` is linear, ``"directions"`` has a certain bound, and
        ``"exact"`` suits a small result.
    **options
        Further arguments of that method's sketch.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.matmul([[1, 2]], [[3], [4]], 8, seed=0).to_array().round(9)
    array([[11.]])
    """
    sketch = product_sketch(method, size, seed, by="columns", **options)
    A = open_batch(A)
    if isinstance(A, Columns) and A.vector and A.strict:
        A = A.take(A.names)
    if not isinstance(A, Columns) and A.vector:
        A = A.data  # a row, as for NumPy; a sketch would take it for one column

    def run(blank: Any) -> Any:
        with gaps.advice(internal.centers(blank), again=True):
            blank.update(A, B)
        return blank

    return learning.sketched(sketch, run).finalize()
