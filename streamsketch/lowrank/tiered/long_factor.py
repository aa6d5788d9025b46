"""The factor of a QB that grows with the stream, kept in pieces until it is asked for.

Q has a column for each row of every tier. A step multiplies the last columns of all earlier rows
of Q by one small matrix. Doing so at once would be quadratic, so the matrices are logged, and
applied in one backward pass at the end.

Every piece has one more column, the square roots of its rows' weights. A centered step subtracts
a blend of two means, and each mean is that column's product with the data.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from streamsketch.core import centering
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import require
from streamsketch.subspace.range_finder import RangeStep


@dataclass
class LongFactor:
    """``pieces`` are blocks of Q's rows, and ``links`` the small matrices logged with them."""

    pieces: list[Array] = field(default_factory=list)
    links: list[Array] = field(default_factory=list)
    weight: float = weighted(1, default=0.0)
    decay: float = weighted(1, default=1.0)  # since the last link
    not_copied = ("pieces", "links")

    def extend(self, old: Array, new: Array, roots: Array, centered: bool) -> None:
        """Log a step that made Q's last columns T into [T @ old; new], with weights roots²."""
        link = np.zeros((len(old) + 1, old.shape[1] + 1))
        link[:-1, :-1], link[-1, -1] = old, 1.0
        weight = float(roots @ roots)
        if centered and weight:
            pull, along = centering.pull(self.weight, weight), roots @ new
            new = new - np.outer(roots, along * ((1 - pull) / weight))
            if self.weight:
                link[-1, :-1] = -along * (pull / self.weight)
        link[-1] *= math.sqrt(self.decay)
        self.pieces.append(np.column_stack([new, roots]))
        self.links.append(link)
        self.weight, self.decay = self.weight + weight, 1.0

    def take(self, step: RangeStep, block: WeightedBlock, centered: bool) -> None:
        """Log a step that took a block."""
        old, new = np.split(step.q().T, [-len(block)])
        self.extend(old, new, np.sqrt(block.source.weights_or_ones()), centered)

    def rotate(self, rotation: Array, after: int = 0) -> None:
        """Log a step that took no new rows, and left the last ``after`` columns of Q alone."""
        old = np.pad(rotation, (0, after))
        old[len(rotation) :, rotation.shape[1] :] = np.eye(after)
        self.extend(old, np.zeros((0, old.shape[1])), np.zeros(0), False)

    def permute(self, order: Array) -> None:
        """Log a new order of Q's columns."""
        if len(moved := np.flatnonzero(np.diff(order) < 0)):
            first = int(order[moved + 1].min())
            self.rotate(np.eye(len(order) - first)[:, order[first:] - first])

    def absorb(self, other: LongFactor, columns: int, centered: bool) -> None:
        """Append the rows of another Q. Centered, the mean correction gets a column before its."""
        new, roots = other.times(np.eye(columns))
        if centered:
            new = np.column_stack([roots / (np.linalg.norm(roots) or 1.0), new])
        self.extend(np.zeros((0, new.shape[1])), new, roots, centered)

    def times(self, right: Array) -> tuple[Array, Array]:
        """``Q @ right``, and the square roots of all rows' weights."""
        carried = np.zeros((len(right) + 1, right.shape[1] + 1))
        carried[:-1, :-1], carried[-1, -1] = right, math.sqrt(self.decay)
        parts = []
        for piece, link in zip(reversed(self.pieces), reversed(self.links), strict=True):
            others, last = np.split(carried, [len(carried) - link.shape[1]])
            parts.append(piece @ last)
            carried = np.concatenate([others, link @ last])
        whole = np.concatenate(parts[::-1])
        return whole[:, :-1], whole[:, -1]

    def check(self, kept: int) -> None:
        columns, fits = 1, len(self.pieces) == len(self.links)
        for piece, link in zip(self.pieces, self.links, strict=False):
            fits &= 0 < len(link) <= columns and 0 < link.shape[1] == piece.shape[1]
            columns += link.shape[1] - len(link)
        require(fits and columns == kept + 1, "the pieces of its long factor do not fit together")
