"""What a low-rank product under ``scale=True`` does when its features' scales move.

The tiers and the probes are held in the scales known so far. The tiers convert exactly, and so does
the A side of the probed error EΩ. Its B side cannot, since Ω has summed over B's features: the
error so far is multiplied by the root mean square of their changes instead. That is exact if they
all change alike, and `Scaling.slack` bounds what it can have cost otherwise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.core.state import weighted
from streamsketch.inputs.features import Features
from streamsketch.numerics.arrays import Array, Sides
from streamsketch.products.lowrank.probes import Probes
from streamsketch.subspace.tiers import Tiers


@dataclass
class Scaling:
    """``scales`` are those that the state is in, with zero for a feature that has no part in it.

    ``slack`` bounds the distance between the true error and the one that the probes measure.
    """

    scales: Sides = weighted(0)
    slack: float = weighted(1, default=0.0)

    @classmethod
    def blank(cls, widths: Sequence[int]) -> Scaling:
        return cls(Sides(map(np.zeros, widths)))

    def convert(
        self, tiers: Tiers, probes: Probes, targets: Features, scales: Sides, live: Sequence[Array]
    ) -> None:
        """Go over to ``scales``. ``live`` marks the features that are not all zero by now."""
        ratios = [old / new for old, new in zip(self.scales, scales, strict=True)]
        self.scales = Sides(new * mask for new, mask in zip(scales, live, strict=True))
        before = tiers.rows
        tiers.rows = Sides(rows * ratio for rows, ratio in zip(before, ratios, strict=True))
        of_a, of_b = (r[r > 0] if r.any() else np.zeros(1) for r in (ratios[0], ratios[-1]))
        usual_a, usual_b = (float(np.sqrt(np.mean(ratio**2))) for ratio in (of_a, of_b))
        most = float(of_a.max() * of_b.max())
        error = probes.rescale(before, tiers.rows, ratios[0], usual_b, targets)
        self.slack = (self.slack + probes.unprobed) * most + error * float(
            abs(of_b - usual_b).max()
        )
        probes.unprobed *= usual_a * usual_b
        self.slack = max(self.slack - probes.unprobed, 0.0)
