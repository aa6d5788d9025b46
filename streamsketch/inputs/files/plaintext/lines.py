"""Text with one record to a line, in runs of bounded size."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import InputError
from streamsketch.inputs.files import batching
from streamsketch.inputs.files.streams import peek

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
    first = 1
    while text := file.read(max(batching.BATCH_BYTES // 8, 1)):
        rest = file.readline(MAX_LINE_CHARS)
        if len(rest) == MAX_LINE_CHARS:
            raise InputError(
                f"a line is longer than the limit of {MAX_LINE_CHARS:,} characters; "
                "write one record to a line, or save data this wide as .npy or .npz"
            )
        # Files that were joined keep their byte-order marks, and DOS ends one with Ctrl-Z.
        texts = [
            line.strip(" \t\ufeff\x1a") for line in (text + rest).removesuffix("\n").split("\n")
        ]
        yield from Lines(texts, first).cut(batching.MOST_ROWS)
        first += len(texts)
