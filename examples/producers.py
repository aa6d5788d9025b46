"""Three producers sketch their own streams of Arrow batches, and a collector merges them.

A producer saves its place in the stream inside its sketch, in one atomic write. If it is killed, it
starts again from what it last saved, so no row is lost and none counts twice. Each stream here is
an Arrow file; anything that can be read again from an offset will do, such as a Kafka partition.
"""

from __future__ import annotations

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

import streamsketch as ss

PRODUCERS, BATCHES, SAVE_EVERY = 3, 40, 8
Stream = Callable[[Path, int], Iterator[pa.RecordBatch]]


def write_streams(folder: Path) -> None:
    """Made-up readings of 12 sensors that follow three hidden causes."""
    rng = np.random.default_rng(0)
    causes, names = rng.normal(size=(3, 12)), [f"sensor_{j}" for j in range(12)]
    schema = pa.schema([(name, pa.float64()) for name in names])
    for number in range(PRODUCERS):
        with pa.ipc.new_file(folder / f"{number}.arrow", schema) as writer:
            for _ in range(BATCHES):
                rows = rng.normal(size=(300, 3)) @ causes + 0.1 * rng.normal(size=(300, 12))
                writer.write_batch(pa.record_batch(list(rows.T), schema=schema))


def read_stream(path: Path, offset: int) -> Iterator[pa.RecordBatch]:
    with pa.ipc.open_file(path) as reader:
        for place in range(offset, reader.num_record_batches):
            yield reader.get_batch(place)


def produce(folder: Path, number: int, stream: Stream = read_stream) -> None:
    """Sketch one stream, from wherever an earlier run of this producer last saved."""
    saved = folder / f"{number}.sketch"
    if saved.exists():
        sketch = ss.load(saved)
    else:
        sketch = ss.QB(3, center=True, seed=0).spawn(PRODUCERS)[number]
        sketch.metadata["offset"] = 0
    for batch in stream(folder / f"{number}.arrow", sketch.metadata["offset"]):
        sketch.update(batch)
        sketch.metadata["offset"] += 1
        if sketch.metadata["offset"] % SAVE_EVERY == 0:
            sketch.save(saved)
    sketch.save(saved)


def collect(folder: Path) -> ss.QB:
    """All that the producers have saved so far. It may run while they do.

    Each file holds all of its producer's rows, so this merges afresh, and never into an old total.
    """
    return ss.merge(map(ss.load, sorted(folder.glob("*.sketch"))))


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_streams(folder := Path(name))
        context = multiprocessing.get_context("spawn")
        producers = [context.Process(target=produce, args=(folder, n)) for n in range(PRODUCERS)]
        for producer in producers:
            producer.start()
        for number, producer in enumerate(producers):
            producer.join()
            if producer.exitcode:
                raise SystemExit(f"producer {number} failed")
        pca = collect(folder).finalize()
    share = pca.explained_variance_ratio.sum()
    print(f"{pca.count:,} rows from {PRODUCERS} producers; three components explain {share:.1%}")


if __name__ == "__main__":
    main()
