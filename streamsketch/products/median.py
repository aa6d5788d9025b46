"""The median trick: the most central of several independent estimates."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from streamsketch.checks import limits, settings
from streamsketch.core.bundle import Composite
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.sketch import exclusive
from streamsketch.errors import SketchError
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.numerics.randomness import Stream, derive
from streamsketch.products.accuracy import MedianBound, Spread, inner
from streamsketch.products.deflated import DeflatedProduct
from streamsketch.products.product import Product
from streamsketch.products.projected import ProjectedProduct
from streamsketch.products.sampled import SampledProduct

Randomized = SampledProduct | ProjectedProduct | DeflatedProduct


class MedianProduct(Composite[Product]):
    """Independent copies of a randomized product sketch; it finalizes to the most central one.

    One sketch needs a size of order 1 / delta to fail with probability delta. Replicas need
    only log(1 / delta), which wins for very small delta. Distances between the estimates come
    from their factors, so the full product is formed only where it is the smaller matrix.

    Parameters
    ----------
    sketch
        An empty sampled, projected or deflated product, which gives the settings and the seed.
    replicas
        The number of copies. Odd numbers serve best.

    Examples
    --------
    >>> import streamsketch as ss
    >>> median = ss.MedianProduct(ss.SampledProduct(8, seed=0), 5)
    >>> median.update([[1, 0], [0, 2]])
    >>> median.finalize().to_array()
    array([[1., 0.],
           [0., 4.]])

    References
    ----------
    Clarkson and Woodruff, "Numerical linear algebra in the streaming model", 2009.
    """

    def __init__(self, sketch: Randomized, replicas: int) -> None:
        if not isinstance(sketch, Randomized):
            raise SketchError(
                "MedianProduct needs a SampledProduct, ProjectedProduct or DeflatedProduct, "
                f"not {type(sketch).__name__}"
            )
        if sketch.count:
            raise SketchError("MedianProduct needs an empty sketch", "pass sketch.spawn(1)[0]")
        _check_replicas(replicas := settings.whole("replicas", replicas), sketch._driver, [0])
        members: Sequence[Randomized] = sketch.spawn(replicas)
        for index, member in enumerate(members):
            # Keyed updates draw from the seed, which spawning alone would leave the same.
            context = member._driver.context
            seed = derive("replica", context.stream.seed, index)
            context.stream = Stream.start(seed, context.stream.key)
        super().__init__({f"replica {index}": member for index, member in enumerate(members)})

    @classmethod
    @settings.forwards_keywords
    def for_accuracy(cls, eps: float, delta: float, **options: Any) -> Self:
        """A sketch whose error exceeds ``eps`` ‖A‖‖B‖ with probability at most ``delta``.

        Each replica is a `ProjectedProduct`, built with ``options``, that is within a third of
        that with probability 2/3, and so has 54 / eps² rows. There are as many replicas as the
        binomial tail needs, of order log(1 / delta).
        """
        from scipy.special import bdtrc

        eps = settings.fraction("eps", eps, allow_one=True)
        delta = settings.fraction("delta", delta)
        replicas = next(r for r in itertools.count(1, 2) if bdtrc(r // 2, r, 1 / 3) <= delta)
        return cls(ProjectedProduct.for_accuracy(eps / 3, 1 / 3, **options), replicas)

    @property
    def replicas(self) -> int:
        """The number of copies."""
        return len(self._members)

    @exclusive
    def finalize(self) -> Product:
        """The replica whose median distance to the others is least."""
        products: list[Product] = list(self._member_results().values())
        count = len(products)
        if count == 1:
            return products[0]
        factors = [(product.left, product.right) for product in products]
        gram = np.empty((count, count))
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            gram[i, j] = gram[j, i] = inner(factors[i], factors[j])
        norms = gram.diagonal()
        distances = (norms + norms[:, None] - 2 * gram).clip(min=0)  # squared
        distances[distances < 1e-14 * norms.max()] = 0.0
        medians, means = np.sort(distances)[:, count // 2], distances.mean(axis=1)
        best = int(np.lexsort((means, medians))[0])
        # Its squared distance to the replicas' mean, plus the mean's own squared error.
        own = np.median([product.error for product in products]) ** 2
        squared = max(means[best] - distances.mean() / 2, 0.0) + own / count
        bound = MedianBound(tuple(product._bound for product in products))
        return products[best]._reassessed(Spread(float(squared)), bound)

    def _prepare(self, batch: Batch) -> Commit:
        first = self._drivers[0]
        first.check_steps(batch.keys is not None)
        block = batch.read(first.reader)
        sides = first.algorithm.preprocess(block)[1] if block.offered else block.given
        _check_replicas(self.replicas, first, [side.data.shape[1] for side in sides])
        return super()._prepare(batch)

    def _check_memory(self, reader: Reader, widths: Sequence[int]) -> None:
        if (first := self._drivers[0]).reader == reader:
            _check_replicas(self.replicas, first, widths)

    def _settings(self) -> dict[str, Any]:
        return {"replicas": self.replicas}

    def _call(self) -> str:
        return f"MedianProduct({next(iter(self._members.values()))._call()}, {self.replicas})"


def _check_replicas(replicas: int, like: Driver, widths: Sequence[int]) -> None:
    """Refuse replicas whose states, and the distances between them, would not fit in memory."""
    what = f"the state of {replicas:,} replicas for {sum(widths):,} features"
    floats = replicas * (like.kind.floats(like.settings, widths) + replicas)
    limits.check_memory(8 * floats, what, "use fewer or smaller replicas")
