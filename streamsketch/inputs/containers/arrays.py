"""Arrays of any library and sparse matrices, in memory or on disk, and how they are sliced."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs.containers import base, dicts, frames, grids
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.named import Axes, Axis, Columns, NamedMatrix, Names, as_arrow
from streamsketch.inputs.selection import Patterns, after_obs_names
from streamsketch.inputs.values import foreign, numbers, tables
from streamsketch.inputs.values.foreign import has, is_array
from streamsketch.io.records import OBS_NAMES

# Stands for the size on disk of an array that the user has opened, so no size check refuses it.
_TRUSTED = 2**62


class AnyArray(base.Container):
    """A subclass for a library that labels its arrays overrides `_parts`."""

    def __init__(self, value: Any, feature_dims: int | None = None) -> None:
        if isinstance(value, memoryview):
            value = np.asarray(value)
        elif feature_dims is not None and not has(value, "shape"):
            value = foreign.in_memory(value)
        self.value, self.feature_dims = value, feature_dims
        self.is_lazy = not isinstance(value, np.ndarray) and not sparse.issparse(value)

    @classmethod
    def accepts(cls, value: Any) -> bool:
        is_view = isinstance(value, memoryview) and value.ndim != 1  # Python cannot slice those
        return is_view or sparse.issparse(value) or is_array(value)

    def open(self) -> NamedMatrix | Columns:
        array = self.value
        if fields := getattr(getattr(array, "dtype", None), "names", None):
            return _open_records(array, list(fields))
        is_boxed = isinstance(array, np.ndarray) and array.dtype == object and array.ndim == 1
        if is_boxed and len(array) and isinstance(array[0], Mapping):
            return dicts.open_dicts(array.tolist(), vector=False)
        if is_boxed and self.feature_dims is not None:
            return AnyArray(numbers.as_floats(array), self.feature_dims).open()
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
        if by == "columns":  # the column names then label observations, so drop them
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
        """The bare array, the names along its last dimension, and its axes if they are known."""
        return self.value, None, ()

    def shards(self, by: str) -> Iterable[Any] | None:
        """Read a lazy array's slices here, since an open file cannot be sent to a worker."""
        if not self.is_lazy:
            return None
        return (foreign.in_memory(part) if is_array(part) else part for part in self.slices(by))

    def is_vector(self) -> bool:
        return self.is_lazy and numbers.is_real_vector(self.value)

    def files(self) -> list[Any]:
        holders = self.value, getattr(self.value, "file", None)  # a memory map; an HDF5 dataset
        return [getattr(holder, "filename", None) for holder in holders]


class DataArray(AnyArray):
    """An xarray array. Its last coordinate names the features, unless a value in it repeats."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return has(value, "dims", "indexes", "variable")

    def open(self) -> NamedMatrix | Columns:
        array = self.value
        is_row = array.ndim == 1 and not array.dtype.names and self.feature_dims in (None, 1)
        if is_row and (labels := self._labels()):
            row = frames.labelled(numbers.from_array(array), labels)
            return dataclasses.replace(row, axes=self._parts()[2]) if row.vector else row
        return super().open()

    def slices(self, by: str, needed: base.Needed = list) -> Iterable[Any]:
        return [self.value] if self.value.ndim < 2 else super().slices(by)

    def _parts(self) -> tuple[Any, Names | None, Axes]:
        array, indexes = self.value, self.value.indexes
        labels = self._labels() if array.ndim >= 2 else ()
        axes = tuple(
            Axis(str(name), length, indexes[name].to_numpy() if name in indexes else None)
            for name, length in zip(array.dims, array.shape, strict=True)
        )
        inner = array.variable if array.chunks is None else array.data
        return inner, labels if 0 < len(set(labels)) == len(labels) else None, axes

    def _labels(self) -> Names:
        index = self.value.indexes.get(self.value.dims[-1])
        return () if index is None else tuple(map(_label_as_name, index.tolist()))


class NetCDFVariable(AnyArray):
    """A netCDF4 variable. As in a file, its coordinates order the features but do not name them."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return foreign.is_from(value, "netCDF4", "Variable")

    def _parts(self) -> tuple[Any, None, Axes]:
        axes = []
        for dimension in self.value.get_dims():
            found = dimension.group().variables.get(dimension.name)
            is_coordinate = found is not None and found.dimensions == (dimension.name,)
            values = np.asarray(found[:]) if is_coordinate else None
            axes.append(Axis(dimension.name, len(dimension), values))
        return self.value, None, tuple(axes)


class AnnData(AnyArray):
    @classmethod
    def accepts(cls, value: Any) -> bool:
        return has(value, "var_names", "X")

    def _parts(self) -> tuple[Any, Names, Axes]:
        if (matrix := self.value.X) is None:
            raise InputError("this AnnData has no X", 'give one of its layers, as x.layers["name"]')
        if not (index := self.value.var_names).is_unique:
            repeated = listed(index[index.duplicated()].unique())
            warn(f"var_names repeats {repeated}; the repeats are named with -1, -2, ...")
            index = sys.modules["anndata.utils"].make_index_unique(index)
        return matrix, tuple(index.tolist()), ()

    def annotation(self, name: str) -> Any:
        return frames.columns_of(self.value.obs, [name]) if name in self.value.obs else None

    def annotations(self, keep: Patterns) -> Any:
        obs = self.value.obs.rename_axis(OBS_NAMES)
        return frames.columns_of(obs, after_obs_names(keep, [OBS_NAMES, *obs.columns]))


def _label_as_name(label: Any) -> Any:
    try:
        return plain_name(label)
    except InputError:  # a date, an interval or NaN
        return tuple(map(_label_as_name, label)) if isinstance(label, tuple) else str(label)


def _open_records(array: Any, fields: list[str]) -> Columns:
    if len(array.shape) != 1:
        raise InputError(
            f"expected a record for each row, got records of shape {array.shape}",
            "flatten them with x[...].ravel()",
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
    """Runs of the observations of an array whose last axes, ``labels.axes``, are the features."""
    if not has(array, "__getitem__") or foreign.is_sparse(array):
        array = foreign.in_memory(array)
    if sparse.issparse(array) or (isinstance(array, np.ndarray) and array.flags.c_contiguous):
        width = math.prod(axis.length for axis in labels.axes or ())
        return _slices(array.reshape(math.prod(array.shape) // max(width, 1), width), 0)
    if has(array, "__dask_graph__", "blocks"):
        return _dask_slices(array, 0)
    if not all(array.shape):
        return ()
    chunks = _chunks(array) or (1,) * len(array.shape)
    return _stored_slices(array, chunks, len(labels.axes or ()), 0)


def _slices(matrix: Any, axis: int) -> Iterator[Any]:
    if not isinstance(matrix, np.ndarray):
        numbers.check_dimensions(matrix)
        if not has(matrix, "shape", "__getitem__") or foreign.is_sparse(matrix):
            matrix = foreign.in_memory(matrix)
        elif len(matrix.shape or ()) == 2 and (runs := _chunked_slices(matrix, axis)):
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


def _chunked_slices(array: Any, axis: int) -> Iterator[Any] | None:
    """Runs along ``axis`` that read each chunk only once, or None if the matrix has no chunks."""
    if has(array, "__dask_graph__", "blocks"):
        return _dask_slices(array, axis)
    if has(array, "group", "format", "to_memory"):
        return _anndata_slices(array, axis)
    chunks = _chunks(array)
    if not (chunks and all(array.shape) and getattr(array.dtype, "kind", "") in set("biuf")):
        return None
    return _stored_slices(array, chunks, 1, axis)


def _stored_slices(array: Any, chunks: tuple[int, ...], dims: int, axis: int) -> Iterator[Any]:
    """Slice an array as if it were in a file. Its last ``dims`` axes are the features."""
    from streamsketch.io.stored.base import Stored
    from streamsketch.io.stored.matrices import Dense, flattened

    dtype = np.dtype(
        numbers.float_type(array.dtype) if isinstance(array.dtype, np.dtype) else float
    )
    stored = Stored(_Floats(array), tuple(array.shape), dtype, chunks, _TRUSTED)
    matrix = Dense(flattened(stored, dims))
    return matrix.slices(axis, range(matrix.shape[axis]))


@dataclasses.dataclass(frozen=True)
class _Floats:
    """A view of an array whose slices are floats, with NaN where the array is masked."""

    array: Any

    def __getitem__(self, index: Any) -> Any:
        return numbers.as_floats(self.array[index])


def _chunks(array: Any) -> tuple[int, ...] | None:
    if has(array, "chunking"):  # netCDF4
        chunks = array.chunking()
    elif has(array, "dims", "encoding"):  # xarray, not loaded yet
        preferred = array.encoding.get("preferred_chunks") or {}
        chunks = [preferred.get(dimension) for dimension in array.dims]
    else:
        chunks = getattr(array, "chunks", None) or getattr(array, "chunkshape", None)
    if not isinstance(chunks, list | tuple) or len(chunks) != len(array.shape):
        return None
    is_regular = all(isinstance(size, int | np.integer) and size > 0 for size in chunks)
    return tuple(map(int, chunks)) if is_regular else None


def _dask_slices(array: Any, axis: int) -> Iterator[Any]:
    """Compute a Dask array a run of blocks at a time. A block of unknown size ends its run."""
    start, held, sizes = 0, 0.0, array.chunks[axis]
    for stop, size in enumerate(sizes, 1):
        held += size * math.prod(array.shape[:axis] + array.shape[axis + 1 :])
        if held >= base.BATCH_ENTRIES or math.isnan(held) or stop == len(sizes):
            yield array.blocks[(slice(None),) * axis + (slice(start, stop),)].compute()
            start, held = stop, 0.0


def _anndata_slices(matrix: Any, axis: int) -> Iterator[Any]:
    """Slices of the CSR or CSC matrix that an AnnData keeps on disk."""
    from streamsketch.io.stored.base import Stored
    from streamsketch.io.stored.matrices import Compressed

    data, indices, indptr = (
        Stored(part, tuple(part.shape), part.dtype, part.chunks or (1,), _TRUSTED)
        for part in (matrix.group[name] for name in ("data", "indices", "indptr"))
    )
    try:
        stored = Compressed(data, indices, indptr, tuple(matrix.shape), int(matrix.format == "csc"))
        if matrix.shape[axis]:
            yield from stored.slices(axis, range(matrix.shape[axis]))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"the stored sparse matrix is damaged: {error}", "write it again"
        ) from None
