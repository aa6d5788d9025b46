"""Convert dicts and frames to checked arrays, and results to the caller's kind of frame."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from river.utils import dataframe

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs import row_labels
from streamsketch.inputs.named import Names
from streamsketch.inputs.reader import Reader, checked_weights
from streamsketch.inputs.values.foreign import is_cell
from streamsketch.inputs.values.numbers import as_floats
from streamsketch.kernels.jit import uncompiled
from streamsketch.numerics.arrays import Array, Matrix

_PLAIN = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})
# A row under this norm is surely within the limit. Any other is left to the full check.
_SAFE_NORM = math.sqrt(limits.MAX_SQUARE) / 2
_READER = Reader()


class Labelled(NamedTuple):
    """A frame to learn from, with a weight for each row, and a target for each or none."""

    names: Names
    rows: Matrix
    weights: Array
    targets: Array


def _plain(value: Any) -> float:
    """A number of a plain type as a float. Anything else gives NaN, and so gets the full check."""
    try:
        return float(value) if type(value) in _PLAIN else math.nan
    except OverflowError:
        return math.nan


def read_weight(w: Any) -> float:
    if 0 <= (weight := _plain(w)) <= limits.MAX_WEIGHT:
        return weight
    return float(checked_weights(w, 1)[0])


def read_target(y: Any, weight: float) -> float:
    if abs(target := _plain(y)) < _SAFE_NORM / (1 + weight) ** 0.5:
        return target
    return float(_targets([y], np.array([weight]))[0])


def read_row(x: Mapping[Any, Any], weight: float = 1.0) -> Array:
    """The values of a dict, in its order. Whatever a sketch would refuse is refused here."""
    if not isinstance(x, dict | Mapping):
        raise InputError(
            f"expected a dict of features, got a {type(x).__name__}",
            "give a frame to the methods that end in _many",
        )
    values = tuple(x.values())
    try:
        is_plain = _PLAIN.issuperset(map(type, values))
        if is_plain and math.hypot(*values) < _SAFE_NORM / (1 + weight) ** 0.5:
            return np.frombuffer(struct.pack(f"{len(values)}d", *values))
    except OverflowError:
        pass
    for name, value in x.items():
        if not (is_cell(value) or isinstance(value, Mapping)):
            raise InputError(f"the key {name!r} holds a sequence", "give each number its own key")
    with _cure_in_pipeline(), uncompiled():  # in a list, so that it is one observation
        row: Array = _READER.read([x], weights=weight).sides[0][0]
    return row


def read_frame(X: Any, weights: Array | None = None) -> tuple[Names, Matrix]:
    """A frame's feature names and its checked values, which may share its memory."""
    _wrapped(X)
    with _cure_in_pipeline(), uncompiled():
        block = _READER.read(X, weights=weights)
    return block.given[0].names or (), block.sides[0].astype(np.float64, copy=False)


def read_labelled(X: Any, w: Any, *y: Any) -> Labelled:
    """A frame, its weights and, if the estimator is supervised, its targets."""
    _wrapped(X)
    weights = checked_weights(w, len(X))
    targets = _targets(y[0], weights) if y else np.zeros(0)
    names, rows = read_frame(X, weights)
    row_labels.warn_of_other_order(X, w=w, y=y[0] if y else None)
    return Labelled(names, rows, weights, targets)


@uncompiled()
def _targets(y: Any, weights: Array) -> Array:
    try:
        values = as_floats(y).astype(np.float64)
    except InputError as error:
        raise InputError(f"the target y must be a real number: {error.cause}") from None
    if values.shape not in ((len(weights),), (len(weights), 1)):
        raise InputError(
            f"y has shape {values.shape}, for {len(weights):,} row{'s' * (len(weights) != 1)}",
            "give one number for each row, and each further target its own estimator",
        )
    if (bad := np.flatnonzero(~np.isfinite(values))).size:
        what = "missing" if np.isnan(values.flat[bad[0]]) else "infinite"
        raise InputError(
            f"the target y is {what}" + f" in row {bad[0]}" * (len(values) > 1),
            "learn only the rows whose target is known",
        )
    try:
        return np.asarray(_READER.read(values.reshape(-1, 1), weights=weights).sides[0][:, 0])
    except InputError as error:
        raise error.at("the target y") from None


def frame_like(X: Any, values: Array, columns: Sequence[str]) -> Any:
    if isinstance(X, pa.RecordBatch | pa.Table):
        return type(X).from_arrays(list(np.ascontiguousarray(values.T)), names=list(columns))
    return dataframe.to_native_frame(values, like=_wrapped(X), columns=columns)


def series_like(X: Any, values: Array, name: str) -> Any:
    if isinstance(X, pa.RecordBatch):
        return pa.array(values)
    return dataframe.to_native_series(values, name=name, like=_wrapped(X))


def _wrapped(X: Any) -> Any:
    if isinstance(X, pa.RecordBatch | pa.Table):
        X = pa.table({})  # only its kind matters
    try:
        return dataframe.into_frame(X)
    except TypeError:
        raise InputError(
            f"expected a pandas, Polars or Arrow frame, got a {type(X).__name__}",
            "build or collect one",
            "give a dict to the methods that end in _one",
        ) from None
    except ValueError as error:
        raise InputError(f"the frame cannot be read: {error}") from None


@contextmanager
def _cure_in_pipeline() -> Iterator[None]:
    """Replace advice to use the arguments of a sketch, which the estimators do not have."""
    try:
        yield
    except InputError as error:
        named = {setting.name for remedy in error.remedies for setting in remedy.settings}
        if "missing" in named:
            fill = "fill it first, as river's preprocessing.StatImputer does for None (not NaN)"
            cures = fill, "leave the feature out, which counts as zero"
        elif "features" in named:
            cures = "encode it first", "drop it with compose.Discard"
        else:
            raise
        raise error.with_remedies(*cures) from None
