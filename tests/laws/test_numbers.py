"""Arrays and sparse matrices: the cases that similar libraries have got wrong."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import streamsketch as ss
from streamsketch.core import centering
from streamsketch.numerics.rows import row_squares
from tests.support.catalog import KINDS, assert_same, fed, named, rows

every_kind = pytest.mark.parametrize("name", KINDS)
every_qb = pytest.mark.parametrize("method", ["adaptive", "oblivious"])
containers = pytest.mark.parametrize("container", [np.array, sparse.csr_array])


def pca(rank, *batches, **options):
    return fed(ss.QB(rank, center=True, seed=0, **options), *batches).finalize()


@every_qb
def test_batches_smaller_than_the_rank(method):
    A = rows(11, 5)
    whole = fed(ss.QB(2, method=method, seed=0), A)
    for batches in ([A[:10], A[10:]], [A[:1], A[1:]], list(A), [A[:4], A[:0], [], A[4:]]):
        sketch = fed(ss.QB(2, method=method, seed=0), *batches)
        assert sketch.count == 11
        assert_same(sketch, whole)


@every_qb
def test_directions_without_variance_are_not_amplified(method):
    result = pca(3, [[1, 2, 3], [2, 4, 6], [3, 6, 9]], method=method)
    assert_allclose(result.explained_variance, [14, 0, 0], atol=1e-12)
    assert_allclose(result.components @ result.components.T, np.eye(3), atol=1e-12)
    assert_allclose(result.transform([2, 4, 6]), 0, atol=1e-12)


@containers
@pytest.mark.parametrize("name", named(without="counter"))
def test_constant_data_centers_to_zero(name, container):
    result = fed(KINDS[name](center=True), container(np.full((1100, 20), 0.1))).finalize()
    for part in [result["qb"], result["sample"]] if name == "bundle" else [result]:
        factored = isinstance(part, ss.Factorization)
        assert not (part.explained_variance_ratio if factored else part.to_array()).any()
        assert part.error == part.relative_error == 0


@pytest.mark.parametrize("flush", [False, True])
def test_a_shift_of_the_mean_between_batches_is_variance(flush):
    sketch = fed(ss.QB(2, center=True, seed=0), [[0, 1], [0, -1]])
    if flush:
        sketch.flush()
    ratios = fed(sketch, [[100, 1], [100, -1]]).finalize().explained_variance_ratio
    assert_allclose(ratios, [2500 / 2501, 1 / 2501])


@containers
@pytest.mark.parametrize("merged", [False, True])
def test_a_large_offset_does_not_cancel(container, merged):
    column = 1e9 + np.array([[1.0], [2.0], [3.0]])
    parts = [container(part) for part in np.split(column, 3 if merged else 1)]
    for template in (ss.QB(1, center=True), ss.ExactProduct(center=True)):
        result = ss.merge(map(fed, template.spawn(len(parts)), parts)).finalize()
        factored = isinstance(result, ss.Factorization)
        assert_allclose(result.explained_variance if factored else result.to_array() / 2, 1, 1e-12)


@every_kind
@pytest.mark.parametrize(
    "batch",
    [
        np.ones((200, 2), np.int8),
        np.full((10_000, 1), 10, np.float16),
        np.full((50, 3), 1e20, np.float32),
        rows(50, 4) > 0,
        np.full((5, 2), 2**64 - 1, np.uint64),
        rows(50, 4).astype(">f8"),
        sparse.csr_array(np.full((200, 2), 127, np.int8)),
    ],
    ids=["int8", "float16", "float32", "bool", "uint64", "big-endian", "sparse int8"],
)
def test_narrow_types_give_what_their_float64_copy_gives(name, batch):
    assert_same(fed(KINDS[name](), batch), fed(KINDS[name](), batch.astype(float)))


@every_kind
@pytest.mark.parametrize("fault", [np.nan, None, np.inf])
def test_a_bad_batch_is_located_and_forgotten(name, fault):
    good = rows(20, 3)
    sketch = fed(KINDS[name](), good)
    bad = [[1.0, 2.0, 3.0], [4.0, 5.0, fault]]
    table = pa.table(dict(zip("abc", zip(*bad, strict=True), strict=True)))
    with pytest.raises(ss.InputError, match="row 1, column 2"):
        sketch.update(bad)
    with pytest.raises(ss.InputError, match="row 1, column 'c'"):
        fed(KINDS[name](), table)
    assert_same(fed(sketch, good), fed(KINDS[name](), good, good))


@containers
def test_the_policies_for_missing_values(container):
    A = container([[1.0, 2.0], [np.nan, 5.0], [3.0, 0.0]])
    zero, skip = (fed(ss.ExactProduct(missing=policy), A) for policy in ("zero", "skip"))
    assert (zero.count, skip.count) == (3, 2)
    assert zero.finalize().to_array().tolist() == [[10, 2], [2, 29]]
    assert skip.finalize().to_array().tolist() == [[10, 2], [2, 4]]
    for sketch in (zero, skip):
        with pytest.raises(ss.InputError, match="infinity in row 0, column 1"):
            sketch.update(container([[np.nan, np.inf]]))


def test_skipping_keeps_pairs_and_weights_together():
    sketch = ss.ExactProduct(missing="skip")
    sketch.update([[1], [np.nan], [3], [4]], [[10], [20], [None], [40]], weights=[1, 2, 3, 4])
    assert sketch.finalize().to_array().tolist() == [[10 + 4 * 160]]


@every_kind
def test_overflow_is_named(name):
    with pytest.raises(ss.InputError, match="overflow") as caught:
        KINDS[name]().update([[1e200, 1.0]])
    assert "NaN" not in str(caught.value)


@pytest.mark.parametrize("name", named(without="counter function"))
@pytest.mark.parametrize("scale", [2.0**220, 2.0**-220])
def test_extreme_scales_are_still_right(name, scale):
    plain, scaled = (fed(KINDS[name](center=True), rows(600) * s).finalize() for s in (1, scale))
    if name == "bundle":
        plain, scaled = plain["qb"], scaled["qb"]
    assert scaled.relative_error == pytest.approx(plain.relative_error, rel=1e-6)


def test_underflow_is_named():
    with pytest.raises(ss.SketchError, match="underflow"):
        fed(ss.ProjectedProduct(8), rows(20) * 1e-100).finalize()
    with pytest.raises(ss.SketchError, match="underflow"):
        fed(ss.QB(2), rows(20) * 1e-170).finalize()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.ones((2, 3), complex)], "expected real numbers, got complex"),
        ([sparse.csr_array(np.ones((2, 3), complex))], "expected real numbers, got complex"),
        ([np.array([["1", "2", "3"]])], "expected real numbers, got text"),
        ([np.ones((2, 3, 4))], r"two-dimensional batch, got an array of shape \(2, 3, 4\)"),
        ([np.ones((2, 3)), np.ones((5, 3))], "A has 2 rows but B has 5"),
        ([np.ones((2, 4))], "4 features where 3 were expected"),
        ([np.ones((2, 3)), np.ones((2, 3))], "A and B but earlier ones had A alone"),
        ([[[1, 2, 3], [1, 2]]], "different lengths"),
        (["data.csv"], "consume"),
        ([None], "got None"),
    ],
)
def test_what_came_and_what_was_expected(arguments, message):
    with pytest.raises(ss.InputError, match=message):
        fed(ss.ExactProduct(), np.ones((1, 3))).update(*arguments)


@every_qb
def test_the_largest_loading_is_positive(method):
    pair = [[1, -2], [-1, 2]]
    merged = ss.merge(map(fed, ss.QB(1, method=method).spawn(2), pair))
    for sketch in (fed(ss.QB(1, method=method), pair), fed(ss.QB(1), pair[::-1]), merged):
        assert_allclose(sketch.finalize().components, [[-(0.2**0.5), 0.8**0.5]])


def test_another_driver_is_tried_when_lapack_fails(monkeypatch):
    expected, calls = pca(3, rows(600)), []

    def diverge(*args, **kwargs):
        calls.append(args)
        raise np.linalg.LinAlgError("SVD did not converge")

    monkeypatch.setattr(np.linalg, "svd", diverge)
    monkeypatch.setattr(np.linalg, "eigh", diverge)
    assert_allclose(pca(3, rows(600)).components, expected.components, atol=1e-9)
    assert calls


@pytest.mark.parametrize("replace", [False, True])
def test_zero_rows_are_never_sampled(replace):
    for seed in range(10):
        sample = fed(ss.SampledProduct(1, replace=replace, seed=seed), [[0, 0], [0, 0], [3, 4]])
        assert_allclose(sample.finalize().to_array(), [[9, 12], [12, 16]])


@pytest.mark.parametrize("name", named(without="counter"))
def test_a_stream_of_zeros_gives_zeros(name):
    shards = [fed(shard, np.zeros((600, 20))) for shard in KINDS[name]().spawn(2)]
    result = ss.merge(shards).finalize()
    result = result["projection"] if name == "bundle" else result
    assert not (result.B if isinstance(result, ss.Factorization) else result.to_array()).any()
    assert result.error == 0


@pytest.mark.parametrize("replace", [False, True])
def test_scale_does_not_change_the_sample(replace):
    first, second = (
        fed(ss.SampledProduct(20, replace=replace, seed=3), rows(900) * scale).finalize()
        for scale in (1, 2.0**-40)
    )
    assert_array_equal(first.indices, second.indices)


@every_kind
def test_weights_must_be_finite_and_not_negative(name):
    sketch = KINDS[name]()
    for weight in (-1, np.nan, np.inf):
        with pytest.raises(ss.InputError, match="weight of row 1"):
            sketch.update(rows(2), weights=[1, weight])
    sketch.update(rows(2), weights=[0, 1])
    assert sketch.count == 2


@containers
@pytest.mark.parametrize("center", [False, True])
def test_a_weight_is_a_repeated_row(container, center):
    A, times = rows(40, 6), np.arange(40) % 4
    for template in (ss.ExactProduct(center=center), ss.QB(3, center=center)):
        weighted, repeated = template.spawn(2)
        weighted.update(container(A), weights=times)
        first, second = weighted.finalize(), fed(repeated, A.repeat(times, axis=0)).finalize()
        if isinstance(first, ss.Product):
            assert_allclose(first.to_array(), second.to_array())
        else:
            assert_allclose(first.explained_variance, second.explained_variance)


def test_a_read_only_csr_with_duplicates_is_summed_and_untouched():
    batch = sparse.csr_array(([3.0, 1.0, 4.0], [2, 0, 2], [0, 3]), shape=(1, 3))
    for part in (batch.data, batch.indices, batch.indptr):
        part.flags.writeable = False
    gram = fed(ss.ExactProduct(), batch).finalize().to_array()
    assert gram.tolist() == [[1, 0, 7], [0, 0, 0], [7, 0, 49]]
    assert (batch.data.tolist(), batch.indices.tolist()) == ([3, 1, 4], [2, 0, 2])


def test_a_csr_with_an_index_outside_its_shape_is_refused():
    batch = sparse.csr_array(np.eye(3))
    batch.indices[1] = 99
    with pytest.raises(ss.InputError, match="outside its shape"):
        ss.ProjectedProduct(4).update(batch)


def test_ten_very_wide_sparse_rows():
    batch = sparse.random_array((10, 70_000), density=1e-3, format="csr", rng=0)
    truth = np.sqrt(np.linalg.eigvalsh((batch @ batch.T).toarray()))[::-1]
    assert_allclose(fed(ss.QB(10), batch).finalize().singular_values, truth)
    probe = np.ones(70_000)
    assert_allclose(fed(ss.SampledProduct(10), batch).finalize() @ probe, batch.T @ (batch @ probe))


def test_limits_are_refused_with_the_number_and_the_limit():
    with pytest.raises(ss.InputError, match="300,000,000 features and the limit is 268,435,456"):
        ss.QB(2).update(sparse.csr_array((1, 300_000_000)))
    with pytest.raises(ss.InputError, match=r"needs [\d,.]+ GiB and the limit is"):
        ss.ExactProduct().update(sparse.csr_array((1, 10_000_000)))
    with pytest.raises(ss.SketchError, match=r"needs [\d,.]+ GiB and the limit is"):
        ss.ProjectedProduct.for_accuracy(1e-6, 1e-3)


def test_duplicates_of_a_narrow_type_do_not_wrap_in_a_stream():
    sketch = ss.ExactProduct()
    sketch.consume(sparse.coo_array((np.int8([100, 100]), ([0, 0], [0, 0]))))
    assert sketch.finalize().to_array().tolist() == [[200**2]]


def test_one_heavy_row_does_not_make_a_centered_block_dense():
    batch = sparse.vstack([np.ones((1, 5000)), sparse.eye_array(1023, 5000)], format="csr")
    weights = np.append(1e6, np.ones(1023))
    data, *_, energy = centering.center(batch, row_squares(batch), weights, np.zeros(5000), 0.0)
    assert data.nnz == batch.nnz
    dense = batch.toarray()
    assert_allclose(energy, weights @ ((dense - weights @ dense / weights.sum()) ** 2).sum(axis=1))
