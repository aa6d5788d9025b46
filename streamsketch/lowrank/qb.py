"""A low-rank factorization in one pass: exact where that is cheap or needed, and else in tiers."""

from __future__ import annotations

import dataclasses
import math
from typing import Self, Unpack

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.keywords import Seeded
from streamsketch.core.saving import Restore
from streamsketch.errors import SketchError, option, warn, worded
from streamsketch.lowrank import diagnostics, dispatch, finish, format1
from streamsketch.lowrank.diagnostics import Verdict
from streamsketch.lowrank.dispatch import Plan, Route
from streamsketch.lowrank.exact.scatter import Scatter
from streamsketch.lowrank.exact.short_stream import ShortStream
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.routed import RoutedSketch
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.projections import FAMILIES, Projection
from streamsketch.storage.trees import Tree

# The error is a difference of squares, so below this share of ‖A‖ it is rounding.
_ERROR_FLOOR = {"auto": 1e-7, "double": 1e-7, "single": 1e-3}


class QB(RoutedSketch):
    """A ≈ QB in one pass, with Q orthonormal: a truncated SVD or, centered, PCA.

    Up to 8 (rank + oversample) + 128 features, the result is the true SVD. Up to ``exact_width`` it
    is that too, unless the first rows show that a far smaller summary will do, as it does where the
    spectrum decays. The result's ``resolved`` tells how many components can be trusted, and its
    error ‖A - QB‖ is known, not estimated, down to 1e-7 ‖A‖.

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
        in any order and under any sharding; its shards must share their seed. ``"exact"`` gives the
        true SVD at any width, and needs 24 width² bytes.
    exact_width
        Data up to this wide takes the exact route if its first rows show weak components. With 0
        the width alone decides. It need not match in a merge, where the receiver's value holds.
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
        exact_width: int = dispatch.EXACT_WIDTH,
        **shared: Unpack[Seeded],
    ) -> None:
        rank = settings.whole("rank", rank)
        method = settings.choice("method", method, ("adaptive", "exact", "oblivious"))
        self._oblivious = method == "oblivious"
        if oversample is None:
            oversample = max(10, rank if self._oblivious else rank // 3)
        self._size = rank + settings.whole("oversample", oversample, least=0)
        if settings.whole("power", power, least=0) and self._oblivious:
            raise SketchError(
                "the oblivious method cannot iterate in one pass; use the adaptive one, "
                "or factorize() on a source that can be read again"
            )
        if settings.flag("both_factors", both_factors) and method == "exact":
            raise SketchError(
                "the exact method cannot keep both factors in one pass; use transform() on the "
                "data, or factorize() on a source that can be read again"
            )
        projection = settings.choice("projection", projection, FAMILIES)
        super().__init__(
            shared,
            rank=rank,
            oversample=self._size - rank,
            method=method,
            projection=projection if self._oblivious else "gaussian",
            power=int(power),
            both_factors=bool(both_factors),
            scale=settings.flag("scale", scale),
            precision=settings.precision(precision),
            exact_width=settings.whole("exact_width", exact_width, least=0),
        )
        if projection != "gaussian" and not self._oblivious:
            warn(f'projection= has no effect on the {method} method; add method="oblivious"')

    @property
    def rank(self) -> int:
        return int(self._options["rank"])

    def finalize(self, rank: int | None = None, *, tolerance: float | None = None) -> Factorization:
        """The factorization, with fewer components only if the data has fewer rows or features.

        It warns if some of them are not resolved.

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
        self._settle()
        result, verdict = self._judged(rank, tolerance)
        cures = [] if self._options["both_factors"] else diagnostics.exact_cure(len(result.mean))
        cures += [f"ask for {option('rank')} {verdict.resolved}"] * bool(verdict.resolved)
        again = "read the data again with " + worded("factorize()", "--accuracy 1e-3")
        verdict.warn(again, *cures, f"raise {option('oversample')}")
        return result

    def _result(self) -> Factorization:
        return self._judged()[0]

    def _judged(
        self, rank: int | None = None, tolerance: float | None = None
    ) -> tuple[Factorization, Verdict]:
        """The factorization, and whatever there is to warn of."""
        sketch = self._flushed()
        with sketch._serial_blas():
            most = min(self._size, sketch._held[0], self.count)
            rank = min(rank or self.rank, most)
            spectrum = sketch._spectrum(rank if tolerance is None else most)
            if sketch is not self and isinstance(sketch._state.route, Basis):
                sketch._state.route.residual.clear()  # which makes room for the components
            if tolerance is not None:
                rank = spectrum.rank_within(tolerance, most)
            return sketch._factorization(spectrum, rank)

    def _factorization(self, spectrum: Spectrum, rank: int) -> tuple[Factorization, Verdict]:
        route, features, long_factor = self._state.route, self._features[0], None
        known = not (self._oblivious or self._state.uncounted)
        verdict = Verdict(rank if known else None)
        if isinstance(route, Basis):
            long_factor = route.long_factor
            verdict = diagnostics.judge(
                spectrum, rank, self._floor(), self._mean_norms(), features.names
            )
        result = finish.factorization(
            spectrum, rank, long_factor, self._tally, features, self._reader, known
        )
        result = dataclasses.replace(result, route=self._route.value, resolved=verdict.resolved)
        return result, verdict

    @property
    def _route(self) -> Route:
        """That of a flushed sketch."""
        if not isinstance(self._state.route, Basis):
            return Route.EXACT
        return Route.OBLIVIOUS if self._oblivious else Route.TIERS

    def _floor(self) -> Floor | None:
        """The tiers' noise floor, if it is known."""
        route = self._state.route
        if isinstance(route, Basis) and route.floor.known and not self._state.uncounted:
            return route.floor
        return None

    def _spectrum(self, count: int) -> Spectrum:
        """At least the ``count`` leading components, as far as the data has them."""
        route, scales = self._state.route, self._scales()
        if isinstance(route, Scatter):
            spectrum = route.spectrum(count, scales, self._mean_norms())
            return dataclasses.replace(spectrum, rest=spectrum.rest + self._state.uncounted)
        energy, by_feature = self._tally.energy[0], self._tally.by_feature()
        if scales is not None and by_feature is not None:
            energy = (by_feature / scales / scales).sum()
        if isinstance(route, ShortStream):
            return route.spectrum(count, float(energy), scales, self._mean_norms())
        assert route is not None  # it is flushed
        return route.spectrum(float(energy), self._plan(0))

    def _plan(self, key: int) -> Plan:
        scales, was_chosen = self._scales(), self._routing.by_width(self._held[0]) is None
        return Plan(
            self._size,
            key,
            self._center,
            scales,
            self._options["power"],
            self._omega(scales),
            self._oblivious,
            self._options["precision"],
            self._measures_floor,
            dispatch.BLOCK_ROWS if was_chosen else 0,
            self._measures_floor and not self._state.by_width,  # older sketches fold as they did
        )

    def _keep_lean(self) -> None:
        """For online use: let the width alone choose the route, and spend nothing on the floor."""
        self._options = self._options | {"exact_width": 0}
        self._measures_floor = False

    def _omega(self, scales: Array | None) -> Array | None:
        """The fixed test matrix, one direction to a row; None where each step chooses its own."""
        if not self._oblivious:
            return None
        width = self._held[0]
        if width <= self._size:
            return np.eye(width)
        projection = Projection(self._options["projection"], self._size, self._stream.shared_key)
        directions = projection.matrix(self._features[0].ids()[:width])
        return directions if scales is None else directions * scales  # fixed before scaling

    def _scales(self) -> Array | None:
        moments = self._tally.moments
        return moments.scales(self._tally.weight, self._center) if moments else None

    def _mean_norms(self) -> Array:
        """The norm of what centering took off each feature, after scaling."""
        mean, scales = self._tally.mean(0, self._held[0]), self._scales()
        return np.asarray(
            abs(mean) * math.sqrt(self._tally.weight) / (1 if scales is None else scales)
        )

    def _shares_seed(self) -> bool:
        return self._oblivious

    def _keyed_by_name(self) -> bool:
        return self._oblivious

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        if "kept" in saved["state"]:
            return format1.opened(cls, saved, restore)
        return super()._from_tree(saved, restore)
