"""From files and standard input into a sketch, starting wherever a run has got to."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from streamsketch.cli import terminal
from streamsketch.cli.checkpoint import Run
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs import files
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.named import NamedMatrix
from streamsketch.inputs.selection import Selection
from streamsketch.parallel.executor import sketch_parallel
from streamsketch.parallel.processes import process_pool
from streamsketch.parallel.sources import file_pieces

# A large Parquet file is read in pieces, so that a resumed run need not decode those behind it.
_PIECE_BYTES, _MOST_PIECES = 2**28, 64

_OnText = Callable[[list[str]], None]


def read(run: Run, inputs: Sequence[Path | None], after_batch: Callable[[], None]) -> None:
    """Feed the run's sketch the rest of the inputs, of which None is standard input."""
    pieces = [_pieces(path) for path in inputs]  # this finds a file of unknown type at once
    with progress_bar(True, "rows", total_rows(inputs)) as advance:

        def taken(rows: int) -> None:
            run.rows += rows
            advance(rows)
            after_batch()

        advance(run.sketch._offered)
        while run.file < len(inputs):
            run.sketch._take(_rest(run, pieces[run.file]), taken)
            run.file, run.rows = run.file + 1, 0


def read_in_workers(run: Run, inputs: Sequence[Path], workers: int) -> None:
    """Replace the run's empty sketch with that of the inputs."""
    selection = run.sketch._readers()[0].selection
    # Only sketches come back from workers, so they leave the text columns in files.
    with tempfile.TemporaryDirectory(prefix="streamsketch-") as folder:
        pieces = list(file_pieces(list(inputs)))
        notes = [Path(folder, str(number)) for number in range(len(pieces))]
        sources = [
            dataclasses.replace(piece, on_text=_on_text(selection, partial(_write_note, note)))
            for piece, note in zip(pieces, notes, strict=True)
        ]
        workers = min(workers, len(sources))
        with noting_pool(workers) as pool:
            run.sketch = sketch_parallel(
                run.sketch, sources, workers=workers, executor=pool, progress=True
            )
        for note in filter(Path.exists, notes):
            run.leave_out(json.loads(note.read_text()))


@contextlib.contextmanager
def noting_pool(workers: int) -> Iterator[Executor]:
    """Worker processes, whose warnings are given here at the end."""
    with tempfile.TemporaryDirectory(prefix="streamsketch-") as folder:
        try:
            with process_pool(workers) as pool:
                yield _Noting(pool, Path(folder))
        finally:
            for note in sorted(Path(folder).glob("*.warnings")):
                for line in note.read_text().split("\n")[:-1]:
                    warn(json.loads(line))


def standard_input() -> BinaryIO:
    if sys.stdin is None:
        raise InputError("standard input is closed; pipe the data in, or give its path")
    return sys.stdin.buffer


class _Noting(Executor):
    """Runs each task in a pool, with its warnings going to a file in a folder."""

    def __init__(self, pool: Executor, folder: Path) -> None:
        self._pool = pool
        self._notes = (folder / f"{number:09}.warnings" for number in itertools.count())

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._pool.submit(_run_noting, next(self._notes), partial(task, *args, **kwargs))


def _run_noting(note: Path, task: Callable[[], Any]) -> Any:
    def append(message: str) -> None:
        with note.open("a") as file:
            file.write(json.dumps(message) + "\n")

    with terminal.warnings_to(append):
        return task()


def _write_note(path: Path, names: list[str]) -> None:
    path.write_text(json.dumps(names))


def _on_text(selection: Selection, record: _OnText) -> _OnText | None:
    """Text columns are left out and recorded, but one that was asked for is an error."""
    return partial(_leave_out, selection, record) if selection.features is None else None


def _leave_out(selection: Selection, record: _OnText, names: list[str]) -> None:
    if targets := selection.split(names, strict=False)[1]:
        raise InputError(
            f"there is text or a date, not numbers, in {listed(targets)}; "
            "choose numeric columns with targets="
        )
    record(names)


def _batches(run: Run, piece: files.Piece | None) -> Iterator[Any]:
    source = run.sketch._source()
    return files.read(
        standard_input() if piece is None else piece,
        source.needed,
        on_text=_on_text(run.sketch._readers()[0].selection, run.leave_out),
        missing=source.missing,
    )


def _rest(run: Run, pieces: Sequence[files.Piece | None]) -> Iterator[Batch]:
    """The batches of one file, without the rows that the run has taken."""
    behind = run.rows
    for piece in pieces:
        length = files.count_rows(piece) if behind and piece else None
        if length is not None and length <= behind:
            behind -= length
            continue
        origin = "standard input" if piece is None else str(piece)
        if behind:
            origin += f" after its first {behind:,} rows"
            if piece and (rest := files.after(piece, behind)):
                piece, behind = rest, 0
        for batch in _batches(run, piece):
            length = (batch.data if isinstance(batch, NamedMatrix) else batch).shape[0]
            if behind < length:
                yield Batch(_without(batch, behind) if behind else batch, origin=origin)
            behind = max(behind - length, 0)


def _without(batch: Any, rows: int) -> Any:
    if isinstance(batch, NamedMatrix):
        return dataclasses.replace(batch, data=batch.data[rows:])
    return batch[rows:]


def _pieces(path: Path | None) -> Sequence[files.Piece | None]:
    if path is None:
        return [None]
    size = path.stat().st_size if path.exists() else 0
    pieces = files.split(path, min(size // _PIECE_BYTES, _MOST_PIECES))
    # A stored matrix can be entered at any row, and gains nothing from pieces.
    return [files.Piece(path)] if pieces[0].span else pieces


def total_rows(inputs: Sequence[Path | None], by: str = "rows") -> int | None:
    """The number of rows, if there is a terminal to show it on and every file tells its own."""
    if not (sys.stderr and sys.stderr.isatty()):
        return None
    total = 0
    for path in inputs:
        if path is None or (rows := files.count_rows(path, by)) is None:
            return None
        total += rows
    return total
