"""What all results share: they cannot be changed, and they export alike."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.core.saving import Savable
from streamsketch.display.summary import as_html
from streamsketch.numerics.arrays import Array
from streamsketch.storage import archive
from streamsketch.storage.trees import require, to_names


class Result(Savable):
    """A base for frozen dataclasses, which makes their arrays read-only too."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def to_bytes(self) -> bytes:
        """The result in the saved format, which `from_bytes` opens."""
        return archive.pack(_for_json(self._saved()))

    def _repr_html_(self) -> str:
        return as_html(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the state in a pickle of format 1."""
        vars(self).update(state)
        self.__post_init__()


def _for_json(node: Any) -> Any:
    """JSON has no infinity, so that goes in an array of no dimensions."""
    if isinstance(node, dict):
        return {name: _for_json(value) for name, value in node.items()}
    if isinstance(node, list | tuple):
        return list(map(_for_json, node))
    node = node.item() if isinstance(node, np.generic) else node
    return np.array(node) if isinstance(node, float) and not math.isfinite(node) else node


def saved_array(array: Any, *shape: int | None, kinds: str = "f", nan: bool = False) -> Array:
    """An array of a saved result, checked. ``None`` in ``shape`` stands for any length."""
    require(isinstance(array, np.ndarray) and array.ndim == len(shape), "an array is missing")
    fits = all(wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True))
    require(fits, f"an array has shape {array.shape} where {shape} belongs")
    require(array.dtype.kind in kinds, f"an array has the wrong type, {array.dtype}")
    require(bool((~np.isinf(array) if nan else np.isfinite(array)).all()), "an array is not finite")
    return np.asarray(np.require(array, requirements="A"))


def saved_number(value: Any, *, least: float = 0.0, infinite: bool = False) -> float:
    value = value.item() if isinstance(value, np.ndarray) and not value.ndim else value
    is_real = isinstance(value, int | float | np.floating) and not isinstance(value, bool)
    require(is_real, "a number has the wrong type")
    require(value >= least and (infinite or math.isfinite(value)), "a number is out of range")
    return float(value)


def saved_count(value: Any, least: int = 0) -> int:
    require(type(value) is int and value >= least, "a count is out of range")
    return int(value)


def saved_names(text: Any, width: int) -> tuple[Hashable, ...] | None:
    names = to_names(text)
    require(names is None or len(set(names)) == len(names) == width, "its names are miscounted")
    return names


def label_column(names: Sequence[Hashable] | None, places: Array) -> pa.Array:
    """An Arrow column of the names at ``places``: integers if all names are, and else text."""
    if names is None:
        return pa.array(places)
    if all(type(name) is int and abs(name) < 2**63 for name in names):
        return pa.array([names[place] for place in places], pa.int64())
    return pa.array([str(names[place]) for place in places], pa.string())


def feature_table(features: Sequence[Hashable] | None, names: Sequence[str], values: Array) -> Any:
    """A row for each feature: its name (or number) as text, then the columns of ``values``."""
    label = "feature"
    while label in names:
        label = f"_{label}"
    labels = pa.array(map(str, range(len(values)) if features is None else features), pa.string())
    return pa.Table.from_arrays([labels, *np.ascontiguousarray(values.T)], [label, *names])
