"""One Arrow column as floats: a vector for numbers, and a matrix for lists, maps and tensors."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError, Phrase
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.io.records import is_map as is_map
from streamsketch.numerics.arrays import Array, Matrix

_LISTS = (pa.ListType, pa.LargeListType, pa.ListViewType, pa.LargeListViewType)
_CODED = (pa.DictionaryType, pa.RunEndEncodedType)
_TENSORS = re.compile(r"arrow\.fixed_shape_tensor|datasets\.[\w.]*Array\dDExtensionType")
VECTOR_FIELDS = ["indices", "size", "type", "values"]


class Values(NamedTuple):
    """A column's values, with NaN for null.

    ``unknown`` is set if every list in the column is null, so that their length is unknown. A
    column of maps has a feature for each of its ``keys``, and ``null_rows`` marks its null maps.
    """

    data: Matrix
    unknown: bool = False
    keys: list[Hashable] | None = None
    null_rows: Array | None = None


def extension_of(field: Any) -> str | None:
    """The name of the field's extension type, if that is unregistered and so only in metadata."""
    name = (field.metadata or {}).get(b"ARROW:extension:name")
    return None if name is None else str(name.decode(errors="replace"))


def is_vectors(kind: Any) -> bool:
    """Whether the type is the struct in which Spark keeps its dense and sparse vectors."""
    return pa.types.is_struct(kind) and sorted(field.name for field in kind) == VECTOR_FIELDS


def plain_keys(keys: Any) -> Any:
    """An array of keys without its dictionary encoding, if it has one."""
    if not pa.types.is_dictionary(keys.type):
        return keys
    known = keys.dictionary  # Arrow's take() fails on the string views that Polars gives
    known = known.cast(pa.large_string()) if known.type == pa.string_view() else known
    return known.take(keys.indices)


def written_keys(texts: Any) -> Any:
    """The cells of a text file as keys: trimmed, and null where that leaves nothing."""
    texts = pc.utf8_trim_whitespace(texts)
    return pc.if_else(pc.equal(texts, ""), None, texts)


def convert(column: Any, name: Hashable, extension: str | None = None) -> Values:
    if isinstance(column, pa.ChunkedArray):
        column = _in_one_piece(column, name)
    kind = column.type
    if isinstance(kind, pa.FixedShapeTensorType):
        return Values(_tensors(column, name))
    if isinstance(kind, pa.BaseExtensionType):
        return convert(column.storage, name, kind.extension_name)
    if extension == "arrow.bool8":
        return Values(np.sign(np.abs(convert(column, name).data)))
    if extension is not None and not _TENSORS.fullmatch(extension):
        raise _no_numbers(name, extension)
    if isinstance(kind, _CODED):
        return _decoded(column, name)
    if is_map(kind):
        return _maps(column, name)
    if isinstance(kind, (*_LISTS, pa.FixedSizeListType)):
        return _lists(column, name)
    if is_vectors(kind):
        return _vectors(column, name)
    if pa.types.is_decimal(kind):
        # Through text, since Arrow's direct cast can miss the nearest float.
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_boolean(kind):
        column = column.cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        if column.null_count < len(column):  # writers give any type to a column of only nulls
            raise _no_numbers(name, str(kind))
        return Values(np.full(len(column), np.nan, np.float32))  # float32 upcasts no other column
    return Values(as_floats(column.to_numpy(zero_copy_only=False)))


def _no_numbers(name: Hashable, kind: str) -> InputError:
    return InputError(
        f"column {name!r} holds {kind!r}, not numbers",
        Phrase("name the numeric columns with {features}"),
        Phrase("leave this one out with {exclude}"),
        "encode it",
    )


def _in_one_piece(column: Any, name: Hashable) -> Any:
    if column.num_chunks == 1:
        return column.chunk(0)
    if not column.num_chunks:
        return pa.nulls(0, column.type)
    if not _is_coded(column.type):
        return column.combine_chunks()
    # Arrow cannot join dictionaries that hold a null, or that together outgrow their indices.
    parts = [convert(chunk, name) for chunk in column.chunks]
    if parts[0].data.ndim == 1:
        return pa.array(np.concatenate([part.data for part in parts]))
    kind = pa.large_list(pa.from_numpy_dtype(parts[0].data.dtype))
    rows = [None if part.unknown else row for part in parts for row in part.data]
    return pa.array(rows, kind)


def _is_coded(kind: Any) -> bool:
    return isinstance(kind, _CODED) or (hasattr(kind, "value_type") and _is_coded(kind.value_type))


def _decoded(column: Any, name: Hashable) -> Values:
    if isinstance(column.type, pa.RunEndEncodedType):
        rows = np.arange(column.offset, column.offset + len(column))
        places = np.searchsorted(column.run_ends.to_numpy(), rows, "right")
        return convert(column.values.take(places), name)
    return convert(plain_keys(column), name)


def _tensors(column: Any, name: Hashable) -> Array:
    values: Array = _lists(column.storage, name).data
    order = column.type.permutation
    if order is None:
        return values
    logical = values.reshape(-1, *column.type.shape).transpose(0, *(axis + 1 for axis in order))
    return logical.reshape(values.shape)


def _lists(column: Any, name: Hashable) -> Values:
    present = column.drop_null() if column.null_count else column
    elements, unknown, *_ = convert(present.flatten(), name, extension_of(column.type.value_field))
    if sparse.issparse(elements):
        raise _no_numbers(name, "lists of sparse vectors")
    if isinstance(column.type, pa.FixedSizeListType):
        length = column.type.list_size
    elif len(present) == 0:
        length, unknown = 1, True
    else:
        lengths = present.value_lengths().to_numpy()
        length = int(lengths[0])
        if (odd := np.flatnonzero(lengths != length)).size:
            row = np.flatnonzero(_is_valid(column))[odd[0]]
            raise InputError(
                f"column {name!r} has lists of different lengths: {lengths[odd[0]]} in row {row} "
                f"and {length} before it",
                "pad them to one length",
            )
    values = elements.reshape(len(present), length * math.prod(elements.shape[1:]))
    if len(present) == len(column):
        return Values(values, unknown)
    padded = np.full((len(column), values.shape[1]), np.nan, values.dtype)
    padded[_is_valid(column)] = values
    return Values(padded, unknown)


def _maps(column: Any, name: Hashable) -> Values:
    """Sparse rows with a feature for each key, in the order of their first appearance."""
    if isinstance(kind := column.type, pa.MapType):
        column = column.cast(pa.large_list(pa.struct([kind.key_field, kind.item_field])))
    keys, items = column.flatten().flatten()
    keys = plain_keys(keys)
    if keys.null_count or pa.types.is_nested(keys.type):
        raise InputError(f"column {name!r} has a null or nested key", "use text or numbers as keys")
    if (values := convert(items, name).data).ndim != 1:
        raise _no_numbers(name, f"maps to {items.type}")
    coded = keys.dictionary_encode()
    starts = np.concatenate([[0], np.cumsum(column.value_lengths().fill_null(0).to_numpy())])
    parts = values, coded.indices.to_numpy(), starts
    matrix = sparse.csr_array(parts, (len(column), len(coded.dictionary)), copy=True)
    null_rows = ~_is_valid(column) if column.null_count else None
    return Values(matrix, False, coded.dictionary.to_pylist(), null_rows)


def _vectors(column: Any, name: Hashable) -> Values:
    """Spark vectors as a dense matrix if all are dense, and else as CSR. A null one gives NaN."""
    fields = dict(zip((field.name for field in column.type), column.flatten(), strict=True))
    values, indices = fields["values"], fields["indices"]
    present, is_sparse = _is_valid(values), convert(fields["type"], name).data == 0
    if not (is_sparse := is_sparse & present).any():
        return convert(values, name)
    stored = values.value_lengths().fill_null(1).to_numpy()
    widths = np.where(is_sparse, np.nan_to_num(convert(fields["size"], name).data, nan=-1), stored)
    width = int(widths[present][0])
    if (odd := np.flatnonzero(present & (widths != width))).size:
        raise InputError(
            f"column {name!r} has vectors of different sizes: {widths[odd[0]]:.0f} in row "
            f"{odd[0]} and {width} before it",
            "give them one size",
        )
    limits.check_width(width)
    indices = indices.filter(is_sparse).cast(pa.large_list(pa.int64()))
    counts, listed = indices.value_lengths().fill_null(0).to_numpy(), indices.flatten()
    if width < 0 or listed.null_count or (counts != stored[is_sparse]).any():
        raise InputError(
            f"column {name!r} has a sparse vector whose size, indices and values do not fit",
            "write it again",
        )
    starts = np.concatenate([[0], np.cumsum(stored)])
    places = np.arange(starts[-1]) - np.repeat(starts[:-1], stored)
    places[np.repeat(is_sparse, stored)] = listed.to_numpy()
    cells = np.full(starts[-1], np.nan)
    cells[np.repeat(present, stored)] = convert(values.flatten(), name).data
    if len(places) and not 0 <= places.min() <= places.max() < width:
        raise InputError(f"column {name!r} has indices outside its vectors' size", "write it again")
    return Values(sparse.csr_array((cells, places, starts), (len(column), width)))


def _is_valid(column: Any) -> Array:
    return np.asarray(column.is_valid())
