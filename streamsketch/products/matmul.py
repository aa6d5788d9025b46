"""An approximate product of two matrices in one call."""

from __future__ import annotations

from typing import Any, Unpack, cast

import numpy as np

from streamsketch.checks import gaps, settings
from streamsketch.core import internal
from streamsketch.core.driver import Driver
from streamsketch.core.keywords import Precision, Seeded
from streamsketch.errors import SketchError, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.convert import open_batch
from streamsketch.inputs.named import Columns
from streamsketch.inputs.row_labels import warn_of_other_columns
from streamsketch.numerics.randomness import Seed, plain_seed
from streamsketch.passes import learning
from streamsketch.products.base import ProductSketch
from streamsketch.products.deflated import DeflatedProduct
from streamsketch.products.directions import FrequentDirections
from streamsketch.products.exact import ExactProduct
from streamsketch.products.lowrank import LowRankProduct
from streamsketch.products.product import METHODS, Method, Product
from streamsketch.products.projected import ProjectedProduct
from streamsketch.products.sampled import SampledProduct
from streamsketch.products.whole.choice import Choosing, WholeSettings, is_transpose, unexamined

SCALING = ("deflated", "exact", "lowrank")  # those that take scale=True
_MOST_ERROR = 0.5  # of the product's norm, beyond which it warns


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
    A: Any,
    B: Any,
    size: int | None = None,
    *,
    accuracy: float | None = None,
    method: Method | None = None,
    seed: Seed = None,
    **options: Any,
) -> Product:
    """Approximate ``A @ B`` to an ``accuracy``, or with a shared dimension of ``size``.

    Parameters
    ----------
    A, B
        The two matrices, dense or sparse. A has a column for each row of B.
    size
        The ``size`` of the method's sketch. It warns if the error is then over half of the product.
        If it is not under the shared dimension, the default method returns A and B themselves as
        the factors.
    accuracy
        In place of ``size`` and ``method``: the Frobenius error over the norm of ``A @ B``. It is
        met at least 19 times in 20, by the cheapest of a sample, a low rank and the exact product.
        The result's ``method`` tells which. Two dense float32 matrices give a float32 result,
        unless its rounding could miss the accuracy. The exact product's ``error`` is 0, and does
        not count that rounding.
    method
        ``"lowrank"`` has the least error, and ``"deflated"``, the default, the least without bias.
        ``"sampled"`` keeps real rows, ``"projected"`` is linear, ``"directions"`` has a certain
        bound, and ``"exact"`` suits a small result.
    seed
        As for a sketch.
    **options
        Further arguments of that method's sketch. With ``accuracy``, those of `ExactProduct`.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.matmul([[1, 2]], [[3], [4]], accuracy=0.1).to_array()
    array([[11.]])
    """
    if accuracy is None:
        if size is None and method != "exact":
            raise SketchError("matmul needs to know how much to spend", "give accuracy=", "size")
        return _of_size(
            A, B, cast(int, size), "deflated" if method is None else method, seed, options
        )
    if size is not None or method is not None:
        raise SketchError("accuracy= chooses the size and the method", "give it without them")
    accuracy, seed = settings.fraction("accuracy", accuracy), plain_seed(seed)
    is_plain = not options and all(type(M) is np.ndarray and M.ndim == 2 for M in (A, B))
    if (
        is_plain
        and A.dtype in (np.float32, np.float64)
        and (found := unexamined(A, B, accuracy)) is not None
    ):
        return found
    is_gram = options.keys() <= {"center", "scale", "precision"} and is_transpose(A, B)
    sketch = _ToAccuracy(accuracy, seed=seed, by="columns", **options)
    return _product(sketch, A, None if is_gram else B)


class _ToAccuracy(ProductSketch):
    def __init__(
        self,
        accuracy: float,
        *,
        scale: bool = False,
        precision: Precision = "auto",
        **shared: Unpack[Seeded],
    ) -> None:
        chosen = WholeSettings(
            accuracy, settings.flag("scale", scale), settings.precision(precision)
        )
        super().__init__(Choosing, chosen, shared)
        self._driver.name = "product"  # in messages


def _of_size(
    A: Any, B: Any, size: int, method: str, seed: Seed, options: dict[str, Any]
) -> Product:
    sketch = product_sketch(method, size, seed, by="columns", **options)
    found = _product(sketch, A, B, kept_up_to=size if method == "deflated" else 0)
    if found.relative_error > _MOST_ERROR:
        share = (
            "noise as a whole"
            if found.relative_error >= 1
            else f"off by {found.relative_error:.0%}"
        )
        warn(
            f"at size {size:,} this product is {share}", "use a larger size", "ask for an accuracy="
        )
    return found


def _product(sketch: ProductSketch, A: Any, B: Any, kept_up_to: int = 0) -> Product:
    """Give the sketch both matrices. If they have ``kept_up_to`` terms or fewer, they are kept."""
    A = open_batch(A)
    if isinstance(A, Columns) and A.vector and A.strict:
        A = A.take(A.names)
    if not isinstance(A, Columns) and A.vector:
        warn_of_other_columns(A.names or A.labels, B=B)
        A = A.data  # a row, as for NumPy; a sketch would take it for one column

    def run(blank: Any) -> Any:
        batch, driver = Batch(A, B), blank._driver
        with gaps.advice(internal.centers(blank), again=True):
            if (
                kept_up_to
                and isinstance(blank, ProductSketch)
                and len(driver.read(batch)) <= kept_up_to
            ):
                whole = WholeSettings(None, driver.settings.scale)
                blank = ProductSketch._around(Driver(driver.name, Choosing, whole, driver.context))
            blank._take(batch)
        return blank

    return learning.sketched(sketch, run).finalize()
