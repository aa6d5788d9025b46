"""QB from HDF5, AnnData and zarr: beside bare reading plus QB in memory, and on ten times the rows.

The bare reading is the format's own library loading the whole matrix. The files are in the page
cache, so no disk hides what the streaming costs.
"""

from __future__ import annotations

import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from scipy import sparse

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Timing, peak_memory, race, within

RANK = 50
DENSE = 65_536, 512  # 268 MB of float64, and then ten times that
SPARSE = 65_536, 4096, 100  # rows, width, and entries in a row
CHUNK_ROWS = 4096


@dataclass(frozen=True)
class Layout:
    """``write`` stores so many copies of a matrix, one below the other."""

    name: str
    suffix: str
    is_sparse: bool
    write: Callable[[Path, Any, int], None]
    load: Callable[[Path], Any]

    def matrix(self) -> Any:
        return data.scattered(*SPARSE).astype("f4") if self.is_sparse else data.decaying(*DENSE)


def formats(options: Options) -> Iterator[Line]:
    for layout in _layouts():
        with tempfile.TemporaryDirectory() as folder:
            layout.write(path := Path(folder, f"a{layout.suffix}"), layout.matrix(), 1)
            runs = {
                "streamed": lambda path=path: _qb(path),
                "loaded, then QB": lambda path=path, layout=layout: _qb(layout.load(path)),
            }
            for run in runs.values():
                run()  # compiling is not timed
            yield within(f"QB of {layout.name}", *race(runs, options.repeats), 1.3)


def long_formats(options: Options) -> Iterator[Line]:
    """Each run has a fresh process, whose peak it reports."""
    for layout in _layouts():
        matrix, timings = layout.matrix(), []
        with tempfile.TemporaryDirectory() as folder:
            layout.write(warm_up := Path(folder, f"warm{layout.suffix}"), matrix[:8192], 1)
            _qb(warm_up)  # compiling would add to the first peak
            for copies in (1, 10):
                layout.write(path := Path(folder, f"{copies}{layout.suffix}"), matrix, copies)
                runs = [_in_fresh_process(warm_up, path) for _ in range(options.repeats)]
                times, peaks = zip(*runs, strict=True)
                peak = None if None in peaks else statistics.median(peaks)
                name = f"{copies * matrix.shape[0]:,} rows"
                timings.append(Timing(name, statistics.median(times), peak))
        work, (short, long) = f"QB of {layout.name}", timings
        yield within(work, long, short, 11)
        if long.peak and short.peak:
            ratio = long.peak / short.peak
            yield Line(work, long, short, f"{ratio:.3g}× the peak memory", "≤ 1.2×", ratio <= 1.2)


def _layouts() -> list[Layout]:
    import anndata
    import h5py
    import zarr

    def fill(group: Any, create: str, matrix: Any, copies: int, **options: Any) -> None:
        rows, width = matrix.shape
        array = getattr(group, create)("a", shape=(copies * rows, width), dtype="f8", **options)
        for copy in range(copies):
            array[copy * rows : (copy + 1) * rows] = matrix

    def hdf5(**options: Any) -> Callable[[Path, Any, int], None]:
        def write(path: Path, matrix: Any, copies: int) -> None:
            with h5py.File(path, "w") as file:
                fill(file, "create_dataset", matrix, copies, **options)

        return write

    def load_hdf5(path: Path) -> Any:
        with h5py.File(path) as file:
            return file["a"][:]

    def write_zarr(path: Path, matrix: Any, copies: int) -> None:
        fill(zarr.open_group(path), "create_array", matrix, copies, chunks=(CHUNK_ROWS, 128))

    def cells(kind: str) -> Callable[[Path, Any, int], None]:
        return lambda path, matrix, copies: anndata.AnnData(
            sparse.vstack([matrix] * copies).asformat(kind)
        ).write_h5ad(path)

    def load_cells(path: Path) -> Any:
        with h5py.File(path) as file:
            return anndata.io.read_elem(file["X"])

    return [
        Layout("contiguous HDF5", ".h5", False, hdf5(), load_hdf5),
        Layout("chunked HDF5", ".h5", False, hdf5(chunks=(CHUNK_ROWS // 4, 128)), load_hdf5),
        Layout("zarr with zstd", ".zarr", False, write_zarr, lambda p: zarr.open(p)["a"][:]),
        Layout(".h5ad in CSR", ".h5ad", True, cells("csr"), load_cells),
        Layout(".h5ad in CSC", ".h5ad", True, cells("csc"), load_cells),
    ]


def _qb(source: Any) -> Any:
    sketch = ss.QB(RANK, center=True, seed=0)
    sketch.consume(source)
    return sketch.finalize()


def _in_fresh_process(warm_up: Path, path: Path) -> tuple[float, float | None]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure, warm_up, path).result()


def _measure(warm_up: Path, path: Path) -> tuple[float, float | None]:
    _qb(warm_up)
    start = time.perf_counter()
    _qb(path)
    seconds = time.perf_counter() - start
    return seconds, peak_memory() if Path("/proc/self/status").exists() else None
