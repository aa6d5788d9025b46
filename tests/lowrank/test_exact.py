"""The exact route: the true SVD in any order, to the last digits that the data has."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg.lapack import dgejsv

import streamsketch as ss
from tests.lowrank.test_qb import with_spectrum
from tests.support.catalog import fed, rows

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")


def jacobi(A):
    values, _, _, work, _, failed = dgejsv(A, joba=2, jobu=3, jobv=3, jobr=0)
    assert not failed
    return values * work[0] / work[1]


def sharded(A, count, rank, container=np.array, **options):
    shards = ss.QB(rank, seed=0, **options).spawn(count)
    for shard, part in zip(shards, np.array_split(A, count), strict=True):
        fed(shard, *map(container, np.array_split(part, 3)))
    return ss.merge(shards).finalize()


def mixed(count, width, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(count, width)) @ (np.eye(width) + 0.1 * rng.normal(size=(width, width)))


def graded():
    return mixed(9000, 24) * np.random.default_rng(1).permutation(np.logspace(-6, 6, 24))


def graded_and_collinear():
    A = mixed(9000, 24)
    A[:, 5] = A[:, 4] + 1e-4 * A[:, 5]
    return A * np.logspace(-6, 6, 24)


def loud_late():
    A = mixed(9000, 24)
    A[8000:] += 1e5 * np.outer(A[8000:, 0], np.ones(24))
    return A


def sorted_features():
    return mixed(9000, 24) * (np.arange(9000)[:, None] // 375 == np.arange(24))


STREAMS = [
    graded,
    graded_and_collinear,
    loud_late,
    sorted_features,
    lambda: with_spectrum(np.logspace(0, -5, 24), 9000, 24),
    lambda: graded()[:30],
]


@pytest.mark.parametrize("make", STREAMS)
@pytest.mark.parametrize("shards", [1, 7])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
def test_each_singular_value_is_right_to_its_own_size(make, shards, center, container):
    A = make()
    truth = jacobi(A - center * A.mean(axis=0))
    for rank in (3, 24):
        result = sharded(A, shards, rank, container, center=center)
        assert_allclose(result.singular_values, truth[:rank], rtol=1e-9)
        assert result.error == pytest.approx(np.linalg.norm(truth[rank:]), rel=1e-6)
        assert not result.variance_error.any()


@pytest.mark.parametrize("shards", [1, 7])
def test_a_steep_spectrum_in_a_rotated_basis_is_right_to_rounding(shards):
    values = np.logspace(0, -10, 11)
    result = sharded(with_spectrum(values, 9000, 60), shards, 11)
    assert_allclose(result.singular_values, values, rtol=0, atol=3e-15)
    assert result.singular_values[-1] == pytest.approx(1e-10, rel=1e-6)


def test_times_in_nanoseconds_do_not_drown_the_other_columns():
    A = mixed(1000, 4)
    A[:, 0] = np.linspace(1.7e18, 1.7315e18, 1000)
    result = fed(ss.QB(4, center=True), A).finalize()
    assert_allclose(result.singular_values, jacobi(A - A.mean(axis=0)), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"both_factors": True}, {"method": "oblivious"}], ids=str)
def test_on_wide_data_they_do_and_it_says_so(options):
    A = mixed(1000, 300)
    A[:, 7] = np.linspace(1.7e18, 1.7315e18, 1000)
    with pytest.warns(ss.SketchWarning, match="feature 7 .* below rounding"):
        fed(ss.QB(4, center=True, seed=0, exact_width=0, **options), A).finalize()


@pytest.mark.parametrize("width", [40, 400])
@pytest.mark.parametrize("mean", [0, 3, 1000])
@pytest.mark.parametrize("decay", [0.3, 1, 3])
def test_float32_rows_keep_the_error_and_the_values(width, mean, decay):
    A = 100 * with_spectrum(np.arange(1.0, 41) ** -decay, 20_000, width) + mean
    A = A.astype(np.float32)
    C = A - A.mean(axis=0, dtype=np.float64)
    sketch = fed(ss.QB(5, center=True, both_factors=width > 40, seed=0), A)
    for rank in (5, 15):
        with warnings.catch_warnings(action="ignore" if rank == 15 else "error"):
            result = sketch.finalize(rank)  # the last that it holds need not be resolved
        if width == 40:
            truth = np.linalg.svd(C, compute_uv=False)
            assert_allclose(result.singular_values, truth[:rank], rtol=1e-5)
            assert result.error == pytest.approx(np.linalg.norm(truth[rank:]), rel=1e-4)
        else:
            assert result.error == pytest.approx(np.linalg.norm(C - result.Q @ result.B), rel=1e-4)


@pytest.mark.parametrize("width", [40, 400])
def test_float32_rows_of_exact_rank_are_recovered(width):
    rng = np.random.default_rng(0)
    A = (rng.integers(-9, 9, (9000, 4)) @ rng.integers(-9, 9, (4, width))).astype(np.float32)
    result = fed(ss.QB(6, seed=0), A).finalize(tolerance=1e-6)
    assert result.rank == 4
    assert_allclose(result.inverse_transform(result.transform(A)), A, atol=1e-9)


@pytest.mark.parametrize("center", [False, True])
def test_dicts_outgrow_the_route_at_a_place_that_no_batching_moves(center):
    A = rows(9000, 300)
    A[:5000, 200:] = 0
    A[:, 10:] *= np.random.default_rng(0).random((9000, 290)) < 0.05
    dicts = [{j: A[i, j] for j in np.flatnonzero(A[i]).tolist()} for i in range(len(A))]
    whole, pieces = (ss.QB(3, center=center, seed=0, exact_width=0) for _ in range(2))
    whole.update(dicts)
    for start in range(0, 9000, 900):
        pieces = ss.from_bytes(fed(pieces, dicts[start : start + 900]).to_bytes())
    narrow, wide = (
        fed(ss.QB(3, center=center, exact_width=0), part) for part in (dicts[:5000], dicts[5000:])
    )
    assert not narrow.finalize().variance_error.any() and wide.finalize().variance_error.all()
    assert_allclose(whole.finalize().explained_variance, pieces.finalize().explained_variance)
    C = A - center * A.mean(axis=0)
    truth = np.linalg.svd(C, compute_uv=False)[:3]
    for sketch in (whole, ss.merge([narrow, wide]), ss.merge([wide, narrow])):
        result = sketch.finalize()
        assert_allclose(result.singular_values, truth, rtol=1e-3)
        assert result.error**2 + (result.singular_values**2).sum() == pytest.approx((C**2).sum())


def test_a_total_weight_near_one_does_not_inflate_variances():
    A = rows(1000, 5)
    plain, decayed, weighted = (ss.QB(2, center=True) for _ in range(3))
    fed(plain, A), fed(decayed, A)
    for _ in range(65):
        decayed.decay(0.9)
    weighted.update(A, weights=np.full(1000, 0.001, np.float32))
    for sketch in (decayed, weighted):
        assert_allclose(*(s.finalize().explained_variance for s in (sketch, plain)), rtol=0.1)


def test_a_projection_that_is_ignored_is_named_once():
    with pytest.warns(ss.SketchWarning, match="oblivious"):
        sketch = ss.QB(2, projection="sparse")
    assert ss.from_bytes(sketch.to_bytes()).spawn(1)[0].rank == 2
