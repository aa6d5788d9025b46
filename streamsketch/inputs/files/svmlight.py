"""svmlight and LIBSVM text: ``label [qid:n] index:value ... [# comment]`` on each line.

A file states neither its width nor whether it counts from 0, so it is read twice. A feature is
named by its index as written, which lines up files that differ in either.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse as sp

from streamsketch.checks.limits import MAX_WIDTH, check_memory, check_width
from streamsketch.errors import InputError
from streamsketch.inputs.files.lines import Lines, read_lines
from streamsketch.inputs.files.streams import open_bytes
from streamsketch.inputs.named import NamedMatrix

_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"
_LABEL = rf"^(?:{_NUMBER}(?:,{_NUMBER})*(?:[ \t]+|$))?(?:qid:-?[0-9]+(?:[ \t]+|$))?"
_PAIR = rf"[0-9]{{1,18}}:{_NUMBER}"
_PAIRS = rf"^(?:{_PAIR}(?:[ \t]+{_PAIR})*)?$"
_ZERO_BASED = "# Column indices are zero-based"  # As scikit-learn notes it.
_NAME_BYTES = 256  # A name, and its place in the sketch's table of names.
_FREE_NAMES = 2**21  # Beyond this, there must be a value for every so many features:
_NAMES_FOR_A_VALUE = 2**6


def read(path: Path) -> Iterator[NamedMatrix]:
    first, last, values = 1, -1, 0
    for lines in _runs(path):
        indices = _parse(lines).indices
        if _ZERO_BASED in lines.texts or not indices.all():
            first = 0
        last, values = max(last, int(indices.max(initial=-1))), values + len(indices)
    if not values:
        raise InputError("it holds no index:value pair; if it is a table, give it the suffix .csv")
    width = last + 1 - first
    check_width(width)
    cure = "number the features densely, or save the matrix with scipy.sparse.save_npz"
    check_memory(_NAME_BYTES * width, f"naming its {width:,} features", cure)
    if width > max(_FREE_NAMES, _NAMES_FOR_A_VALUE * values):
        raise InputError(f"it has {values:,} values for {width:,} features; {cure}")
    names = tuple(map(str, range(first, last + 1)))
    for lines in _runs(path):
        rows = _parse(lines)
        parts = rows.data, rows.indices - first, rows.indptr
        if rows.shape[0]:
            yield NamedMatrix(sp.csr_array(parts, shape=(rows.shape[0], width)), names, open=True)


def _runs(path: Path) -> Iterator[Lines]:
    with open_bytes(path) as stream:
        yield from read_lines(stream)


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
            "index:value pair; correct the line"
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
            f"line {lines.first + filled[row]} repeats the index {rows.indices[repeats[0]]}; "
            "give each feature one value"
        )
    return rows
