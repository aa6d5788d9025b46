"""JSON Lines: on each line an object of numbers and lists of numbers, or a bare list or number.

The first lines decide what the columns are. Runs of lines then go to Arrow's parser, which is
held to those columns. A run that it refuses goes to Python's, which can name the line.
"""

from __future__ import annotations

import codecs
import collections
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.json

from streamsketch.checks.limits import check_width
from streamsketch.errors import InputError, warn, worded
from streamsketch.inputs import gaps
from streamsketch.inputs.files import batching
from streamsketch.inputs.files.columns import Request, marked
from streamsketch.inputs.files.plaintext.json_documents import CONVERT, conversion
from streamsketch.inputs.files.plaintext.json_kinds import NULL, OTHER, Kind, kind_of, size_of
from streamsketch.inputs.files.plaintext.lines import Lines, read_lines
from streamsketch.inputs.files.streams import suffix_of

BARE = "values"  # The name of the one column, where lines are not objects.

_Records = list[tuple[int, dict[str, Any]]]


def resembles(head: bytes) -> bool:
    """Every line must look like JSON, since a CSV file may begin with a title in JSON."""
    lines = head.removeprefix(codecs.BOM_UTF8).strip().splitlines()
    begins = bool(lines) and re.match(rb'\{\s*"|\[\s*-?\d', lines[0]) is not None
    return begins and all(line.lstrip()[:1] in (lines[0][:1], b"") for line in lines)


def read(stream: BinaryIO, request: Request) -> Iterator[pa.RecordBatch]:
    runs = (run for run in read_lines(stream) if any(run.texts))
    if (first := next(runs, None)) is None:
        return
    second = list(itertools.islice(runs, 1))
    says_lines = request.path is not None and suffix_of(request.path) in (".jsonl", ".ndjson")
    cure = None if second or says_lines else conversion(first)
    try:
        table = _Table(first, request)
    except InputError:
        if cure is None:
            raise
        raise InputError(f"it is one JSON document, and not a record to a line; {cure}") from None
    if cure:
        warn(
            f"{request.name}: it is one JSON document, and was read as one observation; if that is "
            f"right, give it the suffix .jsonl, and else {cure}"
        )
    for run in itertools.chain([first], second, runs):
        for lines in run.cut(batching.batch_rows(8 * table.width)):
            if any(lines.texts):
                yield table.convert(lines)


class _Table:
    def __init__(self, first: Lines, request: Request) -> None:
        self._request = request
        self._is_bare = not next(first.numbered())[1].startswith("{")
        self._kinds: dict[str, Kind] = {}
        self._sizes: dict[str, int] = {}
        records = self._records(first)
        if self._is_bare and len(records) == 1 and kind_of(records[0][1][BARE]).depth > 1:
            raise InputError(f"it is one JSON document, and not a record to a line; {CONVERT}")
        self._learn(records)
        self._wanted = request.wanted(list(self._kinds))
        self._check_unmixed(records, {})
        self._kept = request.kept(list(self._kinds))
        for name in set(self._kept) - set(self._wanted):
            if self._kinds[name] == Kind(float) and any(_is_long(r.get(name)) for _, r in records):
                self._kinds[name] = OTHER  # as text, since a float would lose digits of an id
        self._features = request.choose(self._schema())
        self._decoded = list(dict.fromkeys(self._features + self._kept))

    @property
    def width(self) -> int:
        return sum(self._sizes.values())

    def convert(self, lines: Lines) -> pa.RecordBatch:
        table = self._by_arrow([text for text in lines.texts if text])
        if table is None:
            table = self._by_python(lines)
        if self._request.missing == "error":
            for name in self._features:
                if table[name].null_count and self._kinds[name].is_numeric:
                    row = table[name].is_null().to_pylist().index(True)
                    number = next(itertools.islice(lines.numbered(), row, None))[0]
                    raise InputError(f"line {number} has no value for {name!r}; {gaps.for_files()}")
        batch = table.combine_chunks().to_batches()[0]
        return marked(batch.select(self._features + self._kept), len(self._kept))

    def _schema(self) -> pa.Schema:
        return pa.schema((name, kind.arrow()) for name, kind in self._kinds.items())

    def _by_arrow(self, texts: list[str]) -> pa.Table | None:
        if self._is_bare:
            texts = [f'{{"{BARE}":{text}}}' for text in texts]
        if OTHER in self._kinds.values() or not all(text[0] == "{" for text in texts):
            return None
        data = "\n".join(texts).encode()
        reading = pa.json.ReadOptions(use_threads=False, block_size=len(data) + 1)
        parsing = pa.json.ParseOptions(self._schema(), unexpected_field_behavior="error")
        try:
            table = pa.json.read_json(pa.BufferReader(data), reading, parsing)
        except (pa.ArrowException, UnicodeError):
            return None
        return table.select(self._decoded) if table.num_rows == len(texts) else None

    def _by_python(self, lines: Lines) -> pa.Table:
        records, known = self._records(lines), dict(self._kinds)
        self._learn(records)
        if len(known) < len(self._kinds):
            self._wanted = self._request.wanted(list(self._kinds))
        late = [name for name in self._wanted if name not in known]
        for name in late:
            if self._kinds[name].is_numeric:
                number = next(number for number, record in records if name in record)
                raise InputError(
                    f"line {number} brings the new key {name!r}; put it in the first line too, "
                    + worded("if only as null, or leave it out with {features}")
                )
        self._check_unmixed(records, known)
        if late:
            self._request.without_text([*self._features, *late], late)
        columns = {}
        for name in self._decoded:
            kind = self._kinds[name]
            values = [kind.plain(record.get(name)) for _, record in records]
            columns[name] = pa.array(values, kind.arrow())
        return pa.table(columns)

    def _records(self, lines: Lines) -> _Records:
        records = []
        for number, text in lines.numbered():
            try:
                value = _DECODER.decode(text)
            except InputError as error:
                raise InputError(f"line {number} {error}") from None
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", "too long or too deep")
                raise InputError(
                    f"line {number} is not one whole JSON value ({cause.lower()}); correct it or, "
                    f"if the file is one JSON document, {CONVERT}"
                ) from None
            if self._is_bare and not kind_of(value).is_numeric:
                raise InputError(
                    f"line {number} is not a number or a list of numbers; correct it "
                    f"or, if the file is one JSON document, {CONVERT}"
                )
            if not self._is_bare and not isinstance(value, dict):
                raise InputError(f"line {number} is not an object like the first line; correct it")
            records.append((number, {BARE: value} if self._is_bare else value))
        return records

    def _learn(self, records: _Records) -> None:
        kinds, sizes = self._kinds, self._sizes
        for _, record in records:
            for name, value in record.items():
                if (known := kinds.get(name)) is not (kind := kind_of(value)):
                    kinds[name] = kind if known is None else known.joined(kind)
                    sizes[name] = max(sizes.get(name, 1), size_of(value))
        check_width(self.width)

    def _check_unmixed(self, records: _Records, before: dict[str, Kind]) -> None:
        """Refuse a column that mixes numbers and text, which would else be dropped as text."""
        for name in self._wanted:
            if self._kinds[name].is_numeric or name == self._request.keys:
                continue
            kinds = [kind_of(record.get(name)) for _, record in records]
            was_numeric = name in before and before[name].is_numeric
            if not was_numeric and not any(kind.leaf in (int, float) for kind in kinds):
                continue
            so_far = before[name] if was_numeric else NULL
            joined = itertools.accumulate(kinds, Kind.joined, initial=so_far)
            fault = next((at for at, kind in enumerate(joined) if not kind.is_numeric), 0)
            if not fault:  # The text came in earlier lines.
                fault = 1 + next(at for at, kind in enumerate(kinds) if kind.leaf in (int, float))
            number, record = records[fault - 1]
            raise InputError(
                f"line {number}: {name!r} is {record.get(name)!r:.60}, unlike its value on other "
                "lines; " + worded("correct the column, or leave it out with {features}")
            )


def _is_long(value: Any) -> bool:
    return type(value) is int and abs(value) > 2**53


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        repeated = collections.Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise InputError(f"repeats the key {repeated!r}; give each a name of its own")
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)
