"""The laws that every sketch obeys, each written once."""

import copy
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import streamsketch as ss
from streamsketch.kernels import pool
from streamsketch.preprocessing import Scale, fit
from tests.support.catalog import (
    KINDS,
    REGRESSIONS,
    STEPPED,
    STEPS,
    TIERED,
    assert_same,
    fed,
    figures,
    named,
    rows,
    stepped,
    targets_of,
)

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=6,
    suppress_health_check=list(HealthCheck),
)
every_kind = pytest.mark.parametrize("name", KINDS | TIERED | STEPPED | REGRESSIONS)
seeds = st.integers(0, 2**32)
# Long enough to cross the ends of several blocks.
streams = st.builds(rows, st.sampled_from([1300, 2, 40, 600, 2100]), seed=seeds)
cuts = st.lists(st.floats(0, 1), min_size=1, max_size=5)
NAMES = [f"x{j}" for j in range(30)]


KINDS = KINDS | TIERED | STEPPED | REGRESSIONS


def cut(matrix, shares):
    return np.split(matrix, sorted(int(share * len(matrix)) for share in shares))


def frozen(sketch):
    """Bytes that change if anything in the sketch does, its random stream included."""
    return pickle.dumps(pickle.loads(pickle.dumps(sketch)))


def test_the_catalog_holds_every_public_sketch():
    public = {getattr(ss, name) for name in ss.__all__}
    classes = {c for c in public if isinstance(c, type) and issubclass(c, ss.Sketch)} - {ss.Sketch}
    # A Grouped needs key columns. tests/grouping runs the laws on it for each kind of template.
    built = {ss.Ridge if name in REGRESSIONS else type(kind()) for name, kind in KINDS.items()}
    assert built == classes - {ss.Grouped}


@pytest.mark.parametrize("name", ["tiers", "tiers-lowrank"])
def test_the_tiered_kinds_have_three_tiers(name):
    assert len(fed(KINDS[name](), rows(2100))._driver.algorithm.state.summary.tiers) >= 3


@every_kind
@seeded
@given(streams, st.booleans(), st.sampled_from([np.nan, np.inf, -np.inf, 1e200]), st.floats(0, 1))
def test_a_refused_update_or_merge_changes_nothing(name, A, center, poison, where):
    sketch = fed(KINDS[name](center=center), A)
    bad = rows(700)
    bad[int(where * 699), 7] = poison
    narrow = fed(KINDS[name](center=center), A[:, :-1])
    before = frozen(sketch), frozen(narrow)
    for batch, weights in [(bad, None), (sparse.csr_array(bad), None), (A[:, 1:], None), (A, -1)]:
        with pytest.raises(ss.InputError):
            sketch.update(batch, weights=weights)
    with pytest.raises(ss.MergeError):
        sketch.merge(narrow)
    assert (frozen(sketch), frozen(narrow)) == before


@every_kind
@seeded
@given(streams, st.booleans(), st.booleans())
def test_inputs_are_neither_changed_nor_kept(name, A, center, as_sparse):
    batch = sparse.csr_array(A) if as_sparse else A.copy()
    values, weights = batch.data if as_sparse else batch, np.linspace(0.5, 2, len(A))
    originals = values.copy(), weights.copy()
    sketch = KINDS[name](center=center)
    sketch.update(batch, weights=weights)
    before = frozen(sketch)
    assert (values == originals[0]).all() and (weights == originals[1]).all()
    values[...] = weights[...] = np.nan
    assert frozen(sketch) == before


@every_kind
@seeded
@given(streams, cuts, st.booleans())
def test_reading_changes_nothing(name, A, shares, center):
    watched, plain = KINDS[name](center=center), KINDS[name](center=center)
    for batch in cut(A, shares):
        fed(plain, batch), fed(watched, batch)
        assert type(watched).__name__ in repr(watched)
        watched.spawn(2), watched.nbytes, pickle.dumps(watched)
        if "function" not in KINDS[name].traits:
            watched.to_bytes()
        if watched.count:
            repr(watched.finalize())
    assert_same(watched, plain, 0)


@every_kind
def test_a_result_does_not_change_as_the_stream_goes_on(name):
    sketch = fed(KINDS[name](center=True), rows(1024))
    sketch.flush()
    result = sketch.finalize()
    before = pickle.dumps(result)
    fed(sketch, rows(3000, seed=1)).decay(0.5)
    sketch.merge(fed(KINDS[name](center=True), rows(50, seed=2)))
    assert pickle.dumps(result) == before


@every_kind
@seeded
@given(streams, cuts, st.booleans(), seeds)
def test_batching_does_not_matter(name, A, shares, center, seed):
    weights = np.random.default_rng(seed).exponential(size=len(A)) if seed % 2 else np.ones(len(A))
    whole, pieces = KINDS[name](seed, center=center), KINDS[name](seed, center=center)
    whole.update(A, weights=weights if seed % 2 else None)
    for batch, part in zip(cut(A, shares), cut(weights, shares), strict=True):
        pieces.update(batch, weights=part)
    assert_same(whole, pieces)


@pytest.mark.parametrize("name", [*named(), *TIERED, *REGRESSIONS])
@pytest.mark.parametrize("center", [False, True])
def test_steps_equal_rows_that_were_prepared_by_hand(name, center):
    """The batches are long and plain, so that every fast path is offered them."""
    A = rows(3 * 1024)
    steps = fit([*STEPS[:2], Scale(2)], A)
    B = np.log1p(0.9 * A / np.linalg.norm(A, axis=1, keepdims=True))
    B /= B.std(axis=0, ddof=1)
    B = B.clip(B.mean(axis=0) - 2, B.mean(axis=0) + 2)
    ours = fed(KINDS[name](center=center, preprocess=steps), *np.split(A, 3))
    assert_same(ours, fed(KINDS[name](center=center), *np.split(B, 3)))


@pytest.mark.parametrize("name", ["qb", "oblivious-sparse", "lowrank"])
def test_a_key_that_is_zero_in_the_last_row_of_a_block_is_in_the_result(name):
    dicts = [{"a": float(i), "b": float(i % 7)} for i in range(4095)]
    sketch = fed(KINDS[name](), dicts, {"a": 1.0, "z": 0})
    result, flushed = sketch.finalize(), copy.copy(sketch)
    assert figures(result)[0].shape[1] == len(result.features) == 3
    flushed.flush()
    assert_same(sketch, flushed)


@every_kind
def test_single_rows_equal_a_batch(name):
    A = rows(530)
    assert_same(fed(KINDS[name](center=True), A), fed(KINDS[name](center=True), *A))


@every_kind
@seeded
@given(streams, st.booleans())
def test_the_container_does_not_matter(name, A, center):
    kind = KINDS[name]
    A = A.astype(np.float32).astype(float)
    unnamed = [np.asfortranarray(A), np.repeat(A, 2, axis=1)[:, ::2], A.tolist()]
    frame = pd.DataFrame(A, columns=NAMES)
    tables = [frame, pl.from_pandas(frame), pa.table(frame), frame.to_dict("records")]
    if name in STEPPED:
        tables.pop()  # its steps select by position, which dicts do not have
    if "sparse_alike" in kind.traits:
        unnamed += [sparse.csr_array(A), sparse.coo_matrix(A)]
    for first, others in [(A, unnamed), (frame if "by_name" in kind.traits else A, tables)]:
        expected = fed(kind(center=center), first)
        for batch in others:
            assert_same(fed(kind(center=center), batch), expected)
    expected = fed(kind(center=center), A)
    assert_same(fed(kind(center=center, by="columns"), A.T), expected)
    rounding = 1e-4 if name in TIERED else 1e-5 if "auto" in kind.traits else 1e-8
    assert_same(fed(kind(center=center), A.astype("f4")), expected, rounding)


@every_kind
@pytest.mark.parametrize("container", [np.array, np.asfortranarray, sparse.csr_array])
def test_threads_do_not_matter(name, container, monkeypatch):
    monkeypatch.setattr(pool, "_WORK_PER_THREAD", 16)
    sketches = []
    for count in (1, 3):
        monkeypatch.setenv("STREAMSKETCH_THREADS", str(count))
        sketches.append(fed(KINDS[name](center=True), container(rows(1300))))
        sketches[-1].flush()
    assert_same(*sketches)


@every_kind
@seeded
@given(streams, st.booleans(), seeds)
def test_an_empty_sketch_is_the_identity_of_merge(name, A, center, seed):
    full, empty = fed(KINDS[name](center=center), A), KINDS[name](seed, center=center)
    for order in ([full, empty], [empty, full], [empty, copy.copy(empty), full]):
        assert_same(fed(ss.merge(order), A), fed(copy.copy(full), A), 0)
    with pytest.raises(ss.SketchError, match="no data"):
        fed(empty, np.empty((0, 30))).finalize()


def assert_true_to(result, A, center):
    """The result is one of the data, as far as its own account of its error says."""
    C = A - center * A.mean(axis=0)
    match result:
        case dict():
            for member in result.values():
                assert_true_to(member, A, center)
        case ss.Product():
            error = np.linalg.norm(result.to_array() - (C / result.scale).T @ (C / result.scale))
            assert error <= result.error_bound(0.01) + 1e-12 * ((A / result.scale) ** 2).sum()
        case ss.Factorization() if result.sampled < 1 or (result.scale != 1).any():
            C = C / result.scale
            lost = np.linalg.norm(C - C @ result.components.T @ result.components)
            assert lost <= 1.1 * result.error + 1e-7 * np.linalg.norm(C)
            total = result.explained_variance[0] / result.explained_variance_ratio[0]
            assert total == pytest.approx((C**2).sum() / (len(A) - 1))
            np.testing.assert_allclose(result.mean, center * A.mean(axis=0), atol=1e-12)
        case ss.Factorization():
            lost = np.linalg.norm(C - C @ result.components.T @ result.components)
            assert lost <= result.error + 1e-7 * np.linalg.norm(A)
            total = result.error**2 + (result.singular_values**2).sum()
            assert total == pytest.approx((C**2).sum())
            np.testing.assert_allclose(result.mean, center * A.mean(axis=0), atol=1e-12)
        case ss.LinearModel():
            coef = np.linalg.solve(C.T @ C + result.alpha * np.eye(A.shape[1]), C.T @ targets_of(A))
            np.testing.assert_allclose(result.coef, coef.T, atol=1e-9)
        case ss.Count():
            truth = len(A) if np.ndim(result.value) == 0 else (A != 0).sum(axis=0)
            assert np.all(abs(result.value - truth) <= 10 * result.error + 1)


@every_kind
@seeded
@given(
    streams, cuts, st.booleans(), st.sampled_from(["spawned", "equal", "distinct"]), st.randoms()
)
def test_shards_merge_in_any_tree(name, A, shares, center, seeding, random):
    kind, parts = KINDS[name], cut(A, shares)
    shards = kind(center=center).spawn(len(parts))
    if seeding != "spawned":
        distinct = seeding == "distinct" and "by_name" not in kind.traits
        shards = [kind(index * distinct, center=center) for index in range(len(parts))]
    shards = [fed(shard, part) for shard, part in zip(shards, parts, strict=True)]
    while len(shards) > 1:
        other = shards.pop(random.randrange(len(shards)))
        before = frozen(other)
        random.choice(shards).merge(other)
        assert frozen(other) == before
    assert shards[0].count == len(A)
    assert_true_to(shards[0].finalize(), stepped(A) if name in STEPPED else A, center)
    if "by_name" in kind.traits or "square" in kind.traits:
        assert_same(shards[0], fed(kind(center=center), A))


@every_kind
def test_what_cannot_merge_is_refused_by_name(name):
    kind, A = KINDS[name], rows(20)
    sketch = fed(kind(), A)
    for field, value in [*kind.other.items(), ("feature_dims", 1)]:
        with pytest.raises(ss.MergeError, match=rf"{field} is \S+ here and {value!r} in the other"):
            sketch.merge(fed(kind(**{field: value}), A))
    if "by_name" in kind.traits:
        with pytest.raises(ss.MergeError, match="seed is 0 here and 1 in the other"):
            sketch.merge(fed(kind(1), A))
    with pytest.raises(ss.MergeError, match="itself"):
        sketch.merge(sketch)
    with pytest.raises(ss.MergeError, match="twice"):
        ss.merge([sketch, sketch])
    with pytest.raises(ss.MergeError, match="type"):
        sketch.merge(ss.ExactProduct() if name != "exact" else ss.QB(1))


@every_kind
@seeded
@given(streams, cuts, st.booleans(), st.booleans())
def test_saving_and_going_on_equals_never_stopping(name, A, shares, center, as_sparse):
    kind = KINDS[name]
    steady, travelled = kind(center=center), kind(center=center)
    for step, batch in enumerate(cut(A, shares)):
        if step % 2 or "function" in kind.traits:
            travelled = pickle.loads(pickle.dumps(travelled))
        else:
            travelled = ss.from_bytes(travelled.to_bytes())
        for sketch in (steady, travelled):
            sketch.update(sparse.csr_array(batch) if as_sparse else batch)
            if step == 1:
                sketch.decay(0.5)
            if step == 2:
                sketch.merge(fed(kind(center=center), rows(9)))
    assert_same(steady, travelled, 1e-10)
    assert_same(fed(steady.spawn(1)[0], A), fed(travelled.spawn(1)[0], A), 0)


# Under decay a sample's chances differ from those under weights; see its own tests for the bias.
@pytest.mark.parametrize(
    "name", [n for n, k in KINDS.items() if not {"counter", "sample"} & k.traits]
)
@pytest.mark.parametrize("center", [False, True])
def test_decay_is_a_weight_on_the_past(name, center):
    A = rows(1500)
    decayed, weighted = fed(KINDS[name](center=center), A[:1100]), KINDS[name](center=center)
    decayed.decay(0.25)
    decayed.update(A[1100:])
    weighted.update(A, weights=np.where(np.arange(1500) < 1100, 0.25, 1.0))
    if name.endswith("bundle"):  # a counter rounds at random
        decayed, weighted = decayed["qb"], weighted["qb"]
    assert_same(decayed, weighted)


@pytest.mark.parametrize("name", [*named(without="grows"), "ridge"])
def test_memory_does_not_grow_with_the_stream(name):
    sketch, batch = KINDS[name](center=True), rows(1000)
    sizes = [len(pickle.dumps(fed(sketch, batch))) for _ in range(24)]
    assert max(sizes[12:]) <= 1.15 * max(sizes[:12])  # pending rows come and go
    sketch.flush()
    assert sketch.nbytes < 20_000 and len(pickle.dumps(sketch)) < 25_000


@pytest.mark.parametrize("name", named(without="square exact"))
@pytest.mark.parametrize("center", [False, True])
def test_wide_sparse_rows_stay_sparse(name, center):
    width, count = 70_000, 10 if name == "directions" else 1100
    batch = sparse.random_array((count, width), density=1e-4, format="csr", rng=0)
    fed(KINDS[name](center=center), batch[:, :50]).finalize()  # compile outside the trace
    tracemalloc.start()
    try:
        repr(fed(KINDS[name](center=center), batch).finalize())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * width * 250  # a few copies of a state of 16 to 48 rows
