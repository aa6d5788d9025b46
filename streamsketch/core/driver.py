"""The driver turns batches into blocks for an `Algorithm`. `core.merging` joins two drivers.

A change comes in two phases. The first checks everything and returns the second, a `Commit`, which
cannot be refused. So a refusal changes nothing, even when several drivers take the same batch. A
commit can still be interrupted, so the caller runs it under `undo.atomically`. The caller also
holds the driver's ``gate`` throughout.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from streamsketch.checks import limits
from streamsketch.core import state
from streamsketch.core.algorithm import AnyAlgorithm, Context, Settings
from streamsketch.core.feeding import Gate
from streamsketch.core.pending import Pending
from streamsketch.core.sampling.sampler import Rule, Sampler
from streamsketch.core.tally import Tally
from streamsketch.errors import InputError, SketchError, Words
from streamsketch.inputs import absences
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment, Features
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.selection import Patterns
from streamsketch.inputs.steps.filling import Filling
from streamsketch.inputs.steps.pipeline import Pipeline
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Array, place, reach
from streamsketch.numerics.columns import SummingSweep
from streamsketch.numerics.rows import row_squares
from streamsketch.storage import trees
from streamsketch.storage.trees import Tree

Commit = Callable[[], None]
_FLOATS = (np.float32, np.float64)
INPUTS = {1: "A alone", 2: "A and B"}


class Checked(NamedTuple):
    """A batch that can no longer be refused: its aligned rows, and the features that it adds.

    ``unmatched`` are the patterns of ``exclude`` that found no column in it.
    """

    block: Block
    alignments: list[Alignment]
    unmatched: Patterns


class Driver:
    """Runs one algorithm of this ``kind``. Messages call it by ``name``.

    ``expected`` are the features of an earlier pass, which the first rows are lined up with.
    """

    is_quiet = False  # while a sketch of several drivers speaks for them all; see `one_warning`

    def __init__(
        self,
        name: str,
        kind: type[AnyAlgorithm],
        settings: Settings,
        context: Context,
        expected: Sequence[Features] = (),
    ) -> None:
        self.name, self.kind, self.gate = name, kind, Gate()
        self._expected = [side.as_complete() for side in expected if side.is_labelled]
        self.unmatched: Patterns = ()  # the patterns of ``exclude`` that no batch has matched
        self.check_memory([0], settings)
        self.restart(settings, context, [0] * (len(expected) or 1))

    def __deepcopy__(self, memo: dict[int, Any]) -> Driver:
        return state.copied(self, memo)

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
        what = f"the state of this {self.name}" + f" for {sum(widths):,} features" * any(widths)
        floats = self.kind.floats(settings, widths)
        limits.check_memory(8 * floats, what, self.kind.memory_remedy(settings))

    def restart(self, settings: Settings, like: Context, widths: Sequence[int]) -> None:
        """Begin anew at these widths. The context ``like`` gives the reader and the randomness."""
        tally = Tally.blank(widths, like.centered, settings.scale)
        features = self._first_features(len(widths))
        self.context = Context(list(widths), features, tally, like.stream, like.reader)
        self.algorithm = self.kind.start(settings, self.context)
        self.pending = Pending()
        self.empty: list[str] | None = None  # columns with no value, while all rows are skipped

    def _first_features(self, sides: int) -> list[Features]:
        if len(self._expected) == sides:
            return copy.deepcopy(self._expected)
        return [Features() for _ in range(sides)]

    def protect(self) -> None:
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
        given = dataclasses.replace(given, unmatched=batch.excluded_in_vain(given))
        self.note_unmatched(given.unmatched)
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
        self.sample_waiting()
        sampler, tally, rows = self.context.sampler, self.context.tally, rest.data
        if sampler:
            rows = rows[: sampler.room]
            kept = sampler.take(rows, None, tally.offered + np.arange(len(rows)), self.rule)
            if kept is not None:
                undo.attributes(tally)
                tally.count_rows(len(rows))
                tally.offered += len(rows)
                self.push(kept, sampler.counts.kept - len(kept))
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
        checked = self.check(batch)
        return lambda: None if checked is None else self.commit(checked)

    def commit(self, checked: Checked) -> None:
        """Count a checked batch's rows, and add them to those that wait."""
        before = self.count
        self.count_in(checked)
        self.add(checked.block, before)

    def check(self, batch: Batch, will_fold: bool = True) -> Checked | None:
        """All that can refuse a batch. It changes nothing, and gives None if there are no rows."""
        keyed, tally = batch.keys is not None, self.context.tally
        if self.reader.steps:
            self.check_steps(keyed)
        block = self.read(batch) if will_fold else batch.read(self.reader)
        if not block.offered:
            return None
        if self.algorithm.needs_features:
            absences.require_features(block.given[: 1 + self.algorithm.takes_pairs])
        unmatched = batch.excluded_in_vain(block.given[0])
        block = self.reader.steps.with_typed_lists(block, self.context.features[0])
        block, given = self.algorithm.preprocess(block)
        given = given if self.algorithm.takes_pairs else given[:1]
        if tally.count and len(given) != (sides := len(self.context.features)):
            cause = f"this batch has {INPUTS[len(given)]} but earlier ones had {INPUTS[sides]}"
            raise InputError(cause, "keep to one")
        if tally.count and keyed != tally.keyed:
            raise InputError("keyed and unkeyed updates do not mix", "give keys always or never")
        alignments = self.align(given, "the batch" if len(given) == 1 else None)
        block = dataclasses.replace(
            block,
            sides=tuple(a.apply(side) for a, side in zip(alignments, block.sides, strict=False)),
            squares=block.squares[: len(given)],
            index=block.index + tally.offered,
        )
        return Checked(self.algorithm.screen(block) if len(block) else block, alignments, unmatched)

    def count_in(self, checked: Checked, will_fold: bool = True) -> None:
        """Accept a checked batch's features, and count its rows, which go to `add` or elsewhere."""
        block, tally = checked.block, self.context.tally
        undo.attributes(self, tally)  # rows that only wait change no more than these
        offered = tally.offered + block.offered
        self.note_unmatched(checked.unmatched)
        if len(block):
            self.accept(checked.alignments, will_fold)
            self.context.tally.count_rows(len(block), Filling.of(block))
            self.context.tally.keyed = block.keys is not None
        elif not tally.count:
            self.empty = absences.still_empty(self.empty, absences.empty_columns(block.given))
        self.context.tally.offered = offered

    def note_unmatched(self, patterns: Patterns) -> None:
        """Before further rows are counted, note what ``exclude`` did not find in them."""
        before = self.unmatched if self.context.tally.offered else self.reader.selection.exclude
        if before:
            undo.attributes(self)
            self.unmatched = tuple(pattern for pattern in before if pattern in patterns)

    def add(self, block: Block, before: int) -> None:
        """Take aligned rows that the tally counts already, and that follow ``before`` others."""
        if len(block) and (self.context.sampler or self._samples):
            self._sample(self.start_sampler(before).gather(block))
        else:
            self.push(block, before)

    def follow(self, front: Driver) -> None:
        """Begin anew with the very features of a driver that checks the batches for this one."""
        may_grow = self.algorithm.depends_on_width
        widths = [0 if may_grow and side.open else side.width for side in front.context.features]
        self.restart(self.settings, self.context, widths)
        self.context.features = front.context.features
        self.context.tally.keyed = front.context.tally.keyed

    def admit(self, block: Block) -> None:
        """Count and take rows that the driver which this one follows has checked."""
        undo.attributes(tally := self.context.tally)
        before, index = tally.count, np.arange(tally.offered, tally.offered + len(block))
        tally.count, tally.offered = before + len(block), tally.offered + len(block)
        self.add(dataclasses.replace(block, index=index), before)

    def read(self, batch: Batch) -> Block:
        """The batch's checked rows. The batch remembers them."""
        is_plain, centered = batch.weights is None and batch.keys is None, self.context.centered
        sweep = None if self.pending.rows else self.algorithm.sweep(is_plain and not centered)
        if centered and batch.weights is None and not (sweep or self.pending.rows or self._samples):
            sweep = SummingSweep()
        return batch.read(self.reader, sweep or row_squares)

    def align(self, given: Sequence[Any], what: str | None) -> list[Alignment]:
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

    def accept(self, alignments: Sequence[Alignment], will_fold: bool = True) -> None:
        """Accept the features. The first rows also restart the context and the algorithm."""
        if not self.count:
            self.protect()  # the old, empty state; an undo drops the new one, so that needs no log
            is_sized = will_fold and not self.algorithm.depends_on_width
            self.restart(self.settings, self.context, [a.width * is_sized for a in alignments])
        for features, alignment in zip(self.context.features, alignments, strict=True):
            features.accept(alignment)

    # Sampling

    @property
    def _samples(self) -> bool:
        return (rule := self.algorithm.sampling) is not None and rule.share < 1

    @property
    def rule(self) -> Rule:
        return cast(Rule, self.algorithm.sampling)

    def start_sampler(self, count: int) -> Sampler:
        """The sampler. A new one is first told of the ``count`` rows that came before it."""
        if self.context.sampler is None:
            undo.attributes(self.context)
            whole, folded = self.rule._replace(share=1.0), count - self.pending.rows
            sampler = Sampler.after(self.context.tally, folded, self.algorithm.as_rows(), whole)
            if self.pending.rows:
                list(sampler.kept_of(self.pending.joined(), whole))
            self.context.sampler = sampler
        return self.context.sampler

    def _sample(self, block: Block | None) -> None:
        if (sampler := self.context.sampler) and block is not None:
            for kept in sampler.kept_of(block, self.rule):
                self.push(kept, sampler.counts.kept - len(kept))

    def sample_waiting(self) -> None:
        if (sampler := self.context.sampler) and sampler.waiting.rows:
            self._sample(sampler.waiting.drain())

    # Blocks

    def push(self, block: Block, before: int) -> None:
        """Add rows to those that wait, and fold each block that they complete."""
        for ready in self.pending.push(block, before, self.algorithm.blocking(block)):
            widths = self.context.seen_widths
            if self.algorithm.depends_on_width:
                sides = zip(self.context.features, self.context.widths, ready.sides, strict=True)
                widths = [max(old, reach(side)) if f.open else f.width for f, old, side in sides]
            self._fold(ready, widths)

    def _fold(self, block: Block, widths: list[int] | None = None) -> None:
        self.protect()
        self.widen(widths)
        self.algorithm = self.algorithm.take(block)

    def widen(self, widths: list[int] | None = None, places: Sequence[Array | None] = ()) -> None:
        """Size the state for ``widths``, by default all features seen, and move them to places."""
        new = self.context.seen_widths if widths is None else widths

        def move(side: int, array: Array) -> Array:
            if (where := places[side] if places else None) is None:
                array = array[..., : new[side]]
                where = np.arange(array.shape[-1])
            return np.asarray(place(array, where, new[side]))

        if new != self.context.widths or any(where is not None for where in places):
            self.protect()
            self.context.widths = new
            self.algorithm = self.algorithm.widen(move)
            state.move_features(self.context.tally, move)

    def flush(self) -> None:
        """Make it as small as it gets. Rows stay as they are if folding would make it larger."""
        self.protect()
        self.sample_waiting()
        if rows := self.pending.rows:
            if (algorithm := self.algorithm.flushing(rows, self.pending.nbytes)) is None:
                self.widen([0] * len(self.context.widths))  # nothing was folded, so all is zero
                return
            self.algorithm = algorithm
        self.fold_waiting()
        self.algorithm.compact()

    def fold_waiting(self) -> None:
        self.sample_waiting()
        if self.pending.rows:
            self._fold(self.pending.drain())
        self.widen()

    def decay(self, factor: float) -> None:
        self.protect()
        if self.context.sampler:
            self.sample_waiting()  # since a row's chance depends on its weight
            self.context.sampler.decay(factor)
        self.pending.decay(factor)
        self.context.tally.decay(factor)
        self.algorithm.decay(factor)

    # Results

    def require_data(self) -> None:
        if not self.count:
            raise SketchError(f"this {self.name} has no data", self.why_empty())
        sides = [side.raw or side for side in self.context.features]
        absences.warn_of_unmatched(self.unmatched)
        absences.warn_of_unseen(self.reader.selection, sides)
        self.reader.steps.warn_of_unseen(sides[0])
        self.warn_of_filling()

    def warn_of_filling(self) -> bool:
        if self.is_quiet or self.algorithm.learns_steps:
            return False
        return self.context.tally.filling.warn(self.context.features[0].width, "the fit")

    def why_empty(self) -> Words:
        is_skipped = self.context.tally.offered
        return absences.why_skipped(self.empty) if is_skipped else "update it first"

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
            clone.sample_waiting()
            if rows := clone.pending.rows:
                clone.algorithm = clone.algorithm.ending(rows)
            clone.fold_waiting()
            if (sampler := (context := clone.context).sampler) and sampler.has_sampled:
                context.exact = sampler.exact(context.tally, context.widths[0])

        undo.unlogged(finish)
        return clone.algorithm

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
        tree |= {"unmatched": trees.from_names(self.unmatched)} if self.unmatched else {}
        tree |= {} if self.empty is None else {"empty": self.empty}
        return tree | {"sampler": sampler.to_tree()} if sampler else tree

    def restore(
        self, saved: Tree, settings: Settings, features: list[Features] | None = None
    ) -> None:
        """Undo `to_tree` in an empty driver, but leave the algorithm blank.

        ``features`` are given if they were not saved with it.
        """
        passes = trees.from_tree(saved.get("learning_passes", 0), 0)
        self.use_steps(Pipeline(self.reader.steps.steps, passes))
        features = features or [Features.from_tree(side) for side in saved["features"]]
        seen, widths = [side.width for side in features], saved["widths"]
        most = 1 + self.algorithm.takes_pairs
        trees.require(1 <= len(seen) == len(widths) <= most, "it has no sides")
        trees.require(all(0 <= w <= s for w, s in zip(widths, seen, strict=True)), "widths differ")
        self.check_memory(seen, settings)
        self.restart(settings, self.context, widths)
        self.context.features = features
        self.context.stream = trees.from_tree(saved["stream"], self.context.stream)
        self.context.tally = trees.from_tree(saved["tally"], self.context.tally)
        self.pending = Pending.from_tree(saved["pending"], seen)
        self.empty = list(map(str, saved["empty"])) if "empty" in saved else None
        self.unmatched = cast(Patterns, trees.to_names(saved.get("unmatched")) or ())
        if "sampler" in saved:
            trees.require(self.algorithm.sampling is not None, "it cannot have sampled")
            self.context.sampler = Sampler.from_tree(saved["sampler"], seen[0])


@contextlib.contextmanager
def one_warning(drivers: Sequence[Driver]) -> Iterator[None]:
    """Give at most one warning of filled gaps for all these drivers, and none within the block."""
    any(driver.warn_of_filling() for driver in drivers)
    fresh = [driver for driver in drivers if not driver.is_quiet]
    try:
        for driver in fresh:
            driver.is_quiet = True
        yield
    finally:
        for driver in fresh:
            driver.is_quiet = False


def all_of(commits: Iterable[Commit]) -> Commit:
    def commit() -> None:
        for each in commits:
            each()

    return commit
