"""A low-rank factorization in one pass: exact for narrow data, and in tiers for wide data."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core import state
from streamsketch.core.keywords import Seeded
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.meeting import Meeting
from streamsketch.core.pending import Amortized, AtLeast, Blocking
from streamsketch.core.saving import Restore
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.core.tiers import MOST, Tiers
from streamsketch.errors import SketchError, warn
from streamsketch.inputs.batch import Batch
from streamsketch.lowrank import cuts, doubts, finish, format1, shortcut
from streamsketch.lowrank.basis import Basis, Plan
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.scatter import Scatter
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.projections import FAMILIES, Projection
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.numerics.threads import serial_blas
from streamsketch.storage.trees import Tree

# The error is a difference of squares, so below this share of ‖A‖ it is rounding.
_ERROR_FLOOR = {"auto": 1e-7, "double": 1e-7, "single": 1e-3}


@dataclass
class _State:
    """``uncounted`` is the energy that a sketch of format 1 had cut, and kept no record of."""

    route: Scatter | Basis
    uncounted: float = weighted(1, default=0.0)


class QB(MatrixSketch[Factorization, _State]):
    """A ≈ QB in one pass, with Q orthonormal: a truncated SVD or, centered, PCA.

    Up to 8 (rank + oversample) + 128 features, the result is the true SVD. For wider data it is
    nearly as good, and the reported error ‖A - QB‖ is known, not estimated, down to 1e-7 ‖A‖.

    Parameters
    ----------
    rank
        The number of components that `finalize` gives by default.
    oversample
        Further directions to hold, which improve the others. By default a third of ``rank``
        (all of it when oblivious), and at least 10.
    method
        ``"adaptive"`` steers by what it has seen. It is nearly optimal in practice, but on wide
        data it has no bound in advance, and the order of the rows can matter. ``"oblivious"``,
        the classical range finder, is less accurate, but has a bound and gives the same result
        in any order and under any sharding; its shards must share their seed.
    projection
        The oblivious method's family of random maps; see `ProjectedProduct`.
    power
        Iterations that the adaptive method spends on every block. It adds more by itself when a
        block brings much that is new.
    both_factors
        Also keep the factor that grows with the stream: ``Q`` by rows, ``B`` by columns. All
        data is then treated as wide.
    scale
        Divide each feature by its standard deviation, or by 1 if it is constant.
    precision
        ``"auto"`` multiplies float32 input in float32 while the answer does not suffer.
        ``"double"`` never does. ``"single"`` does so for any dense input, and the error is then
        known down to about 1e-3 ‖A‖. The state is always float64.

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

    _routes_by_width = True
    _result_copies = True

    def __init__(
        self,
        rank: int,
        *,
        oversample: int | None = None,
        method: str = "adaptive",
        projection: str = "gaussian",
        power: int = 0,
        both_factors: bool = False,
        scale: bool = False,
        precision: str = "auto",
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
        projection = settings.choice("projection", projection, FAMILIES)
        super().__init__(
            shared,
            rank=rank,
            oversample=self._size - rank,
            method=method,
            projection=projection if self._oblivious else "gaussian",
            power=int(power),
            both_factors=settings.flag("both_factors", both_factors),
            scale=settings.flag("scale", scale),
            precision=settings.precision(precision),
        )
        if projection != "gaussian" and not self._oblivious:
            warn('projection= has no effect on the adaptive method; add method="oblivious"')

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
        floor = _ERROR_FLOOR[self._options["precision"]]
        if tolerance is not None and settings.fraction("tolerance", tolerance, True) < floor:
            raise SketchError(
                f"tolerance must be at least {floor:g}, under which the error is rounding; "
                f"got {tolerance!r}"
            )
        route = self._state.route
        with serial_blas(isinstance(route, Scatter) and route.uses_kernel):
            return self._flushed()._result(rank, tolerance, warns=True)

    @property
    def _exact_width(self) -> int:
        """Up to here a scatter matrix is as fast as tiers, and no larger than they can get."""
        return MOST * self._size + cuts.ROWS

    @property
    def _least_block(self) -> int:
        """The rows that are worth a product on the exact route."""
        return max(1024, 2 * self._features[0].width)

    def _is_exact(self, width: int) -> bool:
        return width <= self._exact_width and not (self._oblivious or self._options["both_factors"])

    def _blank(self, widths: Sequence[int]) -> _State:
        if self._is_exact(widths[0]):
            return _State(Scatter.of(np.zeros((0, widths[0]))))
        return _State(Basis.blank(widths[0], self._options["both_factors"]))

    def _update(self, batch: Batch) -> None:
        route, array, precision = self._state.route, batch.a, self._options["precision"]
        if (
            isinstance(route, Scatter)
            and self._reader.takes_as_is(array)
            and batch.b is batch.weights is batch.keys is None
            and not (self._pending.rows or self._features[0].open)
            and len(array) >= self._least_block
            and (precision != "single" or array.dtype == np.float32)
            and shortcut.take(array, route, self._tally, self._size, precision != "double")
        ):
            self._stream.take(len(array))
        else:
            super()._update(batch)

    def _fold(self, block: WeightedBlock) -> None:
        route, rows, units = self._state.route, block.sides[0], self._units()
        position = self._stream.take(len(block))
        if units is not None and not 1e-15 < units.min() <= units.max() < 1e15:
            rows = block.sides[0] = rows.in_double()
        if isinstance(route, Scatter):
            route.fold(rows, self._size, units, forced=self._options["precision"] == "single")
        else:
            route.fold(block, self._plan(derive("mixtures", self._stream.key, position), units))

    def _combine(self, other: Self, meeting: Meeting) -> None:
        ours, theirs, units = self._state.route, other._state.route, self._units()
        self._state.uncounted += other._state.uncounted
        bridge = np.zeros((0, self._held[0]))
        if meeting.bridge:
            bridge = meeting.bridge.sides[0].to_array()
        if isinstance(ours, Scatter) and isinstance(theirs, Scatter):
            ours.absorb(theirs, self._size, units)
            ours.fold(Rows(bridge), self._size, units)
        elif isinstance(ours, Basis) and isinstance(theirs, Basis):  # equal widths, equal routes
            ours.absorb(theirs, bridge, self._plan(meeting.key, units))

    def _result(
        self, rank: int | None = None, tolerance: float | None = None, warns: bool = False
    ) -> Factorization:
        route, width = self._state.route, self._held[0]
        most = min(self._size, width, self.count)
        rank = min(rank or self.rank, most)
        spectrum = self._spectrum(rank if tolerance is None else most)
        if tolerance is not None:
            rank = spectrum.rank_within(tolerance, most)
        if warns and isinstance(route, Basis):
            doubts.warn_of_missed(spectrum, rank)
            doubts.warn_of_rounding(spectrum, rank, self._shift(), self._features[0].names)
        history = route.history if isinstance(route, Basis) else None
        known = not (self._oblivious or self._state.uncounted)
        return finish.factorization(
            spectrum, rank, history, self._tally, self._features[0], self._reader, known
        )

    def _spectrum(self, count: int) -> Spectrum:
        """At least the ``count`` leading components, as far as the data has them."""
        route, units = self._state.route, self._units()
        if isinstance(route, Scatter):
            spectrum = route.spectrum(count, units, self._shift())
            return dataclasses.replace(spectrum, rest=spectrum.rest + self._state.uncounted)
        energy, by_feature = self._tally.energy[0], self._tally.by_feature()
        if units is not None and by_feature is not None:
            energy = (by_feature / units / units).sum()
        return route.spectrum(float(energy), self._plan(0, units))

    def _plan(self, key: int, units: Array | None) -> Plan:
        return Plan(
            self._size,
            key,
            self._center,
            units,
            self._options["power"],
            self._directions(units),
            counts_cuts=not self._oblivious,
            auto=self._options["precision"] == "auto",
        )

    def _directions(self, units: Array | None) -> Array | None:
        """The fixed Ω, one direction to a row; None where each step chooses its own."""
        if not self._oblivious:
            return None
        width = self._held[0]
        if width <= self._size:
            return np.eye(width)
        projection = Projection(self._options["projection"], self._size, self._stream.shared_key)
        directions = projection.matrix(self._features[0].ids()[:width])
        return directions if units is None else directions * units  # fixed in the raw units

    def _units(self) -> Array | None:
        moments = self._tally.moments
        return moments.units(self._tally.weight, self._center) if moments else None

    def _shift(self) -> Array:
        """The norm of what centering took off each feature, in the units of the result."""
        mean, units = self._tally.mean(0, self._held[0]), self._units()
        return np.asarray(
            abs(mean) * math.sqrt(self._tally.weight) / (1 if units is None else units)
        )

    def _move_features(self, move: state.Move) -> None:
        route = self._state.route
        if isinstance(route, Scatter) and self._is_exact(self._held[0]):
            route.move_features(move)
            return
        if isinstance(route, Scatter):  # it has outgrown the exact route
            rows, route = route.as_rows(), Basis.blank(route.width, both_factors=False)
            if self._tally.weight:
                route.tiers = Tiers.of(Sides([rows]), self._tally.weight)
                key = derive("outgrown", self._stream.key, self._stream.position)
                route.settle(Plan(self._size, key, units=self._units()))
            self._state.route = route
        state.move_features(route, move)

    def _blocking(self) -> Blocking:
        steady = self._is_exact(self._widths[0]) and not self._features[0].open
        return AtLeast(self._least_block) if steady else Amortized(self._size)

    def _shares_seed(self) -> bool:
        return self._oblivious

    def _keyed_by_name(self) -> bool:
        return self._oblivious

    def _floats(self, widths: Sequence[int]) -> int:
        if self._is_exact(widths[0]):
            return 3 * widths[0] ** 2
        # A step holds a few arrays like a tier.
        return (4 * min(self._size, widths[0]) + cuts.ROWS * (not self._oblivious)) * widths[0]

    def _check_restored(self) -> None:
        route = self._state.route
        route.check() if isinstance(route, Scatter) else route.check(self._size)

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        if "kept" in saved["state"]:
            return format1.opened(cls, saved, restore)
        return super()._from_tree(saved, restore)
