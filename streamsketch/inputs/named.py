"""A converted batch, before validation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from streamsketch.numerics.arrays import Matrix

Names = tuple[Hashable, ...]


@dataclass(frozen=True)
class NamedMatrix:
    """A matrix with the names of its columns, if they have any. Sketches take it as a batch.

    ``open`` gives it the meaning of a dict: an absent feature is zero, and a new one is added.
    ``partial`` marks a table with a list column of only nulls, whose length is thus unknown.
    ``vector`` tells that it came with one dimension, as a single observation.
    """

    data: Matrix
    names: Names | None = None
    open: bool = False
    partial: bool = False
    vector: bool = False

    def name(self, column: int) -> Hashable:
        return column if self.names is None else self.names[column]
