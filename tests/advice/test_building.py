"""The advice for sketches that cannot be built, held in memory, saved or opened."""

import functools
import pickle

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.storage import archive
from tests.advice.small import FRAME, X, consumed, estimate, exact, fed, gram, square
from tests.support.advice import refused
from tests.support.cli import succeed

RIGHT = square(X)


def both(first, second, rows=X):
    """The estimates of two members of a bundle."""
    results = fed(ss.Bundle(a=first, b=second), rows).finalize()
    return [result.to_array() for result in results.values()]


def test_members_of_a_bundle():
    one, product = ss.ExactProduct(), ss.ExactProduct
    with refused(lambda: both(one, one), "twice") as advice:
        advice.follow("give each name its own", both(one, product()), [RIGHT] * 2)
    with refused(lambda: both(product(), product(by="columns")), "differ in by") as advice:
        for by, right in [("rows", RIGHT), ("columns", square(X.T))]:
            found = both(product(by=by), product(by=by))
            advice.follow('give all by="rows" or all by="columns"', found, [right] * 2)
    with refused(lambda: both(product(), product(feature_dims=1)), "feature_dims") as advice:
        found = both(product(feature_dims=1), product(feature_dims=1))
        advice.follow("give all the same value", found, [RIGHT] * 2)
    with refused(lambda: ss.Bundle(a=ss.Grouped(product(), "k")), "is a Grouped") as advice:
        grouped = consumed(FRAME.assign(k=0), ss.Grouped(ss.Bundle(a=product()), "k"))
        found = grouped.finalize()[0]["a"].to_array()
        advice.follow("group the whole, as in Grouped(Bundle(...), columns)", found, RIGHT)


def test_shards_and_replicas():
    with refused(lambda: exact(X[:5]).merge(fed(ss.QB(1), X[5:])), "the type") as advice:
        shards = map(fed, ss.ExactProduct().spawn(2), (X[:5], X[5:]))
        advice.follow("build shards with spawn()", estimate(*shards), RIGHT)
    with refused(lambda: ss.ExactProduct().spawn(10**12), "empty sketches") as advice:
        shards = map(fed, ss.ExactProduct().spawn(2), (X[:5], X[5:]))
        advice.follow("make fewer", estimate(*shards), RIGHT)
    used = fed(ss.SampledProduct(12), X)
    with refused(lambda: ss.MedianProduct(used, 3), "an empty sketch") as advice:
        found = estimate(fed(ss.MedianProduct(used.spawn(1)[0], 3), X))
        advice.follow("pass sketch.spawn(1)[0]", found, RIGHT)


def test_too_little_memory(monkeypatch):
    def median(size, replicas):
        return estimate(fed(ss.MedianProduct(ss.SampledProduct(size), replicas), X))

    monkeypatch.setattr(limits, "memory_limit", lambda: 10**5)
    with refused(lambda: median(400, 9), "9 replicas") as advice:
        advice.follow("use fewer or smaller replicas", [median(400, 3), median(12, 9)], [RIGHT] * 2)

    def lengths(n_components, *parts):  # one feature's length is kept exactly
        projection = ss.RandomProjection(n_components)
        return np.concatenate([np.linalg.norm(projection.transform(p), axis=1) for p in parts])

    column = X[:, :1]
    with refused(lambda: lengths(1000, column), "12 rows") as advice:
        advice.follow("use a smaller n_components", lengths(100, column), X[:, 0])
        advice.follow(
            "transform fewer rows at a time", lengths(1000, *np.split(column, 3)), X[:, 0]
        )


def test_too_many_features(monkeypatch):
    monkeypatch.setattr(limits, "MAX_WIDTH", 2)
    with refused(lambda: gram(sparse.csr_array(X)), "the limit is 2") as advice:
        for found in (gram(sparse.csr_array(X)[:, :2]), gram(pa.table(FRAME), features=["a", "b"])):
            advice.follow("slice a matrix, or choose fewer columns", found, square(X[:, :2]))
        buckets = np.eye(2)[[0, 1, 0]]
        found = gram(sparse.csr_array(X) @ sparse.csr_array(buckets))
        advice.follow("hash them into fewer", found, buckets.T @ RIGHT @ buckets)


def ones(A, B):
    return np.ones(A.shape[0])


def test_a_function_cannot_be_saved():
    def sampled(probabilities):
        return fed(ss.SampledProduct(12, probabilities=probabilities), X)

    with refused(sampled(lambda A, B: ones(A, B)).to_bytes, "holds no code") as advice:
        for name in ("norm", "uniform"):
            found = estimate(ss.from_bytes(sampled(name).to_bytes()))
            advice.follow('use probabilities="norm" or "uniform"', found, RIGHT)
        found = estimate(pickle.loads(pickle.dumps(sampled(ones))))
        advice.follow("pickle it with a module-level function", found, RIGHT)


def test_a_header_that_is_too_long(monkeypatch):
    monkeypatch.setattr(limits, "MAX_HEADER_BYTES", 4000)
    table = pa.table({f"feature number {j}": [1.0] for j in range(300)})
    named = fed(ss.SampledProduct(2, features=table.column_names), table)
    with refused(named.to_bytes, "header") as advice:
        data = fed(ss.SampledProduct(2, features="feature *"), table).to_bytes()
        found = estimate(ss.from_bytes(data))
        advice.follow("use globs for features=, or fewer", found, np.ones((300, 300)))
    with refused(ss.MedianProduct(ss.SampledProduct(12), 21).to_bytes, "header") as advice:
        found = estimate(
            ss.from_bytes(fed(ss.MedianProduct(ss.SampledProduct(12), 1), X).to_bytes())
        )
        advice.follow("or fewer members or replicas", found, RIGHT)


@pytest.fixture
def path(tmp_path):
    exact(X).save(tmp_path / "x.sketch")
    return tmp_path / "x.sketch"


def test_the_wrong_way_to_open(path):
    data = path.read_bytes()
    with refused(lambda: ss.from_bytes(path), kind=ss.FormatError) as advice:
        advice.follow("for a path, use load()", estimate(ss.load(path)), RIGHT)
    with refused(lambda: ss.load(data), kind=ss.FormatError) as advice:
        advice.follow("for bytes, use from_bytes()", estimate(ss.from_bytes(data)), RIGHT)
    for opener in (ss.load, ss.from_bytes):
        with path.open("rb") as x, refused(functools.partial(opener, x)) as advice:
            found = estimate(ss.from_bytes(x.read()))
            advice.follow("open in binary mode, use from_bytes(x.read())", found, RIGHT)
        with refused(functools.partial(opener, None), "NoneType") as advice:
            found = [estimate(ss.load(path)), estimate(ss.from_bytes(data))]
            advice.follow("give load() a path that save() wrote, or", found, [RIGHT] * 2)


def test_a_file_that_cannot_be_opened(path, monkeypatch):
    with refused(lambda: ss.from_bytes(path.read_bytes()[:-9]), "cut short") as advice:
        found = estimate(ss.from_bytes(path.read_bytes()))
        advice.follow("give a whole file written by save(), to_bytes()", found, RIGHT)
    monkeypatch.chdir(path.parent)
    np.save("x.npy", X)
    succeed("qb x.npy --rank 3 -o r.npz")
    with refused(lambda: ss.from_bytes((path.parent / "r.npz").read_bytes())) as advice:
        found = ss.load("r.npz").singular_values
        advice.follow("or a path that qb -o wrote", found, np.linalg.svd(X)[1])
    with monkeypatch.context() as machine:
        machine.setattr(limits, "memory_limit", lambda: 100)
        with refused(lambda: ss.load(path), "loading it") as advice:
            machine.undo()
            advice.follow("load it on a larger machine", estimate(ss.load(path)), RIGHT)
    monkeypatch.setattr(archive, "FORMAT_VERSION", 1)
    with refused(lambda: ss.load(path), "format version") as advice:
        advice.cannot_follow("upgrade streamsketch", "there is no later release")
