"""What each side of a whole job runs. Each imports its own libraries, and not its rival's."""

from __future__ import annotations

from pathlib import Path
from typing import Any

# Both are faster than the defaults, which are a randomized solver over 1,000 features, and zstd.
_SOLVER, _CODEC = "covariance_eigh", "snappy"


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
    matrix = _matrix(frame[column]) if column else frame.to_numpy()
    pca = PCA(rank, svd_solver=_SOLVER)
    if scores:
        names = [f"component_{k}" for k in range(rank)]
        table = pl.from_numpy(pca.fit_transform(matrix), names, orient="row")
        table.insert_column(0, frame["id"]).write_parquet(scores, compression=_CODEC)
    else:
        pca.fit(matrix)
    return pca.components_


def reduced(
    path: Path, rank: int, column: str, scores: Path, dtype: Any = None, power: int | None = None
) -> Any:
    import streamsketch as ss

    pca = ss.factorize(path, rank, center=True, features=column, power=power, seed=0)
    pca.write_scores(path, scores, keep="id", dtype=dtype)
    return pca.components


def streamed_vectors(path: Path, rank: int, scores: Path | None, sample: float | None) -> Any:
    import streamsketch as ss

    sketch = ss.QB(rank, center=True, features="v", sample=sample, seed=0)
    sketch.consume(path)
    pca = sketch.finalize()
    if scores:
        pca.write_scores(path, scores, keep="id", dtype="float32", as_list="v")
    return pca.components


def loaded_vectors(path: Path, rank: int, scores: Path | None, **settings: Any) -> Any:
    import polars as pl

    frame = pl.read_parquet(path)
    pca = fitted(matrix := _matrix(frame["v"]), rank, **settings)
    if scores:
        table = pl.DataFrame({"id": frame["id"], "v": pca.transform(matrix)})
        table.write_parquet(scores, compression=_CODEC)
    return pca.components_


def fitted(matrix: Any, rank: int, share: float = 1, iterations: int | None = None) -> Any:
    """A PCA of a uniform ``share`` of the rows. It is exact, or randomized with ``iterations``."""
    import numpy as np
    from sklearn.decomposition import PCA

    if share < 1:
        matrix = matrix[np.random.default_rng(0).random(len(matrix)) < share]
    if iterations is None:
        return PCA(rank, svd_solver=_SOLVER).fit(matrix)
    return PCA(rank, svd_solver="randomized", iterated_power=iterations, random_state=0).fit(matrix)


def _matrix(vectors: Any) -> Any:
    import polars as pl

    if vectors.dtype == pl.List:
        vectors = vectors.list.to_array(len(vectors[0]))
    return vectors.to_numpy()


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
