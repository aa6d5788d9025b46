"""Where the scores of a source go: to an Arrow reader, or to a file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa

from streamsketch.display.progress import progress_bar
from streamsketch.errors import Phrase, SketchError, listed
from streamsketch.inputs.containers import is_file
from streamsketch.inputs.sources import is_one_shot
from streamsketch.io.atomic import enclosing, identity
from streamsketch.io.locations import Location, PathOrURL, location
from streamsketch.scoring.scorer import Scorer
from streamsketch.storage import tables


def reader(scorer: Scorer, source: Any, progress: bool) -> pa.RecordBatchReader:
    def batches() -> Iterator[pa.RecordBatch]:
        with progress_bar(progress, "rows") as advance:
            for batch in scorer.batches(scorer.source().parts(source)):
                advance(batch.num_rows)
                yield batch

    return pa.RecordBatchReader.from_batches(*scorer.in_one_schema(batches(), _is_at_hand(source)))


def write(scorer: Scorer, source: Any, path: PathOrURL, progress: bool) -> None:
    """Score ``source`` into a file, which may not be one of the files that are read."""
    target = location(path).expanduser()
    if (suffix := target.suffix.lower()) not in tables.SUFFIXES:
        raise SketchError(f"{str(target)!r} must end in one of {listed(tables.SUFFIXES)}")
    if scorer.keep and suffix == ".npy":
        raise SketchError(
            "a .npy file holds only the scores", "to keep columns, write .parquet, .arrow or .csv"
        )
    if scorer.style.as_list and suffix in (".npy", ".csv"):
        cure = Phrase("for {as_list!s}, write .parquet or .arrow")
        raise SketchError(f"a {suffix} file holds no lists", cure)
    taken = {identity(target), *enclosing(target)}

    def check_input(file: Location) -> None:
        if identity(file) in taken:
            raise SketchError(
                f"{str(target)!r} is an input, or lies in one, and would be overwritten",
                "give another path",
            )

    batches = scorer.batches(scorer.source(check_input).parts(source))
    write_batches(scorer, batches, target, progress, _is_at_hand(source))


def _is_at_hand(source: Any) -> bool:
    return (is_file(source) or isinstance(source, list | tuple)) and not is_one_shot(source)


def write_batches(
    scorer: Scorer,
    batches: Iterable[pa.RecordBatch],
    path: Location,
    progress: bool,
    at_hand: bool,
    total: int | None = None,
) -> int:
    """Write batches that ``scorer`` made, and return their number of rows."""
    rows = 0

    def counted(batch: pa.RecordBatch) -> pa.RecordBatch:
        nonlocal rows
        rows += batch.num_rows
        advance(batch.num_rows)
        return batch

    with progress_bar(progress, "rows", total) as advance:
        schema, conformed = scorer.in_one_schema(map(counted, batches), at_hand)
        tables.write(schema, conformed, path, scorer.schema.names)
    return rows
