"""The CX decomposition: a matrix in terms of a few of its own columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamsketch.checks import settings
from streamsketch.display.text import brief
from streamsketch.errors import SketchError
from streamsketch.inputs.named import Names
from streamsketch.numerics.arrays import Array


class CX(NamedTuple):
    """A ≈ ``A[:, indices] @ X``. ``names`` are those columns' names, or None."""

    indices: Array
    names: Names | None
    X: Array

    def __repr__(self) -> str:
        chosen = f"indices={brief(self.indices.tolist())}, names={brief(self.names)}"
        return f"CX({chosen}, X=<{len(self.X):,} x {self.X.shape[1]:,}>)"


CX.__module__ = "streamsketch"  # so that pickles hold no private name


def choose_columns(b: Array, n: int, names: Names | None, most: int) -> CX:
    """Choose ``n`` columns of B by pivoted QR. As A ≈ QB, the same columns nearly span A.

    No factorization of A has a rank above ``most``.
    """
    from scipy.linalg import qr

    if settings.whole("n", n) > len(b):
        raise SketchError(
            f"a factorization of rank {len(b)} cannot choose {n} columns",
            f"ask for at most {len(b)}",
            *["use a larger rank"] * (n <= most),
        )
    indices = qr(b, mode="r", pivoting=True)[1][:n].astype(np.intp)
    x = np.linalg.lstsq(b[:, indices], b, rcond=1e-13)[0]
    return CX(indices, None if names is None else tuple(names[j] for j in indices), x)
