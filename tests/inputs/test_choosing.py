"""Leaving columns out, what a fitted model reads, and what is said of columns that never came."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.inputs.fitted import FittedReader
from streamsketch.integrations import dask as on_dask
from tests.support.catalog import KINDS, assert_same, fed, rows
from tests.support.containers import A, assert_reads, in_threads, taken

TABLE = pa.table({"id": ["p", "q", "r"], "a": A[:, 0], "note_1": [7, 8, 9], "b": A[:, 1]})
LISTS = pa.table({"id": ["p", "q", "r"], "v": A.tolist(), "v0": [1, 1, 1]})
LEFT_OUT = ["id", "note_*"]


@pytest.mark.parametrize("name", KINDS)
def test_every_sketch_excludes_and_saves_that_it_does(name):
    plain = pa.table(list(rows(300).T), [f"x{j}" for j in range(rows(300).shape[1])])
    wider = plain.append_column("id", pa.array(["text"] * 300))
    sketch = pickle.loads(pickle.dumps(KINDS[name](exclude="id")))
    assert_same(fed(sketch, wider), fed(KINDS[name](), plain))
    with pytest.raises(ss.MergeError, match="exclude"):
        KINDS[name](exclude="x0").merge(sketch)


def test_every_source_excludes(tmp_path):
    pq.write_table(TABLE, tmp_path / "a.parquet")
    TABLE.to_pandas().to_csv(tmp_path / "a.csv", index=False)
    frame, parts = TABLE.to_pandas(), dd.from_pandas(TABLE.to_pandas(), 2)
    for held in (TABLE, frame, pl.from_arrow(TABLE), TABLE.to_pylist(), parts):
        assert_reads(held, A, exclude=LEFT_OUT)
    for source in (tmp_path / "a.parquet", tmp_path / "a.csv", pyarrow.dataset.dataset(TABLE)):
        assert_allclose(taken(source, exclude=LEFT_OUT), A.T @ A)
        assert_allclose(in_threads([source], exclude=LEFT_OUT), A.T @ A)
        with pytest.warns(ss.SketchWarning, match="exclude asks for 'ID'"):
            taken(source, exclude=["ID", *LEFT_OUT])
    assert_allclose(on_dask.sketch(ss.ExactProduct(exclude=LEFT_OUT), parts).finalize(), A.T @ A)
    with pytest.warns(ss.SketchWarning, match="exclude asks for 'ID'"):
        on_dask.sketch(ss.ExactProduct(exclude=["ID", *LEFT_OUT]), parts)
    assert ss.ExactProduct(exclude=LEFT_OUT)._source().needed(TABLE.schema.names) == ["a", "b"]


def test_exclude_goes_with_features_targets_and_pairs():
    assert taken(TABLE, features="*", exclude=LEFT_OUT).features == ("a", "b")
    result = taken(TABLE, targets="[bn]*", exclude=LEFT_OUT)
    assert (result.features, result.targets) == (("a",), ("b",))
    result = taken([(TABLE, TABLE.select(["b"]))], exclude=["b", *LEFT_OUT])
    assert (result.features, result.targets) == (("a",), ("b",))
    assert_reads(A, A, exclude=[])


def test_an_element_of_a_list_column_can_be_excluded():
    assert taken(LISTS, exclude=["id", "v[0]"]).features == ("v[1]", "v0")
    with pytest.raises(ss.InputError, match=r"exclude asks for 'v\[2\]'"):
        taken(LISTS, exclude=["id", "v[2]"])
    with pytest.raises(ss.InputError, match="missing value"):
        taken(pa.table({"v": pa.array([None], pa.list_(pa.int8()))}), exclude="v[0]")


def test_an_exclusion_that_cannot_be_meant_is_refused():
    with pytest.raises(ss.InputError, match="leaves no feature"):
        taken(TABLE, exclude="*")
    with pytest.raises(ss.InputError, match="has no names"):
        taken(A, exclude="id")


def test_a_random_projection_excludes():
    expected = ss.RandomProjection(4, seed=0).transform(TABLE.select(["a", "b"]))
    projection = pickle.loads(pickle.dumps(ss.RandomProjection(4, seed=0, exclude=LEFT_OUT)))
    assert_allclose(projection.transform(TABLE), expected)
    with pytest.warns(ss.SketchWarning, match="exclude asks for 'id'"):
        assert_allclose(projection.transform(TABLE.drop_columns("id")), expected)


def fitted_on(batch, **options):
    sketch = fed(ss.ExactProduct(**options), batch)
    return FittedReader(internal.reader(sketch), internal.features(sketch))


def values(fitted, X):
    side = fitted.read(X).sides[0]
    return side.toarray() if sparse.issparse(side) else side


@pytest.mark.parametrize(
    "options", [{"features": ["a", "b"]}, {"exclude": LEFT_OUT}, {"features": "?"}, {}]
)
def test_a_model_takes_what_it_was_fitted_on(options):
    fitted = fitted_on(TABLE if options else TABLE.select(["a", "b"]), **options)
    more = TABLE.select(["b", "id", "a"]).append_column("c", pa.array([np.nan, np.inf, None]))
    twice = more.append_column("id", more["id"])
    for held in (TABLE, more, twice, more.to_pandas(), pl.from_arrow(more), more.to_pylist()):
        assert values(fitted, held).tolist() == A.tolist()
    for bare in (A, sparse.csr_array(A), pa.array(A.tolist())):
        assert values(fitted, bare).tolist() == A.tolist()
    assert values(fitted, more.to_pandas().iloc[0]).tolist() == [[1, 2]]
    assert values(fitted, {"b": 2, "new": "text"}).tolist() == [[0, 2]]
    assert values(fitted, {"new": 1}).tolist() == [[0, 0]]
    assert values(fitted, []).shape == values(fitted, TABLE[:0]).shape == (0, 2)
    assert fitted.needed(more.schema.names) == ["b", "a"]
    for read in (lambda: fitted.read(TABLE.drop_columns("b")), lambda: fitted.needed(["a", "id"])):
        with pytest.raises(ss.InputError, match="lacks the known column 'b'"):
            read()
    with pytest.raises(ss.InputError, match="3 features where 2 were expected"):
        fitted.read([1, 2, 3])


def test_a_model_of_a_list_column_takes_bare_vectors():
    fitted = fitted_on(LISTS, features="v")
    spread = pa.table({"v[1]": A[:, 1], "v[0]": A[:, 0], "v": ["x"] * 3})
    for held in (LISTS, A, LISTS["v"], LISTS.to_pandas()["v"], spread):
        assert values(fitted, held).tolist() == A.tolist()
    assert fitted.read(A[0]).given[0].vector
    assert fitted.needed(LISTS.schema.names) == ["v"]
    for length, message in [(3, "longer"), (1, r"lacks the known column 'v\[1\]'")]:
        with pytest.raises(ss.InputError, match=message):
            fitted.read(pa.table({"v": [[1] * length]}))
    assert values(fitted_on(LISTS, exclude=["id", "v0", "v[0]"]), LISTS).tolist() == [[2], [3], [0]]


def test_a_model_skips_only_for_gaps_in_its_own_features():
    fitted = fitted_on(TABLE, features="a", targets="b", missing="skip")
    block = fitted.read(pa.table({"a": [1, None, 3], "b": [None, 1, 1]}))
    assert (block.offered, block.index.tolist()) == (3, [0, 2])


def test_a_model_without_names_goes_by_place():
    fitted = fitted_on(A)
    for held in (TABLE.select(["a", "b"]), pd.DataFrame({1: A[:, 1], "id": "x", 0: A[:, 0]})):
        assert values(fitted, held).tolist() == A.tolist()
    assert values(fitted, {1: 2, 9: 1, "id": "x"}).tolist() == [[0, 2]]
    assert values(fitted_on(A, by="columns"), TABLE.select(["a", "b"])).tolist() == A.T.tolist()


def test_a_name_that_no_dict_had_is_warned_of_at_the_end():
    sketch = fed(
        ss.ExactProduct(features=["agee", "b"], targets=["y", "z*"]), {"age": 1, "b": 2, "y": 1}
    )
    with pytest.warns(ss.SketchWarning) as caught:
        ss.from_bytes(sketch.to_bytes()).finalize()
    assert [str(each.message).split(",")[0] for each in caught] == [
        "features asks for 'agee'",
        "targets asks for 'z*'",
    ]
    sketch.update({"agee": 1, "z1": 2})
    with warnings.catch_warnings(action="error"):
        assert sketch.finalize().features == ("b", "agee")
    with pytest.warns(ss.SketchWarning, match="'agee'"), pytest.raises(ss.SketchError):
        taken({"age": 1}, features="agee")


def test_a_column_that_makes_every_row_be_skipped_is_named():
    frame = pd.DataFrame({"a": [np.nan, 1.0], "gap": np.nan, "b": 1.0})
    message = "no data; column 'gap' is missing in every row"
    with pytest.raises(ss.SketchError, match=message):
        taken([frame[:1], frame[1:]], missing="skip")
    with pytest.raises(ss.SketchError, match=message):
        in_threads([frame[:1], frame[1:]], missing="skip")
    bundle = fed(ss.Bundle(pca=ss.QB(1, missing="skip")), frame)
    with pytest.raises(ss.SketchError, match=message):
        ss.from_bytes(bundle.to_bytes()).finalize()
    with pytest.raises(ss.SketchError, match="column 1 is missing"):
        taken(sparse.csr_array(frame.to_numpy()), missing="skip")
    with pytest.raises(ss.SketchError, match="each had a gap"):
        taken([[np.nan, 1], [1, np.nan]], missing="skip")
