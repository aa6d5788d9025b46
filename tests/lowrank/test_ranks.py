"""Choosing the rank after the pass, by `finalize` and by `truncate`, and undoing whitening."""

import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.cli import main
from tests.lowrank.test_qb import with_spectrum
from tests.support.catalog import fed

pytestmark = pytest.mark.filterwarnings("ignore:.* components (is|are) resolved")
SAVED = Path(__file__).parent.parent / "saved"
LONG = with_spectrum(1 / np.arange(1, 61), 9000, 60) + 0.01
KINDS = {
    "exact": {"center": True},
    "scaled": {"scale": True},
    "tiers": {"both_factors": True, "center": True},
    "columns": {"both_factors": True, "by": "columns"},
    "oblivious": {"method": "oblivious"},
    "sampled": {"sample": 0.1, "center": True},
}
FIGURES = "components singular_values error relative_error explained_variance variance_error"


def tails(values):
    return np.sqrt(np.append(np.cumsum(values[::-1] ** 2)[::-1], 0))


def made(kind, A, rank=8, **options):
    options |= KINDS[kind]
    return fed(ss.QB(rank, seed=0, **options), A.T if "by" in options else A)


@pytest.mark.parametrize("kind", KINDS)
def test_truncating_equals_finalizing_with_that_rank(kind):
    sketch = made(kind, LONG)
    whole, wanted = sketch.finalize(), sketch.finalize(3)
    loaded = ss.from_bytes(whole.truncate(5).to_bytes())
    for cut in (whole.truncate(3), pickle.loads(pickle.dumps(loaded.truncate(3)))):
        for name in FIGURES.split() + ["Q", "B"] * ("both_factors" in KINDS[kind]):
            assert_allclose(getattr(cut, name), getattr(wanted, name), 1e-9, 1e-13, err_msg=name)
        assert (cut.resolved, cut.route) == (wanted.resolved, wanted.route)
    shares = whole.explained_variance_ratio.cumsum()
    assert [whole.truncate(explained=shares[2] + gap).rank for gap in (-1e-9, 0, 1e-9)] == [3, 3, 4]


def test_the_commands_file_of_a_sample_is_truncated_alike(tmp_path):
    (sketch := made("sampled", LONG, precision="single")).save(tmp_path / "s.sketch")
    assert main(["show", str(tmp_path / "s.sketch"), "-o", str(tmp_path / "r.npz")]) == 0
    assert ss.load(tmp_path / "r.npz").truncate(3).error == sketch.finalize(3).error


@pytest.mark.parametrize("path", ["v1/more/result-qb.pickle", "v2/qb-tiers.result", "v3/qb.result"])
def test_results_of_older_formats_are_truncated(path):
    old = (pickle.loads if "pickle" in path else ss.from_bytes)((SAVED / path).read_bytes())
    cut = ss.from_bytes(old.truncate(1).to_bytes())
    assert cut.error == pytest.approx(np.linalg.norm([old.error, *old.singular_values[1:]]))
    assert cut.explained_variance == old.explained_variance[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("dtype", "mean", "precision"), [("f8", 0, "auto"), ("f4", 9, "auto"), ("f4", 0, "single")]
)
def test_all_of_the_variance_is_within_reach_at_an_exact_rank(kind, dtype, mean, precision):
    A = with_spectrum(np.geomspace(1, 0.1, 4), 6000, 30) + mean * ("center" in KINDS[kind])
    result = made(kind, A.astype(dtype), 6, precision=precision).finalize()
    assert ss.from_bytes(result.to_bytes()).truncate(explained=1).rank == 4
    with pytest.raises(ss.SketchError, match=r"out of reach: the 3 components explain 0\.9"):
        result.truncate(3).truncate(explained=1)


@pytest.mark.parametrize(
    "given", [{}, {"rank": 1, "explained": 0.5}, {"rank": 0}, {"rank": 0.9}, {"explained": 90}]
)
def test_a_senseless_truncation_is_refused(given):
    with pytest.raises(ss.SketchError, match=r"rank|explained"):
        ss.factorize(np.eye(3), 2).truncate(**given)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3000, 60), {"scale": True}),
        ((40, 60), {}),
        ((70, 400), {}),  # all rows still wait
        ((70, 400), {"method": "exact", "exact_width": 0}),
        ((4200, 230), {}),  # weak components choose the route
    ],
)
@pytest.mark.parametrize("shards", [1, 2])
def test_the_exact_route_gives_any_rank_and_tolerance(shape, options, shards):
    A = np.random.default_rng(0).normal(size=shape)
    parts = ss.QB(2, seed=0, **options).spawn(shards)
    sketch = ss.merge(map(fed, parts, np.array_split(A, shards)))
    scale = sketch.finalize().scale
    values = np.linalg.svd(A / scale, compute_uv=False)
    for rank in (30, 1000):
        result = sketch.finalize(rank)
        assert_allclose(result.singular_values, values[:rank], rtol=1e-9)
        assert result.error == pytest.approx(tails(values)[result.rank], abs=1e-9)
        assert result.resolved == result.rank and not result.variance_error.any()
    for tolerance in (0.9, 0.3, 1e-7):
        fewest = np.argmax(tails(values) <= tolerance * tails(values)[0])
        assert sketch.finalize(tolerance=tolerance).rank == fewest


def test_a_sample_and_older_sketches_give_any_rank():
    sampled, values = made("sampled", LONG, 2), np.linalg.svd(LONG - LONG.mean(axis=0), False)[1]
    result = sampled.finalize(40)
    gaps = abs(result.explained_variance - values[:40] ** 2 / 8999)
    assert (gaps < 3 * result.variance_error).mean() >= 0.9
    chosen = sampled.finalize(tolerance=0.1)
    assert tails(values)[chosen.rank] == pytest.approx(0.1 * tails(values)[0], rel=0.1)
    for version in ("v2", "v3"):
        old = ss.load(SAVED / version / "qb.sketch")
        whole = old.finalize(1000)
        assert whole.rank == len(whole.mean)
        assert whole.truncate(old.rank).error == pytest.approx(old.finalize().error)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("shape", [(4096, 60), (200, 300)])
@pytest.mark.parametrize("ends", [(1, 1), (1e-2, 1e-2), (1e-1, 1e-10), (1e-9, 1e-9)])
def test_what_rounding_blurs_is_told(dtype, shape, ends):
    """Twenty equal values earn the certificate, which says nothing of the others."""
    values = np.r_[np.ones(20), np.geomspace(*ends, min(shape) - 20)]
    A = with_spectrum(values, *shape).astype(dtype)
    values = np.linalg.svd(A.astype(float), compute_uv=False)
    sketch, errors = fed(ss.QB(5, method="exact"), A), tails(values)
    for asked in [{"rank": k} for k in (15, 20, 40, 300)] + [{"tolerance": 1e-4}]:
        with warnings.catch_warnings(record=True, action="always") as told:
            result = sketch.finalize(**asked)
        truth = values[: result.rank] ** 2 / (len(A) - 1)
        gaps = abs(result.explained_variance - truth)
        assert (gaps <= 2e-5 * truth + 3 * result.variance_error).all()
        assert not result.variance_error[:20].any()
        if dtype == "f8" or ends[0] == 1 or asked == {"rank": 15}:
            assert not told
        assert told or abs(result.error - errors[result.rank]) <= 1e-4 * result.error + 1e-6
    fewest = np.argmax(errors <= 1e-4 * errors[0])
    assert result.rank == fewest or (told and result.rank > fewest)


@pytest.mark.parametrize("kind", ["exact", "scaled", "columns"])
def test_whitening_is_undone(kind):
    A = with_spectrum(np.array([3, 1, 0.01]), 50, 6)
    result, A = made(kind, A, 5).finalize(), A.T if kind == "columns" else A
    white = result.transform(A, whiten=True)
    assert_allclose(result.inverse_transform(white, whiten=True), A, atol=1e-12)
    assert_allclose(result.inverse_transform(np.eye(5)[4], whiten=True), result.mean, atol=0)
