"""For each kernel, the NumPy or SciPy code that would do its work if it were deleted."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

from streamsketch.kernels import (
    decoding,
    deviations,
    draws,
    moments,
    morris,
    sampling,
    scatter_add,
    sparse_syrk,
    spmm,
    sums,
    syrk,
)
from streamsketch.kernels.buffers import is_by_rows
from streamsketch.numerics.rows import row_squares


def _squares_and_dots(matrix: Any, direction: Any) -> tuple[Any, Any]:
    if matrix.dtype == np.float64 and is_by_rows(matrix):
        return np.vecdot(matrix, matrix), matrix @ direction
    squares = np.einsum("ij,ij->i", matrix, matrix, dtype=np.float64)
    return squares, np.einsum("ij,j->i", matrix, direction) if direction.any() else 0 * squares


def _squares_and_sums(matrix: Any, weights: Any) -> tuple[Any, Any]:
    is_double = matrix.dtype == np.float64
    totals = weights @ matrix if is_double else np.einsum("i,ij->j", weights, matrix)
    return row_squares(matrix), totals


def _deviation_sums(matrix: Any, weights: Any, vectors: Any) -> tuple[Any, Any]:
    by_row, by_column = np.empty((len(vectors) - 1, len(matrix))), np.zeros((2, matrix.shape[1]))
    for start in range(0, len(matrix), 128):  # so that the temporaries stay in cache
        own = slice(start, start + 128)
        gaps = matrix[own] - vectors[0]
        by_row[1:, own] = vectors[2:] @ gaps.T
        by_column[0] += weights[own] @ gaps
        by_row[0, own] = np.square(gaps, out=gaps) @ vectors[1]
        by_column[1] += weights[own] @ gaps
    return by_row, by_column


def _sparse_squares(matrix: Any) -> Any:
    parts = (np.square(matrix.data, dtype=np.float64), matrix.indices, matrix.indptr)
    squares = sparse.csr_array(parts, matrix.shape)
    squares.check_format()
    if not squares.has_canonical_format:
        return np.full(matrix.shape[0], sums.UNSORTED)
    return squares.sum(axis=1)


def _signs(size: int, buckets: Any, values: Any) -> Any:
    starts = np.arange(len(buckets) + 1) * buckets.shape[1]
    return sparse.csc_array((values.ravel(), buckets.ravel(), starts), (size, len(buckets)))


def _add_dense(out: Any, matrix: Any, buckets: Any, values: Any, base: Any = None) -> None:
    signs = _signs(len(out), buckets, values)
    product = (signs if is_by_rows(matrix) else signs.toarray()) @ matrix  # or SciPy would copy
    np.add(out if base is None else base, product, out=out)


def _add_sparse(out: Any, matrix: Any, buckets: Any, values: Any, old: Any) -> None:
    out += (_signs(len(out), buckets, values).tocsr() @ matrix).toarray()


def _upper_gram(matrix: Any, weights: Any) -> Any:
    """By BLAS on dense tiles, which at a few percent of entries is faster than SciPy's product."""
    total = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(weights), 4096):
        tile = matrix[start : start + 4096].astype(np.float64).toarray()
        tile *= np.sqrt(weights[start : start + 4096, None])
        total += tile.T @ tile
    return np.triu(total)


def _normals(keys: Any, count: int) -> Any:
    out = np.empty((len(keys), count + count % 2))
    places = np.arange(out.shape[1], dtype=np.uint64)
    for start in range(0, len(keys), 128):  # so that the temporaries stay in cache
        part = slice(start, start + 128)
        uniforms = draws.uniform(keys[part, None], places)
        radius, angle = np.sqrt(-2 * np.log(uniforms[:, ::2])), 2 * np.pi * uniforms[:, 1::2]
        out[part, ::2], out[part, 1::2] = radius * np.cos(angle), radius * np.sin(angle)
    return out[:, :count]


def _hash_texts(text: Any, starts: Any) -> Any:
    lengths = np.diff(starts)
    out = draws.bits(np.uint64(0), lengths.astype(np.uint64))
    for place in range(lengths.max()):
        longer = np.flatnonzero(lengths > place)
        out[longer] = draws.bits(out[longer], text[starts[longer] + place].astype(np.uint64))
    return out


def _copy_rows(out: Any, slots: Any, matrix: Any, chosen: Any, factors: Any) -> None:
    rows = matrix[chosen]
    out[slots] = rows if (factors == 1).all() else rows * factors[:, None]


def _nonzero_moments(matrix: Any, weights: Any) -> tuple[Any, Any]:
    """For rows that have no gaps, which spares it the search for them."""
    if isinstance(matrix, np.ndarray):
        weight = weights @ (held := matrix != 0)
        mean = weights @ matrix / weight.clip(min=1e-300)
        squares = weights @ ((matrix - mean) * held) ** 2
    else:

        def total(values: Any) -> Any:
            return weights @ sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

        weight = total(matrix.data != 0)
        mean = total(matrix.data) / weight.clip(min=1e-300)
        squares = total((matrix.data - mean[matrix.indices]) ** 2)
    return np.array([weight, mean, squares]), np.zeros(len(mean))


def _uncompiled(kernel: Any) -> Any:
    """Each step of these loops depends on the last, so no library call can stand in."""
    return np.errstate(over="ignore")(kernel.__wrapped__)


REPLACEMENTS: dict[Callable[..., Any], Callable[..., Any]] = {
    sums.squares_and_dots: _squares_and_dots,
    sums.squares_and_sums: _squares_and_sums,
    deviations.deviation_sums: _deviation_sums,
    sums.sparse_squares: _sparse_squares,
    scatter_add.add_dense: _add_dense,
    scatter_add.add_sparse: _add_sparse,
    spmm.times_dense: lambda matrix, dense: matrix @ dense,
    sparse_syrk.upper_gram: _upper_gram,
    syrk.suits: lambda data: False,  # which leaves the rows to BLAS, as at other widths
    decoding.unpack_runs: lambda *_: False,  # declining leaves the rows to Arrow
    decoding.parse_numbers: lambda *_: None,
    draws.normals: _normals,
    draws.hash_texts: _hash_texts,
    sampling.copy_rows: _copy_rows,
    sampling.varopt: _uncompiled(sampling.varopt),
    moments.nonzero_moments: _nonzero_moments,
    morris.count_events: _uncompiled(morris.count_events),
    morris.count_cells: _uncompiled(morris.count_cells),
}


@contextlib.contextmanager
def without(function: Callable[..., Any]) -> Iterator[None]:
    """Have all of streamsketch call the replacement of ``function``. It also decorates."""
    name = function.__name__
    with contextlib.ExitStack() as stack:
        for module in _users(function):
            stack.enter_context(mock.patch.object(module, name, REPLACEMENTS[function]))
        yield


@functools.cache
def _users(function: Callable[..., Any]) -> list[Any]:
    modules = [module for name, module in sys.modules.items() if name.startswith("streamsketch.")]
    return [module for module in modules if vars(module).get(function.__name__) is function]
