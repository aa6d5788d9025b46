"""Rows with many gaps, and the warning that means have filled over a tenth of the cells."""

import contextlib

import numpy as np
import pytest

import streamsketch as ss

_RNG = np.random.default_rng(0)
ROWS = _RNG.normal(size=(300, 1)) * np.linspace(1, 2, 20) + 5  # of rank 1 once centered
WITH_GAPS = np.where(_RNG.random(ROWS.shape) < 0.4, np.nan, ROWS)


def filled(percent, missing="mean"):
    """The block must warn of this share, unless ``missing`` has it fill in no means."""
    if missing != "mean":
        return contextlib.nullcontext()
    return pytest.warns(ss.SketchWarning, match=f"filled {percent}% of the cells")
