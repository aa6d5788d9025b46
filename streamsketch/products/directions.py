"""Frequent Directions, and co-occurring directions for a pair."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, Unpack

import numpy as np

from streamsketch import tuning
from streamsketch.checks import settings
from streamsketch.core.algorithm import MergeContext, Settings
from streamsketch.core.keywords import Centered
from streamsketch.core.pending import Blocking, Every
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.inputs.block import Block
from streamsketch.numerics import linalg
from streamsketch.numerics.arrays import Array, Sides, sum_squares
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import derive
from streamsketch.numerics.rows import Rows
from streamsketch.products.accuracy import ROUNDING, MarkovBound, Spread
from streamsketch.products.base import ProductAlgorithm, SizedProductSketch, cannot_grow
from streamsketch.products.product import Product
from streamsketch.storage.trees import require

# The error's Frobenius norm is estimated from its products with a few fixed vectors.
_PROBES = Projection("rademacher", tuning.DIRECTION_PROBES, derive("probes"))


@dataclass(frozen=True)
class DirectionsSettings(Settings):
    size: int

    @property
    def stride(self) -> int:
        """The number of rows taken between shrinks."""
        return max(self.size, 32)


@dataclass
class _Directions:
    kept: Sides
    missed: Sides = weighted(1)  # the error, applied to the probes
    unprobed: float = weighted(1, default=0.0)  # error of shards with reordered features
    spectral: float = weighted(1, default=0.0)  # the summed norms of what each shrink removed
    nuclear: float = weighted(1, default=0.0)


class FrequentDirections(SizedProductSketch):
    """A deterministic product with a certain bound on its spectral error.

    Whenever its rows run out it takes the same amount off every singular value. The sum of
    those amounts is the result's ``spectral_bound``. For a Gram matrix that is at most
    ‖A - Aₖ‖² / (size - k) for every k < size, also after merges. The estimate is biased low.

    It is slow: it decomposes a matrix every ``size`` rows, and treats sparse rows as dense.

    Parameters
    ----------
    size
        The number of rows kept.

    Examples
    --------
    >>> import streamsketch as ss
    >>> sketch = ss.FrequentDirections(1)
    >>> sketch.update([[3, 0], [0, 1]])
    >>> product = sketch.finalize()
    >>> product.to_array().round(9).tolist(), round(product.spectral_bound, 9)
    ([[8.0, 0.0], [0.0, 0.0]], 1.0)

    References
    ----------
    Liberty, "Simple and deterministic matrix sketching", 2013.
    Mroueh, Marcheret and Goel, "Co-occurring directions sketching for approximate matrix
    multiply", 2017.
    """

    def __init__(self, size: int, **shared: Unpack[Centered]) -> None:
        super().__init__(Shrinking, DirectionsSettings(settings.whole("size", size)), shared)

    def resized(self, size: int) -> Self:
        """A copy that keeps ``size`` rows, and merges with sketches that were built with that size.

        Its bounds are those of the new size. A larger size is refused once more than rounding
        has been taken off the singular values.

        Examples
        --------
        >>> import streamsketch as ss
        >>> sketch = ss.FrequentDirections(2)
        >>> sketch.update([[3, 0], [0, 1]])
        >>> round(sketch.resized(1).finalize().spectral_bound, 9)
        1.0
        """
        return self._resized(size=settings.whole("size", size))


class Shrinking(ProductAlgorithm[DirectionsSettings, _Directions]):
    method = "directions"

    @classmethod
    def blank(cls, settings: DirectionsSettings, widths: Sequence[int]) -> _Directions:
        return _Directions(Sides.zeros(0, widths), Sides.zeros(_PROBES.size, widths[:1]))

    def fold(self, block: WeightedBlock) -> Self:
        self._take_rows(block.sides)
        return self

    def combine(self, other: Self, merge: MergeContext) -> Self:
        ours, theirs = self.state, other.state
        if merge.reordered:
            ours.unprobed += math.sqrt(sum_squares(theirs.missed[0]))
        else:
            ours.missed[0] += theirs.missed[0]
        ours.unprobed += theirs.unprobed
        ours.spectral += theirs.spectral
        ours.nuclear += theirs.nuclear
        self._take_rows(list(map(Rows, theirs.kept)))
        if merge.mean_correction:
            self.fold(merge.mean_correction)
        return self

    def resized(self, settings: DirectionsSettings) -> Self:
        """Shrink once more, to the new size.

        The spectral bound needs each shrink to take its amount off at least ``size`` singular
        values. Those made at a larger size did, and those made at a smaller size did not.
        """
        size, kept = self.settings.size, self.state.kept
        if settings.size > size and self.state.spectral > ROUNDING * self.magnitude:
            raise cannot_grow(size, settings.size, "the sketch has already dropped directions")
        self.settings = settings
        if len(kept[0]) > settings.size:
            probes = self._probes()
            before = self._probe_estimate(probes)
            self.state.kept = self._shrink_pair(*kept) if kept[1:] else self._shrink(*kept)
            self.state.missed[0] += before - self._probe_estimate(probes)
        return self

    def _take_rows(self, sides: list[Rows]) -> None:
        probes = self._probes()
        whole = self._probe_estimate(probes) + sides[0].rmatmat(sides[-1].matmat(probes))
        for start in range(0, len(sides[0]), self.settings.stride):
            parts = zip(self.state.kept, sides, strict=True)
            stop = start + self.settings.stride
            stacks = [np.concatenate([kept, rows[start:stop].to_array()]) for kept, rows in parts]
            self.state.kept = self._shrink_pair(*stacks) if stacks[1:] else self._shrink(*stacks)
        self.state.missed[0] += whole - self._probe_estimate(probes)

    def _shrink(self, rows: Array) -> Sides:
        wide = len(rows) <= rows.shape[1]
        values, vectors = linalg.eigen(rows @ rows.T if wide else rows.T @ rows)
        left = self._shrunk(values)
        vectors = vectors[: len(left)]
        if wide:
            return Sides([np.sqrt(left / values[: len(left)])[:, None] * vectors @ rows])
        return Sides([np.sqrt(left)[:, None] * vectors])

    def _shrink_pair(self, a: Array, b: Array) -> Sides:
        basis_a, basis_b = linalg.orthonormal(a), linalg.orthonormal(b)
        u, values, vt = linalg.small_svd((basis_a @ a.T) @ (b @ basis_b.T))
        roots = np.sqrt(self._shrunk(values))[:, None]
        # Split each singular value in the ratio of ‖A‖ to ‖B‖, or later stacks would lose digits.
        energy = self.tally.energy
        ratio = energy[0] ** 0.25 / energy[1] ** 0.25 if energy.all() else 1.0
        count = len(roots)
        return Sides([roots * ratio * u.T[:count] @ basis_a, roots / ratio * vt[:count] @ basis_b])

    def _shrunk(self, values: Array) -> Array:
        """Subtract the (size + 1)-th singular value from all, and keep the positive ones."""
        shrinkage = float(values[self.settings.size]) if len(values) > self.settings.size else 0.0
        self.state.spectral += shrinkage
        self.state.nuclear += float(values.clip(max=shrinkage).sum())
        return np.asarray(values[values > shrinkage] - shrinkage)

    def _probes(self) -> Array:
        return _PROBES.matrix(range(self.context.widths[-1]))

    def _probe_estimate(self, probes: Array) -> Array:
        return np.asarray(probes @ self.state.kept[-1].T @ self.state.kept[0])

    def result(self) -> Product:
        state, rounding = self.state, ROUNDING * self.magnitude
        frobenius = math.sqrt(state.spectral) * math.sqrt(state.nuclear) + rounding
        error = min(math.sqrt(sum_squares(state.missed[0])) + state.unprobed, frobenius)
        norm = math.sqrt(sum_squares(state.missed[0] + self._probe_estimate(self._probes())))
        return self.product(
            state.kept,
            Spread(error**2),
            MarkovBound(certain=frobenius),
            spectral_bound=state.spectral + rounding,
            norm=norm,
        )

    def blocking(self, block: Block) -> Blocking:
        return Every(self.settings.stride * math.ceil(512 / self.settings.stride))

    @classmethod
    def floats(cls, settings: DirectionsSettings, widths: Sequence[int]) -> int:
        return (min(settings.size, sum(widths)) + settings.stride + _PROBES.size) * sum(widths)

    def check(self) -> None:
        kept = self.state.kept
        require(len(kept[0]) == len(kept[-1]) <= self.settings.size, "its kept rows are miscounted")
