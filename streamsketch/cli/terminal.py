"""Everything that the command prints passes through here, and comes out as plain text."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from streamsketch.errors import SketchError, SketchWarning

# The library's errors name cures in Python. These are the same cures on the command line.
_CURES = {
    'build the sketch with missing="zero" or missing="skip"': "use --missing zero or skip",
    'missing="zero" or "skip"': "--missing zero or skip",
    "features=": "--features",
    "targets=": "--targets",
    "exclude=": "--exclude",
    "scale=True": "--scale",
    "exclude asks for": "--exclude asks for",
    "exclude leaves": "--exclude leaves",
    "keep asks for": "--keep asks for",
    "give tables, frames or dicts, or drop keep": "drop --keep",
    "raise max_passes or oversample": "use a larger --accuracy or --rank",
    "raise oversample, shuffle the rows, or use factorize()": "shuffle the rows, or use --accuracy",
    "features asks for": "--features asks for",
    "targets asks for": "--targets asks for",
    "pass a table, or slice the array and build the sketch without them": "leave them out",
    "only dicts can add features or leave them out": "give all files the same columns",
    "build the shards with spawn(), or give them all the same value": "give all the same value",
    "build shards with spawn()": "make all sketches with the same options",
}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_QUOTED_OR_CURE = re.compile("|".join([_QUOTED, *map(re.escape, _CURES)]))


def printable(text: object) -> str:
    r"""The text, with every character that a terminal would act on spelled out.

    >>> print(printable("[red]größe\x1b[2J\n"))
    [red]größe\x1b[2J\n
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def explain(error: Exception) -> str:
    """The cause of a failure and its cure. Quoted text is the user's, and stays as it is."""
    if isinstance(error, SketchError):
        return _in_options(str(error))
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller sketch or fewer features"
    if isinstance(error, OSError) and error.strerror:
        where = "" if error.filename is None else f"{str(error.filename)!r}: "
        return where + error.strerror.lower()
    return f"unexpected {error!r}; set PYTHONDEVMODE=1 to see where it arose"


def _in_options(message: str) -> str:
    return _QUOTED_OR_CURE.sub(lambda found: _CURES.get(found[0], found[0]), message)


@contextlib.contextmanager
def warnings_to(take: Callable[[str], None]) -> Iterator[None]:
    """Hand over the text of each `SketchWarning` once, whatever the filters say."""
    seen: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        if not issubclass(category, SketchWarning):
            show_other(message, category, *more, **named)
        elif str(message) not in seen:
            seen.add(str(message))
            take(str(message))

    with warnings.catch_warnings(action="always", category=SketchWarning):
        warnings.showwarning = show
        yield


def warnings_told() -> contextlib.AbstractContextManager[None]:
    return warnings_to(lambda message: tell("warning", _in_options(message)))


def tell(kind: str, message: str) -> None:
    """Print an error or a notice on standard error, as one line."""
    with contextlib.suppress(OSError):
        _send(sys.stderr, f"streamsketch: {kind}: {printable(message)}\n")


def write(text: str) -> None:
    """Print on standard output."""
    try:
        _send(sys.stdout, text)
    except OSError as error:
        raise OSError(error.errno, f"cannot write to standard output: {error.strerror}") from None


def _send(stream: TextIO | None, text: str) -> None:
    if stream is None:
        raise OSError(errno.EBADF, "it is closed")
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError:
        # Otherwise Python tries the buffered text again as it exits, and complains.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        raise
