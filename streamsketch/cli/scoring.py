"""From files to a file of scores, in this process or in workers."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import itertools
import os
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from pathlib import Path

import pyarrow as pa

from streamsketch import loading
from streamsketch.cli import reading
from streamsketch.errors import SketchError
from streamsketch.inputs import files
from streamsketch.inputs.parts import KeepingSource
from streamsketch.inputs.selection import Selection
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.lowrank.scores import Scorer, check_collisions
from streamsketch.numerics.threads import limit_threads, thread_count
from streamsketch.parallel.sources import file_pieces


def load_model(path: Path) -> Factorization:
    model = loading.load(path)
    if not isinstance(model, QB | Factorization):
        raise SketchError(
            f"{str(path)!r} holds a {type(model).__name__}, which gives no scores; "
            "give what qb wrote with --save or -o"
        )
    return model.finalize() if isinstance(model, QB) else model


def kept_features(
    inputs: Sequence[Path], keep: Sequence[str], selection: Selection, rank: int
) -> list[str]:
    """The kept columns that a fit would take for features. This finds a wrong name before it."""
    selection = dataclasses.replace(
        selection, exclude=(*(selection.exclude or ()), *keep), lenient=True
    )
    offered: set[str] = set()

    def needed(names: Sequence[str]) -> list[str]:
        offered.update(names)
        return selection.needed(names)

    source = KeepingSource("rows", needed, "zero", keep=tuple(keep))
    for path in inputs:
        part = next(source.parts(files.Piece(path, on_text=lambda names: None)), None)
        if part is not None and part.kept is not None:
            check_collisions(kept := part.kept.schema.names, rank)
            return [] if files.observation_columns(path) else [n for n in kept if n in offered]
    return []


def write(
    result: Factorization,
    inputs: Sequence[Path | None],
    output: Path,
    keep: Sequence[str] | None,
    workers: int | None,
) -> int:
    """Score the inputs, of which None is standard input, and return the number of rows."""
    scorer, rows = result._scorer.keeping(keep), 0

    def counted(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        nonlocal rows
        for batch in batches:
            rows += batch.num_rows
            yield batch

    by = scorer.fitted.reader.by
    with contextlib.ExitStack() as stack:
        if workers and len(pieces := list(file_pieces(list(inputs), by))) > 1:
            # Beside the output, since the system's temporary folder may be small, or be memory.
            is_ordinary = output.is_file() or not output.exists()
            place = os.path.dirname(os.path.realpath(output)) if is_ordinary else None
            folder = tempfile.TemporaryDirectory(".tmp", f".{output.name[:100]}.", place)
            path, workers = Path(stack.enter_context(folder)), min(workers, len(pieces))
            pool = stack.enter_context(reading.noting_pool(workers))
            batches = _in_workers(scorer, pieces, pool, workers, path)
        else:
            sources = (reading.standard_input() if path is None else path for path in inputs)
            batches = scorer.batches(part for each in sources for part in scorer.source().of(each))
        scorer.write_batches(counted(batches), output, True, reading.total_rows(inputs, by))
    return rows


def _in_workers(
    scorer: Scorer, pieces: Sequence[files.Piece], pool: Executor, workers: int, folder: Path
) -> Iterator[pa.RecordBatch]:
    """Each piece is scored into a file. At most two for each worker wait to be copied."""
    tasks = ((piece, folder / str(number)) for number, piece in enumerate(pieces))
    flying: collections.deque[tuple[Future[None], Path]] = collections.deque()
    threads = max(1, thread_count() // workers)
    while True:
        try:
            for piece, path in itertools.islice(tasks, 2 * workers - len(flying)):
                flying.append((pool.submit(_score_piece, scorer, piece, path, threads), path))
            if not flying:
                return
            done, path = flying.popleft()
            done.result()
        except BrokenExecutor:
            raise SketchError("a worker died; if memory ran out, use fewer workers") from None
        with pa.OSFile(str(path)) as file:
            if file.size():
                reader = pa.ipc.open_stream(file)
                yield pa.RecordBatch.from_pylist([], reader.schema)
                yield from reader
        path.unlink()


def _score_piece(scorer: Scorer, piece: files.Piece, path: Path, threads: int) -> None:
    with limit_threads(threads), pa.OSFile(str(path), "wb") as file:
        batches = scorer.batches(scorer.source().of(piece))
        if (first := next(batches, None)) is not None:
            schema, batches = scorer.in_one_schema(itertools.chain([first], batches))
            with pa.ipc.new_stream(file, schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)
