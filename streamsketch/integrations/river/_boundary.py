"""Convert dicts and frames to checked arrays, and results to the caller's kind of frame."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from river.utils import dataframe

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs.named import Names
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.values.foreign import is_cell
from streamsketch.numerics.arrays import Array, Matrix

_PLAIN = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})
# A row under this norm is surely within the limit. Any other is left to the full check.
_SAFE_NORM = math.sqrt(limits.MAX_SQUARE) / 2
_READER = Reader()


def read_row(x: Mapping[Any, Any]) -> Array:
    """The values of a dict, in its order. Whatever a sketch would refuse is refused here."""
    if not isinstance(x, dict | Mapping):
        raise InputError(
            f"expected a dict of features, got a {type(x).__name__}",
            "give a frame to the methods that end in _many",
        )
    values = tuple(x.values())
    try:
        if _PLAIN.issuperset(map(type, values)) and math.hypot(*values) < _SAFE_NORM:
            return np.frombuffer(struct.pack(f"{len(values)}d", *values))
    except OverflowError:
        pass
    for name, value in x.items():
        if not (is_cell(value) or isinstance(value, Mapping)):
            raise InputError(f"the key {name!r} holds a sequence", "give each number its own key")
    with _cure_in_pipeline():
        row: Array = _READER.read([x]).sides[0][0]  # in a list, so that it is one observation
    return row


def read_frame(X: Any) -> tuple[Names, Matrix]:
    """A frame's feature names and its checked values, which may share its memory."""
    _wrapped(X)
    with _cure_in_pipeline():
        block = _READER.read(X)
    return block.given[0].names or (), block.sides[0].astype(np.float64, copy=False)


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
            fill = "fill it first, as preprocessing.StatImputer does if it is None and not NaN"
            cures = fill, "leave the feature out"
        elif "features" in named:
            cures = "encode it first", "drop it with compose.Discard"
        else:
            raise
        raise error.with_remedies(*cures) from None
