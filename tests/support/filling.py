"""Expect the warning that means have filled over a tenth of the cells."""

import contextlib

import pytest

import streamsketch as ss


def filled(percent, missing="mean"):
    """The block must warn of this share, unless ``missing`` has it fill in no means."""
    if missing != "mean":
        return contextlib.nullcontext()
    return pytest.warns(ss.SketchWarning, match=f"filled {percent}% of the cells")
