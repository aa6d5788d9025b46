"""The errors and the warning that streamsketch raises, and the wording that they share."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = os.path.dirname(__file__) + os.sep


class SketchError(ValueError):
    """Base of every error that streamsketch raises."""


class InputError(SketchError):
    """A batch or a file was refused. The sketch is as it was before that batch."""


class MergeError(SketchError):
    """Two sketches cannot be merged. Both are as they were."""


class FormatError(SketchError):
    """The bytes are not an intact sketch that this release can open."""


class SketchWarning(UserWarning):
    """What was asked for is allowed, and has been done, but is probably a mistake."""


def warn(message: str) -> None:
    """Give a `SketchWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SketchWarning, stacklevel=level)


def listed(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names for a message, with control characters escaped.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    every = list(names)
    shown = ", ".join(repr(name) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
