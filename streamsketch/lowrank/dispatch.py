"""How QB chooses its route, and which steps it tries on a batch or a block.

Each step may decline, if it finds itself inaccurate. docs/architecture.md has all this as a table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from streamsketch.checks import limits
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import Rows
from streamsketch.subspace.range_finder import sample_count

EXACT_WIDTH = 4096  # the default
BLOCK_ROWS = 4096  # of a full block of dense rows
_CLEARLY_SHORT, _ENOUGH, _CLEARLY_ENOUGH = 0.4, 0.75, 0.85


class Route(StrEnum):
    """What a sketch's state is. See `exact.scatter` for the first, and `tiered.basis`."""

    EXACT = auto()
    TIERS = auto()
    OBLIVIOUS = auto()


class Method(Enum):
    """How a step finds its range; see `subspace.range_finder` and `subspace.fast_step`."""

    FIXED = auto()
    FAST = auto()
    STABLE = auto()


@dataclass(frozen=True)
class Plan:
    """What the tiers need to know to take one block or one merge."""

    size: int  # the rows that a tier keeps: rank + oversample
    key: int  # fresh randomness
    centered: bool = False
    scales: Array | None = None  # steps see features divided by these; kept rows are unscaled
    power: int = 0
    omega: Array | None = None  # a fixed test matrix, one direction to a row; then only one tier
    oblivious: bool = False
    precision: str = "double"
    measures_floor: bool = True
    least_tier_block: int = 0  # a tier takes as many rows of shorter blocks as of blocks this long
    seeks_outliers: bool = False  # see `range_finder.outlier_emphasis`

    def scaled(self, rows: Array) -> Array:
        return rows if self.scales is None else rows / self.scales


def narrow_width(size: int) -> int:
    """Up to here a scatter matrix is as fast as tiers, and no larger than they can get."""
    return 8 * size + 128


@dataclass(frozen=True)
class Routing:
    """The settings of a QB that bear on its route."""

    size: int
    method: str
    both_factors: bool
    exact_width: int

    @property
    def may_choose(self) -> bool:
        """Whether there is a width at which the first block chooses the route."""
        return self.by_width(self.exact_width) is None

    def by_width(self, width: int) -> Route | None:
        """The route for this many features, or None if the first block is to choose it."""
        if self.method != "adaptive":
            return Route(self.method)
        if self.both_factors:
            return Route.TIERS
        if width <= narrow_width(self.size):
            return Route.EXACT
        return None if width <= self.exact_width else Route.TIERS


def tiers_suffice(trial: Callable[[int], float]) -> bool:
    """The choice that the first block makes, by cross-validation.

    ``trial(power)`` finds the leading directions of its first half, with so many iterations. It
    gives the least variance that one of them has in the second half, over the first's noise floor.
    A direction that is only noise falls back there from above the floor to far below it.
    """
    if (ratio := trial(1)) >= _CLEARLY_ENOUGH or ratio < _CLEARLY_SHORT:
        return ratio >= _CLEARLY_ENOUGH
    return trial(4) >= _ENOUGH  # one iteration understates directions that are near the floor


def exact_floats(width: int) -> int:
    """The numbers that the exact route needs room for: AᵀA, and two more like it to work in."""
    return 3 * width**2


def fits_memory(width: int) -> bool:
    return 8 * exact_floats(width) <= limits.memory_limit()


def may_be_fast(plan: Plan, needs_double: bool) -> bool:
    """Whether a block may take the fast step, if there is a warm start for it."""
    return plan.omega is None and plan.scales is None and not needs_double


def attempts(
    rows: Rows, warm_rows: int, plan: Plan, needs_double: bool
) -> Iterator[tuple[Method, Rows]]:
    """The steps to try on a block, fastest first, each with the rows in its working precision.

    `Basis._step` accepts the first whose residual is far above float32's rounding, or the last.
    """
    stable = Method.STABLE if plan.omega is None else Method.FIXED
    is_large = min(len(rows), rows.width) > plan.size + sample_count(plan.size)
    if may_be_fast(plan, needs_double) and warm_rows == plan.size and is_large:
        yield Method.FAST, rows
        if plan.precision == "auto" and rows.single:  # as the rows' float64 copy would
            yield Method.FAST, rows.in_double()
    elif plan.precision == "auto" and rows.single and not needs_double:
        yield stable, rows
    yield stable, rows.in_double() if plan.precision == "auto" else rows
