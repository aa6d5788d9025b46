"""From files to a file of scores, in this process or in workers."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import pyarrow as pa

from streamsketch import loading
from streamsketch.cli import reading
from streamsketch.errors import SketchError
from streamsketch.inputs.selection import Selection
from streamsketch.inputs.sources import KeepingSource
from streamsketch.inputs.steps.filling import Filling
from streamsketch.io import files
from streamsketch.io.atomic import scratch_folder
from streamsketch.io.locations import Location
from streamsketch.kernels.threads import limit_threads, thread_count
from streamsketch.lowrank.qb import QB
from streamsketch.parallel.executor import in_order
from streamsketch.parallel.sources import file_pieces
from streamsketch.regression.ridge import Ridge
from streamsketch.scoring.models import ComponentModel, Model, scorer_of
from streamsketch.scoring.output import write_batches
from streamsketch.scoring.projection import component_names
from streamsketch.scoring.scorer import Scorer, Style, check_collisions, warn_of_order


def load_model(path: Location, arguments: Namespace) -> Model:
    """The saved model, or a saved sketch's, if it can give the scores that are asked for."""
    saved = loading.load(path)
    if not isinstance(model := saved.finalize() if isinstance(saved, QB | Ridge) else saved, Model):
        raise SketchError(
            f"{str(path)!r} holds a {type(model).__name__}, which gives no scores",
            "give what qb wrote with --save or -o, or a saved model",
        )
    for name in () if isinstance(model, ComponentModel) else ("whiten", "normalize", "residual"):
        if getattr(arguments, name):
            cause = f"--{name} needs components, and a {type(model).__name__} has none"
            raise SketchError(cause, f"drop --{name}")
    return model


def kept_features(
    inputs: Sequence[Location], arguments: Namespace, selection: Selection
) -> list[str]:
    """The kept columns that the fit must exclude. A wrong name is refused here, before the fit."""
    keep, dims = arguments.keep, arguments.feature_dims
    selection = dataclasses.replace(selection, exclude=(*(selection.exclude or ()), *keep))
    offered: set[str] = set()

    def needed(names: Sequence[str]) -> list[str]:
        offered.update(names)
        return selection.needed(names)

    source = KeepingSource("rows", needed, "zero", feature_dims=dims, keep=tuple(keep))
    for path in inputs:
        part = next(source.parts(files.Piece(path, on_text=lambda names: None)), None)
        if part is not None and part.kept is not None:
            scores = _style(arguments).schema(component_names(arguments.rank))
            check_collisions(kept := part.kept.schema.names, scores)
            is_matrix = files.annotation_names(path, dims)
            return [] if is_matrix else [name for name in kept if name in offered]
    return []


def write(result: Model, data: reading.Data, arguments: Namespace) -> int:
    """Score the data, and return the number of rows."""
    output, workers = arguments.scores, arguments.workers
    scorer = scorer_of(result).styled(_style(arguments)).keeping(arguments.keep)
    by, dims = scorer.fitted.reader.by, scorer.fitted.reader.feature_dims
    is_fit = arguments.command != "transform" and not data.weights  # which has warned of these gaps
    on_end = (lambda filling: None) if is_fit else scorer.warn_of_filling
    if data.entries:
        batches = scorer.batches(scorer.source().parts(data.entries), on_end)
        return write_batches(scorer, batches, output, True, at_hand=True)
    inputs = data.inputs
    with contextlib.ExitStack() as stack:
        if workers and len(pieces := list(file_pieces(list(inputs), by, dims))) > 1:
            if not (scorer.keep or files.annotation_names(pieces[0], dims)):
                warn_of_order(map(str, inputs))
            place = scratch_folder(output)
            folder = tempfile.TemporaryDirectory(".tmp", f".{output.name[:100]}.", place)
            path, workers = Path(stack.enter_context(folder)), min(workers, len(pieces))
            pool = stack.enter_context(reading.noting_pool(workers))
            batches = _in_workers(scorer, pieces, pool, workers, path, on_end)
        else:
            sources = (reading.standard_input() if path is None else path for path in inputs)
            parts = (part for each in sources for part in scorer.source().of(each))
            batches = scorer.batches(parts, on_end)
        total = reading.total_rows(inputs, by, dims)
        return write_batches(scorer, batches, output, True, data.is_rereadable, total)


def _style(arguments: Namespace) -> Style:
    form = "float32" if arguments.float32 else None, arguments.as_list, arguments.residual
    return Style.checked(arguments.whiten, arguments.normalize, *form)


def _in_workers(
    scorer: Scorer,
    pieces: Sequence[files.Piece],
    pool: Executor,
    workers: int,
    folder: Path,
    on_end: Callable[[Filling], None],
) -> Iterator[pa.RecordBatch]:
    """Workers score each piece into a file. At most two files for each worker wait to be read."""
    threads = max(1, thread_count() // workers)
    tasks = (
        (repr(str(piece)), partial(_score_piece, scorer, piece, folder / str(number), threads))
        for number, piece in enumerate(pieces)
    )
    filling = Filling()
    for path, own in in_order(pool, tasks, 2 * workers):
        filling += own
        with pa.OSFile(str(path)) as file:
            while file.tell() < file.size():
                yield from pa.ipc.open_stream(file)
        path.unlink()
    on_end(filling)


def _score_piece(
    scorer: Scorer, piece: files.Piece, path: Path, threads: int
) -> tuple[Path, Filling]:
    found: list[Filling] = []
    with limit_threads(threads), pa.OSFile(str(path), "wb") as file:
        batches = scorer.batches(scorer.source().of(piece), found.append)
        # The types of kept columns may change within a piece, and a stream has one schema.
        for schema, run in itertools.groupby(batches, lambda batch: batch.schema):
            with pa.ipc.new_stream(file, schema) as writer:
                for batch in run:
                    writer.write_batch(batch)
    return path, found[0]
