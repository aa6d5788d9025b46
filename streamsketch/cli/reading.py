"""From files and standard input into a sketch, starting wherever a run has got to."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import pickle
import re
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from streamsketch.checks import gaps
from streamsketch.cli import terminal
from streamsketch.cli.checkpoint import Run
from streamsketch.core import internal
from streamsketch.core.sketch import Sketch
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, SketchWarning, listed, warn
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.entries import Entries, column_keys
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.inputs.selection import Selection
from streamsketch.inputs.sources import RowColumns, Source
from streamsketch.io import files
from streamsketch.io.locations import Location
from streamsketch.io.records import OnText
from streamsketch.parallel.executor import on_workers
from streamsketch.parallel.processes import process_pool
from streamsketch.parallel.sources import file_pieces
from streamsketch.passes import learning
from streamsketch.passes.steady import Steady
from streamsketch.passes.survey import Survey

# A large Parquet file is read in pieces, so that a resumed run need not decode those behind it.
_PIECE_BYTES, _MOST_PIECES = 2**28, 64


@dataclasses.dataclass(frozen=True)
class Data:
    """What the command reads: the ``inputs``, with None for standard input, and their weights.

    With ``--entries``, the ``entries`` are read in place of the inputs, and count as one file.
    """

    inputs: Sequence[Location | None]
    weights: str | None = None
    entries: Entries | None = None

    @property
    def files(self) -> Sequence[Location | None]:
        """The inputs that each pass opens anew."""
        return [] if self.entries else self.inputs

    @property
    def is_rereadable(self) -> bool:
        return bool(self.entries) or all(path and not files.is_pipe(path) for path in self.inputs)


def read(run: Run, data: Data, after_batch: Callable[[], None]) -> None:
    """Feed the run's sketch the rest of the data."""
    source = internal.source(run.sketch, RowColumns(weights=data.weights))
    by, dims = source.by, source.feature_dims
    rests: Sequence[Callable[[], Iterator[Batch]]]
    if data.entries:
        rests = [lambda: _skipping(source.batches(data.entries), run.rows, source, None)]
    else:  # the files are cut now, so that one of an unknown type is refused before any is read
        rests = [partial(_rest, run, source, _pieces(path, by, dims)) for path in data.inputs]
    total = None if data.entries else total_rows(data.inputs, by, dims)
    with progress_bar(True, by, total) as advance:

        def taken(rows: int) -> None:
            run.rows += rows
            advance(rows)
            after_batch()

        advance(internal.offered(run.sketch))
        while run.file < len(rests):
            internal.take(run.sketch, rests[run.file](), taken)
            run.file, run.rows = run.file + 1, 0


def learn_and_read(
    run: Run, template: Sketch[Any], data: Data, after_batch: Callable[[], None]
) -> None:
    """Run the passes in which the template's steps learn, then `read`. A run can resume in any."""
    if run.sketch is template:
        run.sketch = learning.survey_for(template) or template
    steady = Steady(data.files if learning.must_learn(template) else None)
    while True:
        steady.look()
        with gaps.advice(internal.centers(run.sketch), data.is_rereadable):
            read(run, data, after_batch)
        if not (isinstance(run.sketch, Survey) and run.sketch.count):
            steady.look(is_over=True)
            return
        learned = learning.taught(template, run.sketch)
        run.sketch, run.file = learning.survey_for(learned) or learned, 0


@contextlib.contextmanager
def passes(run: Run, data: Data, workers: int | None) -> Iterator[Callable[[Any], Any]]:
    """A function that fills an empty sketch with all the data, on ``workers`` if there are any."""

    def here(sketch: Sketch[Any]) -> Sketch[Any]:
        read(Run(sketch), data, lambda: None)
        return sketch

    def on_them(sketch: Sketch[Any]) -> Any:
        filled = one_pass(sketch)
        for note in filter(Path.exists, notes):
            run.leave_out(json.loads(note.read_text()))
        return filled

    if not workers:
        yield here
        return
    # A worker returns only its sketch, so it notes in a file which text columns it left out.
    with tempfile.TemporaryDirectory(prefix="streamsketch-") as folder:
        sources: Any = data.entries  # they are grouped here, and their batches are sent out
        notes: list[Path] = []
        if not data.entries:
            source = internal.source(run.sketch)
            pieces = list(file_pieces(list(data.inputs), source.by, source.feature_dims))
            notes = [Path(folder, str(number)) for number in range(len(pieces))]
            sources = [
                dataclasses.replace(piece, on_text=_on_text(run.sketch, partial(_write_note, note)))
                for piece, note in zip(pieces, notes, strict=True)
            ]
            workers = min(workers, len(sources))
        with (
            noting_pool(workers) as pool,
            on_workers(run.sketch, sources, workers, True, pool, weights=data.weights) as one_pass,
        ):
            yield on_them


@contextlib.contextmanager
def noting_pool(workers: int) -> Iterator[Executor]:
    """Worker processes whose warnings are collected, and repeated in this process at the end."""
    with tempfile.TemporaryDirectory(prefix="streamsketch-") as folder:
        try:
            with process_pool(workers) as pool:
                yield _Noting(pool, Path(folder))
        finally:
            for note in sorted(Path(folder).glob("*.warnings")):
                for line in note.read_text().split("\n")[:-1]:  # a killed worker may cut one short
                    warning = pickle.loads(bytes.fromhex(line))
                    warn(warning.cause, *warning.remedies)


def standard_input() -> BinaryIO:
    if sys.stdin is None:
        raise InputError("standard input is closed", "pipe the data in", "give its path")
    return sys.stdin.buffer


class _Noting(Executor):
    """Runs each task in a pool, and has it write its warnings to a file in ``folder``."""

    def __init__(self, pool: Executor, folder: Path) -> None:
        self._pool = pool
        self._notes = (folder / f"{number:09}.warnings" for number in itertools.count())

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._pool.submit(_run_noting, next(self._notes), partial(task, *args, **kwargs))


def _run_noting(note: Path, task: Callable[[], Any]) -> Any:
    def append(warning: SketchWarning) -> None:
        with note.open("a") as file:
            file.write(pickle.dumps(warning).hex() + "\n")

    with terminal.warnings_to(append):
        return task()


def _write_note(path: Path, names: list[str]) -> None:
    path.write_text(json.dumps(names))


def _on_text(sketch: Sketch[Any], record: OnText) -> OnText | None:
    """What to do with columns of text: ``record`` them, or refuse them if features are named."""
    selection = internal.reader(sketch).selection
    known = internal.required_names(sketch)
    return partial(_leave_out, selection, known, record) if selection.features is None else None


def _leave_out(selection: Selection, known: Names, record: OnText, names: list[str]) -> None:
    if numeric := [name for name in names if name in known]:
        raise InputError(
            f"it lacks the known column {listed(numeric)} as numbers, and has it as text or empty",
            "if it has no value here, name all the columns to use with --features",
        )
    if targets := selection.split(names, strict=False)[1]:
        raise InputError(
            f"there is text or a date, not numbers, in {listed(targets)}",
            "choose numeric columns with --targets",
        )
    record(names)


def _rest(run: Run, source: Source, pieces: Sequence[files.Piece | None]) -> Iterator[Batch]:
    """The batches of one file, without the observations that the run has taken."""
    behind = run.rows
    by, dims, on_text = source.by, source.feature_dims, _on_text(run.sketch, run.leave_out)
    for piece in pieces:
        length = files.count_rows(piece, by, dims) if behind and piece else None
        if length is not None and length <= behind:
            behind -= length
            continue
        origin = "standard input" if piece is None else str(piece)
        if behind:
            origin += f" after its first {behind:,} {by}"
            if piece and (rest := files.after(piece, behind, by, dims)):
                piece, behind = rest, 0
        batches = source.file_batches(piece or standard_input(), on_text)
        behind = yield from _skipping(batches, behind, source, origin)


def _skipping(
    batches: Iterator[Batch], count: int, source: Source, origin: str | None
) -> Generator[Batch, None, int]:
    """The batches without their first ``count`` observations. Returns how many are left to skip."""
    for batch in batches:
        shape = (batch.a.data if isinstance(batch.a, NamedMatrix) else batch.a).shape
        if count < (length := shape[source.by == "columns"]):
            data = _without(batch.a, count, source.by) if count else batch.a
            weights = None if batch.weights is None else batch.weights[count:]
            groups = None if batch.groups is None else batch.groups[count:]
            rest = dataclasses.replace(batch, a=data, weights=weights, origin=origin, groups=groups)
            yield source.separated(rest)
        count = max(count - length, 0)
    return count


def _without(batch: Any, count: int, by: str) -> Any:
    if isinstance(batch, NamedMatrix):
        keys = None if batch.row_keys is None else batch.row_keys[count:]
        return dataclasses.replace(batch, data=_without(batch.data, count, by), row_keys=keys)
    return batch[count:] if by == "rows" else batch[:, count:]


def _pieces(path: Location | None, by: str, dims: int | None) -> Sequence[files.Piece | None]:
    if path is None:
        return [None]
    size = path.stat().st_size if path.is_file() else 0
    pieces = files.split(path, min(size // _PIECE_BYTES, _MOST_PIECES), by, dims)
    # A stored matrix can be read from any row on, so resuming it needs no pieces.
    return [files.Piece(path)] if pieces[0].span else pieces


def total_rows(inputs: Sequence[Location | None], by: str, dims: int | None) -> int | None:
    """The number of rows, if there is a terminal to show it on and every file tells its own."""
    if not (sys.stderr and sys.stderr.isatty()):
        return None
    counts = [None if path is None else files.count_rows(path, by, dims) for path in inputs]
    return None if None in counts else sum(count or 0 for count in counts)


def entries_of(inputs: Sequence[Location | None], arguments: Namespace) -> Entries | None:
    """The inputs as one long table, if ``--entries`` is given. It is read when first needed."""
    if not arguments.entries:
        return None
    pieces = [standard_input() if path is None else files.Piece(path) for path in inputs]
    return Entries(pieces, *arguments.entries)


def as_keys(names: list[str] | None, entries: Entries | None) -> list[Any] | None:
    """Names from the command line, as integers if the table's column keys are."""
    if not (names and entries) or isinstance(next(iter(column_keys(entries)), ""), str):
        return names
    return [int(name) if re.fullmatch(r"-?[0-9]+", name) else name for name in names]
