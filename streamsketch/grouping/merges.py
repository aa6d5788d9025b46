"""Merging one set of `Groups` into another, which also serves rollups and stored tables.

The features are lined up once, between the two fronts, and that alignment holds for every group.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.core import merging
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.sketch import Sketch
from streamsketch.core.tally import MOST_IDS
from streamsketch.errors import InputError, MergeError
from streamsketch.grouping.gathered import numbered
from streamsketch.grouping.groups import Groups
from streamsketch.inputs.features import Alignment
from streamsketch.inputs.steps.filling import Filling
from streamsketch.numerics import undo


def overlaps(state: Groups, other: Groups) -> bool:
    """Whether a group that both have holds some of the same rows in both."""
    pairs = ((state.numbers.get(group.key), group.ids) for group in other.groups)
    return any(n is not None and not {*ids}.isdisjoint(state.groups[n].ids) for n, ids in pairs)


def prepare(state: Groups, other: Groups) -> Commit:
    """Check other groups, whose key columns include ours. Those with equal keys are merged."""
    state.front._prepare_merge(other.front)  # only for its checks
    pairs = state.front._paired(other.front)
    sides = [other.drivers.index(theirs) for _, theirs in pairs]
    aligned = [merging.align(a, b) if a.count and b.count else None for a, b in pairs]
    names, order = state.types.schema.names, other.in_order()
    places = list(map(other.types.schema.names.index, names))
    found = [tuple(other.groups[n].key[place] for place in places) for n in order]
    if any(a.settings != b.settings for a, b in pairs):  # then their routes may matter
        for key, number in zip(found, order, strict=True):
            ours = state.view(state.numbers[key]) if key in state.numbers else state.blank(key)
            ours._prepare_merge(other.view(number))
    widths = [
        [each.width for each in own] if own else (a if a.count else b).context.seen_widths
        for own, (a, b) in zip(aligned, pairs, strict=True)
    ]
    numbers = np.zeros(len(order), np.int64)
    try:
        numbers[order], enter = state.prepare_keys(
            found,
            other.types.select(names),
            other.counts[sides][:, order],
            widths,
            other.nbytes / max(other.front.count, 1),
        )
    except InputError as error:
        raise error.at("cannot merge", kind=MergeError) from None

    def commit() -> None:
        is_copy = not state.groups and len(names) == len(other.types.schema)
        enter()
        lined_up = [_line_up(*pair, own) for pair, own in zip(pairs, aligned, strict=True)]
        # Rows that stay rows spare small groups a sketch in each shard, and a merge for each.
        passes_rows = is_copy or not order or (state.is_lossless and other.is_lossless)
        if not passes_rows:
            state.hand_over()
        for number in order:
            ours, theirs = state.groups[numbers[number]], other.groups[number]
            undo.attributes(ours)
            ours.ids = tuple(sorted({*ours.ids, *theirs.ids})[:MOST_IDS])
            if sketch := theirs.sketch if passes_rows else other.view(number):
                _absorb(state, state.own_sketch(numbers[number]), sketch, lined_up)
        for rows, side, alignments in zip(state.gathered, sides, lined_up, strict=True):
            for run in other.gathered[side].runs() if passes_rows else ():
                run = merging.realigned(run, other.drivers[side].context.seen_widths, alignments)
                rows.add(numbered(run, numbers[run.index]))

    return commit


def _absorb(
    state: Groups, sketch: Sketch[Any], other: Sketch[Any], lined_up: Sequence[Sequence[Alignment]]
) -> None:
    members = zip(sketch._paired(other), state.drivers, lined_up, strict=True)
    for (driver, theirs), front, alignments in members:
        if theirs.count and (driver.count or any(each.moves for each in alignments)):
            merging.absorb(driver, theirs, alignments, is_accepted=True)
        elif theirs.count:
            merging.absorb_empty(driver, theirs)
            driver.context.features = front.context.features
        driver.context.tally.filling = Filling()  # the front counts it for all groups


def _line_up(front: Driver, other: Driver, alignments: list[Alignment] | None) -> list[Alignment]:
    """Add the other's features and counts to a front. An empty one also takes its seed."""
    undo.attributes(front, front.context, tally := front.context.tally)
    theirs = other.context
    if theirs.tally.offered:
        front.note_unmatched(other.unmatched)
    if alignments:
        front.accept(alignments)
    elif other.count:
        like = dataclasses.replace(front.context, stream=copy.deepcopy(theirs.stream))
        front.restart(front.settings, like, [0] * len(theirs.features))
        front.context.features = copy.deepcopy(merging.features_for(front, other))
        front.context.tally.keyed = theirs.tally.keyed
    front.context.tally.count = tally.count + theirs.tally.count
    front.context.tally.offered = tally.offered + theirs.tally.offered
    front.context.tally.filling = tally.filling + theirs.tally.filling
    return alignments or [Alignment(width) for width in theirs.seen_widths]
