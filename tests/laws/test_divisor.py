"""Every variance is divided by W - min(1, Σw² / W), however the weights came about."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import result_files, summaries
from streamsketch.integrations.river import OnlinePCA
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.io.locations import location
from streamsketch.preprocessing import FillMean, Scale, fit
from tests.support.catalog import rows

A, RNG = rows(40, 4), np.random.default_rng(0)
SMALL, COUNTS = RNG.random(40), RNG.integers(0, 4, 40)
SAVED = Path(__file__).parents[1] / "saved/v3"


def spectrum(covariance):
    return np.linalg.eigvalsh(covariance)[::-1]


def weighed(sketch, data, weights):
    sketch.update(data, weights=weights)
    return sketch


@pytest.mark.parametrize(
    ("weights", "right"),
    [
        (SMALL, np.cov(A.T, aweights=SMALL)),
        (SMALL * 1e-170, np.cov(A.T, aweights=SMALL)),  # whose squares underflow
        (SMALL / SMALL.sum() * 1.5, np.cov(A.T, aweights=SMALL)),
        (COUNTS, np.cov(A.T, fweights=COUNTS)),
    ],
    ids=["small", "tiny", "sum under 2", "counts"],
)
def test_all_that_has_a_variance_agrees_with_numpy(weights, right):
    pca = weighed(ss.QB(4, center=True), A, weights)
    for result in (
        ss.from_bytes(pca.to_bytes()).finalize(),
        pickle.loads(pickle.dumps(pca.finalize())),
    ):
        assert_allclose(result.explained_variance, spectrum(right))
    estimator = StreamingPCA().fit(A, sample_weight=weights)
    assert_allclose(estimator.explained_variance_, spectrum(right))
    spread, frame = np.sqrt(right.diagonal()), pd.DataFrame(A).add_prefix("x").assign(w=weights)
    for steps in ([Scale()], [FillMean(), Scale()]):
        assert_allclose(fit(steps, frame, weights="w")[-1].scale, spread)
    product = weighed(ss.ExactProduct(center=True, scale=True), A, weights).finalize()
    product = ss.from_bytes(product.to_bytes())
    assert_allclose(product.scale, spread)
    assert_allclose(product.covariance(), correlations := right / np.outer(spread, spread))
    [best] = summaries.largest(product, 1)
    assert_allclose(best["value"], correlations[best["feature"], best["target"]])


@pytest.mark.parametrize("is_folded", [False, True])
@pytest.mark.parametrize("center", [False, True])
def test_two_shards_whose_weights_each_sum_to_one(center, is_folded):
    data = rows(4000 if is_folded else 40, 4)
    shards, each = ss.QB(4, center=center).spawn(2), np.full(len(data) // 2, 2 / len(data))
    total = ss.merge(
        [weighed(s, part, each) for s, part in zip(shards, np.split(data, 2), strict=True)]
    )
    right = np.cov(data.T) if center else data.T @ data / (len(data) - 1)
    assert_allclose(total.finalize().explained_variance, spectrum(right))


def test_a_decay_before_each_row_gives_the_variance_of_pandas():
    sketch, online = ss.ExactProduct(center=True), OnlinePCA(4, half_life=np.log(0.5) / np.log(0.8))
    for row in A:
        sketch.decay(0.8)
        sketch.update(row)
        online.learn_one(dict(enumerate(row)))
    right = pd.DataFrame(A).ewm(alpha=0.2).cov().to_numpy()[-4:]
    assert_allclose(sketch.finalize().covariance(), right)
    assert_allclose(online.sketch.finalize().explained_variance, spectrum(right))


@pytest.mark.filterwarnings("ignore:.* resolved")
@pytest.mark.parametrize(
    "options", [{}, {"sample": 0.1, "scale": True}], ids=["shortcut", "sample"]
)
def test_long_plain_batches_and_samples_count_the_given_weights(options):
    data, shards = rows(40_000, 4), ss.QB(4, center=True, seed=0, **options).spawn(2)
    for shard, part in zip(shards, np.split(data, 2), strict=True):
        shard.update(part)
        shard.decay(1e-4)
    result, right = ss.from_bytes(ss.merge(shards).to_bytes()).finalize(), np.cov(data.T)
    if options:
        assert result.sampled < 0.5
        assert_allclose(result.scale, np.sqrt(right.diagonal()), rtol=1e-9)
    else:
        assert_allclose(result.explained_variance, spectrum(right), rtol=1e-9)


def test_small_groups_that_are_finalized_together():
    frame = pd.DataFrame(A).add_prefix("x").assign(w=SMALL, g=np.arange(40) % 2)
    groups = ss.Grouped(ss.QB(2, center=True), "g")
    groups.consume(frame, weights="w")
    for key, result in groups.finalize().items():
        right = np.cov(A[key::2].T, aweights=SMALL[key::2])
        assert_allclose(result.explained_variance, spectrum(right)[:2])


@pytest.mark.parametrize("weights", [[1, 0], [0.3, 0], [0.3, 1e-17]])
def test_one_light_row_is_divided_by_its_weight(weights):
    result = weighed(ss.QB(1), [[3.0], [3.0]], weights).finalize()
    assert_allclose(result.explained_variance, [9.0])


def test_the_commands_result_file_keeps_the_divisor(tmp_path):
    path = location(tmp_path / "pca.npz")
    result_files.write(weighed(ss.QB(4, center=True), A, SMALL).finalize(), path)
    right = spectrum(np.cov(A.T, aweights=SMALL))
    assert_allclose(result_files.read(path).explained_variance, right)


def test_a_sketch_of_an_older_format_keeps_its_divisor_through_merges_and_saving():
    old = ss.load(SAVED / "exact.sketch")
    (new,), before = old.spawn(1), old.finalize()
    old.decay(0.75 / before.weight)
    data = rows(10, before.shape[0])
    new.update(data, weights=np.full(10, 0.075))
    assert_allclose(new.finalize().covariance(), new.finalize().to_array() / 0.675)
    for shards in ([old, new], [new, old]):
        result = ss.from_bytes(ss.merge(shards).to_bytes()).finalize()
        assert_allclose(ss.from_bytes(result.to_bytes()).covariance(), result.to_array() / 1.0)


def test_rows_that_have_faded_do_not_make_a_comparison_surer():
    def change(faded):
        *past, today = ss.QB(2, center=True).spawn(7)
        today.update(rows(faded, 4))
        today.decay(1e-15)
        for seed, day in enumerate([*past, today]):
            day.update(rows(200, 4, seed), weights=np.full(200, 0.5))
        return ss.compare(past, today).score

    assert_allclose(change(5000), change(0))


@pytest.mark.parametrize("weights", [[0.99, 0.01], [1, 1e-9], [1e-3, 1e-20]], ids=str)
def test_without_centering_one_dominant_row_gives_its_own_square(weights):
    rows = np.array([[3.0, 4], [4, 3]])
    qb, product = ss.QB(2), ss.ExactProduct()
    for sketch in (qb, product):
        sketch.update(rows, weights=weights)
    assert qb.finalize().explained_variance.sum() == pytest.approx(25, rel=0.03)
    assert np.trace(product.finalize().covariance()) == pytest.approx(25, rel=0.03)
