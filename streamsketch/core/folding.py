"""What a matrix sketch holds, and the methods through which its algorithm changes that.

A subclass gives four short methods: `_blank`, `_fold`, `_combine` and `_result`. They see only
finite, aligned, weighted and centered rows.
"""

from __future__ import annotations

import copy
import dataclasses
import inspect
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np

from streamsketch.checks import limits, settings
from streamsketch.core import keywords, state
from streamsketch.core.pending import AtLeast, Blocking, Every, Pending
from streamsketch.core.sketch import Outcome, Sketch
from streamsketch.core.tally import Tally, WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.inputs import absences
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps import pipeline
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, place, reach
from streamsketch.numerics.randomness import Stream, plain_seed
from streamsketch.storage.trees import Tree

State = TypeVar("State")


@dataclass(frozen=True)
class MergeContext:
    """The facts of one merge. ``mean_correction`` is that of Chan, Golub and LeVeque (1983)."""

    key: int  # fresh randomness
    correlated: bool  # the two sketches may have drawn the same random numbers
    reordered: bool  # the other sketch's features had to be put in this one's order
    energy: Array  # the receiver's sums of squares before the merge
    mean_correction: WeightedBlock | None  # when centering, one row for the gap between the means


class FoldingSketch(Sketch[Outcome], Generic[Outcome, State]):
    """The half of `MatrixSketch` that faces its algorithm."""

    _result_copies = False  # whether its result neither keeps nor changes any of the state
    # Whether its algorithm depends on the width. A block of dicts is then only as wide as the
    # stream up to its end, whatever features the rest of its batch brings.
    _routes_by_width = False
    _expected: Sequence[Features] = ()  # see `_expect`
    _keywords: tuple[str, ...] = tuple(keywords.SHARED)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._keywords = keywords.spell_out(cls) or cls._keywords

    def __init__(self, shared: Mapping[str, Any], **options: Any) -> None:
        """``options`` are the subclass's own arguments, checked and in the form to be saved."""
        for name in shared.keys() - self._keywords:
            known = list(inspect.signature(type(self)).parameters)
            raise settings.unknown_keyword(type(self).__name__, name, known)
        given = {name: keywords.SHARED[name][0] for name in self._keywords} | dict(shared)
        self._options = options
        self._center = settings.flag("center", given.pop("center", False))
        self._stream = Stream.start(plain_seed(given.pop("seed", 0)))
        self._reader = Reader.checked(**given)
        self._check_memory([0])
        self._clear()

    # What a sketch defines

    @abstractmethod
    def _blank(self, widths: Sequence[int]) -> State:
        """The state before any row, for A of ``widths[0]`` features and, if given, B."""

    @abstractmethod
    def _fold(self, block: WeightedBlock) -> None:
        """Take rows into the state."""

    @abstractmethod
    def _combine(self, other: Self, merge: MergeContext) -> None:
        """Take in the state of ``other``, a flushed and aligned copy, and the mean correction."""

    @abstractmethod
    def _result(self) -> Outcome:
        """Read the result from a flushed copy, whose arrays it may keep or overwrite."""

    # What a sketch may refine

    def _scale(self, factor: float) -> None:
        """Multiply the weight of what the state holds."""
        state.decay(self._state, factor)

    def _floats(self, widths: Sequence[int]) -> int:
        """About how many numbers the state holds. The default suits one that is full when blank."""
        return state.nbytes(self._blank([1])) // 8 * (sum(widths) + 1)

    def _blocking(self) -> Blocking:
        return Every(1024) if self._center else AtLeast(256)

    def _annotate(self, block: Block) -> Block:
        """A last look at a batch, while it can still be refused."""
        return block

    def _preprocessed(self, block: Block) -> tuple[Block, list[NamedMatrix]]:
        return self._reader.preprocess(block, self._features[0])

    def _shares_seed(self) -> bool:
        return self._tally.keyed

    def _keyed_by_name(self) -> bool:
        return False

    def _witness(self) -> float:
        """A number that depends on the data, so that merges of other data draw other keys."""
        return float(self._tally.energy.sum())

    def _move_features(self, move: state.Move) -> None:
        state.move_features(self._state, move)

    def _renumber(self, offset: int) -> None:
        """The observations that the state holds now come after ``offset`` others."""

    def _saved_state(self, tree: Tree) -> State:
        """A blank state of the form that this saved one must have."""
        return self._state

    def _check_restored(self) -> None:
        """Raise if a loaded state breaks a rule that its shapes do not show."""

    # The life cycle

    @property
    def count(self) -> int:
        self._settle()
        return self._tally.count

    @property
    def nbytes(self) -> int:
        self._settle()
        means = sum(mean.nbytes for mean in self._tally.means)
        return state.nbytes(self._state) + means + self._pending.nbytes

    def finalize(self) -> Outcome:
        """Return an immutable result. The sketch is unchanged, and the stream may go on."""
        return self._flushed()._result()

    def flush(self) -> None:
        def fold_pending() -> None:
            if self._pending.rows:
                self._fold_block(self._pending.drain(), last=True)
            self._widen([None] * len(self._features), self._widths)

        self._settle()
        undo.atomically(fold_pending)

    def _protect(self) -> None:
        """Log all that a fold, a merge or a decay may change. The rest logs its own changes."""
        if undo.is_first(self):
            undo.attributes(self)
            for part in (self._state, self._tally, self._stream):
                state.protect(part)

    def _flushed(self) -> Self:
        """A copy that a result may be read from, and may keep."""
        self._require_data()
        if not all(self._widths):
            raise SketchError(f"this {type(self).__name__} has no data: no row had any feature")
        if self._result_copies and not self._pending.rows:
            return self
        clone = copy.deepcopy(self)
        undo.unlogged(clone.flush)
        return clone

    def _require_data(self) -> None:
        super()._require_data()
        sides = [side.raw or side for side in self._features]
        absences.warn_of_unseen(self._reader.selection, sides)
        self._reader.steps.warn_of_unseen(sides[0])

    def _why_empty(self) -> str:
        return absences.why_skipped(self._empty) if self._offered else super()._why_empty()

    def _clear(self, widths: Sequence[int] = (0,)) -> None:
        self._empty: list[str] | None = None  # columns with no value, while all rows are skipped
        self._features = self._first_features(len(widths))
        self._pending = Pending()
        self._tally = Tally.blank(widths, self._center, self._options.get("scale", False))
        self._state = self._blank(widths)
        self._held = list(widths)  # the state's widths, which trail those of pending rows

    def _expect(self, features: Sequence[Features]) -> None:
        """Have an empty sketch line its rows up with the named features of an earlier pass."""
        self._expected = [side for side in features if side.names is not None]
        self._features = self._first_features(len(features))

    def _first_features(self, sides: int) -> list[Features]:
        if len(self._expected) == sides:
            return copy.deepcopy(list(self._expected))
        return [Features() for _ in range(sides)]

    @property
    def _widths(self) -> list[int]:
        return [features.width for features in self._features]

    @property
    def _offered(self) -> int:
        self._settle()
        return self._tally.offered

    @property
    def _centers(self) -> bool:
        return self._center

    def _ids(self) -> set[int]:
        return set(self._tally.ids.tolist())

    def _readers(self) -> list[Reader]:
        return [self._reader]

    def _use_steps(self, steps: pipeline.Pipeline) -> None:
        self._reader = dataclasses.replace(self._reader, steps=steps)

    def _settings(self) -> dict[str, Any]:
        shared = self._reader.settings() | {"center": self._center}
        return self._options | {name: shared[name] for name in self._keywords if name != "seed"}

    def _child(self, index: int) -> Self:
        child = object.__new__(type(self))
        child.__dict__ = self.__dict__ | {"_stream": self._stream.child(index)}
        child._clear()
        return child

    def _check_memory(self, widths: Sequence[int]) -> None:
        what = f"the state of this {type(self).__name__} for {sum(widths):,} features"
        limits.check_memory(8 * self._floats(widths), what, self._memory_cure())

    def _memory_cure(self) -> str:
        return "use a smaller sketch or fewer features"

    def _widen(self, positions: Sequence[Array | None], widths: list[int]) -> None:
        """Move each side's features to ``positions`` (by default they stay) among ``widths``."""

        def move(side: int, array: Array) -> Array:
            where = np.arange(array.shape[-1]) if positions[side] is None else positions[side]
            return np.asarray(place(array, np.asarray(where), widths[side]))

        if widths != self._held or any(where is not None for where in positions):
            self._protect()
            self._held = widths
            self._move_features(move)
            state.move_features(self._tally, move)

    def _fold_block(self, block: Block, last: bool = False) -> None:
        """Widen the state to the features seen so far, and take the block."""
        self._protect()
        widths = self._widths
        if self._routes_by_width and not last:
            sides = zip(self._features, self._held, block.sides, strict=True)
            widths = [max(held, reach(side)) if f.open else f.width for f, held, side in sides]
        self._widen([None] * len(widths), widths)
        self._take_block(block)

    def _take_block(self, block: Block) -> None:
        """Add the block to the totals, weigh and center its rows, and fold those."""
        self._fold(self._tally_and_weigh(block))

    def _tally_and_weigh(self, block: Block) -> WeightedBlock:
        return self._tally.take(block, self._held, self._options.get("precision", "double"))

    def _decay(self, factor: float) -> None:
        self._protect()
        self._pending.decay(factor)
        self._tally.decay(factor)
        self._scale(factor)
