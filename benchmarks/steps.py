"""Preprocessing steps on a file beside one ten times as long: no more memory.

Each job learns its steps, factorizes and writes scores, in a fresh process whose whole peak counts.
The long file repeats the short one's rows.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import streamsketch as ss
from benchmarks import data
from benchmarks.apart import in_fresh_process
from benchmarks.harness import Line, Options, Timing
from streamsketch.preprocessing import (
    FillMean,
    Idf,
    Log1p,
    MostVariable,
    Normalize,
    Scale,
    Select,
    Weight,
)

RANK = 50
CELLS, GENES = 20_000, 20_000
TIMES, PLACES = 65_536, 512


def steps(options: Options) -> Iterator[Line]:
    if not Path("/proc/self/status").exists():
        return
    cells = [Normalize("l1", 1e4), Log1p(), MostVariable(2000), Scale(max_value=10)]
    field = [FillMean(), Weight(np.linspace(0.1, 1, PLACES)), Select(range(400)), Scale()]
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        counts, gaps = _write_counts(Path(folder)), _write_field(Path(folder))
        for work, paths, chosen in (
            ("Sparse counts: l1, log1p, variable, scale", counts, cells),
            ("Sparse counts: select, idf, l2", counts, [Select(range(500)), Idf(), Normalize()]),
            ("Dense rows with gaps: mean, weight, select, scale", gaps, field),
        ):
            _measure(paths[0], chosen)  # compiling would add to the first peak
            short, long = (_measure(path, chosen) for path in paths)
            ratio = long.peak / short.peak
            yield Line(work, long, short, f"{ratio:.3g}× the peak memory", "≤ 1.2×", ratio <= 1.2)


def _write_counts(folder: Path) -> list[Path]:
    import h5py

    matrix, paths = data.cell_counts(CELLS, GENES), [folder / "1.h5", folder / "10.h5"]
    for path, copies in zip(paths, (1, 10), strict=True):
        with h5py.File(path, "w") as file:
            group = file.create_group("X")
            group.attrs.update({"encoding-type": "csr_matrix", "shape": (copies * CELLS, GENES)})
            group["indptr"] = np.r_[0, np.tile(np.diff(matrix.indptr), copies).cumsum()]
            for name in ("data", "indices"):
                part = getattr(matrix, name)
                stored = group.create_dataset(name, copies * len(part), part.dtype)
                for copy in range(copies):
                    stored[copy * len(part) : (copy + 1) * len(part)] = part
    return paths


def _write_field(folder: Path) -> list[Path]:
    import h5py

    matrix = (290 + data.decaying(TIMES, PLACES)).astype(np.float32)
    matrix[np.random.default_rng(0).random(matrix.shape) < 1e-3] = np.nan
    paths = [folder / "field1.h5", folder / "field10.h5"]
    for path, copies in zip(paths, (1, 10), strict=True):
        with h5py.File(path, "w") as file:
            stored = file.create_dataset("X", (copies * TIMES, PLACES), matrix.dtype)
            for copy in range(copies):
                stored[copy * TIMES : (copy + 1) * TIMES] = matrix
    return paths


def _measure(path: Path, chosen: list[Any]) -> Timing:
    seconds, peak, count = in_fresh_process(partial(_job, path, chosen))
    return Timing(f"{count:,} rows", seconds, peak)


def _job(path: Path, chosen: list[Any]) -> int:
    pca = ss.factorize(path, RANK, center=True, preprocess=chosen, power=0, seed=0)
    pca.write_scores(path, path.with_name("scores.parquet"), whiten=True, dtype="float32")
    return pca.count
