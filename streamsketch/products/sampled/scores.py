"""A user's function for sampling probabilities, called and checked before a batch is taken."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.block import Block
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.numerics.arrays import Array, is_dense, read_only

_RANGE = (1e-140, 1e140)


def call_scores(function: Callable[..., Any], block: Block, centered: bool) -> Array:
    """Call ``function(A, B)`` or ``function(A)``: whichever it accepts, the fuller first."""
    sides = [read_only(side) if is_dense(side) else side.copy() for side in block.sides]
    forms = [sides, sides[:1], sides * 2]
    arguments = next((form for form in forms if _accepts(function, form)), sides)
    scores = as_floats(function(*arguments)).astype(np.float64)
    if scores.shape not in ((len(block),), (len(block), 1)):
        raise InputError(
            f"the probabilities function returned shape {scores.shape} for {len(block):,} "
            "observations; return one score for each"
        )
    scores = scores.ravel()
    # A row of zeros adds nothing to the product, so it alone may have no chance.
    excused = (scores == 0) & ((block.squares[0] == 0) | (block.squares[-1] == 0)) & (not centered)
    if (bad := np.flatnonzero(~(excused | (scores > _RANGE[0]) & (scores < _RANGE[1])))).size:
        raise InputError(
            f"the probabilities function gave {scores[bad[0]]} to observation "
            f"{block.index[bad[0]]}; scores must be positive and finite, "
            f"from {_RANGE[0]:g} to {_RANGE[1]:g}"
        )
    return scores


def _accepts(function: Callable[..., Any], arguments: list[Any]) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except (TypeError, ValueError):
        return False
    return True
