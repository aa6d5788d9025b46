"""What QB's routes share: their settings, and the way from a spectrum to a factorization."""

from __future__ import annotations

import copy
import dataclasses
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np

from streamsketch import tuning
from streamsketch.core.algorithm import Algorithm, TierSettings, internal_setting
from streamsketch.core.pending import Amortized, AtLeast, Blocking
from streamsketch.core.sampling.sampler import Rule
from streamsketch.core.state import saved_as, weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import Phrase, SketchError, Words
from streamsketch.inputs.block import Block
from streamsketch.kernels.threads import serial_blas
from streamsketch.lowrank.diagnostics import Verdict, blurred
from streamsketch.lowrank.exact.scatter import PROMISED, exact_floats
from streamsketch.lowrank.factorization import SLIGHT_SHARE, Factorization, RouteName
from streamsketch.lowrank.plan import narrow_width
from streamsketch.lowrank.sampled import Checked
from streamsketch.lowrank.spectrum import Spectrum, rank_within
from streamsketch.lowrank.tiered.floor import Floor
from streamsketch.lowrank.tiered.residual import residual_rows
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares

_LEAST_SAMPLED_ROWS = 256
# The noise in a float32 feature, as a share of its mean, which is merely stored in that type, and
# of its spread, which some arithmetic in that type has usually made.
_STORED, _COMPUTED = 2.0**-23, 2.0**-21
# The error is a difference of squares, so below this share of ‖A‖ it is rounding.
_ERROR_FLOOR = {"auto": 1e-7, "double": 1e-7, "single": 1e-3}
Kept = TypeVar("Kept")
Next = TypeVar("Next", bound="Route[Any]")


@dataclass(frozen=True)
class QBSettings(TierSettings):
    """The arguments of `QB`. An online estimator turns ``measures_floor`` off, to save time.

    Many sketches ``in_groups`` cannot each keep a block of rows waiting, to choose a route by.
    So they are exact while AᵀA is the smaller, and fold their rows as soon as that saves room.
    """

    rank: int
    oversample: int = 10
    method: str = "adaptive"
    projection: str = "gaussian"
    power: int = 0
    both_factors: bool = False
    scale: bool = False
    precision: str = "auto"
    exact_width: int = tuning.EXACT_WIDTH
    sample: float | None = None
    measures_floor: bool = internal_setting(True)
    in_groups: bool = internal_setting(False)

    @property
    def size(self) -> int:
        """The rows that a tier keeps."""
        return self.rank + self.oversample

    def for_merge(self) -> dict[str, Any]:
        return super().for_merge() | dict.fromkeys(["exact_width", "sample", "power"])

    def for_groups(self) -> QBSettings:
        return dataclasses.replace(self, in_groups=True)

    def route_for(self, width: int, by_width: bool = False) -> RouteName | None:
        """The route for this many features, or None if the first block is to choose it."""
        if self.method != "adaptive":
            return "exact" if self.method == "exact" else "oblivious"
        if self.both_factors:
            return "tiers"
        if width <= self.narrow_share * narrow_width(self.size):
            return "exact"
        if self.in_groups and width <= min(tuning.GROUP_EXACT_WIDTH, self.exact_width):
            return "exact"
        return None if width <= self.exact_width and not by_width else "tiers"


@dataclass
class RouteState(Generic[Kept]):
    """``summary`` is what the route keeps of the rows. The rest tells of their history."""

    summary: Kept = saved_as("route")
    merged_single: bool = False  # whether a merge brought rows folded under precision="single"
    uncounted: float = weighted(1, default=0.0)  # what a sketch of format 1 had truncated
    by_width: bool = False  # true for a sketch from before format 3: its width alone decides


class Route(Algorithm[QBSettings, RouteState[Kept], Factorization]):
    """One way of finding a QB. A subclass folds, combines, and gives its `spectrum`."""

    name: RouteName
    depends_on_width = True
    result_spares_state = True

    @abstractmethod
    def spectrum(self, count: int) -> Spectrum:
        """At least the ``count`` leading components, as far as the data has them."""

    def verdict(self, spectrum: Spectrum, rank: int) -> Verdict:
        """How many of the leading components are resolved. Without truncation, all are."""
        return Verdict(rank if self.knows_residual else None)

    def long_factor(self, spectrum: Spectrum, rank: int) -> Array | None:
        """The leading columns of Q, as rows, if they were kept."""
        return None

    def floor(self) -> Floor | None:
        """The noise floor, if there is one and it is known."""
        return None

    def drop_residual(self) -> None:
        """Free what only `spectrum` needed, in a copy that will not go on."""

    def becomes(self, kind: type[Next], summary: Any = None) -> Next:
        """The route that goes on from this one, with ``summary`` or else with nothing."""
        if summary is None:
            summary = kind.blank(self.settings, self.context.widths).summary
        return kind(self.settings, self.context, dataclasses.replace(self.state, summary=summary))

    def route_for(self, width: int) -> RouteName | None:
        return self.settings.route_for(width, self.state.by_width)

    @property
    def width(self) -> int:
        return self.context.widths[0]

    @property
    def knows_residual(self) -> bool:
        return not self.state.uncounted

    @property
    def holds_all(self) -> bool:
        """Whether it can give every component of the data."""
        return self.is_exact and not self.has_dropped

    @property
    def error_floor(self) -> float:
        return _ERROR_FLOOR["single" if self.state.merged_single else self.settings.precision]

    def scales(self) -> Array | None:
        """What each feature is divided by so far, if the sketch scales."""
        return scales[0] if (scales := self.context.totals.scales()) else None

    def mean_norms(self) -> Array:
        """The norm of what centering took off each feature, after scaling."""
        tally, scales = self.tally, self.scales()
        norms = abs(tally.mean(0, self.width)) * math.sqrt(tally.weight)
        return norms if scales is None else norms / scales

    def energy(self) -> float:
        """The sum of squares of the rows that were folded, after centering and scaling."""
        return self.tally.scaled_energy(self.scales())

    def weigh(self, block: Block) -> WeightedBlock:
        weighed, scales = super().weigh(block), self.scales()
        if scales is not None and not ((scales > 1e-15) & (scales < 1e15)).all():
            weighed.sides[0] = weighed.sides[0].in_double()
        return weighed

    def blocking(self, block: Block) -> Blocking:
        settings, features = self.settings, self.context.features[0]
        if self.sums_scatter and not features.open:
            return AtLeast(self.least_exact_block, features.width**2)  # each costs a pass over AᵀA
        # Blocks of dicts must not depend on features that come after them.
        width = settings.exact_width if features.open else features.width
        full_up_to = width if self.route_for(width) is None else 0
        return Amortized(settings.size, settings.block_rows, full_up_to)

    @property
    def sums_scatter(self) -> bool:
        """Whether the next block will take the exact route."""
        return self.route_for(self.context.features[0].width) == "exact"

    @property
    def least_exact_block(self) -> int:
        """The rows that are worth a product on the exact route."""
        own, width = self.settings, self.context.features[0].width
        least = max(64, width) if own.in_groups else max(1024, 2 * width)
        return own.block_rows if own.sample else min(least, own.block_rows)

    @property
    def shortcut_rows(self) -> int:
        is_sampled = self.settings.sample or self.context.sampler
        return _LEAST_SAMPLED_ROWS if is_sampled else 2 * self.settings.block_rows

    def shortcut_part(self, length: int) -> int:
        """A long batch is cut where blocks end, so that the sweep which checks one also sums it."""
        return self.settings.block_rows - self.tally.count % self.settings.block_rows

    @property
    def sampling(self) -> Rule:
        own = self.settings
        return Rule(own.sample or 1.0, own.block_rows, own.size, own.scale, self.stream.key)

    def as_rows(self) -> Array:
        spectrum = self.spectrum(self.settings.size)
        rows = np.sqrt(spectrum.sums_of_squares[0])[:, None] * spectrum.components()
        return rows if (scales := self.scales()) is None else rows * scales

    @property
    def keyed_by_name(self) -> bool:
        return self.settings.method == "oblivious"

    @property
    def is_exact(self) -> bool:
        """Whether it is on the exact route, or holds rows that would take it if no more came."""
        return False

    def adopt(self, settings: QBSettings) -> None:
        if self.has_begun and self.settings.precision == "single" != settings.precision:
            self.state.merged_single = True
        self.settings = settings

    @property
    def has_dropped(self) -> bool:
        """Whether any direction has been truncated."""
        return not self.knows_residual

    def resized(self, settings: QBSettings) -> Self:
        if settings.size > (held := self.settings.size) and self.has_dropped:
            raise SketchError(
                f"this QB has dropped all but {held} directions, and rank + oversample would be "
                f"{settings.size}",
                f"give a rank and an oversample= whose sum is at most {held}",
                "shrink the other sketches instead",
            )
        self.adopt(settings)
        return self

    def meet(self, other: Route[Any]) -> None:
        """The other's waiting rows are folded by the receiver's arguments."""
        other.adopt(dataclasses.replace(other.settings, **self.settings.arguments()))
        self.state.merged_single |= other.state.merged_single
        self.state.uncounted += other.state.uncounted

    @classmethod
    def floats(cls, settings: QBSettings, widths: Sequence[int]) -> int:
        if (route := settings.route_for(widths[0])) == "exact":
            return exact_floats(widths[0])
        # A step holds a few arrays like a tier.
        residual = residual_rows(settings.size, widths[0]) * (route != "oblivious")
        return (4 * min(settings.size, widths[0]) + residual) * widths[0]

    @classmethod
    def is_lossless(cls, settings: QBSettings, widths: Sequence[int]) -> bool:
        return settings.route_for(widths[0]) == "exact" and not settings.sample

    @classmethod
    def memory_remedy(cls, settings: QBSettings) -> Words:
        if settings.method == "exact":
            return Phrase("use factorize(accuracy=) without {method}", "passes for exact")
        return super().memory_remedy(settings)

    def result(self) -> Factorization:
        return self.judged()[0]

    def judged(
        self, rank: int | None = None, tolerance: float | None = None, is_copy: bool = False
    ) -> tuple[Factorization, Verdict]:
        """The factorization of a ``rank`` or to a ``tolerance``, and what there is to warn of."""
        with serial_blas(self.wants_serial_blas()):
            whole = min(self.width, self.tally.count)
            most = whole if self.holds_all else min(self.settings.size, whole)
            rank = min(rank or self.settings.rank, most)
            sampler = self.context.sampler if self.context.exact else None
            count = max(rank, min(self.settings.size, most)) if tolerance or sampler else rank
            totals = self.context.totals
            while True:  # a few components cost far less than all, so seek more only as needed
                spectrum = self.spectrum(count)
                if is_copy:
                    self.drop_residual()  # which makes room for the components
                checked = Checked.of(spectrum, count, sampler.check, totals) if sampler else None
                errors = (figures := checked or spectrum).errors(count)
                blur, lowest, highest = self._error_range(spectrum, errors, whole)
                if not tolerance or count == most or highest[-1] <= tolerance * errors[0]:
                    break
                count = min(4 * count, most)
            fewest = rank
            if tolerance:
                fewest, rank = (rank_within(each, tolerance) for each in (lowest, highest))
            verdict = self.verdict(spectrum, rank)
            verdict = checked.verdict(verdict, rank) if checked else verdict
            if blur[fewest] and not verdict.doubt:
                verdict = blurred(verdict, fewest, rank, highest[fewest] / errors[0])
            most_blur = float(blur[: rank + 1].max())
            return self.factorization(spectrum, figures, rank, verdict.resolved, most_blur), verdict

    def _error_range(self, spectrum: Spectrum, errors: Array, whole: int) -> Sequence[Array]:
        """For each rank: its squared error's rounding, and the least and the most error it allows.

        ``whole`` is the rank at which nothing is omitted.
        """
        blur = np.zeros(len(errors))
        if spectrum.blur and errors[0]:
            blur += spectrum.blur.of_errors(spectrum.components(), errors, self.error_floor)
            blur[whole:] = 0.0
        lowest, highest = np.sqrt((errors**2 + [-blur, blur]).clip(min=0))
        if self.holds_all:  # all components meet any tolerance, whatever a sample shows
            lowest[whole:] = highest[whole:] = 0.0
        return blur, lowest, highest

    def factorization(
        self,
        spectrum: Spectrum,
        figures: Spectrum | Checked,
        rank: int,
        resolved: int | None,
        blur: float = 0.0,
    ) -> Factorization:
        """Where the data has fewer than ``rank`` components, others with no variance fill up."""
        tally, features, reader = self.context.totals, self.context.features[0], self.context.reader
        errors, sampler = figures.errors(rank), self.context.sampler
        if len(spectrum.values) and errors[0] < 1e-145:
            raise SketchError("the data is so small that its squares underflow", "rescale it")
        components = np.ascontiguousarray(linalg.completed(spectrum.components(rank), rank))
        signs, long = linalg.leading_signs(components), self.long_factor(spectrum, rank)
        squares, spread = (_padded(each, rank) for each in figures.sums_of_squares)
        if spectrum.blur:
            doubt = spectrum.blur.of_squares(components, squares)
            spread = np.maximum(spread, doubt * (doubt > PROMISED * squares))
        noise = squares * self._is_rounding(components, squares)
        squares, spread = squares - noise, np.maximum(spread, noise)
        return Factorization(
            components=np.multiply(components, signs, out=components),
            singular_values=_padded(spectrum.values, rank),
            mean=tally.mean(0, features.width),
            scale=tally.deviations(0, features.width),
            error=float(errors[rank]),
            count=tally.count,
            passes=1 + reader.steps.passes_made,
            route=self.name,
            resolved=resolved,
            sampled=sampler.counts.kept / sampler.counts.seen if sampler else 1.0,
            _squares=squares,
            _spread=spread if self.knows_residual else np.full(rank, np.nan),
            _energy=float(errors[0] ** 2),
            _weight=tally.result_weights,
            _long=None if long is None else (long * signs).T,
            _features=copy.deepcopy(features),
            _reader=reader,
            _errors=errors if sampler else None,
            _rounding=self._rounding_share(blur, float(errors[0] ** 2)),
        )

    def _rounding_share(self, blur: float, energy: float) -> float | None:
        """How much of the ``energy`` may be rounding, in products and in the values as stored."""
        single = self.tally.single_weight / (self.tally.weight or 1.0)
        stored = (single * (_STORED / 2) ** 2 + 2.0**-104) * sum_squares(self.mean_norms())
        share = self.error_floor**2 + (blur + stored) / (energy or math.inf)
        return min(share, 1.0) if share > SLIGHT_SHARE else None

    def _is_rounding(self, components: Array, squares: Array) -> Array:
        """Which last components show no more than the rounding of the features they draw on.

        The first is never among them, nor any that is stronger than a real one.
        """
        tally, totals, scales = self.tally, self.context.totals, self.scales()
        share, noise = tally.single_weight / (tally.weight or 1.0), np.zeros(self.width)
        if totals.moments and totals.means and scales is not None:  # all of a constant feature's
            is_constant = ~totals.moments.varies(0, totals.weight)
            noise += 2 * is_constant * totals.moments.squares[0] / scales / scales
        if share:
            noise += share * (_STORED * self.mean_norms()) ** 2
        if squares.min() > noise.max() + share * _COMPUTED**2 * squares[0]:
            return np.zeros(len(squares), bool)
        noise += share * _COMPUTED**2 * np.einsum("k,kj,kj->j", squares, components, components)
        is_small = squares <= np.einsum("j,kj,kj->k", noise, components, components)
        return np.logical_and.accumulate(is_small[::-1])[::-1] & (np.arange(len(squares)) > 0)


def _padded(values: Array, length: int) -> Array:
    return np.concatenate([values, np.zeros(length)])[:length]
