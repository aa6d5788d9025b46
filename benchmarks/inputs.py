"""The files that whole jobs read. Each is written once, with its library's default encodings."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from scipy import sparse

from benchmarks import data, sides, streams
from benchmarks.harness import Options


@dataclass(frozen=True)
class Input:
    """A file, and the centered scatter matrix of its features, by which results are judged."""

    path: Path
    scatter: Any

    def judge(self, rank: int) -> Callable[[Any], tuple[float, float]]:
        return data.judge_by_scatter(self.scatter, rank)


def made(options: Options, name: str, write: Callable[[Path], Any]) -> Input:
    """The file of that name in the data folder. If it is missing, ``write`` gets its path.

    ``write`` returns the matrix that it wrote.
    """
    path = options.folder / name
    scatter = path.with_name(f"{name}.scatter.npy")
    if not (path.exists() and scatter.exists()):
        np.save(scatter, data.scatter(write(path), center=True))
    return Input(path, np.load(scatter))


def vectors(options: Options) -> Input:
    """400,000 ids and embeddings of 768 float32 numbers, in 8 row groups."""

    def write(path: Path) -> Any:
        matrix = data.decaying(400_000, 768).astype(np.float32)
        embedding = pa.FixedSizeListArray.from_arrays(matrix.ravel(), 768)
        table = pa.table({"id": np.arange(len(matrix)), "embedding": embedding})
        pq.write_table(table, path, row_group_size=len(matrix) // 8)
        return matrix

    return made(options, "vectors.parquet", write)


def noisy_embeddings(options: Options) -> Input:
    """400,000 ids and noisy word embeddings, in 8 row groups."""

    def write(path: Path) -> Any:
        matrix = streams.noisy_embeddings(400_000)
        column = pa.FixedSizeListArray.from_arrays(matrix.ravel(), 768)
        table = pa.table({"id": np.arange(len(matrix)), "v": column})
        pq.write_table(table, path, row_group_size=len(matrix) // 8)
        return matrix

    return made(options, "noisy-embeddings.parquet", write)


def embeddings(options: Options, rows: int, width: int, writer: str, fixed: bool) -> Input:
    """Ids and noisy word embeddings, as "pyarrow" or "Polars" writes lists, ``fixed`` or plain.

    The embeddings are cut to the width, or several are joined.
    """

    def write(path: Path) -> Any:
        import polars as pl

        joined = streams.noisy_embeddings(rows * -(-width // 768)).reshape(rows, -1)
        matrix = np.ascontiguousarray(joined[:, :width])
        column = pa.FixedSizeListArray.from_arrays(matrix.ravel(), width)
        column = column if fixed else column.cast(pa.list_(pa.float32()))
        table = pa.table({"id": np.arange(rows), "v": column})
        if writer == "Polars":
            pl.DataFrame(table).write_parquet(path)
        else:
            pq.write_table(table, path)
        return matrix

    return made(options, f"embeddings-{rows}x{width}-{writer}{'-fixed' * fixed}.parquet", write)


def columns(options: Options) -> Input:
    """400,000 rows, with a float64 column for each of 100 features."""

    def write(path: Path) -> Any:
        pq.write_table(_table(matrix := data.decaying(400_000, 100)), path)
        return matrix

    return made(options, "columns.parquet", write)


def pixels(options: Options, suffix: str) -> Input:
    """Fashion-MNIST twice over, as 784 columns of bytes, in ``.parquet`` or ``.csv``."""

    def write(path: Path) -> Any:
        matrix = np.tile(np.rint(255 * data.fashion(options.fashion)[0]).astype(np.uint8), (2, 1))
        (pq.write_table if suffix == ".parquet" else pyarrow.csv.write_csv)(_table(matrix), path)
        return matrix

    return made(options, f"pixels{suffix}", write)


def cells(options: Options) -> Input:
    """Raw counts of 100,000 cells and 20,000 genes. The judge sees what scanpy makes of them."""

    def write(path: Path) -> Any:
        import anndata

        raw = anndata.AnnData(sparse.csr_matrix(data.cell_counts(100_000, 20_000)))
        raw.var_names = [f"gene{j}" for j in range(raw.n_vars)]
        raw.write_h5ad(path)
        del raw
        return sides.prepared_by_scanpy(path).X

    return made(options, "cells.h5ad", write)


def _table(matrix: Any) -> pa.Table:
    names = [f"x{j}" for j in range(matrix.shape[1])]
    return pa.table(list(np.ascontiguousarray(matrix.T)), names)
