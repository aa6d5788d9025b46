"""Row keys and feature names as 64-bit ids that are the same in every process."""

from __future__ import annotations

import json
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError
from streamsketch.inputs.named import arrow_array
from streamsketch.inputs.values.columns import plain_keys
from streamsketch.inputs.values.foreign import in_memory, is_array
from streamsketch.kernels.draws import hash_texts
from streamsketch.numerics.arrays import Array


def plain_name(name: Any) -> Hashable:
    """A feature's name in a form that can be saved: text, a number, None, or a tuple of those."""
    if isinstance(name, np.generic):
        name = name.item()
    if isinstance(name, tuple):
        return tuple(plain_name(part) for part in name)
    if name is None or (isinstance(name, str | int | float) and name == name):
        return name
    raise InputError(
        f"a feature is named by the {type(name).__name__} {name!r:.60}",
        "name features by text, numbers or tuples of those",
    )


def name_ids(names: Sequence[Hashable]) -> Array:
    """An integer is its own id, so that features named 0, 1, ... are the same as unnamed ones."""
    plain = [plain_name(name) for name in names]
    ids = _text_ids(pa.array([json.dumps(name) for name in plain], pa.large_string()))
    for position, name in enumerate(plain):
        if isinstance(name, int | float) and abs(name) < 2**63 and name == int(name):
            ids[position] = int(name) % 2**64
    return ids


def key_ids(keys: Any) -> Array:
    if isinstance(keys, str | numbers.Integral):
        keys = [keys]
    elif is_array(keys):
        keys = in_memory(keys)
    try:
        column = (pa.chunked_array if hasattr(keys, "__arrow_c_stream__") else arrow_array)(keys)
    except (pa.ArrowException, TypeError, OverflowError) as error:
        raise InputError(f"keys must be all 64-bit integers or all strings ({error})") from None
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    column = plain_keys(column)
    if column.null_count:
        raise InputError("a key is null", "give every row a key")
    if pa.types.is_integer(column.type) or len(column) == 0:
        return np.asarray(column).astype(np.uint64)
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        return _text_ids(column.cast(pa.large_string()))
    raise InputError(f"keys must be integers or strings, not {column.type}")


def written_key_ids(texts: pa.Array) -> pa.Array:
    """The ids of a text file's keys. A whole number names the row that it would name in Parquet."""
    ids = key_ids(texts).astype(np.uint64)
    whole = np.flatnonzero(pc.match_substring_regex(texts, "^(?:0|-?[1-9][0-9]{0,19})$"))
    integers = np.array(list(map(int, texts.take(whole).to_pylist())), object)
    fits = (integers >= -(2**63)) & (integers < 2**64)
    ids[whole[fits]] = integers[fits] % 2**64
    return pa.array(ids)


def _text_ids(texts: Any) -> Array:
    if not len(texts):
        return np.empty(0, np.uint64)
    _, offsets, text = texts.buffers()
    starts = np.frombuffer(offsets, np.int64, len(texts) + 1, texts.offset * 8)
    return hash_texts(np.frombuffer(text or b"", np.uint8), starts)
