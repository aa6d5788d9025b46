"""Find related words in 8,000 docstrings in one pass: Arrow batches, four shards and a merge.

The text is that of NumPy, SciPy and the other packages that were installed with streamsketch.
"""

import time
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from corpus import docstrings, word_counts
from scipy import sparse
from scipy.sparse.linalg import svds

import streamsketch as ss

WORDS, RANK, SHARDS, BATCH = 5000, 40, 4, 500


def batches(A: sparse.csr_array) -> Iterator[pa.RecordBatch]:
    """A vector to a row, as a Parquet file of embeddings would give them."""
    for start in range(0, A.shape[0], BATCH):
        rows = A[start : start + BATCH].astype(np.float32).toarray()
        yield pa.record_batch({"counts": pa.FixedSizeListArray.from_arrays(rows.ravel(), WORDS)})


def main() -> None:
    A, words = word_counts(docstrings(), WORDS)
    print(f"A holds the counts of {WORDS:,} words in {A.shape[0]:,} docstrings.")
    print("Sketching it. The first run also compiles kernels.")

    start = time.perf_counter()
    svd = ss.QB(RANK, oversample=RANK, seed=0)  # the spectrum of text falls slowly, so keep spares
    both = ss.Bundle(svd=svd, gram=ss.LowRankProduct(RANK, seed=0))
    shards = both.spawn(SHARDS)  # each could live in another process, or on another host
    for number, batch in enumerate(batches(A)):
        shards[number % SHARDS].update(batch)
    merged = ss.merge(shards)
    results = merged.finalize()
    seconds = time.perf_counter() - start

    print("\nWords that are used alike")
    vectors = results["svd"].components.T * results["svd"].singular_values
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    for word in ("eigenvalues", "frequency", "hypothesis", "polynomial", "file"):
        nearest = np.argsort(-vectors @ vectors[list(words).index(word)])[1:7]
        print(f"  {word + ':':13}", *words[nearest])

    print(f"\nOne pass through {SHARDS} shards took {seconds:.1f} s.")
    print(f"Of its {RANK} components, {results['svd'].resolved} stand clear of the noise.")
    print(f"\nAt rank {RANK}          sketch  dense matrix    error  best possible")
    values = svds(A, RANK, return_singular_vectors=False, rng=0)  # many passes, over all of A
    for title, name, matrix, top in (
        ("A, by QB", "svd", A, values),
        ("A.T @ A", "gram", A.T @ A, values**2),
    ):
        best = np.sqrt(1 - top @ top / (matrix.data @ matrix.data))
        held, dense = merged[name].nbytes / 1e6, 8 * np.prod(matrix.shape) / 1e6
        error = results[name].relative_error
        print(f"  {title:14}{held:7.1f} MB{dense:11.0f} MB{error:9.1%}{best:15.1%}")


if __name__ == "__main__":
    main()
