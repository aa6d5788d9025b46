"""Components near the noise: QB finds them, or says that it could not."""

import functools
import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from benchmarks import weak
from streamsketch.checks import limits
from streamsketch.core import internal
from streamsketch.integrations.river import OnlinePCA
from streamsketch.integrations.sklearn import StreamingPCA
from streamsketch.lowrank.exact.scatter import Scatter
from tests.support.catalog import assert_same, fed

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
COUNT, WIDTH = 9000, 500  # a block's noise edge is then 1.8, and the stream's 1.5
WEAK, STRONG = [0.9, 0.7, 0.5], [30, 20, 10]
DATA = {
    "weak": lambda: weak.spiked(COUNT, WIDTH, WEAK),
    "strong and weak": lambda: weak.spiked(COUNT, WIDTH, [300, 100, 0.5]),
    "near the floor": lambda: weak.spiked(COUNT, WIDTH, [2, 1.5, 1.2]),
    "strong": lambda: weak.spiked(COUNT, WIDTH, STRONG),
    "correlated rows": lambda: weak.correlated_rows(COUNT, WIDTH),
    "heavy tails": lambda: weak.heavy_tails(COUNT, WIDTH),
    "unequal noise": lambda: weak.unequal_noise(COUNT, WIDTH),
    "sparse counts": lambda: weak.sparse_counts(COUNT, WIDTH),
    "scaled": lambda: weak.mixed_units(COUNT, WIDTH),
}
qb = functools.partial(ss.QB, 3, center=True, seed=0)


@functools.cache
def case(name):
    A = DATA[name]()
    return A, weak.judge(A, 3, scale=name == "scaled")


def noise(count, width, seed=0):
    return np.random.default_rng(seed).normal(size=(count, width))


def quietly(function, *given, **named):
    """The function's result, and the texts of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*given, **named), [str(each.message) for each in caught]


@pytest.mark.parametrize("way", weak.WAYS)
@pytest.mark.parametrize("name", DATA)
def test_by_default_every_component_is_found(name, way):
    A, shares = case(name)
    result, _ = quietly(weak.WAYS[way], A, functools.partial(qb, scale=name == "scaled"))
    assert shares(result).min() > 0.9


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize("way", ["One pass", "8 shards"])
def test_in_tiers_each_resolved_component_is_right_and_the_others_are_warned_of(name, way):
    A, shares = case(name)
    build = functools.partial(qb, scale=name == "scaled", exact_width=0)
    result, told = quietly(weak.WAYS[way], A, build)
    assert result.route == "tiers" and (shares(result)[: result.resolved] > 0.88).all()
    assert [f"{result.resolved} of the 3" in text for text in told] == [True] * (
        result.resolved < 3
    )
    assert result.resolved == {"weak": 0, "strong and weak": 2, "strong": 3}.get(
        name, result.resolved
    )


@pytest.mark.parametrize(("name", "route"), [("weak", "exact"), ("strong", "tiers")])
def test_the_rows_choose_the_route_whatever_the_batches_and_the_seed(name, route):
    A = case(name)[0]
    whole, pieces = fed(qb(), A), qb()
    for part in np.split(A, [7, 600, 4000, 4100]):
        pieces = ss.from_bytes(fed(pieces, part).to_bytes())
    assert_same(whole, pieces)
    others = (fed(qb(seed=1), A.astype(np.float32)), fed(qb(), sparse.csr_array(A)))
    assert {(r.route, r.resolved) for r in map(ss.QB.finalize, (whole, *others))} == {(route, 3)}


@pytest.mark.parametrize("run", [128, 200, 256])
def test_runs_of_like_rows_do_not_pass_for_a_component(run):
    runs = np.repeat(noise(32, WIDTH, 1), run, axis=0)[:4096] + 0.3 * noise(4096, WIDTH, 2)
    sketch = fed(ss.QB(5, center=True, seed=0), weak.spiked(4096, WIDTH, [35] * 4, runs))
    assert sketch.finalize().route == "exact"


def test_two_directions_that_share_one_signal_do_not_pass_for_two():
    A = noise(4096, WIDTH) / 10
    A[:2048, :2] += noise(2048, 2, 1) * [3, 2]
    A[2048:, :2] += 3 * noise(2048, 1, 2)
    assert fed(ss.QB(2, seed=0), A).finalize().route == "exact"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shift", [2.4, 2.7, 3, 3.3, 6])
def test_a_late_shift_of_the_mean_is_found_or_unresolved(shift, seed):
    A = noise(16384, 300, seed)
    A[8192:, 0] += shift
    result, _ = quietly(fed(ss.QB(1, center=True, seed=0, exact_width=0), A).finalize)
    assert weak.judge(A, 1)(result)[0] > 0.88 if result.resolved else shift < 6


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_tiers_find_a_component_that_is_one_outlying_row(scale, seed):
    A = noise(4096, WIDTH, seed)
    A[3000] *= 5
    result, _ = quietly(fed(qb(scale=scale, exact_width=0), A).finalize)
    assert weak.judge(A, 1, scale)(result)[0] > 0.95


def test_strong_components_keep_a_running_total_small():
    total = qb()
    for day in np.split(case("strong")[0], 90):
        total.merge(fed(qb(), day))
        total.flush()
    assert total.nbytes <= 8 * (8 * 13 + 128 + 1) * WIDTH


def test_the_choice_sees_the_rows_as_weighted_and_scaled():
    A = case("weak")[0] * np.where(np.arange(WIDTH) < 3, 10, 1)
    assert [fed(qb(scale=s), A).finalize().route for s in (False, True)] == ["tiers", "exact"]
    sketch, rows = qb(), np.where(np.arange(COUNT)[:, None] % 2, A, case("weak")[0])
    sketch.update(rows, weights=np.arange(COUNT) % 2 == 0)
    assert sketch.finalize().route == "exact"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [1000, COUNT])
def test_data_of_a_low_rank_is_no_alarm(dtype, count):
    A = (noise(count, 2) @ noise(2, 1000, 1)).astype(dtype)
    result = fed(ss.QB(6), A).finalize()
    assert (result.route, result.resolved) == ("exact" if count == 1000 else "tiers", 6)
    assert result.relative_error < 1e-6


@pytest.mark.parametrize("variances", [[3, 2, 1], [300, 200, 100]])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("scale", [False, True])
def test_a_short_stream_is_solved(variances, container, scale):
    A = weak.spiked(700, 900, variances) + 5
    result = fed(qb(scale=scale), container(A)).finalize()
    C = (A - A.mean(axis=0)) / result.scale
    _, values, components = np.linalg.svd(C, full_matrices=False)
    assert (result.route, result.resolved) == ("exact", 3) and not result.variance_error.any()
    assert_allclose(result.singular_values, values[:3], rtol=1e-9)
    assert_allclose(abs(np.vecdot(result.components, components[:3])), 1, atol=1e-10)
    assert result.error == pytest.approx(np.linalg.norm(values[3:]), rel=1e-9)


def test_a_short_stream_that_decays_needs_no_scatter_matrix(monkeypatch):
    monkeypatch.setattr(Scatter, "fold", None)
    assert fed(qb(), weak.spiked(700, 900, [300, 200, 100])).finalize().route == "exact"


def test_streaming_pca_tells_the_populations_apart():
    A = weak.genotypes(200, 1500, 0.012)
    truth = np.linalg.svd(A, compute_uv=False)[:3] ** 2 / 199
    assert_allclose(StreamingPCA(3).fit(A).explained_variance_, truth)
    assert StreamingPCA(3).fit(case("strong")[0][:3000]).sketch_.finalize().route == "exact"
    with pytest.warns(ss.SketchWarning, match="resolved"):
        StreamingPCA(3, exact_width=0, random_state=0).fit(A)


def test_a_flush_keeps_few_rows_and_decay_fades_them():
    A = case("weak")[0][:400]
    sketch, weighted = fed(qb(), A[:300]), qb()
    sketch.flush()
    sketch.decay(0.5)
    weighted.update(A, weights=np.where(np.arange(400) < 300, 0.5, 1))
    assert_same(fed(sketch, A[300:]), weighted)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0), (2, 0, 1)])
def test_any_routes_merge_and_the_result_is_in_tiers(order):
    A, shares = case("strong")
    shards = [fed(qb(), A[:4400]), fed(qb(), A[4400:4500]), fed(qb(), A[4500:])]
    shards[2] = fed(qb(), A[4500:4700])
    shards[2].flush()
    for day in np.split(A[4700:], 43):  # so few rows at a time choose with little to go by
        fed(shards[2], day).flush()
    exact = fed(qb(), case("weak")[0][:4200] / 100)
    assert exact.finalize().route == "exact"
    result = quietly(ss.merge([exact, *(shards[j] for j in order)]).finalize)[0]
    assert result.route == "tiers" and shares(result).min() > 0.99
    rows = np.vstack([A, case("weak")[0][:4200] / 100])
    assert_allclose(result.mean, rows.mean(axis=0), atol=1e-12)
    total = result.error**2 + (result.singular_values**2).sum()
    assert total == pytest.approx(rows.var(axis=0).sum() * len(rows))


def test_a_wide_exact_state_joins_tiers_with_its_weak_components():
    A = weak.spiked(6000, 1000, [3, 2, 1.5])
    exact, tiers = fed(qb(), A[:5900]), fed(qb(exact_width=0), A[5900:])
    internal.fold_waiting(tiers)
    exact.merge(tiers)
    result = quietly(exact.finalize)[0]
    assert result.route == "tiers" and weak.judge(A, 3)(result).min() > 0.98


def test_the_receivers_exact_width_holds():
    A = case("weak")[0][:200]
    for width, route in [(0, "tiers"), (4096, "exact")]:
        for rows in (A[:0], A[100:]):
            total = fed(qb(exact_width=width), rows)
            total.merge(fed(qb(exact_width=4096 - width), A[:100]))
            assert quietly(total.finalize)[0].route == route


def test_waiting_dicts_merge_by_name_and_may_outgrow_the_exact_route():
    A = case("strong")[0][:300, :400]
    dicts = [dict(enumerate(row[:300])) for row in A[:100]]
    dicts += [dict(reversed(list(enumerate(row)))) for row in A[100:]]
    for width, route in [(350, "tiers"), (400, "exact")]:
        parts = [fed(qb(exact_width=width), part) for part in (dicts[:100], dicts[100:])]
        result, whole = (quietly(s.finalize)[0] for s in (ss.merge(parts), fed(qb(), dicts)))
        assert result.route == route
        assert_allclose(result.singular_values, whole.singular_values, rtol=0.02)
        assert_allclose(result.transform(dicts[-1]), whole.transform(dicts[-1]), atol=2)


def test_the_exact_method_at_any_width():
    A, shares = case("weak")
    result = fed(qb(method="exact", exact_width=0), A).finalize()
    assert (result.route, result.resolved) == ("exact", 3)
    assert_allclose(shares(result), 1)
    with pytest.raises(ss.SketchError, match="cannot keep both factors"):
        qb(method="exact", both_factors=True)
    assert ss.factorize(A[:600], 3, method="exact", both_factors=True).Q.shape == (600, 3)


@pytest.mark.parametrize("count", [300, COUNT])
def test_without_memory_for_the_exact_route_it_warns_and_goes_on(count, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 20 * WIDTH**2)
    result, told = quietly(lambda: fed(qb(), case("weak")[0][:count]).finalize())
    assert result.route == "tiers" and "more memory than there is" in told[0]
    assert 'method="exact"' not in told[1]
    with pytest.raises(ss.InputError, match=r"this machine's memory.* without method="):
        qb(method="exact").update(np.ones(WIDTH))


def test_a_late_regime_that_hides_components_is_seen():
    A = np.vstack([case("strong")[0] / 10, weak.spiked(2 * COUNT, WIDTH, WEAK, seed=1)])
    with pytest.warns(ss.SketchWarning, match="0 of the 3 components are resolved"):
        fed(qb(), A).finalize()


@pytest.mark.parametrize("lengths", [[2600], [1300] * 3, [100] * 3])
def test_the_floor_of_shorter_blocks_is_near_their_noise_edges(lengths):
    """Unit noise has its edge at (√b + √m)² in a block of b rows, whether measured or borrowed."""
    sketch = fed(qb(exact_width=0), noise(8192, WIDTH))
    for seed, length in enumerate(lengths, 1):
        before = sketch._driver.algorithm.floor().total
        fed(sketch, noise(length, WIDTH, seed)).flush()
        # The eigenvalue that counts is the 14th, and a few Lanczos steps understate it.
        assert (
            0.75
            < (sketch._driver.algorithm.floor().total - before) / (length**0.5 + WIDTH**0.5) ** 2
            < 1
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_new_regime_does_not_inflate_the_floor_that_later_blocks_borrow(seed):
    """The tier's older rows crowd out some of its directions, which are not noise for that."""
    rng, decay = np.random.default_rng(0), np.arange(1, 301) ** -0.8
    blocks = [rng.normal(size=(4096, 300)) * rng.permutation(decay) * s for s in (1, 1, 1, 3)]
    sketch = ss.QB(3, exact_width=0, seed=seed)
    sketch.consume(blocks)
    truth = np.linalg.eigvalsh(blocks[-1].T @ blocks[-1])[-14] / 4096
    assert 0.9 < sketch._driver.algorithm.floor().level / truth < 2


def test_decay_fades_the_floor():
    sketch = fed(qb(exact_width=0), 5 * case("weak")[0])
    sketch.decay(1e-4)
    assert fed(sketch, case("strong")[0]).finalize().resolved == 3


@pytest.mark.parametrize(("groups", "features"), [(256, 20), (256, 1), (64, 3)])
def test_a_feature_shared_by_sorted_groups_is_found_or_unresolved(groups, features):
    count = 131_072
    columns = np.arange(count)[:, None] * groups // count * features + np.arange(features + 1)
    columns[:, -1], values = groups * features, noise(count, features + 1)
    values[:, -1] *= 0.14 if groups == 256 else 0.2
    starts = np.arange(count + 1) * (features + 1)
    A = sparse.csr_array((values.ravel(), columns.ravel(), starts))
    result, _ = quietly(lambda: fed(ss.QB(5, seed=0, exact_width=0), A).finalize())
    assert result.resolved == 0 or abs(result.components[0, -1]) > 0.95


def test_factorize_converges_by_default_where_one_pass_is_unresolved():
    A = weak.spiked(750, 3000, [14, 8, 5])
    options, shares = {"center": True, "seed": 0, "exact_width": 0}, weak.judge(A, 3)
    result = ss.factorize(A, 3, **options)
    assert shares(result).min() > 0.995 and result.resolved == 3 and result.passes > 3
    for limit in ({"power": 1}, {"max_passes": 1}, {"max_passes": 3}):
        result, told = quietly(ss.factorize, A, 3, **limit, **options)
        assert result.resolved < 3 and len(told) == 1 and "resolved" in told[0]
    assert ss.factorize(case("strong")[0], 3, seed=0).passes == 3
    assert ss.factorize(case("weak")[0], 3, seed=0).passes == 1


def test_the_other_methods_keep_their_routes():
    A = case("weak")[0][:1000]
    result = fed(qb(method="oblivious"), A).finalize()
    assert (result.route, result.resolved) == ("oblivious", None)
    assert quietly(fed(qb(both_factors=True), A).finalize)[0].route == "tiers"
    for settings in ({}, {"window_size": 400}):
        model = OnlinePCA(3, seed=0, **settings)
        for row in A[:600]:
            model.learn_one(dict(enumerate(row)))
        sketch = model.sketch
        sketch.flush()
        assert (sketch.finalize().route, sketch.finalize().resolved) == ("tiers", None)


def test_results_keep_and_show_what_is_resolved(tmp_path, capsys):
    from streamsketch.cli import main

    np.save(path := tmp_path / "rows.npy", weak.spiked(600, 4200, [900, 1, 1]))
    command = ["qb", str(path), "--rank", "3", "--seed", "0"]
    assert main([*command, "--oversample", "5", "-o", str(tmp_path / "model.npz")]) == 0
    out, err = capsys.readouterr()
    assert "1 of 3; those marked ?" in out and "\n1 ?" in out and "\n0 ?" not in out
    assert "1 of the 3 components is resolved" in err and "--method exact" in err
    result = ss.from_bytes(ss.load(tmp_path / "model.npz").to_bytes())
    assert (result.route, result.resolved) == ("tiers", 1)
    (band,) = (p for p in result.plot().axes[1].patches if p.get_label() == "unresolved")
    assert (band.get_x(), band.get_width()) == (0.5, 2)
    np.save(path, case("weak")[0][:, :300])
    assert main([*command, "--method", "exact", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["route"], facts["resolved"]) == ("exact", 3)


@pytest.mark.parametrize("use", [ss.QB.finalize, ss.QB.flush])
def test_a_stream_of_single_rows_may_use_a_sketch_that_has_no_route_yet(use):
    A, sketch = case("weak")[0][:40], qb()

    def stream():
        yield from map(tuple, A[:20])
        use(sketch)
        yield from map(tuple, A[20:])

    sketch.consume(stream())
    assert sketch.finalize().route == "exact"
    assert_same(sketch, fed(qb(), A))
