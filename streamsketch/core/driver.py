"""The driver turns batches into blocks for an `Algorithm`, and lines up two states for a merge.

A change comes in two phases. The first checks everything and returns the second, a `Commit`, which
cannot be refused. So a refusal changes nothing, even when several drivers take the same batch. A
commit can still be interrupted, so the caller runs it under `undo.atomically`. The caller also
holds the driver's ``gate`` throughout.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np

from streamsketch.checks import limits
from streamsketch.core import state
from streamsketch.core.algorithm import AnyAlgorithm, Context, MergeContext, Settings
from streamsketch.core.feeding import Gate
from streamsketch.core.pending import Pending
from streamsketch.core.sampling.sampler import Rule, Sampler
from streamsketch.core.tally import Tally
from streamsketch.errors import InputError, MergeError, Phrase, SketchError, Words, warn
from streamsketch.inputs import absences
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment, Features
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps.pipeline import Pipeline
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, padded, place, reach
from streamsketch.numerics.columns import SummingSweep
from streamsketch.numerics.rows import row_squares
from streamsketch.storage import trees
from streamsketch.storage.trees import Tree

Commit = Callable[[], None]
_FLOATS = (np.float32, np.float64)
_INPUTS = {1: "A alone", 2: "A and B"}


class Driver:
    """Runs one algorithm of this ``kind``. Messages call it by ``name``.

    ``expected`` are the features of an earlier pass, which the first rows are lined up with.
    """

    def __init__(
        self,
        name: str,
        kind: type[AnyAlgorithm],
        settings: Settings,
        context: Context,
        expected: Sequence[Features] = (),
    ) -> None:
        self.name, self.kind, self.gate = name, kind, Gate()
        self._expected = [side for side in expected if side.is_labelled]
        self.check_memory([0], settings)
        self._restart(settings, context, [0] * (len(expected) or 1))

    @property
    def settings(self) -> Any:
        return self.algorithm.settings

    @property
    def reader(self) -> Reader:
        return self.context.reader

    @property
    def count(self) -> int:
        return self.context.tally.count

    @property
    def nbytes(self) -> int:
        means = sum(mean.nbytes for mean in self.context.tally.means)
        sampled = self.context.sampler.nbytes if self.context.sampler else 0
        return state.nbytes(self.algorithm.state) + means + self.pending.nbytes + sampled

    def use_steps(self, steps: Pipeline) -> None:
        self.context.reader = dataclasses.replace(self.reader, steps=steps)

    def child(self, index: int) -> Driver:
        """An empty driver with the same settings and randomness of its own."""
        context = dataclasses.replace(self.context, stream=self.context.stream.child(index))
        return Driver(self.name, self.kind, self.settings, context, self._expected)

    def check_memory(self, widths: Sequence[int], settings: Settings | None = None) -> None:
        settings = settings or self.settings
        what = f"the state of this {self.name} for {sum(widths):,} features"
        floats = self.kind.floats(settings, widths)
        limits.check_memory(8 * floats, what, self.kind.memory_remedy(settings))

    def _restart(self, settings: Settings, like: Context, widths: Sequence[int]) -> None:
        """Begin anew at these widths. The context ``like`` gives the reader and the randomness."""
        tally = Tally.blank(widths, like.centered, settings.scale)
        features = self._first_features(len(widths))
        self.context = Context(list(widths), features, tally, like.stream, like.reader)
        self.algorithm = self.kind.start(settings, self.context)
        self.pending = Pending()
        self._empty: list[str] | None = None  # columns with no value, while all rows are skipped

    def _first_features(self, sides: int) -> list[Features]:
        if len(self._expected) == sides:
            return copy.deepcopy(self._expected)
        return [Features() for _ in range(sides)]

    def _protect(self) -> None:
        """Log all that a fold, a merge or a decay may change. The rest logs its own changes."""
        if undo.is_first(self):
            undo.attributes(self, self.context, self.algorithm)
            for part in (self.algorithm.state, self.context.tally, self.context.stream):
                state.protect(part)

    # Batches

    def check_steps(self, keyed: bool) -> None:
        """Refuse steps that cannot be applied, before anything is read."""
        if not self.algorithm.learns_steps:
            if keyed:
                self.reader.steps.require_linear()
            self.reader.steps.require_learned()

    def try_shortcut(self, batch: Batch) -> bool:
        """Take a long, plain batch in parts, each of which is checked by the sweep that uses it.

        Return whether the batch was such. If a part is refused, the undo log takes back the others.
        """
        least, features = self.algorithm.shortcut_rows, self.context.features[0]
        if least is None or features.open:
            return False
        given = batch.unchecked(self.reader, features if self.count else None, least)
        if given is None or not given.data.size or given.data.dtype not in _FLOATS:
            return False
        if self.count and given.data.shape[1] != features.width:
            return False
        if features.is_labelled and self.count and features.align(given).positions is not None:
            return False
        try:
            start = self._take_part(given)
            while start < len(given.data):
                start += self._take_part(dataclasses.replace(given, data=given.data[start:]))
        except InputError:
            batch.read(self.reader)  # which refuses it too, and names the row in the whole batch
            raise
        return True

    def _take_part(self, rest: NamedMatrix) -> int:
        """Take the first of these unchecked rows, and return how many that was."""
        self._sample_waiting()
        sampler, tally, rows = self.context.sampler, self.context.tally, rest.data
        if sampler:
            rows = rows[: sampler.room]
            kept = sampler.take(rows, None, tally.offered + np.arange(len(rows)), self._rule)
            if kept is not None:
                undo.attributes(tally)
                tally.count_rows(len(rows))
                tally.offered += len(rows)
                self._push(kept, sampler.counts.kept - len(kept))
                return len(rows)
        else:
            rows = rows[: self.algorithm.shortcut_part(len(rows))]
            is_free = not self.pending.rows and not self._samples
            if is_free and self.algorithm.take_unchecked(rows):
                return len(rows)
        self.prepare(Batch.converted(dataclasses.replace(rest, data=rows), self.reader))()
        return len(rows)

    def prepare(self, batch: Batch) -> Commit:
        """Read, check and align a batch. The commit adds it to the waiting rows."""
        keyed, tally = batch.keys is not None, self.context.tally
        if self.reader.steps:
            self.check_steps(keyed)
        block = self.read(batch)
        if not block.offered:
            return lambda: None
        block, given = self.algorithm.preprocess(block)
        given = given if self.algorithm.takes_pairs else given[:1]
        if tally.count and len(given) != (sides := len(self.context.features)):
            cause = f"this batch has {_INPUTS[len(given)]} but earlier ones had {_INPUTS[sides]}"
            raise InputError(cause, "keep to one")
        if tally.count and keyed != tally.keyed:
            raise InputError("keyed and unkeyed updates do not mix", "give keys always or never")
        alignments = self._align(given, "the batch" if len(given) == 1 else None)
        block = dataclasses.replace(
            block,
            sides=tuple(a.apply(side) for a, side in zip(alignments, block.sides, strict=False)),
            squares=block.squares[: len(given)],
            index=block.index + tally.offered,
        )
        block = self.algorithm.screen(block) if len(block) else block

        def commit() -> None:
            undo.attributes(self, tally)  # rows that only wait change no more than these
            before, offered = tally.count, tally.offered + block.offered
            if len(block):
                self._accept(alignments)
                self.context.tally.count_rows(len(block))
                self.context.tally.keyed = keyed
            elif not before:
                self._empty = absences.still_empty(self._empty, absences.empty_columns(block.given))
            self.context.tally.offered = offered
            if len(block) and (self.context.sampler or self._samples):
                self._sample(self._sampler(before).gather(block))
            else:
                self._push(block, before)

        return commit

    def read(self, batch: Batch) -> Block:
        """The batch's checked rows. The batch remembers them."""
        is_plain, centered = batch.weights is None and batch.keys is None, self.context.centered
        sweep = None if self.pending.rows else self.algorithm.sweep(is_plain and not centered)
        if centered and batch.weights is None and not (sweep or self.pending.rows or self._samples):
            sweep = SummingSweep()
        return batch.read(self.reader, sweep or row_squares)

    def _align(self, given: Sequence[Any], what: str | None) -> list[Alignment]:
        known = self.context.features if self.count else self._first_features(len(given))
        sides = zip(known, given, "AB", strict=False)
        alignments = [features.align(side, what or name) for features, side, name in sides]
        by_position = self.count and self.algorithm.keyed_by_name and known[0].names is None
        width = known[0].width
        if by_position and alignments[0].added[:width] not in ((), tuple(range(width))):
            raise InputError(
                f"{what} names its features but earlier data did not, and this sketch draws "
                "its randomness by name",
                "give names always or never",
            )
        widths = [alignment.width for alignment in alignments]
        if widths != self.context.seen_widths:
            self.check_memory(widths)
        return alignments

    def _accept(self, alignments: Sequence[Alignment]) -> None:
        """Accept the features. The first rows also restart the context and the algorithm."""
        if not self.count:
            self._protect()  # the old, empty state; an undo drops the new one, so that needs no log
            widths = [0 if self.algorithm.depends_on_width else a.width for a in alignments]
            self._restart(self.settings, self.context, widths)
        for features, alignment in zip(self.context.features, alignments, strict=True):
            features.accept(alignment)

    # Sampling

    @property
    def _samples(self) -> bool:
        return (rule := self.algorithm.sampling) is not None and rule.share < 1

    @property
    def _rule(self) -> Rule:
        return cast(Rule, self.algorithm.sampling)

    def _sampler(self, count: int) -> Sampler:
        """The sampler. A new one is first told of the ``count`` rows that came before it."""
        if self.context.sampler is None:
            undo.attributes(self.context)
            whole, folded = self._rule._replace(share=1.0), count - self.pending.rows
            sampler = Sampler.after(self.context.tally, folded, self.algorithm.as_rows(), whole)
            if self.pending.rows:
                list(sampler.kept_of(copy.deepcopy(self.pending).drain(), whole))
            self.context.sampler = sampler
        return self.context.sampler

    def _sample(self, block: Block | None) -> None:
        if (sampler := self.context.sampler) and block is not None:
            for kept in sampler.kept_of(block, self._rule):
                self._push(kept, sampler.counts.kept - len(kept))

    def _sample_waiting(self) -> None:
        if (sampler := self.context.sampler) and sampler.waiting.rows:
            self._sample(sampler.waiting.drain())

    # Blocks

    def _push(self, block: Block, before: int) -> None:
        """Add rows to those that wait, and fold each block that they complete."""
        for ready in self.pending.push(block, before, self.algorithm.blocking(block)):
            widths = self.context.seen_widths
            if self.algorithm.depends_on_width:
                sides = zip(self.context.features, self.context.widths, ready.sides, strict=True)
                widths = [max(old, reach(side)) if f.open else f.width for f, old, side in sides]
            self._fold(ready, widths)

    def _fold(self, block: Block, widths: list[int] | None = None) -> None:
        self._protect()
        self.widen(widths)
        self.algorithm = self.algorithm.take(block)

    def widen(self, widths: list[int] | None = None, places: Sequence[Array | None] = ()) -> None:
        """Size the state for ``widths``, by default all features seen, and move them to places."""
        new = self.context.seen_widths if widths is None else widths

        def move(side: int, array: Array) -> Array:
            where = places[side] if places else None
            where = np.arange(array.shape[-1]) if where is None else where
            return np.asarray(place(array, where, new[side]))

        if new != self.context.widths or any(where is not None for where in places):
            self._protect()
            self.context.widths = new
            self.algorithm = self.algorithm.widen(move)
            state.move_features(self.context.tally, move)

    def flush(self) -> None:
        self._sample_waiting()
        if self.pending.rows >= max(self.algorithm.least_rows, 1):
            self._fold(self.pending.drain())
        self.widen()

    def decay(self, factor: float) -> None:
        self._protect()
        if self.context.sampler:
            self._sample_waiting()  # since a row's chance depends on its weight
            self.context.sampler.decay(factor)
        self.pending.decay(factor)
        self.context.tally.decay(factor)
        self.algorithm.decay(factor)

    # Results

    def require_data(self) -> None:
        if not self.count:
            raise SketchError(f"this {self.name} has no data", self.why_empty())
        sides = [side.raw or side for side in self.context.features]
        absences.warn_of_unseen(self.reader.selection, sides)
        self.reader.steps.warn_of_unseen(sides[0])

    def why_empty(self) -> Words:
        is_skipped = self.context.tally.offered
        return absences.why_skipped(self._empty) if is_skipped else "update it first"

    def finished(self) -> AnyAlgorithm:
        """The algorithm with all rows folded: a copy, unless its result would leave it as it is."""
        self.require_data()
        if not all(self.context.seen_widths):
            raise SketchError(f"this {self.name} has no data: no row had any feature")
        is_flushed = not self.pending.rows and self.context.widths == self.context.seen_widths
        if is_flushed and self.algorithm.result_spares_state and not self.context.sampler:
            return self.algorithm
        clone = copy.deepcopy(self)

        def finish() -> None:
            clone._sample_waiting()
            if rows := clone.pending.rows:
                clone.algorithm = clone.algorithm.ending(rows)
                clone._fold(clone.pending.drain())
            clone.widen()
            if (sampler := (context := clone.context).sampler) and sampler.has_sampled:
                context.exact = sampler.exact(context.tally, context.widths[0])

        undo.unlogged(finish)
        return clone.algorithm

    # Merges

    def prepare_merge(self, other: Driver) -> Commit:
        """Check and align a driver whose settings match. The commit absorbs a copy of it."""
        if not (self.count and other.count):
            return lambda: self._absorb_empty(other)
        ours, theirs, algorithm = self.context, other.context, self.algorithm
        if len(ours.features) != len(theirs.features):
            raise mismatch("the input", _INPUTS[len(ours.features)], _INPUTS[len(theirs.features)])
        if ours.tally.keyed != theirs.tally.keyed:
            raise mismatch("keyed", ours.tally.keyed, theirs.tally.keyed)
        if (ours.tally.keyed or algorithm.keyed_by_name) and ours.stream.seed != theirs.stream.seed:
            raise mismatch("seed", ours.stream.seed, theirs.stream.seed)
        try:
            pairs = list(zip(ours.features, theirs.features, strict=True))
            alignments = self._align([b.as_batch(a) for a, b in pairs], "the other sketch")
            if algorithm.keyed_by_name:
                other._align([a.as_batch(b) for a, b in pairs], "this sketch")
        except InputError as error:
            raise error.at("cannot merge", "the features differ", kind=MergeError) from None
        by_position = algorithm.keyed_by_name and ours.features[0].names is None
        if by_position and alignments[0].positions is not None:
            warn(
                "the two sketches have their features in different orders, and this method draws "
                "its randomness by position, so it loses accuracy",
                "sort the coordinates first",
            )
        if raw := ours.features[0].raw:
            self.reader.steps.check_order(alignments[0].raw, raw.open)

        def commit() -> None:
            self._protect()
            clone = copy.deepcopy(other)
            undo.is_first(clone)  # which spares the copy a log of its own: an undo discards it
            for side in (self, clone) if ours.sampler or theirs.sampler else ():
                side._sample_waiting()
                side._sampler(side.count)
            self.algorithm.meet(clone.algorithm)
            if self.algorithm.least_rows or clone.algorithm.least_rows:
                self._absorb_unfolded(clone, alignments)
            else:
                self._absorb(clone, alignments)

        return commit

    def _absorb_empty(self, other: Driver) -> None:
        """One side holds nothing, though it may have skipped some observations."""
        undo.attributes(self, self.context.tally)
        before = self.context.tally.offered
        if other.count:  # keep our settings, but adopt the other's random stream
            clone = copy.deepcopy(other)
            clone.algorithm.settings, clone.context.reader = self.settings, self.reader
            self.algorithm, self.context = clone.algorithm, clone.context
            self.pending, self._empty = clone.pending, clone._empty
            if before:
                self.flush()
                self.algorithm.renumber(before)
        elif not self.count:
            self._empty = absences.still_empty(self._empty, other._empty)
        self.context.tally.offered = before + other.context.tally.offered

    def _absorb(self, other: Driver, alignments: Sequence[Alignment]) -> None:
        ours, theirs = self.context, other.context
        self.flush()
        other.flush()
        other.algorithm.renumber(ours.tally.offered)
        self._accept(alignments)
        places = [alignment.positions for alignment in alignments]
        self.widen()
        other.widen(ours.seen_widths, places)
        correlated = ours.stream.may_overlap(theirs.stream)
        key = ours.stream.join(theirs.stream, self.algorithm.witness() + other.algorithm.witness())
        if ours.sampler and theirs.sampler:
            ours.sampler.absorb(theirs.sampler, places[0], ours.widths[0], self._rule)
        energy = ours.tally.energy.copy()
        correction = ours.tally.absorb(theirs.tally, ours.widths)
        reordered = any(p is not None and (p != np.arange(len(p))).any() for p in places)
        merge = MergeContext(key, correlated, reordered, energy, correction)
        self.algorithm = self.algorithm.combine(other.algorithm, merge)

    def _absorb_unfolded(self, other: Driver, alignments: Sequence[Alignment]) -> None:
        """Merge only what is folded already, and take the other's waiting rows as a batch."""
        ours, theirs, widths = self.pending, other.pending, other.context.seen_widths
        self.pending, other.pending = Pending(), Pending()
        self._absorb(other, alignments)
        self.pending = ours
        if theirs.rows:
            block = theirs.drain()
            sides = tuple(
                alignment.apply(padded(rows, width))
                for alignment, rows, width in zip(alignments, block.sides, widths, strict=True)
            )
            end = sampler.counts.kept if (sampler := self.context.sampler) else self.count
            self._push(dataclasses.replace(block, sides=sides), end - len(block))
        if not self.algorithm.has_begun:
            self.flush()

    # Saving

    def to_tree(self) -> Tree:
        sampler = self.context.sampler
        tree = {
            "learning_passes": self.reader.steps.passes_made,
            "stream": trees.to_tree(self.context.stream),
            "features": [features.to_tree() for features in self.context.features],
            "widths": list(self.context.widths),
            "tally": trees.to_tree(self.context.tally),
            "state": trees.to_tree(self.algorithm.state),
            "pending": self.pending.to_tree(),
        }
        tree |= {} if self._empty is None else {"empty": self._empty}
        return tree | {"sampler": sampler.to_tree()} if sampler else tree

    def restore(self, saved: Tree, settings: Settings) -> None:
        """Undo `to_tree` in an empty driver, but leave the algorithm blank."""
        passes = trees.from_tree(saved.get("learning_passes", 0), 0)
        self.use_steps(Pipeline(self.reader.steps.steps, passes))
        features = [Features.from_tree(side) for side in saved["features"]]
        seen, widths = [side.width for side in features], saved["widths"]
        most = 1 + self.algorithm.takes_pairs
        trees.require(1 <= len(seen) == len(widths) <= most, "it has no sides")
        trees.require(all(0 <= w <= s for w, s in zip(widths, seen, strict=True)), "widths differ")
        self.check_memory(seen, settings)
        self._restart(settings, self.context, widths)
        self.context.features = features
        self.context.stream = trees.from_tree(saved["stream"], self.context.stream)
        self.context.tally = trees.from_tree(saved["tally"], self.context.tally)
        self.pending = Pending.from_tree(saved["pending"], seen)
        self._empty = list(map(str, saved["empty"])) if "empty" in saved else None
        if "sampler" in saved:
            trees.require(self.algorithm.sampling is not None, "it cannot have sampled")
            self.context.sampler = Sampler.from_tree(saved["sampler"], seen[0])


def mismatch(field: str, ours: Any, theirs: Any) -> MergeError:
    return MergeError(
        f"cannot merge: {field} is {ours!r} here and {theirs!r} in the other",
        Phrase("build the shards with spawn()", "spawn"),
        Phrase("give them all the same value", "same value"),
    )


def all_of(commits: Iterable[Commit]) -> Commit:
    def commit() -> None:
        for each in commits:
            each()

    return commit
