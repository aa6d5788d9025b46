"""A replacement for scikit-learn's IncrementalPCA that merges and takes sparse batches."""

from __future__ import annotations

import copy
import itertools
import numbers
from typing import Any, ClassVar, Self

import numpy as np
from scipy import linalg, sparse

try:
    from sklearn.decomposition import IncrementalPCA
    from sklearn.utils import check_array, check_random_state, gen_batches
    from sklearn.utils._param_validation import Interval, RealNotInt
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'StreamingPCA needs scikit-learn; install the sklearn extra, as in pip install ".[sklearn]"'
    ) from error

from streamsketch.checks import limits
from streamsketch.core import internal
from streamsketch.errors import InputError, MergeError, SketchError, listed
from streamsketch.inputs.named import Axes
from streamsketch.inputs.reader import checked_weights
from streamsketch.inputs.row_labels import warn_of_other_order
from streamsketch.integrations import _matrices, _pickles
from streamsketch.integrations._fit import Fit, most_components, rows_worth
from streamsketch.lowrank.exact.scatter import exact_floats
from streamsketch.lowrank.qb import QB, checked_sample, end_stream
from streamsketch.numerics.arrays import Array, Matrix, is_dense
from streamsketch.scoring import returned
from streamsketch.tuning import EXACT_WIDTH

# Stored pickles name this class by this module, so it must stay in it.
__all__ = ["StreamingPCA"]

_SLICE_ENTRIES = 2**21


def _fitted_attribute(name: str) -> Any:
    def put(estimator: StreamingPCA, value: Any) -> None:
        estimator._fitted().shown[name] = value

    return property(lambda estimator: estimator._fitted().attribute(name), put)


class StreamingPCA(IncrementalPCA):  # type: ignore[misc]
    """Principal component analysis in one pass, over a centered `streamsketch.QB`.

    It has the arguments, methods and fitted attributes of ``IncrementalPCA``. Batches may be
    sparse and of any size, and the result does not depend on how the rows were cut into them.
    The fitted attributes are worked out when first read after a change. A change that you make to
    one of them lasts until the next ``fit``, ``partial_fit`` or ``merge``, which ignores it.

    Parameters
    ----------
    n_components
        The number of components. By default the lesser of the numbers of rows and of features,
        where a row counts as often as its ``sample_weight`` says. A share between 0 and 1 gives
        the fewest that explain more of the variance than that, as in ``PCA``. It takes the exact
        route in float64 at any width, which needs at least 24 width² bytes.
    whiten
        Scale each output to unit variance. A component with no variance gives zero.
    copy
        Has no effect, since the input is never changed.
    batch_size
        The number of rows that `fit` reads at a time, which bounds its memory.
    random_state
        An integer or a ``RandomState``, to make results repeatable.
    scale
        Divide each feature by its standard deviation (divisor n - 1), or by 1 if it is constant.
    exact_width
        Data up to this wide gets the exact PCA if its first rows show weak components; see `QB`.
    sample
        Multiply only about this share of the rows, which is faster and less accurate; see `QB`.
        ``mean_`` and ``var_`` stay exact.

    Attributes
    ----------
    components_
        The principal directions, one to a row, largest first.
    explained_variance_
        The variance along each component.
    explained_variance_ratio_
        Its share of the total variance.
    singular_values_
        Each component's singular value.
    mean_
        Each feature's mean.
    var_
        Each feature's variance.
    noise_variance_
        The mean variance outside the components, from all rows, as in ``PCA``.
    n_features_in_
        The number of features. As in ``IncrementalPCA``, ``feature_names_in_`` has their names.
    scale_
        What each feature is divided by; ones without ``scale``.
    sketch_
        A copy of the fitted `streamsketch.QB`, to save or merge.

    Examples
    --------
    >>> from streamsketch.integrations.sklearn import StreamingPCA
    >>> first = StreamingPCA(1, random_state=0).partial_fit([[1, 2, 3]])
    >>> second = StreamingPCA(1, random_state=1).fit([[2, 4, 6], [3, 6, 9]])
    >>> first.merge(second).explained_variance_.round(9)
    array([14.])
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = IncrementalPCA._parameter_constraints | {
        "n_components": [
            Interval(numbers.Integral, 1, None, closed="left"),
            Interval(RealNotInt, 0, 1, closed="neither"),
            None,
        ],
        "random_state": ["random_state"],
        "scale": ["boolean"],
        "exact_width": [Interval(numbers.Integral, 0, None, closed="left")],
        "sample": [Interval(numbers.Real, 0, 1, closed="right"), None],
    }
    _fit: Fit
    components_ = _fitted_attribute("components")
    singular_values_ = _fitted_attribute("singular_values")
    explained_variance_ = _fitted_attribute("explained_variance")
    explained_variance_ratio_ = _fitted_attribute("explained_variance_ratio")
    noise_variance_ = _fitted_attribute("noise_variance")
    mean_ = _fitted_attribute("mean")
    scale_ = _fitted_attribute("scale")
    var_ = _fitted_attribute("variance")

    def __init__(
        self,
        n_components: float | None = None,
        *,
        whiten: bool = False,
        copy: bool = True,
        batch_size: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        scale: bool = False,
        exact_width: int = EXACT_WIDTH,
        sample: float | None = None,
    ) -> None:
        super().__init__(n_components, whiten=whiten, copy=copy, batch_size=batch_size)
        self.random_state = random_state
        self.scale = scale
        self.exact_width = exact_width
        self.sample = sample

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Start afresh, and learn all of ``X``. ``y`` is ignored.

        A ``sample_weight`` w of 1 or more counts as the row seen w times.
        """
        self._validate_params()
        warn_of_other_order(X, sample_weight=sample_weight)
        parts, length = _matrices.parts_of(X)
        checked = map(self._checked, parts)
        rows, header, _ = first = next(checked)
        width = rows.shape[1]
        weights = _weights(sample_weight, length := length or rows.shape[0])
        fit = self._blank(width, most_components(rows_worth(weights, length), length, width))
        for rows, _, axes in itertools.chain([first], checked):
            step = self.batch_size or max(1, _SLICE_ENTRIES * rows.shape[0] // max(rows.size, 1))
            for batch in gen_batches(rows.shape[0], step):
                taken = slice(fit.sketch.count, fit.sketch.count + batch.stop - batch.start)
                fit.update(rows[batch], axes, None if weights is None else weights[taken])
        if not fit.weight:
            raise InputError("every sample_weight is zero", "give some row a weight above zero")
        end_stream(fit.sketch)
        fit.spectrum()
        self._adopt(fit, header)
        self.batch_size_ = self.batch_size or 5 * width
        return self

    def partial_fit(
        self, X: Any, y: Any = None, check_input: bool = True, sample_weight: Any = None
    ) -> Self:
        """Learn one more batch ``X``, dense or sparse. If it is refused, nothing changes.

        ``y`` and ``check_input`` are ignored: every batch is checked. ``sample_weight`` is as for
        `fit`.
        """
        warn_of_other_order(X, sample_weight=sample_weight)
        if self.__sklearn_is_fitted__():
            self._check_settings()
            internal.tuned(self._fit.sketch, sample=checked_sample(self.sample))  # it may change
            rows, axes = self._matching(X, accept_sparse="csr")
            self._fit.update(rows, axes, _weights(sample_weight, rows.shape[0]))
        else:
            self._validate_params()
            rows, header, axes = self._checked(X)
            fit = self._blank(rows.shape[1], most=rows.shape[1])
            fit.update(rows, axes, _weights(sample_weight, rows.shape[0]))
            self._adopt(fit, header)
        return self

    def merge(self, other: Self) -> Self:
        """Absorb what ``other`` has learned, and return this estimator. ``other`` is untouched."""
        if other is self:
            raise MergeError("an estimator cannot be merged into itself; that counts rows twice")
        if not isinstance(other, StreamingPCA):
            raise MergeError(f"cannot merge a {type(other).__name__}", "give a StreamingPCA")
        _require_same("n_components", self.n_components, other.n_components)
        _require_same("scale", self.scale, other.scale)
        if not other.__sklearn_is_fitted__():
            return self
        other._check_settings()
        if not self.__sklearn_is_fitted__():
            learned = {k: v for k, v in vars(other).items() if k == "_fit" or k.endswith("_")}
            self.__dict__.update(copy.deepcopy(learned))
            return self
        self._check_settings()
        _require_same("the number of features", len(self._fit.mean), len(other._fit.mean))
        ours, theirs = (list(getattr(pca, "feature_names_in_", [])) for pca in (self, other))
        if ours != theirs:
            raise MergeError(
                f"cannot merge: the columns are {listed(ours) or 'unnamed'} here and "
                f"{listed(theirs) or 'unnamed'} in the other",
                "give both the same, in one order",
            )
        if self._fit.sketch.rank != other._fit.sketch.rank:
            raise MergeError(
                "cannot merge: fit has limited the number of components to the number of rows",
                "give both one number as n_components",
                "use partial_fit for both",
            )
        self._fit.merge(other._fit)
        return self

    def transform(self, X: Any) -> Array:
        """The coordinates of each row of ``X``. Sparse input is never made dense."""
        self._fitted()
        scores = list(map(self._scores, _matrices.parts_of(X)[0]))
        return scores[0] if len(scores) == 1 else np.concatenate(scores)

    def inverse_transform(self, X: Any) -> Array:
        """The rows that have the coordinates ``X``. Numbered columns may come in any order."""
        if table := returned.by_number(X, self.n_components_):
            X = table.data if is_dense(table.data) else table.data.toarray()
        if not self._fit.scales:
            rows: Array = super().inverse_transform(X)
            return rows
        spread = np.sqrt(self.explained_variance_)[:, None] if self.whiten else 1.0
        return np.asarray(check_array(X) @ (spread * self.components_ * self.scale_) + self.mean_)

    def get_covariance(self) -> Array:
        """The covariance of the data, in its own units, as the components and the noise give it."""
        noise = self.noise_variance_
        return self._matrix(self._variances() - noise, noise, self.scale_)

    def get_precision(self) -> Array:
        """The inverse of `get_covariance`."""
        if not (noise := self.noise_variance_):
            return np.asarray(linalg.inv(self.get_covariance()))
        return self._matrix(1 / self._variances() - 1 / noise, 1 / noise, 1 / self.scale_)

    def _variances(self) -> Array:
        return np.asarray(np.maximum(self.explained_variance_, self.noise_variance_))

    def _matrix(self, along: Array, diagonal: float, units: Array) -> Array:
        """U (Vᵀ diag(``along``) V + ``diagonal`` I) U, for the components V and diagonal U."""
        rows = self.components_ * units
        matrix: Array = (rows.T * along) @ rows
        matrix[np.diag_indices(len(matrix))] += diagonal * units**2
        return matrix

    def _scores(self, X: Any) -> Array:
        components = self.components_ / self.scale_ if self._fit.scales else self.components_
        X, axes = self._matching(X, accept_sparse=("csr", "csc"), dtype=(np.float64, np.float32))
        X = self._fit.in_order(X if axes is None or is_dense(X) else sparse.csr_array(X), axes)
        out: Array = X @ components.T - self.mean_ @ components.T
        if self.whiten:
            spread = np.sqrt(self.explained_variance_)
            rounding = 1e-14 * (spread[0] + np.linalg.norm(self.mean_ / self.scale_))
            out /= np.where(spread > rounding, spread, np.inf)
        return out.astype(X.dtype, copy=False)

    @property
    def sketch_(self) -> QB:
        """A copy of the fitted sketch, with the features' names. The estimator keeps its own."""
        fit = self._fitted()
        sketch = fit.sketch.resized(fit.n_components) if fit.share else copy.deepcopy(fit.sketch)
        if hasattr(self, "feature_names_in_"):
            names = list(map(str, self.feature_names_in_))
            if len(set(names)) == self.n_features_in_:
                internal.name_features(sketch, names)
        return sketch

    @property
    def n_components_(self) -> int:
        """The number of components that it gives."""
        return self._fitted().n_components

    @property
    def n_samples_seen_(self) -> int:
        """The number of rows learned, each counted once whatever its ``sample_weight``."""
        return self._fitted().sketch.count

    def __sklearn_is_fitted__(self) -> bool:
        return "_fit" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        fit = {"_fit": self._fit.to_state()} if self.__sklearn_is_fitted__() else {}
        return _pickles.stamped(vars(self) | fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {"scale": False, "exact_width": EXACT_WIDTH, "sample": None}  # for old pickles
        self.__dict__.update(defaults | _pickles.unstamped(state))
        if "_fit" in state:
            self._fit = Fit(**copy.deepcopy(state["_fit"]))

    def _fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._fit

    def _checked(self, X: Any) -> tuple[Matrix, Any, Axes | None]:
        """Read and check a first batch. Its names are recorded later, by `_adopt`."""
        values, header, axes = _matrices.read(X)
        rows = check_array(values, accept_sparse="csr", estimator=self, input_name="X")
        return rows, header, axes

    def _matching(self, X: Any, **options: Any) -> tuple[Matrix, Axes | None]:
        """Read and check a later batch, which must have the features of the first."""
        values, header, axes = _matrices.read(X)
        if header is values:
            return validate_data(self, values, reset=False, **options), axes
        validate_data(self, header, reset=False, skip_check_array=True)
        return check_array(values, estimator=self, input_name="X", **options), axes

    def _blank(self, width: int, most: int) -> Fit:
        if self.n_components is not None and self.n_components > width:
            raise InputError(
                f"n_components={self.n_components} is more than n_features={width}", "ask for fewer"
            )
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**32, dtype=np.uint32)
        options = {name: getattr(self, name) for name in ("scale", "exact_width", "sample")}
        rank, share = self.n_components or most, None
        if rank < 1:
            what = f"choosing components by their share, among {width:,} features,"
            limits.check_memory(8 * exact_floats(width), what, "give n_components as a number")
            rank, share = 1, float(rank)
            options |= {"method": "exact", "precision": "double"}
        sketch = QB(rank, center=True, seed=int(seed), **options)
        return Fit(sketch, np.zeros(width), np.zeros(width), self.n_components is None, share=share)

    def _adopt(self, fit: Fit, header: Any) -> None:
        validate_data(self, header, skip_check_array=True)
        self.n_features_in_ = len(fit.mean)
        self._fit = fit

    def _check_settings(self) -> None:
        rank = None if self._fit.grows else self._fit.share or self._fit.sketch.rank
        for name, before in {"n_components": rank, "scale": self._fit.scales}.items():
            if (now := getattr(self, name)) != before:
                raise SketchError(
                    f"{name} was {before} for the rows so far and is now {now}",
                    "set it back",
                    "start afresh with fit",
                )


def _weights(sample_weight: Any, length: int) -> Array | None:
    try:
        return None if sample_weight is None else checked_weights(sample_weight, length)
    except InputError as error:
        raise error.at("sample_weight") from None


def _require_same(what: str, ours: Any, theirs: Any) -> None:
    if ours != theirs:
        raise MergeError(
            f"cannot merge: {what} is {ours!r} here and {theirs!r} in the other",
            "fit both with the same n_components and scale on the same features",
        )
