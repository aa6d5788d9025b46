"""The input boundary: whatever a user passes goes in, and a validated block comes out."""

from __future__ import annotations

import dataclasses
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from scipy import sparse

from streamsketch.checks import gaps, limits, settings
from streamsketch.errors import InputError, Phrase, SketchError, Words, listed
from streamsketch.inputs import row_labels
from streamsketch.inputs.block import Block, Sweep
from streamsketch.inputs.containers.grids import dims_of_b
from streamsketch.inputs.convert import convert
from streamsketch.inputs.features import Features
from streamsketch.inputs.identity import key_ids
from streamsketch.inputs.named import Axes, NamedMatrix
from streamsketch.inputs.selection import Selection
from streamsketch.inputs.steps.pipeline import Pipeline
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.kernels.sums import MALFORMED
from streamsketch.numerics.arrays import Array, Matrix, is_dense, observed
from streamsketch.numerics.rows import row_squares

Missing = Literal["error", "zero", "skip", "mean"]
# A further value of ``missing``, for `complete`: rows are CSR, and store just what was observed.
UNOBSERVED = "unobserved"
_NO_ROWS = np.empty(0, np.intp)


@dataclass(frozen=True)
class Reader:
    """The settings that decide how a batch is read."""

    by: str = "rows"
    selection: Selection = Selection()  # noqa: RUF009 (it is frozen)
    missing: str = "error"
    feature_dims: int | None = None
    steps: Pipeline = Pipeline()  # noqa: RUF009

    def __deepcopy__(self, memo: object) -> Reader:
        return self

    @classmethod
    def checked(
        cls,
        by: Any = "rows",
        features: Any = None,
        targets: Any = None,
        missing: Any = "error",
        exclude: Any = None,
        feature_dims: Any = None,
        preprocess: Any = None,
    ) -> Reader:
        fill = settings.choice("missing", missing, get_args(Missing)) == "mean"
        if by == "columns" and feature_dims is not None:
            cause = Phrase("{feature_dims} needs {by:rows}")
            raise SketchError(cause, "put the observations' axes first")
        if by == "columns" and targets is not None:
            cure = Phrase("with {by:columns}, pass B to update", "targets by rows")
            raise SketchError(Phrase("{targets} needs {by:rows}"), cure)
        return cls(
            settings.choice("by", by, ("rows", "columns")),
            Selection(
                settings.patterns("features", features),
                settings.patterns("targets", targets),
                exclude=None if _is_empty(exclude) else settings.patterns("exclude", exclude),
            ),
            "error" if fill else str(missing),
            None if feature_dims is None else settings.whole("feature_dims", feature_dims),
            Pipeline.checked(preprocess, fill),
        )

    def settings(self) -> dict[str, Any]:
        """The arguments of `checked` that give this reader."""
        chosen = {"features": self.selection.features, "targets": self.selection.targets}
        reading: dict[str, Any] = {"missing": self.missing, "feature_dims": self.feature_dims}
        reading["preprocess"] = list(self.steps.steps) or None
        return {"by": self.by, **chosen, "exclude": self.selection.exclude, **reading}

    @property
    def missing_in_files(self) -> str:
        """What a file's reader is to do with a gap. ``"mean"`` has it pass the gap on as NaN."""
        return "mean" if self.steps.fills or self.missing == UNOBSERVED else self.missing

    def without_targets(self) -> Reader:
        """A reader of A alone, for batches in which the target columns may or may not be."""
        selection = dataclasses.replace(
            self.selection, targets=None, ignored=self.selection.targets, lenient=True
        )
        return dataclasses.replace(self, selection=selection)

    def lenient(self) -> Reader:
        """A reader that accepts tables from which the excluded columns are already gone."""
        if self.selection.exclude is None:
            return self
        return dataclasses.replace(
            self, selection=dataclasses.replace(self.selection, lenient=True)
        )

    @property
    def only_selects(self) -> bool:
        """Whether reading only chooses A's columns and refuses bad values, and changes no row."""
        is_plain = self.by == "rows" and self.missing == "error" and self.selection.targets is None
        return is_plain and self.feature_dims in (None, 1) and not self.steps

    def read(
        self,
        a: Any,
        b: Any = None,
        weights: Any = None,
        keys: Any = None,
        sweep: Sweep = row_squares,
    ) -> Block:
        """Convert and validate a batch. The steps are not applied here, but in `preprocess`."""
        sweep = row_squares if self.steps else sweep  # steps would void another sweep's sums
        given = convert(a, b, self.selection, self.feature_dims)
        if not (b is weights is keys is None or given[0].vector):
            beside = {"B": b, "weights": weights, "keys": keys}
            if self.by == "rows":
                row_labels.warn_of_other_order(a, self.feature_dims, **beside)
            else:
                row_labels.warn_of_other_columns(given[0].names, **beside)
        given = self._oriented(given, b)
        given[0] = self.steps.with_all_gaps(given[0])
        length = given[0].data.shape[0]
        if given[-1].data.shape[0] != length:
            raise InputError(
                f"A has {length:,} {self.by} but B has {given[-1].data.shape[0]:,} rows",
                "give B one row for each",
            )
        if self.feature_dims and dims_of_b(a, weights, self.feature_dims) == 0:
            weights = as_floats(weights).ravel()  # they have the shape of the observations
        checked = [
            self._checked(side, name, sweep) for side, name in zip(given, "AB", strict=False)
        ]
        sides, squares, incomplete = zip(*checked, strict=True)
        incomplete += tuple(self._null_rows(side) for side in given if side.null_rows is not None)
        block = Block(
            sides,
            squares,
            np.arange(length),
            None if weights is None else checked_weights(weights, length),
            None if keys is None else _one_each("keys", key_ids(keys), length),
            sweep=sweep,
            given=given,
        )
        if self.missing == "skip" and any(len(rows) for rows in incomplete):
            whole = np.setdiff1d(block.index, np.concatenate(incomplete))
            block = dataclasses.replace(block[whole], given=given)
        _check_magnitude(block)
        return block

    def preprocess(self, block: Block, known: Features) -> tuple[Block, list[NamedMatrix]]:
        """A block from `read` after the steps, and its sides with the names that they now have.

        ``known`` are A's features so far.
        """
        if not self.steps:
            return block, list(block.given)
        self.steps.require_learned()
        block, rows = self.steps.apply(block, known)
        _check_magnitude(block)
        return block, [rows, *block.given[1:]]

    def _oriented(self, given: list[NamedMatrix], b: Any) -> list[NamedMatrix]:
        """Make each observation a row."""
        first = given[0]
        if self.by == "columns" and not first.vector and not first.open:
            given[0] = first = _transposed(first, first.feature_axes("columns"))
        length, second = first.data.shape[0], given[-1]
        flat = second.vector and not second.open
        if b is not None and flat and not first.vector and second.data.shape[1] == length:
            given[1] = _transposed(second)  # one target for each observation
        return given

    def _null_rows(self, side: NamedMatrix) -> Array:
        """The rows with a null map, which has no key to hold a NaN. They may be refused here."""
        rows = np.flatnonzero(np.asarray(side.null_rows))
        if self.missing == "error":
            raise InputError(
                f"column {listed(side.maps)} holds a missing value (null) in row {rows[0]}",
                "fill it",
                gaps.SKIP_FIRST,
            )
        return rows

    def _checked(self, side: NamedMatrix, name: str, sweep: Sweep) -> tuple[Matrix, Array, Array]:
        """Validate a side. Returns it with zeros for NaN, its squared norms, and the NaNs' rows."""
        data, squares = side.data, sweep(side.data)
        if not is_dense(data) and (squares < 0).any():
            if (squares == MALFORMED).any():
                raise InputError(f"the sparse matrix {name} has indices outside its shape")
            parts = (data.data, data.indices, data.indptr)
            data = sparse.csr_array(parts, data.shape, np.float64, copy=True)
            if self.missing in ("zero", UNOBSERVED) or (name == "A" and self.steps.fills):
                _sum_around_gaps(data)
            data.sum_duplicates()
            if data.nnz == side.data.nnz:  # it was only unsorted
                data = data.astype(side.data.dtype, copy=False)
            squares = row_squares(data)
        if self.missing == UNOBSERVED:
            squares = row_squares(data := observed(data))
        if squares.max(initial=0) < np.inf:
            return data, squares, _NO_ROWS
        suspects = np.flatnonzero(~np.isfinite(squares))
        cells = sparse.coo_array(data[suspects])
        fills = name == "A" and self.steps.fills
        refuses_gaps = self.missing == "error" and not fills
        faults = np.isinf(cells.data) | (np.isnan(cells.data) & refuses_gaps)
        if faults.any():
            at = faults.argmax()
            row, column = suspects[cells.row[at]], side.name(int(cells.col[at]))
            transposed = self.by == "columns" and name == "A"
            where = (
                f"row {column!r}, column {row}" if transposed else f"row {row}, column {column!r}"
            )
            if side.row_keys is not None:
                where = f"row {side.row_keys.column(0)[row].as_py()!r}, column {column!r}"
            if np.isinf(cells.data[at]):
                raise InputError(f"{name} holds infinity in {where}", "remove or clip that value")
            cures: list[Words] = ["fill it", gaps.IN_MEMORY if name == "A" else gaps.SKIP_FIRST]
            cures += [gaps.UNSTORED] * side.unstored_gaps
            raise InputError(f"{name} holds a missing value (NaN or null) in {where}", *cures)
        if fills:
            return data, squares, _NO_ROWS
        data = data.copy()
        np.nan_to_num(data if is_dense(data) else data.data, copy=False)
        return data, row_squares(data), suspects[cells.row[np.isnan(cells.data)]]


def _sum_around_gaps(data: Any) -> None:
    """Add up the repeats of a CSR matrix in place. A cell is NaN only if all of them are."""
    if (is_gap := np.isnan(data.data)).any():
        counts = sparse.csr_array((1.0 - is_gap, data.indices, data.indptr), data.shape, copy=True)
        data.data[is_gap] = 0
        for matrix in (data, counts):
            matrix.sum_duplicates()
        data.data[counts.data == 0] = np.nan


def _is_empty(patterns: Any) -> bool:
    return isinstance(patterns, Sized) and not isinstance(patterns, str) and not len(patterns)


def _transposed(side: NamedMatrix, axes: Axes | None = None) -> NamedMatrix:
    data = side.data.T if is_dense(side.data) else sparse.csr_array(side.data.T)
    return NamedMatrix(data, axes=axes)


def checked_weights(values: Any, length: int) -> Array:
    try:
        weights = as_floats(values).astype(np.float64)
    except InputError as error:
        raise error.at("weights") from None
    weights = _one_each(
        "weights", np.full(length, weights) if weights.ndim == 0 else weights, length
    )
    if (bad := np.flatnonzero(~((weights >= 0) & (weights <= limits.MAX_WEIGHT)))).size:
        rule = f"weights must be finite, from 0 to {limits.MAX_WEIGHT:g}"
        raise InputError(f"the weight of row {bad[0]} is {weights[bad[0]]}; {rule}")
    return weights


def _one_each(name: str, values: Array, length: int) -> Array:
    if values.shape != (length,):
        raise InputError(
            f"{name} has shape {values.shape} but the batch has {length:,} observations",
            "give one for each",
        )
    return values


def _check_magnitude(block: Block) -> None:
    for squares in block.squares:
        ceiling = limits.MAX_SQUARE / (1 if block.weights is None else block.weights.clip(min=1))
        if (large := squares > ceiling).any():
            raise InputError(
                f"observation {block.index[large.argmax()]} is so large that sums of its squares "
                f"would overflow (the limit on a weighted norm is {limits.MAX_SQUARE**0.5:g})",
                "rescale the data",
            )
