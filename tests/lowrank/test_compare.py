"""`compare`, against the generalized eigenproblem of the rows themselves."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, sparse, stats

import streamsketch as ss
from streamsketch import preprocessing as pp
from streamsketch.core import internal
from streamsketch.lowrank.tiered.residual import residual_rows
from streamsketch.storage.archive import FORMAT_VERSION
from tests.support.cli import facts, refusal, succeed

FAILURE = 1e-6  # the chance that a statistical test fails for right code, over its seed
TIERS = {"exact_width": 0}


def sketch(rows, rank=3, weights=None, **options):
    built = ss.QB(rank, **{"center": True, "seed": 0} | options)
    built.update(rows, weights=weights)
    return built


def draw(width, lengths=(60, 50, 70, 40, 55, 65), rank=None, seed=0):
    """Periods with a decaying spectrum. The last has one direction stretched, and is shifted."""
    rng, rank = np.random.default_rng(seed), rank or width
    mixing = rng.normal(size=(rank, width)) / np.arange(1, rank + 1)[:, None]
    scores = [rng.normal(size=(length, rank)) for length in lengths]
    scores[-1][:, 1] = 3 * scores[-1][:, 1] + 1
    return [each @ mixing + 5 for each in scores]


def worth(w):
    """The number of rows, or Kish's effective number where the weights are too small for counts."""
    return w.sum() ** 2 / (w @ w) if w @ w < w.sum() else len(w)


def solve(past, rows, past_weights, weights):
    """The change, the directions, their ratios and the shift, straight from the rows."""
    usual, width = np.vstack(past), rows.shape[1]
    mean = np.average(usual, axis=0, weights=(w := np.concatenate(past_weights)))
    C = np.cov(usual.T, aweights=w, ddof=0)
    M = ((rows - mean).T * weights) @ (rows - mean) / weights.sum()
    thetas, vectors = linalg.eigh(M - C, C + C.trace() / width * np.eye(width))
    sizes = abs(np.sqrt(1 + thetas) - 1)
    V = (vectors / np.linalg.norm(vectors, axis=0)).T[np.argsort(-sizes)[:3]]
    noise = sum((each.sum() / w.sum()) ** 2 / worth(each) for each in past_weights)
    noise += 1 / worth(weights)
    shift = np.average(rows, axis=0, weights=weights) - mean
    return sizes.max() / noise**0.5, V, np.vecdot(V @ M, V) / np.vecdot(V @ C, V), shift


def assert_right(result, data, weights=None, tolerance=1e-6):
    *past, rows = data
    *ws, w = weights or [np.ones(len(each)) for each in data]
    own, directions, ratios, shift = solve(past, rows, ws, w)
    np.testing.assert_allclose(abs(np.vecdot(result.directions, directions)), 1, rtol=tolerance)
    np.testing.assert_allclose(result.variance_ratio, ratios, rtol=tolerance)
    np.testing.assert_allclose(result.mean_shift, shift, atol=tolerance)
    if len(past) < 5:
        assert result.score is None
        return
    usual = [
        solve(past[:k] + past[k + 1 :], past[k], ws[:k] + ws[k + 1 :], ws[k])[0]
        for k in range(len(past))
    ]
    assert result.score == pytest.approx(own / max(usual), rel=tolerance)


def compared(sketches):
    return ss.compare(sketches[:-1], sketches[-1])


@pytest.mark.parametrize("flush", [False, True])
@pytest.mark.parametrize(
    ("width", "length", "options"),
    [(8, 60, {}), (260, 150, {}), (260, 150, {"method": "exact"}), (260, 9, {"method": "exact"})],
)
def test_exact_sketches_solve_the_eigenproblem(width, length, options, flush):
    data = draw(width, range(length, length + 6))
    sketches = [sketch(rows, **options) for rows in data]
    for each in sketches * flush:
        each.flush()
    result = compared(sketches)
    assert_right(result, data)
    assert (result.directions.max(axis=1) > -result.directions.min(axis=1)).all()


@pytest.mark.parametrize("periods", [1, 4])
def test_few_periods_have_no_score(periods):
    data = draw(6)[-periods - 1 :]
    assert_right(compared(list(map(sketch, data))), data)


@pytest.mark.parametrize(
    "options",
    [[TIERS] * 6, [{"method": "oblivious"}] * 6, [TIERS, {}, {"method": "exact"}] * 2],
    ids=["tiers", "oblivious", "mixed"],
)
def test_data_of_low_rank_is_exact_on_every_route(options):
    data = draw(250, rank=7)
    assert_right(compared([sketch(x, **o) for x, o in zip(data, options, strict=True)]), data)


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, TIERS])
def test_weights_and_decay(options):
    data, rng = draw(250, rank=7), np.random.default_rng(1)
    weights = [rng.uniform(0.1, 2, len(rows)) for rows in data]
    sketches = [sketch(x, weights=w, **options) for x, w in zip(data, weights, strict=True)]
    for each, w, factor in zip(sketches, weights, [1e-3, 0.1, 1, 0.2, 0.1, 1e-4], strict=True):
        each.decay(factor)
        w *= factor
    assert_right(compared(sketches), data, weights)


@pytest.mark.parametrize(("weight", "unit"), [(1e20, 1), (1, 1e10)])
def test_a_period_that_dwarfs_the_others_costs_them_no_digits(weight, unit):
    data = draw(6)
    weights = [np.ones(len(rows)) for rows in data]
    data[2], weights[2] = unit * data[2], weight * weights[2]
    sketches = [sketch(x, weights=w) for x, w in zip(data, weights, strict=True)]
    assert_right(compared(sketches), data, weights)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_do_not_matter(unit):
    plain, scaled = (compared([sketch(u * rows) for rows in draw(6)]) for u in (1, unit))
    assert scaled.score == pytest.approx(plain.score)
    np.testing.assert_allclose(scaled.variance_ratio, plain.variance_ratio)


@pytest.mark.parametrize(("width", "options"), [(6, {}), (250, {}), (250, TIERS)])
def test_columns_line_up_by_name(width, options):
    data, rng = draw(width, rank=6), np.random.default_rng(1)
    frames = [pd.DataFrame(rows).add_prefix("x") for rows in data]
    frames[1:] = [frame.iloc[:, rng.permutation(width)] for frame in frames[1:]]
    result = compared([sketch(frame, **options) for frame in frames])
    assert result.features == tuple(frames[0])
    assert_right(result, data)


@pytest.mark.parametrize(("width", "options"), [(8, {}), (250, {}), (250, TIERS)])
def test_a_key_that_a_period_lacks_is_zero_there(width, options):
    data, sketches = draw(width, [20] * 6, rank=4), []
    for k, rows in enumerate(data):
        rows[:, k] = 0
        dicts = [{f"x{j}": x for j, x in enumerate(row) if j != k} for row in rows.tolist()]
        sketches.append(sketch(dicts, **options))
    result = compared(sketches)
    assert result.features == (*(f"x{j}" for j in range(1, width)), "x0")
    assert_right(result, [np.roll(rows, -1, axis=1) for rows in data])


def test_sparse_and_single_precision_rows():
    data = [np.where(rows > 6, rows, 0).astype(np.float32) for rows in draw(250)]
    sketches = [sketch(sparse.csr_array(x) if k % 2 else x) for k, x in enumerate(data)]
    assert_right(compared(sketches), [rows.astype(float) for rows in data], tolerance=1e-4)


def test_periods_may_differ_in_their_settings():
    data = draw(6)
    fill = pp.fit([pp.FillMean()], data[0])
    options = [{"rank": 1}, {"oversample": 0}, {"missing": "skip"}, {"preprocess": fill}, {}, {}]
    assert_right(compared([sketch(x, **o) for x, o in zip(data, options, strict=True)]), data)


@pytest.mark.parametrize("options", [{}, {"exact_width": 10**4}, {"method": "exact"}])
def test_very_wide_sketches_need_no_square_array(options):
    width = 6000
    sketches = [sketch(rows, **options) for rows in draw(width, [20] * 6, rank=20)]
    compared(sketches)  # which imports and compiles
    tracemalloc.start()
    try:
        assert compared(sketches).directions.shape == (3, width)
        assert tracemalloc.get_traced_memory()[1] < 8 * width**2 / 3
    finally:
        tracemalloc.stop()


def test_ratios_in_tiers_count_what_was_truncated():
    data = [x + np.random.default_rng(k).normal(size=x.shape) for k, x in enumerate(draw(300))]
    result = compared([sketch(rows, **TIERS) for rows in data])
    usual, V = np.vstack(data[:-1]), result.directions
    before, after = (np.mean(((x - usual.mean(0)) @ V.T) ** 2, axis=0) for x in (usual, data[-1]))
    # At worst all of the variance is truncated, and the residual sketch's rows estimate it.
    degrees = residual_rows(13, 300)
    low, high = stats.f(degrees, degrees).ppf([FAILURE, 1 - FAILURE])
    errors = result.variance_ratio / (after / before)
    assert low < errors.min() <= errors.max() < high


def test_a_sample_gives_the_exact_shift_and_total_variance():
    rng = np.random.default_rng(0)
    usual, rows = rng.normal(size=(30_000, 1)), 2 * rng.normal(size=(30_000, 1)) + 1
    current = sketch(rows, sample=0.05)
    assert current.finalize().sampled < 0.5
    result = ss.compare(sketch(usual, sample=0.05), current)
    assert result.mean_shift == pytest.approx([rows.mean() - usual.mean()])
    assert result.variance_ratio == pytest.approx(
        [np.mean((rows - usual.mean()) ** 2) / usual.var()]
    )


@pytest.mark.parametrize(("width", "options"), [(10, {}), (40, {"both_factors": True})])
def test_usual_periods_of_heavy_tails_are_seldom_unusual(width, options):
    rng, periods, trials = np.random.default_rng(0), 5, 200

    def score():
        rows = rng.standard_t(3, size=(periods + 1, 50, width))
        return compared([sketch(each, **options) for each in rows]).score

    low, high = stats.binom(trials, 1 / (periods + 1)).ppf([FAILURE, 1 - FAILURE])
    assert low <= sum(score() > 1 for _ in range(trials)) <= high


@pytest.mark.parametrize("options", [{"method": "exact"}, TIERS])
@pytest.mark.parametrize(("feature", "factor"), [(100, 4), (0, 0.3)])
def test_a_rise_or_a_fall_is_found(feature, factor, options):
    """Noise moves a deviation by about √(240 / 4000), which is a third of the smaller change."""
    data = np.random.default_rng(0).normal(size=(6, 4000, 240))
    data[:, :, 0] *= 10
    data[-1, :, feature] *= factor
    result = compared([sketch(rows, **options) for rows in data])
    assert result.score > 1 and result.directions[0].argmax() == feature
    assert (result.variance_ratio[0] > 1) == (factor > 1)


@pytest.mark.parametrize(("width", "options"), [(4, {}), (300, {}), (300, TIERS)])
@pytest.mark.parametrize("level", [0, 0.1])
def test_constant_periods(level, width, options):
    past = [sketch(np.full((length, width), level), **options) for length in (1, 3, 7, 10, 49)]
    same = ss.compare(past, sketch(np.full((11, width), level), **options))
    assert same.score == 0 and same.variance_ratio.tolist() == [1, 1, 1]
    moved = ss.compare(past, sketch(level + np.eye(width)[2], **options))
    assert moved.score == moved.variance_ratio[0] == np.inf
    np.testing.assert_allclose(moved.directions[0], np.eye(width)[2], atol=1e-9)
    assert ss.from_bytes(moved.to_bytes()).score == np.inf


def test_periods_of_one_row_and_a_constant_feature():
    data = draw(5, [1, 1, 30, 1, 1, 1])
    for rows in data:
        rows[:, 3] = 0.7
    assert_right(compared(list(map(sketch, data))), data)


@pytest.mark.parametrize(("width", "options"), [(4, {}), (300, {}), (300, TIERS)])
def test_equal_periods_show_no_change(width, options):
    one = sketch(draw(width)[0], **options)
    result = ss.compare([one] * 5, one)
    assert result.score == 0 and not result.mean_shift.any()
    np.testing.assert_allclose(result.variance_ratio, 1)


def test_any_iterable_will_do_and_nothing_is_changed():
    *past, current = sketches = [sketch(rows) for rows in draw(250)]
    past[0].flush()
    before, expected = [each.to_bytes() for each in sketches], compared(sketches).to_bytes()
    forms = [tuple(past), iter(past), dict(enumerate(past)).values(), pd.Series(past)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda form: ss.compare(form, current), forms))
    assert [each.to_bytes() for each in sketches] == before
    assert [r.score for r in results] == pytest.approx([ss.from_bytes(expected).score] * 4)
    assert ss.compare(past[0], current).to_bytes() == ss.compare(past[:1], current).to_bytes()


def test_the_days_of_a_grouped_sketch():
    data = draw(6)
    frame = pd.concat(pd.DataFrame(x).add_prefix("x").assign(day=k) for k, x in enumerate(data))
    days = ss.Grouped(ss.QB(3, center=True), "day")
    days.update(frame)
    *past, today = days.values()
    assert_right(ss.compare(past, today), data)
    with pytest.raises(ss.SketchError, match=r"Grouped, not a QB sketch; .* its values\(\)"):
        ss.compare(days, today)


ROWS = abs(draw(4)[0])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sketch(ROWS).finalize(), "Factorization, not a QB sketch; give the QB itself"),
        (ss.ExactProduct, "ExactProduct, not a QB sketch; sketch each period"),
        (lambda: None, "NoneType, not a QB"),
        (lambda: "day.sketch", "str, not a QB"),
        (lambda: sketch(ROWS, center=False), "does not center; build it with center=True"),
        (lambda: sketch(ROWS, scale=True), "it scales .* one Scale"),
        (lambda: ss.QB(2, center=True), "has no data; update it first"),
        (lambda: sketch(ROWS, weights=0), "no weight"),
        (lambda: sketch(ROWS, preprocess=[pp.Log1p()]), "its steps are .*Log1p.* the same"),
        (lambda: sketch(ROWS[:, :3]), "features where . were expected"),
    ],
)
def test_refusals_name_the_sketch_the_cause_and_the_cure(make, words):
    good, bad = sketch(ROWS), make()
    for reference, current, name in [(good, bad, "current"), ([good, bad], good, r"reference\[1]")]:
        with pytest.raises(ss.SketchError, match=f"cannot compare {name}.*{words}"):
            ss.compare(reference, current)
    with pytest.raises(ss.SketchError, match=words):
        ss.compare(bad, good)


def test_other_refusals_and_a_warning():
    good = sketch(ROWS)
    with pytest.raises(ss.SketchError, match="no periods"):
        ss.compare([], good)
    with pytest.raises(ss.SketchError, match=r"give its values\(\)"):
        ss.compare({"monday": good}, good)
    with pytest.raises(ss.SketchError, match="merge them"):
        ss.compare(good, [good])
    learned = [sketch(x, preprocess=pp.fit([pp.Scale()], x)) for x in (ROWS, 2 * ROWS)]
    with pytest.raises(ss.SketchError, match="learned once"):
        ss.compare(*learned)
    frame, steps = pd.DataFrame(ROWS, columns=list("abcd")), [pp.Weight([1, 2, 3, 4])]
    with pytest.raises(ss.SketchError, match="goes by position"):
        ss.compare(*(sketch(f, preprocess=steps) for f in (frame, frame.iloc[:, ::-1])))
    with pytest.warns(ss.SketchWarning, match="oblivious"):
        ss.compare(sketch(wide := draw(30)[0], method="oblivious"), sketch(wide))


@pytest.fixture(scope="module")
def result():
    frames = [pd.DataFrame(abs(rows)).add_prefix("<x>$") for rows in draw(14)]
    return compared([sketch(frame, 12, preprocess=[pp.Log1p()]) for frame in frames])


def test_it_is_immutable_and_travels(result, tmp_path):
    result.save(tmp_path / "saved")
    for each in (result, ss.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        assert each.to_bytes() == result.to_bytes() and each.preprocess == [pp.Log1p()]
        assert (each.score, each.features) == (result.score, result.features)
        with pytest.raises(ValueError, match="read-only"):
            each.directions[0] = 0
        with pytest.raises(AttributeError):
            each.score = 0
    assert repr(result).startswith("<Comparison with 5 periods: 14 features, score ")
    assert "&lt;x&gt;$0" in result._repr_html_()


@pytest.mark.parametrize(
    "field", ["directions", "variance_ratio", "mean_shift", "changes", "counts"]
)
def test_each_saved_array_is_checked(result, field):
    tree = internal.tree(result) | {"type": "Comparison"}
    good = tree[field]
    spoiled = [None, good[1:], good[None], good * np.nan, good.astype(complex)]
    spoiled += {"directions": [2 * good], "mean_shift": [good + np.inf]}.get(field, [-good])
    for bad in spoiled:
        with pytest.raises(ss.FormatError):
            ss.unpickle(FORMAT_VERSION, tree | {field: bad})


def test_the_command_shows_it(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result.save("c.sketch")
    report = succeed("show c.sketch").out
    assert f"{result.score:.3g}" in report and "of 12 directions; --json gives them all" in report
    shown = facts("show c.sketch")
    assert (shown["score"], shown["unusual"], shown["count"]) == (result.score, True, 65)
    assert shown["directions"] == result.directions.tolist()
    assert "use --json" in refusal("show c.sketch -o c.npz")
    pytest.importorskip("matplotlib")
    succeed("show c.sketch --plot c.png")
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


def test_the_plot_keeps_the_shape_of_images():
    pytest.importorskip("matplotlib")
    still, moving = np.zeros((9, 3, 4)), draw(12)[0].reshape(-1, 3, 4)
    figure = ss.compare(*(sketch(rows, feature_dims=2) for rows in (still, moving))).plot()
    assert [image.get_array().shape for axes in figure.axes for image in axes.images] == [
        (3, 4)
    ] * 4
