"""Merging two drivers: line up their features, add their totals, and let the algorithms combine.

As for a batch, all checks come first, and what follows them cannot be refused.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

from streamsketch.core.algorithm import MergeContext
from streamsketch.core.driver import INPUTS, Commit, Driver
from streamsketch.core.pending import Pending
from streamsketch.errors import InputError, MergeError, Phrase, Words, warn
from streamsketch.inputs import absences
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Alignment, Features
from streamsketch.inputs.selection import column_of
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import padded


def mismatch(field: str, ours: Any, theirs: Any, *remedies: Words) -> MergeError:
    usual = (
        Phrase("build the shards with spawn()", "spawn"),
        Phrase("give them all the same value", "same value"),
    )
    cause = f"cannot merge: {field} is {ours!r} here and {theirs!r} in the other"
    return MergeError(cause, *(remedies or usual))


def prepare(driver: Driver, other: Driver) -> Commit:
    """Check and align a driver whose settings fit. The commit absorbs a copy of it."""
    alignments = align(driver, other) if driver.count and other.count else None

    def commit() -> None:
        if other.context.tally.offered:
            driver.note_unmatched(other.unmatched)
        if alignments is None:
            absorb_empty(driver, other)
        else:
            absorb(driver, other, alignments)

    return commit


def check_selections(driver: Driver, other: Driver) -> None:
    """Refuse a feature that the other side's ``features`` or ``exclude`` would have left out.

    `align` cannot see that if a side is empty, or has dicts, which may lack any feature.
    """
    ours, theirs = driver.reader.settings(), other.reader.settings()
    differing = [name for name in ("features", "exclude") if ours[name] != theirs[name]]
    for one, another in ((driver, other), (other, driver)) if differing and other.count else ():
        known = another.context.features[0].raw or another.context.features[0]
        if known.open or not one.count:
            names = known.maps or known.names or ()
            readings = list(names), list(dict.fromkeys(map(column_of, names)))
            if all(set(one.reader.selection.split(r, False)[0]) != set(r) for r in readings):
                raise mismatch(differing[0], ours[differing[0]], theirs[differing[0]])


def align(driver: Driver, other: Driver) -> list[Alignment]:
    """Where the other's features go among the driver's. Both have rows."""
    ours, theirs, algorithm = driver.context, other.context, driver.algorithm
    if len(ours.features) != len(theirs.features):
        inputs = INPUTS[len(ours.features)], INPUTS[len(theirs.features)]
        raise mismatch("the input", *inputs, "give B to every shard or to none")
    if ours.tally.keyed != theirs.tally.keyed:
        cure = "give keys to every shard or to none"
        raise mismatch("keyed", ours.tally.keyed, theirs.tally.keyed, cure)
    if (ours.tally.keyed or algorithm.keyed_by_name) and ours.stream.seed != theirs.stream.seed:
        raise mismatch("seed", ours.stream.seed, theirs.stream.seed)
    try:
        pairs = list(zip(ours.features, features_for(driver, other), strict=True))
        alignments = driver.align([b.as_batch(a) for a, b in pairs], "the other sketch")
        if algorithm.keyed_by_name:
            other.align([a.as_batch(b) for a, b in pairs], "this sketch")
    except InputError as error:
        raise error.at("cannot merge", "the features differ", kind=MergeError) from None
    by_position = algorithm.keyed_by_name and ours.features[0].names is None
    if by_position and alignments[0].positions is not None:
        warn(
            "the two sketches have their features in different orders, and this method draws "
            "its randomness by position, so it loses accuracy",
            "sort the coordinates first",
        )
    try:
        driver.reader.steps.check_order(*pairs[0], alignments[0])
    except MergeError as error:
        raise error.at("cannot merge") from None
    return alignments


def features_for(driver: Driver, other: Driver) -> list[Features]:
    """The other's features, as the driver would have them if only one of the two fills gaps."""
    first, *rest = other.context.features
    if bool(driver.reader.steps) != bool(other.reader.steps):
        first = copy.deepcopy(first)
        first.raw = copy.deepcopy(first) if driver.reader.steps else None
    return [first, *rest]


def absorb_empty(driver: Driver, other: Driver) -> None:
    """One side holds nothing, though it may have skipped some observations."""
    undo.attributes(driver, driver.context.tally)
    before = driver.context.tally.offered
    if other.count:  # keep our settings, but adopt the other's random stream
        clone = copy.deepcopy(other)
        clone.algorithm.adopt(driver.settings)
        clone.context.features, clone.context.reader = features_for(driver, clone), driver.reader
        driver.algorithm, driver.context = clone.algorithm, clone.context
        driver.pending, driver.empty = clone.pending, clone.empty
        if before and not driver.algorithm.defers_rows:
            driver.fold_waiting()
            driver.algorithm.renumber(before)
    elif not driver.count:
        driver.empty = absences.still_empty(driver.empty, other.empty)
    driver.context.tally.offered = before + other.context.tally.offered


def absorb(
    driver: Driver, other: Driver, alignments: Sequence[Alignment], is_accepted: bool = False
) -> None:
    """Take in a copy of the other. If it ``is_accepted``, its features are among ours already."""
    driver.protect()
    other = copy.deepcopy(other)
    undo.is_first(other)  # which spares the copy a log of its own: an undo discards it
    for side in (driver, other) if driver.context.sampler or other.context.sampler else ():
        side.sample_waiting()
        side.start_sampler(side.count)
    driver.algorithm.meet(other.algorithm)
    if not (driver.algorithm.defers_rows or other.algorithm.defers_rows):
        _combine(driver, other, alignments, is_accepted)
        return
    # Merge only what is folded already, and take the other's waiting rows as a batch.
    ours, theirs, widths = driver.pending, other.pending, other.context.seen_widths
    driver.pending, other.pending = Pending(), Pending()
    _combine(driver, other, alignments, is_accepted)
    driver.pending = ours
    if theirs.rows:
        block = realigned(theirs.drain(), widths, alignments)
        end = sampler.counts.kept if (sampler := driver.context.sampler) else driver.count
        driver.push(block, end - len(block))
    if not (driver.algorithm.has_begun or driver.algorithm.awaits_more(driver.pending.rows)):
        driver.flush()


def realigned(block: Block, widths: Sequence[int], alignments: Sequence[Alignment]) -> Block:
    """Rows of the other side, which has these ``widths``, with their features in our order."""
    sides = zip(alignments, block.sides, widths, strict=True)
    return dataclasses.replace(block, sides=tuple(a.apply(padded(x, w)) for a, x, w in sides))


def _combine(
    driver: Driver, other: Driver, alignments: Sequence[Alignment], is_accepted: bool
) -> None:
    ours, theirs = driver.context, other.context
    driver.fold_waiting()
    other.fold_waiting()
    other.algorithm.renumber(ours.tally.offered)
    for features, alignment in () if is_accepted else zip(ours.features, alignments, strict=True):
        features.accept(alignment)
    places = [alignment.positions for alignment in alignments]
    driver.widen()
    other.widen(ours.seen_widths, places)
    correlated = ours.stream.may_overlap(theirs.stream)
    key = ours.stream.join(theirs.stream, driver.algorithm.witness() + other.algorithm.witness())
    if ours.sampler and theirs.sampler:
        ours.sampler.absorb(theirs.sampler, places[0], ours.widths[0], driver.rule)
    energy = ours.tally.energy.copy()
    correction = ours.tally.absorb(theirs.tally, ours.widths)
    reordered = any(alignment.moves for alignment in alignments)
    merge = MergeContext(key, correlated, reordered, energy, correction)
    driver.algorithm = driver.algorithm.combine(other.algorithm, merge)
