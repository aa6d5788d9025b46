"""Warnings for the two ways in which a QB of wide data can lack a component."""

from __future__ import annotations

import numpy as np

from streamsketch.errors import listed, warn
from streamsketch.inputs.named import Names
from streamsketch.lowrank import cuts
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.numerics.arrays import Array


def warn_of_missed(spectrum: Spectrum, rank: int) -> None:
    """A direction that is weak in every stretch of the stream is cut in each, whatever its sum."""
    squares = spectrum.sums_of_squares[0][:rank]
    if spectrum.cuts is None or spectrum.cuts_along is None or len(squares) < rank:
        return
    missed = cuts.longest_missed(spectrum.cuts, spectrum.cuts_along)
    if missed > max(2 * squares[-1], 1e-12 * squares[0]):
        warn(
            f"a direction that was cut holds about {missed / squares[-1]:.2g} times the variance "
            "of the last component, since it was never among the strongest in any one stretch of "
            "the stream; raise oversample, shuffle the rows, or use factorize()"
        )


def warn_of_rounding(spectrum: Spectrum, rank: int, shift: Array, names: Names | None) -> None:
    """Components end early, though some features vary on a scale that the others have drowned."""
    values = spectrum.values
    if not len(values) or (len(values) >= rank and values[rank - 1] > 1e-12 * values[0]):
        return
    sizes = np.linalg.norm(values[:, None] * spectrum.components, axis=0)
    if ((sizes < 1e-12 * values[0]) & (sizes > 1e-13 * shift)).any():
        large = np.flatnonzero(sizes > 1e-3 * sizes.max()).tolist()
        warn(
            f"the feature {listed(large if names is None else (names[j] for j in large), 3)} is so "
            "much larger than others that their components are below rounding; "
            "use scale=True, or leave it out with exclude="
        )
