"""What sampling the rows cost a QB, as the check sample shows it.

Take a component whose sum of squares in the sample is λ. A row of the check sample had the chance q
of being there, and p of being multiplied. Let z be its weighted, squared score over q.

- h = Σ z estimates the component's true sum of squares, with the variance s² = Σ (1 - q) z².
- Sampling disturbs AᵀA between components j and l with the variance Vⱼₗ = Σ q zⱼ zₗ (1 - p) / p.
- λⱼ was fitted to its own sample. To first order it exceeds the true sum of squares by
  2 Σ Vⱼₗ / (λⱼ - λₗ), over all other directions l. Near the noise it is more, which λ - h shows.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from streamsketch import tuning
from streamsketch.core.sampling.check import CheckSample
from streamsketch.core.sampling.sizes import distances
from streamsketch.core.tally import Tally
from streamsketch.lowrank.diagnostics import Verdict, counted
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, sum_squares

_ROUNDING = 1e-26  # of the data's sum of squares about zero


@dataclass(frozen=True)
class Checked:
    """A sample's figures, as a `Spectrum` gives them, and which are resolved, if that is known."""

    sums_of_squares: tuple[Array, Array]
    squared_errors: Array
    is_resolved: Array | None

    @classmethod
    def of(cls, spectrum: Spectrum, count: int, check: CheckSample, totals: Tally) -> Checked:
        """For the ``count`` leading components. The ``totals`` are those of all the rows."""
        check, width = check.pruned(), spectrum.rows.shape[1]
        scales = found[0] if (found := totals.scales()) else np.ones(width)
        mean, energy = totals.mean(0, width), totals.scaled_energy(scales)
        squares, spread = (np.pad(v, (0, count))[:count] for v in spectrum.sums_of_squares)
        errors = np.append(energy, spectrum.errors(count)[1:] ** 2)
        fitted = squares * min(energy / (squares.sum() or 1.0), 1.0)  # within the exact total
        if len(check) < tuning.LEAST_CHECK_ROWS and check.thresholds[0]:
            return cls((fitted, np.full(count, np.nan)), errors, None)

        unit = energy or 1.0  # in this unit, no square of a sum of squares overflows
        rows = check.rows(width, mean)
        z = rows.matmat(linalg.completed(spectrum.components(count), count) / scales) ** 2 / unit
        norms = distances(rows.data, mean, scales) * check.weights / unit
        left = (norms - z.cumsum(axis=0)).clip(min=0)
        errors[1:] = np.maximum(errors[1:], unit * left.sum(axis=1))

        values, held_out = squares / unit, z.sum(axis=1)
        # Where a few rows make up h, a low h has too low an s: its variance grows with its mean.
        noise = np.sqrt(z**2 @ (1 - check.inclusions) * (values / (held_out + 1e-300)).clip(1, 2))
        risks = z * (check.inclusions * (1 / check.chances - 1))
        variances = np.column_stack([risks @ z.T, risks @ left[-1]])
        bias, mixing, swap = _first_order(
            values, variances, errors[-1] / unit / (width - count or 1)
        )
        bias = np.maximum(abs(bias), abs(values - held_out) - 2 * noise - spread / unit)
        own = unit * np.sqrt(variances.diagonal() + bias**2)

        slack = _ROUNDING * (1 + totals.weight * sum_squares(mean / scales) / unit)
        is_resolved = held_out + noise + slack >= tuning.LEAST_HELD_OUT * values
        is_resolved &= mixing <= tuning.MOST_MIXING * values + slack
        is_resolved &= swap <= (1 - tuning.LEAST_SHARE) * values + slack
        return cls((fitted, np.hypot(np.hypot(spread, own), squares - fitted)), errors, is_resolved)

    def errors(self, count: int) -> Array:
        """As `Spectrum.errors`. The first is exact, and the others are estimates."""
        return np.asarray(np.sqrt(np.minimum.accumulate(self.squared_errors[: count + 1])))

    def verdict(self, own: Verdict, rank: int) -> Verdict:
        """The route's ``own`` verdict on the sample, with what sampling cost."""
        if self.is_resolved is None:
            return dataclasses.replace(own, resolved=None)
        resolved = int(np.append(self.is_resolved[:rank], False).argmin())
        if resolved >= (rank if own.resolved is None else own.resolved):
            return own
        doubt = (
            f"{counted(resolved, rank)}, and the rest may be wrong, as too few rows were sampled"
        )
        verdict = own if own.remedies else Verdict(None, doubt)
        return dataclasses.replace(verdict, resolved=None if own.resolved is None else resolved)


def _first_order(values: Array, variances: Array, rest: float) -> tuple[Array, Array, Array]:
    """Each value's bias, what its component lost by mixing with weaker ones, and what it may have
    lost by changing places with one.

    The last column of V is for all further directions, whose mean value is ``rest``.
    """
    gaps = values[:, None] - np.append(values, rest)
    mixing = variances * gaps / (gaps**2 + variances + 1e-300)  # which a tiny gap does not blow up
    own = variances.diagonal()
    swaps = tuning.SWAP_DEVIATIONS * np.sqrt(own[:, None] + own) - gaps[:, :-1]
    return 2 * mixing.sum(axis=1), mixing.clip(min=0).sum(axis=1), np.triu(swaps, 1).max(axis=1)
