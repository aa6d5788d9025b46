"""Stream a real data set as Arrow batches into four shards, merge them, and check the errors.

The data is Yeast, which river bundles: 103 features for each of 2,417 genes. Its
spectrum is nearly flat, which is the hard case for a sketch, and the errors say so.
"""

import numpy as np
import pyarrow as pa
from river import datasets

import streamsketch as ss


def main() -> None:
    table = pa.Table.from_pylist([features for features, _ in datasets.Yeast()])

    template = ss.Bundle(
        scatter=ss.DeflatedProduct(64, center=True, seed=0),
        pca=ss.QB(10, center=True, both_factors=True, seed=0),
    )
    shards = template.spawn(4)  # each could live in another process, or on another host
    parts = [table.slice(605 * index, 605) for index in range(4)]
    for shard, part in zip(shards, parts, strict=True):
        for batch in part.to_batches(max_chunksize=200):
            shard.update(batch)
    results = ss.merge(shards).finalize()

    # The table is small, so the true errors can be computed too.
    A = np.column_stack(table.columns)
    A -= A.mean(axis=0)
    scatter, pca = results["scatter"], results["pca"]
    print(f"Yeast: {len(A):,} rows by {A.shape[1]} features, in {len(shards)} shards")
    report("A.T @ A from 64 rows", scatter, scatter.to_array() - A.T @ A)
    report("QB of rank 10", pca, pca.Q @ pca.B - A)


def report(name: str, result: ss.Product | ss.Factorization, gap: np.ndarray) -> None:
    print(f"\n{name}\n  {result}")
    print(f"  error: reported {result.error:.4g}, true {np.linalg.norm(gap):.4g}")


if __name__ == "__main__":
    main()
