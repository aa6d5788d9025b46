"""From a spectrum to the factorization of a chosen rank."""

from __future__ import annotations

import copy

import numpy as np

from streamsketch.core.tally import Tally
from streamsketch.errors import SketchError
from streamsketch.inputs.features import Features
from streamsketch.inputs.reader import Reader
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.spectrum import Spectrum
from streamsketch.lowrank.tiered.long_factor import LongFactor
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array


def factorization(
    spectrum: Spectrum,
    rank: int,
    long_factor: LongFactor | None,
    tally: Tally,
    features: Features,
    reader: Reader,
    residual_known: bool,
) -> Factorization:
    """Where the data has fewer than ``rank`` components, others with no variance fill up."""
    errors = spectrum.errors(rank)
    if len(spectrum.values) and errors[0] < 1e-145:
        raise SketchError("the data is so small that its squares underflow; rescale it")
    components = np.ascontiguousarray(linalg.completed(spectrum.components(rank), rank))
    signs = linalg.leading_signs(components)
    long = None
    if long_factor is not None and spectrum.left is not None:
        found = long_factor.times(spectrum.left[:, :rank])[0].T
        long = (linalg.completed(linalg.orthonormal(found), rank) * signs).T
    squares, spread = spectrum.sums_of_squares
    return Factorization(
        components=np.multiply(components, signs, out=components),
        singular_values=_padded(spectrum.values, rank),
        mean=tally.mean(0, features.width),
        scale=tally.deviations(0, features.width),
        error=float(errors[rank]),
        count=tally.count,
        passes=1 + reader.steps.passes_made,
        _squares=_padded(squares, rank),
        _spread=_padded(spread, rank) if residual_known else np.full(rank, np.nan),
        _energy=float(errors[0] ** 2),
        _weight=tally.weight,
        _long=long,
        _features=copy.deepcopy(features),
        _reader=reader,
    )


def _padded(values: Array, length: int) -> Array:
    return np.concatenate([values, np.zeros(length)])[:length]
