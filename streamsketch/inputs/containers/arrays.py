"""Arrays of any library, in memory or on disk, and sparse matrices."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.containers import base, chunked, dicts, frames, grids
from streamsketch.inputs.keep import as_arrow
from streamsketch.inputs.named import Axes, Axis, Columns, NamedMatrix, Names
from streamsketch.inputs.values import foreign, numbers, tables
from streamsketch.inputs.values.foreign import has, is_array


class Array(base.Container):
    def __init__(self, value: Any, feature_dims: int | None = None) -> None:
        if feature_dims is not None and not has(value, "shape"):
            value = foreign.in_memory(value)
        self.value, self.feature_dims = value, feature_dims
        self.is_lazy = not isinstance(value, np.ndarray) and not sparse.issparse(value)

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return sparse.issparse(value) or is_array(value)

    def open(self) -> NamedMatrix | Columns:
        array = self.value
        if fields := getattr(getattr(array, "dtype", None), "names", None):
            return _open_records(array, list(fields))
        is_boxed = isinstance(array, np.ndarray) and array.dtype == object and array.ndim == 1
        if is_boxed and len(array) and isinstance(array[0], Mapping):
            return dicts.open_dicts(array.tolist(), vector=False)
        if is_boxed and self.feature_dims is not None:
            return Array(numbers.as_floats(array), self.feature_dims).open()
        matrix, labels = self.unwrap()
        return numbers.from_array(matrix) if labels is None else labels(matrix)

    def slices(self, by: str, needed: base.Needed = list) -> Iterable[Any]:
        if self.feature_dims is not None and len(self.value.shape) <= self.feature_dims:
            return [self.value]
        matrix, labels = self.unwrap()
        if labels is None:
            return _slices(matrix, int(by == "columns"))
        if labels.flattens:
            return map(labels, _flat_slices(matrix, labels))
        if by == "columns":  # the names are those of observations, and are not cut with them
            labels = grids.Labels(axes=labels.row_axes)
        return map(labels, _slices(matrix, int(by == "columns")))

    def unwrap(self) -> tuple[Any, grids.Labels | None]:
        matrix, names, axes = self._parts()
        if (dims := self.feature_dims) is not None and (dims != 1 or len(matrix.shape) > 2):
            axes = axes or tuple(Axis(None, length) for length in matrix.shape)
            return matrix, grids.flattening(axes, dims, names if dims == 1 else None)
        if not any(axis.values is not None for axis in axes) or len(axes) != 2:
            return matrix, None if names is None else grids.Labels(names)
        return matrix, grids.Labels(names, axes[1:], axes[:1])

    def _parts(self) -> tuple[Any, Names | None, Axes]:
        """The array itself, the names along its last dimension, and its axes if it knows them."""
        return self.value, None, ()

    def shards(self, by: str) -> Iterable[Any] | None:
        """An open file cannot be sent to a worker, so its slices are read here."""
        if not self.is_lazy:
            return None
        return (foreign.in_memory(part) if is_array(part) else part for part in self.slices(by))

    def is_vector(self) -> bool:
        return self.is_lazy and numbers.is_real_vector(self.value)

    def files(self) -> list[Any]:
        holders = self.value, getattr(self.value, "file", None)  # a memory map; an HDF5 dataset
        return [getattr(holder, "filename", None) for holder in holders]


def _open_records(array: Any, fields: list[str]) -> Columns:
    if len(array.shape) != 1:
        raise InputError(
            f"expected a record for each row, got records of shape {array.shape}; "
            "flatten them with x[...].ravel()"
        )
    records = foreign.in_memory(array)

    def originals(names: list[str]) -> Any:
        columns = {name: np.asarray(records[name]) for name in names}
        return as_arrow({name: v if v.ndim == 1 else list(v) for name, v in columns.items()})

    def convert(names: list[str]) -> NamedMatrix:
        if frames.has_index(records) and "index" in names:
            frames.warn_of_index()
        return tables.from_arrays(records, len(records), names)

    return Columns(fields, convert, originals=originals)


def _flat_slices(array: Any, labels: grids.Labels) -> Iterable[Any]:
    """Runs of the observations of an array that ``labels`` flatten."""
    if not has(array, "__getitem__") or foreign.is_sparse(array):
        array = foreign.in_memory(array)
    if sparse.issparse(array) or (isinstance(array, np.ndarray) and array.flags.c_contiguous):
        width = math.prod(axis.length for axis in labels.axes or ())
        return _slices(array.reshape(math.prod(array.shape) // max(width, 1), width), 0)
    return chunked.flat_slices(array, len(labels.axes or ()))


def _slices(matrix: Any, axis: int) -> Iterator[Any]:
    if not isinstance(matrix, np.ndarray):
        numbers.check_dimensions(matrix)
        if not has(matrix, "shape", "__getitem__") or foreign.is_sparse(matrix):
            matrix = foreign.in_memory(matrix)
        elif len(matrix.shape or ()) == 2 and (runs := chunked.slices(matrix, axis)):
            yield from runs
            return
    if len(matrix.shape or ()) != 2:
        yield matrix
        return
    length, is_view = matrix.shape[axis], False
    if sparse.issparse(matrix):
        matrix = numbers.workable(matrix).asformat("csc" if axis else "csr")
        entries = matrix.nnz
    else:
        entries = math.prod(matrix.shape)
        is_view = isinstance(matrix, np.ndarray) and matrix.dtype in (np.float32, np.float64)
    step = base.batch_length(length, entries, is_view)
    for start in range(0, length, step):
        run = slice(start, min(start + step, length))
        yield matrix if step >= length else matrix[:, run] if axis else matrix[run, :]
