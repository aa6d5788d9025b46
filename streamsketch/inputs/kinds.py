"""What an object is. Every entry point asks here, and no other library is imported to find out."""

from __future__ import annotations

import enum
import numbers
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.named import Columns, NamedMatrix


class Kind(enum.Enum):
    CONVERTED = enum.auto()  # a `NamedMatrix` or `Columns`
    FILE = enum.auto()
    NUMBER = enum.auto()
    SPARSE = enum.auto()  # SciPy's
    SERIES = enum.auto()  # pandas'
    FRAME = enum.auto()  # pandas', or one that turns into it
    TABLE = enum.auto()  # Arrow's, or a record batch
    SCAN = enum.auto()  # a table that is read a run of rows at a time
    ARROW = enum.auto()  # any other table or column that can be had as Arrow
    ANNOTATED = enum.auto()  # AnnData
    ARRAY = enum.auto()
    MAPPING = enum.auto()
    CORPUS = enum.auto()  # gensim's
    SEQUENCE = enum.auto()
    ITERABLE = enum.auto()
    UNKNOWN = enum.auto()


_EXACT: dict[type, Kind] = {
    np.ndarray: Kind.ARRAY,
    pa.RecordBatch: Kind.TABLE,
    pa.Table: Kind.TABLE,
    sparse.csr_array: Kind.SPARSE,
    sparse.csr_matrix: Kind.SPARSE,
    NamedMatrix: Kind.CONVERTED,
    Columns: Kind.CONVERTED,
    dict: Kind.MAPPING,
    list: Kind.SEQUENCE,
    tuple: Kind.SEQUENCE,
    float: Kind.NUMBER,
    int: Kind.NUMBER,
    type(None): Kind.UNKNOWN,
}
_LOOSE = (Kind.FILE, Kind.NUMBER, Kind.SEQUENCE, Kind.ITERABLE, Kind.UNKNOWN)
_SCANS = (
    ("pyarrow.dataset", "Dataset"),
    ("pyarrow.dataset", "Scanner"),
    ("polars", "LazyFrame"),
    ("dask.dataframe", "DataFrame"),
    ("datasets", "IterableDataset"),
)
ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")


def kind_of(value: Any) -> Kind:
    """The first rule that fits: sparse matrices, series, tables, arrays, and iterables last.

    >>> kind_of(np.eye(2)).name, kind_of({"a": 1}).name, kind_of(iter([])).name
    ('ARRAY', 'MAPPING', 'ITERABLE')
    """
    if (exact := _EXACT.get(type(value))) is not None:
        return exact
    if isinstance(value, str | os.PathLike) or is_from(value, "streamsketch.inputs.files", "Piece"):
        return Kind.FILE
    if isinstance(value, numbers.Number | np.generic):
        return Kind.NUMBER
    if isinstance(value, np.ndarray):
        return Kind.ARRAY
    if sparse.issparse(value):
        return Kind.SPARSE
    if isinstance(value, list | tuple):
        return Kind.SEQUENCE
    if isinstance(value, Mapping):  # one with attributes of its own is a group of arrays
        return Kind.UNKNOWN if hasattr(type(value), "attrs") else Kind.MAPPING
    if is_from(value, "pandas", "Series"):
        return Kind.SERIES
    if (table := _table_kind(value)) is not None:
        return table
    if has(value, "attrs", "keys") and not has(value, "shape"):
        return Kind.UNKNOWN  # such a group too, which would iterate over their names
    if _is_array(value):
        return Kind.ARRAY
    if _is_corpus(value):
        return Kind.CORPUS
    if has(value, "__len__", "__getitem__") and not isinstance(value, bytes):
        return Kind.SEQUENCE
    iterable = isinstance(value, Iterable) and not isinstance(value, bytes)
    return Kind.ITERABLE if iterable else Kind.UNKNOWN


def _table_kind(value: Any) -> Kind | None:
    if is_from(value, "pandas", "DataFrame"):
        return Kind.FRAME
    if isinstance(value, pa.RecordBatchReader) or _is_hub_table(value):
        return Kind.SCAN
    if any(is_from(value, *scan) for scan in _SCANS):
        return Kind.SCAN
    if has(value, "var_names", "X"):
        return Kind.ANNOTATED
    if has(value, "__arrow_c_stream__") or has(value, "__arrow_c_array__"):
        # An array of several dimensions offers itself to Arrow as a long table.
        is_grid = has(value, "dtype", "shape") and (has(value, "dims") or len(value.shape) > 1)
        return None if is_grid else Kind.ARROW
    if is_from(value, "datasets", "Column") and _is_hub_table(value.source):
        is_vectors = has(value.features, "feature") or has(value.features, "shape")
        return Kind.ARROW if is_vectors else None
    return Kind.FRAME if has(value, "columns", "to_pandas") else None


def _is_hub_table(value: Any) -> bool:
    """A Hugging Face dataset whose rows are as stored, and not made by a function."""
    return is_from(value, "datasets", "Dataset") and value.format["type"] != "custom"


def _is_array(value: Any) -> bool:
    speaks = any(has(value, name) for name in (*ARRAY_PROTOCOLS, "__dlpack__"))
    return speaks or has(value, "shape", "dtype", "__getitem__")


def _is_corpus(value: Any) -> bool:
    return isinstance(value, Iterable) and any(
        base.__module__.startswith("gensim.") and ("Corpus" in name or name == "MmReader")
        for base in type(value).__mro__
        for name in [base.__name__]
    )


def has(value: Any, *names: str) -> bool:
    """As ``hasattr`` for each name, but a property is not run: it may read or compute."""
    return all(hasattr(type(value), name) or hasattr(value, name) for name in names)


def is_from(value: Any, module: str, name: str) -> bool:
    """``isinstance``, for a library that has been imported if the value is one of its own."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_tensor(value: Any) -> bool:
    return is_from(value, "torch", "Tensor")


def is_file(value: Any) -> bool:
    return kind_of(value) is Kind.FILE


def is_container(value: Any) -> bool:
    """Whether it is one matrix or table, and never a mere run of things."""
    return kind_of(value) not in _LOOSE and not is_listing(value)


def is_listing(value: Any) -> bool:
    """Whether it is a series or an array of paths or of whole batches, rather than of numbers."""
    if kind_of(value) not in (Kind.SERIES, Kind.ARRAY) or getattr(value, "ndim", 0) != 1:
        return False
    if getattr(getattr(value, "dtype", None), "kind", "") not in ("O", "U", "T"):
        return False
    first = next(iter(value), None)
    if is_file(first):  # a row of a frame may begin with text too
        return all(map(is_file, value))
    return is_pair(first) or (is_container(first) and len(getattr(first, "shape", ())) > 1)


def is_cell(value: Any) -> bool:
    """Whether it stands for one value, be that a number or not."""
    kind = kind_of(value)
    if kind is Kind.ARRAY:
        return has(value, "shape") and not len(value.shape)
    return kind in (Kind.NUMBER, Kind.FILE, Kind.UNKNOWN)


def is_pair(value: Any) -> bool:
    """A tuple of two is (A, B), unless it is an observation of two numbers."""
    if not isinstance(value, tuple) or len(value) != 2:
        return False
    first = value[0]
    is_matrix = is_container(first) and not is_cell(first)
    return is_matrix or isinstance(first, list | tuple | np.ndarray)


def is_nested(value: Any) -> bool:
    """Whether it is a matrix written out: a list of lists of numbers."""
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(row, list | tuple) and row and is_cell(row[0]) for row in value)
    )


def refusal(value: Any, wanted: str) -> InputError:
    """The error for what fits no rule, with the line that converts it."""
    kind = kind_of(value)
    if has(value, "mapInArrow"):
        cure = "use streamsketch.integrations.spark.sketch(template, x), or x.toArrow()"
    elif has(value, "attrs", "keys") or has(value, "variables", "dimensions"):
        cure = 'choose one of its arrays, as in x["name"]'
    elif is_from(value, "torch.utils.data", "Dataset"):
        cure = "give torch.utils.data.DataLoader(x, batch_size=1024) to consume()"
    elif has(value, "__dask_graph__"):
        cure = "use streamsketch.integrations.dask.sketch(template, x), or x.compute()"
    elif isinstance(value, bytes):
        cure = "decode it, as in numpy.frombuffer(x, dtype), or give a path as text"
    elif kind is Kind.FILE:
        cure = "give a file or a stream of batches to consume()"
    elif kind is Kind.ITERABLE:
        cure = "give a stream of batches to consume(), or make one batch of it with list(x)"
    elif callable(value):
        cure = "call it, and give what it returns"
    else:
        cure = "convert it with numpy.asarray(x, float) or pyarrow.table(x)"
    what = "None" if value is None else f"a {type(value).__name__}"
    return InputError(f"expected {wanted}, got {what}; {cure}")
