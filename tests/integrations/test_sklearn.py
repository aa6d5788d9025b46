import copy
import inspect
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.datasets import make_low_rank_matrix
from sklearn.decomposition import PCA, IncrementalPCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import streamsketch as ss
from streamsketch.integrations.sklearn import StreamingPCA

LEARNED = [
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "singular_values_",
    "mean_",
    "var_",
    "noise_variance_",
    "n_components_",
    "n_samples_seen_",
    "n_features_in_",
]


def sample(length=200, width=8):
    rng = np.random.default_rng(0)
    return rng.standard_normal((length, width)) @ rng.standard_normal((width, width)) + 5


def fed(pca, batches):
    for batch in batches:
        pca.partial_fit(batch)
    return pca


def assert_same_fit(ours, theirs):
    for name in LEARNED:
        np.testing.assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-9, err_msg=name
        )


@estimator_checks.parametrize_with_checks(
    [
        StreamingPCA(),
        StreamingPCA(0.9),
        StreamingPCA(1, whiten=True, scale=True),
        StreamingPCA(1, whiten=True),
    ],
)
def test_passes_the_checks_of_scikit_learn(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # without which one check is skipped
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_set_output_transform_polars,
        estimator_checks.check_param_validation,
    ],
)
def test_passes_the_checks_that_scikit_learn_keeps_for_its_own(check):
    check("StreamingPCA", StreamingPCA(2))


def test_takes_the_arguments_of_incremental_pca():
    own = {"random_state": None, "scale": False, "exact_width": 4096, "sample": None}
    assert StreamingPCA().get_params() == IncrementalPCA().get_params() | own
    for method in "fit", "partial_fit", "transform", "inverse_transform":
        ours, theirs = (
            inspect.signature(getattr(k, method)) for k in (StreamingPCA, IncrementalPCA)
        )
        extra = ["sample_weight"] if "fit" in method else []
        assert list(ours.parameters) == [*theirs.parameters, *extra]


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_a_sample_weight_counts_as_repeats(kind):
    X, weights = sample(), np.random.default_rng(1).integers(4, size=200)
    weights[:10] = 0
    repeated = StreamingPCA(3).fit(X.repeat(weights, axis=0))
    whole = StreamingPCA(3, batch_size=7).fit(kind(X), sample_weight=weights)
    parts = [
        StreamingPCA(3).partial_fit(kind(X[rows]), sample_weight=weights[rows])
        for rows in np.split(np.arange(200), [10, 90])
    ]
    for pca in (whole, parts[0].merge(parts[1]).merge(parts[2])):
        for name in set(LEARNED) - {"n_samples_seen_"}:
            np.testing.assert_allclose(getattr(pca, name), getattr(repeated, name), err_msg=name)
    with pytest.raises(ss.InputError, match="sample_weight"):
        whole.partial_fit(X, sample_weight=-weights)
    assert whole.n_samples_seen_ == 200


@pytest.mark.parametrize("shape", [(200, 8), (30, 80), (500, 300)])
@pytest.mark.parametrize("share", [0.1, 0.9, 0.9999])
def test_a_share_gives_the_values_of_pca(shape, share):
    X = sample(*shape)
    theirs = PCA(share, whiten=True, svd_solver="full").fit(X)
    blank = StreamingPCA(share, whiten=True, exact_width=0)
    first, second = fed(copy.copy(blank), [X[:1], X[1:9]]), copy.copy(blank).fit(X[9:])
    assert 0 < first.n_components_ <= 8
    whole = blank.fit(sparse.csr_array(X))
    for ours in (whole, pickle.loads(pickle.dumps(first)).merge(second), first.partial_fit(X[9:])):
        for name in set(LEARNED) - {"var_", "n_samples_seen_"}:
            np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-7, 1e-9)
        np.testing.assert_allclose(ours.transform(X), theirs.transform(X), atol=1e-7)
    result = whole.sketch_.finalize()
    assert (result.rank, result.route) == (theirs.n_components_, "exact")


def test_a_share_must_be_exceeded_and_may_not_change():
    X = np.vstack([np.eye(4), -np.eye(4)])
    pca = StreamingPCA(0.5).fit(X)
    assert pca.n_components_ == 3
    pca.set_params(n_components=0.9)
    for attempt in (lambda: pca.partial_fit(X), lambda: pca.merge(StreamingPCA(0.9).fit(X))):
        with pytest.raises(ss.SketchError, match=r"was 0\.5"):
            attempt()
    with pytest.raises(ValueError, match="n_components"):
        StreamingPCA(1.0).fit(X)


def test_a_change_to_a_fitted_attribute_lasts_until_the_next_fit():
    X = sample()
    ours, theirs = (kind(3).fit(X[:40]) for kind in (StreamingPCA, IncrementalPCA))
    for pca in (ours, theirs):
        pca.components_[0] *= -1
        pca.components_ *= 2
        pca.mean_ = np.zeros(8)
    for pca in (ours, pickle.loads(pickle.dumps(ours))):
        np.testing.assert_allclose(pca.transform(X), theirs.transform(X))
        assert_same_fit(pca.partial_fit(X[40:]), StreamingPCA(3).fit(X))


@pytest.mark.parametrize("n_components", [None, 3, 8])
@pytest.mark.parametrize("whiten", [False, True])
def test_gives_the_values_of_incremental_pca(n_components, whiten):
    X = pd.DataFrame(sample(40), columns=list("abcdefgh"))  # one batch, so that both are exact
    ours, theirs = (k(n_components, whiten=whiten).fit(X) for k in (StreamingPCA, IncrementalPCA))
    assert_same_fit(ours, theirs)
    others = {name for name in vars(theirs) if name.endswith("_")} - set(LEARNED)
    assert others >= {"batch_size_", "feature_names_in_"}
    for name in others:
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    Z = theirs.transform(X)
    np.testing.assert_allclose(ours.transform(X), Z, atol=1e-8)
    np.testing.assert_allclose(ours.inverse_transform(Z), theirs.inverse_transform(Z))
    theirs.whiten = False  # with which it multiplies by the variances twice
    np.testing.assert_allclose(ours.get_covariance(), theirs.get_covariance())
    np.testing.assert_allclose(ours.get_precision(), theirs.get_precision(), rtol=1e-6)


def test_is_nearer_to_exact_pca_than_incremental_pca_is():
    X = make_low_rank_matrix(3_000, 100, effective_rank=15, random_state=0)
    exact = PCA(10, svd_solver="full").fit(X)
    ours, theirs = (
        np.mean((pca.inverse_transform(pca.transform(X)) - X) ** 2)
        for pca in (StreamingPCA(10, random_state=0).fit(X), IncrementalPCA(10).fit(X))
    )
    assert ours < theirs
    assert ours < 1.002 * np.mean((exact.inverse_transform(exact.transform(X)) - X) ** 2)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, sparse.coo_matrix])
def test_neither_batches_nor_reading_change_the_result(container):
    X = sample(1_100, 40)
    pca = StreamingPCA(4, random_state=0)
    for batch in np.split(X, [1, 2, 5, 600, 601]):
        assert pca.partial_fit(container(batch)).transform(container(batch)).shape == (
            len(batch),
            4,
        )
    assert_same_fit(pca, StreamingPCA(4, batch_size=77, random_state=0).fit(container(X)))


def test_fewer_rows_than_components():
    X = sample(3)
    pca = StreamingPCA(5, whiten=True).partial_fit(X[:1])
    assert not pca.transform(X).any()
    pca.partial_fit(X[1:])
    np.testing.assert_allclose(pca.components_ @ pca.components_.T, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(pca.transform(X).var(axis=0, ddof=1), [1, 1, 0, 0, 0])
    growing = StreamingPCA()
    assert [growing.partial_fit(X).n_components_ for _ in range(4)] == [3, 6, 8, 8]


def test_partial_fit_does_not_finalize(monkeypatch):
    calls, finalize = [], ss.QB.finalize
    monkeypatch.setattr(ss.QB, "finalize", lambda sketch: calls.append(1) or finalize(sketch))
    pca = fed(StreamingPCA(2), np.split(sample(), 20))
    assert (pca.n_samples_seen_, len(pca.mean_), len(calls)) == (200, 8, 0)
    pca.transform(sample())
    assert (len(pca.singular_values_), len(calls)) == (2, 1)


def test_wide_sparse_data_stays_sparse():
    X = sparse.random_array((2_000, 70_000), density=1e-4, format="csr", rng=0)
    StreamingPCA(2).fit(X[:600, :500])  # loads the kernels
    tracemalloc.start()
    Z = StreamingPCA(2, random_state=0).partial_fit(X).transform(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert Z.shape == (2_000, 2)
    assert peak < 8 * 2_000 * 70_000 / 10


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_variance_keeps_its_digits_under_a_large_mean(container):
    X = 1e9 + np.array([[1.0], [2.0], [3.0]])
    pca = fed(StreamingPCA(), [container(X[:2]), container(X[2:])])
    np.testing.assert_allclose([pca.var_[0], pca.explained_variance_[0]], [2 / 3, 1], rtol=1e-6)


def test_narrow_integers_and_repeated_sparse_cells():
    X = sparse.csr_array((np.array([100, 100, 7], np.int8), [0, 0, 1], [0, 2, 3]), shape=(2, 2))
    assert_same_fit(StreamingPCA(1).partial_fit(X), IncrementalPCA(1).fit([[200, 0], [0, 7]]))
    assert X.data.tolist() == [100, 100, 7]


def test_merged_shards_equal_one_fit():
    X = sample()
    first, second = StreamingPCA(3).fit(X[:30]), StreamingPCA(3).partial_fit(X[30:150])
    before = pickle.dumps(second)
    total = StreamingPCA(3).merge(second).merge(StreamingPCA(3)).merge(first)
    assert_same_fit(total.partial_fit(X[150:]), IncrementalPCA(3, batch_size=200).fit(X))
    assert pickle.dumps(second) == before


def test_merge_names_what_differs():
    X = pd.DataFrame(sample(20, 3), columns=list("abc"))
    pca = StreamingPCA(2).fit(X)
    before = pickle.dumps(pca)
    for other, message in [
        (pca, "into itself"),
        (IncrementalPCA(2).fit(X), "give a StreamingPCA"),
        (StreamingPCA(1).fit(X), "n_components is 2 here and 1"),
        (StreamingPCA(2).fit(sample()), "number of features is 3 here and 8"),
        (StreamingPCA(2).fit(X[list("cba")]), "'a', 'b', 'c' here and 'c', 'b', 'a'"),
    ]:
        with pytest.raises(ss.MergeError, match=message):
            pca.merge(other)
    assert pickle.dumps(pca) == before


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (1e200, "overflow")])
def test_a_refused_batch_changes_nothing(method, value, message):
    X = sample()
    X[-1, 0] = value
    for pca in StreamingPCA(2, batch_size=50), StreamingPCA(2, batch_size=50).fit(sample()):
        before = pickle.dumps(pca)
        with pytest.raises(ValueError, match=message):
            getattr(pca, method)(X)
        assert pickle.dumps(pca) == before


def test_misuse_is_explained():
    with pytest.raises(NotFittedError):
        StreamingPCA().transform(sample())
    assert not hasattr(StreamingPCA(), "components_")
    with pytest.raises(ss.InputError, match="n_components=9 is more than n_features=8"):
        StreamingPCA(9).fit(sample())
    pca = StreamingPCA(2).fit(sample()).set_params(n_components=3)
    with pytest.raises(ss.SketchError, match=r"was 2 .* is now 3"):
        pca.partial_fit(sample())
    assert pca.fit(sample()).components_.shape == (3, 8)


@pytest.mark.parametrize("restore", [lambda pca: pickle.loads(pickle.dumps(pca)), copy.copy])
def test_a_restored_estimator_goes_on_as_if_it_never_stopped(restore):
    X = pl.DataFrame(sample(1_100, 40))
    pca = StreamingPCA(3).set_output(transform="polars").partial_fit(X[:700])
    restored = restore(pca)
    assert_same_fit(restored.partial_fit(X[700:]), pca.partial_fit(X[700:]))
    assert restored.transform(X).columns == ["streamingpca0", "streamingpca1", "streamingpca2"]


def test_works_in_a_grid_search():
    X = sample()
    y = PCA(3).fit_transform(X)[:, 2] > 0
    pipeline = make_pipeline(StreamingPCA(random_state=0), LogisticRegression())
    search = GridSearchCV(pipeline, {"streamingpca__n_components": [1, 4]}, cv=2).fit(X, y)
    assert search.best_params_ == {"streamingpca__n_components": 4}
    assert search.best_score_ > 0.9


def test_the_sketch_can_be_saved_and_merged_without_touching_the_estimator(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=list("abc"))
    assert not hasattr(StreamingPCA(), "sketch_")
    first, second = (StreamingPCA(2, random_state=0).fit(part) for part in (frame[:9], frame[9:]))
    sketch = first.sketch_
    sketch.merge(second.sketch_)
    sketch.save(tmp_path / "pca.sketch")
    result = ss.load(tmp_path / "pca.sketch").finalize()
    assert first.n_samples_seen_ == first.sketch_.count == 9
    assert result.features == ("a", "b", "c")
    np.testing.assert_allclose(result.components, first.merge(second).components_, atol=1e-9)


@pytest.mark.parametrize("whiten", [False, True])
def test_scale_is_a_standard_scaler_in_front(whiten):
    A = np.random.default_rng(0).normal(size=(80, 4)) * [1e-6, 1, 1e6, 0] + 3
    scale = np.append(A[:, :3].std(axis=0, ddof=1), 1)
    expected = StreamingPCA(3, whiten=whiten).fit_transform(A / scale)
    pca = StreamingPCA(3, whiten=whiten, scale=True).fit(A)
    np.testing.assert_allclose(pca.scale_, scale)
    np.testing.assert_allclose(pca.transform(A), expected, atol=1e-7)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(A)), A, rtol=1e-7)
    with pytest.raises(ValueError, match="scale is True here"):
        pca.merge(StreamingPCA(3).fit(A))
    with pytest.raises(ValueError, match="scale was True"):
        pca.set_params(scale=False).partial_fit(A)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("whiten", [False, True])
def test_the_covariance_and_the_precision_are_those_of_the_data(whiten, scale):
    X = sample()
    full, part = (StreamingPCA(k, whiten=whiten, scale=scale).fit(X) for k in (None, 3))
    np.testing.assert_allclose(full.get_covariance(), np.cov(X.T))
    units = X.std(axis=0, ddof=1) if scale else np.ones(8)
    model = PCA(3).fit(X / units).get_covariance() * np.outer(units, units)
    np.testing.assert_allclose(part.get_covariance(), model)
    for pca in (full, part):
        np.testing.assert_allclose(pca.get_precision() @ pca.get_covariance(), np.eye(8), atol=1e-9)


@pytest.mark.parametrize("n_components", [None, 2])
@pytest.mark.parametrize("weights", [[3, 0, 2, 1, 4, 2], [1, 0, 1, 1, 0, 1]])
def test_whole_weights_equal_repeated_rows_of_wide_data(weights, n_components):
    X = sample(6, 20)
    right = StreamingPCA(n_components).fit(X.repeat(weights, axis=0))
    first, second = (
        StreamingPCA(n_components).partial_fit(X[part], sample_weight=weights[part])
        for part in (slice(3), slice(3, 6))
    )
    merged = pickle.loads(pickle.dumps(first)).merge(second)
    for pca in (StreamingPCA(n_components).fit(X, sample_weight=weights), merged):
        for name in set(LEARNED) - {"n_samples_seen_"}:
            np.testing.assert_allclose(getattr(pca, name), getattr(right, name), atol=1e-9)


def test_large_weights_do_not_fill_memory_with_empty_components():
    X = np.random.default_rng(0).normal(size=(50, 100_000))
    assert StreamingPCA().fit(X, sample_weight=np.full(50, 1e6)).n_components_ == 50


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "names",
    [range(101, 107), range(6), np.arange(6) / 4, pd.date_range("2020", periods=6)],
    ids=["ids", "positions", "floats", "dates"],
)
def test_columns_whose_names_are_not_text_line_up(names):
    X = pd.DataFrame(sample(40, 6), columns=names)
    turned, right = X.iloc[:, ::-1], StreamingPCA(2).fit(X.to_numpy())
    first = pickle.loads(pickle.dumps(StreamingPCA(2).partial_fit(X[:20])))
    merged = copy.deepcopy(first).merge(StreamingPCA(2).fit(turned[20:]))
    for pca in (merged, first.partial_fit(turned[20:])):
        assert_same_fit(pca, right)
        for batch in (X, turned, X.to_numpy()):
            np.testing.assert_allclose(pca.transform(batch), right.transform(X.to_numpy()))


def test_other_numbers_for_names_go_by_position_with_a_warning():
    X = sample(40, 6)
    pca = StreamingPCA(2).fit(pd.DataFrame(X, columns=range(101, 107)))
    with pytest.warns(ss.SketchWarning, match="by position"):
        scores = pca.transform(pd.DataFrame(X, columns=range(102, 108)))
    np.testing.assert_allclose(scores, pca.transform(X))


@pytest.mark.parametrize("options", [{}, {"scale": True, "whiten": True}])
def test_scores_are_taken_back_by_name(options):
    X = sample(40, 12)
    pca = StreamingPCA(**options).set_output(transform="pandas").fit(X)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X).sort_index(axis=1)), X)
