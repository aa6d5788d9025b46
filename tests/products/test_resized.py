"""A resized product keeps the guarantees of one that was built with its new size."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamsketch as ss
from tests.laws.test_closed_forms import FAILURE, SIZES, A, B, P, assert_mean
from tests.support.catalog import assert_same, by_first_column, fed, rows

LOW_RANK = functools.partial(ss.LowRankProduct, seed=0)
SAMPLED = functools.partial(ss.SampledProduct, seed=0)
REPLACING = functools.partial(SAMPLED, replace=True)
BUILDS = {
    "lowrank": LOW_RANK,
    "directions": ss.FrequentDirections,
    "sampled": SAMPLED,
    "replace": REPLACING,
}
SCORES = {"norm": SIZES, "uniform": np.ones(40), by_first_column: by_first_column(A)}
NOISE = np.random.default_rng(0).normal(size=(1500, 290))  # wide at size 12, and narrow at 13
every_kind = pytest.mark.parametrize("build", BUILDS.values(), ids=BUILDS)
every_score = pytest.mark.parametrize("probabilities", SCORES, ids=["norm", "uniform", "function"])


def folded(sketch, *sides, **more):
    sketch.update(*sides, **more)
    sketch.flush()
    return sketch


def reloaded(sketch):
    return ss.from_bytes(sketch.to_bytes())


def route(sketch):
    return type(sketch._driver.algorithm).__name__


# What all have in common


@every_kind
@pytest.mark.parametrize("size", [3, 20])
def test_the_copy_has_the_size_and_the_metadata_and_the_original_is_untouched(build, size):
    sketch = fed(folded(build(20), NOISE[:600]), NOISE[600:610])
    sketch.metadata["days"] = [1]
    before = sketch.to_bytes()
    copy = sketch.resized(size)
    assert (type(copy), copy.size, copy.count) == (type(sketch), size, 610)
    assert copy.metadata == {"days": [1]}
    assert (copy.to_bytes() == before) == (size == 20)
    assert (copy.nbytes < sketch.nbytes) == (size < 20)
    copy.metadata["days"].append(2)
    assert_same(fed(reloaded(copy), NOISE[610:]), fed(copy, NOISE[610:]))
    assert sketch.to_bytes() == before


@every_kind
@pytest.mark.parametrize("size", [2, 30])
@pytest.mark.parametrize("waiting", [0, 100])
def test_before_any_row_is_folded_it_is_as_if_built_with_the_size(build, size, waiting):
    first, rest = NOISE[:waiting], NOISE[waiting:]
    resized = fed(build(8, center=True), first).resized(size)
    assert_same(fed(reloaded(resized), rest), fed(build(size, center=True), first, rest))


@every_kind
def test_growing_is_refused_once_something_is_dropped(build):
    sketch = folded(build(4), NOISE)
    message = r"from size 4 to 5: the sketch has already .* again with size 5, or .* resized\(4\)"
    for each in (sketch, reloaded(sketch), folded(build(40), NOISE[:30]).resized(4)):
        with pytest.raises(ss.SketchError, match=message):
            each.resized(5)


@every_kind
@pytest.mark.parametrize("size", [0, -1, 2.5, "3", None, True])
def test_a_bad_size_is_refused(build, size):
    with pytest.raises(ss.SketchError, match="size"):
        build(4).resized(size)


@every_kind
@pytest.mark.parametrize("size", [2, 30])
def test_rows_of_zeros_drop_nothing(build, size):
    sketch = reloaded(folded(build(14), 0 * NOISE[:300]).resized(size))
    assert not sketch.finalize().to_array().any()
    assert fed(sketch, NOISE[:1]).finalize().to_array() == pytest.approx(NOISE[:1].T @ NOISE[:1])


@every_kind
def test_waiting_dicts_may_have_features_that_the_state_lacks(build):
    data = NOISE[:, :3] @ NOISE[:3]
    data[:300, 250:] = 0
    dicts = [{f"x{j}": value for j, value in enumerate(row) if value} for row in data[:330]]
    data, size = data[:330], 2
    sketch = reloaded(fed(folded(build(40), dicts[:300]), dicts[300:]).resized(size))
    sketch.merge(fed(build(size), [dict(reversed(each.items())) for each in dicts[300:]]))
    result = sketch.finalize()
    assert result.features == tuple(dicts[-1])
    error = np.linalg.norm(result.to_array() - data.T @ data - data[300:].T @ data[300:])
    assert error <= result.error_bound(FAILURE)


# Samples


def sampled_in_stages(build, size, shards=1, one_seed=False):
    """Shards of A and B shrink twice and go on. A last one has the final size from the start."""
    parts = [build(3 * size) for _ in range(shards)] if one_seed else build(3 * size).spawn(shards)
    last = build(size)
    if not one_seed:
        last = last.spawn(shards + 1)[-1]
    last.update(A[36:], B[36:])
    for part, index in zip(parts, np.split(np.arange(36), shards), strict=True):
        first, rest = index[:-3], index[-3:]
        part = folded(part, A[first], B[first]).resized(2 * size).resized(size)
        part.update(A[rest], B[rest])
        last.merge(part)
    return last.finalize()


def inclusion_chances(scores, size):
    ordered = np.sort(scores)
    threshold = min(ordered[: len(scores) - k].sum() / (size - k) for k in range(size))
    return np.minimum(scores / threshold, 1)


@every_score
@pytest.mark.parametrize("runs", [150, pytest.param(1500, marks=pytest.mark.slow)])
def test_a_shrunk_sample_with_replacement_has_the_closed_form(probabilities, runs):
    build, scores = functools.partial(REPLACING, probabilities=probabilities), SCORES[probabilities]
    results = [sampled_in_stages(functools.partial(build, seed=seed), 6) for seed in range(runs)]
    errors = np.array([result.to_array() for result in results]) - P
    moment = (SIZES**2 * scores.sum() / scores).sum()
    assert_mean(errors + P, P)
    assert_mean((errors**2).sum(axis=(1, 2)), (moment - (P**2).sum()) / 6)
    assert results[0].error_bound(0.5) == pytest.approx(np.sqrt(2 * moment / 6))


@every_score
@pytest.mark.parametrize(
    ("runs", "shards", "one_seed"),
    [
        (150, 1, False),
        pytest.param(1500, 1, False, marks=pytest.mark.slow),
        pytest.param(1500, 2, True, marks=pytest.mark.slow),
    ],
)
def test_a_shrunk_sample_includes_rows_in_proportion(probabilities, runs, shards, one_seed):
    build = functools.partial(SAMPLED, probabilities=probabilities)
    results = [
        sampled_in_stages(functools.partial(build, seed=seed), 4, shards, one_seed)
        for seed in range(runs)
    ]
    held = np.bincount(np.concatenate([result.indices for result in results]), minlength=40)
    chances = np.roll(inclusion_chances(SCORES[probabilities], 4), 4)  # the last rows come first
    low, high = stats.binom.interval(1 - FAILURE / 40, runs, chances)
    assert ((low <= held) & (held <= high)).all()
    assert_mean([result.to_array() for result in results], P)


@pytest.mark.parametrize("first", [10, 8])
def test_a_shrunk_sample_has_the_variance_of_its_inclusions_and_its_bound_knows_it(first):
    """With orthogonal terms there are no covariances, and the error is Σ size² (1/chance - 1)."""
    sizes = np.linspace(1, 3, 10) ** 3
    data, chances = np.diag(np.sqrt(sizes)), inclusion_chances(sizes, 5)
    sketches = [folded(SAMPLED(first, seed=seed), data) for seed in range(200)]
    results = [sketch.resized(5).finalize() for sketch in sketches]
    squares = [((result.to_array() - data**2) ** 2).sum() for result in results]
    assert_mean(squares, (sizes**2 * (1 / chances - 1)).sum())
    direct = fed(SAMPLED(5), data).finalize()
    assert_allclose([result.error_bound(0.1) for result in results], direct.error_bound(0.1))


def test_the_rows_after_a_shrink_do_not_repeat_its_draws():
    """The shrink and the last row each toss a fair coin. One coin for both would doom a row."""
    runs, held = 200, np.zeros(4, int)
    for seed in range(runs):
        sketch = folded(SAMPLED(2, seed=seed), [[1, 0], [0, 1]]).resized(1)
        held[fed(sketch, [[0, 0], [1, 1]]).finalize().indices] += 1
    low, high = stats.binom.interval(1 - FAILURE / 4, runs, [0.25, 0.25, 0, 0.5])
    assert ((low <= held) & (held <= high)).all()


@pytest.mark.slow
@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("probabilities", ["norm", "uniform"])
def test_shrunk_shards_with_one_seed_merge_without_bias(replace, probabilities):
    # Every shard holds nearly the same rows: the worst case for shared randomness.
    options = {"center": True, "replace": replace, "probabilities": probabilities}
    parts = [(A[:10] + 3 + shard / 4, B[:10] + 3 - shard / 4) for shard in range(4)]
    weights, runs = np.linspace(0.5, 2, 10), []
    for seed in range(600):
        shards = [
            folded(SAMPLED(7, seed=seed, **options), *part, weights=weights) for part in parts
        ]
        for shard in shards:
            shard.decay(0.5)
        shards = [shard.resized(3) for shard in shards]
        runs.append(ss.merge([ss.merge(shards[:2]), ss.merge(shards[2:])]).finalize().to_array())
    a, b = map(np.concatenate, zip(*parts, strict=True))
    every = np.tile(weights, 4) / 2
    assert_mean(runs, (a - np.average(a, 0, every)).T * every @ b)


@pytest.mark.parametrize("replace", [False, True])
def test_a_shrunk_sample_knows_its_error(replace):
    data, runs = NOISE[:400, :20] * np.linspace(0.2, 3, 400)[:, None] ** 2, []
    for seed in range(40):
        sketch = folded(SAMPLED(300, replace=replace, seed=seed), data)
        result = sketch.resized(100).finalize()
        runs.append(result.error**2 - ((result.to_array() - data.T @ data) ** 2).sum())
    assert_mean(runs, 0.0)


def test_a_sample_that_holds_all_its_rows_can_grow():
    grown = folded(SAMPLED(10, seed=1), A[:10], B[:10]).resized(25)
    assert grown.finalize().error == 0
    direct = folded(SAMPLED(25, seed=1), A[:10], B[:10])
    assert_same(folded(reloaded(grown), A[10:], B[10:]), folded(direct, A[10:], B[10:]))


def test_a_sample_that_was_merged_into_rows_of_zeros_cannot_grow():
    """The receiver's own reservoir has evicted nothing, but the rows in it were sampled."""
    sketch = folded(SAMPLED(5), 0 * A)
    sketch.merge(folded(SAMPLED(5), A))
    with pytest.raises(ss.SketchError, match="already sampled"):
        sketch.resized(6)


# Frequent Directions and the low-rank product


def in_stages(build, sizes, sides, center=False, scale=False):
    """Yield a result and its true product after a resize, after more rows, and after a merge."""
    options = {"center": center} | ({"scale": True} if scale else {})
    weights = np.linspace(0.5, 2, len(sides[0]))

    def take(sketch, start):
        part = slice(start, start + 500)
        sketch.update(*(side[part] for side in sides), weights=weights[part])
        return sketch

    sketch = take(build(sizes[0], **options), 0)
    sketch.flush()
    sketch.decay(0.5)
    weights[:500] *= 0.5

    def outcome(stop):
        w, seen = weights[:stop], [side[:stop] for side in sides]
        centered = [side - np.average(side, 0, w) for side in seen]
        seen = centered if center else seen
        if scale:
            divisor = w.sum() - min(1, w @ w / w.sum())
            deviations = [np.sqrt(w @ side**2 / divisor) for side in centered]
            seen = list(map(np.divide, seen, deviations))
        return reloaded(sketch).finalize(), seen[0].T * w @ seen[-1]

    sketch = sketch.resized(sizes[1])
    yield outcome(500)
    take(sketch, 500)
    yield outcome(1000)
    sketch.merge(take(build(sizes[1], **options), 1000))
    yield outcome(1500)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize("sizes", [(12, 5), (40, 5), (5, 12)], ids=str)
def test_frequent_directions_keeps_its_bounds(sizes, pair, center):
    sides = [rows(1500), rows(1500)[:, ::-1] + rows(1500, seed=1)][: 1 + pair]
    if sizes[1] > sizes[0]:  # it can grow only if the first rows have a low rank
        for side in sides:
            side[:500] = side[:500, :4] @ NOISE[:4, :30] / 4
    for result, true in in_stages(ss.FrequentDirections, sizes, sides, center):
        gap, values = result.to_array() - true, np.linalg.svd(true, compute_uv=False)
        rounding = 1e-9 * values[0]
        assert len(result.right) <= sizes[1]
        assert np.linalg.norm(gap, 2) <= result.spectral_bound
        assert np.linalg.norm(gap) <= result.error_bound(FAILURE)
        assert result.error == pytest.approx(np.linalg.norm(gap), rel=0.3, abs=rounding)
        if not pair:
            least = min(values[k:].sum() / (sizes[1] - k) for k in range(sizes[1]))
            assert result.spectral_bound <= least + rounding


@pytest.mark.parametrize(("center", "scale"), [(False, False), (True, True), (False, True)])
@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize(
    ("sizes", "routes"),
    [
        ((12, 3), "Wide Wide"),
        ((30, 3), "Narrow Wide"),
        ((30, 13), "Narrow Narrow"),
        ((13, 30), "Narrow Narrow"),
        ((3, 12), "Wide Wide"),
        ((3, 13), "Wide Narrow"),
    ],
    ids=str,
)
def test_the_low_rank_product_stays_near_the_best_and_knows_its_error(
    sizes, routes, pair, center, scale
):
    rng, width = np.random.default_rng(1), NOISE.shape[1]
    factors = rng.normal(size=(1500, 60)) / np.arange(1, 61)
    if sizes[0] == 3:  # tiers can grow only if the first rows fit in them
        factors[:500, 8:] = 0
    units = np.geomspace(0.1, 10, width) if scale else 1.0
    sides = [(factors @ rng.normal(size=(60, width)) + 0.3) * units for _ in range(1 + pair)]
    for size, expected in zip(sizes, routes.split(), strict=True):
        built = folded(LOW_RANK(size), *(side[:1] for side in sides))
        assert route(built) == expected + "Product"
    # An error of rank one is the worst case for the 48 probes: their measure is then chi-squared.
    low, high = np.sqrt(stats.chi2.interval(1 - FAILURE, 48)) / np.sqrt(48)
    for result, true in in_stages(LOW_RANK, sizes, sides, center, scale):
        error, values = np.linalg.norm(result.to_array() - true), np.linalg.svdvals(true)
        rounding, is_exact = 1e-10 * values[0], routes.endswith("Narrow")
        assert len(result.right) <= sizes[1]
        assert error <= (1 if is_exact else 1.02) * np.linalg.norm(values[sizes[1] :]) + rounding
        assert error <= result.error_bound(FAILURE)
        least, most = (error, error) if is_exact else (low * error, high * error)
        assert least - rounding <= result.error <= most + rounding


@pytest.mark.parametrize("size", [8, 40])
def test_tiers_in_float32_grow_and_go_on_counting_their_rounding(size):
    data = NOISE[:, :3] @ NOISE[:3] + 100
    sketch = folded(LOW_RANK(4, precision="single"), data)
    result = sketch.resized(size).finalize()
    error = np.linalg.norm(result.to_array() - data.T @ data)
    assert 0 < error <= min(result.error, result.error_bound(0.5))


def test_every_tier_is_shrunk():
    data = np.tile(NOISE[:, :6] @ NOISE[:6] + NOISE / 10, (14, 1))
    sketch = folded(LOW_RANK(8), data)
    assert len(sketch._driver.algorithm.state.summary.tiers) > 1
    result, true = reloaded(sketch.resized(2)).finalize(), data.T @ data
    best = np.linalg.norm(np.linalg.svdvals(true)[2:])
    assert np.linalg.norm(result.to_array() - true) <= 1.001 * best


# Merges of unequal precision


@pytest.mark.parametrize("own_rows", [0, 10, 600])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("auto", "single"), ("double", "single"), ("single", "auto")]
)
@pytest.mark.parametrize(
    ("kind", "size", "width"),
    [(ss.DeflatedProduct, 32, 40), (ss.LowRankProduct, 4, 40), (ss.LowRankProduct, 4, 290)],
    ids=["deflated", "narrow", "wide"],
)
def test_a_merge_counts_either_sides_rounding(kind, size, width, ours, theirs, own_rows):
    data = NOISE[:, :width] + 1e5  # the last rows of each side are still waiting at the merge
    sketch = fed(kind(size, precision=ours, seed=0), data[:own_rows])
    sketch.merge(fed(kind(size, precision=theirs, seed=1), data[own_rows:]))
    result = reloaded(sketch).finalize()
    error = np.linalg.norm(result.to_array() - data.T @ data)
    assert error <= min(3 * result.error, result.error_bound(0.5))


def test_an_empty_receiver_keeps_the_allowance_for_float32():
    single = folded(ss.DeflatedProduct(256, precision="single", seed=0), NOISE[:500, :3])
    double = ss.DeflatedProduct(256, precision="double", seed=0)
    double.merge(single)
    bounds = [sketch.finalize().error_bound(0.5) for sketch in (single, double)]
    assert bounds[1] == pytest.approx(bounds[0], rel=0.01)
