"""A batch on its way through the steps."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError, Words
from streamsketch.inputs.named import NamedMatrix
from streamsketch.kernels.pool import run_split
from streamsketch.numerics.arrays import Array, Matrix, is_dense

# Reads the stored values of a matrix, and writes new ones to an array that may be the same.
Change = Callable[[Matrix, Array], Any]
# Reads an array, and writes to a second of its shape, which may be the same.
Elementwise = Callable[[Array, Array], Any]
_CACHED_ENTRIES = 2**15
_ENTRY_COST = 8  # a logarithm takes about as long as touching this many numbers


class Cells:
    """The rows of one batch, dense or sparse, and the description of their columns.

    The caller's values are copied at most once, by the first change, and later changes are made in
    place. A change that treats all columns alike is put off until the values are read, so that no
    work is spent on columns that a later step drops.

    Attributes
    ----------
    layout
        The columns' names and other traits. Its ``data`` has the right width, but no rows.
    grid
        The layout before any column was dropped, which has the features' shape.
    index
        Each row's number in the batch, for messages.
    """

    def __init__(self, rows: NamedMatrix, index: Array) -> None:
        self.layout = self.grid = layout_of(rows)
        self.index = index
        self._data, self._owned = rows.data, False
        self._waiting: list[Change] = []
        self._is_nonnegative: bool | None = None

    @property
    def data(self) -> Matrix:
        """The rows as they now are. They must not be written to."""
        while self._waiting:
            self._run(self._waiting.pop(0))
        return self._data

    def is_nonnegative(self) -> bool:
        """Whether no value is negative. Postponed changes keep signs, so they are not run."""
        if self._is_nonnegative is None:
            self._is_nonnegative = bool(stored(self._data).min(initial=0) >= 0)
        return self._is_nonnegative

    def change(self, change: Change) -> None:
        self._waiting.append(change)
        self._is_nonnegative = None
        _ = self.data

    def map(self, function: Elementwise) -> None:
        """Apply a function that keeps signs, and so zeros, to every value."""
        self._waiting.append(lambda data, out: in_threads(function, stored(data), out))

    def divide_rows(self, divisors: Array) -> None:
        """Divide each row by its own positive number."""

        def divide(data: Matrix, out: Array) -> None:
            each = _narrowed(divisors, data.dtype)
            each = each[:, None] if is_dense(data) else np.repeat(each, np.diff(data.indptr))
            np.divide(stored(data), each, out=out)

        self._waiting.append(divide)

    def multiply_columns(self, factors: Array) -> None:
        self.change(lambda data, out: np.multiply(stored(data), by_column(data, factors), out=out))

    def keep(self, columns: Array) -> None:
        """Keep only these columns. If they had no names, their positions become their names."""
        names = self.layout.names
        kept = columns.tolist() if names is None else [names[j] for j in columns.tolist()]
        self._data, self._owned = self._data[:, columns], True
        if not is_dense(self._data) and (np.diff(columns) < 0).any():
            self._data.sort_indices()
        self.layout = NamedMatrix(np.empty((0, len(kept))), tuple(kept), self.layout.open)

    def replace(self, data: Matrix, names: tuple[Hashable, ...] | None = None) -> None:
        """Take a new matrix, which nothing else holds, and new names if it has other columns."""
        self._data, self._owned, self._waiting, self._is_nonnegative = data, True, [], None
        if names is not None:
            self.layout = NamedMatrix(np.empty((0, len(names))), names, self.layout.open)

    def refusal(self, step: object, marks: Array, why: Words, *remedies: Words) -> InputError:
        """The error for the first value that is marked. ``marks`` is shaped like `stored`."""
        data, at = self.data, int(marks.argmax())
        if is_dense(data):
            row, column = divmod(at, data.shape[1])
        else:
            row, column = int(np.searchsorted(data.indptr, at, "right")) - 1, int(data.indices[at])
        number, keys = int(self.index[row]), self.grid.row_keys
        name = number if keys is None else keys.column(0)[number].as_py()
        return InputError(
            f"the step {step!r} refuses {data[row, column]:.6g} in row {name!r}, "
            f"feature {self.layout.name(column)!r}: " + why,
            *remedies,
        )

    def _run(self, change: Change) -> None:
        data = self._data
        out = stored(data) if self._owned else np.empty_like(stored(data))
        change(data, out)
        self._data, self._owned = with_values(data, out), True


def layout_of(rows: NamedMatrix) -> NamedMatrix:
    return dataclasses.replace(rows, data=np.empty((0, rows.data.shape[1])))


def stored(data: Matrix) -> Array:
    """The values that a matrix holds: all of a dense one, and the entries of a sparse one."""
    return np.asarray(data if is_dense(data) else data.data[: data.indptr[-1]])


def with_values(data: Matrix, values: Array) -> Matrix:
    """A matrix with the structure of ``data``, which it shares, and other `stored` values."""
    if is_dense(data):
        return values
    return sparse.csr_array((values, data.indices[: len(values)], data.indptr), shape=data.shape)


def by_column(data: Matrix, numbers: Array) -> Array:
    """A number for each column, laid out to broadcast against the `stored` values."""
    numbers = _narrowed(numbers, data.dtype)
    return numbers if is_dense(data) else numbers.take(data.indices[: data.indptr[-1]])


def in_threads(function: Elementwise, values: Array, out: Array) -> Array:
    """``function(values, out)``, in runs that stay in the cache and are shared among threads."""
    source, target = (values.T, out.T) if values.flags.f_contiguous else (values, out)
    step = max(_CACHED_ENTRIES * len(source) // max(values.size, 1), 1)

    def apply(start: int, stop: int) -> None:
        with np.errstate(all="ignore"):
            for first in range(start, stop, step):
                run = slice(first, min(first + step, stop))
                function(source[run], target[run])

    run_split(apply, len(source), _ENTRY_COST * values.size)
    return out


def log1p(values: Array, out: Array) -> None:
    """log(1 + x), to within a few units in the last place.

    Without AVX-512, NumPy vectorizes ``log`` for float32 but not ``log1p``. So this takes the
    logarithm of the rounded sum u = 1 + x, and corrects it to first order for that rounding.
    """
    if values.dtype != np.float32:
        np.log1p(values, out=out)
        return
    sums = values + np.float32(1)
    correction = (values - (sums - np.float32(1))) / sums
    np.add(np.log(sums), correction, out=out)


def _narrowed(numbers: Array, dtype: np.dtype[Any]) -> Array:
    """The numbers in float32 for float32 data, which is faster, unless it cannot hold them."""
    if dtype != np.float32:
        return numbers
    sizes = abs(numbers)
    fits = ((sizes == 0) | ((sizes > 1e-37) & (sizes < 1e38))).all()
    return numbers.astype(np.float32) if fits else numbers
