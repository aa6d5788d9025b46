"""Everything that the command prints passes through here, and comes out as plain text."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TextIO

from streamsketch.display.text import printable as printable
from streamsketch.errors import SketchWarning


@contextlib.contextmanager
def warnings_to(take: Callable[[SketchWarning], None]) -> Iterator[None]:
    """Hand over each distinct `SketchWarning` once, whatever the filters say."""
    seen: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        if not isinstance(message, SketchWarning):
            show_other(message, category, *more, **named)
        elif str(message) not in seen:
            seen.add(str(message))
            take(message)

    with warnings.catch_warnings(action="always", category=SketchWarning):
        warnings.showwarning = show
        yield


def tell(kind: str, message: str) -> None:
    """Print an error or a notice on standard error, as one line."""
    with contextlib.suppress(OSError):
        _send(sys.stderr, f"streamsketch: {kind}: {printable(message)}\n")


def write(text: str) -> None:
    """Print on standard output."""
    try:
        _send(sys.stdout, text)
    except OSError as error:
        cause = str(error.strerror).lower()
        raise OSError(error.errno, f"cannot write to standard output: {cause}") from None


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
