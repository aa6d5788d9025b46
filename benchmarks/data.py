"""The matrices that the benchmarks run on, and the measure of a factorization's error."""

from __future__ import annotations

import gzip
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.sparse.linalg import eigsh, svds


class MissingDataError(Exception):
    """A data set is not installed."""


def fashion(folder: Path) -> tuple[Any, Any]:
    """Fashion-MNIST's 60,000 training images as rows of 784 floats, and their classes."""
    images, labels = (
        np.frombuffer(gzip.decompress(_read(folder / name, "dataset-fashion-mnist")), np.uint8)
        for name in ("train-images-idx3-ubyte.gz", "train-labels-idx1-ubyte.gz")
    )
    return images[16:].reshape(-1, 784) / 255.0, labels[8:]


def wordnet(folder: Path) -> Any:
    """The TF-IDF matrix of WordNet's 117,659 glosses."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    parts = ("noun", "verb", "adj", "adv")
    lines = b"".join(_read(folder / f"data.{part}", "wordnet-base") for part in parts).decode()
    glosses = [line.partition("|")[2] for line in lines.splitlines() if line[:1].isdigit()]
    matrix = sparse.csr_array(TfidfVectorizer().fit_transform(glosses))
    matrix.sort_indices()
    return matrix


def _read(path: Path, package: str) -> bytes:
    if not path.exists():
        raise MissingDataError(f"{path} is missing; install Debian's {package}, or give its folder")
    return path.read_bytes()


def decaying(rows: int, width: int) -> Any:
    """400 orthogonal directions with scales 1 / j^0.7, plus noise of 0.005 for each entry."""
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(width, 400))).Q.T
    matrix = rng.normal(scale=0.005, size=(rows, width))
    for batch in batches(matrix):
        batch += rng.normal(size=(len(batch), 400)) / np.arange(1, 401) ** 0.7 @ directions
    return matrix


def scattered(rows: int, width: int, per_row: int) -> Any:
    """A CSR matrix with one normal entry in each of ``per_row`` bands of columns."""
    rng, band = np.random.default_rng(0), width // per_row
    columns = rng.integers(band, size=(rows, per_row)) + band * np.arange(per_row)
    starts = np.arange(rows + 1, dtype=np.int32) * per_row
    parts = (rng.normal(size=columns.size), columns.ravel().astype(np.int32), starts)
    return sparse.csr_array(parts, shape=(rows, width))


def batches(matrix: Any, rows: int = 4096) -> list[Any]:
    return [matrix[start : start + rows] for start in range(0, matrix.shape[0], rows)]


def as_columns(matrix: Any) -> Iterator[Any]:
    """Arrow batches with one column for each feature."""
    names = [f"x{j}" for j in range(matrix.shape[1])]
    for batch in batches(matrix):
        yield pa.record_batch(list(np.ascontiguousarray(batch.T)), names)


def as_lists(matrix: Any) -> Iterator[Any]:
    """Arrow batches with a single list column."""
    for batch in batches(matrix):
        offsets = np.arange(len(batch) + 1, dtype=np.int32) * batch.shape[1]
        yield pa.record_batch([pa.ListArray.from_arrays(offsets, batch.ravel())], ["x"])


def fed(sketch: Any, stream: Iterable[Any]) -> Any:
    """The result of a sketch that takes the stream a batch at a time."""
    for batch in stream:
        sketch.update(batch)
    return sketch.finalize()


def over_optimal(matrix: Any, rank: int, center: bool = False) -> Callable[[Any], float]:
    """A judge of components V, one to a row: ‖A - AVᵀV‖ over the least error of that rank."""
    if sparse.issparse(matrix):
        energy = matrix.data @ matrix.data
        best = (svds(matrix, rank, return_singular_vectors=False, rng=0) ** 2).sum()

        def captured(basis: Any) -> float:
            return float(((matrix @ basis) ** 2).sum())
    else:
        mean = matrix.mean(axis=0) * center
        gram = matrix.T @ matrix - len(matrix) * np.outer(mean, mean)
        energy, best = gram.trace(), eigsh(gram, rank, return_eigenvectors=False).sum()

        def captured(basis: Any) -> float:
            return float(np.vdot(basis, gram @ basis))

    def judge(components: Any) -> float:
        basis = np.linalg.qr(np.asarray(components, np.float64).T).Q
        return math.sqrt((energy - captured(basis)) / (energy - best))

    return judge
