"""Work that must not grow with what it does not use. Memory and calls are counted, not time."""

import gc
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from benchmarks import data, streams
from streamsketch.products.exact import Summing
from streamsketch.products.sampled import sketch as sampled
from tests.support.catalog import assert_same, fed, rows


def traced(action):
    """The result, the bytes that stay, and the most that were held."""
    gc.collect()
    tracemalloc.start()
    try:
        result = action()
        gc.collect()
        return result, *tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def test_single_rows_that_wait_take_the_memory_that_is_counted():
    single = data.batches(data.scattered(2000, 2000, 20), 1)
    fed(ss.QB(2, method="exact"), *single[:20])
    sketch, held, _ = traced(lambda: fed(ss.QB(2, method="exact"), *single))
    assert sketch._driver.pending.rows == 2000 and held < 1.3 * sketch.nbytes
    assert traced(lambda: sketch.decay(0.5))[2] < 20_000
    assert sketch._driver.pending.drain().weights.tolist() == [0.5] * 2000


def test_rows_that_wait_keep_their_own_decay():
    A, stepwise, weighted = rows(50), ss.ExactProduct(), ss.ExactProduct()
    for row in A:
        stepwise.decay(0.9)
        stepwise.update(row)
    weighted.update(A, weights=0.9 ** np.arange(49, -1, -1))
    assert_same(stepwise, weighted)


def test_a_wide_exact_product_gathers_short_batches(monkeypatch):
    lengths, fold, A = [], Summing.fold, rows(1000, 1600)
    monkeypatch.setattr(
        Summing, "fold", lambda s, block: lengths.append(len(block)) or fold(s, block)
    )
    assert_allclose(fed(ss.ExactProduct(), *np.split(A, 10)).finalize(), A.T @ A, atol=1e-9)
    assert lengths == [800, 200]


def test_one_dict_is_scored_without_a_pass_over_the_known_keys():
    known = [{f"k{j}": 1.0 + j % 7 for j in range(i, 30_000, 20)} for i in range(20)]
    model, row = (
        ss.factorize(known, 3, center=True, power=0, seed=0),
        {"k7": 2.0, "k1": 1.0, "new": 3},
    )
    dense = np.array([row.get(name, 0.0) for name in model.features])
    assert_allclose(model.transform(row), model.transform(dense))
    assert traced(lambda: model.transform(row))[2] < 30_000  # under a byte for each key


def test_a_parquet_footer_is_freed_as_soon_as_it_is_read(tmp_path):
    column = pa.FixedSizeListArray.from_arrays(np.arange(40.0), 4)
    pq.write_table(pa.table({"v": column, "x": np.arange(10.0)}), tmp_path / "a.parquet")
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(each, pq.FileMetaData) for each in gc.get_objects())
        ss.ExactProduct().consume([tmp_path / "a.parquet"] * 3)
        assert sum(isinstance(each, pq.FileMetaData) for each in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.parametrize("pairs", [False, True])
def test_a_long_centered_sample_is_the_same_in_any_batches(pairs, monkeypatch):
    """Its sizes are soon taken about the earlier mean, from the sweep that checks the rows."""
    A, settled, about = streams.harmonic(150_000, 6) + 3, [], sampled._sizes_about

    def checked(means, block):
        settled.append(sizes := about(means, block))
        assert_allclose(sizes, block.sizes(), rtol=0.01, atol=1e-3)
        return sizes

    monkeypatch.setattr(sampled, "_sizes_about", checked)
    whole, cut = (ss.SampledProduct(256, center=True, seed=0) for _ in range(2))
    for sketch, parts in ((whole, [A]), (cut, np.array_split(A, 31))):
        for part in parts:
            sketch.update(part, part[:, :2] if pairs else None)
    assert_same(whole, cut)
    truth, result = data.scatter(A, center=True)[:, : 2 if pairs else 6], whole.finalize()
    assert len(settled) > 40 and np.linalg.norm(result.to_array() - truth) < 3 * result.error
