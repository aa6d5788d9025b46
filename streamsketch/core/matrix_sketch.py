"""How batches, other sketches and saved files get into a matrix sketch.

Each is checked and aligned here. `folding` has the methods that a subclass gives.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from streamsketch.core.folding import FoldingSketch, MergeContext, State
from streamsketch.core.pending import Pending
from streamsketch.core.result import saved_count
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Commit, Outcome, mismatch
from streamsketch.errors import InputError, MergeError, warn
from streamsketch.inputs import absences
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.features import Alignment, Features
from streamsketch.inputs.steps import pipeline
from streamsketch.numerics import undo
from streamsketch.numerics.columns import SummingSweep
from streamsketch.numerics.rows import row_squares
from streamsketch.storage import trees
from streamsketch.storage.trees import Tree

# The attributes of a sketch that are not settings.
_CONTENTS = ("_stream", "_empty", "_features", "_pending", "_tally", "_state", "_held")


class MatrixSketch(FoldingSketch[Outcome, State]):
    def _prepare(self, batch: Batch) -> Commit:
        sweep = SummingSweep() if self._center and batch.weights is None else row_squares
        keyed = batch.keys is not None
        if self._reader.steps:
            self._check_steps(keyed)
        block = batch.read(self._reader, sweep)
        if not block.offered:
            return lambda: None
        block, given = self._preprocessed(block)
        given = given if self._takes_pairs else given[:1]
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
            undo.attributes(self, self._tally)  # rows that only wait change no more than these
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
        known = self._features if self.count else self._first_features(len(given))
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
            self._protect()  # the old, empty state; an undo drops the new one, so that needs no log
            self._clear([0 if self._routes_by_width else a.width for a in alignments])
        for features, alignment in zip(self._features, alignments, strict=True):
            features.accept(alignment)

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
        by_position = self._keyed_by_name() and self._features[0].names is None
        if by_position and alignments[0].positions is not None:
            warn(
                "the two sketches have their features in different orders, and this method draws "
                "its randomness by position, so it loses accuracy; sort the coordinates first"
            )
        if raw := self._features[0].raw:
            self._reader.steps.check_order(alignments[0].raw, raw.open)

        def commit() -> None:
            self._protect()
            clone = copy.deepcopy(other)
            undo.is_first(clone)  # so that it is not protected
            self._absorb(clone, alignments)

        return commit

    def _absorb_empty(self, other: Self) -> None:
        """One side holds nothing, though it may have skipped some observations."""
        undo.attributes(self, self._tally)
        before = self._offered
        if other.count:  # all settings stay, but for the seed, with which those rows go on
            self.__dict__.update(copy.deepcopy({name: vars(other)[name] for name in _CONTENTS}))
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
        correction = self._tally.absorb(other._tally, self._widths)
        reordered = any(p is not None and (p != np.arange(len(p))).any() for p in positions)
        self._combine(other, MergeContext(key, correlated, reordered, energy, correction))

    def _to_tree(self) -> Tree:
        return {
            "settings": pipeline.saved(self._settings()),
            "learning_passes": self._reader.steps.passes_made,
            "stream": trees.to_tree(self._stream),
            "features": [features.to_tree() for features in self._features],
            "widths": list(self._held),
            "tally": trees.to_tree(self._tally),
            "state": trees.to_tree(self._state),
            "pending": self._pending.to_tree(),
        } | ({} if self._empty is None else {"empty": self._empty})

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        sketch = cls(**pipeline.restored(saved["settings"]))
        passes = saved_count(saved.get("learning_passes", 0))
        sketch._use_steps(pipeline.Pipeline(sketch._reader.steps.steps, passes))
        features = [Features.from_tree(side) for side in saved["features"]]
        widths, held = [side.width for side in features], saved["widths"]
        trees.require(1 <= len(widths) == len(held) <= 1 + cls._takes_pairs, "it has no sides")
        trees.require(all(0 <= h <= w for h, w in zip(held, widths, strict=True)), "widths differ")
        sketch._check_memory(widths)
        sketch._clear(held)
        sketch._features = features
        sketch._stream = trees.from_tree(saved["stream"], sketch._stream)
        sketch._tally = trees.from_tree(saved["tally"], sketch._tally)
        sketch._state = trees.from_tree(saved["state"], sketch._saved_state(saved["state"]))
        sketch._pending = Pending.from_tree(saved["pending"], widths)
        sketch._empty = list(map(str, saved["empty"])) if "empty" in saved else None
        sketch._check_restored()
        return sketch
