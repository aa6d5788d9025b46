"""Plain arrays skip the usual path on the exact route, and nobody can tell from the results."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.lowrank.exact import certificates, shortcut
from tests.support.catalog import fed

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def taken(monkeypatch):
    """Whether the shortcut took each batch that it was offered."""
    outcomes, take = [], shortcut.take
    monkeypatch.setattr(shortcut, "take", lambda *a: outcomes.append(take(*a)) or outcomes[-1])
    return outcomes


def stream(kind, dtype, width=20):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20_480, width)) * np.linspace(2, 1, width)
    if kind == "far":
        A += 1000
    if kind == "drifting":
        A[:, :3] += np.linspace(0, 6, len(A))[:, None]
    if kind == "jumping":
        A[10_000:, 4] += 50
    if kind == "constant":
        A[:, 3], A[:, 7] = 0.1, 0
    return A.astype(dtype)


@pytest.mark.parametrize("kind", ["plain", "far", "drifting", "jumping", "constant"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-6)])
@pytest.mark.parametrize(("order", "width"), [("C", 20), ("F", 20), ("C", 70), ("C", 420)])
def test_it_gives_the_true_pca(kind, dtype, tolerance, order, width, taken):
    A = stream(kind, dtype, width)
    sketch = ss.QB(4, oversample=width // 10 + 8, center=True)
    for batch in np.split(A, 10):
        sketch.update(np.array(batch, order=order))
        sketch = ss.from_bytes(sketch.to_bytes())
    result, mean = sketch.finalize(), A.mean(axis=0, dtype=np.float64)
    values = np.linalg.svd(A - mean, compute_uv=False)
    assert sum(taken) >= 2
    assert result.count == len(A)
    assert_allclose(result.singular_values, values[:4], rtol=tolerance)
    assert (abs(result.mean - mean) <= tolerance * A.std(axis=0, dtype=np.float64) + 1e-13).all()
    assert_allclose(
        result.explained_variance_ratio, values[:4] ** 2 / (values @ values), rtol=10 * tolerance
    )


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("width", [20, 70])
def test_it_agrees_with_the_usual_path_under_decay(center, width, taken):
    results = []
    for missing in ("error", "zero"):
        sketch = ss.QB(4, center=center, missing=missing)
        for batch in np.split(stream("drifting", np.float64, width), 10):
            sketch.update(batch)
            sketch.decay(0.8)
        results.append(sketch.finalize())
    assert 5 <= sum(taken) <= len(taken) <= 10
    for name in ("singular_values", "explained_variance", "components", "mean", "relative_error"):
        assert_allclose(*(getattr(result, name) for result in results), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "missing value"), (np.inf, "infinity"), (1e200, "so large")]
)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("width", [20, 70, 420])
def test_a_bad_value_is_refused_and_changes_nothing(value, cause, center, width, taken):
    *good, bad = np.split(stream("plain", np.float64, width), 10)
    sketch = fed(ss.QB(4, oversample=width // 10 + 8, center=center), *good)
    before, bad[77, 5] = sketch.to_bytes(), value
    with pytest.raises(ss.InputError, match=cause):
        sketch.update(bad)
    assert taken[-2:] == [True, False]
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("factor", [1e-25, 1e4, 1e25])
def test_float32_rows_of_another_size_keep_the_digits(factor):
    A = stream("plain", np.float32)
    A[10_240:, : 1 if factor > 1 else None] *= np.float32(factor)
    result = fed(ss.QB(4), *np.split(A, 10)).finalize()
    assert_allclose(
        result.singular_values, np.linalg.svd(A.astype(float), compute_uv=False)[:4], rtol=1e-5
    )


@pytest.mark.parametrize("width", [70, 420])
def test_a_steady_stream_stays_on_it_and_needs_few_certificates(width, taken, monkeypatch):
    calls, bound = [], certificates.diagonal_bound
    monkeypatch.setattr(certificates, "diagonal_bound", lambda *a: calls.append(1) or bound(*a))
    A = np.random.default_rng(0).standard_normal((1024, width), np.float32)
    fed(ss.QB(40, center=True), *[A] * 100)
    assert taken == [True] * 99  # all but the first batch, which sets up the route
    assert 2 <= len(calls) <= 2 + np.log(100) / np.log(1.5)


@pytest.mark.parametrize("rank", [30, 400])
def test_wide_float32_rows_of_low_rank_certify_nothing_by_rounding(rank):
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(6144, rank)) @ rng.normal(size=(rank, 400))).astype(np.float32)
    sketch = fed(ss.QB(40), *np.split(A, 3))
    assert sketch._driver.algorithm.state.summary.bound(single=True).any() == (rank == 400)
    truth = np.linalg.svd(A.astype(float), compute_uv=False)
    assert_allclose(sketch.finalize().singular_values, truth[:40], rtol=1e-5)


def as_table(rows):
    names = [f"x{j}" for j in range(rows.shape[1])]
    return pa.record_batch([np.arange(len(rows)), *rows.T], ["id", *names])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.int16, 1e-10), (np.float32, 1e-6)])
def test_long_tables_take_it_only_with_their_columns_in_order(dtype, tolerance, taken):
    A = (10 * stream("drifting", np.float64)).astype(dtype)
    tables = list(map(as_table, np.split(A, 4)))
    tables[2] = tables[2].select(range(A.shape[1], -1, -1))
    result = fed(ss.QB(4, center=True, exclude="id"), *tables).finalize()
    assert taken == [True, True]
    values = np.linalg.svd(A - A.mean(axis=0, dtype=np.float64), compute_uv=False)
    assert_allclose(result.singular_values, values[:4], rtol=tolerance)


def test_a_gap_late_in_a_long_table_is_named_and_changes_nothing(taken):
    *good, bad = np.split(stream("plain", np.float64), 4)
    sketch = fed(ss.QB(4, center=True, features="x*"), *map(as_table, good))
    before, bad[5000, 5] = sketch.to_bytes(), np.nan
    with pytest.raises(ss.InputError, match=r"missing value .* row 5000, column 'x5'"):
        sketch.update(as_table(bad))
    assert taken == [True, True, False]
    assert sketch.to_bytes() == before
