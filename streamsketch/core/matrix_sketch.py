"""All that lies between a user's batch and a sketch's algorithm.

A subclass gives four short methods: `_blank`, `_fold`, `_combine` and `_result`. They see only
finite, aligned, weighted and centered rows.
"""

from __future__ import annotations

import copy
import dataclasses
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

import numpy as np

from streamsketch.checks import limits, settings
from streamsketch.core import keywords, state
from streamsketch.core.meeting import Meeting
from streamsketch.core.pending import AtLeast, Blocking, Every, Pending
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Commit, Outcome, Sketch, mismatch
from streamsketch.core.tally import Tally, WeightedBlock
from streamsketch.errors import InputError, MergeError, SketchError
from streamsketch.inputs import absences
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment, Features
from streamsketch.inputs.reader import Reader
from streamsketch.numerics.arrays import Array, place, reach
from streamsketch.numerics.columns import Summing
from streamsketch.numerics.randomness import Stream, plain_seed
from streamsketch.numerics.rows import row_squares
from streamsketch.storage import trees
from streamsketch.storage.trees import Tree

State = TypeVar("State")


class MatrixSketch(Sketch[Outcome], Generic[Outcome, State]):
    _result_copies = False  # whether its result neither keeps nor changes any of the state
    # If so, a block of dicts is only as wide as the stream up to it, whatever else its batch held.
    _routes_by_width = False
    _keywords: tuple[str, ...] = tuple(keywords.SHARED)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._keywords = keywords.spell_out(cls) or cls._keywords

    def __init__(self, shared: Mapping[str, Any], **options: Any) -> None:
        """``options`` are the subclass's own arguments, checked and in the form to be saved."""
        for name in shared.keys() - self._keywords:
            raise TypeError(f"{type(self).__name__}() got an unexpected keyword argument {name!r}")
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
    def _combine(self, other: Self, meeting: Meeting) -> None:
        """Take in the state of ``other``, a flushed and aligned copy, and the meeting's bridge."""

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

    def _shares_seed(self) -> bool:
        return self._tally.keyed

    def _keyed_by_name(self) -> bool:
        return False

    def _witness(self) -> float:
        """A number that depends on the data; see `Stream.join`."""
        return float(self._tally.energy.sum())

    def _move_features(self, move: state.Move) -> None:
        state.move_features(self._state, move)

    def _renumber(self, offset: int) -> None:
        """The observations that the state holds now come after ``offset`` others."""

    def _check_restored(self) -> None:
        """Raise if a loaded state breaks a rule that its shapes do not show."""

    # The life cycle

    @property
    def count(self) -> int:
        return self._tally.count

    @property
    def nbytes(self) -> int:
        means = sum(mean.nbytes for mean in self._tally.means)
        return state.nbytes(self._state) + means + self._pending.nbytes

    def finalize(self) -> Outcome:
        """Return an immutable result. The sketch is unchanged, and the stream may go on."""
        return self._flushed()._result()

    def flush(self) -> None:
        if self._pending.rows:
            self._fold_block(self._pending.drain(), last=True)
        self._widen([None] * len(self._features), self._widths)

    def _flushed(self) -> Self:
        """A copy that a result may be read from, and may keep."""
        self._require_data()
        if not all(self._widths):
            raise SketchError(f"this {type(self).__name__} has no data: no row had any feature")
        if self._result_copies and not self._pending.rows:
            return self
        clone = copy.deepcopy(self)
        clone.flush()
        return clone

    def _require_data(self) -> None:
        super()._require_data()
        absences.warn_of_unseen(self._reader.selection, self._features)

    def _why_empty(self) -> str:
        return absences.why_skipped(self._empty) if self._offered else super()._why_empty()

    def _clear(self, widths: Sequence[int] = (0,)) -> None:
        self._empty: list[str] | None = None  # columns with no value, while all rows are skipped
        self._features = [Features() for _ in widths]
        self._pending = Pending()
        self._tally = Tally.blank(widths, self._center, self._options.get("scale", False))
        self._state = self._blank(widths)
        self._held = list(widths)  # the state's widths, which trail those of pending rows

    @property
    def _widths(self) -> list[int]:
        return [features.width for features in self._features]

    @property
    def _offered(self) -> int:
        return self._tally.offered

    def _ids(self) -> set[int]:
        return set(self._tally.ids.tolist())

    def _readers(self) -> list[Reader]:
        return [self._reader]

    def _settings(self) -> dict[str, Any]:
        shared = self._reader.settings() | {"center": self._center}
        return self._options | {name: shared[name] for name in self._keywords if name != "seed"}

    def _child(self, index: int) -> Self:
        child = object.__new__(type(self))
        child.__dict__ = self.__dict__ | {"_stream": self._stream.child(index)}
        child._clear()
        return child

    def _prepare(self, batch: Batch) -> Commit:
        sweep = Summing() if self._center and batch.weights is None else row_squares
        block, keyed = batch.read(self._reader, sweep), batch.keys is not None
        given = block.given if self._takes_pairs else block.given[:1]
        if not block.offered:
            return lambda: None
        if self.count and len(given) != len(self._features):
            now, before = ("A and B", "A alone") if len(given) == 2 else ("A alone", "A and B")
            raise InputError(f"this batch has {now} but earlier ones had {before}; keep to one")
        if self.count and keyed != self._tally.keyed:
            raise InputError("keyed and unkeyed updates do not mix; give keys always or never")
        alignments = self._align(given, "the batch" if len(given) == 1 else None)
        block = dataclasses.replace(
            block,
            sides=tuple(a.apply(side) for a, side in zip(alignments, block.sides, strict=False)),
            squares=block.squares[: len(given)],
            index=block.index + self._offered,
        )
        block = self._annotate(block) if len(block) else block

        def commit() -> None:
            before, offered = self.count, self._offered + block.offered
            if len(block):
                self._accept(alignments)
                self._tally.count_rows(len(block))
                self._tally.keyed = keyed
            elif not before:
                self._empty = absences.still_empty(self._empty, absences.empty_columns(block.given))
            self._tally.offered = offered
            for ready in self._pending.push(block, before, self._blocking()):
                self._fold_block(ready)

        return commit

    def _align(self, given: Sequence[Any], what: str | None) -> list[Alignment]:
        known = self._features if self.count else [Features() for _ in given]
        sides = zip(known, given, "AB", strict=False)
        alignments = [features.align(side, what or name) for features, side, name in sides]
        by_position = self.count and self._keyed_by_name() and known[0].names is None
        width = known[0].width
        if by_position and alignments[0].added[:width] not in ((), tuple(range(width))):
            raise InputError(
                f"{what} names its features but earlier data did not, and this sketch draws "
                "its randomness by name; give names always or never"
            )
        widths = [alignment.width for alignment in alignments]
        if widths != self._widths:
            self._check_memory(widths)
        return alignments

    def _accept(self, alignments: Sequence[Alignment]) -> None:
        if not self.count:
            self._clear([0 if self._routes_by_width else a.width for a in alignments])
        for features, alignment in zip(self._features, alignments, strict=True):
            features.accept(alignment)

    def _check_memory(self, widths: Sequence[int]) -> None:
        what = f"the state of this {type(self).__name__} for {sum(widths):,} features"
        limits.check_memory(
            8 * self._floats(widths), what, "use a smaller sketch or fewer features"
        )

    def _widen(self, positions: Sequence[Array | None], widths: list[int]) -> None:
        """Move each side's features to ``positions`` (by default they stay) among ``widths``."""

        def move(side: int, array: Array) -> Array:
            where = np.arange(array.shape[-1]) if positions[side] is None else positions[side]
            return np.asarray(place(array, np.asarray(where), widths[side]))

        if widths != self._held or any(where is not None for where in positions):
            self._held = widths
            self._move_features(move)
            state.move_features(self._tally, move)

    def _fold_block(self, block: Block, last: bool = False) -> None:
        widths = self._widths
        if self._routes_by_width and not last:
            sides = zip(self._features, self._held, block.sides, strict=True)
            widths = [max(held, reach(side)) if f.open else f.width for f, held, side in sides]
        self._widen([None] * len(widths), widths)
        self._fold(self._tally.take(block, widths, self._options.get("precision", "double")))

    def _decay(self, factor: float) -> None:
        self._pending.decay(factor)
        self._tally.decay(factor)
        self._scale(factor)

    def _prepare_absorb(self, other: Self) -> Commit:
        if not (self.count and other.count):
            return lambda: self._absorb_empty(other)
        if len(self._features) != len(other._features):
            kinds = {1: "A alone", 2: "A and B"}
            raise mismatch("the input", kinds[len(self._features)], kinds[len(other._features)])
        if self._tally.keyed != other._tally.keyed:
            raise mismatch("keyed", self._tally.keyed, other._tally.keyed)
        if self._shares_seed() and self._stream.seed != other._stream.seed:
            raise mismatch("seed", self._stream.seed, other._stream.seed)
        try:
            pairs = list(zip(self._features, other._features, strict=True))
            alignments = self._align([b.as_batch(a) for a, b in pairs], "the other sketch")
            if self._keyed_by_name():
                other._align([a.as_batch(b) for a, b in pairs], "this sketch")
        except InputError as error:
            raise MergeError(f"cannot merge: the features differ: {error}") from None
        return lambda: self._absorb(copy.deepcopy(other), alignments)

    def _absorb_empty(self, other: Self) -> None:
        """One side holds nothing, though it may have skipped some observations."""
        before = self._offered
        if other.count:
            self.__dict__.update(copy.deepcopy(other).__dict__)
            if before:
                self.flush()
                self._renumber(before)
        elif not self.count:
            self._empty = absences.still_empty(self._empty, other._empty)
        self._tally.offered = before + other._offered

    def _absorb(self, other: Self, alignments: Sequence[Alignment]) -> None:
        self.flush()
        other.flush()
        other._renumber(self._offered)
        self._accept(alignments)
        positions = [alignment.positions for alignment in alignments]
        self._widen([None] * len(positions), self._widths)
        other._widen(positions, self._widths)
        correlated = self._stream.may_overlap(other._stream)
        key = self._stream.join(other._stream, self._witness() + other._witness())
        energy = self._tally.energy.copy()
        bridge = self._tally.absorb(other._tally, self._widths)
        reordered = any(p is not None and (p != np.arange(len(p))).any() for p in positions)
        self._combine(other, Meeting(key, correlated, reordered, energy, bridge))

    def _to_tree(self) -> Tree:
        return {
            "settings": self._settings(),
            "stream": trees.to_tree(self._stream),
            "features": [features.to_tree() for features in self._features],
            "widths": list(self._held),
            "tally": trees.to_tree(self._tally),
            "state": trees.to_tree(self._state),
            "pending": self._pending.to_tree(),
        } | ({} if self._empty is None else {"empty": self._empty})

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        sketch = cls(**saved["settings"])
        features = [Features.from_tree(side) for side in saved["features"]]
        widths, held = [side.width for side in features], saved["widths"]
        trees.require(1 <= len(widths) == len(held) <= 1 + cls._takes_pairs, "it has no sides")
        trees.require(all(0 <= h <= w for h, w in zip(held, widths, strict=True)), "widths differ")
        sketch._check_memory(widths)
        sketch._clear(held)
        sketch._features = features
        sketch._stream = trees.from_tree(saved["stream"], sketch._stream)
        sketch._tally = trees.from_tree(saved["tally"], sketch._tally)
        sketch._state = trees.from_tree(saved["state"], sketch._state)
        sketch._pending = Pending.from_tree(saved["pending"], widths)
        sketch._empty = list(map(str, saved["empty"])) if "empty" in saved else None
        sketch._check_restored()
        return sketch
