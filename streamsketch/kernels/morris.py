"""Loops that raise Morris registers. At level X, an event succeeds with probability b⁻ˣ."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamsketch.kernels.buffers import Array
from streamsketch.kernels.draws import bits, uniform
from streamsketch.kernels.jit import jitable, kernel


@jitable
def _wait(draw: float, chance: float) -> int:
    """The failures before a success: a geometric variate, by inversion of a uniform ``draw``."""
    return 0 if chance >= 1.0 else int(min(math.log(draw) / math.log1p(-chance), 2.0**62))


@kernel
def count_events(levels: Array, key: Any, start: int, events: int, log_base: float) -> None:
    """Give each replica the events at positions ``start`` to ``start + events``.

    Which positions succeed at a level is fixed by the key: they are found by geometric waits
    from the start of a cell that holds about one success. So it does not matter how the events
    were cut into calls, and no half-finished wait has to be stored.
    """
    stop = start + events
    for replica in range(len(levels)):
        position = start
        while position < stop:
            level = levels[replica]
            chance = math.exp(-level * log_base)
            length = int(min(1.0 / chance, 2.0**60)) + 1
            cell = position // length
            level_key = bits(bits(key, np.uint64(replica)), np.uint64(level))
            cell_key = bits(level_key, np.uint64(cell))
            success, draws = cell * length - 1, 0
            while success < position:
                success += min(_wait(uniform(cell_key, np.uint64(draws)), chance), length) + 1
                draws += 1
            if success < min(stop, (cell + 1) * length):
                levels[replica] += 1
            position = min(success + 1, (cell + 1) * length)


@kernel
def count_cells(
    levels: Array,
    indptr: Array,
    slots: Array,
    features: Array,
    events: Array,
    key: Any,
    start: int,
    log_base: float,
) -> None:
    """Give ``events[i]`` events to ``levels[:, slot]`` for each slot in row i of a CSR pattern."""
    for replica in range(len(levels)):
        replica_key = bits(key, np.uint64(replica))
        for i in range(len(events)):
            row_key = bits(replica_key, np.uint64(start + i))
            for slot in slots[indptr[i] : indptr[i + 1]]:
                cell_key = bits(row_key, np.uint64(features[slot]))
                left, draws = events[i], 0
                while left > 0:
                    chance = math.exp(-levels[replica, slot] * log_base)
                    draw = uniform(cell_key, np.uint64(draws))
                    if draw < 1.0 - left * chance:  # no event can succeed: skip the logarithms
                        break
                    left -= _wait(draw, chance) + 1
                    levels[replica, slot] += left >= 0
                    draws += 1
