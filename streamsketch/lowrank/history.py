"""The factor of a QB that grows with the stream, kept in pieces until it is asked for.

Each step multiplies all earlier rows of Q by one small matrix. Doing so at once would be
quadratic, so the matrices are logged, and applied in one backward pass at the end.

Every piece has one more column, the square roots of its rows' weights. A centered step subtracts
a blend of two means, and each mean is that column's product with the data.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from streamsketch.core import centering
from streamsketch.numerics.arrays import Array
from streamsketch.storage.trees import require


@dataclass
class History:
    pieces: list[Array] = field(default_factory=list)
    links: list[Array] = field(default_factory=list)
    weight: float = 0.0
    decay: float = 1.0  # since the last link

    def extend(self, old: Array, new: Array, roots: Array, centered: bool) -> None:
        """Log a step that made Q into [Q @ old; new], for new rows weighing ``roots**2``."""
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

    def scale(self, factor: float) -> None:
        self.weight *= factor
        self.decay *= factor

    def times(self, right: Array) -> tuple[Array, Array]:
        """``Q @ right``, and the square roots of all rows' weights."""
        carried = np.zeros((len(right) + 1, right.shape[1] + 1))
        carried[:-1, :-1], carried[-1, -1] = right, math.sqrt(self.decay)
        parts = []
        for piece, link in zip(reversed(self.pieces), reversed(self.links), strict=True):
            parts.append(piece @ carried)
            carried = link @ carried
        whole = np.concatenate(parts[::-1])
        return whole[:, :-1], whole[:, -1]

    def check(self, kept: int) -> None:
        columns = [1, *(piece.shape[1] for piece in self.pieces)]
        shapes = list(itertools.pairwise(columns))
        fits = [link.shape for link in self.links] == shapes and columns[-1] == kept + 1
        require(fits, "the pieces of its long factor do not fit together")
