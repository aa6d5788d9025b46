"""Single-cell files against anndata and scanpy: loom, 10x, and AnnData of any age and place."""

import json
import warnings
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy
import scipy.sparse as sp
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from streamsketch.cli import checkpoint
from streamsketch.errors import SketchWarning
from streamsketch.io import batching, files
from tests.support import cli
from tests.support.formats import (
    MATRIX,
    as_array,
    cells,
    convert,
    matrix_in,
    records,
    refusal,
    write_cells,
    write_loom,
    write_tenx_folder,
    write_tenx_hdf5,
)

pytestmark = pytest.mark.filterwarnings("error::streamsketch.errors.SketchWarning")

MIXED = {
    "names": ["CD4", "CD4", "g2", "CD4", "g4"],
    "kinds": ["Antibody Capture", *["Gene Expression"] * 2, "Custom", "Gene Expression"],
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**12)


def quietly(read, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return read(*arguments, **options)


def check_as(path, data, matrix=None):
    """A path gives an AnnData's matrix, names and columns of obs, also in pieces."""
    (path,) = files.expand(path)
    columns = files.annotation_names(path)
    assert set(columns) == {"obs_names", *data.obs.columns}
    parts = [part for piece in files.split(path, 2) for part in records(piece, keep=columns)]
    expected = as_array(data.X if matrix is None else matrix)
    assert_array_equal(np.vstack([as_array(part.values) for part in parts]), expected)
    if matrix is None:
        assert parts[0].names == tuple(data.var_names)
    for name in columns:
        found = [value for part in parts for value in part.kept[name].to_pylist()]
        values = data.obs_names if name == "obs_names" else data.obs[name]
        assert found == [None if pd.isna(value) else value for value in values]


@pytest.mark.parametrize("layers", [[], ["unspliced"], ["spliced", "unspliced"]])
def test_loom(layers):
    more = {"kind": np.array(["T & B", "NK"] * 300), "size": np.arange(600), "xy": MATRIX[:, :2]}
    write_loom("m.loom", MATRIX, {key: len(key) * MATRIX.T for key in layers}, **more)
    check_as("m.loom", data := quietly(anndata.io.read_loom, "m.loom"))
    with pytest.warns(SketchWarning, match="gives its cells"):
        assert_array_equal(matrix_in("m.loom", "columns"), data.X.toarray().T)
    for name, scale in {"matrix": 1, **{f"layers/{key}": len(key) for key in layers}}.items():
        assert_array_equal(matrix_in(f"m.loom::{name}", "columns"), scale * MATRIX.T)
        with pytest.warns(SketchWarning, match="genes are the observations"):
            assert_array_equal(matrix_in(f"m.loom::{name}"), scale * MATRIX.T)
    assert_array_equal(matrix_in("m.loom::col_attrs/xy"), MATRIX[:, :2])


@pytest.mark.parametrize("kind", ["u1", "i4", "f2", "?"])
def test_counts_of_any_type(kind):
    counts = (4 * MATRIX).astype(kind)
    write_cells("c.h5ad", cells(counts))
    expected = counts.astype(float)
    assert_allclose(cli.product("product c.h5ad --method exact"), expected.T @ expected)


def test_loom_as_anndata_writes_it():
    quietly(cells(MATRIX).write_loom, "m.loom")
    check_as("m.loom", cells(MATRIX))


def test_an_older_checkpoint_keeps_genes_as_observations(monkeypatch):
    write_loom("m.loom", MATRIX)
    options = "--method exact --checkpoint run"

    def save_and_stop(self, run):
        self.save(run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "save_if_due", save_and_stop)
        assert quietly(cli.run, f"product m.loom::matrix {options}").status == 130
        header, _, sketch = Path("run").read_bytes().partition(b"\n")[2].partition(b"\n")
        header = json.loads(header.replace(b"::matrix", b""))
        del header["position"]["as_stored"]
        body = json.dumps(header).encode() + b"\n" + sketch
        Path("run").write_bytes(b"streamsketch checkpoint 1 %s\n" % checkpoint._digest(body) + body)
        assert quietly(cli.run, f"product m.loom {options}").status == 130
    assert_allclose(quietly(cli.product, f"product m.loom {options}"), MATRIX @ MATRIX.T)


@pytest.mark.parametrize("options", [MIXED, {"old": True}, {"prefix": "GSM1_"}])
def test_tenx_folder(options):
    write_tenx_folder("sample", MATRIX, **options)
    check_as("sample", data := quietly(scanpy.read_10x_mtx, "sample", prefix=options.get("prefix")))
    assert_array_equal(matrix_in("sample", "columns"), data.X.toarray())
    (matrix,) = Path("sample").glob("*.mtx*")
    assert_array_equal(matrix_in(matrix, "columns"), MATRIX.T)
    with pytest.warns(
        SketchWarning, match="genes are the observations; for cells, give its folder"
    ):
        assert_array_equal(matrix_in(matrix), MATRIX.T)


def test_several_samples():
    for scale, name in enumerate("ab", 1):
        write_tenx_folder(name, scale * MATRIX)
        write_tenx_folder(".both", scale * MATRIX, prefix=f"{name}_")
    assert files.expand(".") == [Path("a"), Path("b")]
    assert "'::a_matrix.mtx'" in refusal(".both")
    check_as(".both::b_matrix.mtx", cells(2 * MATRIX))


def test_names_as_a_spreadsheet_saves_them():
    write_tenx_folder("sample", MATRIX, old=True)
    genes, barcodes = Path("sample/genes.tsv"), Path("sample/barcodes.tsv")
    genes.write_text(genes.read_text().replace("\t", ";"), "utf-8-sig", newline="\r\n")
    barcodes.write_text(barcodes.read_text().replace("\n", "\tchecked\n"))
    check_as("sample", cells(MATRIX))


def test_no_gene_is_lost_to_the_spelling_of_its_kind():
    kinds = ["Gene Expression", " Gene\xa0Expression ", "gene expression", "", "Antibody Capture"]
    write_tenx_folder("sample", MATRIX, kinds=kinds)
    check_as("sample", cells(MATRIX[:, :4]))


def test_names_that_do_not_fit_the_matrix():
    write_tenx_folder("sample", MATRIX, old=True)
    Path("sample/genes.tsv").write_text("id\tname\n" + Path("sample/genes.tsv").read_text())
    assert "'genes.tsv' has 6 lines where the matrix needs 5" in refusal("sample")


def test_tenx_hdf5():
    write_tenx_hdf5("new.h5", MATRIX, **MIXED)
    check_as("new.h5", data := quietly(scanpy.read_10x_h5, "new.h5"))
    assert_array_equal(matrix_in("new.h5", "columns"), data.X.toarray())
    with pytest.warns(SketchWarning, match="genes are the observations"):
        assert_array_equal(matrix_in("new.h5::matrix"), MATRIX.T)
    write_tenx_hdf5("old.h5", MATRIX, "hg19")
    check_as("old.h5", scanpy.read_10x_h5("old.h5"))
    write_tenx_hdf5("old.h5", 2 * MATRIX, "mm10")
    assert "several matrices, 'hg19', 'mm10'" in refusal("old.h5")
    check_as("old.h5::mm10", scanpy.read_10x_h5("old.h5", genome="mm10"))


def old_arrays():
    """The arrays of an AnnData 0.6. ``rank`` has labels too, but those are of ``var``."""
    rows = np.arange(600)
    fields = [rows.astype("S"), (rows % 4 - 1).astype("i1"), 0 * rows, rows, MATRIX[:, 0]]
    obsm = np.zeros(600, [("X_pca", "f8", 2), ("X_umap", "f4", 3)])
    obsm["X_umap"] = MATRIX[:, :3]
    return {
        "X": MATRIX[:, 1:],
        "obs": np.rec.fromarrays(fields, names="index,louvain,batch,rank,size"),
        "var": np.rec.fromarrays([np.array([*"bcde"], "S"), [0, 1, 0, 1]], names="index,rank"),
        "raw.X": MATRIX,
        "raw.var": np.rec.fromarrays([np.array([*"abcde"], "S"), range(5)], names="index,n"),
        "uns/louvain_categories": np.array(["T", "B", "NK"], "S"),
        "uns/batch_categories": np.array(["only"], "S"),
        "uns/rank_categories": np.array(["low", "high"], "S"),
        "obsm": obsm,
    }


@pytest.mark.parametrize("path", ["old.h5ad", "old.h5", "old.h5::study/cells", "old.zarr"])
def test_anndata_before_0_7(path):
    name, _, group = path.partition("::")
    with h5py.File("reference.h5ad", "w") as file:
        file.update(old_arrays())
    data = quietly(anndata.read_h5ad, "reference.h5ad")
    assert list(data.obs["louvain"].cat.categories) == ["T", "B", "NK"]
    if name.endswith(".zarr"):
        for key, array in list(old_arrays().items())[:-1]:
            quietly(zarr.open_group(name, zarr_format=2).create_array, key, data=np.asarray(array))
    else:
        with h5py.File(name, "w") as file:
            file.update({f"{group}/{key}": array for key, array in old_arrays().items()})
        check_as(f"{name}::{group}/obsm/X_umap", data, data.obsm["X_umap"])
    check_as(path, data)
    for raw in ("raw/X", "raw.X"):
        check_as(f"{name}::{group}/{raw}", data.raw.to_adata())


def test_anndata_within_a_mudata():
    data = cells(sp.csr_matrix(MATRIX), layers={"counts": 4 * MATRIX})
    data.obs["kind"] = pd.Categorical(["a", "b"] * 300)
    with h5py.File("m.h5mu", "w", userblock_size=512) as file:
        file.attrs["encoding-type"] = "MuData"
        for key, value in {"obs": data.obs, "var": data.var, "mod/rna": data}.items():
            anndata.io.write_elem(file, key, value)
    with open("m.h5mu", "r+b") as file:
        file.write(b"MuData (format-version=0.1.0)")
    for path in ("m.h5mu", "m.h5mu::mod/rna", "m.h5mu::mod/rna/X"):
        check_as(path, data)
    check_as("m.h5mu::mod/rna/layers/counts", data, 4 * MATRIX)
    with h5py.File("m.h5mu", "r+") as file:
        anndata.io.write_elem(file, "mod/atac", cells(MATRIX))
    assert "several matrices, 'mod/atac/X', 'mod/rna/X'" in refusal("m.h5mu")


@pytest.mark.parametrize("name", ["c.h5ad", "c.zarr"])
def test_a_frame_in_obsm_is_refused_as_a_frame(name):
    data = cells(MATRIX)
    data.obsm["scores"] = pd.DataFrame(MATRIX[:, :2], data.obs_names, ["a", "b"])
    write_cells(name, data)
    message = refusal(f"{name}::obsm/scores")
    assert "is a data frame" in message
    convert(name, message)
    assert_array_equal(matrix_in("data.parquet"), MATRIX[:, :2])
