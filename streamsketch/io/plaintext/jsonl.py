"""JSON Lines: on each line an object of numbers and lists of numbers, or a bare list or number.

The first lines decide what the columns are. Runs of lines then go to Arrow's parser, which
accepts only those columns. A run that it refuses goes to Python's, which can name the line.
"""

from __future__ import annotations

import codecs
import collections
import contextlib
import functools
import itertools
import json
import math
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.json

from streamsketch.checks.limits import check_width
from streamsketch.errors import InputError, Phrase
from streamsketch.io import batching
from streamsketch.io.plaintext import Lines, read_lines
from streamsketch.io.records import ChosenColumns, FileBatch, Request
from streamsketch.io.streams import suffix_of

BARE = "values"  # The name of the one column, where lines are not objects.

_Records = list[tuple[int, dict[str, Any]]]
_DEEPEST = 8
_NOTHING = type(None)
_ARROW = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), _NOTHING: pa.float64()}
# `pandas.read_json` would make 7 of "007", and dates of the numbers in a column such as "run_time".
_LOAD = 'json.load(open(path, "rb"))'
CONVERT = f'convert it with pandas.DataFrame({_LOAD}).to_parquet("data.parquet")'
_CORRECT = f"correct it or, if the file is one JSON document, {CONVERT}"


def resembles(head: bytes) -> bool:
    """Whether every line looks like JSON. The first is not enough: a CSV may have such a title."""
    lines = head.removeprefix(codecs.BOM_UTF8).strip().splitlines()
    begins = bool(lines) and re.match(rb'\{\s*"|\[\s*-?\d', lines[0]) is not None
    return begins and all(line.lstrip()[:1] in (lines[0][:1], b"") for line in lines)


def read(stream: BinaryIO, request: Request) -> Iterator[FileBatch]:
    runs = (run for run in read_lines(stream) if any(run.texts))
    if (first := next(runs, None)) is None:
        return
    second = list(itertools.islice(runs, 1))
    path = request.file.path
    says_lines = path is not None and suffix_of(path) in (".jsonl", ".ndjson")
    cure = None if second or says_lines else conversion(first)
    try:
        table = _JsonColumns(first, request)
    except InputError:
        if cure is None:
            raise
        raise InputError("it is one JSON document, and not a record to a line", cure) from None
    if cure:
        request.warn(
            "it is one JSON document, and was read as one observation",
            f"if that is right, give it the suffix .jsonl, and else {cure}",
        )
    for run in itertools.chain([first], second, runs):
        for lines in run.cut(batching.batch_rows(8 * table.width)):
            if any(lines.texts):
                yield table.convert(lines)


class _JsonColumns:
    def __init__(self, first: Lines, request: Request) -> None:
        self._request = request
        self._is_bare = not next(first.numbered())[1].startswith("{")
        self._kinds: dict[str, JsonType] = {}
        self._sizes: dict[str, int] = {}
        records = self._records(first)
        if self._is_bare and len(records) == 1 and kind_of(records[0][1][BARE]).depth > 1:
            raise InputError("it is one JSON document, and not a record to a line", CONVERT)
        self._learn(records)
        self._wanted = request.wanted(list(self._kinds))
        self._check_unmixed(records, {})
        kept = request.kept(list(self._kinds))
        self._spare_long_ids(records, kept)
        self._chosen = ChosenColumns(request.features(self._schema()), kept)

    @property
    def width(self) -> int:
        return sum(self._sizes.values())

    def convert(self, lines: Lines) -> FileBatch:
        table = self._by_arrow([text for text in lines.texts if text])
        if table is None:
            table = self._by_python(lines)
        if self._request.empty_cells == "refuse":
            for name in self._chosen.features:
                if table[name].null_count and self._kinds[name].is_numeric:
                    row = table[name].is_null().to_pylist().index(True)
                    number = next(itertools.islice(lines.numbered(), row, None))[0]
                    cures = self._request.cures_for_gap(name)
                    raise InputError(f"line {number} has no value for {name!r}", *cures)
        return self._chosen.of(table.combine_chunks().to_batches()[0])

    def _schema(self) -> pa.Schema:
        wanted = set(self._wanted)
        return pa.schema((name, kind.arrow(name in wanted)) for name, kind in self._kinds.items())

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
        return table.select(self._chosen.names) if table.num_rows == len(texts) else None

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
                    f"line {number} brings the new key {name!r}",
                    "give it a value in every line"
                    if self._request.empty_cells == "refuse"
                    else "put it in the first line too, if only as null",
                    Phrase("leave it out with {features}"),
                )
        self._check_unmixed(records, known)
        if late:
            self._request.without_text([*self._chosen.features, *late], late)
        self._spare_long_ids(records, self._chosen.kept)
        columns, schema = {}, self._schema()
        for name in self._chosen.names:
            kind = self._kinds[name]
            values = [kind.plain(record.get(name)) for _, record in records]
            columns[name] = pa.array(values, schema.field(name).type)
        return pa.table(columns)

    def _records(self, lines: Lines) -> _Records:
        records = []
        for number, text in lines.numbered():
            try:
                value = _DECODER.decode(text)
            except InputError as error:
                raise InputError(f"line {number} " + error.cause, *error.remedies) from None
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", "too long or too deep")
                raise InputError(
                    f"line {number} is not one whole JSON value ({cause.lower()})", _CORRECT
                ) from None
            if self._is_bare and not kind_of(value).is_numeric:
                raise InputError(f"line {number} is not a number or a list of numbers", _CORRECT)
            if not self._is_bare and not isinstance(value, dict):
                raise InputError(
                    f"line {number} is not an object like the first line", "correct it"
                )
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

    def _spare_long_ids(self, records: _Records, kept: list[str]) -> None:
        """Keep a column as text if floats would lose digits of its whole numbers."""
        for name in set(kept) - set(self._wanted):
            values = (record.get(name) for _, record in records)
            is_float = self._kinds[name] == JsonType(float)
            if is_float and any(type(value) is int and abs(value) > 2**53 for value in values):
                self._kinds[name] = OTHER

    def _check_unmixed(self, records: _Records, before: dict[str, JsonType]) -> None:
        """Refuse a column that mixes numbers and text, which would otherwise be dropped as text."""
        for name in self._wanted:
            if self._kinds[name].is_numeric or name == self._request.keys:
                continue
            kinds = [kind_of(record.get(name)) for _, record in records]
            was_numeric = name in before and before[name].is_numeric
            if not was_numeric and not any(kind.leaf in (int, float) for kind in kinds):
                continue
            so_far = before[name] if was_numeric else NULL
            joined = itertools.accumulate(kinds, JsonType.joined, initial=so_far)
            fault = next((at for at, kind in enumerate(joined) if not kind.is_numeric), 0)
            if not fault:  # The text came in earlier lines.
                fault = 1 + next(at for at, kind in enumerate(kinds) if kind.leaf in (int, float))
            number, record = records[fault - 1]
            raise InputError(
                f"line {number}: {name!r} is {record.get(name)!r:.60}, unlike its value on other "
                "lines",
                "correct the column",
                Phrase("leave it out with {features}"),
            )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        repeated = collections.Counter(name for name, _ in pairs).most_common(1)[0][0]
        raise InputError(f"repeats the key {repeated!r}", "give each a name of its own")
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


class JsonType(NamedTuple):
    """Values of type ``leaf``, in lists nested ``depth`` deep. ``object`` stands for any mix."""

    leaf: type
    depth: int = 0

    @property
    def is_numeric(self) -> bool:
        return self.leaf in _ARROW

    def arrow(self, is_feature: bool) -> pa.DataType:
        """Nulls are floats in a feature. Another column gets its type from its first values."""
        is_untyped = self.leaf is _NOTHING and not is_feature
        kind = pa.null() if is_untyped else _ARROW.get(self.leaf, pa.string())
        for _ in range(self.depth):
            kind = pa.list_(kind)
        return kind

    def joined(self, other: JsonType) -> JsonType:
        for vague, definite in ((self, other), (other, self)):
            if vague.leaf is _NOTHING and vague.depth <= definite.depth:
                return definite
        if self == other:
            return self
        if self.depth == other.depth and self.is_numeric and other.is_numeric:
            return JsonType(float, self.depth)
        return OTHER

    def plain(self, value: Any) -> Any:
        """A value of this kind, as Arrow takes it for the type that `arrow` gives."""
        if value is None or (self.leaf is object and isinstance(value, str)):
            return value
        if self.leaf is object:
            return json.dumps(value)
        if isinstance(value, list):
            return [self.plain(element) for element in value]
        try:
            return self.leaf(value)
        except OverflowError:
            return math.inf


NULL, OTHER = JsonType(_NOTHING), JsonType(object)
_SCALARS: dict[type, JsonType] = {leaf: JsonType(leaf) for leaf in (*_ARROW, str)}


def kind_of(value: Any, room: int = _DEEPEST) -> JsonType:
    if type(value) is int and not -(2**63) <= value < 2**63:
        return _SCALARS[float]
    if type(value) is not list or not room:
        return _SCALARS.get(type(value), OTHER)
    if set(map(type, value)) == {float}:
        return JsonType(float, 1)
    inner = functools.reduce(JsonType.joined, {kind_of(each, room - 1) for each in value}, NULL)
    return OTHER if inner == OTHER else JsonType(inner.leaf, inner.depth + 1)


def size_of(value: Any) -> int:
    """The number of features in a value, if its lists are of one length."""
    size = 1
    while isinstance(value, list) and value:
        size, value = size * len(value), value[0]
    return size


def conversion(lines: Lines) -> str | None:
    """If these lines, a whole file, look like a table in one document, how to convert it."""
    document = None
    with contextlib.suppress(ValueError, RecursionError):
        document = json.loads("\n".join(lines.texts))
    if isinstance(document, list):
        return CONVERT
    if not isinstance(document, dict):
        return None
    nested = {key: value for key, value in document.items() if isinstance(value, list | dict)}
    tables = [key for key, value in nested.items() if _holds_rows(value)]
    if not tables and len(nested) < min(len(document), 2):
        return None  # a record of single values, and at most one vector
    if document.keys() == {"schema", "data"}:  # this and the next are forms that pandas writes
        table = 'pandas.read_json(path, orient="table")'
    elif tables == ["data"] and {"columns"} < document.keys() <= {"columns", "index", "data"}:
        table = f"pandas.DataFrame(**{_LOAD})"
    elif tables:
        key = max(tables, key=lambda key: len(document[key]))
        table = f"pandas.DataFrame({_LOAD}[{key!r}])"
    else:
        table = f"pandas.DataFrame({_LOAD})" + ".T" * _is_by_row(document)
    return f'convert it with {table}.to_parquet("data.parquet")'


def _is_by_row(document: dict[str, Any]) -> bool:
    """Whether the outer keys number the rows, as where pandas writes ``orient="index"``."""
    first = document.get("0")
    return isinstance(first, dict) and "0" not in first


def _holds_rows(value: list[Any] | dict[str, Any]) -> bool:
    members = value if isinstance(value, list) else list(value.values())
    return bool(members) and isinstance(members[0], list | dict)
