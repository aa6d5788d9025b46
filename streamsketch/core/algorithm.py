"""The protocol between a sketch's mathematics and the `Driver` that feeds it.

An `Algorithm` sees only finite, aligned, weighted and centered rows, and needs no sketch:

    algorithm = Kind.start(settings, Context.start([width], center=True))
    algorithm = algorithm.take(block)
    algorithm.result()

A method that changes the state returns the algorithm that goes on. That is itself, unless it is one
of several routes and hands over to another.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from streamsketch import tuning
from streamsketch.core import state
from streamsketch.core.pending import AtLeast, Blocking, Every
from streamsketch.core.sampling.sampler import Rule, Sampler
from streamsketch.core.tally import Tally, WeightedBlock
from streamsketch.errors import Words
from streamsketch.inputs.block import Block, Sweep
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.reader import Reader
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.randomness import Stream
from streamsketch.storage import trees


def internal_setting(default: Any) -> Any:
    """A setting that no public argument gives. It is saved too, and need not match in a merge."""
    return field(default=default, kw_only=True, metadata={"internal": True})


@dataclass(frozen=True)
class Settings:
    """All that an algorithm is told. Each field is an argument of its sketch, or is internal."""

    # How its rows are weighed. Settings that offer the choice declare these again, as fields.
    scale = False  # whether the `Tally` keeps each feature's standard deviation
    precision = "double"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def for_merge(self) -> dict[str, Any]:
        """Stand-ins for the arguments that may differ in a merge. The stand-ins must be equal."""
        return {"precision": None}

    def for_groups(self) -> Self:
        """The settings for a sketch that is one of many in a `Grouped`."""
        return self

    def arguments(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if not f.metadata}

    def internals(self) -> dict[str, Any]:
        """The internal settings that are not at their defaults."""
        values = ((f, getattr(self, f.name)) for f in dataclasses.fields(self) if f.metadata)
        return {f.name: value for f, value in values if value != f.default}

    def with_internals(self, values: dict[str, Any]) -> Self:
        """Undo `internals`, and check each value against the type of its default."""
        defaults = {f.name: f.default for f in dataclasses.fields(self) if f.metadata}
        checked = {name: trees.from_tree(value, defaults[name]) for name, value in values.items()}
        return dataclasses.replace(self, **checked)


@dataclass(frozen=True, kw_only=True)
class TierSettings(Settings):
    """For an algorithm that is exact on narrow data, and keeps tiers of wide data.

    ``narrow_share`` multiplies the width up to which it is exact. With small values of all three,
    a small matrix reaches several tiers.
    """

    narrow_share: float = internal_setting(1.0)
    block_rows: int = internal_setting(tuning.BLOCK_ROWS)
    tier_blocks: float = internal_setting(tuning.TIER_BLOCKS)


@dataclass
class Context:
    """What is known of the stream, apart from any algorithm. The driver keeps it up to date.

    ``widths`` are those of the state, for A and, if there is one, for B. They trail the
    ``features``, which also cover the rows that still wait. If there is a ``sampler``, it has the
    totals of all the rows, and the ``tally`` only counts all and weighs those that were kept.
    """

    widths: list[int]
    features: list[Features]
    tally: Tally
    stream: Stream
    reader: Reader = field(default_factory=Reader)
    sampler: Sampler | None = None
    exact: Tally | None = None  # the sampler's totals, once a stream that it thinned has ended

    @classmethod
    def start(
        cls, widths: Sequence[int], center: bool = False, scale: bool = False, seed: int = 0
    ) -> Context:
        features = [Features(width) for width in widths]
        return cls(list(widths), features, Tally.blank(widths, center, scale), Stream.start(seed))

    @property
    def centered(self) -> bool:
        return bool(self.tally.means)

    @property
    def seen_widths(self) -> list[int]:
        return [features.width for features in self.features]

    @property
    def totals(self) -> Tally:
        """The totals that a result reports."""
        return self.exact or self.tally


@dataclass(frozen=True)
class MergeContext:
    """The facts of one merge. ``mean_correction`` is that of Chan, Golub and LeVeque (1983)."""

    key: int  # fresh randomness
    correlated: bool  # the two sketches may have drawn the same random numbers
    reordered: bool  # the other sketch's features had to be put in this one's order
    energy: Array  # the receiver's sums of squares before the merge
    mean_correction: WeightedBlock | None  # when centering, one row for the gap between the means

    def correction_row(self, width: int) -> Array:
        """A's side of the mean correction, as an array of one row or of none."""
        row = self.mean_correction
        return row.sides[0].to_array() if row else np.zeros((0, width))


Chosen = TypeVar("Chosen", bound=Settings)
State = TypeVar("State")
Outcome = TypeVar("Outcome", covariant=True)
AnyAlgorithm: TypeAlias = "Algorithm[Any, Any, Any]"


class Algorithm(ABC, Generic[Chosen, State, Outcome]):
    """Frozen settings, a state that follows the rules in `core.state`, and four methods."""

    takes_pairs = False  # whether it takes a B beside A
    takes_keys = False  # whether it takes a key for each row
    needs_features = True  # whether a row without any feature is a mistake
    learns_steps = False  # whether its rows may come before the steps have learned
    forms_rows = False  # whether it takes the mean off rows before any product with them
    has_begun = True  # false while a choice is open that the first block will make
    result_spares_state = False  # whether `result` neither keeps nor changes any of the state
    # Whether the width affects its method. A block of dicts is then only as wide as the stream up
    # to its end, whatever features the rest of its batch brings.
    depends_on_width = False

    def __init__(self, settings: Chosen, context: Context, state: State) -> None:
        self.settings, self.context, self.state = settings, context, state

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return state.copied(self, memo)

    @classmethod
    def start(cls, settings: Chosen, context: Context) -> Algorithm[Chosen, Any, Outcome]:
        return cls(settings, context, cls.blank(settings, context.widths))

    @property
    def tally(self) -> Tally:
        return self.context.tally

    @property
    def stream(self) -> Stream:
        return self.context.stream

    # What every algorithm defines

    @classmethod
    @abstractmethod
    def blank(cls, settings: Chosen, widths: Sequence[int]) -> State:
        """The state before any row, for A of ``widths[0]`` features and, if given, B."""

    @abstractmethod
    def fold(self, block: WeightedBlock) -> AnyAlgorithm:
        """Take rows into the state. The tally already counts them."""

    @abstractmethod
    def combine(self, other: Any, merge: MergeContext) -> AnyAlgorithm:
        """Take in the state of ``other``, a flushed and aligned copy, and the mean correction."""

    @abstractmethod
    def result(self) -> Outcome:
        """The result. It may keep or overwrite the state's arrays, unless `result_spares_state`."""

    # The state

    def take(self, block: Block) -> AnyAlgorithm:
        """Weigh a block and fold it."""
        with serial_blas(self.wants_serial_blas(block)):
            return self.fold(self.weigh(block))

    def weigh(self, block: Block) -> WeightedBlock:
        """Add a block to the tally, and return its rows weighted and centered."""
        return self.tally.take(block, self.context.widths, self.settings.precision, self.forms_rows)

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        """Whether the kernels' threads make its products, so that BLAS's would hinder them."""
        return False

    def widen(self, move: state.Move) -> AnyAlgorithm:
        """Follow features that were added or reordered. The tally is moved afterwards."""
        state.move_features(self.state, move)
        return self

    def decay(self, factor: float) -> None:
        """Multiply the weight of what the state holds."""
        state.decay(self.state, factor)

    def resized(self, settings: Chosen) -> AnyAlgorithm:
        """Go on with settings of another size, or raise if the state has too little for them.

        It is called on a copy, whose waiting rows stay as they are.
        """
        raise NotImplementedError

    def restored(self, tree: trees.Tree) -> AnyAlgorithm:
        """Replace a blank state by a saved one, which must have the same form."""
        self.state = trees.from_tree(tree, self.state)
        self.check()
        return self

    def check(self) -> None:
        """Raise if a loaded state breaks a rule that its shapes do not show."""

    @classmethod
    def floats(cls, settings: Chosen, widths: Sequence[int]) -> int:
        """About how many numbers it needs. The default suits a state that is full when blank."""
        return state.nbytes(cls.blank(settings, [1])) // 8 * (sum(widths) + 1)

    @classmethod
    def is_lossless(cls, settings: Chosen, widths: Sequence[int]) -> bool:
        """Whether it drops nothing, so that blocks, order and shards affect only its rounding."""
        return False

    @classmethod
    def memory_remedy(cls, settings: Chosen) -> Words:
        return "use a smaller sketch or fewer features"

    # Batches, while they can still be refused

    def sweep(self, is_plain: bool) -> Sweep | None:
        """A replacement for the sweep that finds row norms, which also begins the next fold.

        It is asked for if no rows wait. Plain rows have no weights or keys, and are not centered.
        """
        return None

    def preprocess(self, block: Block) -> tuple[Block, list[NamedMatrix]]:
        """The block after the steps, and its sides with the names that they then have."""
        return self.context.reader.preprocess(block, self.context.features[0])

    def screen(self, block: Block) -> Block:
        """Refuse an aligned batch, or annotate it."""
        return block

    @property
    def shortcut_rows(self) -> int | None:
        """The least length of a batch that `take_unchecked` should be offered, if any."""
        return None

    def shortcut_part(self, length: int) -> int:
        """How many of the ``length`` rows that are left of such a batch to take next."""
        return length

    def take_unchecked(self, rows: Array) -> bool:
        """Check, count and fold a plain array all at once. To decline, change nothing."""
        return False

    # Sampling, for an algorithm of one matrix that needs only AᵀA

    @property
    def sampling(self) -> Rule | None:
        """How to sample the rows, if it can take a sample."""
        return None

    def as_rows(self) -> Array:
        """A few rows with about the scatter of those folded, to check a later sample with."""
        raise NotImplementedError

    # Rows that wait

    def blocking(self, block: Block) -> Blocking:
        """Where blocks end among these rows, which are the newest."""
        return Every(1024) if self.context.centered else AtLeast(256)

    @property
    def defers_rows(self) -> bool:
        """Whether a merge leaves waiting rows unfolded, and takes the other side's as a batch."""
        return False

    def awaits_more(self, rows: int) -> bool:
        """Whether so many waiting rows are better left unfolded, unless the user asks to flush."""
        return False

    def flushing(self, rows: int, nbytes: int) -> AnyAlgorithm | None:
        """The algorithm that a flush folds so many waiting rows into, or None to let them wait."""
        return self

    def compact(self) -> None:
        """Put the state in the form that takes the least room when it is saved."""

    def ending(self, rows: int) -> AnyAlgorithm:
        """The algorithm for the last ``rows``, in a copy that will only give its result."""
        return self

    # Merges

    @property
    def keyed_by_name(self) -> bool:
        """Whether it draws its randomness by the features' names, so that shards share a seed."""
        return False

    def adopt(self, settings: Chosen) -> None:
        """Go on with the settings of an empty sketch that this one is merged into."""
        self.settings = settings

    def meet(self, other: Any) -> None:
        """Prepare both sides for `combine`, before their waiting rows are folded."""

    def renumber(self, offset: int) -> None:
        """The observations that the state holds now come after ``offset`` others."""

    def witness(self) -> float:
        """A number that depends on the data, so that merges of other data draw other keys."""
        return float(self.tally.energy.sum())
