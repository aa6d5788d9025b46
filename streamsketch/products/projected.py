"""A product from an oblivious random projection of the observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

from streamsketch.checks import settings
from streamsketch.core.folding import MergeContext
from streamsketch.core.keywords import Seeded
from streamsketch.core.sketch import Commit
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Sides, sum_squares
from streamsketch.numerics.projections import FAMILIES, SPARSE_FAMILIES, ProjectingSweep, Projection
from streamsketch.products.accuracy import KeyedBound, MarkovBound, size_for
from streamsketch.products.base import SizedProductSketch
from streamsketch.products.images import Images
from streamsketch.products.product import Product


@dataclass
class _Projected:
    images: Images
    squares: float = weighted(2, default=0.0)  # Σ ‖aᵢ‖²‖bᵢ‖²


class ProjectedProduct(SizedProductSketch[_Projected]):
    """An unbiased product (SA)ᵀ(SB), for a random S that does not depend on the data.

    The mean squared error is at most (‖A‖²‖B‖² + ‖AᵀB‖²) / size.

    With ``update(..., keys=)`` the sketch is linear in a table of named rows: a later update
    with the same key adds to that row, its negative deletes it, and order does not matter. Keyed
    shards must share their seed. A weight w scales a keyed row by √w.

    Parameters
    ----------
    size
        The number of rows of S.
    projection
        ``"sparse"`` (four nonzeros to a column), ``"countsketch"`` (one, and the fastest),
        ``"hadamard"``, ``"rademacher"`` or ``"gaussian"``.

    Examples
    --------
    >>> import streamsketch as ss
    >>> table = ss.ProjectedProduct(16, seed=0)
    >>> table.update([[1, 2], [5, 5]], keys=["kept", "deleted"])
    >>> table.update([-5, -5], keys="deleted")
    >>> table.finalize().to_array()
    array([[1., 2.],
           [2., 4.]])

    References
    ----------
    Sarlós, "Improved approximation algorithms for large matrices via random projections", 2006.
    """

    _takes_keys = True

    def __init__(self, size: int, *, projection: str = "sparse", **shared: Unpack[Seeded]) -> None:
        self._family = settings.choice("projection", projection, FAMILIES)
        size = settings.whole("size", size)
        super().__init__(shared, size=size, projection=self._family)

    @classmethod
    @settings.forwards_keywords
    def for_accuracy(cls, eps: float, delta: float, **options: Any) -> Self:
        """A sketch whose error exceeds ``eps`` ‖A‖‖B‖ with probability at most ``delta``.

        Its size is 2 / (eps² delta).
        """
        return cls(size_for(eps, delta, 2), **options)

    def _blank(self, widths: Sequence[int]) -> _Projected:
        return _Projected(Images(Sides.zeros(self.size, widths)))

    def _fold(self, block: WeightedBlock) -> None:
        keys, start = block.source.keys, self._stream.take(len(block))
        images, ids = self._state.images.sides, range(start, start + len(block))
        projection = self._projection(keyed=keys is not None)
        if keys is None and isinstance(block.source.sweep, ProjectingSweep):
            for side, rows in enumerate(block.sides):
                images[side] = block.source.sweep.added(projection, images[side], rows, ids)
        else:
            projection.add(images, block.sides, ids if keys is None else keys)
        self._state.squares += float((block.sizes() ** 2).sum())

    def _projection(self, keyed: bool) -> Projection:
        key = self._stream.shared_key if keyed else self._stream.key
        return Projection(self._family, self.size, key)

    def _prepare(self, batch: Batch) -> Commit:
        unchanged = batch.weights is None and not (self._center or self._pending.rows)
        if unchanged and batch.keys is None and self._family in SPARSE_FAMILIES:
            images = self._state.images.sides if self.count else []
            sweep = ProjectingSweep(self._projection(False), self._stream.position, images)
            batch.read(self._reader, sweep)
        return super()._prepare(batch)

    def _combine(self, other: Self, merge: MergeContext) -> None:
        ours, theirs = self._state.images, other._state.images
        if self._tally.keyed:
            for image, addend in zip(ours.sides, theirs.sides, strict=True):
                undo.before_writing(image)
                image += addend
        else:
            ours.absorb(theirs, merge, merge.energy, other._tally.energy)
        self._state.squares += other._state.squares
        if merge.mean_correction:
            self._fold(merge.mean_correction)

    def _result(self) -> Product:
        images, energy = self._state.images, self._tally.energy
        # Only a Gaussian S errs on a row's product with itself.
        squares = 0.0 if self._family == "gaussian" else self._state.squares
        if not self._tally.keyed:
            bound = MarkovBound(images.variance(energy))
            return self._product(images.sides, images.spread(energy, squares), bound)
        # Updates to one key add up, so ‖A‖² and ‖B‖² must be estimated from ‖SA‖² and ‖SB‖². If
        # those are near the updates' own norms, keys rarely repeat and `squares` still holds.
        sketched = tuple(map(sum_squares, images.sides))
        agree = all(0.8 * e <= s <= 1.25 * e for s, e in zip(sketched, energy, strict=True))
        if agree and squares:
            squares *= min(sketched[0] / energy[0] * sketched[-1] / energy[-1], 1.0)
        spread = images.spread(sketched, squares if agree else 0.0)
        keyed = KeyedBound(self.size, sketched, tuple(self.count * float(e) for e in energy))
        return self._product(images.sides, spread, keyed)

    def _annotate(self, block: Block) -> Block:
        if block.keys is not None and self._center:
            raise InputError(
                "keys cannot be used with center=True, since the number of distinct rows is "
                "unknown; center the rows first, or drop the keys"
            )
        return block

    def _witness(self) -> float:
        return sum(map(sum_squares, self._state.images.sides))

    def _floats(self, widths: Sequence[int]) -> int:
        return self.size * (sum(widths) + 1)
