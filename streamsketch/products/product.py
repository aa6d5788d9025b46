"""The result of a product sketch: an approximate matrix product with its error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import FrozenInstanceError, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from streamsketch.checks import limits, settings
from streamsketch.core.result import (
    Result,
    feature_table,
    label_column,
    saved_array,
    saved_count,
    saved_names,
    saved_number,
)
from streamsketch.core.saving import Restore
from streamsketch.errors import warn
from streamsketch.inputs.named import Names
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.numerics.arrays import Array, read_only, sum_squares
from streamsketch.numerics.weights import Weights
from streamsketch.products import spectrum
from streamsketch.products.accuracy import (
    Bound,
    MedianBound,
    ProbedBound,
    Spread,
    bound_from_tree,
    bound_to_tree,
    inner,
)
from streamsketch.storage.trees import Tree, from_names, from_tree, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Method = Literal["deflated", "sampled", "projected", "directions", "exact", "lowrank"]
METHODS = get_args(Method)
_TILE_ROWS, _TILE_COLUMNS = 1024, 1024  # 8 MiB, and large enough for BLAS's full speed


@dataclass(frozen=True)
class Origin:
    """How a product was made: whether of A alone, centered, scaled, or divided by n - 1."""

    gram: bool = False
    centered: bool = False
    scaled: bool = False
    averaged: bool = False


class Product(Result, LinearOperator):  # type: ignore[misc]
    """An estimate of a matrix product, kept as ``left @ right``.

    It is a SciPy ``LinearOperator``, so ``product @ x`` works without forming it.

    Attributes
    ----------
    left
        The first factor, read-only.
    right
        The second factor. It is an identity matrix if ``left`` is the estimate itself.
    shape
        The numbers of the estimate's rows and columns.
    features
        The names of its rows, or None if they had none.
    targets
        The names of its columns, or None.
    count
        The number of observations that were multiplied.
    weight
        Their total weight.
    mean
        What was taken off each column of A; zeros if the sketch did not center.
    target_mean
        The same for B.
    scale
        What each column of A was then divided by; ones if the sketch did not scale.
    target_scale
        The same for B.
    indices
        For a sample, the stream position of the observation in each column of ``left``. Merged
        shards are numbered one after another, and -1 marks a row added by a centered merge.
    spectral_bound
        For `FrequentDirections`, a certain bound on the spectral norm of the error.
    method
        Its name among the methods of `matmul`, or None for a median and for an older file.
    """

    def __init__(
        self,
        left: Array,
        right: Array | None,
        spread: Spread,
        bound: Bound,
        *,
        count: int,
        features: Names | None,
        targets: Names | None,
        indices: Array | None = None,
        spectral_bound: float | None = None,
        norm: float | None = None,
        weight: Weights | None = None,
        means: Sequence[Array] | None = None,
        scales: Sequence[Array] | None = None,
        origin: Origin | None = None,
        preprocess: Sequence[Step] = (),
        method: str | None = None,
    ) -> None:
        """Made by ``finalize``. Without ``right``, ``left`` is the estimate itself.

        ``means`` and ``scales`` are those of A and B. Only a pickle of format 1 has no ``means``,
        and only formats 1 and 2 have no ``origin``.
        """
        columns = (left if right is None else right).shape[1]
        LinearOperator.__init__(self, left.dtype, (left.shape[0], columns))
        self.left, self._right = left, right
        self._spread, self._bound, self._norm = spread, bound, norm
        self.count, self.features, self.targets = count, features, targets
        self.indices, self.spectral_bound = indices, spectral_bound
        self.method = method
        self._weight = weight or Weights.of(None, count)
        self.weight = self._weight.total
        self._means = means and [read_only(mean) for mean in means]
        scales = scales or [np.ones(width) for width in self.shape]
        self.scale, self.target_scale = scales[0], scales[1]
        self._origin = origin or self._likely_origin()
        self._steps = tuple(preprocess)
        self.__post_init__()
        self._frozen = True

    def _likely_origin(self) -> Origin:
        """Infer the origin, which formats 1 and 2 did not save, from the factors."""
        mirror = self.left if self._right is None else self._right
        gram = self.features == self.targets and self.left.shape == mirror.T.shape
        gram = gram and np.allclose(self.left, mirror.T, rtol=1e-6, atol=0)
        centered = any(mean.any() for mean in self._means or ())
        return Origin(gram, centered, any((s != 1).any() for s in (self.scale, self.target_scale)))

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self):
            raise FrozenInstanceError(f"cannot assign to {name!r}: a result is immutable")
        super().__setattr__(name, value)

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that would make this product again."""
        hidden = ("right", "spread", "bound", "norm", "origin", "weight")
        private = {name: vars(self)[f"_{name}"] for name in hidden} | {"preprocess": self._steps}
        public = ("left", "count", "features", "targets", "indices", "spectral_bound")
        taken = {"means": self._means, "scales": [self.scale, self.target_scale]}
        return private | taken | {name: vars(self)[name] for name in (*public, "method")}

    def _to_tree(self) -> Tree:
        names = {"features": from_names(self.features), "targets": from_names(self.targets)}
        accuracy = {"spread": vars(self._spread), "bound": bound_to_tree(self._bound)}
        facts = {"origin": vars(self._origin), "weight": vars(self._weight)}
        return pipeline.saved(self._arguments()) | names | accuracy | facts

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        def optional(value: Any, check: Callable[..., Any], *shape: int, **how: Any) -> Any:
            return None if value is None else check(value, *shape, **how)

        def sides(pair: Any) -> list[Array]:
            return [saved_array(array, width) for array, width in zip(pair, shape, strict=True)]

        left, spread = saved_array(tree["left"], None, None), tree["spread"]
        height, inside = left.shape
        right = None if tree["right"] is None else saved_array(tree["right"], inside, None)
        shape = height, inside if right is None else right.shape[1]
        base, slope = (saved_number(spread[name], least=-math.inf) for name in ("base", "slope"))
        scales = sides(tree["scales"])
        require(all((scale > 0).all() for scale in scales), "a scale is not positive")
        require(base >= 0 or slope != 0, "its error is negative")
        require(tree["method"] in (None, *METHODS), "its method is unknown")
        return cls(
            left,
            right,
            Spread(base, slope, optional(spread["weights"], saved_array, inside)),
            bound_from_tree(tree["bound"]),
            count=saved_count(tree["count"]),
            features=saved_names(tree["features"], shape[0]),
            targets=saved_names(tree["targets"], shape[1]),
            indices=optional(tree["indices"], saved_array, inside, kinds="i"),
            spectral_bound=optional(tree["spectral_bound"], saved_number, infinite=True),
            norm=optional(tree["norm"], saved_number),
            weight=from_tree(tree["weight"], Weights()),
            means=optional(tree["means"], sides),
            scales=scales,
            origin=optional(tree["origin"], lambda saved: from_tree(saved, Origin())),
            preprocess=pipeline.from_trees(tree["preprocess"]),
            method=tree["method"],
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        Product.__init__(self, **state)

    @property
    def preprocess(self) -> list[Step]:
        """The steps that were applied to A, as they were learned."""
        return list(self._steps)

    @property
    def mean(self) -> Array:
        return self._mean(0)

    @property
    def target_mean(self) -> Array:
        return self._mean(1)

    def _mean(self, side: int) -> Array:
        if self._means:
            return self._means[side]
        warn(
            "this result was pickled by a release that kept no means, so zeros stand in for them",
            "if its sketch centered, finalize that again",
        )
        return read_only(np.zeros(self.shape[side]))

    @cached_property
    def right(self) -> Array:
        return (
            read_only(np.eye(self.shape[1], dtype=self.dtype))
            if self._right is None
            else self._right
        )

    @cached_property
    def error(self) -> float:
        """An estimate of the root-mean-square Frobenius error."""
        spread = self._spread
        if not spread.slope:
            return math.sqrt(spread.base)
        if spread.weights is None:
            squared = self._squared_norm
        else:
            factors = (self.left * spread.weights, self.right)
            squared = inner(factors, factors)
        return math.sqrt(max(spread.base + spread.slope * squared, 0.0))

    @property
    def relative_error(self) -> float:
        """``error`` over an estimate of the true product's norm. Near 1 or above, it is noise."""
        if not self.error:
            return 0.0
        norm = self._norm
        if norm is None:  # an unbiased estimate's norm includes its noise
            norm = math.sqrt(max(self._squared_norm - self.error**2, 0.0))
        return self.error / norm if norm else math.inf

    def error_bound(self, delta: float) -> float:
        """A Frobenius error that is exceeded with probability at most ``delta``."""
        return self._bound.at(settings.fraction("delta", delta))

    def covariance(self) -> Product:
        """This product, and its errors, divided by n - 1, where n is the total ``weight``.

        After ``center=True`` it holds covariances, and with ``scale=True`` too, correlations.
        Weights under 1 take off Σw² / n in place of 1. A second call changes nothing.
        """
        if self._origin.averaged:
            return self
        factor, changes = 1 / self._weight.divisor, self._arguments()
        shares = {"left": factor, "norm": factor, "spectral_bound": factor}
        if self._right is not None:
            shares["left"] = shares["right"] = math.sqrt(factor)
        changes |= {k: changes[k] * share for k, share in shares.items() if changes[k] is not None}
        changes["spread"] = replace(self._spread, base=self._spread.base * factor * factor)
        changes["bound"] = self._bound.times(factor)
        changes["origin"] = replace(self._origin, averaged=True)
        return Product(**changes)

    def top(self, n: int) -> pa.Table:
        """The ``n`` entries of largest magnitude, largest first, without forming the product.

        They come as an Arrow table of ``feature``, ``target`` and ``value``. Positions stand in for
        absent names. Of AᵀA it lists each pair once, and no diagonal.

        Examples
        --------
        >>> import streamsketch as ss
        >>> sketch = ss.ExactProduct(center=True, scale=True)
        >>> sketch.update([{"x": t, "y": t % 2, "z": -3 * t} for t in range(5)])
        >>> [best] = sketch.finalize().covariance().top(1).to_pylist()
        >>> best["feature"], best["target"], round(best["value"], 9)
        ('x', 'z', -1.0)
        """
        rows, columns, values = self._largest(settings.whole("n", n, least=0))
        names = label_column(self.features, rows), label_column(self.targets, columns)
        return pa.table([*names, values], names=["feature", "target", "value"])

    def _largest(self, n: int) -> tuple[Array, Array, Array]:
        n = min(n, math.prod(self.shape))
        limits.check_memory(64 * n, f"a table of {n:,} entries", "ask for fewer")
        return largest_entries(self.left, self._right, n, self._origin.gram)

    def to_array(self) -> Array:
        """The estimate as a new dense array."""
        what = f"a dense {self.shape[0]:,} x {self.shape[1]:,} product"
        limits.check_memory(8 * math.prod(self.shape), what, "use its factors, left and right")
        return self.left.copy() if self._right is None else self.left @ self._right

    def to_arrow(self) -> pa.Table:
        """The estimate as a table: a ``feature`` column, then one column for each target."""
        names = [str(name) for name in self.targets or range(self.shape[1])]
        return feature_table(self.features, names, self.to_array())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a factored product cannot become an array without a copy")
        return np.asarray(self.to_array(), dtype)

    def __repr__(self) -> str:
        noise = " (mostly noise: use a larger size)" if self.relative_error >= 1 else ""
        return (
            f"<Product {self.shape[0]:,} x {self.shape[1]:,} of {self.count:,} observations, "
            f"error {self.error:.3g}, relative error {self.relative_error:.3g}{noise}>"
        )

    def plot(self) -> Figure:
        """A matplotlib figure of the spectrum and the error's spectral norm (the plot extra).

        Each singular value is within that norm of the true one, so those far above it can be
        trusted. It is at most `error`, and often far less. What is drawn depends on the method:

        - For a sample or a projection it is an estimate, made by giving the terms random signs.
        - For `FrequentDirections` it is `spectral_bound`.
        - For a low-rank product it is a likely range. That ends at the weakest direction that was
          kept, or at twice that if the product was never formed.
        - For a sample that `matmul` has multiplied out it is a wide range, as the terms are gone.
        """
        from streamsketch.display import figures

        factors = None if self._right is None else spectrum.compressed(self.left, self._right)
        core = self.left if factors is None else factors[0] @ factors[1]
        values = np.linalg.svd(core, compute_uv=False)
        label, low, high = self._spectral_error(values, factors)
        return figures.spectrum_and_error(values, self.relative_error, label, low, high)

    def _spectral_error(
        self, values: Array, factors: tuple[Array, Array] | None
    ) -> tuple[str, float, float]:
        """What is known of the error's spectral norm: in a word, and as the ends of a range."""
        if not (high := self.error):
            return "exact", 0.0, 0.0
        if self.spectral_bound is not None:
            return "upper bound", self.spectral_bound, self.spectral_bound
        low = self.error / math.sqrt(min(self.shape))
        is_random = self.method not in (None, "lowrank") or isinstance(self._bound, MedianBound)
        if is_random and factors:
            if share := spectrum.resampled_share(*factors, self._spread.weights):
                return "estimate", share * self.error, share * self.error
        elif is_random and values.any():
            high = spectrum.most_in_sum(self.left, values, self.error)
        elif self.method == "lowrank" and factors and values.any():
            # Any other norm shows that the error is more than what truncation left out.
            norm = math.hypot(math.sqrt(self._squared_norm), self.error)
            if math.isclose(self._norm or 0.0, norm, rel_tol=1e-3):
                high = float(np.linalg.norm(factors[0][:, -1]) * np.linalg.norm(factors[1][-1]))
                if isinstance(self._bound, ProbedBound):  # it may have missed a stronger direction
                    high = 2 * max(high, low)
        return "likely range", low, min(max(high, low), self.error)

    def _reassessed(self, spread: Spread, bound: Bound) -> Product:
        """The same estimate, with another spread and another bound for its error."""
        spread = replace(spread, weights=self._spread.weights)  # they tell which terms are random
        changes: dict[str, Any] = {"spread": spread, "bound": bound, "method": None}
        return Product(**self._arguments() | changes)

    @cached_property
    def _squared_norm(self) -> float:
        if self._right is None:
            return sum_squares(self.left)
        factors = (self.left, self._right)
        return inner(factors, factors)

    def _matmat(self, other: Any) -> Any:
        return self.left @ (other if self._right is None else self._right @ other)

    def _rmatmat(self, other: Any) -> Any:
        half = self.left.T @ other
        return half if self._right is None else self._right.T @ half

    _matvec = _matmat
    _rmatvec = _rmatmat


def largest_entries(
    left: Array, right: Array | None, count: int, above_diagonal: bool
) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the ``count`` entries of ``left @ right`` largest in size.

    They come largest first, and equal ones by row and then by column. Without ``right``, ``left``
    is the matrix itself.
    """
    rows, columns, values = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
    for top, first, tile in _tiles(left, right, above_diagonal) if count else ():
        least = abs(values[-1]) if len(values) == count else 0.0
        if max(tile.max(), -tile.min()) < least:
            continue
        sizes = abs(tile)
        if above_diagonal and first < top + len(tile):
            sizes[np.tri(len(tile), tile.shape[1], top - first, dtype=bool)] = -1.0
        down, across = np.divmod(_largest_places(sizes.ravel(), count, least), tile.shape[1])
        rows, columns = np.append(rows, top + down), np.append(columns, first + across)
        values = np.append(values, tile[down, across])
        order = np.lexsort((columns, rows, -abs(values)))[:count]
        rows, columns, values = rows[order], columns[order], values[order]
    return rows, columns, values


def _tiles(left: Array, right: Array | None, upper: bool) -> Iterator[tuple[int, int, Array]]:
    """Yield each tile's first row, first column and values; if ``upper``, skip the lower ones."""
    width = (left if right is None else right).shape[1]
    for top in range(0, len(left), _TILE_ROWS):
        band = left[top : top + _TILE_ROWS]
        for first in range(top + 1 if upper else 0, width, _TILE_COLUMNS):
            columns = slice(first, first + _TILE_COLUMNS)
            yield top, first, band[:, columns] if right is None else band @ right[:, columns]


def _largest_places(sizes: Array, count: int, least: float) -> Array:
    """The places of the ``count`` largest sizes that reach ``least``; of equal ones, the first."""
    places = np.flatnonzero(sizes >= least)
    if len(places) <= count:
        return places
    last = np.partition(sizes[places], -count)[-count]
    above = np.flatnonzero(sizes > last)
    return np.append(above, np.flatnonzero(sizes == last)[: count - len(above)])
