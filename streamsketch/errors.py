"""The errors and the warning that streamsketch raises, and the wording that they share."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Literal

_PACKAGE = os.path.dirname(__file__) + os.sep

# Who reads the messages: a programmer, or a user of the command, whose ``transform`` takes the
# options for reading from a fitted model. It holds for the whole process, since threads read ahead.
Audience = Literal["python", "command", "transform"]
_audience: Audience = "python"
_KEYWORD = re.compile(r"\{(\w+)(?::(\w+))?\}")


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


def current_audience() -> Audience:
    return _audience


@contextlib.contextmanager
def addressing(audience: Audience) -> Iterator[None]:
    """Within this block, `worded` and `option` write for that audience."""
    global _audience
    before, _audience = _audience, audience
    try:
        yield
    finally:
        _audience = before


def worded(in_python: str, in_command: str | None = None) -> str:
    """The end of a message, in its reader's terms. Neither text may hold any of the user's own.

    ``{name}`` stands for a keyword of a sketch, and ``{name:value}`` for one with its value.

    >>> cure = "use {missing:zero}, or leave it out with {exclude}"
    >>> worded(cure)
    'use missing="zero", or leave it out with exclude='
    >>> with addressing("command"):
    ...     worded(cure)
    'use --missing zero, or leave it out with --exclude'
    """
    template = in_python if _audience == "python" or in_command is None else in_command
    text, count = _KEYWORD.subn(lambda found: _keyword(*found.groups()), template)
    is_fixed = count and _audience == "transform"
    return f"{text} (transform takes these options from the fit)" if is_fixed else text


def option(name: str) -> str:
    """What the reader of a message calls an argument: its own name, or the command's option."""
    return name if _audience == "python" else f"--{name.replace('_', '-')}"


def _keyword(name: str, value: str | None) -> str:
    if _audience != "python":
        return option(name) if value in (None, "True") else f"{option(name)} {value}"
    return f"{name}={value or ''}" if value in (None, "True") else f'{name}="{value}"'


def listed(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names for a message, with control characters escaped.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    every = list(names)
    shown = ", ".join(repr(str(name) if isinstance(name, str) else name) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
