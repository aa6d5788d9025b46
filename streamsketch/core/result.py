"""What all results share: they cannot be changed, and they export alike."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.core.saving import Savable
from streamsketch.numerics.arrays import Array


class Result(Savable):
    """A base for frozen dataclasses, which makes their arrays read-only too."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the state in a pickle of format 1."""
        vars(self).update(state)
        self.__post_init__()


def feature_table(features: Sequence[Hashable] | None, names: Sequence[str], values: Array) -> Any:
    """A row for each feature: its name (or number) as text, then the columns of ``values``."""
    label = "feature"
    while label in names:
        label = f"_{label}"
    labels = pa.array(map(str, range(len(values)) if features is None else features), pa.string())
    return pa.Table.from_arrays([labels, *np.ascontiguousarray(values.T)], [label, *names])
