"""From bytes in any encoding to chunks of whole records that know their line numbers."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import InputError
from streamsketch.io.streams import peek, whole_lines

HEAD_CHARS = 2**19
CHUNK_CHARS = 2**22
MAX_RECORD_CHARS = MAX_HEADER_BYTES

QUOTED = r'"[^"]*+(?:""[^"]*+)*+"'
_QUOTED_OR_OPEN = r'"[^"]*+(?:""[^"]*+)*+"?'


class Record(NamedTuple):
    line: int
    cells: list[str]
    quoted: bool = False  # whether the first cell is in quotes


class Gap(NamedTuple):
    """A row of empty cells that was taken out of a chunk, and how many records came before it."""

    line: int
    row: int


@dataclass(frozen=True)
class Chunk:
    """Whole records, each ended by a line feed. The first is on line ``line`` of the file."""

    text: str
    line: int
    gaps: tuple[Gap, ...] = ()

    def records(self, separator: str, trim: bool = True) -> Iterator[Record]:
        """The records that are not blank. It is slow, so only for a file's ends and for errors."""
        cell = re.compile(rf"(?: *({QUOTED}))?([^{separator}\n]*)")
        text, start, line = self.text, 0, self.line
        while (end := text.find("\n", start)) >= 0:
            if text.find('"', start, end) < 0:
                cells = text[start:end].split(separator)
            else:
                cells, end = [], start - 1
                while (not cells or text[end] != "\n") and (found := cell.match(text, end + 1)):
                    cells.append((found[1] or "")[1:-1].replace('""', '"') + found[2])
                    end = found.end()
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed) or text[start:end] == '""':  # How a lone empty cell is written.
                yield Record(line, trimmed if trim else cells, text[start] == '"')
            line += text.count("\n", start, end + 1)
            start = end + 1


class Text:
    """A decoded stream, whose ``head`` can be studied before it is cut into chunks."""

    def __init__(self, stream: BinaryIO) -> None:
        start, stream = peek(stream, 2**16)
        self.encoding = _encoding(start)
        # A byte that cannot be decoded is never part of a number, so replacing it hides nothing.
        self._file = io.TextIOWrapper(stream, self.encoding, errors="replace")
        self.head = self._read(HEAD_CHARS).lstrip("\ufeff")
        for _ in range(8 - self.head.count("\n")):
            self.head += self._read(0)
        if "\0" in self.head or start.startswith(b"PK\3\4"):
            raise InputError(
                "it holds binary data, not text",
                "export a workbook as CSV",
                "unpack an archive",
                "remove the NUL characters",
            )

    def blocks(self) -> Iterator[str]:
        """All the text, in runs of whole lines."""
        yield self.head
        while block := self._read(CHUNK_CHARS):
            yield block

    def chunks(self, separator: str, first_line: int, spaced: bool = False) -> Iterator[Chunk]:
        """The text from the given line on. If it is ``spaced``, runs of blanks become tabs."""
        text, line = self.head.split("\n", first_line - 1)[-1], first_line
        while True:
            following = self._read(CHUNK_CHARS)
            if spaced:
                text = squeeze(text)
            elif '"' in text and ' "' in text and re.search(f'[{separator}\n] +"', "\n" + text):
                # Arrow honours a quote only at the very start of a cell.
                text = "".join(re.split(f"(?<![^{separator}\n]) *+({_QUOTED_OR_OPEN})", text))
            end = _whole_records(text, separator)
            whole, rest = text[:end], text[end:]
            yield Chunk(whole, line)
            line += whole.count("\n")
            if rest and (not following or len(rest) > MAX_RECORD_CHARS):
                raise InputError(f"line {line} opens a quote that is never closed", "close it")
            if not following:
                return
            text = rest + following

    def _read(self, size: int) -> str:
        """Whole lines that each end in a line feed, without the end-of-file mark of DOS."""
        text = whole_lines(self._file, size, MAX_RECORD_CHARS).removesuffix("\x1a")
        return text if not text or text.endswith("\n") else text + "\n"


def squeeze(text: str) -> str:
    r"""Put one tab for each run of spaces and tabs between cells, and none at the ends of a line.

    >>> squeeze(' 1  "a b" \t2 \n')
    '1\t"a b"\t2\n'
    """
    text = text.lstrip(" \t")
    if '"' not in text:
        return _squeeze(text)
    parts = re.split(f"(?<![^ \t\n])({_QUOTED_OR_OPEN})", text)
    parts[::2] = map(_squeeze, parts[::2])
    return "".join(parts)


def _squeeze(text: str) -> str:
    text = text.replace(" ", "\t")
    while "\t\t" in text:
        text = text.replace("\t\t", "\t")
    return text.replace("\n\t", "\n").replace("\t\n", "\n")


def record_pattern(separator: str) -> str:
    """Matches one record, with its line feed."""
    quotes = (
        rf'(?<=[^{separator}\n])"'  # Within a cell, as in 5" disk, a quote is just a character.
        rf"|{QUOTED}(?= *[{separator}\n])"
        r'|"[^"\n]*+(?:""[^"\n]*+)*+"'  # Text may follow a closing quote on the same line.
    )
    return rf'[^"\n]*+(?:(?:{quotes})[^"\n]*+)*+\n'


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    # Text in a code page hardly ever forms UTF-8 sequences, so a few stray bytes do not decide.
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    stray = text.count("\ufffd") - start.count("\ufffd".encode())
    formed = len(text) - len(text.encode("ascii", "ignore")) - stray
    return "utf-8" if formed >= stray or start.startswith(codecs.BOM_UTF8) else "cp1252"


def _whole_records(text: str, separator: str) -> int:
    """The length of the text before the first record whose quotes are still open."""
    if '"' not in text:
        return len(text)
    records = re.match(f"(?:{record_pattern(separator)})*+", text)
    return records.end() if records else 0
