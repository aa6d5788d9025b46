"""The form in which scores are given: their scale, their type and their columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.checks import settings
from streamsketch.errors import InputError, SketchError
from streamsketch.numerics.arrays import Array

_TYPES = ("float64", "float32", "float16")


@dataclass(frozen=True)
class Style:
    """The options of ``transform`` and ``scores``; see there."""

    whiten: bool = False
    normalize: bool = False
    dtype: str = "float64"
    as_list: str | None = None

    @classmethod
    def checked(cls, whiten: Any, normalize: Any, dtype: Any, as_list: Any = None) -> Style:
        if as_list is not None and not (isinstance(as_list, str) and as_list):
            raise SketchError(f'as_list must be the name of a column, such as "v", not {as_list!r}')
        flags = settings.flag("whiten", whiten), settings.flag("normalize", normalize)
        return cls(*flags, _type_name(dtype), as_list)

    def apply(self, scores: Array, divisors: Array) -> Array:
        """Finish scores that have a row for each component. ``divisors`` are what whitens them."""
        if self.whiten:
            scores /= divisors[:, None]
        if self.normalize:
            lengths = np.sqrt(np.einsum("ki,ki->i", scores, scores))
            scores /= np.where(lengths > 0, lengths, 1.0)
        if self.dtype == "float64":
            return scores
        with np.errstate(over="ignore"):
            narrow = scores.astype(self.dtype)
        if np.isinf(narrow).any():
            raise InputError(f"a score is too large for {self.dtype}; use a wider dtype, or whiten")
        return narrow

    def schema(self, names: list[str]) -> pa.Schema:
        """That of the scores of the components with these names."""
        kind = pa.type_for_alias(self.dtype)
        if self.as_list is None:
            return pa.schema((name, kind) for name in names)
        return pa.schema([(self.as_list, pa.list_(kind, len(names)))])

    def columns(self, scores: Array, valid: pa.Buffer | None) -> list[pa.Array]:
        """The scores as Arrow arrays. ``valid`` has a bit for each observation that has any."""
        kind, (rank, length) = pa.type_for_alias(self.dtype), scores.shape
        if self.as_list is None:
            rows = np.ascontiguousarray(scores)
            return [pa.Array.from_buffers(kind, length, [valid, pa.py_buffer(row)]) for row in rows]
        flat = pa.array(scores.T.ravel(), kind)
        return [pa.Array.from_buffers(pa.list_(kind, rank), length, [valid], children=[flat])]


def _type_name(dtype: Any) -> str:
    try:
        name = np.dtype(dtype.to_pandas_dtype() if isinstance(dtype, pa.DataType) else dtype).name
    except (TypeError, ValueError, NotImplementedError):
        name = dtype
    return settings.choice("dtype", name, _TYPES)
