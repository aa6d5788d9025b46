"""Estimators for river: online PCA, an anomaly detector on top of it, and a random projector."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar, cast

from river import base

from streamsketch.checks import settings
from streamsketch.errors import MergeError, SketchError
from streamsketch.integrations import _pickles
from streamsketch.integrations.river._boundary import frame_like, read_frame, read_row, series_like
from streamsketch.integrations.river._columns import CachedProjection
from streamsketch.integrations.river._tracker import Tracker
from streamsketch.lowrank.qb import QB
from streamsketch.numerics.arrays import Array, Matrix
from streamsketch.numerics.randomness import Seed, plain_seed

# Stored pickles name these classes by this module, so they must stay in it.
__all__ = ["OnlinePCA", "RandomProjector", "SubspaceAnomaly"]

Frame = TypeVar("Frame")

# Since river 0.28, any transformer that has `transform_many` takes batches.
if TYPE_CHECKING or not hasattr(base, "MiniBatchTransformer"):
    _Transformer = base.Transformer
else:
    _Transformer = base.MiniBatchTransformer


class _Estimator(base.Estimator):
    def __init__(self, n_components: int, seed: Seed) -> None:
        self.n_components = settings.whole("n_components", n_components)
        self.seed = None if seed is None else plain_seed(seed)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"n_components": 3}


class _Learner(_Estimator):
    def __init__(
        self,
        n_components: int,
        half_life: float | None,
        window_size: int | None,
        seed: Seed,
        align: bool = False,
    ) -> None:
        super().__init__(n_components, seed)
        if half_life is not None and window_size is not None:
            raise SketchError("half_life and window_size are two ways to forget", "give only one")
        self.half_life = _checked_half_life(half_life)
        self.window_size = (
            None if window_size is None else settings.whole("window_size", window_size)
        )
        sketch = QB(self.n_components, center=True, seed=self.seed)
        self._tracker = Tracker(sketch, self.half_life, self.window_size, align)

    @property
    def sketch(self) -> QB:
        """A copy of the centered `QB` of every row learned so far, or of those in the window."""
        return self._tracker.sketch()

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Learn a row. If it is refused, the estimator is as it was."""
        values = read_row(x)
        self._tracker.add_row(tuple(x), values)

    def learn_many(self, X: Any) -> None:
        """Learn all the rows of a pandas, Polars or Arrow frame or, if one is refused, none."""
        self._tracker.add_rows(*read_frame(X))

    def merge(self, other: Self) -> None:
        """Absorb what ``other`` has learned, and refresh. ``other`` is left untouched."""
        if other is self:
            raise MergeError("an estimator cannot be merged into itself; that counts rows twice")
        if type(other) is not type(self):
            raise MergeError(
                f"cannot merge a {type(other).__name__} into this {type(self).__name__}",
                "give an estimator of the same class",
            )
        for name in ("n_components", "half_life"):
            if (ours := getattr(self, name)) != (theirs := getattr(other, name)):
                raise MergeError(
                    f"cannot merge: {name} is {ours!r} here and {theirs!r} in the other",
                    "build the shards with clone()",
                )
        if self.window_size or other.window_size:
            raise MergeError(
                "an estimator with a window_size cannot be merged, since two streams have no "
                "common latest rows",
                "for a PCA of both, use ss.merge([a.sketch, b.sketch])",
            )
        self._tracker.merge(other._tracker)

    def _located_row(self, x: dict[Any, Any]) -> tuple[Matrix, Array]:
        """The row's values, and the positions of their features in the subspace."""
        values = read_row(x)
        order, positions = self._tracker.locate(tuple(x))
        return values[order], positions

    def _located_frame(self, X: Any) -> tuple[Matrix, Array]:
        names, rows = read_frame(X)
        order, positions = self._tracker.locate(names)
        return rows, positions[order.argsort()]

    def __getstate__(self) -> dict[str, Any]:
        return _pickles.stamped(vars(self) | {"_tracker": self._tracker.to_state()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"window_size": None} | _pickles.unstamped(state))
        align = state.get("align", False)
        self._tracker = Tracker.from_state(state["_tracker"], self.half_life, align)


class OnlinePCA(_Learner, _Transformer):
    """Principal component analysis of a stream whose features may come and go.

    The output has the keys ``component_0``, ``component_1`` and so on from the first row, with
    zero for a component that the data does not yet have. An absent feature is zero. Components
    refresh after each of the first rows and then ever less often, but at least every 1,024 rows
    and every half-life. A refresh keeps their signs, and the order of those with tied variances.

    Parameters
    ----------
    n_components
        The number of components.
    half_life
        The number of rows after which a row counts half. By default nothing is forgotten.
    window_size
        Or learn from only the latest rows: at least so many, and at most a quarter more.
    align
        Turn each new basis as near to the last as it can go, which a model downstream needs where
        variances are alike. The outputs span the principal subspace, but are then correlated.
    seed
        Makes results repeatable.

    Examples
    --------
    >>> from streamsketch.integrations.river import OnlinePCA
    >>> pca = OnlinePCA(1, seed=0)
    >>> for t in (-1, 0, 1):
    ...     pca.learn_one({"a": 3 * t, "b": 4 * t})
    >>> round(pca.transform_one({"a": 6, "b": 8})["component_0"], 9)
    10.0
    """

    align = False  # for pickles from before it was an argument

    def __init__(
        self,
        n_components: int,
        *,
        half_life: float | None = None,
        window_size: int | None = None,
        align: bool = False,
        seed: Seed = None,
    ) -> None:
        self.align = settings.flag("align", align)
        super().__init__(n_components, half_life, window_size, seed, self.align)

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """A row's coordinates. Features that no refresh has seen are ignored."""
        coordinates = self._tracker.subspace.coordinates(*self._located_row(x))
        return dict(zip(_keys("component", self.n_components), coordinates.tolist(), strict=True))

    def transform_many(self, X: Frame) -> Frame:
        """The coordinates of each row, in a frame of the same kind."""
        coordinates = self._tracker.subspace.coordinates(*self._located_frame(X))
        return cast(Frame, frame_like(X, coordinates, _keys("component", self.n_components)))


class SubspaceAnomaly(_Learner, base.AnomalyDetector):
    """Score a row by its distance from the principal subspace of the stream.

    It learns as `OnlinePCA` does. The score is in the units of the data, so scale the features
    first. A feature never seen before counts in full. Before any learning, every score is zero.

    For most rows the score is the Euclidean distance d. Frequent anomalies become a component
    themselves, so a row that is far out along the subspace scores √(d² + σ² (T² - 3k)). Here T² is
    the sum of its k squared standardized coordinates, and far out means T² > 3k. σ² is the mean
    variance along the directions left out, which is zero if the data lies in the subspace.

    Parameters
    ----------
    n_components
        The dimension of the subspace. Keep it under the number of features.
    half_life, window_size, seed
        As in `OnlinePCA`.

    Examples
    --------
    >>> from streamsketch.integrations.river import SubspaceAnomaly
    >>> detector = SubspaceAnomaly(1, seed=0)
    >>> for t in (-1, 0, 1):
    ...     detector.learn_one({"a": 3 * t, "b": 4 * t})
    >>> [round(detector.score_one(x), 9) for x in ({"a": 30, "b": 40}, {"a": 4, "b": -3})]
    [0.0, 5.0]
    """

    def __init__(
        self,
        n_components: int,
        *,
        half_life: float | None = None,
        window_size: int | None = None,
        seed: Seed = None,
    ) -> None:
        super().__init__(n_components, half_life, window_size, seed)

    def score_one(self, x: dict[Any, Any]) -> float:
        """A row's score. The higher it is, the more anomalous the row."""
        score = self._tracker.subspace.score(*self._located_row(x))
        return score if self._tracker.count else 0.0

    def explain_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """Each feature's part of the row's squared score, largest first.

        The parts are not negative, and add up to ``score_one(x) ** 2``. A learned feature that the
        row lacks is listed too, since it counts as zero.
        """
        values, names, subspace = read_row(x), tuple(x), self._tracker.subspace
        if not self._tracker.count:
            return dict.fromkeys(names, 0.0)
        order, positions = self._tracker.locate(names)
        parts, known = subspace.contributions(values[order], positions), len(subspace.mean)
        labels = [*self._tracker.names[:known], *(names[i] for i in order[positions >= known])]
        return {labels[i]: float(parts[i]) for i in (-parts).argsort(kind="stable")}

    def score_many(self, X: Any) -> Any:
        """The score of each row, in a column of the frame's kind."""
        scores = self._tracker.subspace.scores(*self._located_frame(X))
        return series_like(X, scores if self._tracker.count else 0 * scores, "score")


class RandomProjector(_Estimator, _Transformer):
    """Shorten rows by a random map that keeps lengths and inner products on average.

    It is `streamsketch.RandomProjection` as a transformer, with the output keys ``projection_0``,
    ``projection_1`` and so on. Its randomness is keyed by feature name, so workers with the same
    seed agree whatever order the features came in, and its memory is bounded for any vocabulary.

    Parameters
    ----------
    n_components
        The length of a projected row.
    seed
        Chooses the map. Without one, copies and pickles keep the map and a clone draws its own.

    Examples
    --------
    >>> from streamsketch.integrations.river import RandomProjector
    >>> projected = RandomProjector(4, seed=0).transform_one({"a": 2.0})
    >>> {key: abs(value) for key, value in projected.items()}
    {'projection_0': 1.0, 'projection_1': 1.0, 'projection_2': 1.0, 'projection_3': 1.0}
    """

    def __init__(self, n_components: int, *, seed: Seed = None) -> None:
        super().__init__(n_components, seed)
        self._map = CachedProjection(self.n_components, plain_seed(self.seed))

    def learn_one(self, x: dict[Any, Any]) -> None:
        """Do nothing, since the map does not depend on the data."""

    def learn_many(self, X: Any) -> None:
        """Do nothing, as in `learn_one`."""

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """Project a row."""
        values = read_row(x)
        projected = self._map.project_row(tuple(x), values)
        return dict(zip(_keys("projection", self.n_components), projected.tolist(), strict=True))

    def transform_many(self, X: Frame) -> Frame:
        """Project each row, into a frame of the same kind."""
        projected = self._map.project_rows(*read_frame(X))
        return cast(Frame, frame_like(X, projected, _keys("projection", self.n_components)))

    def __getstate__(self) -> dict[str, Any]:
        return _pickles.stamped(vars(self) | {"_map": {"seed": self._map.seed}})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_pickles.unstamped(state))
        self._map = CachedProjection(self.n_components, state["_map"]["seed"])


@functools.lru_cache(maxsize=64)
def _keys(prefix: str, n: int) -> tuple[str, ...]:
    # Text, since Polars and Arrow allow no other column names, and rows must match batches.
    return tuple(f"{prefix}_{k}" for k in range(n))


def _checked_half_life(value: Any) -> float | None:
    if value is None:
        return None
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 1 <= value < math.inf:
        raise SketchError(
            f"half_life must be a finite number of rows, at least 1, or None, not {value!r}"
        )
    return int(value) if isinstance(value, numbers.Integral) else float(value)
