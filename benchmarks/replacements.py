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


_WITH_STAND_INS = (
    *(sums.squares_and_dots, sums.squares_and_sums, sums.sparse_squares, deviations.deviation_sums),
    *(scatter_add.add_dense, scatter_add.add_sparse, spmm.times_dense, sparse_syrk.upper_gram),
    *(syrk.suits, draws.normals, draws.hash_texts),
)
REPLACEMENTS: dict[Callable[..., Any], Callable[..., Any]] = {
    **{function: vars(function)["plain"] for function in _WITH_STAND_INS},
    decoding.unpack_runs: lambda *_: False,  # declining leaves the rows to Arrow
    decoding.parse_numbers: lambda *_: None,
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
