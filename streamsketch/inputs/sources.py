"""A whole stream, as a sequence of batches of bounded size."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, listed, warn, worded
from streamsketch.inputs import containers, convert
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.containers import (
    adapt,
    corpora,
    dicts,
    frames,
    is_container,
    is_file,
    plain,
)
from streamsketch.inputs.containers.base import cut
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.numerics.arrays import Array
from streamsketch.storage.locations import Location


class RowColumns(NamedTuple):
    """The columns that name and weigh the rows of a stream. Neither is a feature."""

    keys: str | None = None
    weights: str | None = None

    def checked(self, by: str) -> set[str]:
        """The names that are given, for a sketch that reads in this direction."""
        for role, name in self._asdict().items():
            if name is not None and not isinstance(name, str):
                raise InputError(
                    f"for a stream, {role} is the name of a column, not {name!r:.60}; "
                    f"give update() the {role} themselves"
                )
        if self.weights is not None and by != "rows":
            raise InputError(worded("{weights} names a column of a table, and needs {by:rows}"))
        return {name for name in self if name is not None}


NO_ROW_COLUMNS = RowColumns()


@dataclass(frozen=True)
class Source:
    """How to read a stream for one sketch.

    ``needed`` picks the columns to decode, which include the ``roles``.
    ``pairs`` tells that the sketch takes a B. ``sift`` sees the elements of an iterable first,
    and passes on those that it does not deal with itself.
    """

    by: str
    needed: Callable[[Sequence[str]], list[str]]
    missing: str
    roles: RowColumns = NO_ROW_COLUMNS
    pairs: bool = False
    feature_dims: int | None = None
    sift: Callable[[Iterable[Any]], Iterable[Any]] = iter

    def batches(self, source: Any) -> Iterator[Batch]:
        return map(self.separated, self._batches(source))

    def separated(self, batch: Batch) -> Batch:
        """The batch with its keys and weights taken out of its columns."""
        keys, weights = self.roles
        weights = weights if batch.weights is None else None  # AnnData's come apart already
        if keys is None and weights is None:
            return batch
        table, found = convert.by_name(convert.open_batch(batch.a, self.feature_dims)), {}
        named = [*table.names, *table.index] if isinstance(table, Columns) else []
        if not isinstance(table, Columns) or (table.originals is None and not table.strict):
            raise _absent("weights" if keys is None else "keys", keys or weights, batch, [])
        if keys is not None:
            if keys not in named or table.originals is None:
                raise _absent("keys", keys, batch, named)
            found["keys"] = table.originals([keys]).column(0)
        if weights is not None:
            if weights not in named:
                raise _absent("weights", weights, batch, named)
            found["weights"] = convert.number_column(table, weights)
        if table.strict and not (batch.pruned or batch.origin):
            self.needed(table.names)  # a misspelt exclude shows only while all columns are there
        used = {*self.roles} - {None}
        rest = dataclasses.replace(table, names=[n for n in table.names if n not in used])
        return dataclasses.replace(batch, a=rest, pruned=True, **found)

    def file_batches(
        self, file: Any, on_text: Callable[[list[str]], None] | None = None
    ) -> Iterator[Batch]:
        """The batches of a path, a piece or an open stream, before they are `separated`."""
        from streamsketch.inputs import files

        (keys, weights), dims = self.roles, self.feature_dims
        is_path = isinstance(file, Location | files.Piece)
        if weights and is_path and weights in files.observation_columns(file, dims):
            for part, columns in files.read_annotated(file, [weights], self.needed, dims):
                values = convert.number_column(adapt(pa.table(columns)).open(), weights)
                yield Batch(part, weights=values, origin=str(file))
            return
        options: dict[str, Any] = {"missing": self.missing, "keys": keys, "on_text": on_text}
        for part in files.read(file, self.needed, by=self.by, feature_dims=dims, **options):
            yield Batch(part, origin=str(file))

    def _batches(self, source: Any) -> Iterator[Batch]:
        if is_file(source) or plain.is_open_file(source):
            return self._files(source)
        if containers.is_nested(source):
            parts = cut(source, len(source), len(source) * len(source[0]))
            return map(Batch, parts if self.by == "rows" and not self.feature_dims else [source])
        if containers.is_stream(source):
            return self._elements(source)
        if not is_container(source):
            raise plain.refusal(source, "an iterable of batches, an array, a table or file paths")
        if adapt(source).is_vector():
            cure = "x.to_frame()" if hasattr(source, "to_frame") else "it a second dimension"
            warn(
                f"a {type(source).__name__} of one dimension is read as one observation; "
                f"for an observation from each number, give {cure}"
            )
        return self._container(source)

    def _elements(self, source: Any) -> Iterator[Batch]:
        collated_by, warned = dicts.collation(source), False
        for element in self.sift(source):
            if type(element) not in (np.ndarray, pa.RecordBatch):
                element = dicts.unpack(element, collated_by, self.pairs)
                if not warned and (warned := corpora.looks_like_document(element)):
                    warn(f"each list of pairs is read as rows of two columns; {corpora.ADVICE}")
                if frames.has_index(element):  # warn once, and not for each row
                    if not warned:
                        frames.warn_of_index()
                    warned = True
                    element = tuple(element)
            if is_container(element):
                yield from self._container(element)
            elif containers.is_pair(element):
                yield Batch(*element)
            elif is_file(element) or plain.is_open_file(element):
                yield from self._files(element)
            else:
                yield Batch(element)

    def _files(self, source: Any) -> Iterator[Batch]:
        from streamsketch.inputs import files

        source = files.OpenFile(source) if plain.is_open_file(source) else source
        for file in (
            [source] if isinstance(source, files.Piece | files.OpenFile) else files.expand(source)
        ):
            yield from self._file(file)

    def _file(self, file: Any) -> Iterator[Batch]:
        return self.file_batches(file)

    def _container(self, source: Any) -> Iterator[Batch]:
        container = adapt(source, self.feature_dims)
        pruned = self.by == "rows" and container.columns() is not None
        parts = container.slices(self.by, self._columns)
        if (name := self.roles.weights) and (beside := container.annotation(name)) is not None:
            return _weighed(parts, convert.number_column(adapt(beside).open(), name))
        return (Batch(part, pruned=pruned) for part in parts)

    def _columns(self, names: Sequence[str]) -> list[str]:
        return self.needed(names)


def _absent(role: str, name: str | None, batch: Batch, columns: Sequence[Any]) -> InputError:
    cure = worded(
        f"stream tables that have it, or give update() the {role} themselves", f"drop --{role}"
    )
    setting = worded(f"{role}=", f"--{role} ")
    return InputError(
        f"{setting}{name!r} names a column, but {batch.origin or 'a batch'} has no such column"
        + (f" among {listed(columns)}; check the spelling" if columns else f"; {cure}")
    )


def _weighed(parts: Iterable[NamedMatrix], weights: Array) -> Iterator[Batch]:
    for part in parts:
        own, weights = np.split(weights, [part.data.shape[0]])
        yield Batch(part, weights=own)


def is_one_shot(source: Any) -> bool:
    """Whether reading the source uses it up, as with a generator or a pipe."""
    parts = source if isinstance(source, list | tuple) else [source]
    return any(
        isinstance(part, Iterator | pa.RecordBatchReader) or _is_pipe(part) for part in parts
    )


def _is_pipe(part: Any) -> bool:
    if not isinstance(part, str | Path):
        return False
    from streamsketch.inputs import files

    with contextlib.suppress(OSError, ValueError):  # a bad path is explained when it is read
        return files.is_pipe(Path(part))
    return False
