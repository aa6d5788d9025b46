"""Results that are saved, or that the command exported, open as they were."""

import math
import pickle
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.products.accuracy import KeyedBound, Spread
from streamsketch.storage import archive
from tests.support.catalog import KINDS, fed, figures, named, rows
from tests.support.cli import MATRIX, NAMES, scratch, succeed, table_of  # noqa: F401

SAVED = Path(__file__).parents[1] / "saved/v1"


def reloaded(result):
    result.save("r.result")
    return ss.load("r.result")


@pytest.mark.parametrize("name", [name for name in named() if name != "bundle"])
def test_every_result_opens_as_it_was(name):
    result = fed(KINDS[name](center=True), rows(90)).finalize()
    loaded = reloaded(result)
    assert type(loaded) is type(result) and repr(loaded) == repr(result)
    for ours, theirs in zip(figures(loaded), figures(result), strict=True):
        assert_array_equal(ours, theirs)
    if isinstance(result, ss.Factorization):
        assert_array_equal(loaded.variance_error, result.variance_error)
        assert_array_equal(loaded.transform(rows(3)), result.transform(rows(3)))
        assert not loaded.components.flags.writeable
    if isinstance(result, ss.Product):
        assert_allclose([loaded.mean, loaded.target_mean], [rows(90).mean(axis=0)] * 2)
        assert loaded.weight == 90 and (loaded.scale == 1).all() == ("scaled" not in name)


@pytest.mark.parametrize("path", sorted(SAVED.glob("more/result-*.pickle")), ids=lambda p: p.stem)
def test_a_result_pickled_in_format_1_can_be_saved(path):
    found = pickle.loads(path.read_bytes())
    for result in found.values() if isinstance(found, dict) else [found]:
        loaded = reloaded(result)
        for ours, theirs in zip(figures(loaded), figures(result), strict=True):
            assert_array_equal(ours, theirs)
        if isinstance(result, ss.Product):
            assert loaded.weight == loaded.count and (loaded.target_scale == 1).all()
            with pytest.warns(ss.SketchWarning, match="kept no means"):
                assert not loaded.mean.any()


def test_an_infinite_bound():
    result = fed(ss.ExactProduct(), rows(5)).finalize()
    result = result._reassessed(Spread(), KeyedBound(2, (1.0,), (math.inf,)))
    assert reloaded(result).error_bound(0.1) == math.inf


def test_what_a_product_took_off():
    A, B, weights = rows(50, 3), rows(50, 2, 1) * 100, np.arange(50) % 3
    sketch = ss.ExactProduct(center=True, scale=True)
    sketch.update(A, B, weights=weights)
    result, A, B = reloaded(sketch.finalize()), A.repeat(weights, 0), B.repeat(weights, 0)
    assert result.weight == len(A)
    assert_allclose([*result.mean, *result.target_mean], np.hstack([A, B]).mean(axis=0))
    assert_allclose([*result.scale, *result.target_scale], np.hstack([A, B]).std(axis=0, ddof=1))
    plain = fed(ss.ExactProduct(), A).finalize()
    assert not plain.mean.any() and not plain.mean.flags.writeable


def spoiled(value):
    yield from ("text", {}, -1)
    if isinstance(value, np.ndarray):
        yield from (value[..., :-1], value[None], value + np.inf, value > 0)


@pytest.mark.parametrize("name", ["qb-both", "sampled", "median", "morris-features"])
def test_a_sealed_but_false_tree_is_refused(name):
    tree = fed(KINDS[name](), rows(90)).finalize()._saved()
    for key, value in tree.items():
        for false in spoiled(value):
            with pytest.raises(ss.FormatError):
                ss.from_bytes(archive.pack(tree | {key: false}))
        with pytest.raises(ss.FormatError):
            ss.from_bytes(archive.pack({k: v for k, v in tree.items() if k != key}))


@pytest.mark.parametrize("output", ["r.npz", "r.parquet"])
def test_an_export_keeps_the_scales_and_the_reading_options(output):
    succeed(f"qb t.parquet --rank 2 --center --scale --exclude y --missing skip -o {output}")
    expected = ss.factorize("t.parquet", 2, center=True, scale=True, exclude="y")
    loaded = ss.load(output)
    for name in ("scale", "explained_variance", "explained_variance_ratio", "variance_error"):
        assert_allclose(getattr(loaded, name), getattr(expected, name))
    assert_allclose(loaded.transform(table_of(MATRIX)), expected.transform(MATRIX[:, :3]))
    assert np.isnan(loaded.transform([np.nan, 1, 1])).all()


@pytest.mark.parametrize("by", ["rows", "columns"])
def test_an_export_keeps_both_factors_and_names_that_are_no_text(by):
    sketch = fed(ss.QB(2, by=by, both_factors=True), [{1: 1, (2, "b"): 2}, {1: 5, 7: 1}, {7: 2}])
    sketch.save("s.sketch")
    succeed("show s.sketch -o r.npz")
    loaded, expected = ss.load("r.npz"), sketch.finalize()
    assert loaded.features == expected.features
    assert_allclose(loaded.Q @ loaded.B, expected.Q @ expected.B)


@pytest.mark.parametrize("name", ["named.npz", "named.parquet", "unnamed.npz", "unnamed.parquet"])
def test_an_export_of_the_first_release_gets_the_defaults(name):
    """Each is of `qb --rank 2 --center` on MATRIX."""
    loaded, expected = ss.load(SAVED / "exports" / name), ss.factorize(MATRIX, 2, center=True)
    assert loaded.features == (tuple(NAMES) if name.startswith("named") else None)
    for member in ("scale", "explained_variance", "explained_variance_ratio", "count", "error"):
        assert_allclose(getattr(loaded, member), getattr(expected, member))
    assert_allclose(loaded.transform(table_of(MATRIX)), expected.transform(MATRIX), atol=1e-9)


def test_other_files_and_damaged_exports_are_refused():
    succeed("product t.parquet --method exact --center --scale -o product.npz")
    assert_allclose(np.load("product.npz")["scale"], MATRIX.std(axis=0, ddof=1))
    succeed("qb t.parquet --rank 2 -o r.parquet")
    succeed("qb t.parquet --rank 2 -o r.npz")
    pq.write_table(pq.read_table("r.parquet").take([3, 2, 1, 0]), "sorted.parquet")
    np.savez("nan.npz", **dict(np.load("r.npz")) | {"mean": np.full(4, np.nan)})
    for whole in map(Path, ("r.npz", "r.parquet")):
        whole.write_bytes(whole.read_bytes()[:-9])
    for name in ("t.parquet", "product.npz", "sorted.parquet", "nan.npz", "r.npz", "r.parquet"):
        with pytest.raises(ss.FormatError, match=name):
            ss.load(name)
