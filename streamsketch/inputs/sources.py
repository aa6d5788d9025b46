"""A whole stream as batches of bounded size: for a sketch, or with kept columns for scoring."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, Phrase, Setting, listed, warn
from streamsketch.inputs import containers, convert, key_columns, selection
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.containers import adapt, corpora, dicts, frames, is_file, plain, tables
from streamsketch.inputs.containers.base import cut
from streamsketch.inputs.identity import written_key_ids
from streamsketch.inputs.named import Columns, NamedMatrix
from streamsketch.inputs.selection import Keys, Patterns
from streamsketch.inputs.values.foreign import is_from
from streamsketch.inputs.values.numbers import from_array
from streamsketch.io.locations import Location, is_pipe
from streamsketch.io.records import FileBatch, OnText, Picker, Request
from streamsketch.io.streams import OpenFile
from streamsketch.numerics.arrays import Array

# What each setting of ``missing`` means for the cells of a text file.
EMPTY_CELLS = {"error": "refuse", "skip": "drop", "mean": "impute", "zero": "zero"}
_GIVE_TABLES = "give tables, frames or dicts"


class RowColumns(NamedTuple):
    """The columns that name and weigh the rows of a stream. Neither is a feature."""

    keys: str | None = None
    weights: str | None = None

    def checked(self, by: str) -> set[str]:
        """The names that are given, for a sketch that reads in this direction."""
        for role, name in self._asdict().items():
            if name is not None and not isinstance(name, str):
                raise InputError(
                    f"for a stream, {role} is the name of a column, not {name!r:.60}",
                    f"give update() the {role} themselves",
                )
        if self.weights is not None and by != "rows":
            raise InputError(Phrase("{weights} names a column of a table, and needs {by:rows}"))
        return {name for name in self if name is not None}


NO_ROW_COLUMNS = RowColumns()


@dataclass(frozen=True)
class Source:
    """How to read a stream for one sketch.

    ``needed`` picks the columns to decode, which include the ``roles`` and the ``groups``,
    the key columns of a `Grouped`. ``exclude`` has the patterns by which it leaves columns out.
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
    groups: tuple[str, ...] = ()
    exclude: Patterns = ()

    def batches(self, source: Any) -> Iterator[Batch]:
        return map(self.separated, self._batches(source))

    def separated(self, batch: Batch) -> Batch:
        """The batch with its keys, weights and groups taken out of its columns."""
        keys, weights = self.roles
        weights = weights if batch.weights is None else None  # AnnData's are separate already
        groups = self.groups if batch.groups is None else ()
        if keys is None and weights is None and not groups:
            return batch
        table = convert.by_name(convert.open_batch(batch.a, self.feature_dims))
        found: dict[str, Any] = {}
        named = [*table.names, *table.index] if isinstance(table, Columns) else []
        if groups:
            found["groups"] = key_columns.of_table(table, groups, batch, named)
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
        if not (batch.pruned or batch.origin):
            found["unmatched"] = selection.excluded_in_vain(self.exclude, table.names)
        used = {*self.roles, *self.groups} - {None}
        rest = dataclasses.replace(table, names=[n for n in table.names if n not in used])
        return dataclasses.replace(batch, a=rest, pruned=True, **found)

    def file_batches(self, file: Any, on_text: OnText | None = None) -> Iterator[Batch]:
        """The batches of a path, a piece or an open stream, before they are `separated`."""
        from streamsketch.io import files

        keys, weights = self.roles
        is_beside = weights and weights in files.annotation_names(file, self.feature_dims)
        beside = [*self.groups, *([weights] if weights and is_beside else [])]

        def keep(names: Sequence[str]) -> list[str]:
            if absent := [name for name in self.groups if name not in names]:
                raise key_columns.absent_keys(absent, names, "it")
            return beside

        unmatched = set(self.exclude)

        def in_vain(names: Sequence[str]) -> Patterns:
            unmatched.intersection_update(found := selection.excluded_in_vain(self.exclude, names))
            return found

        asked = {"keep": keep if beside else None, "keys": keys, "on_text": on_text}
        for data, record in self._read(file, weights=weights, excluded_in_vain=in_vain, **asked):
            batch = Batch(data, origin=str(file), unmatched=tuple(unmatched))
            if record.is_text and keys and (place := data.schema.get_field_index(keys)) >= 0:
                batch.a = data.set_column(place, keys, written_key_ids(data[place]))
            if record.kept is not None and is_beside:
                batch.weights = convert.number_column(adapt(record.kept).open(), weights)
            has_groups = record.kept is not None and self.groups
            yield key_columns.of_file(batch, record, self.groups) if has_groups else batch

    def _read(self, file: Any, **asked: Any) -> Iterator[tuple[Any, FileBatch]]:
        """For each record of a file, its values as a batch that a sketch takes, and the record."""
        from streamsketch.io import files

        asked |= {"by": self.by, "feature_dims": self.feature_dims}
        asked["empty_cells"] = EMPTY_CELLS[self.missing]

        def needed(names: Sequence[str]) -> list[str]:
            return [
                name for name in self.needed(names) if name not in self.groups or name in self.roles
            ]

        for record in files.read(file, Request(needed, **asked)):
            data = record.values
            if record.names is not None or record.axes:
                with files.naming(file):
                    data = from_array(data).data
                data = NamedMatrix(data, record.names, record.is_open, axes=record.axes)
            yield data, record

    def _batches(self, source: Any) -> Iterator[Batch]:
        if is_file(source) or plain.is_open_file(source):
            return self._files(source)
        if containers.is_nested(source):
            parts = cut(source, len(source), len(source) * len(source[0]))
            return map(Batch, parts if self.by == "rows" and not self.feature_dims else [source])
        if containers.is_stream(source):
            return self._elements(source)
        if not containers.is_container(source):
            raise plain.refusal(source, "an iterable of batches, an array, a table or file paths")
        if adapt(source).is_vector():
            cure = "x.to_frame()" if hasattr(source, "to_frame") else "it a second dimension"
            warn(
                f"a {type(source).__name__} of one dimension is read as one observation",
                f"for an observation from each number, give {cure}",
            )
        return self._container(source)

    def _elements(self, source: Any) -> Iterator[Batch]:
        collated_by, warned = dicts.collation(source), False
        for element in self.sift(source):
            if type(element) not in (np.ndarray, pa.RecordBatch):
                element = dicts.unpack(element, collated_by, self.pairs)
                if not warned and (warned := corpora.looks_like_document(element)):
                    warn("each list of pairs is read as rows of two columns", corpora.ADVICE)
                if frames.has_index(element):  # warn once, and not for each row
                    if not warned:
                        frames.warn_of_index()
                    warned = True
                    element = tuple(element)
            if containers.is_container(element):
                yield from self._container(element)
            elif containers.is_pair(element):
                yield Batch(*element)
            elif is_file(element) or plain.is_open_file(element):
                yield from self._files(element)
            else:
                yield Batch(element)

    def _files(self, source: Any) -> Iterator[Batch]:
        from streamsketch.io import files

        source = OpenFile(source) if plain.is_open_file(source) else source
        is_one = isinstance(source, files.Piece | OpenFile)
        for file in [source] if is_one else files.expand(source):
            yield from self.file_batches(file)

    def _container(self, source: Any) -> Iterator[Batch]:
        container = adapt(source, self.feature_dims)
        columns = container.columns() if self.by == "rows" else None
        unmatched = selection.excluded_in_vain(self.exclude, columns or ())
        parts = container.slices(self.by, self._columns)
        batches = (Batch(part, pruned=columns is not None, unmatched=unmatched) for part in parts)
        if (name := self.roles.weights) and (beside := container.annotation(name)) is not None:
            weights = convert.number_column(adapt(beside).open(), name)
            batches = (dataclasses.replace(b, weights=own) for b, own in _beside(batches, weights))
        found = [each for each in map(container.annotation, self.groups) if each is not None]
        if found and len(found) == len(self.groups):
            groups = pa.record_batch([each.column(0) for each in found], list(self.groups))
            batches = (dataclasses.replace(b, groups=own) for b, own in _beside(batches, groups))
        return batches

    def _columns(self, names: Sequence[str]) -> list[str]:
        return self.needed(names)


def _absent(role: str, name: str | None, batch: Batch, columns: Sequence[Any]) -> InputError:
    given = Phrase("{setting}{value}", "setting and value", setting=Setting(role), value=repr(name))
    cause = given + f" names a column, but {batch.origin or 'a batch'} has no such column"
    if columns:
        return InputError(cause + f" among {listed(columns)}", "check the spelling")
    by_hand = Phrase(
        "give update() the {role} themselves", "give to update", role=role, setting=Setting(role)
    )
    return InputError(cause, Phrase("stream tables that have it", "give tables"), by_hand)


def _beside(batches: Iterable[Batch], rows: Array | pa.RecordBatch) -> Iterator[tuple[Batch, Any]]:
    """Pair each slice of a container with its share of ``rows``, which run over the whole."""
    start = 0
    for batch in batches:
        stop = start + (batch.a.data if isinstance(batch.a, NamedMatrix) else batch.a).shape[0]
        yield batch, rows[start:stop]
        start = stop


def is_one_shot(source: Any) -> bool:
    """Whether reading the source uses it up, as with a generator or a pipe."""
    parts = source if isinstance(source, list | tuple) else [source]
    return any(
        isinstance(part, Iterator) or tables.is_reader(part) or _is_pipe(part) for part in parts
    )


def opened(source: Any) -> Any:
    """The stream that a function of no arguments returns. Any other source is left as it is."""
    if not callable(source):
        return source
    try:
        return source()
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:  # it arose inside the function
            raise
        if isinstance(source, FunctionType | MethodType | functools.partial | type):
            raise InputError(
                f"a function that is a source is called without arguments ({error})",
                "bind its arguments with functools.partial",
            ) from None
    is_data = containers.is_stream(source) or containers.is_container(source)
    if is_data and not is_from(source, *plain.OPERATOR):  # a Product would be formed in each pass
        return source
    raise plain.refusal(source, "a source of rows, or a function that returns one")


def _is_pipe(part: Any) -> bool:
    with contextlib.suppress(OSError, ValueError):  # a bad path is explained when it is read
        return isinstance(part, str | Path) and is_pipe(Path(part))
    return False


@dataclass
class Part(Batch):
    """A batch and its ``kept`` columns. ``gaps`` marks a text file's rows of empty cells.

    If it ``is_text``, the kept columns are a text file's cells as written, whatever they hold.
    """

    kept: pa.RecordBatch | None = None
    gaps: Array | None = None
    is_text: bool = False


@dataclass(frozen=True)
class KeepingSource(Source):
    """A source that also reads the columns to ``keep``. ``on_file`` gets each path first."""

    keep: Patterns = ()
    on_file: Callable[[Location], None] = lambda path: None
    by_name: bool = False  # as in `Request`

    def __post_init__(self) -> None:
        if self.keep and self.by == "columns":
            raise InputError(Phrase("{keep!s} needs a model that reads {by:rows}"), "drop it")

    def parts(self, source: Any) -> Iterator[Part]:
        return _noticing_none(map(self._part, self.batches(source)), source)

    def of(self, file: Any) -> Iterator[Part]:
        """The parts of one path (which is not read as a glob), piece of a file or open stream."""
        return map(self._part, self.file_batches(file))

    def file_batches(self, file: Any, on_text: OnText | None = None) -> Iterator[Part]:
        from streamsketch.io import files

        path = file.path if isinstance(file, files.Piece) else file
        origin = str(file) if isinstance(path, Location | OpenFile) else "standard input"
        if isinstance(path, Location):
            self.on_file(files.locate(path)[0])
        keep: Picker = functools.partial(selection.kept_among, self.keep)
        if self.by == "rows" and (present := files.annotation_names(file, self.feature_dims)):
            names = selection.after_obs_names(self.keep, present)
            keep = lambda _: names  # noqa: E731
        asked = {"needs_numbers": not isinstance(self.keep, Keys), "by_name": self.by_name}
        for data, got in self._read(file, keep=keep, on_text=on_text, **asked):
            yield Part(data, origin=origin, kept=got.kept, gaps=got.blank_rows, is_text=got.is_text)

    def _container(self, source: Any) -> Iterator[Batch]:
        container = adapt(source)
        for path in container.files():
            if isinstance(path, str | Path):
                self.on_file(Path(path))
        batches = super()._container(source)
        if self.by != "rows":
            return batches
        if container.is_table and not len(source):
            batches = iter([Batch(source)])  # for the types of its kept columns
        if (kept := container.annotations(self.keep)) is None:
            return batches
        return (Part(batch.a, kept=own) for batch, own in _beside(batches, kept))

    def _columns(self, names: Sequence[str]) -> list[str]:
        wanted = {*self.needed(names), *selection.distinct_among(self.keep, names)}
        return [name for name in names if name in wanted]

    def _part(self, batch: Batch) -> Part:
        if batch.b is not None:
            raise InputError("a model scores one matrix", "of pairs, give (a for a, b in pairs)")
        part = batch if isinstance(batch, Part) else Part(batch.a)
        if isinstance(part.a, NamedMatrix) and (keys := part.a.row_keys) is not None:
            selection.distinct_among(self.keep, keys.schema.names)
            part.kept = keys
        if self.keep and part.kept is None:
            part.kept = selection.kept_from(adapt(part.a).open(), self.keep)
        if self.keep and part.kept is None:
            why = f"{part.origin or 'a batch'!r} has no named columns that can be kept"
            if isinstance(self.keep, Keys):
                raise selection.not_there(self.keep, self.keep, why, _GIVE_TABLES)
            cures = Phrase(_GIVE_TABLES, "give tables"), Phrase("drop {keep!s}")
            raise selection.not_there(self.keep, self.keep, why, *cures)
        return part


def _noticing_none(parts: Iterator[Part], source: Any) -> Iterator[Part]:
    is_empty = True
    for part in parts:
        is_empty = False
        yield part
    if is_empty and is_one_shot(source):
        warn(
            f"this {type(source).__name__} gave no rows. It can be read only once, so if the fit "
            "has used it up, open it again"
        )
