"""``sample=``: what stays exact, that the sample has no bias, and that it says what it cost."""

import copy
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import streamsketch as ss
from benchmarks import data, sampling, streams
from streamsketch.core import internal
from streamsketch.core.sampling import check
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.kernels import jit
from streamsketch.preprocessing import Normalize, Scale
from tests.laws.test_closed_forms import FAILURE, assert_mean
from tests.support.catalog import assert_same, fed, rows

quiet = pytest.mark.filterwarnings("ignore::streamsketch.SketchWarning")
LONG = streams.harmonic(60_000, 24).astype(float) + 3
WEIGHTS = np.random.default_rng(1).exponential(size=len(LONG))


def sampled(rank=3, **options):
    return ss.QB(rank, **{"center": True, "sample": 0.1, "seed": 0} | options)


def soon_sampling(sketch):
    """A short stream is then sampled too."""
    return internal.tuned(sketch, block_rows=256)


def scatter(result):
    return result.B.T @ result.B


@pytest.mark.parametrize("container", [np.array, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("options", [{}, {"scale": True}, {"center": False}], ids=str)
@quiet
def test_the_totals_stay_exact(container, options):
    ours, whole = sampled(**options), sampled(sample=None, **options)
    for sketch in (ours, whole):
        sketch.update(container(LONG[:30_000]))
        sketch.decay(0.5)
        sketch.update(container(LONG[30_000:]), weights=WEIGHTS[30_000:])
    got, truth = ours.finalize(), whole.finalize()
    assert got.count == len(LONG) and 0.14 < got.sampled < 0.2 and truth.sampled == 1
    assert_allclose([got.mean, got.scale], [truth.mean, truth.scale], rtol=1e-12)
    totals = [r.explained_variance[0] / r.explained_variance_ratio[0] for r in (got, truth)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-12)
    assert got.error == pytest.approx(truth.error, rel=0.05)
    assert (got.variance_error > 0).all() and got.explained_variance_ratio.sum() <= 1 + 1e-12
    assert (abs(got.explained_variance - truth.explained_variance) < 5 * got.variance_error).all()


@pytest.mark.parametrize("offset", [1e9, 0])
@quiet
def test_means_and_scales_keep_their_digits(offset):
    """The first rows have no weight and are far from the rest, and one feature is constant."""
    A, weights = LONG[:9000] + offset, np.repeat([0.0, 1.0], [300, 8700])
    A[:300], A[:, 5] = 1e30, 0.1
    (sketch := sampled(scale=True)).update(A, weights=weights)
    result, deviations = sketch.finalize(), A[300:].std(axis=0, ddof=1)
    assert result.mean[5] == 0.1 and result.scale[5] == 1
    assert_allclose(
        np.delete(result.scale, 5), np.delete(deviations, 5), rtol=1e-6 if offset else 1e-12
    )


@pytest.mark.parametrize("shards", [1, 3])
@quiet
def test_the_scatter_has_no_bias(shards):
    """Lengths and weights vary widely, the past decays, and the shards share a seed."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(900 * shards, 3)) * rng.lognormal(size=(900 * shards, 1)) + 1
    weights, runs = rng.exponential(size=len(A)), []
    for seed in range(150):
        parts = [soon_sampling(sampled(center=False, seed=seed)) for _ in range(shards)]
        for part, own, weight in zip(
            parts, np.split(A, shards), np.split(weights, shards), strict=True
        ):
            part.update(own[:500], weights=weight[:500])
            part.decay(0.25)
            part.update(own[500:], weights=weight[500:])
        runs.append(scatter(ss.merge(parts).finalize()))
    faded = weights * np.tile(np.repeat([0.25, 1], [500, 400]), shards)
    assert_mean(runs, A.T * faded @ A)


@quiet
def test_the_variance_error_is_the_spread_over_seeds():
    """The shards have one seed and nearly the same rows, so shared coins would double it."""
    A, rng = streams.harmonic(3000, 3) * [1, 0.7, 0.7], np.random.default_rng(1)
    shards, runs = [A + 0.1 * rng.normal(size=A.shape) for _ in range(4)], []
    truth = np.linalg.eigvalsh(np.cov(np.concatenate(shards).T))[-1]
    for seed in range(60):
        parts = [fed(soon_sampling(sampled(1, oversample=0, seed=seed)), shard) for shard in shards]
        result = ss.merge(parts).finalize()
        runs.append((result.explained_variance[0] - truth, result.variance_error[0]))
    gaps, errors = np.transpose(runs)
    low, high = stats.chi2.interval(1 - FAILURE, len(runs))
    assert low < np.square(gaps / np.median(errors)).sum() < high


@quiet
def test_rows_of_one_length_are_kept_at_the_share():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (100_000, 40))
    kept = fed(sampled(sample=0.05), signs).finalize().sampled * len(signs) - 4096
    # Rows that are outliers along the probes add under 2%.
    assert stats.binom.ppf(FAILURE, 95_904, 0.05) < kept < stats.binom.isf(FAILURE, 95_904, 0.051)


def test_the_check_sample_has_no_bias_and_a_bounded_size(monkeypatch):
    monkeypatch.setattr(check.tuning, "CHECK_ROWS", (24, 4, 4))
    rng, sums = np.random.default_rng(0), []
    sizes = rng.lognormal(0, 2, 400)
    for seed in range(300):
        halves = [check.CheckSample(), check.CheckSample()]
        for number, part in enumerate(np.split(sizes, 8)):
            facts = check.Facts(part / 7, part, np.ones(50), np.ones(50), rng.random(50))
            halves[number % 2] = halves[number % 2].offered(part[:, None], facts)
        both = halves[0].pruned().united(halves[1].pruned(), seed)
        assert len(both) <= 32
        sums.append([both.weights.sum(), both.weights @ both.parts[0][:, 0]])
    assert_mean(sums, [400, sizes.sum()])


HARD = [
    *(streams.lognormal_lengths, streams.five_large_rows, streams.late_direction),
    *(streams.giant_first_row, streams.giant_late_row, streams.rare_clusters, streams.late_regime),
    *(streams.mixed_units, streams.dominant_direction, streams.drifting),
]


@pytest.mark.parametrize("stream", HARD, ids=lambda stream: stream.__name__)
def test_hard_streams_lose_no_component(stream):
    A = stream(200_000, 40)
    judged = sampling.judge(A)
    for shards in (1, 8):
        result = sampling.in_shards(A, 10, shards)
        trust = judged(result)
        assert trust.worst > 0.95 and trust.covered >= 0.9 and result.resolved >= 5
        assert result.sampled < 0.12 + 4096 * shards / len(A)


@pytest.mark.parametrize(
    ("A", "rank", "options", "least"),
    [
        (streams.weak_spikes(60_000, 300), 5, {}, 1),
        (streams.weak_spikes(60_000, 300), 5, {"exact_width": 0}, 1),
        (streams.harmonic(10_000, 64), 20, {}, 3),
        (streams.equal_variances(30_000, 64), 12, {}, 0),
    ],
    ids=["weak", "weak in tiers", "short", "equal"],
)
def test_what_a_sample_cannot_resolve_it_says(A, rank, options, least):
    with pytest.warns(ss.SketchWarning, match="resolved.*factorize.*raise sample"):
        result = fed(sampled(rank, sample=0.05, **options), A).finalize()
    trust = sampling.judge(A)(result)
    assert least <= result.resolved < rank
    assert trust.worst_resolved >= 0.88 and trust.covered >= 0.9


def test_tiers_and_sparse_rows_find_a_rare_feature():
    A = sparse.lil_array(data.documents(40_000, 3000, 12))
    A[[9000, 20_000, 31_000], 7] = 100
    A = sparse.csr_array(A)
    result = fed(sampled(4, exact_width=0), *data.batches(A, 3000)).finalize()
    assert result.route == "tiers" and result.resolved == 4 and result.sampled < 0.25
    truth = fed(ss.QB(4, center=True, exact_width=0, power=2, seed=0), A).finalize()
    assert (abs(np.vecdot(result.components, truth.components)) > 0.95).all()
    assert abs(result.components[:, 7]).max() > 0.9


def test_a_scaled_feature_that_varies_once_is_kept():
    A = LONG.copy()
    A[:, 2], A[40_000, 2] = 0, 1e-6
    with warnings.catch_warnings(action="ignore"):
        result = fed(sampled(24, scale=True), A).finalize()
    assert scatter(result)[2, 2] == pytest.approx(len(A), rel=0.01)


def test_a_stream_of_one_block_is_not_sampled():
    ours, whole = fed(sampled(), LONG[:4096]), fed(sampled(sample=None), LONG[:4096])
    assert_same(ours, whole)
    assert ours.finalize().sampled == 1 and not ours.finalize().variance_error.any()
    assert fed(sampled(sample=1), LONG).to_bytes().count(b"sampler") == 0


def test_long_streams_do_not_depend_on_their_batches():
    """The stream passes several places at which sizes are measured anew."""
    A = streams.late_regime(70_000, 24)
    whole = fed(sampled(), A)
    table = pa.table({"v": pa.FixedSizeListArray.from_arrays(A.ravel(), 24)})
    cut = np.split(A, [1, 200, 4000, 4100, 16_384, 16_500, 50_001])
    for batches in (cut, [A.astype(float)], [np.asfortranarray(A)], table.to_batches(5000)):
        other = fed(sampled(), *batches)
        assert_same(whole, other, 1e-5)
        assert other.finalize().sampled == whole.finalize().sampled


@quiet
def test_dicts_that_bring_new_keys_do_not_depend_on_their_batches():
    dicts = [
        {f"k{j}": row[j] for j in range(min(4 + i // 40, 24))} for i, row in enumerate(rows(3000))
    ]
    whole = fed(soon_sampling(sampled(scale=True)), dicts)
    assert whole.finalize().sampled < 0.7
    assert_same(
        whole,
        fed(soon_sampling(sampled(scale=True)), *(dicts[i : i + 70] for i in range(0, 3000, 70))),
    )
    backward = fed(
        soon_sampling(sampled(scale=True)), [dict(reversed(d.items())) for d in dicts[::-1]]
    )
    merged = ss.merge([whole, backward]).finalize()
    assert_allclose(merged.mean, whole.finalize().mean, atol=1e-12)
    assert (merged.variance_error < 0.2 * merged.explained_variance).all()


@pytest.mark.parametrize("share", [0.1, None])
def test_long_arrays_line_up_with_columns_that_are_named_by_position(share):
    sketch = fed(
        sampled(sample=share), pd.DataFrame(LONG[:5000] * np.arange(24))[np.arange(24)[::-1]]
    )
    result = fed(sketch, LONG[5000:] * np.arange(24)).finalize()
    assert_allclose(result.mean, (LONG.mean(axis=0) * np.arange(24))[::-1])


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e100])
def test_a_row_that_would_be_dropped_is_still_checked(poison):
    sketch, bad = fed(sampled(), LONG[:5000]), LONG.copy()
    before, bad[41_234, 3] = sketch.to_bytes(), poison
    with pytest.raises(ss.InputError, match="41234"):
        sketch.update(bad)
    assert sketch.to_bytes() == before


def test_a_dropped_row_costs_one_sweep(monkeypatch):
    sketch, swept, dispatcher = fed(sampled(sample=0.02), LONG[:20_000]), [], jit._dispatcher

    def counting(function):
        def call(*given):
            is_ours = np.shares_memory(given[0], LONG)
            swept.append(is_ours * (given[-1] - given[-2] > 0) * given[0].size)
            return dispatcher(function)(*given)

        return call

    monkeypatch.setenv("STREAMSKETCH_THREADS", "1")
    monkeypatch.setattr(jit, "_dispatcher", counting)
    sketch.update(LONG[20_000:])
    assert sum(swept) == LONG[20_000:].size


@pytest.mark.parametrize("options", [{}, {"scale": True}, {"center": False}], ids=str)
@pytest.mark.parametrize("width", [24, 300])
@quiet
def test_a_shard_without_a_sample_adds_no_error(width, options):
    """That shard alone has the leading direction."""
    options = options | {"exact_width": 0}
    own, other = (
        streams.harmonic(30_000, width).astype(float),
        streams.harmonic(9000, width)[::-1] + 0.1,
    )
    other[:, -4:] += 10 * other[:, :1]
    truth = fed(sampled(1, sample=None, method="exact", **options), own, other).finalize()
    shards = fed(sampled(1, **options), own), fed(sampled(1, sample=None, **options), other)
    for total in (ss.merge(shards), ss.merge(shards[::-1])):
        result = ss.from_bytes(total.to_bytes()).finalize()
        assert result.resolved == 1 and result.sampled == pytest.approx(0.4, abs=0.03)
        assert_allclose([result.mean, result.scale], [truth.mean, truth.scale], atol=1e-9)
        assert result.explained_variance == pytest.approx(truth.explained_variance, rel=0.02)
        assert result.variance_error < 0.03 * result.explained_variance


@pytest.mark.parametrize(("receiver", "later"), [(None, 1), (0.5, 0.5), (0.1, 0.1)])
@pytest.mark.parametrize("first", [0, 5000])
def test_the_receivers_share_holds_for_later_rows(receiver, later, first):
    total = fed(sampled(sample=receiver), LONG[:first])
    total.merge(fed(sampled(sample=None if receiver else 0.2), LONG[5000:20_000]))
    before = total.finalize().sampled * total.count
    result = fed(total, LONG[20_000:]).finalize()
    assert (result.sampled * result.count - before) / 40_000 == pytest.approx(later, rel=0.1)
    assert_allclose(result.mean, np.r_[LONG[:first], LONG[5000:]].mean(axis=0))


def test_rows_too_long_to_check_give_unknown_figures(monkeypatch):
    monkeypatch.setattr(check, "_MOST_BYTES", 64_000)
    monkeypatch.setattr(check, "_PRUNED_BYTES", 56_000)
    sketch = fed(sampled(), LONG)
    assert sketch._driver.context.sampler.check.nbytes <= 64_000
    result = sketch.finalize()
    assert result.resolved is None and np.isnan(result.variance_error).all()
    assert ss.factorize(LONG, 3, sample=0.1).passes == 2


def test_memory_does_not_grow_and_sparse_rows_stay_sparse():
    sketch, batch = (
        sampled(),
        sparse.random_array((5000, 70_000), density=1e-4, format="csr", rng=0),
    )
    sizes = [fed(sketch, LONG).nbytes for _ in range(6)]
    assert max(sizes) < 8 * (24 + 10) * (2 * 2560 + 4096 + 300)
    with warnings.catch_warnings(action="ignore"):
        fed(sampled(), batch[:, :400]).finalize()  # compile outside the trace
        tracemalloc.start()
        try:
            assert fed(sampled(), batch, batch).finalize().sampled < 0.6
            assert tracemalloc.get_traced_memory()[1] < 8 * 70_000 * 400
        finally:
            tracemalloc.stop()


def test_a_tolerance_is_met_by_the_reported_error():
    result = fed(sampled(), LONG).finalize(tolerance=0.6)
    assert result.rank > 3 and 0.5 < result.relative_error <= 0.6


def test_data_of_low_rank_is_recovered():
    A = LONG[:, :2] @ np.random.default_rng(0).normal(size=(2, 30))
    with warnings.catch_warnings(action="error"):
        result = fed(sampled(4), A).finalize()
    assert result.resolved == 4 and result.relative_error < 1e-6
    assert_allclose(result.inverse_transform(result.transform(A[-5:])), A[-5:], atol=1e-9)


@pytest.mark.parametrize("share", [0, -0.1, 1.5, True, "0.1", float("nan")])
def test_a_bad_share_is_refused(share):
    with pytest.raises(ss.SketchError, match=r"sample must be in \(0, 1\]"):
        ss.QB(2, sample=share)


@pytest.mark.parametrize("options", [{"both_factors": True}, {"method": "oblivious"}])
def test_what_needs_every_row_refuses_a_sample(options):
    for make in (ss.QB, lambda rank, **more: ss.factorize(LONG, rank, **more)):
        with pytest.raises(ss.SketchError, match=f"{next(iter(options))}.* needs every row"):
            make(2, sample=0.5, **options)
    assert ss.QB(2, sample=1, **options).count == 0


def test_a_damaged_sampler_is_refused():
    function, (version, tree) = fed(sampled(), LONG[:9000]).__reduce__()
    for path, value in [(("counts", "kept"), 10**6), (("check", "thresholds"), -np.ones(3))]:
        damaged = copy.deepcopy(tree)
        damaged["sampler"][path[0]][path[1]] = value
        with pytest.raises(ss.FormatError, match="damaged"):
            function(version, damaged)


def test_factorize_passes_again_only_if_it_must():
    truth = ss.factorize(LONG, 20, center=True)
    once = ss.factorize(LONG, 2, center=True, sample=0.1, seed=0)
    assert (once.passes, once.resolved) == (1, 2) and once.sampled < 0.2
    for more in ({"rank": 20, "sample": 0.01}, {"power": 2}, {"accuracy": 1e-6}):
        again = ss.factorize(LONG, **{"rank": 2, "center": True, "sample": 0.1, "seed": 0} | more)
        assert (again.passes, again.sampled, again.resolved) == (2, 1, again.rank)
        assert_allclose(again.explained_variance, truth.explained_variance[: again.rank])
        assert not again.variance_error.any()
    with pytest.warns(ss.SketchWarning, match="too few rows.*raise sample"):
        assert ss.factorize(LONG, 20, center=True, sample=0.01, power=0, seed=0).passes == 1


def test_factorize_mends_a_sample_in_tiers():
    A = streams.weak_spikes(20_000, 300) * np.linspace(1, 2, 300, dtype=np.float32)[::-1]
    options = {"center": True, "sample": 0.05, "exact_width": 0, "seed": 0}
    assert ss.factorize(A, 1, **options).passes == 1
    result = ss.factorize(A, 4, **options)
    assert result.passes > 2 and (result.sampled, result.resolved) == (1, 4)
    assert sampling.judge(A)(result).worst > 0.995


def test_steps_learn_from_every_row():
    steps, options = [Normalize(), Scale()], {"center": True, "seed": 0}
    A = LONG + LONG[:, :1] * np.arange(24)
    ours, whole = (ss.factorize(A, 1, preprocess=steps, sample=s, **options) for s in (0.1, None))
    assert ours.sampled < 0.2 and ours.passes == whole.passes == 2
    assert_allclose(ours.mean, whole.mean)
    assert abs(ours.explained_variance - whole.explained_variance) < 4 * ours.variance_error


def test_the_estimator_samples_and_keeps_exact_moments():
    pca = StreamingPCA(3, sample=0.1, random_state=0).fit(LONG)
    assert_allclose([pca.mean_, pca.var_], [LONG.mean(axis=0), LONG.var(axis=0)])
    assert_array_equal(pca.components_, (result := pca.sketch_.finalize()).components)
    assert result.sampled < 0.2
    assert pca.set_params(sample=None).partial_fit(LONG).sketch_.finalize().sampled > 0.5


def test_the_totals_are_exact_when_a_few_rows_were_left_to_chance_and_all_were_kept():
    rows, kept = np.random.default_rng(0).normal(5, size=(4097, 3)), 0
    for seed in range(12):
        found = ss.factorize(rows, 3, center=True, scale=True, sample=0.5, power=0, seed=seed)
        np.testing.assert_allclose(found.mean, rows.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(found.scale, rows.std(axis=0, ddof=1), rtol=1e-12)
        kept += found.sampled == 1
    assert kept
