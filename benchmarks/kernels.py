"""How much faster each hand-written kernel makes a whole job than a library call would."""

from __future__ import annotations

import functools
import hashlib
import tempfile
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import streamsketch as ss
from benchmarks import data
from benchmarks.harness import Line, Options, Run, faster, race
from benchmarks.replacements import without
from streamsketch.kernels import (
    decoding,
    deviations,
    draws,
    moments,
    morris,
    sampling,
    scatter_add,
    sparse_syrk,
    spmm,
    sums,
    syrk,
)
from streamsketch.preprocessing import Log1p, MostVariable, Scale, fit

MATRICES: dict[str, Callable[[Options], Any]] = {
    "500,000 × 96": lambda _: data.decaying(500_000, 96).astype(np.float32),
    "32,768 × 2,048": lambda _: data.decaying(32_768, 2048),
    "150,000 × 768": lambda _: data.decaying(150_000, 768).astype(np.float32),
    "pixels": lambda options: np.tile(np.rint(255 * data.fashion(options.fashion)[0]), (2, 1)),
    "word embeddings": lambda _: data.embeddings(),
    "sparse counts": lambda _: data.counts(),
    "single cells": lambda _: data.cells(),
    "WordNet": lambda options: data.wordnet(options.wordnet),
}


def _streamed(make: Any, matrix: Any) -> Run:
    stream = data.batches(matrix)
    return lambda: data.fed(make(), stream)


def _by_columns(make: Any, matrix: Any) -> Run:
    stream = list(map(np.asfortranarray, data.batches(matrix)))
    return lambda: data.fed(make(), stream)


def _keyed_by_text(make: Any, matrix: Any) -> Run:
    matrix = matrix[:100_000]
    keys = pa.array(hashlib.md5(b"%d" % row).hexdigest() for row in range(len(matrix)))

    def run() -> Any:
        sketch = make()
        for start in range(0, len(matrix), 4096):
            sketch.update(matrix[start : start + 4096], keys=keys[start : start + 4096])
        return sketch.finalize()

    return run


def _first_8192_rows(make: Any, matrix: Any) -> Run:
    return _streamed(make, matrix[:8192])


def _after_learning_scales(make: Any, matrix: Any) -> Run:
    stream = data.batches(matrix)
    return lambda: data.fed(make(preprocess=fit([Scale()], stream)), stream)


def _after_choosing_features(make: Any, matrix: Any) -> Run:
    stream, steps = data.batches(matrix), [Log1p(), MostVariable(matrix.shape[1] // 20), Scale()]
    return lambda: data.fed(make(preprocess=fit(steps, stream)), stream)


def _from_parquet(make: Any, matrix: Any) -> Run:
    return _from_file(make, "rows.parquet", pq.write_table, data.as_lists(matrix))


def _from_csv(make: Any, matrix: Any) -> Run:
    return _from_file(make, "rows.csv", pyarrow.csv.write_csv, data.as_columns(matrix))


def _from_file(make: Any, name: str, write: Any, batches: Any) -> Run:
    folder = tempfile.TemporaryDirectory()
    write(pa.Table.from_batches(batches), path := Path(folder.name, name))

    def run() -> Any:
        sketch = make()
        sketch.consume(path)
        return sketch.finalize()

    weakref.finalize(run, folder.cleanup)
    return run


class Job(NamedTuple):
    """A sketch of a matrix, from construction through ``finalize``, that ``function`` serves."""

    function: Callable[..., Any]
    sketch: functools.partial[Any]
    matrix: str
    feed: Callable[[Any, Any], Run] = _streamed

    def __str__(self) -> str:
        module = self.function.__module__.rpartition(".")[2]
        name = module if self.function is syrk.suits else f"{module}.{self.function.__name__}"
        feed = self.feed.__name__.replace("_", " ")
        return f"`{name}`: `{self.sketch()._call()}`, {self.matrix},{feed}"


def _sketch(kind: Any, *args: Any, **options: Any) -> functools.partial[Any]:
    return functools.partial(kind, *args, seed=0, **options)


_COUNTSKETCH = _sketch(ss.ProjectedProduct, 256, projection="countsketch")
_CENTERED_COUNTSKETCH = functools.partial(_COUNTSKETCH, center=True)
_SAMPLE = _sketch(ss.QB, 3, center=True, sample=0.05)
JOBS = (
    Job(syrk.suits, _sketch(ss.QB, 10, center=True), "500,000 × 96"),
    Job(draws.hash_texts, _COUNTSKETCH, "500,000 × 96", _keyed_by_text),
    Job(sums.squares_and_dots, _sketch(ss.SampledProduct, 1024), "32,768 × 2,048"),
    Job(sampling.copy_rows, _sketch(ss.SampledProduct, 4096), "32,768 × 2,048"),
    Job(sampling.varopt, _sketch(ss.SampledProduct, 1024), "32,768 × 2,048"),
    Job(scatter_add.add_dense, _COUNTSKETCH, "32,768 × 2,048"),
    Job(scatter_add.add_dense, _sketch(ss.ProjectedProduct, 256), "32,768 × 2,048"),
    Job(scatter_add.add_dense, _COUNTSKETCH, "word embeddings", _by_columns),
    Job(sums.squares_and_dots, _sketch(ss.SampledProduct, 1024), "word embeddings", _by_columns),
    Job(sums.squares_and_sums, _CENTERED_COUNTSKETCH, "word embeddings"),
    Job(deviations.deviation_sums, _SAMPLE, "500,000 × 96"),
    Job(deviations.deviation_sums, _SAMPLE, "500,000 × 96", _by_columns),
    Job(draws.normals, _sketch(ss.ProjectedProduct, 256, projection="gaussian"), "500,000 × 96"),
    Job(sums.sparse_squares, _COUNTSKETCH, "sparse counts"),
    Job(scatter_add.add_sparse, _COUNTSKETCH, "sparse counts"),
    Job(spmm.times_dense, _sketch(ss.QB, 100), "WordNet"),
    Job(moments.nonzero_moments, _sketch(ss.QB, 10), "word embeddings", _after_learning_scales),
    Job(moments.nonzero_moments, _sketch(ss.QB, 50), "sparse counts", _after_choosing_features),
    Job(decoding.unpack_runs, _COUNTSKETCH, "150,000 × 768", _from_parquet),
    Job(decoding.parse_numbers, _sketch(ss.QB, 50, center=True), "pixels", _from_csv),
    Job(sparse_syrk.upper_gram, _sketch(ss.QB, 50, center=True, method="exact"), "single cells"),
    Job(morris.count_events, _sketch(ss.MorrisCounter, replicas=16), "WordNet"),
    Job(morris.count_cells, _sketch(ss.MorrisCounter, per="feature"), "WordNet", _first_8192_rows),
)


def kernels(options: Options) -> Iterator[Line]:
    load = functools.lru_cache(1)(lambda name: MATRICES[name](options))
    for job in JOBS:
        run = job.feed(job.sketch, load(job.matrix))
        runs = {"the kernel": run, "its replacement": without(job.function)(run)}
        yield faster(str(job), *race(runs, options.repeats, seconds=0.2))
