"""Small groups are finalized together, with the results that each would give alone."""

import copy
import pickle

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.grouping import gathered
from tests.support.catalog import fed, figures
from tests.support.groups import little_room  # noqa: F401

RNG = np.random.default_rng(0)
STEEP = np.geomspace(1, 1e-9, 8)[:, None] * np.linalg.qr(RNG.normal(size=(8, 8)))[0]
PARTS = [
    *(RNG.normal(size=(count, 8)) * np.arange(1, 9) + 3 for count in (1, 2, 4, 5, 9, 70, 2000)),
    *(RNG.normal(size=(40, 8)) + k for k in range(20)),
    RNG.normal(size=(300, 8)) + 1e9,
    RNG.normal(size=(300, 8)) @ STEEP,
    RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 8)),
    np.full((300, 8), 0.1),
    np.zeros((30, 8)),
]
ORDER = RNG.permutation(sum(map(len, PARTS)))
KEYS = np.repeat(np.arange(len(PARTS)), list(map(len, PARTS)))[ORDER]


def table(dtype):
    return pa.table({"k": KEYS, "v": list(np.concatenate(PARTS)[ORDER].astype(dtype))})


@pytest.mark.parametrize("room", ["little_room", None])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("rank", "dtype"), [(3, "f8"), (8, "f8"), (3, "f4"), (9, "f8")])
def test_results_equal_those_of_each_group(room, center, weighted, rank, dtype, request):
    room and request.getfixturevalue(room)
    sketch = ss.Grouped(ss.QB(rank, center=center, seed=0), "k")
    for number, batch in enumerate(table(dtype).to_batches(1100)):
        sketch.update(batch, weights=np.arange(len(batch)) % 3 + number if weighted else None)
    rounding = 1e-5 if dtype == "f4" else 1e-9  # alone, long float32 groups multiply in float32
    for key, result in sketch.finalize().items():
        alone = sketch[key].finalize()
        for ours, theirs in zip(figures(result), figures(alone), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=rounding * abs(theirs).max())
        assert result.error == pytest.approx(alone.error, rel=1e-6, abs=0)
        assert result.explained_variance == pytest.approx(alone.explained_variance, rel=1e-6)
        assert (result.route, result.resolved) == (alone.route, alone.resolved)
        assert not result.variance_error.any() and result.features == alone.features
    assert pickle.loads(pickle.dumps(result)).transform(table(dtype)[:2]).shape == (2, result.rank)


def test_only_unusual_groups_are_finalized_alone(monkeypatch):
    counts, finalize = [], ss.QB.finalize
    monkeypatch.setattr(ss.QB, "finalize", lambda qb: counts.append(qb.count) or finalize(qb))
    fed(ss.Grouped(ss.QB(3, center=True), "k"), table("f8")).finalize()
    assert sorted(counts) == [1, 2, 4, 30, 300, 300, 300, 300]


@pytest.mark.parametrize("band", [1, 30_000, 10**9])
def test_bands_keep_each_groups_rows_in_their_order(band, monkeypatch):
    monkeypatch.setattr(gathered, "_BAND_BYTES", band)
    monkeypatch.setattr(gathered, "_RUN_BYTES", 20_000)
    sketch = fed(ss.Grouped(ss.SampledProduct(3, seed=0), "k"), *table("f8").to_batches(150))
    (handed := copy.copy(sketch)).flush()
    for key, result in sketch.finalize().items():
        for other in (sketch, handed):
            assert (result.indices == other[key].finalize().indices).all()
