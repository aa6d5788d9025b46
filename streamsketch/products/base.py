"""What the product sketches have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.checks import limits, settings
from streamsketch.core.folding import State
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.rows import Rows, Scaled
from streamsketch.products.accuracy import Bound, Spread
from streamsketch.products.product import Origin, Product
from streamsketch.subspace.range_finder import Operator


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
            "preprocess": self._reader.steps.steps,
            "weight": float(tally.weight),
            "means": [tally.mean(*side) for side in sides],
            "scales": [tally.deviations(*side) for side in sides],
            "origin": Origin(len(names) == 1, self._center, tally.moments is not None),
        }

    def _scales(self) -> Sides | None:
        """What each side's features are divided by so far, if the sketch scales."""
        if (moments := self._tally.moments) is None:
            return None
        sides = range(len(moments.means))
        return Sides(moments.scales(self._tally.weight, self._center, side) for side in sides)

    def _scaled(self, sides: Sequence[Array]) -> Sides:
        """Rows of A and of B, in the units of the result."""
        return Sides(sides if (s := self._scales()) is None else map(np.divide, sides, s))

    def _scaled_rows(self, sides: Sequence[Rows]) -> Sequence[Operator]:
        """As `_scaled`, without forming anything."""
        return sides if (scales := self._scales()) is None else list(map(Scaled, sides, scales))

    def _energy(self, block: WeightedBlock | None = None) -> Array:
        """‖A‖² and ‖B‖² in the units of the result, of one block or of the stream so far."""
        if (scales := self._scales()) is None:
            return (self._tally if block is None else block).energy
        if block is None:
            parts = [self._tally.by_feature(0), self._tally.by_feature(-1)]
        else:
            parts = [block.by_feature, block.by_target]
        sides = zip(parts, scales, strict=False)
        return np.array([(energies / scale / scale).sum() for energies, scale in sides])

    @property
    def _magnitude(self) -> float:
        """‖A‖ ‖B‖."""
        energy = self._energy()
        return math.sqrt(energy[0]) * math.sqrt(energy[-1])


class SizedProductSketch(ProductSketch[State]):
    @property
    def size(self) -> int:
        return int(self._options["size"])


def scale_and_precision(scale: bool, precision: str) -> dict[str, Any]:
    """Both options, checked. Scaling means float64, since rounding is counted in fixed units."""
    scale, precision = settings.flag("scale", scale), settings.precision(precision)
    return {"scale": scale, "precision": "double" if scale else precision}
