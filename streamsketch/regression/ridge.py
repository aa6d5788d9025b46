"""The sketch of a ridge regression, and its algorithm."""

from __future__ import annotations

import copy
import numbers
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack, cast

import numpy as np

from streamsketch.checks import settings
from streamsketch.core.algorithm import Algorithm, Context, MergeContext, Settings, internal_setting
from streamsketch.core.driver import Commit
from streamsketch.core.keywords import SeededInputs
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.pending import AtLeast, Blocking
from streamsketch.core.sketch import exclusive
from streamsketch.core.state import Move
from streamsketch.core.tally import Spreads, WeightedBlock
from streamsketch.errors import InputError, Phrase, SketchError, Words, listed, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.block import Block
from streamsketch.inputs.values.foreign import has
from streamsketch.kernels.threads import serial_blas
from streamsketch.numerics.arrays import Array, is_dense
from streamsketch.numerics.gram import TILE_ROWS
from streamsketch.regression import folds, normal_equations
from streamsketch.regression.fitting import Fit, Fitting, cv_errors
from streamsketch.regression.folds import Fold
from streamsketch.regression.model import LinearModel
from streamsketch.storage.trees import require

Alphas = float | tuple[float, ...]
_FOLD_FLOATS = 1000  # the room that the Python objects of a fold and of its copy take
_RUN_ENTRIES = 2**21  # the least that a run of sparse rows is cut to
_MOST_WAITING = 16  # with more folds than this, each one gets fewer rows of a block


@dataclass(frozen=True)
class RidgeSettings(Settings):
    alpha: Alphas
    folds: int
    scale: bool = False
    working_copies: int = internal_setting(8)  # of a fold's matrix, to add to it or to solve

    @property
    def kept_folds(self) -> int:
        return self.folds if isinstance(self.alpha, tuple) else 1

    def for_merge(self) -> dict[str, Any]:
        return {"alpha": self.kept_folds > 1}

    def for_groups(self) -> Self:
        """Groups are worked on one at a time, so they share that room."""
        return replace(self, working_copies=1)


class Ridge(MatrixSketch[LinearModel]):
    """Ridge regression in one pass, from ``update(X, y)`` or the columns that ``targets`` names.

    It minimizes Σ w (y - intercept - coef · x)² + alpha ‖coef‖², exactly and in float64. Its memory
    is the square of the number of features and targets, for each fold.

    Parameters
    ----------
    alpha
        The penalty, as in scikit-learn. With 0 it is least squares, and of several solutions it
        gives the shortest. Given a list, `finalize` picks one by cross-validation.
    folds
        The number of random folds, which are kept only for a list of alphas.
    scale
        Penalize the coefficients of the standardized features, whose deviations have the divisor
        n - 1. ``coef`` is still in raw units.
    center
        Fit an intercept, which is not penalized.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ridge = ss.Ridge(0)
    >>> ridge.update([[0], [1], [2]], [1, 3, 5])
    >>> ridge.finalize().predict([[3], [4]]).round(9)
    array([7., 9.])
    """

    def __init__(
        self,
        alpha: float | Iterable[float] = 1.0,
        *,
        folds: int = 5,
        scale: bool = False,
        center: bool = True,
        **shared: Unpack[SeededInputs],
    ) -> None:
        own = _alphas(alpha), settings.whole("folds", folds, 2), settings.flag("scale", scale)
        super().__init__(Regressing, RidgeSettings(*own), {**shared, "center": center})
        if (reader := self._driver.reader).selection.features and not reader.steps:
            self._driver.check_memory([len(set(reader.selection.features))])

    @exclusive
    def finalize(self, alpha: float | Iterable[float] | None = None) -> LinearModel:
        """Return the model. The sketch is unchanged, and the stream may go on.

        ``alpha`` replaces the sketch's own. It may be a list if the sketch was built with one.
        Where fewer than two rows leave nothing to hold out, a list's largest alpha is taken.
        """
        own = self._driver.settings
        wanted = own.alpha if alpha is None else _alphas(alpha)
        if isinstance(wanted, tuple) and own.kept_folds == 1:
            raise SketchError(
                "this Ridge was built with one alpha, so it kept no folds to choose among several",
                "call finalize with one alpha at a time",
                "sketch the data again with the list as Ridge's alpha",
            )
        return cast(Regressing, self._driver.finished()).model(wanted)

    def _prepare(self, batch: Batch) -> Commit:
        """A named Series of targets is taken as a table, so that the model knows that name."""
        y, shape, by = batch.b, getattr(batch.a, "shape", ()), self._driver.reader.by
        is_named = has(y, "to_frame") and isinstance(getattr(y, "name", None), str) and y.name
        if is_named and len(shape) == 2 and y.shape == shape[:1] and by == "rows":
            batch = Batch(batch.a, y.to_frame(), batch.weights, batch.keys, batch.origin)
        return super()._prepare(batch)

    def _may_differ(self, setting: str, other: Self) -> bool:
        """A sketch that keeps no folds pools those of the other."""
        return setting in ("alpha", "folds") and self._driver.settings.kept_folds == 1


Ridge._keywords += ("center",)  # a shared keyword, which has another default here


def is_penalty(value: Any) -> bool:
    value = value.item() if isinstance(value, np.generic) else value  # or the bound would overflow
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return bool(is_real and 0 <= value <= sys.float_info.max)


def _alphas(given: Any) -> Alphas:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    values = list(given) if is_list else [given]
    for value in values or [given]:
        if not is_penalty(value):
            rule = "alpha must be a finite number of at least 0, or a list of them"
            raise SketchError(f"{rule}, not {value!r:.60}")
    return tuple(map(float, values)) if is_list else float(given)


@dataclass
class _State:
    folds: list[Fold]


class Regressing(Algorithm[RidgeSettings, _State, LinearModel]):
    takes_pairs = result_spares_state = True

    @classmethod
    def blank(cls, settings: RidgeSettings, widths: Sequence[int]) -> _State:
        return _State([Fold.blank(widths) for _ in range(settings.kept_folds)])

    @classmethod
    def start(cls, settings: RidgeSettings, context: Context) -> Self:
        context.tally.moments = Spreads.blank(context.widths)  # they tell which columns vary
        return cls(settings, context, cls.blank(settings, context.widths))

    def take(self, block: Block) -> Self:
        """Take the rows that have any weight, in runs, so that no long batch is copied whole."""
        step, width = TILE_ROWS * self.settings.kept_folds, sum(self.context.widths)
        if not is_dense(X := block.sides[0]):
            entries = max(self.settings.kept_folds * width**2, _RUN_ENTRIES)
            step = max(step, entries * len(block) // (X.nnz + len(block)))
        for start in range(0, len(block), step):
            run = block[start : start + step]
            if run.weights is not None and not run.weights.all():
                run = run[np.flatnonzero(run.weights)]
            if len(run):
                super().take(run)
        return self

    def fold(self, block: WeightedBlock) -> Self:
        parts, weights = self.state.folds, block.source.weights
        data, first = folds.joined(block.source, self.context.widths), self.stream.take(len(block))
        if len(parts) == 1:
            parts[0].take(data, weights)
            return self
        places = folds.assigned(self.stream.key, first, len(block), len(parts))
        for place in np.unique(places):
            own = np.flatnonzero(places == place)
            parts[place].take(data[own], None if weights is None else weights[own])
        return self

    def combine(self, other: Self, merge: MergeContext) -> Self:
        """Fold i joins fold i, unless shards with one seed, or few rows, would then line up."""
        ours, theirs = self.state.folds, other.state.folds
        if merge.correlated or not all(fold.count for fold in ours + theirs):
            ours, theirs = folds.by_count(ours, merge.key), folds.by_count(theirs, merge.key ^ 1)
            theirs.reverse()
        for place, fold in enumerate(theirs):
            ours[place % len(ours)].absorb(fold)
        return self

    def adopt(self, settings: RidgeSettings) -> None:
        if settings.kept_folds == 1:
            self.state = _State([folds.pooled(self.state.folds)])
        super().adopt(settings)

    def result(self) -> LinearModel:
        return self.model(self.settings.alpha)

    def model(self, alpha: Alphas) -> LinearModel:
        tally, errors, (features, targets) = self.tally, None, self.context.features
        if not (parts := [fold for fold in self.state.folds if fold.weight]):
            raise SketchError("this Ridge has no data: every row has weight 0")
        kind = self._fitting()
        with serial_blas(self.wants_serial_blas()):
            if isinstance(alpha, tuple):
                errors = cv_errors(parts, kind, alpha) if len(parts) > 1 else None
                alpha = max(alpha) if errors is None else alpha[int(errors.argmin())]
            fit = Fit(folds.pooled(parts), kind)
            r2 = fit.r2(coef := fit.coef(alpha))
        self._warn_of_mistakes(fit)
        labels = tally.count, targets.names, copy.deepcopy(features), self.context.reader
        return LinearModel(coef.T.copy(), alpha, errors, r2, fit.origin, *labels)

    def quick_fit(self) -> tuple[Array, Array]:
        """Just the coefficients and the intercepts, for one alpha, no scaling, and some weight."""
        (fold,), kind, alpha = self.state.folds, self._fitting(), cast(float, self.settings.alpha)
        used, targets = np.flatnonzero(kind.varies[: fold.features]), slice(fold.features, None)
        coef = np.zeros((fold.features, len(fold.mean[targets])))
        if (found := normal_equations.solve(fold.scatter, used, targets, alpha)) is not None:
            coef[used] = found
        elif len(used):
            coef = Fit(fold, kind).coef(alpha)
        return coef, fold.mean[targets] - fold.mean[: fold.features] @ coef

    def _fitting(self) -> Fitting:
        tally = self.tally
        moments = cast(Spreads, tally.moments)  # its zero squares may only have underflowed
        varies = [moments.varies(s, tally.weight) | (moments.squares[s] == 0) for s in (0, 1)]
        single = tally.single_weight / tally.weight
        return Fitting(self.context.centered, self.settings.scale, np.concatenate(varies), single)

    def _warn_of_mistakes(self, fit: Fit) -> None:
        count, (features, targets) = self.tally.count, self.context.features
        if count < features.width == targets.width and features.names == targets.names:
            rows = "one row" if count == 1 else f"only {count:,} rows"
            warn(
                f"this Ridge has {rows}, with {features.width:,} features and as many targets",
                "if X is a single feature, give it as a column: np.reshape(X, (-1, 1))",
            )
        names = targets.names or ()
        places = {name: j for j, name in enumerate(features.names or ()) if name in names}
        for k, name in enumerate(names):
            if name in places and fit.is_copy(k, places[name]):
                warn(
                    f"the target {name!r} is a feature too, and so predicts itself",
                    Phrase("leave it out of X, or of {features}"),
                )

    def screen(self, block: Block) -> Block:
        if len(block.sides) < 2:
            raise InputError(
                "a Ridge needs a target for each row, and this batch has none",
                "call update(X, y), or give consume pairs (X, y)",
                "name the target's column with Ridge(targets=...)",
            )
        given, reader = block.given[1], self.context.reader
        is_dicts, names = given.open and given.row_keys is None, reader.selection.targets
        if not (is_dicts and names) or reader.missing == "zero":
            return block
        # An absent key is zero elsewhere, but a dict without any target is a row with no label.
        data = given.data
        stored = np.full(block.offered, data.shape[1]) if is_dense(data) else np.diff(data.indptr)
        if stored.all():
            return block
        if reader.missing == "skip":
            kept = np.flatnonzero(stored[block.index - self.tally.offered])
            return replace(block[kept], given=block.given)
        raise InputError(
            f"row {stored.argmin()} has no key for the target {listed(names)}",
            Phrase("to leave such rows out, use {missing:skip}"),
            Phrase("if their targets are zero, use {missing:zero}"),
        )

    def widen(self, move: Move) -> Self:
        for fold in self.state.folds:
            fold.move_features(move)
        return self

    def compact(self) -> None:
        for fold in self.state.folds:
            fold.scatter.compact(len(fold.mean), None)

    def check(self) -> None:
        for fold in self.state.folds:
            fold.scatter.check()
            require(fold.features == self.context.widths[0], "its features are miscounted")

    def wants_serial_blas(self, block: Block | None = None) -> bool:
        return self.state.folds[0].scatter.uses_pool

    def blocking(self, block: Block) -> Blocking:
        """A block costs each fold a pass over its matrix, so sparse rows wait until they pay."""
        width, count = sum(self.context.seen_widths), self.settings.kept_folds
        rows = min(max(2 * width, 1024), TILE_ROWS) * min(count, _MOST_WAITING)
        return AtLeast(rows, 0 if is_dense(block.sides[0]) else count * width**2)

    @classmethod
    def is_lossless(cls, settings: RidgeSettings, widths: Sequence[int]) -> bool:
        return settings.kept_folds == 1

    @classmethod
    def floats(cls, settings: RidgeSettings, widths: Sequence[int]) -> int:
        """An update holds each fold twice, so that it can be undone."""
        count, square = settings.kept_folds, sum(widths) ** 2
        return count * (2 * square + _FOLD_FLOATS) + settings.working_copies * square

    @classmethod
    def memory_remedy(cls, settings: RidgeSettings) -> Words:
        if settings.kept_folds > 1:
            return "use fewer folds, or one alpha, which needs none, or fewer features"
        return "use fewer features, or shorten the rows with RandomProjection"
