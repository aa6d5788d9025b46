"""Adapters for dicts, lists and converted batches, and the refusal of what is not a batch."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Number
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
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
        first = rows[0] if isinstance(rows, list | tuple) and rows else None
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
    """What no other adapter accepts: a path, a group of arrays, an iterator, and so on."""

    is_matrix = False

    def open(self) -> NoReturn:
        raise refusal(self.value, "a batch of real numbers")


def is_file(value: Any) -> bool:
    is_piece = is_from(value, "streamsketch.io.files", "Piece")
    return is_piece or is_location(value)


def is_open_file(value: Any) -> bool:
    """Whether the value is an open file, which must not be taken for a stream of its lines."""
    return not isinstance(value, Mapping) and has(value, "readline", "read")


def refusal(value: Any, wanted: str) -> InputError:
    """The error for an object that cannot be read, with the line of code that converts it."""
    if has(value, "mapInArrow"):
        cures = ["use streamsketch.integrations.spark.sketch(template, x)", "x.toArrow()"]
    elif has(value, "attrs", "keys") or has(value, "variables", "dimensions"):
        cures = ['choose one of its arrays, as in x["name"]']
    elif is_from(value, "torch.utils.data", "Dataset"):
        cures = ["give torch.utils.data.DataLoader(x, batch_size=1024) to consume()"]
    elif has(value, "__dask_graph__"):
        cures = ["use streamsketch.integrations.dask.sketch(template, x)", "x.compute()"]
    elif isinstance(value, bytes):
        cures = ["decode it, as in numpy.frombuffer(x, dtype)", "give a path as text"]
    elif is_file(value) or is_open_file(value):
        cures = ["give a file or a stream of batches to consume()", _SCORE]
        if isinstance(value, str | Path) and (loader := _LOADERS.get(Path(value).suffix.lower())):
            cures.append(f"load it whole with {loader}(x)")
    elif isinstance(value, Iterable):
        cures = ["give a stream of batches to consume()", _SCORE, "make one batch with list(x)"]
    elif callable(value):
        cures = ["call it, and give what it returns"]
    else:
        cures = ["convert it with numpy.asarray(x, float) or pyarrow.table(x)"]
    what = "None" if value is None else f"a {type(value).__name__}"
    return InputError(f"expected {wanted}, got {what}", *cures)
