"""The input boundary: whatever a user passes goes in, and a validated block comes out."""

from __future__ import annotations

import dataclasses
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.checks import limits, settings
from streamsketch.errors import InputError, SketchError
from streamsketch.inputs.block import Block, Sweep
from streamsketch.inputs.convert import convert
from streamsketch.inputs.identity import key_ids
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.numbers import as_floats
from streamsketch.inputs.selection import Selection
from streamsketch.numerics import csr
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.numerics.dense import has_lines
from streamsketch.numerics.rows import row_squares

_NO_ROWS = np.empty(0, np.intp)


@dataclass(frozen=True)
class Reader:
    """The settings that decide how a batch is read."""

    by: str = "rows"
    selection: Selection = Selection()  # noqa: RUF009 (it is frozen)
    missing: str = "error"

    @classmethod
    def checked(
        cls,
        by: Any = "rows",
        features: Any = None,
        targets: Any = None,
        missing: Any = "error",
        exclude: Any = None,
    ) -> Reader:
        if by == "columns" and targets is not None:
            raise SketchError('targets= needs by="rows"; with by="columns", pass B to update')
        return cls(
            settings.choice("by", by, ("rows", "columns")),
            Selection(
                settings.patterns("features", features),
                settings.patterns("targets", targets),
                exclude=None if _is_empty(exclude) else settings.patterns("exclude", exclude),
            ),
            settings.choice("missing", missing, ("error", "zero", "skip")),
        )

    def settings(self) -> dict[str, Any]:
        """The arguments of `checked` that give this reader."""
        chosen = {"features": self.selection.features, "targets": self.selection.targets}
        return {"by": self.by, **chosen, "exclude": self.selection.exclude, "missing": self.missing}

    def without_targets(self) -> Reader:
        """For batches in which the target columns may or may not be present."""
        selection = dataclasses.replace(
            self.selection, targets=None, ignored=self.selection.targets, lenient=True
        )
        return Reader(self.by, selection, self.missing)

    def lenient(self) -> Reader:
        """For tables from which the excluded columns may be gone."""
        if self.selection.exclude is None:
            return self
        return Reader(self.by, dataclasses.replace(self.selection, lenient=True), self.missing)

    def takes_as_is(self, a: Any) -> bool:
        """Whether reading ``a`` could only give ``a`` itself, or refuse it."""
        plain = self.by == "rows" and self.missing == "error" and self.selection.takes_all
        return plain and type(a) is np.ndarray and a.ndim == 2 and has_lines(a)

    def read(
        self,
        a: Any,
        b: Any = None,
        weights: Any = None,
        keys: Any = None,
        sweep: Sweep = row_squares,
    ) -> Block:
        given = self._oriented(convert(a, b, self.selection), b)
        length = given[0].data.shape[0]
        if given[-1].data.shape[0] != length:
            raise InputError(
                f"A has {length:,} {self.by} but B has {given[-1].data.shape[0]:,} rows; "
                "give B one row for each"
            )
        checked = [
            self._checked(side, name, sweep) for side, name in zip(given, "AB", strict=False)
        ]
        sides, squares, gaps = zip(*checked, strict=True)
        block = Block(
            sides,
            squares,
            np.arange(length),
            None if weights is None else _weights(weights, length),
            None if keys is None else _one_each("keys", key_ids(keys), length),
            sweep=sweep,
            given=given,
        )
        if self.missing == "skip" and any(len(rows) for rows in gaps):
            whole = np.setdiff1d(block.index, np.concatenate(gaps))
            block = dataclasses.replace(block[whole], given=given)
        _check_magnitude(block)
        return block

    def _oriented(self, given: list[NamedMatrix], b: Any) -> list[NamedMatrix]:
        """Make each observation a row."""
        first = given[0]
        if self.by == "columns" and not first.vector and not first.open:
            given[0] = first = _transposed(first)
        length, second = first.data.shape[0], given[-1]
        flat = second.vector and not second.open
        if b is not None and flat and not first.vector and second.data.shape[1] == length:
            given[1] = _transposed(second)  # one target for each observation
        return given

    def _checked(self, side: NamedMatrix, name: str, sweep: Sweep) -> tuple[Matrix, Array, Array]:
        """One sweep finds the norms and any fault. Returns the rows that had gaps too."""
        data, squares = side.data, sweep(side.data)
        if not is_dense(data) and (squares < 0).any():
            if (squares == csr.MALFORMED).any():
                raise InputError(f"the sparse matrix {name} has indices outside its shape")
            parts = (data.data, data.indices, data.indptr)
            data = sparse.csr_array(parts, data.shape, np.float64, copy=True)
            data.sum_duplicates()
            if data.nnz == side.data.nnz:  # it was only unsorted
                data = data.astype(side.data.dtype, copy=False)
            squares = row_squares(data)
        if squares.max(initial=0) < np.inf:
            return data, squares, _NO_ROWS
        suspects = np.flatnonzero(~np.isfinite(squares))
        cells = sparse.coo_array(data[suspects])
        faults = np.isinf(cells.data) | (np.isnan(cells.data) & (self.missing == "error"))
        if faults.any():
            at = faults.argmax()
            row, column = suspects[cells.row[at]], side.name(int(cells.col[at]))
            transposed = self.by == "columns" and name == "A"
            where = (
                f"row {column!r}, column {row}" if transposed else f"row {row}, column {column!r}"
            )
            if np.isinf(cells.data[at]):
                raise InputError(f"{name} holds infinity in {where}; remove or clip that value")
            raise InputError(
                f"{name} holds a missing value (NaN or null) in {where}; "
                'fill it, or build the sketch with missing="zero" or missing="skip"'
            )
        data = data.copy()
        np.nan_to_num(data if is_dense(data) else data.data, copy=False)
        return data, row_squares(data), suspects[cells.row[np.isnan(cells.data)]]


def _is_empty(patterns: Any) -> bool:
    return isinstance(patterns, Sized) and not isinstance(patterns, str) and not len(patterns)


def _transposed(side: NamedMatrix) -> NamedMatrix:
    return NamedMatrix(side.data.T if is_dense(side.data) else sparse.csr_array(side.data.T))


def _weights(values: Any, length: int) -> Array:
    try:
        weights = as_floats(values).astype(np.float64)
    except InputError as error:
        raise InputError(f"weights: {error}") from None
    weights = _one_each(
        "weights", np.full(length, weights) if weights.ndim == 0 else weights, length
    )
    if (bad := np.flatnonzero(~((weights >= 0) & (weights <= limits.MAX_WEIGHT)))).size:
        raise InputError(
            f"the weight of row {bad[0]} is {weights[bad[0]]}; "
            f"weights must be finite, from 0 to {limits.MAX_WEIGHT:g}"
        )
    return weights


def _one_each(name: str, values: Array, length: int) -> Array:
    if values.shape != (length,):
        raise InputError(
            f"{name} has shape {values.shape} but the batch has {length:,} observations; "
            "give one for each"
        )
    return values


def _check_magnitude(block: Block) -> None:
    for squares in block.squares:
        ceiling = limits.MAX_SQUARE / (1 if block.weights is None else block.weights.clip(min=1))
        if (large := squares > ceiling).any():
            raise InputError(
                f"observation {block.index[large.argmax()]} is so large that sums of its squares "
                f"would overflow (the limit on a weighted norm is {limits.MAX_SQUARE**0.5:g}); "
                "rescale the data"
            )
