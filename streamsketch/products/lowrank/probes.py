"""The true product applied to a few fixed vectors Ω, which shows the error of any estimate.

This is the a posteriori estimate of Tropp, Yurtsever, Udell and Cevher, "Streaming low-rank matrix
approximation with an application to scientific simulation", 2019.
Ω is the same under every seed, so that shards add. It must play no part in making the estimate.

Under ``scale=True``, the tiers and the probes are held in the scales known so far. The tiers
convert exactly, and so does the A side of the probed error EΩ. Its B side cannot, since Ω has
summed over B's features: the error so far is multiplied by the root mean square of their changes
instead. That is exact if they all change alike, and `Scaling.slack` bounds what it can have cost
otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.core.state import weighted
from streamsketch.inputs.features import Features
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.storage.trees import require
from streamsketch.subspace.range_finder import Operator
from streamsketch.subspace.tiers import Tiers

_OMEGA = Projection("gaussian", tuning.LOW_RANK_PROBES, derive("low-rank probes"))


@dataclass
class Probes:
    """(PΩ)ᵀ for two choices of Ω. One that is not known has no rows.

    ``by_place`` draws Ω by the positions of B's features, and so does not depend on the container.
    ``by_name`` draws it by their names, and so survives a merge that reorders them. If neither
    survives, the error so far moves to ``unprobed``, and the probes start from the estimate.
    """

    by_place: Sides = weighted(1)
    by_name: Sides = weighted(1)
    unprobed: float = weighted(1, default=0.0)

    @classmethod
    def blank(cls, width: int) -> Probes:
        return cls(Sides.zeros(0, [width]), Sides.zeros(0, [width]))

    def take(self, sides: Sequence[Operator], features: Features) -> None:
        """Add the product of these rows. ``features`` are those of B."""
        self.add(sides[0].rmatmat(sides[-1].matmat(self.omega(sides, features))))

    def omega(self, sides: Sequence[Operator], features: Features) -> Array:
        """Ωᵀ, for each Ω that is known, stacked."""
        if not (len(self.by_place[0]) or len(self.by_name[0])):
            self.by_place = Sides.zeros(tuning.LOW_RANK_PROBES, [sides[0].width])
            self.by_name = Sides.zeros(
                0 if features.names is None else tuning.LOW_RANK_PROBES, [sides[0].width]
            )
        return linalg.stacked([omega for _, omega in self._known(features, sides[-1].width)])

    def add(self, probed: Array) -> None:
        """Add a block's (AᵀBΩ)ᵀ, for the Ω that `omega` gave."""
        by_place, by_name = np.split(probed, [len(self.by_place[0])])
        self.by_place[0] += by_place
        self.by_name[0] += by_name

    def error(self, estimate: Sides, features: Features) -> float:
        for probed, omega in self._known(features, estimate[-1].shape[1])[:1]:
            return math.sqrt(sum_squares(probed - _probed(estimate, omega))) + self.unprobed
        return self.unprobed

    def norm(self, estimate: Sides, features: Features, guess: float) -> float:
        """‖P‖: the ``guess``, unless the probes differ from it by over three standard errors.

        ``estimate`` is an SVD. Its own norm is known, and serves as a control variate.
        """
        for probed, omega in self._known(features, estimate[-1].shape[1])[:1] if guess else ():
            sides = probed, _probed(estimate, omega)  # scaled by rows, so that neither is copied
            true, own = (
                tuning.LOW_RANK_PROBES * np.array([sum_squares(r / guess) for r in side])
                for side in sides
            )
            known = sum_squares(np.vecdot(estimate[0], estimate[0]) / guess)
            covariance = np.cov(true, own)
            slope = np.clip(covariance[0, 1] / (covariance[1, 1] or 1.0), 0, 1)
            samples = true - slope * (own - known) + (self.unprobed / guess) ** 2
            if abs(samples.mean() - 1) > 3 * samples.std() / math.sqrt(tuning.LOW_RANK_PROBES):
                return guess * math.sqrt(max(samples.mean(), 0.0))
        return guess

    def rescale(
        self, old: Sides, new: Sides, of_a: Array, of_b: float, features: Features
    ) -> float:
        """Follow the estimate from ``old`` to ``new``, and multiply its error by the two factors.

        Returns the norm of the error after the first factor, which has one for each feature of A.
        """
        norms = []
        for probed, omega in self._known(features, new[-1].shape[1]):
            error = (probed - _probed(old, omega)) * of_a
            probed[:] = _probed(new, omega) + error * of_b
            norms.append(math.sqrt(sum_squares(error)))
        return norms[0] if norms else 0.0

    def forget_places(self, estimate: Sides, features: Features) -> None:
        """Drop ``by_place``, because B's features are about to be reordered."""
        if not len(self.by_name[0]):
            self.unprobed = self.error(estimate, features)
        self.by_place = Sides([self.by_place[0][:0]])

    def absorb(self, other: Probes, ours: Sides, theirs: Sides, features: Features) -> None:
        """Add the other's probes. ``ours`` and ``theirs`` are the two aligned estimates."""
        shared = [
            (mine, added)
            for mine, added in ((self.by_place, other.by_place), (self.by_name, other.by_name))
            if len(mine[0]) and len(added[0])
        ]
        sums = [mine[0] + added[0] for mine, added in shared]
        errors = self.unprobed + other.unprobed
        if not shared:
            errors = self.error(ours, features) + other.error(theirs, features)
        self.by_place[0], self.by_name[0] = self.by_place[0][:0], self.by_name[0][:0]
        self.unprobed = errors
        for (mine, _), total in zip(shared, sums, strict=True):
            mine[0] = total
        for estimate in () if shared else (ours, theirs):
            self.take(list(map(Rows, estimate)), features)

    def check(self) -> None:
        lengths = {len(self.by_place[0]), len(self.by_name[0])}
        require(lengths <= {0, tuning.LOW_RANK_PROBES}, "its probes are misshapen")

    def _known(self, features: Features, width: int) -> list[tuple[Array, Array]]:
        known = []
        if len(self.by_place[0]):
            known.append((self.by_place[0], _OMEGA.matrix(range(width))))
        if len(self.by_name[0]):
            known.append((self.by_name[0], _OMEGA.matrix(features.ids()[:width])))
        return known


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


def _probed(estimate: Sides, omega: Array) -> Array:
    return np.asarray(omega @ estimate[-1].T @ estimate[0])
