"""The loops of a weighted sample of rows: choosing them, and copying them."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np

from streamsketch.kernels.buffers import Array, as_lines, is_by_rows
from streamsketch.kernels.draws import bits, uniform
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.pool import run_split


@kernel
def varopt(
    scores: Array,
    key: Any,
    start: int,
    weights: Array,
    light: Array,
    source: Array,
    threshold: float,
    filled: int,
) -> tuple[float, int]:
    """Offer ``scores`` to a reservoir, and return its new threshold and number of filled slots.

    ``weights``, ``light`` and ``source`` have an entry for each slot and one to spare, and are
    updated in place. ``source`` gets the index of the score that took each slot.

    Cohen, Duffield, Kaplan, Lund and Thorup, "Stream sampling for variance-optimal estimation of
    subset sums", 2009.
    """
    spare = len(weights) - 1
    heavy = [(weights[slot], slot) for slot in range(filled) if not light[slot]]
    heapq.heapify(heavy)
    lights = filled - len(heavy)
    demoted = np.empty(spare + 1, np.int64)
    for i in range(len(scores)):
        if scores[i] <= 0:
            continue
        weights[filled], light[filled], source[filled] = scores[i], False, i
        if filled < spare:
            heapq.heappush(heavy, (scores[i], filled))
            filled += 1
            continue

        # Raise the threshold until the chances of the size + 1 items add up to size.
        total, moved, waiting = threshold * lights, 0, True
        while waiting or len(heavy):
            slot = (
                spare if waiting and (not len(heavy) or scores[i] <= heavy[0][0]) else heavy[0][1]
            )
            if weights[slot] * (lights + moved - 1) > total:
                break
            if slot == spare:
                waiting = False
            else:
                heapq.heappop(heavy)
            total += weights[slot]
            demoted[moved] = slot
            moved += 1
        threshold = total / (lights + moved - 1)

        # Evict one item, with chance 1 - weight / threshold. The older light items are all alike.
        word = bits(key, np.uint64(start + i))
        draw, victim = uniform(word, np.uint64(0)), -1
        for j in range(moved):
            draw -= 1 - weights[demoted[j]] / threshold
            if draw < 0 or (lights == 0 and j == moved - 1):
                victim = demoted[j]
                break
        tries = 0
        while victim < 0:
            tries += 1
            slot = int(uniform(word, np.uint64(tries)) * spare)
            victim = slot if light[slot] else -1
        for j in range(moved):
            light[demoted[j]] = True
        lights += moved - 1
        if victim != spare:
            weights[victim], light[victim], source[victim] = scores[i], light[spare], i
            if waiting:
                heapq.heappush(heavy, (scores[i], victim))
    return threshold, filled


def copy_rows(out: Array, slots: Array, matrix: Array, chosen: Array, factors: Array) -> None:
    """``out[slots] = matrix[chosen] * factors[:, None]``, with no array in between."""
    if not (matrix.size and is_by_rows(matrix)):
        out[slots] = matrix[chosen] * factors[:, None]
        return
    given = (out, slots, *as_lines(matrix)[:2], chosen, factors)
    run_split(_copy_rows, len(slots), len(slots) * out.shape[1], *given)


@kernel
def _copy_rows(
    out: Array,
    slots: Array,
    flat: Array,
    step: int,
    chosen: Array,
    factors: Array,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        target, row, factor = out[slots[i]], flat[chosen[i] * step :], factors[i]
        for j in range(len(target)):
            target[j] = row[j] * factor
