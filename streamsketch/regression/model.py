"""The result of a regression."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamsketch.checks.settings import GivenPatterns
from streamsketch.core.result import saved_array, saved_count, saved_names, saved_number
from streamsketch.core.saving import Restore
from streamsketch.inputs.block import Block
from streamsketch.inputs.features import Features
from streamsketch.inputs.fitted import FittedReader
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.io.locations import PathOrURL
from streamsketch.numerics.arrays import Array, read_only
from streamsketch.scoring import output
from streamsketch.scoring.models import Model
from streamsketch.scoring.projection import Projector
from streamsketch.scoring.scorer import Scorer, ScoreType, Style
from streamsketch.storage.trees import Tree, from_names, require


@dataclass(frozen=True)
class Predictor(Projector):
    """Predicts about the means, since large offsets would cancel against an intercept."""

    target_mean: Array
    targets: tuple[Hashable, ...]

    @cached_property
    def names(self) -> list[str]:
        return [f"predicted_{target}" for target in self.targets]

    def scores(self, block: Block, single: bool) -> Array:
        return np.asarray(self.in_double(block.sides[0]) + self.target_mean[:, None])


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Model):
    """What `Ridge` gives: the targets are about ``X @ coef.T + intercept``, for X after any steps.

    Attributes
    ----------
    coef
        A row for each target and a column for each feature, in raw units.
    alpha
        The penalty with which it was fitted.
    cv_error
        For each alpha of a list, the root-mean-square error on held-out rows, over all targets.
        For a single alpha, or a single row, it is None.
    r2
        For each target, the share of its variance that is explained in the rows that were fitted,
        as in scikit-learn's ``score``.
    count
        The number of observations.
    targets
        The names of the targets, or None.
    """

    coef: Array
    alpha: float
    cv_error: Array | None
    r2: Array
    _mean: Array  # of the features and then the targets; zero if there is no intercept
    count: int
    targets: tuple[Hashable, ...] | None
    _features: Features
    _reader: Reader

    @property
    def intercept(self) -> Array:
        """One number for each target."""
        mean, target_mean = np.split(self._mean, [self._features.width])
        return read_only(target_mean - self.coef @ mean)

    @property
    def features(self) -> tuple[Hashable, ...] | None:
        """The names of the features, or None."""
        return self._features.names

    @property
    def preprocess(self) -> list[Step]:
        """The learned steps, which `predict` applies to raw rows."""
        return list(self._reader.steps.steps)

    def predict(self, X: Any) -> Array:
        """A row of predictions for each observation, or one number for each if there is one target.

        ``X`` has observations as in the fit, and a single one gives just its own predictions.
        Columns and keys that are not features, such as the targets, are ignored. With
        ``missing="skip"``, an observation with a gap gets NaN.
        """
        block = self._scorer.read(X)
        found = self._scorer.of_block(block)
        out: Array = found[0] if len(found) == 1 else np.ascontiguousarray(found.T)
        return out[0] if block.given[0].vector else out

    def scores(
        self,
        source: Any,
        *,
        keep: GivenPatterns = None,
        dtype: ScoreType = None,
        as_list: str | None = None,
        progress: bool = False,
    ) -> pa.RecordBatchReader:
        """The predictions for a whole stream, as a ``pyarrow.RecordBatchReader``.

        After the kept columns comes ``predicted_<target>`` for each target, by its name or else its
        position. The arguments are those of `Factorization.scores`.
        """
        return output.reader(self._styled(keep, dtype, as_list), source, progress)

    def write_scores(
        self,
        source: Any,
        path: PathOrURL,
        *,
        keep: GivenPatterns = None,
        dtype: ScoreType = None,
        as_list: str | None = None,
        progress: bool = False,
    ) -> None:
        """Write `scores` as ``.parquet``, ``.arrow``, ``.csv`` or ``.npy``, in bounded memory.

        The suffix of ``path`` chooses the format, and the other arguments are those of `scores`.
        """
        output.write(self._styled(keep, dtype, as_list), source, path, progress)

    def __repr__(self) -> str:
        targets, features = self.coef.shape
        sizes = (
            f"{features:,} feature{'s' * (features != 1)}, {targets:,} target{'s' * (targets != 1)}"
        )
        return f"<LinearModel: {sizes}, alpha {self.alpha:g}, {self.count:,} observations>"

    def _styled(self, keep: GivenPatterns, dtype: ScoreType, as_list: str | None) -> Scorer:
        return self._scorer.styled(Style.checked(False, False, dtype, as_list)).keeping(keep)

    @cached_property
    def _scorer(self) -> Scorer:
        mean, target_mean = np.split(self._mean, [self._features.width])
        targets = self.targets or tuple(range(len(self.coef)))
        predictor = Predictor(mean, self.coef, np.zeros(len(targets)), target_mean, targets)
        return Scorer(FittedReader(self._reader, self._features), predictor)

    def _to_tree(self) -> Tree:
        tree = {name: getattr(self, name) for name in ("coef", "alpha", "cv_error", "r2", "count")}
        tree |= {"mean": self._mean, "targets": from_names(self.targets)}
        reader = pipeline.saved(self._reader.settings())
        return tree | {"features": self._features.to_tree(), "reader": reader}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        features = Features.from_tree(tree["features"])
        reader = Reader.checked(**pipeline.restored(tree["reader"]))
        require(reader.steps.learned, "a step has not learned")
        coef, errors = saved_array(tree["coef"], None, features.width), tree["cv_error"]
        return cls(
            coef,
            saved_number(tree["alpha"]),
            None if errors is None else saved_array(errors, None),
            saved_array(tree["r2"], len(coef)),
            saved_array(tree["mean"], sum(coef.shape)),
            saved_count(tree["count"]),
            saved_names(tree["targets"], len(coef)),
            features,
            reader,
        )
