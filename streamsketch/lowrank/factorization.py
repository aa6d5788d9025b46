"""The result of QB: a low-rank factorization with its error."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np
import pyarrow as pa

from streamsketch.checks import settings
from streamsketch.core.result import feature_table, saved_array, saved_count, saved_number
from streamsketch.core.saving import Restore
from streamsketch.errors import InputError, Phrase, SketchError
from streamsketch.inputs.features import Features
from streamsketch.inputs.fitted import FittedReader
from streamsketch.inputs.named import Names
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps import pipeline
from streamsketch.inputs.steps.base import Step
from streamsketch.inputs.values.numbers import from_array
from streamsketch.lowrank.cx import CX, choose_columns, fitted_cx
from streamsketch.lowrank.spectrum import tail_norms
from streamsketch.numerics.arrays import Array, read_only
from streamsketch.numerics.weights import Weights
from streamsketch.scoring import returned
from streamsketch.scoring.models import ComponentModel
from streamsketch.scoring.residuals import OrthogonalProjector
from streamsketch.scoring.scorer import Scorer
from streamsketch.storage.trees import Tree, from_tree, require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RouteName = Literal["exact", "tiers", "oblivious"]
_LARGER = "factorize again with a larger rank"
SLIGHT_SHARE = 1e-12  # of the variance; any sum of shares may be off by this much


@dataclass(frozen=True, eq=False, repr=False)
class Factorization(ComponentModel):
    """A ≈ QB, where A is the data less ``mean``, over ``scale``, and times √weight.

    Attributes
    ----------
    components
        Orthonormal directions in feature space, one to a row. Each one's largest loading is
        positive.
    singular_values
        Those of QB, largest first.
    mean
        The weighted mean of the observations; zeros if the sketch did not center.
    scale
        What each feature was divided by; ones if the sketch did not scale.
    error
        ‖A - QB‖ in the Frobenius norm. Projecting A on ``components`` loses at most this.
    count
        The number of observations that were factorized.
    passes
        How often the data was read.
    route
        ``"exact"``, ``"tiers"`` or ``"oblivious"``; None if an older file did not record it.
    resolved
        How many leading components can be trusted; None where that is unknown. The others may
        be mixed with noise, or stand in the place of stronger ones that were missed.
    sampled
        The share of the observations that were multiplied. Where it is under 1, the singular
        values, the variances and ``error`` are estimates. It is 1 without ``sample``, and after a
        further pass.
    """

    components: Array
    singular_values: Array
    mean: Array
    scale: Array
    error: float
    count: int
    passes: int
    _squares: Array
    _spread: Array
    _energy: float
    _weight: Weights
    _long: Array | None
    _features: Features
    _reader: Reader
    route: RouteName | None = None
    resolved: int | None = None
    sampled: float = 1.0
    _errors: Array | None = None  # of each rank from 0 up; only a sample needs them kept
    _rounding: float | None = None  # the share of the variance that may be rounding, unless slight

    @property
    def rank(self) -> int:
        """The number of components. It is under that asked only for too few rows or features."""
        return len(self.singular_values)

    @property
    def features(self) -> Names | None:
        """The features' names, or None if they had none."""
        return self._features.names

    @property
    def preprocess(self) -> list[Step]:
        """The learned steps. The other attributes describe the rows after these steps."""
        return list(self._reader.steps.steps)

    @property
    def relative_error(self) -> float:
        """``error`` / ‖A‖."""
        return self.error / math.sqrt(self._energy) if self._energy else 0.0

    @property
    def explained_variance(self) -> Array:
        """The variance of the data along each component, including what the sketch truncated."""
        return self._squares / self._weight.divisor

    @property
    def variance_error(self) -> Array:
        """The standard deviation of each ``explained_variance``: 0 if exact, NaN if unknown."""
        return self._spread / self._weight.divisor

    @property
    def explained_variance_ratio(self) -> Array:
        """Each `explained_variance` as a share of the total variance."""
        return self._squares / (self._energy or 1.0)

    @property
    def Q(self) -> Array:
        """The factor with orthonormal columns. By rows, it needs ``both_factors=True``."""
        return self._long_factor("Q") if self._reader.by == "rows" else self.components.T

    @cached_property
    def B(self) -> Array:
        """The factor with orthogonal rows. By columns, it needs ``both_factors=True``."""
        rows = self.components if self._reader.by == "rows" else self._long_factor("B").T
        return read_only(self.singular_values[:, None] * rows)

    def truncate(self, rank: int | None = None, *, explained: float | None = None) -> Self:
        """The factorization of only the leading components, with its own ``error``.

        Parameters
        ----------
        rank
            How many to keep.
        explained
            Or the fewest whose ``explained_variance_ratio`` sums to this share, up to rounding.

        Examples
        --------
        >>> import streamsketch as ss
        >>> ss.factorize([[4, 0], [0, 1]], 2).truncate(explained=0.9).error
        1.0
        """
        if (rank is None) == (explained is None):
            raise SketchError("truncate takes exactly one of rank and explained")
        errors = self._errors
        errors = tail_norms(self.singular_values, self.error**2) if errors is None else errors
        if explained is not None:
            rank = self._rank_for(settings.fraction("explained", explained, True), errors)
        if (rank := settings.whole("rank", rank)) > self.rank:
            cause = f"a factorization of rank {self.rank} cannot be truncated to {rank}"
            most = min(self.count, len(self.mean))
            raise SketchError(cause, f"keep at most {self.rank}", *[_LARGER] * (rank <= most))
        cut = ("components", "singular_values", "_squares", "_spread")
        return replace(
            self,
            **{name: getattr(self, name)[:rank].copy() for name in cut},
            error=self.error if rank == self.rank else float(errors[rank]),
            resolved=self.resolved and min(self.resolved, rank),
            _long=None if self._long is None else self._long[:, :rank].copy(),
            _errors=None if self._errors is None else errors[: rank + 1],
        )

    def inverse_transform(self, Z: Any, *, whiten: bool = False) -> Array:
        """The observations that have these coordinates. Numbered columns may come in any order.

        The coordinates must not be normalized, and the rows come back as they are after any steps.
        Give ``whiten`` as to `transform`. A component that whitens to 0 then adds nothing.
        """
        table = returned.by_number(Z, self.rank, may_guess=self._reader.by == "rows")
        given = table or from_array(Z)
        coordinates = given.data if table or given.vector else self._oriented(given.data)
        if coordinates.shape[1] != self.rank:
            raise InputError(
                f"expected {self.rank} coordinates for each observation, got "
                f"{coordinates.shape[1]}",
                "pass what transform() returns",
            )
        rows = self.components * self.scale
        if settings.flag("whiten", whiten):
            rows *= np.nan_to_num(self._scorer.model.divisors, posinf=0.0)[:, None]
        out: Array = coordinates @ rows + self.mean
        return out[0] if given.vector else self._oriented(out)

    def maps(self) -> Array:
        """The components in the features' own shape: NaN where one was dropped or had no values.

        Examples
        --------
        >>> import numpy as np
        >>> import streamsketch as ss
        >>> ss.factorize(np.ones((10, 2, 3)), 1, feature_dims=2).maps().shape
        (1, 2, 3)
        """
        return self._features.in_raw_shape(self.components)

    def cx(self, n: int) -> CX:
        """A `CX`: ``n`` actual columns of A, and the X for which A ≈ ``A[:, indices] @ X``."""
        indices = choose_columns(self.B, n, most=min(self.count, len(self.mean)))
        squares, rest, energy = self.singular_values**2, self.error**2, self._energy
        if self._reader.by == "columns":
            return fitted_cx(self._long_factor("B").T, squares, rest, energy, indices, None)
        truncated = (self._squares - squares).clip(min=0)  # the part of the rest along components
        rest = max(rest - truncated.sum(), 0.0)
        return fitted_cx(self.components, squares + truncated, rest, energy, indices, self.features)

    def to_arrow(self) -> pa.Table:
        """A table with a row for each feature: ``feature``, ``mean``, ``component_0`` and so on.

        A scaled result has ``scale`` after ``mean``. The schema's metadata holds
        ``singular_values`` and ``error`` as JSON.
        """
        own = {"mean": self.mean} | ({"scale": self.scale} if (self.scale != 1).any() else {})
        values = np.vstack([*own.values(), self.components]).T
        table = feature_table(self.features, [*own, *self._scorer.model.names], values)
        facts = {"singular_values": self.singular_values.tolist(), "error": self.error}
        return table.replace_schema_metadata({k: json.dumps(v) for k, v in facts.items()})

    def plot(self) -> Figure:
        """A matplotlib figure of the spectrum and the explained variance (the plot extra).

        If the features have two axes, it also shows the first six `maps`, in the grid's own shape.
        """
        from streamsketch.display import figures

        ratios, errors = self.explained_variance_ratio, self._spread / (self._energy or 1.0)
        figure = figures.spectrum_and_shares(
            self.singular_values, ratios, errors, self.relative_error, self.resolved
        )
        if len(axes := (self._features.raw or self._features).axes or ()) == 2:
            figures.add_maps(figure, self.maps(), ratios, axes)
        return figure

    def __repr__(self) -> str:
        return (
            f"<Factorization of rank {self.rank}: {self.count:,} observations, {len(self.mean):,} "
            f"features, error {self.error:.3g}, relative error {self.relative_error:.3g}>"
        )

    @cached_property
    def _scorer(self) -> Scorer:
        fitted = FittedReader(self._reader, self._features)
        directions, spreads = self.components / self.scale, np.sqrt(self.explained_variance)
        return Scorer(fitted, OrthogonalProjector(self.mean, directions, spreads, self.scale))

    @property
    def _unexplained(self) -> float:
        """The total variance less that along the components."""
        truncated = float((self._squares - self.singular_values**2).sum())
        return max(self.error**2 - truncated, 0.0) / self._weight.divisor

    def _rank_for(self, share: float, errors: Array) -> int:
        shares = self.explained_variance_ratio.cumsum()
        is_all = errors[1:] ** 2 <= (self._rounding or SLIGHT_SHARE) * self._energy
        is_enough = is_all | (shares >= share - SLIGHT_SHARE)
        if not is_enough.any():
            digits = 2 - math.floor(math.log10(min(share - shares[-1], shares[-1] or 1.0)))
            reached = f"{math.floor(shares[-1] * 10**digits) / 10**digits:.{digits}f}"
            raise SketchError(
                f"a share of {share} is out of reach: the {self.rank} components explain {reached}",
                f"give explained={reached} or less",
                *[_LARGER] * (self.rank < min(self.count, len(self.mean))),
            )
        return int(is_enough.argmax()) + 1

    def _to_tree(self) -> Tree:
        tree = {field.name.lstrip("_"): getattr(self, field.name) for field in fields(self)}
        tree = {k: v for k, v in tree.items() if v is not None or k not in ("errors", "rounding")}
        reader = pipeline.saved(self._reader.settings())
        weight = dict(vars(self._weight))
        return tree | {"features": self._features.to_tree(), "reader": reader, "weight": weight}

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        given = pipeline.restored(tree["reader"])
        features, reader = Features.from_tree(tree["features"]), Reader.checked(**given)
        require(reader.steps.learned, "a step has not learned")
        require(given.keys() == reader.settings().keys(), "a setting is missing")
        components = saved_array(tree["components"], None, features.width)
        (rank, width), long = components.shape, tree["long"]
        values, squares = (saved_array(tree[name], rank) for name in ("singular_values", "squares"))
        spread = saved_array(tree["spread"], rank, nan=True)
        mean, scale = (saved_array(tree[name], width) for name in ("mean", "scale"))
        negative = any((array < 0).any() for array in (values, squares, spread))
        require(not negative and bool((scale > 0).all()), "a number is out of range")
        route, resolved = tree["route"], tree["resolved"]
        require(route is None or route in get_args(RouteName), "its route is unknown")
        require(resolved is None or saved_count(resolved) <= rank, "a count is out of range")
        sampled = saved_number(tree["sampled"])
        require(0 < sampled <= 1, "a share is out of range")
        return cls(
            components,
            values,
            mean,
            scale,
            saved_number(tree["error"]),
            saved_count(tree["count"]),
            saved_count(tree["passes"], least=1),
            squares,
            spread,
            saved_number(tree["energy"]),
            from_tree(tree["weight"], Weights()),
            None if long is None else saved_array(long, None, rank),
            features,
            reader,
            route,
            resolved,
            sampled,
            saved_array(tree["errors"], rank + 1) if "errors" in tree else None,
            saved_number(tree["rounding"]) if "rounding" in tree else None,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the state in a pickle of format 1."""
        values, uncut = state["singular_values"], state["error"] ** 2 <= 1e-14 * state["_energy"]
        state["_reader"] = state.pop("_reading")
        state["_weight"] = Weights(float(state["_weight"]), known=False)
        state |= {"scale": np.ones(len(state["mean"])), "passes": 1, "_squares": values**2}
        state["_spread"] = np.full(len(values), 0.0 if uncut else np.nan)
        state |= {"route": None, "resolved": len(values) if uncut else None}
        super().__setstate__(state)

    def _long_factor(self, name: str) -> Array:
        if self._long is None:
            raise SketchError(
                f"{name} grows with the stream and was not kept",
                Phrase(
                    "build the sketch with {both_factors:True}, and no {sample} or {method:exact}"
                ),
                "use transform() on the data" + ", over singular_values" * (name == "Q"),
            )
        return self._long


def squares_and_rest(result: Factorization) -> tuple[Array, float]:
    """The data's sum of squares along each component, and the variance outside them all."""
    return result._squares, result._unexplained
