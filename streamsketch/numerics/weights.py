"""The divisor of a weighted variance.

For rows of total weight W, a sum of squares about the mean is divided by

    W - min(1, Σw² / W).

For weights that are counts this is W - 1, as if each row had been repeated. For small weights it is
W - Σw² / W, which is unbiased for independent rows and ignores the weights' unit.
"""

from __future__ import annotations

from dataclasses import dataclass

from streamsketch.numerics.arrays import Array

_ROUNDING = 1e-12  # a divisor under this share of the total weight is zero


@dataclass(frozen=True)
class Weights:
    """The ``total`` W of some rows' weights, and their ``typical`` weight Σw² / W.

    Unlike Σw², that neither overflows nor underflows. It is not ``known`` for rows that were saved
    in format 3 or before, or for any that were merged with those.
    """

    total: float = 0.0
    typical: float = 0.0
    known: bool = True

    @classmethod
    def of(cls, weights: Array | None, count: int) -> Weights:
        """Those of ``count`` rows, which weigh 1 each if no ``weights`` are given."""
        if weights is None:
            return cls(float(count), 1.0)
        if not (total := float(weights.sum())):
            return cls()
        shares = weights / weights.max()
        return cls(total, float((weights * shares).sum() / shares.sum()))

    def __add__(self, other: Weights) -> Weights:
        light, heavy = (self, other) if self.total < other.total else (other, self)
        total = self.total + other.total
        typical = heavy.typical + (light.typical - heavy.typical) * (light.total / (total or 1.0))
        return Weights(total, typical, self.known and other.known)

    def times(self, factor: float) -> Weights:
        return Weights(self.total * factor, self.typical * factor, self.known)

    def uncentered(self) -> Weights:
        """The weights by which to divide squares that are not taken about the mean.

        Those do not vanish as one row takes all the weight, so the divisor must not either. It is
        kept from falling under min(1, Σw² / W), which changes nothing for counts.
        """
        typical = min(self.typical, 1.0)
        return Weights(self.total, max(min(typical, self.total - typical), 0.0), self.known)

    @property
    def divisor(self) -> float:
        """What sums of squares are divided by. It is W in place of 0, as for one light row."""
        if not self.known:  # the rule under which those rows were saved
            return max(self.total - 1, min(self.total, 1.0)) or 1.0
        divisor = self.total - min(self.typical, 1.0)
        return divisor if divisor > _ROUNDING * self.total else self.total or 1.0
