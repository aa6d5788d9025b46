"""Objects that are easy to give by mistake, and what is said of them."""

import gzip
import io
import re
import tempfile

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.integrations import dask as on_dask
from streamsketch.integrations import river
from streamsketch.integrations.sklearn import StreamingPCA
from tests.support.containers import M, in_threads, taken

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
FRAME = pd.DataFrame(M, columns=list("abcdé"))
TABLE = pa.table(FRAME)
CSV = FRAME.to_csv(index=False)


@pytest.mark.parametrize("setting", ["features", "targets", "exclude"])
@pytest.mark.parametrize("kind", [list, np.array, pd.Series])
def test_a_mask_is_not_taken_for_column_numbers(setting, kind):
    with pytest.raises(
        ss.SketchError, match=rf"{setting} takes names, not a mask.*columns\[mask\]"
    ):
        ss.ExactProduct(**{setting: kind([False, False, True, True])})


def test_true_still_names_a_column_but_warns():
    with pytest.warns(ss.SketchWarning, match="not as a mask"):
        assert_allclose(taken(pd.DataFrame({False: [1], True: [2]}), features=[True]), [[4]])


@pytest.mark.parametrize(
    ("how", "rows"),
    [
        ("consume", FRAME.itertuples),
        ("consume", lambda: list(FRAME.itertuples(name="Row"))),
        ("update", lambda: list(FRAME.itertuples())),
        ("consume", FRAME.to_records),
    ],
)
def test_an_index_among_the_features_is_warned_of_once(how, rows):
    indexed = FRAME.reset_index().to_numpy()
    with pytest.warns(ss.SketchWarning, match="index=False") as given:
        assert_allclose(taken(rows(), how), indexed.T @ indexed)
    assert len(given) == 1


def test_rows_without_their_index_are_taken_quietly():
    assert taken(FRAME.itertuples(index=False)).features is None
    assert_allclose(taken(FRAME.to_records(), exclude="index"), M.T @ M)
    with pytest.raises(ss.InputError, match="iterrows"):
        taken(FRAME.iterrows())


@pytest.mark.parametrize("opened", [TABLE.to_reader, lambda: iter([M])])
def test_scoring_a_source_that_the_fit_has_used_up_warns(opened, tmp_path):
    source, sketch = opened(), ss.QB(2)
    sketch.consume(source)
    with pytest.warns(ss.SketchWarning, match="gave no rows.*used it up"):
        sketch.finalize().write_scores(source, tmp_path / "scores.parquet")
    assert not sketch.finalize().scores(TABLE.slice(0, 0)).read_all().num_rows


def test_a_dict_that_shares_no_key_with_the_model_warns():
    rows = [{1: 1.0, 2: 2.0}, {1: 3.0}]
    model = ss.factorize(rows, 1)
    for stranger in ({"1": 5}, [{1: 5}, {"1": 5}], [{7: 1}]):
        with pytest.warns(ss.SketchWarning, match="shares no key.* 1, 2, so check"):
            assert model.transform(stranger).ravel()[-1] == 0
    with pytest.warns(ss.SketchWarning, match="shares no key"):
        model.scores([{1: 5}, {"1": 5}]).read_all()
    model.transform([{1: 0, "new": 5}, {}, {2: 1}])
    for estimator in (river.OnlinePCA(1), river.SubspaceAnomaly(1)):
        for row in rows * 20:
            estimator.learn_one(row)
        getattr(estimator, "transform_one", getattr(estimator, "score_one", None))({"1": 5})


def in_arrow(path, new):
    with new(path, TABLE.schema) as writer:
        writer.write_table(TABLE, 7)
    return path


def written(path, data):
    path.write_bytes(data)
    return path


def after_a_line(path):
    file = written(path, ("not, part, of it\n" + CSV).encode("latin-1")).open(encoding="latin-1")
    file.readline()
    return file


def spooled(path):
    file = tempfile.NamedTemporaryFile(dir=path.parent)  # noqa: SIM115
    file.write(CSV.encode())
    file.seek(0)
    return file


OPEN = {
    "text": lambda path: written(path, CSV.encode()).open(encoding="utf-8"),
    "bytes": lambda path: written(path, CSV.encode()).open("rb"),
    "partly read": after_a_line,
    "string": lambda path: io.StringIO(FRAME.to_json(orient="records", lines=True)),
    "gzip": lambda path: gzip.open(written(path, gzip.compress(CSV.encode()))),  # noqa: SIM115
    "temporary": spooled,
    "arrow stream": lambda path: pa.OSFile(in_arrow(str(path), pa.ipc.new_stream)),
    "arrow reader": lambda path: pa.ipc.open_file(in_arrow(str(path), pa.ipc.new_file)),
    "parquet": lambda path: pq.write_table(TABLE, path) or pq.ParquetFile(path),
}


@pytest.mark.parametrize("opened", OPEN.values(), ids=OPEN)
def test_an_open_file_is_read_as_a_pipe_is(opened, tmp_path):
    with opened(tmp_path / "first") as file:
        product = taken(file)
    assert product.features == tuple(FRAME)
    assert_allclose(product, M.T @ M)
    model = ss.factorize(FRAME, 2)
    with opened(tmp_path / "second") as file:
        scores = model.scores([file], keep="a").read_all()
    assert_allclose(scores["component_0"], model.transform(M)[:, 0])


def test_an_open_file_that_cannot_be_read_is_refused_by_name(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "x.parquet")
    with path.open("rb") as file:
        with pytest.raises(ss.InputError, match=r"x\.parquet'.*holds Parquet.*give the path"):
            taken(file)
        with pytest.raises(ss.InputError, match=r"BufferedReader.*consume"):
            taken(file, "update")
        with pytest.raises(ss.InputError, match="one BufferedReader; give a path"):
            in_threads(file)
        with pytest.raises(ss.InputError, match="only once"):
            ss.factorize(file, 1)
    with pytest.raises(ss.InputError, match=r"x\.parquet'.*closed"):
        taken(file)
    with pytest.raises(ss.InputError, match=r"'<StringIO>'.*line 3"):
        taken(io.StringIO("a,b\n1,2\n3,\n"))
    with pytest.raises(ss.InputError, match=r"'<MemoryMappedFile>'.*IPC file.*give the path"):
        taken(pa.memory_map(in_arrow(str(tmp_path / "x.arrow"), pa.ipc.new_file)))
    taken(text := io.StringIO(CSV))
    with pytest.raises(ss.InputError, match="used up, open it again"):
        taken(text)


def test_a_dask_array_of_unknown_width_is_read_or_gets_its_cure():
    whole, divided = (da.from_array(M, (10, width)) for width in (5, 2))
    for array in (whole, divided):
        unknown = array[:, array.sum(axis=0) > 0]
        assert_allclose(taken(unknown), M.T @ M)
        if array is divided:
            with pytest.raises(ss.InputError, match=r"x\.compute_chunk_sizes\(\)"):
                on_dask.sketch(ss.ExactProduct(), unknown)
            unknown.compute_chunk_sizes()
        assert_allclose(on_dask.sketch(ss.ExactProduct(), unknown).finalize(), M.T @ M)


WRITERS = {
    "x.npy": lambda path: np.save(path, M),
    "x.csv": lambda path: FRAME.to_csv(path, index=False),
    "x.parquet": FRAME.to_parquet,
    "x.h5ad": lambda path: anndata.AnnData(M, var=FRAME.T[[]]).write_h5ad(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_lines_that_transform_gives_for_a_path_work(name, tmp_path):
    WRITERS[name](x := str(tmp_path / name))
    model = ss.factorize(FRAME, 2)
    names = {"x": x, "scores": model.scores, "numpy": np, "pyarrow": pa, "anndata": anndata}
    for each in (model, ss.RandomProjection(3, seed=0), StreamingPCA(2).fit(M)):
        with pytest.raises(ss.InputError) as refusal:
            each.transform(x)
        scoring, loading = re.findall(r"[\w.]+\(x\)[\w.()]*", str(refusal.value))
    assert_allclose(eval(scoring, names)["component_1"], model.transform(M)[:, 1])
    assert_allclose(model.transform(eval(loading, names)), model.transform(M))


@pytest.mark.parametrize(
    ("name", "call", "near"),
    [
        ("QB", lambda: ss.QB(1, centre=True), "center"),
        ("factorize", lambda: ss.factorize(M, 1, centre=True), "center"),
        ("factorize", lambda: ss.factorize(M, 1, acuracy=0.1), "accuracy"),
        ("matmul", lambda: ss.matmul(M.T, M, 4, metod="exact"), "method"),
        (
            "MedianProduct.for_accuracy",
            lambda: ss.MedianProduct.for_accuracy(1, 0.1, sed=0),
            "seed",
        ),
        ("SampledProduct.for_accuracy", lambda: ss.SampledProduct.for_accuracy(1, 0.1, sed=0), ""),
        ("OnlinePCA", lambda: river.OnlinePCA(centre=True), ""),
        ("SubspaceAnomaly", lambda: river.SubspaceAnomaly(centre=True), ""),
    ],
)
def test_a_mistyped_keyword_names_what_was_called(name, call, near):
    with pytest.raises(TypeError, match=rf"^{name}\b.* unexpected keyword argument .*{near}"):
        call()


@pytest.mark.parametrize("steps", [None, [ss.preprocessing.Scale()]], ids=["plain", "steps"])
@pytest.mark.parametrize("kind", [lambda rows: rows, lambda rows: [pd.DataFrame(rows).fillna(0)]])
def test_passes_whose_keys_come_in_other_orders_are_aligned_by_name(kind, steps):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 300)) * (rng.random((60, 300)) < 0.3)
    matrix[:, :3] *= 10

    def source():
        order = rng.permutation(300).tolist()
        return kind([{f"x{j}": row[j] for j in order if row[j]} for row in matrix])

    options = {"accuracy": 1e-6, "both_factors": True, "preprocess": steps, "seed": 0}
    model = ss.factorize(source, 2, **options)
    scaled = matrix / matrix.std(axis=0, ddof=1) if steps else matrix
    U, values, Vt = np.linalg.svd(scaled[:, [int(name[1:]) for name in model.features]], False)
    assert_allclose(model.singular_values, values[:2], rtol=1e-6)
    assert_allclose(model.Q @ model.B, U[:, :2] * values[:2] @ Vt[:2], atol=0.01)
