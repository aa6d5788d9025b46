"""Arguments, results, bundles, plots, and what importing costs."""

import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import svds

import streamsketch as ss
from streamsketch.inputs import reader
from tests.support.catalog import FAMILIES, assert_same, fed, rows


def test_importing_compiles_nothing_and_loads_no_extra():
    heavy = {"numba", "river", "sklearn", "pandas", "matplotlib", "dask", "pyspark", "rich"}
    script = f"import sys, streamsketch; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ss.QB(0), "rank must be a whole number of at least 1, not 0"),
        (lambda: ss.QB(2.5), "whole number"),
        (lambda: ss.QB(2, method="fast"), "one of 'adaptive', 'exact', 'oblivious', not 'fast'"),
        (lambda: ss.QB(2, method="oblivious", power=1), "factorize"),
        (lambda: ss.QB(2, seed=-1), "seed must be"),
        (lambda: ss.QB(2, center="no"), "True or False"),
        (lambda: ss.QB(2).decay(0), r"factor must be in \(0, 1\]"),
        (lambda: ss.QB(2).update([1], [2]), "only products take B"),
        (lambda: ss.SampledProduct(2).update([1], keys=1), "takes no keys"),
        (lambda: ss.DeflatedProduct(4, rank=4), "under size"),
        (lambda: ss.MedianProduct(ss.ExactProduct(), 3), "needs a SampledProduct"),
        (lambda: ss.MorrisCounter(base=1), "base from"),
        (lambda: ss.MorrisCounter().increment(-1), "at least 0"),
        (lambda: ss.SampledProduct(2, probabilities=lambda A: -A[:, 0]).update([1]), "positive"),
        (lambda: ss.matmul(np.ones((2, 3)), np.ones((4, 2)), 8), "3 columns but B has 4 rows"),
        (lambda: ss.Bundle(), "needs a sketch"),
        (lambda: ss.merge([]), "no sketches"),
    ],
)
def test_bad_arguments_are_explained(build, message):
    with pytest.raises(ss.SketchError, match=message):
        build()


@pytest.mark.parametrize("make", [int, np.int64, np.random.default_rng, np.random.SeedSequence])
def test_every_kind_of_seed_repeats(make):
    first, again, other = (fed(ss.ProjectedProduct(4, seed=make(n)), rows(9)) for n in (5, 5, 6))
    assert_same(first, again, 0)
    assert not np.allclose(first.finalize(), other.finalize())


@pytest.mark.parametrize(
    "method", ["deflated", "sampled", "projected", "directions", "exact", "lowrank"]
)
def test_a_product_is_a_linear_operator(method):
    A, B = rows(6, 300), rows(300, 5)
    product = ss.matmul(A, sparse.csr_array(B), 64, method=method, seed=0)
    dense = product.to_array()
    assert np.linalg.norm(dense - A @ B) <= product.error_bound(0.01) + 1e-12
    assert_allclose(product.left @ product.right, dense)
    assert_allclose(product @ np.ones(5), dense.sum(axis=1))
    assert_allclose(np.ones((2, 6)) @ product, np.ones((2, 6)) @ dense)
    assert_allclose(svds(product, 1, rng=0)[1], np.linalg.norm(dense, 2))
    assert pickle.loads(pickle.dumps(product)).error_bound(0.5) == product.error_bound(0.5)


def test_results_are_immutable():
    sketches = ss.Bundle(p=ss.SampledProduct(4), f=ss.QB(2), c=ss.MorrisCounter(per="feature"))
    results = fed(sketches, rows(9)).finalize()
    for copy in (results, pickle.loads(pickle.dumps(results))):
        for result, field in zip(copy.values(), ["left", "components", "value"], strict=True):
            with pytest.raises(AttributeError):
                setattr(result, field, None)
            with pytest.raises(ValueError, match="read-only"):
                getattr(result, field)[0] = 0


def test_a_sample_tells_which_observations_it_holds():
    A = rows(900)
    A[:155, 0] = A[300:450, 0] = np.nan  # two shards skip all that they get
    shards = ss.SampledProduct(20, missing="skip", seed=0).spawn(6)
    result = ss.merge(map(fed, shards, np.split(A, 6))).finalize()
    held = A[result.indices]
    scales = np.linalg.norm(result.right, axis=1) / np.linalg.norm(held, axis=1)
    assert_allclose(result.right, scales[:, None] * held, equal_nan=False)


def test_a_bundle_reads_each_batch_once_and_equals_its_members(monkeypatch):
    def members():
        return {
            "sample": ss.SampledProduct(8, seed=0, targets="y"),
            "projection": ss.ProjectedProduct(8, seed=0, targets="y"),
            "qb": ss.QB(1, seed=0, targets="y"),
            "counter": ss.MorrisCounter(seed=0),
        }

    batch, calls = pa.table(dict(zip("xyz", rows(300, 3).T, strict=True))), []
    convert = reader.convert
    monkeypatch.setattr(reader, "convert", lambda *args: calls.append(args) or convert(*args))
    bundle = fed(ss.Bundle(**members()), batch)
    assert len(calls) == 1
    for name, member in members().items():
        assert_same(bundle[name], fed(member, batch))


def test_a_batch_that_one_member_refuses_reaches_none():
    bundle = ss.Bundle(lenient=ss.QB(1, missing="zero"), strict=ss.QB(1))
    with pytest.raises(ss.InputError):
        bundle.update([1, np.nan])
    assert bundle["lenient"].count == 0


@pytest.mark.parametrize("family", FAMILIES)
def test_a_random_projection_is_keyed_by_name(family):
    projection, A = ss.RandomProjection(8, projection=family, seed=0), rows(5, 3)
    table = pa.table(dict(zip("abc", A.T, strict=True)))
    expected = projection.transform(table)
    assert_allclose(projection.transform(table.select(["c", "b", "a"])), expected)
    singly = [{k: v for k, v in row.items() if v} for row in table.to_pylist()]
    assert_allclose([projection.transform(row) for row in singly], expected, atol=1e-15)
    assert_allclose(projection.transform(sparse.csr_array(A)), projection.transform(A), atol=1e-15)


def test_plots_show_the_result():
    result = fed(ss.QB(4, seed=0), rows(100)).finalize()
    spectrum, _, sums = result.plot().axes
    assert_allclose(spectrum.lines[0].get_ydata(), result.singular_values)
    assert_allclose(sums.lines[0].get_ydata(), result.explained_variance_ratio.cumsum())
    product = fed(ss.SampledProduct(8, seed=0), rows(100)).finalize()
    drawn = product.plot().axes[0].lines[0].get_ydata()
    assert_allclose(drawn, np.linalg.svd(product.to_array(), compute_uv=False)[:8])


def test_matmul_takes_vectors_as_numpy_does():
    assert_allclose(ss.matmul([1, 2], [3, 4], 8), [[11]])
    assert_allclose(ss.matmul(np.array([1, 2]), np.eye(2), 8), [[1, 2]])


def test_counters_of_events_and_of_batches_merge_in_either_order():
    events, batches = ss.MorrisCounter(), fed(ss.MorrisCounter(), np.ones((5, 3)))
    events.increment(7)
    assert ss.merge([events, batches]).count == ss.merge([batches, events]).count == 12


@pytest.mark.parametrize("family", ["sparse", "countsketch"])
def test_projecting_while_validating_changes_nothing(family):
    """Long batches are projected in the sweep that checks them, and columns are not."""
    A, B = rows(900), rows(900, 7, seed=1)
    A[700, 3] = np.nan
    sketches = []
    for layout in (np.ascontiguousarray, np.asfortranarray):
        members = {
            f"seed {seed}": ss.ProjectedProduct(8, projection=family, missing="zero", seed=seed)
            for seed in (0, 1)
        }
        sketches.append(ss.Bundle(**members))
        for part in (slice(0, 300), slice(300, 310), slice(310, 600), slice(600, 900)):
            sketches[-1].update(layout(A[part]), layout(B[part]))
    assert_same(*sketches)
