"""The result of a Morris counter: an approximate count with its error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsketch.core.result import Result, saved_array, saved_names, saved_number
from streamsketch.core.saving import Restore
from streamsketch.inputs.named import Names
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import Tree, from_names, require


@dataclass(frozen=True, eq=False, repr=False)
class Count(Result):
    """An approximate count, or an array of them with ``per="feature"``.

    Attributes
    ----------
    value
        The unbiased estimate.
    error
        The standard deviation of ``value``. After merges it is usually too high, and after decay
        or fractional weights it assumes that each feature's share of the stream has been steady.
    features
        The names of the entries, or None if the features had none.
    """

    value: float | Array
    error: float | Array
    features: Names | None = None
    _steps: tuple[Step, ...] = ()

    @property
    def preprocess(self) -> list[Step]:
        """The steps that were applied to the rows, as they were learned."""
        return list(self._steps)

    def __repr__(self) -> str:
        if isinstance(self.value, np.ndarray):
            return f"<Count of {len(self.value):,} features, {self.value.sum():,.0f} in all>"
        return f"<Count {self.value:,.0f} ± {self.error:,.0f}>"

    def _to_tree(self) -> Tree:
        tree = {"value": self.value, "error": self.error, "features": from_names(self.features)}
        return pipeline.saved(tree | {"preprocess": self._steps})

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        steps = pipeline.from_trees(tree["preprocess"])
        if not np.ndim(tree["value"]):
            require(tree["features"] is None, "its names are miscounted")
            return cls(saved_number(tree["value"]), saved_number(tree["error"]), None, steps)
        value = saved_array(tree["value"], None)
        error = saved_array(tree["error"], len(value))
        require(bool((value >= 0).all() and (error >= 0).all()), "a number is out of range")
        return cls(value, error, saved_names(tree["features"], len(value)), steps)
