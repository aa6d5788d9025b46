"""Notes on columns that seem to be taken for features by mistake.

Ids and timestamps may dominate a factorization, and a long table's keys may call for ``--entries``.
"""

from __future__ import annotations

import contextlib
import csv
import io
import math
import re
import shlex
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.errors import InputError, SketchError
from streamsketch.inputs.entries.events import parsed_keys
from streamsketch.inputs.selection import Keys
from streamsketch.inputs.sources import KeepingSource
from streamsketch.inputs.values.columns import plain_keys
from streamsketch.io import files
from streamsketch.io.formats import format_of
from streamsketch.io.locations import Location
from streamsketch.lowrank.factorization import Factorization

_ALONE = 0.9  # the squared loading at which a component is in effect one column
_MOST_NOTES = 3
_LEAST_ROWS = 20  # fewer can have the moments of a counter by chance
_WORDS = {
    "an id": {"id", "ids", "uid", "uuid", "key", "pk", "serial", "zip", "postcode"},
    "a counter": {"index", "idx", "row", "rowid", "rownum", "counter", "seq", "step", "unnamed"},
    "a time": {"time", "timestamp", "ts", "date", "datetime", "epoch", "year", "created"},
}
_SECONDS_SINCE_1970 = (6e8, 2.5e9)  # from 1989 to 2049
_KEY_WORDS = {
    *("id", "uid", "key", "user", "customer", "visitor", "session", "item", "product", "sku"),
    *("movie", "song", "track", "artist", "book", "isbn", "doc", "document", "word", "term"),
    *("row", "col", "column", "source", "src", "target", "dst", "cell", "gene", "userid", "itemid"),
}
_LEAST_KEYS = 10  # a column with fewer distinct values is more likely a grade or a class
_NAMING = ("entries", "features", "targets", "keep", "weights", "group_by")
_SAMPLE_ROWS = 2**16


def notes(result: Factorization, centered: bool, scaled: bool, by: str) -> Iterator[str]:
    """Notes on features that dominate the result. With ``by="columns"`` they are a file's rows."""
    word = "column" if by == "rows" else "row"
    loadings = result.components**2
    if (width := loadings.shape[1]) < 2:
        return
    shares = result.explained_variance_ratio @ loadings  # no more than each column's true share
    found: dict[int, str] = {}
    for k, j in enumerate(loadings.argmax(axis=1).tolist()):
        is_alone = loadings[k, j] > _ALONE and result.explained_variance[k] > 0
        if is_alone and (look := _look(result, k, j, centered)):
            what = f"looks like {look}, and component {k} is in effect that {word} alone"
            found[j] = f"{what} ({shares[j]:.0%} of the variance)"
    # With few columns, one often holds over half the variance. So it must also dwarf the others.
    j = int(shares.argmax())
    if shares[j] > max(0.5, 10 * (1 - shares[j]) / (width - 1)):
        found.setdefault(j, f"holds {shares[j]:.0%} of the variance")
    for j, what in list(found.items())[:_MOST_NOTES]:
        name = f"#{j}" if result.features is None else repr(result.features[j])
        leave = "leave it out with --exclude"
        if result.features is None:
            leave = "drop it from the file (--exclude needs names)"
        weigh = f"give all {word}s the same weight with --scale"
        if scaled:
            weigh = "add --center to --scale" if not centered else ""
        cure = f"{leave}, or {weigh}" if weigh else f"{leave}, since --scale does not remove it"
        yield f"the {word} {name} {what}; {cure}"


def words(name: str) -> set[str]:
    """The words of a name such as ``userId`` or ``created_at``, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def look_of_name(name: str) -> str | None:
    looks = (look for look, known in _WORDS.items() if words(name) & known)
    return None if name.endswith("]") else next(looks, None)


def _look(result: Factorization, k: int, j: int, centered: bool) -> str | None:
    """Guess what column j is from its name, or from its mean and its spread along component k."""
    name = "" if result.features is None else str(result.features[j])
    if look := look_of_name(name):
        return look
    size = math.sqrt(result.explained_variance[k]) * abs(result.components[k, j])
    size, rows = float(size * result.scale[j]), result.count
    if centered and (result.scale != 1).any():
        size = float(result.scale[j])
    counting = rows / math.sqrt(12 if centered else 3)
    if rows >= _LEAST_ROWS and math.isclose(size, counting, rel_tol=0.01 + 1 / rows):
        return "a counter"
    level = float(result.mean[j]) if centered else size
    first, last = _SECONDS_SINCE_1970
    is_recent = any(first < level / unit < last for unit in np.logspace(0, 9, 4))
    return "a time" if is_recent and (not centered or size < level / 3) else None


def long_table_note(path: Location | None, arguments: Namespace) -> str | None:
    """Suggest ``--entries`` if no option names columns, and the file begins as a long table."""
    is_chosen = any(getattr(arguments, name, None) for name in _NAMING)
    if path is None or is_chosen or (sample := _sample(path)) is None:
        return None
    names = [name for name in sample.schema.names if look_of_name(name) != "a time"]
    columns = {name: _as_keys(sample[name]) for name in names}
    keys = {name: column for name, column in columns.items() if column is not None}
    named = [name for name in keys if words(name) & _KEY_WORDS]
    likely = [name for name in keys if name in named or _looks_like_keys(keys[name])]
    if getattr(arguments, "rank", 0) > sample.num_columns:  # as it stands, the table is too narrow
        likely = likely if len(likely) == 2 else list(keys)[:2]
    if len(pair := named if len(named) == 2 else likely) != 2:
        return None
    # A column of row ids never repeats, and two columns of classes have few distinct pairs.
    pairs = pa.table([keys[name] for name in pair], ["a", "b"]).group_by(["a", "b"]).aggregate([])
    repeat = all(len(keys[name].unique()) < len(sample) for name in pair)
    if not repeat or (pair != named and 2 * len(pairs) <= len(sample)):
        return None
    types = {name: sample[name].type for name in names if name not in pair}
    values = [n for n, t in types.items() if pa.types.is_integer(t) or pa.types.is_floating(t)]
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(pair + values[:1])
    return (
        "this looks like a long table, with a line for each entry of a matrix; to sketch that "
        f"matrix and not these {sample.num_columns} columns, "
        f"give --entries {shlex.quote(text.getvalue())}"
    )


def _sample(path: Location) -> pa.RecordBatch | None:
    """The first rows of a table of three or four columns, or None without decoding any row."""

    def needed(names: Sequence[str]) -> list[str]:
        if len(names) not in (3, 4):
            raise InputError("it is no long table")
        return []

    # Whatever is wrong with the file is reported later, when it is read for the sketch.
    with contextlib.suppress(SketchError, *files.DAMAGE), warnings.catch_warnings(action="ignore"):
        kind = None if files.is_pipe(path) else format_of(files.locate(path)[0])
        if kind is None or kind.open_matrix or kind.shape:
            return None
        part = next(KeepingSource("rows", needed, "skip", keep=Keys(["*"])).of(path), None)
        if part is not None and part.kept is not None and part.kept.num_columns in (3, 4):
            kept = part.kept[:_SAMPLE_ROWS]
            columns = map(_typed, kept.columns) if part.is_text else kept.columns
            return pa.record_batch(list(columns), kept.schema.names)
    return None


def _typed(texts: pa.Array) -> pa.Array:
    """A text file's cells as integers, floats or text."""
    if pa.types.is_integer((cells := parsed_keys(texts)).type):
        return cells
    with contextlib.suppress(pa.ArrowInvalid):
        if not pc.all(pc.utf8_is_digit(cells)).as_py():  # as ids with leading zeros are
            return cells.cast(pa.float64())
    return cells


def _as_keys(column: pa.Array) -> pa.Array | None:
    column = plain_keys(column)
    if column.type in (pa.string(), pa.large_string(), pa.string_view()):
        return None if column.null_count else column.cast(pa.large_string())
    return column if pa.types.is_integer(column.type) and not column.null_count else None


def _looks_like_keys(column: pa.Array) -> bool:
    """Whether a column has many distinct values, which are text or count up from about zero."""
    if len(distinct := column.unique()) < _LEAST_KEYS:
        return False
    if not pa.types.is_integer(column.type):
        return True
    numbers = np.asarray(distinct)
    return bool(0 <= numbers.min() <= numbers.max() // 20 + 1 and numbers.max() < 50 * len(numbers))
