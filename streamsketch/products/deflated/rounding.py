"""What float32 products have cost a deflated product, as measured in float64.

A step should keep K = QᵀM, and keeps K + E. That moves the estimate of AᵀB by about
K_AᵀE_B + E_AᵀK_B. No formula gives E: on nearly equal rows the roundings of a sum pile up instead
of cancelling, as far as the BLAS in use lets them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streamsketch.core.state import weighted
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.numerics.randomness import bits, counters
from streamsketch.products.deflated.balanced import Balanced
from streamsketch.subspace.range_finder import Step


@dataclass
class Rounding:
    """The rounding errors of the product and of each side's ‖K‖², summed over the steps."""

    product: float = weighted(1)
    energy: Array = weighted(1)

    @classmethod
    def blank(cls, sides: int) -> Rounding:
        return cls(0.0, np.zeros(sides))

    @classmethod
    def of(cls, step: Step, old: Sides, joint: Balanced, key: int) -> Rounding:
        """Measure a step's rounding: recompute one random combination of K's rows for each side.

        Each row's coefficient is its norm on that side, with a random sign. So the combination
        for A differs from its float64 value, in the columns of B, by about ‖K_AᵀE_B‖.
        """
        new = joint.split(step.kept)
        signs = 1.0 - 2.0 * (bits(np.uint64(key), counters(len(step.kept))) & 1)
        coefficients = np.array([np.linalg.norm(kept, axis=1) * signs for kept in new])
        weights = coefficients @ step.rotation
        weights = weights if step.basis is None else weights @ step.basis
        of_kept, of_block = np.split(weights, [len(old[0])], axis=1)
        buckets, gaps = np.tile(np.arange(len(new)), (len(joint), 1)), []
        for before, after, rows in zip(old, new, joint.sides, strict=True):
            gap = of_kept @ before - coefficients @ after
            rows.scatter_add(gap, buckets, np.ascontiguousarray(of_block.T))
            gaps.append(np.linalg.norm(gap, axis=1))
        # A trace is at most √rank times the Frobenius norm.
        energy = 2 * math.sqrt(len(signs)) * np.diagonal(gaps)
        return cls(float(gaps[0][-1] + gaps[-1][0]), energy)

    def add(self, other: Rounding) -> None:
        self.product += other.product
        self.energy = self.energy + other.energy
