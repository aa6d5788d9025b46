"""Noticing that a file changes between the passes over it. Within a pass, its reader notices."""

from __future__ import annotations

import contextlib
from typing import Any

from streamsketch.errors import InputError
from streamsketch.inputs.containers import is_file
from streamsketch.io.changes import require_same
from streamsketch.io.locations import Location


class Steady:
    """The files of a source, if it is a path or a list of paths, as they were at the first look."""

    def __init__(self, source: Any) -> None:
        parts = source if isinstance(source, list | tuple) else [source]
        self._paths = parts if parts and is_file(parts[0]) else []
        self._stamps: dict[Location, tuple[int, int, int]] = {}

    def look(self, is_over: bool = False) -> None:
        """Look before each pass. After the last, a file may have grown, or been renamed over."""
        from streamsketch.io import files

        found: list[Location] = []
        for given in self._paths:
            with contextlib.suppress(InputError):  # a pass explains a path that leads nowhere
                if is_file(given) and not isinstance(given, files.Piece):
                    found += files.expand(given)
        for path in found:
            with files.naming(path), contextlib.suppress(FileNotFoundError):
                for file, status in files.statuses(path):
                    now = getattr(status, "st_ino", 0), status.st_size, status.st_mtime_ns
                    before = self._stamps.setdefault(file, now)
                    may_be_later = is_over and (now[0] != before[0] or now[1] > before[1])
                    require_same(now == before or may_be_later)
