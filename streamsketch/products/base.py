"""What the product sketches, and their algorithms, have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.checks import limits, settings
from streamsketch.core.algorithm import Algorithm, Chosen, State
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import SketchError
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.rows import Rows, Scaled
from streamsketch.products.accuracy import Bound, Spread
from streamsketch.products.product import Origin, Product
from streamsketch.subspace.range_finder import Operator


class ProductSketch(MatrixSketch[Product]):
    """A sketch of AᵀB, or of AᵀA if it is given no B."""


class SizedProductSketch(ProductSketch):
    @property
    def size(self) -> int:
        """The ``size`` with which it was built, or to which it was resized."""
        return int(self._driver.settings.size)


class ProductAlgorithm(Algorithm[Chosen, State, Product]):
    takes_pairs = True
    method: str | None = None  # its name for `matmul`

    def product(self, sides: Sequence[Array], spread: Spread, bound: Bound, **more: Any) -> Product:
        """The result for the estimate ``sides[0].T @ sides[-1]``."""
        self.require_magnitude()
        return Product(sides[0].T, sides[-1], spread, bound, **self.labels(), **more)

    def require_magnitude(self) -> None:
        if 0 < self.magnitude < limits.MIN_SQUARE:
            raise SketchError(
                f"the data is so small (‖A‖‖B‖ = {self.magnitude:.3g}) that its squared error "
                "would underflow",
                "rescale it",
            )

    def labels(self) -> dict[str, Any]:
        names = [features.names for features in self.context.features]
        tally, sides = self.tally, [(side, self.context.seen_widths[side]) for side in (0, -1)]
        return {
            "method": self.method,
            "count": self.tally.count,
            "features": names[0],
            "targets": names[-1],
            "preprocess": self.context.reader.steps.steps,
            "weight": tally.result_weights,
            "means": [tally.mean(*side) for side in sides],
            "scales": [tally.deviations(*side) for side in sides],
            "origin": Origin(len(names) == 1, self.context.centered, tally.moments is not None),
        }

    def scaled(self, sides: Sequence[Array]) -> Sides:
        """Rows of A and of B, in the units of the result."""
        return Sides(sides if (s := self.tally.scales()) is None else map(np.divide, sides, s))

    def scaled_rows(self, sides: Sequence[Rows]) -> Sequence[Operator]:
        """As `scaled`, without forming anything."""
        return sides if (s := self.tally.scales()) is None else list(map(Scaled, sides, s))

    def energy(self, block: WeightedBlock | None = None) -> Array:
        """‖A‖² and ‖B‖² in the units of the result, of one block or of the stream so far."""
        if (scales := self.tally.scales()) is None:
            return (self.tally if block is None else block).energy
        if block is None:
            parts = [self.tally.by_feature(0), self.tally.by_feature(-1)]
        else:
            parts = [block.by_feature, block.by_target]
        sides = zip(parts, scales, strict=False)
        return np.array([(energies / scale / scale).sum() for energies, scale in sides])

    @property
    def magnitude(self) -> float:
        """‖A‖ ‖B‖."""
        energy = self.energy()
        return math.sqrt(energy[0]) * math.sqrt(energy[-1])


def cannot_grow(size: int, wanted: int, loss: str) -> SketchError:
    """The refusal of ``resized``, where ``loss`` says what the sketch has already dropped."""
    return SketchError(
        f"cannot grow from size {size} to {wanted}: {loss}",
        f"sketch the data again with size {wanted}",
        f"to merge, shrink the larger sketches with resized({size})",
    )


def scale_and_precision(scale: bool, precision: str) -> dict[str, Any]:
    """Both options, checked. Scaling means float64, since rounding is counted in fixed units."""
    scale, precision = settings.flag("scale", scale), settings.precision(precision)
    return {"scale": scale, "precision": "double" if scale else precision}
