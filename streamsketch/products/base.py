"""What the product sketches have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from streamsketch.checks import limits
from streamsketch.core.matrix_sketch import MatrixSketch, State
from streamsketch.errors import SketchError
from streamsketch.numerics.arrays import Array
from streamsketch.products.accuracy import Bound, Spread
from streamsketch.products.product import Product


class ProductSketch(MatrixSketch[Product, State]):
    _takes_pairs = True

    def _product(
        self, sides: Sequence[Array], spread: Spread, bound: Bound, **more: Any
    ) -> Product:
        """The result for the estimate ``sides[0].T @ sides[-1]``."""
        if 0 < self._magnitude < limits.MIN_SQUARE:
            raise SketchError(
                f"the data is so small (‖A‖‖B‖ = {self._magnitude:.3g}) that its squared error "
                "would underflow; rescale it"
            )
        return Product(sides[0].T, sides[-1], spread, bound, **self._labels(), **more)

    def _labels(self) -> dict[str, Any]:
        names = [features.names for features in self._features]
        tally, sides = self._tally, [(side, self._widths[side]) for side in (0, -1)]
        return {
            "count": self.count,
            "features": names[0],
            "targets": names[-1],
            "weight": float(tally.weight),
            "means": [tally.mean(*side) for side in sides],
            "scales": [tally.deviations(*side) for side in sides],
        }

    @property
    def _magnitude(self) -> float:
        """‖A‖ ‖B‖."""
        return math.sqrt(self._tally.energy[0]) * math.sqrt(self._tally.energy[-1])
