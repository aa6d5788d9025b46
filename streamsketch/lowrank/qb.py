"""A low-rank factorization in one pass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.keywords import Seeded
from streamsketch.core.matrix_sketch import MatrixSketch, Meeting
from streamsketch.core.pending import Amortized, Blocking
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.history import History
from streamsketch.numerics import linalg, steps
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.projections import FAMILIES, Projection
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import require

# The error is a difference of squares, so below this share of ‖A‖ it is rounding.
_ERROR_FLOOR = {"double": 1e-7, "single": 1e-3}


@dataclass
class _Basis:
    kept: Sides
    history: History | None


class QB(MatrixSketch[Factorization, _Basis]):
    """A ≈ QB in one pass, with Q orthonormal: a truncated SVD or, centered, PCA.

    The reported error ‖A - QB‖ is known, not estimated, down to about 1e-7 ‖A‖.

    Parameters
    ----------
    rank
        The number of components that `finalize` gives by default.
    oversample
        Further directions to hold, which improve the others. By default a third of ``rank``
        (all of it when oblivious), and at least 10.
    method
        ``"adaptive"`` steers by what it has seen. It is nearly optimal in practice, but has no
        bound in advance and depends a little on the order of the rows. ``"oblivious"``, the
        classical range finder, is less accurate, but has a bound and gives the same result in
        any order and under any sharding; its shards must share their seed.
    projection
        The oblivious method's family of random maps; see `ProjectedProduct`.
    power
        Iterations that the adaptive method spends on every block. It adds more by itself when a
        block brings much that is new.
    both_factors
        Also keep the factor that grows with the stream: ``Q`` by rows, ``B`` by columns.
    precision
        ``"single"`` multiplies dense rows in float32, up to twice as fast. The state stays
        float64, and the error is then known down to about 1e-3 ‖A‖.

    Examples
    --------
    >>> import streamsketch as ss
    >>> pca = ss.QB(1, center=True, seed=0)
    >>> pca.update([[1, 2, 3], [2, 4, 6], [3, 6, 9]])
    >>> pca.finalize().explained_variance.round(9)
    array([14.])

    References
    ----------
    Halko, Martinsson and Tropp, "Finding structure with randomness", 2011.
    """

    def __init__(
        self,
        rank: int,
        *,
        oversample: int | None = None,
        method: str = "adaptive",
        projection: str = "gaussian",
        power: int = 0,
        both_factors: bool = False,
        precision: str = "double",
        **shared: Unpack[Seeded],
    ) -> None:
        rank = settings.whole("rank", rank)
        method = settings.choice("method", method, ("adaptive", "oblivious"))
        self._oblivious = method == "oblivious"
        if oversample is None:
            oversample = max(10, rank if self._oblivious else rank // 3)
        self._size = rank + settings.whole("oversample", oversample, least=0)
        if settings.whole("power", power, least=0) and self._oblivious:
            raise SketchError(
                "the oblivious method cannot iterate in one pass; use the adaptive one, "
                "or factorize() on a source that can be read again"
            )
        super().__init__(
            shared,
            rank=rank,
            oversample=self._size - rank,
            method=method,
            projection=settings.choice("projection", projection, FAMILIES),
            power=int(power),
            both_factors=settings.flag("both_factors", both_factors),
            precision=settings.precision(precision),
        )

    @property
    def rank(self) -> int:
        return int(self._options["rank"])

    def finalize(self, rank: int | None = None, *, tolerance: float | None = None) -> Factorization:
        """The factorization, with fewer components only if the data has fewer rows or features.

        Parameters
        ----------
        rank
            Another number of components, up to ``rank + oversample``.
        tolerance
            Or the fewest components with ‖A - QB‖ ≤ tolerance ‖A‖.
        """
        if rank is not None and tolerance is not None:
            raise SketchError("give rank or tolerance, not both")
        rank = self.rank if rank is None else settings.whole("rank", rank)
        if rank > self._size:
            raise SketchError(
                f"rank {rank} was asked for, but the sketch holds {self._size} components; "
                "build it with a larger rank or oversample"
            )
        return self._flushed()._result(rank, tolerance)

    @property
    def _kept(self) -> Array:
        return self._state.kept[0]

    def _blank(self, widths: Sequence[int]) -> _Basis:
        return _Basis(Sides.zeros(0, widths), History() if self._options["both_factors"] else None)

    def _directions(self) -> Array | None:
        """The fixed Ω, one direction to a row; None where each step chooses its own."""
        if not self._oblivious:
            return None
        if self._widths[0] <= self._size:
            return np.eye(self._widths[0])
        projection = Projection(self._options["projection"], self._size, self._stream.shared_key)
        return projection.matrix(self._features[0].ids())

    def _fold(self, block: WeightedBlock) -> None:
        rows, held = block.sides[0], len(self._kept)
        if (directions := self._directions()) is None:
            key = derive("mixtures", self._stream.key, self._stream.take(len(block)))
            power = self._options["power"]
            step = steps.adaptive_step(self._kept, rows, block.energy[0], self._size, power, key)
        else:
            step = steps.fixed_step(self._kept, rows, directions, self._size)
        self._state.kept = Sides([step.kept])
        if self._state.history is not None:
            q, roots = step.q().T, np.sqrt(block.source.weights_or_ones())
            self._state.history.extend(q[:held], q[held:], roots, self._center)

    def _combine(self, other: Self, meeting: Meeting) -> None:
        rows, held = other._kept, len(self._kept)
        if meeting.bridge:
            rows = np.concatenate([rows, meeting.bridge.sides[0].to_array()])
        if (directions := self._directions()) is None:
            step = steps.exact_step(self._kept, rows, self._size)
        else:
            step = steps.fixed_step(self._kept, Rows(rows), directions, self._size)
        self._state.kept = Sides([step.kept])
        if self._state.history is not None and other._state.history is not None:
            q = step.q().T
            new, roots = other._state.history.times(q[held : held + len(other._kept)])
            if meeting.bridge and roots.any():  # that row stands for all of the other's
                new = new + np.outer(roots / np.linalg.norm(roots), q[-1])
            self._state.history.extend(q[:held], new, roots, self._center)

    def _scale(self, factor: float) -> None:
        self._state.kept = self._state.kept.times(math.sqrt(factor))
        if self._state.history is not None:
            self._state.history.scale(factor)

    def _result(self, rank: int | None = None, tolerance: float | None = None) -> Factorization:
        u, values, components = self._decomposed()
        energy = max(float(self._tally.energy[0]), sum_squares(values))
        if values.any() and energy < 1e-290:
            raise SketchError("the data is so small that its squares underflow; rescale it")
        most = min(self._size, self._widths[0], self.count)
        values = np.pad(values[:most], (0, max(most - len(values), 0)))
        # errors[k] is ‖A - QB‖ for k components.
        tails = np.append(np.cumsum(values[::-1] ** 2)[::-1], 0.0)
        errors = np.sqrt(max(energy - tails[0], 0.0) + tails)
        rank = (
            min(rank or self.rank, most)
            if tolerance is None
            else self._rank_within(errors, tolerance)
        )
        components = linalg.completed(components, rank)
        signs = linalg.leading_signs(components)
        long = None
        if self._state.history is not None:
            found = self._state.history.times(u[:, :rank])[0].T
            long = (linalg.completed(linalg.orthonormal(found), rank) * signs).T
        return Factorization(
            components=np.ascontiguousarray(components * signs),
            singular_values=values[:rank],
            mean=self._tally.means[0] if self._center else np.zeros(self._widths[0]),
            error=float(errors[rank]),
            count=self.count,
            _energy=energy,
            _weight=self._tally.weight,
            _long=long,
            _features=self._features[0],
            _reader=self._reader,
        )

    def _decomposed(self) -> tuple[Array, Array, Array]:
        """The SVD of the kept rows."""
        if self._oblivious and (directions := self._directions()) is not None:
            # Where AΩ lacks full rank, steps fill Q with whatever their blocks suggest. Leave
            # that out, so that the result does not depend on the blocks.
            span = linalg.svd(self._kept @ directions.T)[0]
            u, values, components = linalg.svd(span.T @ self._kept)
            return span @ u, values, components
        return linalg.svd(self._kept)

    def _rank_within(self, errors: Array, tolerance: float) -> int:
        floor = _ERROR_FLOOR[self._options["precision"]]
        if settings.fraction("tolerance", tolerance, allow_one=True) < floor:
            raise SketchError(
                f"tolerance must be at least {floor:g}, under which the error is rounding; "
                f"got {tolerance!r}"
            )
        if not (enough := np.flatnonzero(errors[1:] <= tolerance * errors[0])).size:
            raise SketchError(
                f"tolerance {tolerance:g} is out of reach: all {len(errors) - 1} components held "
                f"give a relative error of {errors[-1] / errors[0]:.3g}; use a larger rank"
            )
        return int(enough[0]) + 1

    def _blocking(self) -> Blocking:
        return Amortized(self._size)

    def _shares_seed(self) -> bool:
        return self._oblivious

    def _keyed_by_name(self) -> bool:
        return self._oblivious

    def _floats(self, widths: Sequence[int]) -> int:
        return 4 * min(self._size, widths[0]) * widths[0]  # a step holds a few such arrays

    def _check_restored(self) -> None:
        require(len(self._kept) <= self._size, "it holds too many components")
        if self._state.history is not None:
            self._state.history.check(len(self._kept))
