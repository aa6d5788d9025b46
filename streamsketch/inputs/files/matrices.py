"""Files that hold one matrix and no names: .npy, SciPy's sparse .npz and Matrix Market."""

from __future__ import annotations

import math
import mmap
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.checks.limits import check_memory, check_width
from streamsketch.errors import InputError
from streamsketch.inputs.files import batching, market
from streamsketch.inputs.files.formats import Format
from streamsketch.inputs.files.stored.base import check_real
from streamsketch.inputs.files.stored.flat import npy_header
from streamsketch.inputs.files.streams import map_file, release_pages

_SHARD = "save the matrix in several smaller files"


def read(path: Path, kind: Format, by: str) -> Iterator[NDArray[Any] | sp.csr_array]:
    rows, columns = shape_of(path, kind)
    length, width = (rows, columns) if by == "rows" else (columns, rows)
    check_width(width)
    if not width:
        raise InputError(f"its {rows:,} × {columns:,} matrix has no features; write it again")
    if kind is Format.NPY:
        mapping = map_file(path)
        for batch in _dense_slices(_view_npy(mapping), by):
            yield batch
            release_pages(mapping)
        return
    check_memory(8 * length, f"the index of its {length:,} {by}", _SHARD)
    for part in [_load_npz(path)] if kind is Format.NPZ else market.read(path, by):
        yield from _sparse_slices(part, by) if sp.issparse(part) else _dense_slices(part, by)


def shape_of(path: Path, kind: Format) -> tuple[int, int]:
    """The shape that the file declares, found without reading its values."""
    if kind is Format.NPY:
        shape = _view_npy(map_file(path)).shape
    elif kind is Format.NPZ:
        shape = _npz_shape(path)
    else:
        shape = market.read_header(path)[:2]
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(f"it holds an array of shape {shape}; reshape it to rows × columns")
    return int(shape[0]), int(shape[1])


def _dense_slices(matrix: NDArray[Any], by: str) -> Iterator[NDArray[Any]]:
    length, width = matrix.shape if by == "rows" else matrix.shape[::-1]
    step = batching.batch_rows(8 * width)
    for start in range(0, length, step):
        yield matrix[start : start + step] if by == "rows" else matrix[:, start : start + step]


def _sparse_slices(matrix: sp.sparray, by: str) -> Iterator[sp.csr_array]:
    # Before any conversion, which adds up repeated cells and could overflow a small type.
    matrix.data = matrix.data.astype(np.float64, copy=False)
    rows = sp.csr_array(matrix if by == "rows" else matrix.T)
    start, length = 0, rows.shape[0]
    while start < length:
        step = batching.MOST_ROWS
        most = int(rows.indptr[start]) + batching.BATCH_BYTES // 16  # A value and an index each.
        while step > 1 and int(rows.indptr[min(start + step, length)]) > most:
            step //= 2
        batch = rows[start : start + step]
        yield batch if by == "rows" else sp.csr_array(batch.T)
        start += step


def _view_npy(mapping: mmap.mmap) -> NDArray[Any]:
    shape, fortran, dtype = npy_header(mapping)
    check_real(dtype)
    declared, present = math.prod(shape) * dtype.itemsize, len(mapping) - mapping.tell()
    if declared != present:
        raise InputError(
            f"its header declares {declared:,} bytes of values and {present:,} follow; "
            "copy it again, or write it with a single numpy.save"
        )
    values = np.frombuffer(mapping, dtype, offset=mapping.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def _npz_shape(path: Path) -> tuple[int, ...]:
    with zipfile.ZipFile(path) as archive:
        check_memory(sum(entry.file_size for entry in archive.infolist()), "its matrix", _SHARD)
        with archive.open("shape.npy") as entry:
            return tuple(np.lib.format.read_array(entry, allow_pickle=False).tolist())


def _load_npz(path: Path) -> sp.sparray:
    with path.open("rb") as file:
        matrix = sp.load_npz(file)
    check_real(matrix.dtype)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices.
    return matrix
