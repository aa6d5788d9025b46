"""A few very long rows: 800 snapshots of a field at 500,000 points, in a file of 1.6 GB."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.apart import race_apart
from benchmarks.harness import Line, Options, faster

COUNT, POINTS, RANK, MODES = 800, 500_000, 10, 60


def snapshots(options: Options) -> Iterator[Line]:
    """The peak is the whole process's. The error is the worst variance's."""
    paths = {by: options.folder / f"snapshots-by-{by}.npy" for by in ("rows", "columns")}
    if not (known := options.folder / "snapshots-variances.npy").exists():
        np.save(paths["rows"], field := _field())
        np.save(paths["columns"], np.ascontiguousarray(field.T))
        field -= field.mean(axis=0, dtype=np.float64).astype(np.float32)
        gram = sum(part @ part.T.astype(np.float64) for part in np.split(field, 100, axis=1))
        np.save(known, np.linalg.eigvalsh(gram)[: -RANK - 1 : -1] / (COUNT - 1))
        del field
    runs = {f"QB by {by}": partial(_sketched, path, by) for by, path in paths.items()}
    runs["IncrementalPCA"] = partial(_incremental, paths["rows"])
    *ours, peer = race_apart(runs, options.repeats, lambda v: abs(v / np.load(known) - 1).max())
    for timing in ours:
        yield faster(f"{COUNT} snapshots of {POINTS:,} values, rank {RANK}", timing, peer)


def _field() -> Any:
    """Modes of amplitude 1 / j that drift in time, on a large mean, with noise."""
    rng = np.random.default_rng(0)
    amplitudes = rng.standard_normal((COUNT, MODES))
    for step in range(1, COUNT):
        amplitudes[step] = 0.97 * amplitudes[step - 1] + 0.243 * amplitudes[step]
    amplitudes = (amplitudes / np.arange(1, MODES + 1)).astype(np.float32)
    field = amplitudes @ rng.standard_normal((MODES, POINTS), np.float32)
    for snapshot in field:
        snapshot += 280 + 0.3 * rng.standard_normal(POINTS, np.float32)
    return field


def _sketched(path: Path, by: str) -> Any:
    import streamsketch as ss

    sketch = ss.QB(RANK, center=True, by=by, seed=0)
    sketch.consume(path)
    return sketch.finalize().explained_variance


def _incremental(path: Path, rows: int = 20) -> Any:
    from sklearn.decomposition import IncrementalPCA

    model = IncrementalPCA(RANK)
    with path.open("rb") as file:
        file.seek(-4 * COUNT * POINTS, 2)
        for _ in range(COUNT // rows):
            model.partial_fit(np.fromfile(file, np.float32, rows * POINTS).reshape(rows, POINTS))
    return model.explained_variance_
