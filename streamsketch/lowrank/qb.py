"""A low-rank factorization in one pass: exact where that is cheap or needed, and else in tiers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self, Unpack, cast

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.core import internal
from streamsketch.core.keywords import Precision, Seeded
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.sketch import exclusive
from streamsketch.errors import Phrase, Setting, SketchError, Words, warn
from streamsketch.inputs.block import Block
from streamsketch.lowrank import diagnostics, format1, many
from streamsketch.lowrank.exact.scatter import fits_memory
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.routes.base import QBSettings, Route
from streamsketch.lowrank.routes.exact import Exact
from streamsketch.lowrank.routes.undecided import Undecided
from streamsketch.numerics.projections import FAMILIES, Family
from streamsketch.storage.trees import Tree


class QB(MatrixSketch[Factorization]):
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
    sample
        After the first 4,096 rows, multiply only about this share of them. Half of a row's chance
        is the same for all, and half grows with its squared distance from the mean. A row that is
        an outlier only outside the leading directions, as in a feature of small units, counts as
        far too. Every row is still checked, and ``count``, ``mean``, ``scale`` and the total
        variance stay exact. The result's ``variance_error`` and ``resolved`` tell what it cost. It
        need not match in a merge, where the receiver's value holds for later rows, and rows that
        were all multiplied add no error.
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
        method: Literal["adaptive", "exact", "oblivious"] = "adaptive",
        projection: Family = "gaussian",
        power: int = 0,
        both_factors: bool = False,
        scale: bool = False,
        precision: Precision = "auto",
        exact_width: int = tuning.EXACT_WIDTH,
        sample: float | None = None,
        **shared: Unpack[Seeded],
    ) -> None:
        rank = settings.whole("rank", rank)
        method = settings.choice("method", method, ("adaptive", "exact", "oblivious"))
        oblivious = method == "oblivious"
        oversample = _checked_oversample(oversample, rank if oblivious else rank // 3)
        if settings.whole("power", power, least=0) and oblivious:
            raise SketchError(
                "the oblivious method cannot iterate in one pass",
                "use the adaptive one, or factorize() on a source that can be read again",
            )
        if settings.flag("both_factors", both_factors) and method == "exact":
            raise SketchError(
                "the exact method cannot keep both factors in one pass",
                "use transform() on the data, or factorize() on a source that can be read again",
            )
        if (sample := checked_sample(sample)) and (oblivious or both_factors):
            needy = Phrase("{method:oblivious}" if oblivious else "{both_factors:True}")
            cause = Phrase("{needy} needs every row, and {sample} drops some", needy=needy)
            raise SketchError(cause, "give only one of them")
        projection = settings.choice("projection", projection, FAMILIES)
        chosen = QBSettings(
            rank=rank,
            oversample=oversample,
            method=method,
            projection=projection if oblivious else "gaussian",
            power=int(power),
            both_factors=bool(both_factors),
            scale=settings.flag("scale", scale),
            precision=settings.precision(precision),
            exact_width=settings.whole("exact_width", exact_width, least=0),
            sample=sample,
        )
        super().__init__(Undecided, chosen, shared)
        if projection != "gaussian" and not oblivious:
            warn(
                f"projection= has no effect on the {method} method",
                Phrase("add {method:oblivious}"),
            )

    @property
    def rank(self) -> int:
        """The number of components that `finalize` gives by default."""
        return int(self._driver.settings.rank)

    @exclusive
    def finalize(self, rank: int | None = None, *, tolerance: float | None = None) -> Factorization:
        """The factorization, with fewer components only if the data has fewer rows or features.

        It warns if some of them are not resolved, or if rounding has blurred ``error``.

        Parameters
        ----------
        rank
            Another number of components, up to ``rank + oversample``. The exact route gives any
            number, and ``variance_error`` tells if rounding has blurred the later ones.
        tolerance
            Or the fewest components with ‖A - QB‖ ≤ tolerance ‖A‖.
        """
        if rank is not None and tolerance is not None:
            raise SketchError("give rank or tolerance, not both")
        rank = self.rank if rank is None else settings.whole("rank", rank)
        chosen: QBSettings = self._driver.settings
        route = finished(self)
        if rank > chosen.size and not route.holds_all:
            may_be_exact = not chosen.both_factors and fits_memory(route.width)
            raise SketchError(
                f"rank {rank} was asked for, but the sketch holds {chosen.size} components",
                "build it with a larger rank or oversample",
                *[Phrase("build it with {method:exact}, which holds them all")] * may_be_exact,
            )
        floor = route.error_floor
        if tolerance is not None and settings.fraction("tolerance", tolerance, True) < floor:
            raise SketchError(
                f"tolerance must be at least {floor:g}, under which the error is rounding; "
                f"got {tolerance!r}"
            )
        result, verdict = route.judged(rank, tolerance, is_copy=route is not self._driver.algorithm)
        if not verdict.doubt:
            return result
        remedies: list[Words] = [Phrase("read the data again with factorize()", "further passes")]
        if not chosen.both_factors:
            remedies += diagnostics.costlier(result)
        if verdict.resolved:
            fewer = Setting("rank", str(verdict.resolved), bare=True)
            remedies.append(Phrase("ask for {fewer}", fewer=fewer))
        verdict.warn(*remedies, *[Phrase("raise {oversample!s}")] * (result.route != "exact"))
        return result

    def resized(self, rank: int, *, oversample: int | None = None) -> Self:
        """A copy with another ``rank``, which merges with sketches that were built with that rank.

        ``oversample`` is by default the new rank's usual one. The copy can hold more directions
        only if none has been dropped, as on the exact route. An oblivious QB cannot be resized.

        The exact route uses float32 only where that is safe for the components that it was built
        to give. If rounding may have moved a further one's variance by over 2e-5 of itself,
        ``variance_error`` says how far.

        Examples
        --------
        >>> import streamsketch as ss
        >>> old = ss.QB(1)
        >>> old.update([[3, 0], [0, 2]])
        >>> old.resized(2).finalize().singular_values
        array([3., 2.])
        """
        rank = settings.whole("rank", rank)
        if not self._is_resizable:
            raise SketchError(
                "an oblivious QB cannot be resized, since its random map depends on its size",
                "give finalize() the rank, up to rank + oversample",
                "sketch the data again",
            )
        return self._resized(rank=rank, oversample=_checked_oversample(oversample, rank // 3))

    @property
    def _is_resizable(self) -> bool:
        return bool(self._driver.settings.method != "oblivious")

    def _finalize_many(
        self, parts: Iterable[tuple[Self | None, Sequence[Sequence[Block]]]]
    ) -> Iterable[Factorization | None]:
        own = ((sketch._driver if sketch else None, rows[0]) for sketch, rows in parts)
        return many.results(self._driver, own) if many.suits(self._driver) else ()

    def _may_differ(self, setting: str, other: Self) -> bool:
        drivers = self._driver, other._driver
        routes = [cast(Route[Any], driver.algorithm) for driver in drivers if driver.count]
        is_free = setting in ("oversample", "method") and all(route.is_exact for route in routes)
        return is_free and all(driver.settings.method != "oblivious" for driver in drivers)

    def _restore_state(self, tree: Tree) -> None:
        if "kept" in tree:
            format1.restore(self._driver, tree)
        else:
            super()._restore_state(tree)


def _checked_oversample(oversample: int | None, usual: int) -> int:
    return settings.whole("oversample", max(10, usual) if oversample is None else oversample, 0)


def checked_sample(sample: float | None) -> float | None:
    """The share, or None if it is all."""
    share = 1.0 if sample is None else settings.fraction("sample", sample, allow_one=True)
    return share if share < 1 else None


def finished(sketch: QB) -> Route[Any]:
    """The sketch's route with all rows folded, which gives results and warns of no weak ones."""
    return cast(Route[Any], sketch._driver.finished())


def end_stream(sketch: QB) -> None:
    """Fold the last rows of a whole stream. One too short to choose a route stays exact."""
    driver = sketch._driver
    route, width = cast(Route[Any], driver.algorithm), driver.context.features[0].width
    if route.awaits_more(driver.pending.rows):
        return
    if not route.has_begun and route.route_for(width) is None and fits_memory(width):
        driver.algorithm = route.becomes(Exact)
    internal.fold_waiting(sketch)
