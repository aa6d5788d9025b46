"""Whatever a sketch reads, as the matrices and the names that scikit-learn can check."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs import sources
from streamsketch.inputs.convert import convert
from streamsketch.inputs.kinds import Kind, has, kind_of
from streamsketch.inputs.selection import Selection


def parts_of(X: Any) -> tuple[Iterable[Any], int | None]:
    """An array that may be on disk in slices, and its length. Anything else is one part."""
    is_foreign = kind_of(X) in (Kind.ARRAY, Kind.ANNOTATED) and not isinstance(X, np.ndarray)
    shape = tuple(X.shape or ()) if is_foreign and has(X, "shape") else ()
    if len(shape) == 2 and all(size > 0 for size in shape):
        return sources.slices(X, "rows"), int(shape[0])
    return [X], None


def read(X: Any) -> tuple[Any, Any]:
    """The values of ``X``, and something in which scikit-learn finds the names of its columns."""
    if type(X) is np.ndarray and X.dtype.kind in "biuf":
        return X, X
    try:
        (given,) = convert(X, None, Selection())
    except InputError:
        if _is_left_to_sklearn(X):
            return X, X
        raise
    values = given.data
    if sparse.issparse(X) and X.dtype == np.float32:
        values = values.astype(np.float32, copy=False)
    if given.vector:  # which scikit-learn refuses, with its usual advice
        values = (values.toarray() if sparse.issparse(values) else values)[0]
    pandas, names = sys.modules.get("pandas"), given.names or ()
    is_frame = kind_of(X) in (Kind.FRAME, Kind.TABLE, Kind.ARROW) and has(X, "columns", "shape")
    if is_frame and X.shape[1] == len(names):
        return values, X
    if pandas is None or not names or not all(isinstance(name, str) for name in names):
        return values, values
    return values, pandas.DataFrame(np.empty((0, len(names))), columns=list(names))


def _is_left_to_sklearn(X: Any) -> bool:
    """It reads numbers that are written as text, and has errors of its own for NumPy's arrays."""
    if type(X) is np.ndarray:
        return X.dtype.kind in "OUSc"
    with contextlib.suppress(TypeError, ValueError, RuntimeError):
        if kind_of(X) in (Kind.FRAME, Kind.ARROW, Kind.TABLE, Kind.SEQUENCE, Kind.ARRAY):
            cells = np.asarray(X)
            return cells.dtype.kind in "OUS" and cells.astype(float).ndim == 2
    return False
