"""Sketch a Spark data frame: Arrow batches in, and a tree of merges on the executors."""

from __future__ import annotations

import functools
import itertools
import operator
import pickle
import re
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch import errors
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError
from streamsketch.inputs.tables import check_distinct
from streamsketch.integrations._vectors import as_batch
from streamsketch.parallel import shards
from streamsketch.parallel.shards import Shard

__all__ = ["sketch"]

# Spark cannot tell the number of partitions without running part of the query, so the tree has
# a fixed depth. The driver gets one shard for every 1,024 partitions.
_FAN_IN, _LEVELS = 32, 2
# A shard travels as numbered slices of its pickle, since one cell holds less than 2 GiB.
_SCHEMA = "shard long, slice long, bytes binary"
_SLICE_BYTES = 2**24
_OUR_ERROR = re.compile(r"^\s*streamsketch\.errors\.(\w+): (.*)$", re.MULTILINE)


def sketch(template: AnySketch, frame: Any, *, keys: str | None = None) -> AnySketch:
    """Sketch ``frame`` on its executors, which need streamsketch too, and return the merged sketch.

    A partition's randomness comes from its index and the tree is fixed, so a task that runs
    again changes nothing, and a seeded run repeats as long as the partitions do.

    Parameters
    ----------
    template
        Gives the settings and the seed, and is left as it was. Any rows that it already holds
        are in the result, once. Its ``features`` and ``targets`` choose the columns.
    frame
        A PySpark data frame of numeric, array and ML vector columns. Element j of an array or a
        vector is the feature ``name[j]``. Sparse vectors stay sparse.
    keys
        For projected products: the column that names each row. It is not a feature.
    """
    try:
        from pyspark.errors import PythonException
    except ImportError as error:
        raise ImportError(
            'this adapter needs PySpark; install the spark extra, as in pip install ".[spark]"'
        ) from error

    shards.check(template, keys)
    if not hasattr(frame, "mapInArrow"):
        raise InputError(
            f"expected a PySpark data frame, got a {type(frame).__name__}; "
            "make one with createDataFrame(), or with to_spark() from pandas on Spark"
        )
    names = shards.needed_columns(template, frame.columns, keys)
    check_distinct(names)
    selected, vectors = _select(frame, names)
    level = selected.mapInArrow(functools.partial(_fill, template, names, vectors, keys), _SCHEMA)
    for _ in range(_LEVELS):
        grouped = level.repartition((level["shard"] / _FAN_IN).cast("long"))
        level = grouped.sortWithinPartitions("shard", "slice").mapInArrow(_merge, _SCHEMA)
    try:
        slices = sorted(level.collect(), key=operator.itemgetter(0, 1))
    except PythonException as error:
        if found := _OUR_ERROR.findall(str(error)):
            kind, message = found[-1]
            raise getattr(errors, kind)(message) from error
        raise
    return shards.finish(template, (shard for _, shard in _joined(slices)))


def _select(frame: Any, names: list[str]) -> tuple[Any, set[str]]:
    """The named columns, and which hold vectors. Going by place, no name is parsed as SQL."""
    from pyspark.sql.functions import col, unwrap_udt

    fields = {field.name: (f"c{j}", field.dataType) for j, field in enumerate(frame.schema.fields)}
    vectors = {name for name in names if type(fields[name][1]).__name__ == "VectorUDT"}
    columns = []
    for name in names:
        alias = fields[name][0]
        columns.append(unwrap_udt(alias).alias(alias) if name in vectors else col(alias))
    return frame.toDF(*(f"c{j}" for j in range(len(frame.columns)))).select(columns), vectors


def _fill(
    template: Sketch[Any],
    names: list[str],
    vectors: set[str],
    keys: str | None,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    from pyspark import TaskContext

    def feed(shard: Sketch[Any]) -> None:
        items = (as_batch(batch.rename_columns(names), vectors, keys) for batch in batches)
        shard._take(items, lambda amount: None)

    index = TaskContext.get().partitionId()
    yield from _sliced(index, shards.fill(template._child(index), feed, f"partition {index}"))


def _merge(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Merge each run of neighbouring shards. They arrive sorted, and no run is divided."""
    slices = (
        tuple(column[row].as_py() for column in batch.columns)
        for batch in batches
        for row in range(batch.num_rows)
    )
    for parent, run in itertools.groupby(_joined(slices), lambda pair: pair[0] // _FAN_IN):
        yield from _sliced(parent, shards.combine(shard for _, shard in run))


def _sliced(index: int, shard: Shard) -> Iterator[pa.RecordBatch]:
    from pyspark import cloudpickle  # unlike pickle, it carries a user's lambda

    pickled = cloudpickle.dumps(shard)
    for number, start in enumerate(range(0, len(pickled), _SLICE_BYTES)):
        part = pickled[start : start + _SLICE_BYTES]
        yield pa.record_batch({"shard": [index], "slice": [number], "bytes": [part]})


def _joined(slices: Iterable[Any]) -> Iterator[tuple[int, Shard]]:
    for index, run in itertools.groupby(slices, operator.itemgetter(0)):
        yield index, pickle.loads(b"".join(part for _, _, part in run))
