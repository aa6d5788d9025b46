"""What each side of a whole job runs. Each imports its own libraries, and not its rival's."""

from __future__ import annotations

from pathlib import Path
from typing import Any


def streamed(path: Path, rank: int, column: str | None = None, scores: Path | None = None) -> Any:
    import streamsketch as ss

    sketch = ss.QB(rank, center=True, features=column, seed=0)
    sketch.consume(path)
    pca = sketch.finalize()
    if scores:
        pca.write_scores(path, scores, keep="id")
    return pca.components


def loaded(path: Path, rank: int, column: str | None, scores: Path | None) -> Any:
    import polars as pl
    from sklearn.decomposition import PCA

    frame = pl.read_csv(path) if path.suffix == ".csv" else pl.read_parquet(path)
    matrix = (frame[column] if column else frame).to_numpy()
    pca = PCA(rank, random_state=0)
    if scores:
        names = [f"component_{k}" for k in range(rank)]
        table = pl.from_numpy(pca.fit_transform(matrix), names, orient="row")
        table.insert_column(0, frame["id"]).write_parquet(scores)
    else:
        pca.fit(matrix)
    return pca.components_


def streamed_vectors(path: Path, sample: float | None, scores: Path | None) -> Any:
    import streamsketch as ss

    sketch = ss.QB(64, center=True, features="v", sample=sample, seed=0)
    sketch.consume(path)
    pca = sketch.finalize()
    if scores:
        pca.write_scores(path, scores, keep="id", dtype="float32", as_list="v")
    return pca.components


def loaded_vectors(path: Path, share: float | None, scores: Path | None) -> Any:
    """With a ``share``, the fit is on a uniform subsample of the rows."""
    import numpy as np
    import polars as pl
    from sklearn.decomposition import PCA

    frame = pl.read_parquet(path)
    matrix, pca = frame["v"].to_numpy(), PCA(64, random_state=0)
    if share:
        pca.fit(matrix[np.random.default_rng(0).random(len(matrix)) < share])
    elif not scores:
        pca.fit(matrix)
    if scores:
        found = pca.transform(matrix) if share else pca.fit_transform(matrix)
        pl.DataFrame({"id": frame["id"], "v": found}).write_parquet(scores)
    return pca.components_


def streamed_cells(path: Path, rank: int) -> Any:
    import streamsketch as ss
    from streamsketch.preprocessing import Log1p, MostVariable, Normalize, Scale

    steps = [Normalize("l1", 1e4), Log1p(), MostVariable(2000), Scale(max_value=10)]
    pca = ss.factorize(path, rank, center=True, preprocess=steps, seed=0)
    pca.scores(path).read_all()
    return pca.components


def loaded_cells(path: Path, rank: int) -> Any:
    import scanpy as sc

    # On so many cells, this solver is several times as fast as scanpy's default, ARPACK.
    sc.pp.pca(cells := prepared_by_scanpy(path), rank, svd_solver="covariance_eigh")
    return cells.varm["PCs"].T


def prepared_by_scanpy(path: Path) -> Any:
    import scanpy as sc

    cells = sc.read_h5ad(path)
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=2000, subset=True)
    sc.pp.scale(cells, max_value=10)
    return cells
