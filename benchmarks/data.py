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
from scipy.sparse.linalg import svds
from scipy.special import ndtr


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


def embeddings() -> Any:
    """The 30,522 word embeddings of google-bert/bert-base-uncased, 768 wide, in float32."""
    return _bert("embeddings.word_embeddings.weight")


def activations() -> Any:
    """What BERT's first feed-forward layer makes of those, once normalized: 3,072 wide."""
    rows = embeddings()
    rows = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
    rows = rows * _bert("embeddings.LayerNorm.gamma") + _bert("embeddings.LayerNorm.beta")
    layer = "encoder.layer.0.intermediate.dense"
    rows = rows @ _bert(f"{layer}.weight").T + _bert(f"{layer}.bias")
    return rows * ndtr(rows)  # GELU


def _bert(name: str) -> Any:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    try:
        path = hf_hub_download("google-bert/bert-base-uncased", "model.safetensors")
    except OSError as error:
        raise MissingDataError(f"BERT cannot be downloaded: {error}") from error
    with safe_open(path, "np") as weights:
        return weights.get_tensor(f"bert.{name}")


def counts(rows: int = 100_000, width: int = 2000) -> Any:
    """Like single cells: log(1 + x) of Poisson counts, at sparse mixtures of 60 profiles."""
    rng = np.random.default_rng(0)
    profiles = rng.gamma(0.3, size=(60, width))
    parts = []
    for start in range(0, rows, 10_000):
        mixtures = rng.dirichlet(np.full(60, 0.05), min(rows - start, 10_000))
        drawn = rng.poisson(0.51 * mixtures @ profiles)
        parts.append(sparse.csr_array(np.log1p(drawn, dtype=np.float32)))
    return sparse.vstack(parts, format="csr")


def _read(path: Path, package: str) -> bytes:
    if not path.exists():
        raise MissingDataError(f"{path} is missing; install Debian's {package}, or give its folder")
    return path.read_bytes()


def decaying(rows: int, width: int) -> Any:
    """Up to 400 orthogonal directions with scales 1 / j^0.7, plus noise of 0.005 for each entry."""
    rng = np.random.default_rng(0)
    count = min(width, 400)
    directions = np.linalg.qr(rng.normal(size=(width, count))).Q.T
    matrix = rng.normal(scale=0.005, size=(rows, width))
    for batch in batches(matrix):
        batch += rng.normal(size=(len(batch), count)) / np.arange(1, count + 1) ** 0.7 @ directions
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


def over_optimal(matrix: Any, rank: int, center: bool = False) -> Callable[[Any], Any]:
    """A judge of components V, one to a row. It gives the error and the caught variance.

    Those are ‖A - AVᵀV‖ over the least, and ‖AVᵀ‖² over the most, that are possible at that rank.
    """
    if matrix.shape[1] > 10_000:
        energy = matrix.data @ matrix.data
        best = (svds(matrix, rank, return_singular_vectors=False, rng=0) ** 2).sum()

        def captured(basis: Any) -> float:
            return float(((matrix @ basis) ** 2).sum())
    else:
        gram = scatter(matrix, center)
        energy, best = gram.trace(), np.linalg.eigvalsh(gram)[-rank:].sum()

        def captured(basis: Any) -> float:
            return float(np.vdot(basis, gram @ basis))

    def judge(components: Any) -> tuple[float, float]:
        caught = captured(np.linalg.qr(np.asarray(components, np.float64).T).Q)
        return math.sqrt((energy - caught) / (energy - best)), caught / best

    return judge


def scatter(matrix: Any, center: bool) -> Any:
    """AᵀA in float64, dense, about the mean if ``center``."""
    mean = np.asarray(matrix.mean(axis=0, dtype=np.float64)) * center
    parts = (part.toarray() if sparse.issparse(part) else part for part in batches(matrix))
    return sum((centered := part - mean).T @ centered for part in parts)
