"""Sketch a Spark data frame: Arrow batches in, and a tree of merges on the executors."""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import operator
import pickle
import re
import zlib
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch import errors
from streamsketch.checks import settings
from streamsketch.core import internal
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError, SketchError
from streamsketch.inputs.named import check_distinct
from streamsketch.inputs.sources import RowColumns
from streamsketch.lowrank.factorization import Factorization
from streamsketch.parallel import shards
from streamsketch.parallel.shards import Shard
from streamsketch.passes import learning
from streamsketch.passes.further import Goal, Run, factorized

__all__ = ["factorize", "sketch"]

# Spark cannot tell the number of partitions without running part of the query, so the tree has
# a fixed depth. The driver gets one shard for every 1,024 partitions.
_FAN_IN, _LEVELS = 32, 2
# A shard travels as numbered slices of its pickle, since one cell holds less than 2 GiB.
_SCHEMA = "shard long, slice long, bytes binary"
_SLICE_BYTES = 2**24
# Spark limits what one job returns, so the driver fetches slices in jobs of half that much.
_RESULT_LIMIT, _LEAST_LIMIT = "spark.driver.maxResultSize", 2**18
_STORED_PARTITIONS = 4
# Only the text of a worker's traceback reaches the driver, so an error's parts are a line of it.
_PARTS = "streamsketch error as JSON: "


def sketch(
    template: AnySketch, frame: Any, *, keys: str | None = None, weights: str | None = None
) -> AnySketch:
    """Sketch ``frame`` on its executors, which need streamsketch too, and return the merged sketch.

    A partition's randomness comes from its index and the tree is fixed, so a task that runs
    again changes nothing, and a seeded run repeats as long as the partitions do.

    Rows reach Python through ``mapInArrow``. Shards merge on the executors in two rounds of 32, so
    the driver receives and merges one for every 1,024 partitions. Those wait on the executors'
    disks, and reach the driver in jobs of at most half of ``spark.driver.maxResultSize``, so a
    sketch may be larger than that setting. A setting below ``256k`` is refused before any work.

    Parameters
    ----------
    template
        Gives the settings and the seed, and is left as it was. Any rows that it already holds
        are in the result, once. Its ``features`` and ``targets`` choose the columns. Steps
        that have yet to learn do so first, in jobs of their own.
    frame
        A PySpark data frame of numeric, array and ML vector columns. Element j of an array or a
        vector is the feature ``name[j]``. Sparse vectors stay sparse, and a null array or vector
        follows ``missing``.
    keys
        For projected products: the column that names each row. It is not a feature.
    weights
        The column that weighs each row. It is not a feature.
    """
    return learning.sketched(template, _on_spark(template, frame, keys, weights))


@settings.forwards_keywords
def factorize(
    frame: Any,
    rank: int,
    *,
    power: int | None = None,
    accuracy: float | None = None,
    max_passes: int = 20,
    weights: str | None = None,
    **options: Any,
) -> Factorization:
    """`streamsketch.factorize`, with every pass on the frame's executors.

    Parameters
    ----------
    frame
        As for `sketch`. It is computed again in each pass, so cache it if it is costly to make.
    rank, power, accuracy, max_passes, weights
        As for `streamsketch.factorize`.
    **options
        Further arguments of `QB`.
    """
    goal = Goal.checked(rank, options, power, accuracy, max_passes)
    template = goal.template()
    return factorized(template, _on_spark(template, frame, None, weights), goal)


def _on_spark(template: Sketch[Any], frame: Any, keys: str | None, weights: str | None) -> Run:
    try:
        from pyspark.errors import PythonException
    except ImportError as error:
        raise ImportError(
            'this adapter needs PySpark; install the spark extra, as in pip install ".[spark]"'
        ) from error

    roles = shards.check(template, keys, weights)
    if not hasattr(frame, "mapInArrow"):
        raise InputError(
            f"expected a PySpark data frame, got a {type(frame).__name__}",
            "make one with createDataFrame()",
            "with to_spark() from pandas on Spark",
        )
    names = shards.needed_columns(template, frame.columns, roles)
    check_distinct(names)
    selected = _select(frame, names)
    budget = _result_limit(frame) // 2
    size = min(_SLICE_BYTES, budget or _SLICE_BYTES)

    def run(blank: Sketch[Any]) -> Sketch[Any]:
        level = selected.mapInArrow(functools.partial(_fill, blank, names, roles, size), _SCHEMA)
        for _ in range(_LEVELS):
            grouped = level.repartition((level["shard"] / _FAN_IN).cast("long"))
            ordered = grouped.sortWithinPartitions("shard", "slice")
            level = ordered.mapInArrow(functools.partial(_merge, size), _SCHEMA)
        try:
            with contextlib.closing(_fetch(level, budget)) as slices:
                return shards.finish(blank, (shard for _, shard in _joined(slices)))
        except PythonException as error:
            if found := re.findall(rf"^\s*{_PARTS}(.*)$", str(error), re.MULTILINE):
                kind, places, cause, remedies = json.loads(found[-1])
                raise getattr(errors, kind, SketchError)(cause, *remedies).at(*places) from error
            raise

    return run


def _result_limit(frame: Any) -> int:
    """The bytes that one job may send to the driver, or 0 if there is no limit."""
    from pyspark.errors import PySparkException

    setting = "1g"
    with contextlib.suppress(PySparkException):  # a managed service may hide it
        setting = frame.sparkSession.conf.get(_RESULT_LIMIT, setting)
    found = re.fullmatch(r"([0-9]+)([kmgtp]?)i?b?", setting.strip().lower())
    limit = int(found[1]) << 10 * " kmgtp".index(found[2] or " ") if found else 0
    if 0 < limit < _LEAST_LIMIT:
        raise SketchError(
            f"{_RESULT_LIMIT} is {setting}, too little to bring a sketch to the driver",
            f"start the session with at least {_LEAST_LIMIT // 1024}k",
        )
    return limit


def _fetch(level: Any, budget: int) -> Generator[Any, None, None]:
    """Bring the slices to the driver in order, in jobs that return ``budget`` bytes at most."""
    from pyspark import StorageLevel
    from pyspark.errors import PySparkException
    from pyspark.sql.functions import col, length

    stored = None
    if budget:
        with contextlib.suppress(PySparkException):  # a managed service may store nothing
            spread = level.repartition(_STORED_PARTITIONS, "shard", "slice")
            stored = spread.persist(StorageLevel.DISK_ONLY)
    if stored is None:
        yield from sorted(level.collect(), key=operator.itemgetter(0, 1))
        return
    try:
        place = col("shard") * 2**32 + col("slice")
        jobs: list[list[int]] = []
        room = 0
        for at, size in sorted(stored.select(place, length("bytes")).collect()):
            if size > room:
                jobs.append([])
                room = budget
            jobs[-1].append(at)
            room -= size
        for job in jobs:
            slices = stored.where(place.between(job[0], job[-1])).collect()
            yield from sorted(slices, key=operator.itemgetter(0, 1))
    finally:
        stored.unpersist()


def _select(frame: Any, names: list[str]) -> Any:
    """The named columns, with vectors as structs. They are renamed, so no name is parsed as SQL."""
    from pyspark.sql.functions import col, unwrap_udt

    fields = {field.name: (f"c{j}", field.dataType) for j, field in enumerate(frame.schema.fields)}
    columns = [
        unwrap_udt(alias).alias(alias) if type(kind).__name__ == "VectorUDT" else col(alias)
        for alias, kind in (fields[name] for name in names)
    ]
    return frame.toDF(*(f"c{j}" for j in range(len(frame.columns)))).select(columns)


@contextlib.contextmanager
def _noting_parts() -> Iterator[None]:
    """On a worker, add to an error the line from which the driver builds it again."""
    try:
        yield
    except SketchError as error:
        parts = [type(error).__name__, error.places, error.cause, error.remedies]
        error.add_note(_PARTS + json.dumps(parts, default=str))
        raise


def _fill(
    template: Sketch[Any],
    names: list[str],
    roles: RowColumns,
    size: int,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    from pyspark import TaskContext

    named = (batch.rename_columns(names) for batch in batches)
    feed = functools.partial(shards.feed_columns, named, roles)
    index = TaskContext.get().partitionId()
    with _noting_parts():
        shard = shards.fill(internal.shard(template, index), feed, f"partition {index}")
        yield from _sliced(index, shard, size)


def _merge(size: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Merge the shards that share a parent in the tree. They come sorted, in one partition."""
    slices = (
        tuple(column[row].as_py() for column in batch.columns)
        for batch in batches
        for row in range(batch.num_rows)
    )
    with _noting_parts():
        for parent, run in itertools.groupby(_joined(slices), lambda pair: pair[0] // _FAN_IN):
            yield from _sliced(parent, shards.combine(shard for _, shard in run), size)


def _sliced(index: int, shard: Shard, size: int) -> Iterator[pa.RecordBatch]:
    from pyspark import cloudpickle  # unlike pickle, it carries a user's lambda

    pickled = cloudpickle.dumps(shard)
    pickled += zlib.crc32(pickled).to_bytes(4)
    for number, start in enumerate(range(0, len(pickled), size)):
        part = pickled[start : start + size]
        yield pa.record_batch({"shard": [index], "slice": [number], "bytes": [part]})


def _joined(slices: Iterable[Any]) -> Iterator[tuple[int, Shard]]:
    for index, run in itertools.groupby(slices, operator.itemgetter(0)):
        pickled = memoryview(b"".join(part for _, _, part in run))
        if zlib.crc32(pickled[:-4]) != int.from_bytes(pickled[-4:]):
            # Even the same rows give other bytes, since a sketch draws a random id for its rows.
            cause = "a shard changed on its way, as Spark lost a part of it and made it again"
            raise SketchError(cause, "run it again")
        yield index, pickle.loads(pickled[:-4])
