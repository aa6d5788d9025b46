"""An approximate count that says how far off it is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from streamsketch.core.result import Result
from streamsketch.core.saving import Restore
from streamsketch.inputs.named import Names
from streamsketch.storage.trees import Tree, from_names, to_names


@dataclass(frozen=True, eq=False, repr=False)
class Count(Result):
    """An approximate count, or an array of them with ``per="feature"``.

    ``error`` is the standard deviation of ``value``. After merges it is usually too high, and
    after decay or fractional weights it assumes that each feature's share of the stream has been
    steady. ``features`` names the entries, if the features had names.
    """

    value: Any
    error: Any
    features: Names | None = None

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"<Count of {len(self.value):,} features, {self.value.sum():,.0f} in all>"
        return f"<Count {self.value:,.0f} ± {self.error:,.0f}>"

    def _to_tree(self) -> Tree:
        return {"value": self.value, "error": self.error, "features": from_names(self.features)}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        return cls(tree["value"], tree["error"], to_names(tree["features"]))
