"""Convert any input of a sketch to a matrix and column names that scikit-learn can check."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.containers import adapt
from streamsketch.inputs.convert import convert
from streamsketch.inputs.named import Axes, Axis
from streamsketch.inputs.selection import Selection
from streamsketch.inputs.values.foreign import has


def parts_of(X: Any) -> tuple[Iterable[Any], int | None]:
    """The slices and the length of an array that may be on disk; else ``[X]`` and None."""
    shape = tuple(X.shape or ()) if adapt(X).is_lazy and has(X, "shape") else ()
    if len(shape) == 2 and all(size > 0 for size in shape):
        return adapt(X).slices("rows"), int(shape[0])
    return [X], None


def read(X: Any) -> tuple[Any, Any, Axes | None]:
    """The values of ``X``, an object from which scikit-learn reads its names, and its axes."""
    if type(X) is np.ndarray and X.dtype.kind in "biuf":
        return X, X, None
    try:
        (given,) = convert(X, None, Selection())
    except InputError:
        if _is_left_to_sklearn(X):
            return X, X, _as_axes(list(getattr(X, "columns", ())))
        raise
    values = given.data
    if sparse.issparse(X) and X.dtype == np.float32:
        values = values.astype(np.float32, copy=False)
    if given.vector:  # keep it one-dimensional, so that scikit-learn refuses it in its own words
        values = (values.toarray() if sparse.issparse(values) else values)[0]
    pandas, names = sys.modules.get("pandas"), given.names or ()
    if has(X, "columns", "shape") and not adapt(X).is_scan and X.shape[1:] == (len(names),):
        return values, X, _as_axes(names)
    if pandas is None or not names or not all(isinstance(name, str) for name in names):
        return values, values, given.axes or _as_axes(names)
    return values, pandas.DataFrame(np.empty((0, len(names))), columns=list(names)), given.axes


def _as_axes(names: Sequence[Hashable]) -> Axes | None:
    """scikit-learn checks only names that are text, so any others are lined up as coordinates."""
    if all(isinstance(name, str) for name in names):
        return None
    return (Axis("columns", len(names), np.fromiter(names, object, len(names))),)


def _is_left_to_sklearn(X: Any) -> bool:
    """scikit-learn reads numbers written as text, and has its own errors for NumPy's arrays."""
    if type(X) is np.ndarray:
        return X.dtype.kind in "OUSc"
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        if not adapt(X).is_scan:
            cells = np.asarray(X)
            return cells.dtype.kind in "OUS" and cells.astype(float).ndim == 2
    return False
