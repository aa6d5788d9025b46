"""Estimators for river: a regression, a PCA, an anomaly detector and a random projector."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

from river import base

from streamsketch.checks import settings
from streamsketch.errors import SketchError
from streamsketch.integrations import _pickles
from streamsketch.integrations.river._boundary import (
    frame_like,
    read_frame,
    read_labelled,
    read_row,
    read_target,
    read_weight,
    series_like,
)
from streamsketch.integrations.river._columns import CachedProjection
from streamsketch.integrations.river._learner import Learner
from streamsketch.integrations.river._models import RidgeTracker, SubspaceTracker
from streamsketch.lowrank.qb import QB
from streamsketch.numerics.randomness import Seed, plain_seed
from streamsketch.regression.ridge import Ridge, is_penalty

# Stored pickles name these classes by this module, so they must stay in it.
__all__ = ["OnlinePCA", "OnlineRidge", "RandomProjector", "SubspaceAnomaly"]

Frame = TypeVar("Frame")

# Since river 0.28, any estimator that has the methods for batches takes them.
if TYPE_CHECKING or not hasattr(base, "MiniBatchTransformer"):
    _Transformer = base.Transformer
    _Regressor = base.Regressor
else:
    _Transformer, _Regressor = base.MiniBatchTransformer, base.MiniBatchRegressor


class OnlineRidge(Learner[RidgeTracker], _Regressor):
    """Ridge regression of a stream whose features may come and go. It has no learning rate.

    At each refresh it finds the exact minimum of Σ w (y - intercept - coef · x)² + alpha ‖coef‖²
    over the rows so far. Refreshes come as in `OnlinePCA`, and the model is fixed between them. An
    absent feature is zero, and so is every prediction before any learning. It takes at most 4,096
    features, of which a window counts those in its rows. For more, put a `RandomProjector` first.

    Parameters
    ----------
    alpha
        The penalty, as in scikit-learn. It suits features of like size, so scale others first.
    half_life, window_size
        As in `OnlinePCA`. With either, the coefficients follow a stream that changes.

    Examples
    --------
    >>> from streamsketch.integrations.river import OnlineRidge
    >>> model = OnlineRidge(0)
    >>> for t in range(3):
    ...     model.learn_one({"t": t}, 1 + 2 * t)
    >>> round(model.predict_one({"t": 10}), 9)
    21.0
    """

    _must_match = ("alpha", "half_life")

    def __init__(
        self, alpha: float = 1.0, *, half_life: float | None = None, window_size: int | None = None
    ) -> None:
        if not is_penalty(alpha):
            raise SketchError(f"alpha must be one finite number of at least 0, not {alpha!r:.60}")
        self.alpha: float = alpha
        super().__init__(half_life, window_size)

    def _blank_tracker(self) -> RidgeTracker:
        return RidgeTracker(Ridge(self.alpha), self.half_life, self.window_size)

    @property
    def sketch(self) -> Ridge:
        """A copy of the `Ridge` of every row learned so far, or of those in the window.

        Its ``finalize`` gives the coefficients, for this alpha or any other.
        """
        return self._tracker.sketch()

    def learn_one(self, x: dict[Any, Any], y: float, w: float = 1.0) -> None:
        """Learn a row with the target ``y`` and the weight ``w``. A refusal changes nothing."""
        values = read_row(x, weight := read_weight(w))
        self._tracker.add_row(tuple(x), values, weight, read_target(y, weight))

    def learn_many(self, X: Any, y: Any, w: Any = 1.0) -> None:
        """Learn all the rows of a pandas, Polars or Arrow frame or, if one is refused, none.

        ``y`` has a target for each row. ``w`` is one weight for all, or has one for each.
        """
        self._tracker.add_rows(read_labelled(X, w, y))

    def predict_one(self, x: dict[Any, Any]) -> float:
        """A row's prediction. Features that no refresh has seen are ignored."""
        return float(self._tracker.predictions(*self._located_row(x)))

    def predict_many(self, X: Any) -> Any:
        """The prediction for each row, in a column of the frame's kind."""
        return series_like(X, self._tracker.predictions(*self._located_frame(X)), "prediction")


class _Reducer(base.Estimator):
    def __init__(self, n_components: int, seed: Seed) -> None:
        self.n_components = settings.whole("n_components", n_components)
        self.seed = None if seed is None else plain_seed(seed)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"n_components": 3}


class _SubspaceLearner(_Reducer, Learner[SubspaceTracker]):
    _must_match = ("n_components", "half_life")

    def __init__(
        self, n_components: int, half_life: float | None, window_size: int | None, seed: Seed
    ) -> None:
        _Reducer.__init__(self, n_components, seed)
        Learner.__init__(self, half_life, window_size)

    def _blank_tracker(self) -> SubspaceTracker:
        sketch = QB(self.n_components, center=True, seed=self.seed)
        return SubspaceTracker(sketch, self.half_life, self.window_size)

    @property
    def sketch(self) -> QB:
        """A copy of the centered `QB` of every row learned so far, or of those in the window."""
        return self._tracker.sketch()

    def learn_one(self, x: dict[Any, Any], *, w: float = 1.0) -> None:
        """Learn a row with the weight ``w``. A refusal changes nothing."""
        values = read_row(x, weight := read_weight(w))
        self._tracker.add_row(tuple(x), values, weight)

    def learn_many(self, X: Any, *, w: Any = 1.0) -> None:
        """Learn all the rows of a pandas, Polars or Arrow frame or, if one is refused, none.

        ``w`` is one weight for all, or has one for each row.
        """
        self._tracker.add_rows(read_labelled(X, w))


class OnlinePCA(_SubspaceLearner, _Transformer):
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
        The number of rows, at least 1, after which a row counts half. By default none fades.
    window_size
        Or learn from only the latest rows: at least so many, and at most a quarter more.
    align
        Turn each new basis as near to the last as it can go, which a model downstream needs where
        variances are alike. The outputs span the principal subspace, but are then correlated,
        unless they are whitened.
    whiten
        Give outputs of unit variance, as a model that learns by gradient steps needs. With
        ``align``, it is the whitened outputs that are kept near to their last values. After n
        rows, a row's outputs are cut to a length of √n, which no learned row exceeds.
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

    align = whiten = False  # for pickles from before they were arguments

    def __init__(
        self,
        n_components: int,
        *,
        half_life: float | None = None,
        window_size: int | None = None,
        align: bool = False,
        whiten: bool = False,
        seed: Seed = None,
    ) -> None:
        self.align, self.whiten = settings.flag("align", align), settings.flag("whiten", whiten)
        super().__init__(n_components, half_life, window_size, seed)

    def _blank_tracker(self) -> SubspaceTracker:
        tracker = super()._blank_tracker()
        tracker.align, tracker.whiten = self.align, self.whiten
        return tracker

    def transform_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """A row's coordinates. Features that no refresh has seen are ignored."""
        coordinates = self._tracker.subspace.outputs(*self._located_row(x))
        return dict(zip(_keys("component", self.n_components), coordinates.tolist(), strict=True))

    def transform_many(self, X: Frame) -> Frame:
        """The coordinates of each row, in a frame of the same kind."""
        coordinates = self._tracker.subspace.outputs(*self._located_frame(X))
        return cast(Frame, frame_like(X, coordinates, _keys("component", self.n_components)))


class SubspaceAnomaly(_SubspaceLearner, base.AnomalyDetector):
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
        return score if self._tracker.has_learned else 0.0

    def explain_one(self, x: dict[Any, Any]) -> dict[Any, float]:
        """Each feature's part of the row's squared score, largest first.

        The parts are not negative, and add up to ``score_one(x) ** 2``. A learned feature that the
        row lacks is listed too, since it counts as zero.

        A feature never seen has its whole square. The rest of d² goes to each known feature in
        proportion to how far d² would fall if that alone were corrected. So a single large fault
        comes first, unless the subspace leaves only one dimension. What T² adds goes to each
        feature in proportion to its square in the whitened row.
        """
        values, names, subspace = read_row(x), tuple(x), self._tracker.subspace
        if not self._tracker.has_learned:
            return dict.fromkeys(names, 0.0)
        order, positions = self._tracker.locate(names)
        parts, known = subspace.contributions(values[order], positions), len(subspace.mean)
        labels = [*self._tracker.names[:known], *(names[i] for i in order[positions >= known])]
        return {labels[i]: float(parts[i]) for i in (-parts).argsort(kind="stable")}

    def score_many(self, X: Any) -> Any:
        """The score of each row, in a column of the frame's kind."""
        scores = self._tracker.subspace.scores(*self._located_frame(X))
        return series_like(X, scores if self._tracker.has_learned else 0 * scores, "score")


class RandomProjector(_Reducer, _Transformer):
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
