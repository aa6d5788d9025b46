"""A user's own values in a saved sketch: JSON text in a byte array, apart from the header."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from streamsketch.errors import SketchError
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import require

_DEEPEST = 100


def encode(metadata: dict[str, Any]) -> Array:
    """The metadata as JSON bytes. Refuse what would come back changed, except for tuples."""
    return np.frombuffer(json.dumps(_checked(metadata, "metadata", 0)).encode(), np.uint8)


def decode(text: Array) -> dict[str, Any]:
    metadata = json.loads(text.tobytes())
    require(isinstance(metadata, dict), "its metadata is not a dict")
    return dict(metadata)


def _checked(value: Any, place: str, depth: int) -> Any:
    if depth > _DEEPEST:
        raise SketchError(
            f"the metadata holds itself, or is over {_DEEPEST} levels deep", "flatten it"
        )
    if isinstance(value, dict):
        for key in value:
            if not isinstance(key, str):
                raise SketchError(
                    f"{place} has the key {key!r:.40}, and JSON's keys are text", "use str(key)"
                )
        return {key: _checked(item, f"{place}[{key!r}]", depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_checked(item, f"{place}[{i}]", depth + 1) for i, item in enumerate(value)]
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    raise SketchError(
        f"{place} is {value!r:.40}, which JSON cannot hold",
        "use text, finite numbers, booleans, None, lists and dicts",
    )
