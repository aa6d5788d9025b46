"""One matrix through every entry point, whatever holds it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.inputs.containers import adapt
from streamsketch.inputs.fitted import FittedReader
from streamsketch.integrations.sklearn import StreamingPCA

A = np.array([[1.0, 2.0], [0.0, 3.0], [5.0, 0.0]])
# Small whole numbers, which every type holds exactly.
M = np.random.default_rng(0).integers(0, 4, (23, 5)).astype(float)


def taken(source, how="consume", **options):
    sketch = ss.ExactProduct(**options)
    getattr(sketch, how)(source)
    return sketch.finalize()


def assert_reads(source, matrix, **options):
    for how in ("update", "consume"):
        assert_allclose(taken(source, how, **options), matrix.T @ matrix, atol=1e-12)


def in_threads(sources, **options):
    with ThreadPoolExecutor(1) as pool:
        return ss.sketch_parallel(ss.ExactProduct(**options), sources, executor=pool).finalize()


def assert_same_everywhere(held, by_columns=True):
    """``held`` is M in some container."""
    values, close = np.linalg.svd(M, compute_uv=False), {"atol": 1e-4}
    for by in ("rows", "columns") if by_columns else ("rows",):
        gram = M.T @ M if by == "rows" else M @ M.T
        assert_allclose(taken(held, "update", by=by), gram)
        assert_allclose(taken(held, "consume", by=by), gram)
        assert_allclose(in_threads([held], by=by), gram)
        if adapt(held).is_lazy:
            assert_allclose(in_threads(held, by=by), gram)
        result = ss.factorize(held, 5, power=1, by=by, seed=0)
        assert_allclose(result.singular_values, values, **close)
        assert_allclose(result.inverse_transform(result.transform(held)), M, **close)
        for given in (held, M):
            side = FittedReader(result._reader, result._features).read(given).sides[0]
            assert_allclose(side @ np.eye(side.shape[1]), M if by == "rows" else M.T)
    if by_columns:
        assert_allclose(ss.matmul(held, M.T, 5, method="exact"), M @ M.T)
    assert_allclose(ss.matmul(M.T, held, 5, method="exact"), M.T @ M)
    projected = ss.RandomProjection(4096, seed=0).transform(held)
    assert_allclose(np.linalg.norm(projected, axis=1), np.linalg.norm(M, axis=1), rtol=0.2)
    expected = StreamingPCA(2, random_state=0).fit(M).transform(M)
    for how in ("fit", "partial_fit"):
        pca = getattr(StreamingPCA(2, random_state=0), how)(held)
        assert_allclose(pca.transform(held), expected, **close)
