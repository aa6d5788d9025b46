"""The steps of one sketch, and the one place where they are applied to rows."""

from __future__ import annotations

import copy
import dataclasses
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from streamsketch.checks import limits
from streamsketch.errors import InputError, MergeError, Phrase, SketchError, listed, warn
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment, Features
from streamsketch.inputs.gap_columns import as_lists, untyped_lists, with_null_lists
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.steps import base
from streamsketch.inputs.steps.base import Learning, Step
from streamsketch.inputs.steps.cells import Cells, layout_of, stored
from streamsketch.inputs.steps.filling import FilledBlock
from streamsketch.inputs.steps.fixed import Log1p, Select, Weight
from streamsketch.inputs.steps.learned import FillMean
from streamsketch.inputs.steps.statistics import FeatureStatistics, Statistic
from streamsketch.numerics.arrays import Array
from streamsketch.numerics.rows import row_squares
from streamsketch.storage.trees import Tree, require


@dataclass(frozen=True)
class Pipeline:
    """A sketch's steps, in order. The pipeline is false if there are none.

    ``passes_made`` counts the passes over the data in which they learned for this sketch.
    """

    steps: tuple[Step, ...] = ()
    passes_made: int = field(default=0, compare=False)

    @classmethod
    def checked(cls, given: Any, fill: bool = False) -> Pipeline:
        """Validate the argument ``preprocess``. With ``fill``, put a `FillMean` first."""
        is_list = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
        steps = list(given) if is_list else [] if given is None else [given]
        for step in steps:
            if not isinstance(step, Step):
                rule = "preprocess takes a list of steps from streamsketch.preprocessing"
                cause = f"{rule}, not {step!r:.60}"
                if isinstance(step, type) and issubclass(step, Step):
                    own = (f for f in dataclasses.fields(step) if f.default is dataclasses.MISSING)
                    needed = ", ".join(f.name for f in own)
                    raise SketchError(cause, f"call it, as in {step.__name__}({needed})")
                raise SketchError(f"{cause}; such as [Log1p()]")
        if any(isinstance(step, FillMean) for step in steps[1:]):
            raise SketchError(
                "FillMean must be the first step, since no other takes gaps", "move it"
            )
        pipeline = cls(tuple(steps))
        return cls((FillMean(), *steps)) if fill and not pipeline.fills else pipeline

    def __bool__(self) -> bool:
        return bool(self.steps)

    @property
    def fills(self) -> bool:
        return bool(self.steps) and isinstance(self.steps[0], FillMean)

    @property
    def after_filling(self) -> Pipeline:
        """The steps without a first `FillMean`, which changes no value that is there."""
        return Pipeline(self.steps[self.fills :])

    @property
    def learned(self) -> bool:
        return all(step.learned for step in self.steps)

    def require_learned(self) -> None:
        if step := next((step for step in self.steps if not step.learned), None):
            what = repr(step) + ', or missing="mean",' * isinstance(step, FillMean)
            raise InputError(
                f"{what} has to learn from the data first, in a pass of its own",
                Phrase(
                    "give {preprocess} the steps that preprocessing.fit(steps, source) "
                    "returns, with the same options for reading"
                ),
                "use factorize() or sketch_parallel(), which make that pass",
            )

    def require_linear(self) -> None:
        for step in self.steps:
            if not step.linear:
                raise InputError(
                    f"keyed updates add up, so the step {step!r} would not see whole rows",
                    Phrase("with keys, use {missing:zero} in place of the means")
                    if isinstance(step, FillMean)
                    else "with keys, use only Weight and Select",
                )

    def next_pass(self) -> tuple[int, int, Statistic]:
        """The start and stop of the steps that learn in the next pass, and what they need."""
        start = stop = next(i for i, step in enumerate(self.steps) if not step.learned)
        needed, known = Statistic.NONE, Statistic.ALL
        for index, step in enumerate(self.steps[start:], start):
            if isinstance(step, Learning) and not step.learned:
                if step.needs not in known:
                    break
                needed, stop = needed | step.needs, index + 1
            known &= step.carries
        return start, stop, needed

    def passes_needed(self) -> int:
        """How many passes over the data it takes for all steps to learn."""
        if self.learned:
            return 0
        return 1 + Pipeline(self.steps[self.next_pass()[1] :]).passes_needed()

    def having_learned(self, statistics: FeatureStatistics) -> Pipeline:
        """The steps after `next_pass`, given the statistics of the rows that reach its start."""
        (start, stop, _), steps = self.next_pass(), list(self.steps)
        for index, step in enumerate(steps[start:stop], start):
            if isinstance(step, Learning) and not step.learned:
                steps[index] = step.having_learned(statistics)
            statistics = steps[index].carry(statistics)
        return Pipeline(tuple(steps), self.passes_made + 1)

    def with_all_gaps(self, rows: NamedMatrix) -> NamedMatrix:
        """The batch with a gap for each element of a null list, if gaps are to be filled."""
        first = self.steps[0] if rows.partial and self.steps else None
        is_ready = isinstance(first, FillMean) and first.learned
        return with_null_lists(rows, cast("FillMean", first).features) if is_ready else rows

    def with_typed_lists(self, block: Block, features: Features) -> Block:
        """A block from the reader, in which A's `untyped_lists` have all their elements."""
        if (given := block.given[0]).open or given.names is None:
            return block  # and a batch of dicts must not take time for every known key
        known = (features.raw or features).names
        if self.fills and (first := cast("FillMean", self.steps[0])).learned:
            known = first.features
        if not (known and (columns := untyped_lists(given, known))):
            return block
        rows = dataclasses.replace(given, data=block.sides[0])
        side = as_lists(rows, columns, known, np.nan if self.fills else 0.0).data
        given = as_lists(given, columns, known, np.nan)
        sides, every = (side, *block.sides[1:]), (given, *block.given[1:])
        return dataclasses.replace(block, sides=sides, given=every, sweep=None)

    def apply(self, block: Block, known: Features) -> tuple[Block, NamedMatrix]:
        """Apply the steps to the block's A. Return the new block, and its A with names.

        The columns are first put in the order that the ``known`` features had before the steps,
        since some steps go by position. Only the steps before the first unlearned one are applied.
        """
        given = block.given[0]
        rows = _in_order(dataclasses.replace(given, data=block.sides[0]), known.raw)
        cells = Cells(rows, block.index)
        with np.errstate(over="ignore", invalid="ignore"):
            for step in self._ready:
                step.apply(cells)
            after = dataclasses.replace(cells.layout, data=cells.data)
        changed = dataclasses.replace(
            block,
            sides=(after.data, *block.sides[1:]),
            squares=(row_squares(after.data), *block.squares[1:]),
            sweep=None,
        )
        if not changed.squares[0].max(initial=0) <= limits.MAX_SQUARE:
            self._refuse_overflow(rows, block.index)
        if self.fills and (given.row_keys is not None or np.isnan(block.squares[0].max(initial=0))):
            rows, first = dataclasses.replace(rows, row_keys=given.row_keys), self.steps[0]
            filling = cast("FillMean", first).filling(rows, block.weights_or_ones(), cells)
            changed = FilledBlock(**vars(changed), filling=filling)
        return changed, dataclasses.replace(after, raw=given)

    def warn_of_unseen(self, raw: Features) -> None:
        """At the end of a stream of dicts, warn of a step's names that no row had.

        A `Weight` or a mask may list a whole vocabulary. So it gets a warning only if no name
        matched, or for a name that came in another type, as 7 and "7".
        """
        for step in self.steps if raw.has_dicts else ():
            if isinstance(step, Select | Weight) and step.names:
                seen = set(raw.names or range(raw.width))
                texts, unseen = set(map(str, seen)), [n for n in step.names if n not in seen]
                if isinstance(step, Select) and isinstance(step.features, tuple):
                    unseen = [name for name in unseen if name not in texts]  # it reads "7" as 7
                elif len(unseen) < len(step.names):
                    unseen = [name for name in unseen if str(name) in texts]
                if unseen:
                    kind = type(step).__name__
                    warn(f"{kind} asks for {listed(unseen)}, but no row had such a key")

    def check_equal(self, other: Pipeline) -> None:
        """Refuse to merge steps that look alike, but hold or have learned other values."""
        pairs = [(a, b) for a, b in zip(self.steps, other.steps, strict=False) if a != b]
        if pairs and len(self.steps) == len(other.steps):
            ours, theirs = pairs[0]
            learn = isinstance(ours, Learning) and isinstance(theirs, Learning)
            if learn and (blank := dataclasses.replace(ours)) == dataclasses.replace(theirs):
                raise MergeError(
                    f"cannot merge: in preprocess, {blank!r} has not learned from the same "
                    "data in both",
                    Phrase(
                        "learn once with preprocessing.fit(steps, source), and give those steps "
                        "to every shard",
                        "learn once",
                    ),
                )
            if repr(ours) == repr(theirs):
                raise MergeError(
                    f"cannot merge: in preprocess, {ours!r} has other values here than in the "
                    "other",
                    "give every shard the same steps",
                )

    def check_order(self, ours: Features, theirs: Features, alignment: Alignment) -> None:
        """Refuse two sketches whose features the steps have treated differently.

        That happens if their columns came in different orders, and a step goes by position or
        names columns by it. So one row is put through the steps in both orders.
        """
        plan = alignment.raw
        if not (plan and ours.raw and theirs.raw) or (places := plan.positions) is None:
            return
        if ours.raw.has_dicts or theirs.raw.has_dicts:
            return
        rows, shared = np.zeros((1 + self.fills, plan.width)), places[places < ours.raw.width]
        rows[0, shared], rows[1:, shared] = np.linspace(1, 2, len(shared)), np.nan
        first, second = (
            Cells(dataclasses.replace(raw.as_batch(raw), data=data), np.arange(len(rows)))
            for raw, data in ((ours.raw, rows[:, : ours.raw.width]), (theirs.raw, rows[:, places]))
        )
        steps = [step for step in self._ready if not isinstance(step, Log1p)]  # it may refuse
        for step, cells in itertools.product(steps, (first, second)):
            step.apply(cells)
        at = np.arange(alignment.width) if alignment.positions is None else alignment.positions
        both = at < first.data.shape[1]
        if not np.allclose(first.data[:, at[both]], second.data[:, both], rtol=1e-12, atol=0):
            named = ours.raw.names is not None and not ours.raw.axes
            raise MergeError(
                f"the two sketches had their columns in different orders, and {steps!r:.200} goes "
                "by position",
                Phrase("fix the order with {features}")
                if named
                else "sort the coordinates of all data first",
            )

    @property
    def _ready(self) -> tuple[Step, ...]:
        return tuple(itertools.takewhile(lambda step: step.learned, self.steps))

    def _refuse_overflow(self, rows: NamedMatrix, index: Array) -> None:
        """Go through the steps again, to find the one that made a value too large."""
        cells, most = Cells(rows, index), np.sqrt(limits.MAX_SQUARE)
        with np.errstate(all="ignore"):
            for step in self._ready:
                step.apply(cells)
                if (marks := ~(abs(stored(cells.data)) <= most)).any():
                    why = "its own result is too large for sums of squares"
                    raise cells.refusal(step, marks, why, "rescale the data")


def from_trees(trees: Iterable[Tree] | None) -> tuple[Step, ...]:
    require(trees is None or isinstance(trees, list), "its steps are not a list")
    return tuple(map(base.from_tree, trees or ()))


def saved(settings: Tree) -> Tree:
    """The settings of a sketch or a reader, with their steps as data."""
    trees = [step.to_tree() for step in settings["preprocess"] or ()]
    return settings | {"preprocess": trees or None}


def restored(settings: Tree) -> Tree:
    """Undo `saved`. Saved settings that lack ``preprocess`` have no steps."""
    return settings | {"preprocess": from_trees(settings.get("preprocess"))}


def _in_order(rows: NamedMatrix, raw: Features | None) -> NamedMatrix:
    if raw is None or rows.open:  # aligning dicts would take time for every known key
        return rows
    alignment = raw.align(layout_of(rows))
    if alignment.added or alignment.axes:
        raw = copy.deepcopy(raw)
        raw.accept(alignment)
    return dataclasses.replace(raw.as_batch(raw), data=alignment.apply(rows.data))
