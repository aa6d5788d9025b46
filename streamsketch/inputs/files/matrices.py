"""Matrices that can only be read from their start: SciPy's sparse .npz and Matrix Market."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from streamsketch.checks.limits import check_memory
from streamsketch.errors import InputError
from streamsketch.inputs.files import batching
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.plaintext import market
from streamsketch.inputs.files.stored.base import check_real, checked_extent
from streamsketch.inputs.files.streams import is_compressed, open_zip, suffix_of
from streamsketch.storage.locations import Location

_SHARD = "save the matrix in several smaller files"


def read_npz(path: Location, request: Request) -> Iterator[sp.csr_array]:
    _check_index(npz_shape(path), request.by)
    with path.open("rb") as file:
        matrix = sp.load_npz(file)
    check_real(matrix.dtype)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices.
    return _sparse_slices(matrix, request.by)


def read_market(path: Location, request: Request) -> Iterator[NDArray[Any] | sp.csr_array]:
    _check_index(market.shape(path), by := request.by)
    for part in market.read(path, by):
        yield from _sparse_slices(part, by) if sp.issparse(part) else _dense_slices(part, by)


def is_sparse_npz(path: Location, head: bytes) -> bool:
    if suffix_of(path) != ".npz" or not head.startswith(b"PK") or is_compressed(path):
        return False
    with open_zip(path) as archive:
        return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def npz_shape(path: Location) -> tuple[int, int]:
    with open_zip(path) as archive:
        check_memory(sum(entry.file_size for entry in archive.infolist()), "its matrix", _SHARD)
        with archive.open("shape.npy") as entry:
            shape = tuple(np.lib.format.read_array(entry, allow_pickle=False).tolist())
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(f"it holds an array of shape {shape}; reshape it to rows × columns")
    return int(shape[0]), int(shape[1])


def _check_index(shape: tuple[int, int], by: str) -> None:
    length = checked_extent(shape, by)[0]
    check_memory(8 * length, f"the index of its {length:,} {by}", _SHARD)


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
