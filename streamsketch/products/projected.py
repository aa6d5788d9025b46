"""A product from an oblivious random projection of the observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

from streamsketch.checks import settings
from streamsketch.core.algorithm import MergeContext, Settings
from streamsketch.core.keywords import Seeded
from streamsketch.core.state import weighted
from streamsketch.core.tally import WeightedBlock
from streamsketch.errors import InputError
from streamsketch.inputs.block import Block
from streamsketch.numerics import undo
from streamsketch.numerics.arrays import Sides, sum_squares
from streamsketch.numerics.projections import (
    FAMILIES,
    SPARSE_FAMILIES,
    Family,
    ProjectingSweep,
    Projection,
)
from streamsketch.products.accuracy import KeyedBound, MarkovBound, size_for
from streamsketch.products.base import ProductAlgorithm, SizedProductSketch
from streamsketch.products.images import Images
from streamsketch.products.product import Product


@dataclass(frozen=True)
class ProjectedSettings(Settings):
    size: int
    projection: Family = "sparse"


@dataclass
class _Projected:
    images: Images
    squares: float = weighted(2, default=0.0)  # Σ ‖aᵢ‖²‖bᵢ‖²


class ProjectedProduct(SizedProductSketch):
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
        ``"hadamard"``, ``"rademacher"`` or ``"gaussian"``. They are equally accurate on average,
        but one collision of two heavy rows can spoil ``"countsketch"``.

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

    def __init__(
        self, size: int, *, projection: Family = "sparse", **shared: Unpack[Seeded]
    ) -> None:
        family = settings.choice("projection", projection, FAMILIES)
        super().__init__(
            Projecting, ProjectedSettings(settings.whole("size", size), family), shared
        )

    @classmethod
    @settings.forwards_keywords
    def for_accuracy(cls, eps: float, delta: float, **options: Any) -> Self:
        """A sketch whose error exceeds ``eps`` ‖A‖‖B‖ with probability at most ``delta``.

        Its size is 2 / (eps² delta). The ``options`` go to the constructor.
        """
        return cls(size_for(eps, delta, 2), **options)


class Projecting(ProductAlgorithm[ProjectedSettings, _Projected]):
    method = "projected"
    takes_keys = True

    @classmethod
    def blank(cls, settings: ProjectedSettings, widths: Sequence[int]) -> _Projected:
        return _Projected(Images(Sides.zeros(settings.size, widths)))

    def fold(self, block: WeightedBlock) -> Self:
        keys, start = block.source.keys, self.stream.take(len(block))
        images, ids = self.state.images.sides, range(start, start + len(block))
        projection = self._projection(keyed=keys is not None)
        if keys is None and isinstance(block.source.sweep, ProjectingSweep):
            for side, rows in enumerate(block.sides):
                images[side] = block.source.sweep.added(projection, images[side], rows, ids)
        else:
            projection.add(images, block.sides, ids if keys is None else keys)
        self.state.squares += float((block.sizes() ** 2).sum())
        return self

    def _projection(self, keyed: bool) -> Projection:
        key = self.stream.shared_key if keyed else self.stream.key
        return Projection(self.settings.projection, self.settings.size, key)

    def sweep(self, is_plain: bool) -> ProjectingSweep | None:
        if not (is_plain and self.settings.projection in SPARSE_FAMILIES):
            return None
        images = self.state.images.sides if self.tally.count else []
        return ProjectingSweep(self._projection(False), self.stream.position, images)

    def combine(self, other: Self, merge: MergeContext) -> Self:
        ours, theirs = self.state.images, other.state.images
        if self.tally.keyed:
            for image, addend in zip(ours.sides, theirs.sides, strict=True):
                undo.before_writing(image)
                image += addend
        else:
            ours.absorb(theirs, merge, merge.energy, other.tally.energy)
        self.state.squares += other.state.squares
        if merge.mean_correction:
            self.fold(merge.mean_correction)
        return self

    def result(self) -> Product:
        images, energy = self.state.images, self.tally.energy
        # Only a Gaussian S errs on a row's product with itself.
        squares = 0.0 if self.settings.projection == "gaussian" else self.state.squares
        if not self.tally.keyed:
            bound = MarkovBound(images.variance(energy))
            return self.product(images.sides, images.spread(energy, squares), bound)
        # Updates to one key add up, so ‖A‖² and ‖B‖² must be estimated from ‖SA‖² and ‖SB‖². If
        # those are near the updates' own norms, keys rarely repeat and `squares` still holds.
        sketched = tuple(map(sum_squares, images.sides))
        agree = all(0.8 * e <= s <= 1.25 * e for s, e in zip(sketched, energy, strict=True))
        if agree and squares:
            squares *= min(sketched[0] / energy[0] * sketched[-1] / energy[-1], 1.0)
        spread = images.spread(sketched, squares if agree else 0.0)
        keyed = KeyedBound(
            self.settings.size, sketched, tuple(self.tally.count * float(e) for e in energy)
        )
        return self.product(images.sides, spread, keyed)

    def screen(self, block: Block) -> Block:
        if block.keys is not None and self.context.centered:
            raise InputError(
                "keys cannot be used with center=True, since the number of distinct rows is "
                "unknown",
                "center the rows first, and leave center=True out",
                "drop the keys",
            )
        return block

    def witness(self) -> float:
        return sum(map(sum_squares, self.state.images.sides))

    @classmethod
    def floats(cls, settings: ProjectedSettings, widths: Sequence[int]) -> int:
        return settings.size * (sum(widths) + 1)
