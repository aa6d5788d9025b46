"""svmlight and LIBSVM text: ``label [qid:n] index:value ... [# comment]`` on each line.

A file states neither its width nor whether it counts from 0, so it is read twice. A feature is
named by its index as written, which lines up files that differ in either.
"""

from __future__ import annotations

import re
from codecs import BOM_UTF8
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from streamsketch.checks.limits import MAX_WIDTH, check_memory, check_width
from streamsketch.errors import InputError, warn
from streamsketch.io.locations import Location
from streamsketch.io.plaintext import Lines, lines_in
from streamsketch.io.records import FileBatch, Request
from streamsketch.io.streams import HEAD_BYTES

_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"
_LABEL = rf"^(?:{_NUMBER}(?:,{_NUMBER})*(?:[ \t]+|$))?(?:qid:-?[0-9]+(?:[ \t]+|$))?"
_PAIR = rf"[0-9]{{1,18}}:{_NUMBER}"
_PAIRS = rf"^(?:{_PAIR}(?:[ \t]+{_PAIR})*)?$"
_ZERO_BASED = "# Column indices are zero-based"  # As scikit-learn notes it.
_NAME_BYTES = 256  # The memory for a feature's name, and for its entry in an index of names.
_FREE_NAMES = 2**21  # A wider file needs a value for every _NAMES_FOR_A_VALUE features.
_NAMES_FOR_A_VALUE = 2**6
_LINE = re.compile(
    rb"(?:[-+\d.,eE]*+(?!:))?(?:[ \t]*qid:\d+)?"
    rb"(?P<pairs>(?:(?:^|[ \t]+)\d+:(?:[-+\d.eE]+|-?(?i:nan|inf)))*)"
)
_CLOCK_TIME = re.compile(rb"\d\d?:[0-5]\d(\.\d+)?")


def resembles(head: bytes) -> bool:
    """Whether the lines are svmlight, and not a table of times such as 10:30."""
    rows = _pairs_in(head)
    if not all(_CLOCK_TIME.fullmatch(pair) for row in rows for pair in row):
        return True
    indices = _indices(rows)
    counts = any(len(r) > 1 and r[0] < 2 and r[-1] - r[0] == len(r) - 1 for r in indices)  # 1, 2, 3
    return len(set(map(len, indices))) > 1 or (counts and len(set(map(tuple, indices))) == 1)


def check_unambiguous(head: bytes, name: str) -> None:
    """Refuse text that could be svmlight or a table of times. With one time to a line, warn."""
    if indices := _indices(rows := _pairs_in(head)):
        doubt = f"{rows[0][0].decode()!r} could be a time or an index:value pair of svmlight"
        cure = "give the file the suffix .csv or .svm"
        if len(indices[0]) > 1:
            raise InputError(doubt, cure)
        warn(f"{name}: it is read as a table, but {doubt}", cure)


def _pairs_in(head: bytes) -> list[list[bytes]]:
    """The pairs of each line that has a label or pairs, or nothing if any line is no svmlight."""
    if len(head) == HEAD_BYTES:
        head = head[: max(head.rfind(b"\n"), 0) or head.rfind(b" ")]
    lines = (line.partition(b"#")[0].strip() for line in head.removeprefix(BOM_UTF8).splitlines())
    found = [_LINE.fullmatch(line) for line in lines if line]
    return [each["pairs"].split() for each in filter(None, found)] if all(found) else []


def _indices(rows: list[list[bytes]]) -> list[list[int]]:
    """The indices of each row. Empty unless they rise and no number is padded, as in 9:05."""
    indices = [[int(pair.partition(b":")[0]) for pair in row] for row in rows]
    is_padded = any(re.search(rb"(^|:)0\d", pair) for row in rows for pair in row)
    rises = all(row == sorted(set(row)) for row in indices)
    return indices if rises and any(indices) and not is_padded else []


def read(path: Location, request: Request) -> Iterator[FileBatch]:
    first, last, values = 1, -1, 0
    for lines in lines_in(path):
        indices = _parse(lines).indices
        if _ZERO_BASED in lines.texts or not indices.all():
            first = 0
        last, values = max(last, int(indices.max(initial=-1))), values + len(indices)
    if not values:
        raise InputError(
            "it holds no index:value pair", "if it is a table, give it the suffix .csv"
        )
    width = last + 1 - first
    check_width(width)
    cures = "number the features densely", "save the matrix with scipy.sparse.save_npz"
    check_memory(_NAME_BYTES * width, f"naming its {width:,} features", *cures)
    if width > max(_FREE_NAMES, _NAMES_FOR_A_VALUE * values):
        raise InputError(f"it has {values:,} values for {width:,} features", *cures)
    names = tuple(map(str, range(first, last + 1)))
    for lines in lines_in(path):
        rows = _parse(lines)
        parts = rows.data, rows.indices - first, rows.indptr
        if rows.shape[0]:
            yield FileBatch(sp.csr_array(parts, (rows.shape[0], width)), names, is_open=True)


def _parse(lines: Lines) -> sp.csr_array:
    """A row for each line that is not blank, with the indices as they are written."""
    texts = pa.array([text.partition("#")[0].rstrip() for text in lines.texts], pa.string())
    filled = np.flatnonzero(pc.binary_length(texts))
    pairs = pc.replace_substring_regex(texts.take(filled), _LABEL, "", max_replacements=1)
    if (odd := np.flatnonzero(~np.asarray(pc.match_substring_regex(pairs, _PAIRS)))).size:
        words = re.split(r"[ \t]+", pairs[odd[0]].as_py())
        word = next(word for word in words if len(word) > 99 or not re.fullmatch(_PAIR, word))
        raise InputError(
            f"line {lines.first + filled[odd[0]]} holds {word[:60]!r}, which is no label and no "
            "index:value pair",
            "correct the line",
        )
    indptr = np.concatenate([[0], np.cumsum(pc.count_substring(pairs, ":"))]).astype(np.int32)
    pairs = pairs.filter(pc.not_equal(pairs, ""))
    words = pc.ascii_split_whitespace(pc.replace_substring(pairs, ":", " ")).flatten()
    numbers = np.asarray(words.cast(pa.float64()))
    check_width(int(numbers[::2].max(initial=0)))
    parts = numbers[1::2].copy(), numbers[::2].astype(np.int32), indptr
    rows = sp.csr_array(parts, shape=(len(filled), MAX_WIDTH + 1))
    rows.sort_indices()
    if not rows.has_canonical_format:
        repeats = np.setdiff1d(np.flatnonzero(np.diff(rows.indices) == 0) + 1, indptr)
        row = np.searchsorted(indptr, repeats[0], "right") - 1
        raise InputError(
            f"line {lines.first + filled[row]} repeats the index {rows.indices[repeats[0]]}",
            "give each feature one value",
        )
    return rows
