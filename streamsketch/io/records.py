"""What every reader takes and gives: one `Request` in, and `FileBatch` records out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import pyarrow as pa

from streamsketch.checks import gaps
from streamsketch.errors import InputError, Phrase, Words, listed, warn
from streamsketch.io.changes import Watch
from streamsketch.io.locations import Location
from streamsketch.numerics.arrays import Array, Matrix

OBS_NAMES = "obs_names"  # the annotation that names the rows of a matrix

Picker = Callable[[Sequence[str]], list[str]]  # chooses among the names of columns
OnText = Callable[[list[str]], None]

_LISTS = (pa.ListType, pa.LargeListType, pa.ListViewType, pa.LargeListViewType)
_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


class Axis(NamedTuple):
    """One dimension of an array, with its name and its coordinate values where it has them."""

    name: str | None
    length: int
    values: Array | None = None


class MapColumn(str):
    """The name of a column whose cells map keys to numbers. The keys name its features."""


@dataclass(frozen=True)
class FileBatch:
    """Consecutive observations of a file, whatever its format.

    ``values`` is an Arrow batch for a table, whose schema names the features, and else a dense or
    sparse matrix in the stored type. A matrix may have ``names`` for its columns, or the ``axes``
    that its features were flattened from. If it ``is_open``, a feature that it lacks is zero.

    ``kept`` has the columns that `Request.keep` chose. ``blank_rows`` marks the rows of delimited
    text that hold no value. ``is_text`` marks such text, whose kept columns and keys are strings.
    """

    values: pa.RecordBatch | Matrix
    names: tuple[str, ...] | None = None
    axes: tuple[Axis, ...] | None = None
    is_open: bool = False
    kept: pa.RecordBatch | None = None
    blank_rows: Array | None = None
    is_text: bool = False


class FilePart(NamedTuple):
    """Which file is being read, and which part of it. A stream has only a ``name``."""

    name: str = "standard input"  # for messages
    path: Location | None = None
    array: str | None = None  # the name after "::"
    run: range | None = None  # the row groups of Parquet, or the observations of a matrix
    thorough: bool = False  # whether to check every stored chunk, and to warn of what is odd
    watch: Watch | None = None  # is told of the files in a store that are read


@dataclass(frozen=True)
class Request:
    """What the caller asks of a file.

    ``keep`` chooses columns to pass through unconverted: a table's, or a matrix's annotations. If
    it is given, no row is left out. A blank row between rows of data then comes as nulls, and a
    table that has a schema but no rows gives an empty batch.

    ``empty_cells`` says what the caller does with an empty cell of a text file. For "refuse", the
    reader raises an error that names the line. Otherwise the cell is null or, for "zero", may be 0.
    """

    needed: Picker = list  # chooses the features, where the columns have names
    keep: Picker | None = None
    by_name: bool = False  # whether ``needed`` knows each column that it picks, as a model does
    needs_numbers: bool = True  # whether a table without a numeric feature is an error
    keys: str | None = None  # a needed column that names the rows, and so may hold text
    weights: str | None = None  # a needed column that weighs the rows, and so may have no gap
    on_text: OnText | None = None  # is told which columns of text are left out; None refuses them
    empty_cells: Literal["refuse", "drop", "impute", "zero"] = "drop"
    by: str = "rows"  # whether each row or each column of a matrix is an observation
    feature_dims: int | None = None  # how many of an array's last axes are flattened to features
    # Is shown the columns, and gives the names that were to be left out but are not among them.
    excluded_in_vain: Callable[[Sequence[str]], Collection[object]] = lambda names: ()
    file: FilePart = field(default_factory=FilePart)  # `files.read` fills this in for the reader

    def warn(self, cause: Words, *remedies: Words) -> None:
        """Give a warning that begins with the file's name."""
        warn(f"{self.file.name}: " + cause, *remedies)

    def cures_for_gap(self, column: str) -> Sequence[Words]:
        return gaps.FOR_FILES[:1] if column == self.weights else gaps.FOR_FILES

    def wanted(self, names: Sequence[str], labels: Collection[str] = ()) -> list[str]:
        """The columns to decode. Row ``labels`` are among them only if asked for by name."""
        self.excluded_in_vain(names)
        unasked = {label for label in labels if not self.insists_on([label], names)}
        return _picked(self.needed, [name for name in names if name not in unasked])

    def kept(self, names: Sequence[str]) -> list[str]:
        return _picked(self.keep, names) if self.keep else []

    def fits(self, names: Sequence[str]) -> bool:
        """Whether a table with these columns has all that is asked for by name."""
        try:
            self.kept(names)
            self.needed(names)
        except InputError:
            return False
        return not self.excluded_in_vain(names)

    def insists_on(self, some: Collection[str], names: Sequence[str]) -> bool:
        """Whether some of a table's columns are asked for, or left out, by name."""
        absent = set(some)
        if self.by_name:
            return not absent.isdisjoint(self.needed(names))
        rest = [name for name in names if name not in absent]
        if len(self.excluded_in_vain(rest)) > len(self.excluded_in_vain(names)):
            return True
        return not Request(self.needed).fits(rest)

    def without_text(self, wanted: Sequence[str], textual: Collection[str]) -> list[str]:
        """The wanted columns that hold numbers. The rest are reported, or else refused."""
        numeric = [name for name in wanted if name not in textual]
        text = [name for name in wanted if name in textual]
        if text and self.on_text is None:
            raise _not_numbers(text)
        if not numeric and self.needs_numbers:
            found = f" among {listed(text)}" if text else ""
            raise InputError(
                f"there is no numeric column{found}",
                "store numbers as numbers and, in a CSV, separate them with commas, semicolons, "
                "tabs or spaces",
            )
        if text and self.on_text is not None:
            self.on_text(text)
        return numeric

    def features(
        self, schema: pa.Schema, is_null: Callable[[str], bool] = lambda name: False
    ) -> list[str]:
        """The features to decode from a table that declares its types.

        A writer may give any type to a column without a value, so one that ``is_null`` is not
        refused as text.
        """
        wanted = self.wanted(data_columns(schema))
        textual = self._textual(schema)
        if self.on_text is None:
            textual = {name for name in textual.intersection(wanted) if not is_null(name)}
        return self.without_text(wanted, textual)

    def choose(
        self, schema: pa.Schema, is_null: Callable[[str], bool] = lambda name: False
    ) -> ChosenColumns:
        features, textual = self.features(schema, is_null), self._textual(schema)
        nulls = [name for name in features if name in textual]
        return ChosenColumns(features, self.kept(schema.names), nulls)

    def _textual(self, schema: pa.Schema) -> set[str]:
        return {column.name for column in schema if is_text(column.type)} - {self.keys}


class ChosenColumns(NamedTuple):
    """The features and the kept columns of a table. A column may be both.

    ``nulls`` are features whose type is text, so that any value in them is refused.
    """

    features: list[str]
    kept: list[str]
    nulls: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        """The columns to decode, each once."""
        return list(dict.fromkeys(self.features + self.kept))

    def of(self, table: pa.RecordBatch) -> FileBatch:
        if text := [name for name in self.nulls if table[name].null_count < len(table)]:
            raise _not_numbers(text)
        table = table.replace_schema_metadata(None)  # or pandas' would hide a column of its index
        kept = table.select(self.kept) if self.kept else None
        return FileBatch(table.select(self.features), kept=kept)

    def slices(self, table: pa.RecordBatch, rows: int) -> Iterator[FileBatch]:
        """Batches of at most so many rows, which are views of the table."""
        whole = self.of(table)
        for start in range(0, len(table), rows):
            kept = None if whole.kept is None else whole.kept[start : start + rows]
            yield FileBatch(whole.values[start : start + rows], kept=kept)

    def without_rows(self, schema: pa.Schema) -> FileBatch:
        return self.of(pa.record_batch([pa.nulls(0, kind) for kind in schema.types], schema=schema))


def _not_numbers(names: Sequence[str]) -> InputError:
    return InputError(
        f"there is text or a date, not numbers, in {listed(names)}",
        Phrase("choose the numeric columns with {features}"),
    )


def _picked(pick: Picker, names: Sequence[str]) -> list[str]:
    picked, counts = pick(names), Counter(names)
    if repeated := [name for name in dict.fromkeys(picked) if counts[name] > 1]:
        raise InputError(
            f"several columns are named {listed(repeated)}", "give each a name of its own"
        )
    return picked


def data_columns(schema: pa.Schema) -> list[str]:
    """The names in a schema, without those of a pandas index. Each map is a `MapColumn`."""
    described = b"pandas" in (schema.metadata or {})
    index = schema.pandas_metadata.get("index_columns", []) if described else []
    maps = {column.name for column in schema if is_map(column.type)}
    names = (n for n in schema.names if n not in index and not n.startswith("__index_level_"))
    return [MapColumn(name) if name in maps else name for name in names]


def is_map(kind: pa.DataType) -> bool:
    """Whether it is a map, or the list of keys and values that Polars makes of one."""
    entry = kind.value_type if isinstance(kind, _LISTS) else None
    is_pair = isinstance(entry, pa.StructType) and [f.name for f in entry] == ["key", "value"]
    return is_pair or isinstance(kind, pa.MapType)


def is_text(kind: pa.DataType) -> bool:
    """Whether a column holds strings, bytes or dates."""
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name == "pandas.period" or is_text(kind.storage_type)
    if hasattr(kind, "value_type"):  # Lists, dictionaries and run-end encodings.
        return is_text(kind.value_type)
    is_bytes = kind in _BYTES or pa.types.is_fixed_size_binary(kind)
    return bool(is_bytes or kind in _STRINGS or pa.types.is_temporal(kind))


def too_many_dimensions(shape: Sequence[int], how: str = "") -> InputError:
    """The error for an array of over two axes. ``how`` is what to do before reshaping it."""
    flatten = Phrase("; or flatten it with {how}x.reshape(len(x), -1)", "flatten", how=how)
    return InputError(
        f"expected one observation or a two-dimensional batch, got an array of shape {(*shape,)}",
        Phrase("give the sketch {feature_dims}{count}", "give axes", count=len(shape) - 1)
        + " if only the first axis runs over observations, as in (time, lat, lon)",
        Phrase("{feature_dims}1", "one axis")
        + " if only the last runs over features, as in (y, x, channel)"
        + flatten,
    )
