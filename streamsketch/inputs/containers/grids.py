"""The names and axes of an array, which go with each of its slices."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.named import Axes, NamedMatrix, Names
from streamsketch.inputs.values import numbers


@dataclass(frozen=True)
class Labels:
    """An array's names and axes, as in `NamedMatrix`. Call it on a slice to get that batch.

    If it ``flattens``, the slice may have any shape: its values are the features in C order.
    """

    names: Names | None = None
    axes: Axes | None = None
    row_axes: Axes | None = None
    vector: bool = False
    flattens: bool = False

    def __call__(self, part: Any) -> NamedMatrix:
        if self.flattens:
            width = math.prod(axis.length for axis in self.axes or ())
            part = numbers.gathered(part)
            part = numbers.workable(part) if sparse.issparse(part) else part
            part = part.reshape(math.prod(part.shape) // max(width, 1), width)
        data = numbers.from_array(part).data
        return NamedMatrix(
            data, self.names, vector=self.vector, axes=self.axes, row_axes=self.row_axes
        )


def flattening(axes: Axes, feature_dims: int, names: Names | None) -> Labels:
    """The labels of an array with these ``axes``, whose last ``feature_dims`` are the features."""
    shape = tuple(axis.length for axis in axes)
    if feature_dims > len(axes):
        raise InputError(
            f"feature_dims={feature_dims} needs an array of at least {feature_dims} dimensions, "
            f"but this one has shape {shape}",
            "reshape each observation to the features' shape",
        )
    features = axes[len(axes) - feature_dims :]
    check_known(shape, *range(len(axes) - feature_dims, len(axes)))
    return Labels(names, features, vector=feature_dims == len(axes), flattens=True)


def check_known(shape: tuple[Any, ...], *feature_axes: int) -> None:
    if any(math.isnan(shape[k]) for k in feature_axes):
        raise InputError(
            f"the number of features in this Dask array of shape {shape} is unknown",
            "call x.compute_chunk_sizes() first",
        )


def dims_of_b(a: Any, b: Any, feature_dims: int | None) -> int | None:
    """B begins with the axes of A's observations, and any after those are its features."""
    if feature_dims is None or not hasattr(a, "shape") or not hasattr(b, "shape"):
        return None
    lead = tuple(a.shape)[:-feature_dims]
    is_plain = len(lead) < 2 and len(b.shape) <= len(lead) + 1
    return None if is_plain or tuple(b.shape)[: len(lead)] != lead else len(b.shape) - len(lead)
