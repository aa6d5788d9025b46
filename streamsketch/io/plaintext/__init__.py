"""Text with one record to a line (JSON Lines, svmlight, Matrix Market), read in runs of lines."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.io import batching
from streamsketch.io.locations import Location
from streamsketch.io.streams import open_bytes, peek, whole_lines

MAX_LINE_CHARS = MAX_HEADER_BYTES


class Lines(NamedTuple):
    """Trimmed lines, blank ones included. The first is line ``first`` of the file."""

    texts: list[str]
    first: int

    def numbered(self) -> Iterator[tuple[int, str]]:
        return ((number, text) for number, text in enumerate(self.texts, self.first) if text)

    def cut(self, length: int) -> Iterator[Lines]:
        for start in range(0, len(self.texts), length):
            yield Lines(self.texts[start : start + length], self.first + start)


def read_lines(stream: BinaryIO) -> Iterator[Lines]:
    head, stream = peek(stream, 4)
    # A byte that cannot be decoded is never part of a number, so replacing it hides nothing.
    file = io.TextIOWrapper(stream, json.detect_encoding(head), errors="replace")
    first, size = 1, max(batching.BATCH_BYTES // 8, 1)
    while text := whole_lines(file, size, MAX_LINE_CHARS, "write one record to a line"):
        # Files that were joined keep their byte-order marks, and DOS ends one with Ctrl-Z.
        texts = [line.strip(" \t\ufeff\x1a") for line in text.removesuffix("\n").split("\n")]
        yield from Lines(texts, first).cut(batching.MOST_ROWS)
        first += len(texts)


def lines_in(path: Location) -> Iterator[Lines]:
    with open_bytes(path) as stream:
        yield from read_lines(stream)
