"""A flushed QB is no larger than its rows or half of AᵀA, and long rows take little memory."""

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch import tuning
from streamsketch.core import internal, pending
from streamsketch.lowrank.tiered.basis import Basis
from streamsketch.storage import archive
from tests.laws.test_interrupts import check, merge, update
from tests.support.catalog import assert_same, fed

pytestmark = pytest.mark.filterwarnings("ignore:.*resolved")


def matrix(count, width, kind="flat", seed=0):
    rng = np.random.default_rng(seed)
    if kind == "flat":
        return rng.normal(size=(count, width)) + 1
    A = rng.normal(size=(count, 3)) @ rng.normal(size=(3, width))
    return A + (kind == "strong") * 0.01 * rng.normal(size=A.shape)


def assert_small(sketch, A):
    sketch.flush()
    data, width = sketch.to_bytes(), A.shape[1]
    assert len(data) <= 1.1 * min(A.nbytes, 4 * width * (width + 1)) + 16_000, A.shape
    return ss.from_bytes(data)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("kind", ["flat", "strong", "singular"])
@pytest.mark.parametrize(("width", "rank"), [(3, 1), (100, 5), (230, 1), (384, 8), (600, 64)])
def test_a_flushed_sketch_is_no_larger_than_its_rows_or_a_triangle(width, rank, kind, dtype):
    for share in (0.01, 0.45, 0.55, 0.95, 1.05, 2.9):
        A = matrix(max(int(share * width), 2), width, kind).astype(dtype)
        options = {"center": True, "scale": share > 0.5 and kind == "flat", "seed": 0}
        back = assert_small(fed(ss.QB(rank, **options), A), A).finalize()
        whole = fed(ss.QB(rank, **options), A).finalize()
        np.testing.assert_allclose(back.singular_values[:3], whole.singular_values[:3], 1e-4, 1e-4)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("options", [{}, {"method": "exact"}], ids=str)
def test_so_is_a_running_total_and_one_of_very_long_rows(dtype, options):
    A, total = matrix(900, 520).astype(dtype), ss.QB(60, center=True, **options)
    for stop in range(50, 901, 50):
        total.merge(assert_small(fed(total.spawn(1)[0], A[stop - 50 : stop]), A[:50]))
        assert_small(total, A[:stop])
    assert_same(total, fed(ss.QB(60, center=True), A), 1e-4)
    for count in (1, 40) if options else (1, 40, 200, 400):
        A = matrix(count, 5000).astype(dtype)
        assert_small(
            ss.merge(fed(ss.QB(3, center=True, **options), half) for half in (A, A[:0])), A
        )


def test_a_triangle_is_half_of_its_matrix_and_is_checked():
    square = np.random.default_rng(0).normal(size=(100, 100))
    for array, most in [(square + square.T, 0.53), (np.triu(square[:60]), 0.73), (square, 1.02)]:
        data = archive.pack({"a": array})
        assert len(data) < most * array.nbytes and (archive.unpack(data)[1]["a"] == array).all()
    assert len(fed(ss.ExactProduct(), square, square, square).finalize().to_bytes()) < 48_000
    for form in [{"symmetric": [10**9, 10**9]}, {"symmetric": [2, 3]}, {"lower": [2, 3]}]:
        with pytest.raises(ss.FormatError, match="triangle"):
            archive.unpack(archive.pack({"a": {"$array": 0} | form, "b": np.ones(5)}))


@pytest.fixture
def long_at_1000(monkeypatch):
    """Rows of 1,000 values are then treated as those of 500,000 are."""
    for module, name in [
        (pending, "_AMPLE_ENTRIES"),
        (pending, "_MOST_ENTRIES"),
        (tuning, "RESIDUAL_NUMBERS"),
    ]:
        monkeypatch.setattr(module, name, getattr(module, name) / 500)
    monkeypatch.setattr(pending, "_LARGE_BYTES", 0)


def snapshots(count=400):
    """A pulse that travels, so that each stretch of the stream has directions of its own."""
    return np.exp(-(((np.linspace(0, 1, 1000) - np.linspace(0, 1, count)[:, None]) / 0.03) ** 2))


def tiers(**options):
    return ss.QB(10, center=True, exact_width=0, **{"seed": 0} | options)


def test_long_rows_make_short_blocks_in_any_batches(long_at_1000, monkeypatch):
    lengths, fold, A = [], Basis.fold, snapshots()
    monkeypatch.setattr(Basis, "fold", lambda s, b, p: lengths.append(len(b)) or fold(s, b, p))
    whole = fed(tiers(), A)
    assert lengths == [40] * 10 and whole.nbytes <= 8 * 1000 * (20 + 16 + 2)
    assert_same(whole, fed(tiers(), *np.split(A, [1, 7, 90, 91, 333])))
    assert_same(whole, fed(tiers(by="columns"), *np.split(A.T, 25, axis=1)))
    fed(tiers(), sparse.csr_array(A + 1))
    assert set(lengths) == {40}
    truth = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)[:10] ** 2 / 399
    np.testing.assert_allclose(whole.finalize().explained_variance, truth, rtol=0.02)
    check(
        tiers(), update(A[:30]), update(A[30:35]), update(A[35:130]), merge(fed(tiers(), A[130:]))
    )


def test_a_residual_sketch_that_is_halved_stays_unbiased(request):
    """The variances of the scores have this mean. By Chebyshev, each fails once in 400 at most."""
    A = matrix(300, 1000) / np.arange(1, 1001) ** 0.2
    older = [fed(tiers(seed=seed), A[:200]) for seed in range(25)]
    for sketch in older:
        internal.fold_waiting(sketch)
    request.getfixturevalue("long_at_1000")
    gaps, lost = [], []
    for sketch in older:
        sketch.merge(fed(sketch.spawn(1)[0], A[200:]))
        result = ss.from_bytes(sketch.to_bytes()).finalize()
        truth = result.transform(A).var(axis=0, ddof=1).sum()
        gaps.append(result.explained_variance.sum() - truth)
        lost.append(truth - (result.singular_values**2).sum() / 299)
    assert len(sketch._driver.algorithm.state.summary.residual[0]) == 16
    # Ten components of 16 degrees of freedom each, over 25 seeds.
    assert abs(np.mean(gaps)) < 20 * np.sqrt(2 / (10 * 16 * 25)) * np.mean(lost)
