"""Adapters for dicts, lists and converted batches, and the refusal of what is not a batch."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.containers import corpora, dicts, frames
from streamsketch.inputs.containers.arrays import AnyArray
from streamsketch.inputs.containers.base import Container
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.values.foreign import has, is_cell, is_from, is_group
from streamsketch.inputs.values.numbers import from_array, gathered
from streamsketch.io.locations import is_location

_SCORE = "score it with a factorization's scores(x).read_all()"
_LOADERS = {
    ".npy": "numpy.load",
    ".parquet": "pyarrow.parquet.read_table",
    ".csv": "pyarrow.csv.read_csv",
    ".h5ad": "anndata.read_h5ad",
}
OPERATOR = "scipy.sparse.linalg", "LinearOperator"
_DELAYED, _FLIGHT_CHUNK = ("dask.delayed", "Delayed"), ("pyarrow._flight", "FlightStreamChunk")


class Converted(Container):
    types = (NamedMatrix.__module__, "NamedMatrix"), (Columns.__module__, "Columns")

    def open(self) -> Any:
        return self.value


class Dict(Container):
    """A dict: one observation or, if its values are tensors of one length, a table."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return isinstance(value, Mapping) and not (is_group(value) or sparse.issparse(value))

    def open(self) -> Columns:
        return dicts.open_fields(self.value) or dicts.open_dicts([self.value], vector=True)


class RowList(Container):
    """A sequence of numbers or of rows, or a lone number."""

    is_matrix = False

    @classmethod
    def accepts(cls, value: Any) -> bool:
        is_dataset = is_from(value, "torch.utils.data", "TensorDataset")
        is_sequence = has(value, "__len__", "__getitem__") and not (is_cell(value) or is_dataset)
        return is_sequence or isinstance(value, Number | np.generic)

    def open(self) -> NamedMatrix | Columns:
        rows = self.value
        first = rows[0] if isinstance(rows, Sequence) and rows else None
        if isinstance(first, Mapping):
            return dicts.open_dicts(rows, vector=False)
        if frames.has_index(rows) or frames.has_index(first):
            frames.warn_of_index()
        try:
            rows = frames.in_one_order(rows) if frames.PandasSeries.accepts(first) else rows
            if self.feature_dims is not None and (whole := gathered(rows)).size:
                return AnyArray(whole, self.feature_dims).open()
            return from_array(rows)
        except InputError as error:
            if corpora.looks_like_document(first):
                raise error.with_remedies(*error.remedies, corpora.ADVICE) from None
            if any(map(_is_labelled_row, (rows, first))):
                cure = "if these come from iterrows(), give the frame itself"
                raise error.with_remedies(*error.remedies, cure) from None
            raise


def _is_labelled_row(row: Any) -> bool:
    return isinstance(row, tuple) and len(row) == 2 and frames.PandasSeries.accepts(row[1])


class Unreadable(Container):
    """What no other adapter accepts: a path, a group of arrays, an iterator, and so on.

    It `accepts` the objects that would otherwise be mistaken for an array, a list or a stream.
    """

    is_matrix = False
    types = _DELAYED, _FLIGHT_CHUNK

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return super().accepts(value) or _is_group_by(value) or _is_closed(value)

    def open(self) -> NoReturn:
        raise refusal(self.value, "a batch of real numbers")


def is_file(value: Any) -> bool:
    is_piece = is_from(value, "streamsketch.io.files", "Piece")
    return is_piece or is_location(value)


def is_open_file(value: Any) -> bool:
    """Whether the value is an open file, which must not be taken for a stream of its lines."""
    is_readable = not isinstance(value, Mapping) and has(value, "readline", "read")
    return is_readable and not Unreadable.accepts(value)


def _is_group_by(value: Any) -> bool:
    kind, libraries = type(value), ("pandas", "polars", "pyarrow", "dask", "xarray")
    return kind.__name__.endswith("GroupBy") and kind.__module__.startswith(libraries)


def _is_closed(array: Any) -> bool:
    if is_from(array, "netCDF4", "Variable"):
        return not array.group().isopen()
    return is_from(array, "h5py", "Dataset") and not array


def refusal(value: Any, wanted: str) -> InputError:
    """The error for an object that cannot be read, with the line of code that converts it."""
    what = "None" if value is None else f"a {type(value).__name__}"
    if _is_closed(value):
        what, cures = f"{what} whose file is closed", ["use it while the file is open"]
    elif _is_group_by(value):
        cures = ["give the data itself (Grouped(template, columns) makes a sketch of each group)"]
    elif is_from(value, *_DELAYED) or is_from(value, "dask.bag", "Bag"):
        cures = ["compute it first, with x.compute()"]
    elif has(value, "mapInArrow"):
        cures = ["use streamsketch.integrations.spark.sketch(template, x)", "x.toArrow()"]
    elif is_from(value, *_FLIGHT_CHUNK):
        cures = ["give its table, x.data"]
    elif is_from(value, *OPERATOR):
        cures = [
            "form the matrix with x @ numpy.eye(x.shape[1])",
            "find its leading singular vectors with scipy.sparse.linalg.svds(x, k)",
        ]
    elif has(value, "__aiter__"):
        cures = [
            "take its batches in a coroutine, with `async for batch in x: sketch.update(batch)`",
            "give consume() or factorize() the list [batch async for batch in x]",
        ]
    elif inspect.isawaitable(value):
        cures = ["await it, and give the result"]
    elif has(value, "attrs", "keys") or has(value, "variables", "dimensions"):
        cures = ['choose one of its arrays, as in x["name"]']
    elif is_from(value, "torch.utils.data", "Dataset"):
        cures = ["give torch.utils.data.DataLoader(x, batch_size=1024) to consume()"]
    elif isinstance(value, bytes | pa.Buffer):
        cures = ["decode it, as in numpy.frombuffer(x, dtype)", "give a path as text"]
    elif is_file(value) or is_open_file(value):
        cures = ["give a file or a stream of batches to consume()", _SCORE]
        if isinstance(value, str | Path) and (loader := _LOADERS.get(Path(value).suffix.lower())):
            cures.append(f"load it whole with {loader}(x)")
    elif isinstance(value, Iterable):
        cures = ["give a stream of batches to consume()", _SCORE]
        cures.append("make one batch of its single rows with list(x)")
    elif has(value, "execute", "cursor"):
        cures = ["run a query, and give the rows that fetchall() returns"]
    elif callable(value):
        cures = ["call it, and give what it returns"]
    elif has(value, "__len__", "__getitem__"):
        cures = ["list its rows with [x[i] for i in range(len(x))]"]
    elif dataclasses.is_dataclass(value):
        cures = ["make a dict of each such row, with dataclasses.asdict(x)"]
    else:
        cures = ["give the numbers themselves, as an array, a table or dicts"]
    return InputError(f"expected {wanted}, got {what}", *cures)
