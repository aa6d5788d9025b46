"""How matrices are handed to kernels.

A dense matrix goes as a flat buffer and the step between its contiguous lines, which are its rows
or its columns (BLAS calls that step the leading dimension). So a slice needs no copy, inner loops
are vectorized, and a kernel is compiled once for each float type. Inputs are marked read-only,
because numba would otherwise compile once for writable arrays and again for others.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A two-dimensional float32 or float64 array, or a canonical CSR array of either.
Matrix: TypeAlias = Any


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def has_lines(matrix: Array) -> bool:
    """Whether the rows, or else the columns, are each contiguous and follow one another."""
    return bool(matrix.flags.aligned) and (is_by_rows(matrix) or is_by_rows(matrix.T))


def is_by_rows(matrix: Array) -> bool:
    down, across = matrix.strides
    return across == matrix.itemsize and down >= matrix.shape[1] * across and down % across == 0


def as_lines(matrix: Array) -> tuple[Array, int, bool]:
    """The flat buffer, the step from line to line, and whether the lines are rows."""
    if not has_lines(matrix):
        matrix = matrix.copy()
    by_rows = is_by_rows(matrix)
    lines = matrix if by_rows else matrix.T
    if lines.flags.c_contiguous:
        return read_only(lines.reshape(-1)), lines.shape[1], by_rows
    step = lines.strides[0] // lines.itemsize
    length = (len(lines) - 1) * step + lines.shape[1]
    return as_strided(lines, (length,), (lines.itemsize,), writeable=False), step, by_rows


def csr_parts(matrix: Matrix) -> tuple[Array, ...]:
    parts = (matrix.indptr, matrix.indices, matrix.data)
    return tuple(read_only(np.ascontiguousarray(part)) for part in parts)
