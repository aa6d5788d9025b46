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


def minilm_embeddings() -> Any:
    """The 30,522 word embeddings of all-MiniLM-L6-v2, 384 wide, in float32."""
    return _tensor("sentence-transformers/all-MiniLM-L6-v2", "embeddings.word_embeddings.weight")


def _bert(name: str) -> Any:
    return _tensor("google-bert/bert-base-uncased", f"bert.{name}")


def _tensor(model: str, name: str) -> Any:
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    try:
        path = hf_hub_download(model, "model.safetensors")
    except OSError as error:
        raise MissingDataError(f"{model} cannot be downloaded: {error}") from error
    with safe_open(path, "np") as weights:
        return weights.get_tensor(name)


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


def cells(rows: int = 100_000, width: int = 2000) -> Any:
    """Single cells as PCA gets them: 7% nonzero, logged, and each gene scaled to unit variance.

    Genes differ widely in their rates, cells in their depth, and 30 types of cell in each gene.
    """
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(-3.85, 1.7, width) * rng.lognormal(0, 0.4, (30, width))
    parts = []
    for start in range(0, rows, 10_000):
        depths = rng.lognormal(0, 0.4, (min(rows - start, 10_000), 1))
        drawn = rng.poisson(depths * profiles[rng.integers(30, size=len(depths))])
        parts.append(sparse.csr_array(np.log1p(drawn / depths, dtype=np.float32)))
    matrix = sparse.vstack(parts, format="csr")
    variances = matrix.power(2).mean(axis=0) - matrix.mean(axis=0) ** 2
    matrix.data /= np.sqrt(variances[matrix.indices])
    return matrix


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


def cell_counts(rows: int, genes: int) -> Any:
    """Poisson counts of thirty kinds of cell, in float32 CSR. About 8% of them are not zero."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1.5, genes) * rng.lognormal(0, rng.random(genes) ** 4, (30, genes))
    shares = rates / rates.sum(axis=1, keepdims=True)
    pools = [rng.choice(genes, 50 * genes, p=each).astype(np.int32) for each in shares]
    totals = rng.poisson(0.103 * genes * rng.lognormal(0, 0.3, rows))
    columns, counts = [], []
    for kind, total in zip(rng.integers(30, size=rows), totals, strict=True):
        found, times = np.unique(rng.choice(pools[kind], total), return_counts=True)
        columns.append(found.astype(np.int32))
        counts.append(times.astype(np.float32))
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    return sparse.csr_array(
        (np.concatenate(counts), np.concatenate(columns), starts), (rows, genes)
    )


def documents(rows: int, width: int, words: int) -> Any:
    """Counts of words that follow Zipf's law, each hashed to one of ``width`` features."""
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, width + 1)
    columns = rng.permutation(width)[rng.choice(width, rows * words, p=chances / chances.sum())]
    starts = np.arange(rows + 1, dtype=np.int32) * words
    matrix = sparse.csr_array(
        (np.ones(len(columns)), columns.astype(np.int32), starts), (rows, width)
    )
    matrix.sum_duplicates()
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
    """A judge of components V, one to a row: the error, the caught variance and the worst one.

    Those are ‖A - AVᵀV‖ over the least, and ‖AVᵀ‖² over the most, that are possible at that rank;
    and the least share that a component has of the true variance of its place.
    """
    if matrix.shape[1] <= 10_000:
        return judge_by_scatter(scatter(matrix, center), rank)
    best = np.sort(svds(matrix, rank, return_singular_vectors=False, rng=0) ** 2)
    return _judge(matrix.data @ matrix.data, best, lambda basis: (matrix @ basis) ** 2)


def judge_by_scatter(gram: Any, rank: int) -> Callable[[Any], Any]:
    """`over_optimal`, for a matrix of which AᵀA is known."""
    best = np.linalg.eigvalsh(gram)[-rank:]
    return _judge(gram.trace(), best, lambda basis: basis * (gram @ basis))


def _judge(energy: float, best: Any, terms: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The columns of ``terms(basis)`` sum to the energy along those of the basis."""

    def judge(components: Any) -> tuple[float, float, float]:
        each = np.sort(terms(np.linalg.qr(np.asarray(components, np.float64).T).Q).sum(axis=0))
        error = math.sqrt((energy - each.sum()) / (energy - best.sum()))
        return error, each.sum() / best.sum(), (each / best).min()

    return judge


def scatter(matrix: Any, center: bool) -> Any:
    """AᵀA in float64, dense, about the mean if ``center``."""
    mean = np.asarray(matrix.mean(axis=0, dtype=np.float64)) * center
    parts = (part.toarray() if sparse.issparse(part) else part for part in batches(matrix))
    return sum((centered := part - mean).T @ centered for part in parts)
