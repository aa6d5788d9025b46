"""A long table of (row, column, value) as a source of sparse rows."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from scipy import sparse

from streamsketch.checks import settings
from streamsketch.errors import InputError, Phrase, SketchError
from streamsketch.inputs import containers
from streamsketch.inputs.containers.base import Container, Needed
from streamsketch.inputs.entries.events import Roles, read_events
from streamsketch.inputs.entries.grouping import Grouped, group
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.inputs.sources import is_one_shot, opened
from streamsketch.kernels.threads import new_lock


class Entries:
    """Sparse rows made from a long table that has a line for each entry, in any order.

    Give it wherever a source goes. Rows and features come in the order of their keys. A row's
    entries must all be in one `Entries`, so split shards by row key, never by time.

    At first use it sorts the table into temporary files in ``TMPDIR``, which take up to 24 bytes
    for each entry, beside the row keys. Only the column keys must fit in memory. Later passes read
    those files, and do not see changes to the table. The files are deleted with this object, or
    after an error.

    Parameters
    ----------
    source
        A table, files, an array, a database cursor, a stream of tables, dicts or tuples, or a
        function that returns one of those.
    row, column
        The names of the two columns of keys, or their positions in tuples or an array. Each row
        key is an observation, and begins its line of `Factorization.scores`. Each column key names
        a feature.
    value
        The name of the column of numbers. Repeats add up. By default each entry counts as 1.
        A null follows the sketch's ``missing``: ``"skip"`` drops the whole row, and ``"zero"`` and
        ``"mean"`` add nothing to other values of its cell.

    Notes
    -----
    Keys are integers or strings, and never null. In a text file they are integers only if all are
    written plainly and fit one 64-bit type, so ``007`` stays text. A fitted model takes ``7`` and
    ``"7"`` for the same column key. A fit or a merge keeps them apart, and warns.

    Examples
    --------
    >>> import pyarrow as pa
    >>> import streamsketch as ss
    >>> plays = pa.table({"user": ["bo", "al", "bo"], "song": [7, 7, 7]})
    >>> entries = ss.Entries(plays, "user", "song")
    >>> ss.factorize(entries, 1).scores(entries).read_all().to_pydict()
    {'user': ['al', 'bo'], 'component_0': [1.0, 2.0]}
    """

    def __init__(
        self, source: object, row: str | int, column: str | int, value: str | int | None = None
    ) -> None:
        self._source = source
        self._roles = Roles(
            settings.column("row", row),
            settings.column("column", column),
            None if value is None else settings.column("value", value),
        )
        if len(set(self._roles)) < 3:
            raise SketchError("row, column and value must be different columns")
        self._grouped: Grouped | None = None
        self._files: list[Any] = []
        self._lock, self._reader = new_lock(), 0  # the id of the process that read the source

    def __repr__(self) -> str:
        names = ", ".join(repr(name) for name in self._roles if name is not None)
        return f"Entries(<{type(self._source).__name__}>, {names})"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy does not share the temporary file, and groups the table again."""
        return Entries, (self._source, *self._roles)

    def _rows(self) -> Grouped:
        with self._lock:
            # A forked process would share the file's position with its parent.
            if self._grouped is None or self._reader != os.getpid():
                if self._reader and is_one_shot(self._source):
                    raise InputError(
                        "the source of these Entries can be read only once, and has been begun",
                        "make new Entries from a fresh one",
                    )
                self._grouped, self._reader = None, os.getpid()
                source = opened(self._source)
                self._grouped = group(read_events(source, self._roles, self._files.append))
            return self._grouped


def column_keys(entries: Entries) -> Names:
    """The names of the features. This groups the table, if that has not been done yet."""
    return entries._rows().names


class _Adapter(Container):
    types = ((__name__, "Entries"),)
    is_scan = True

    def open(self) -> NamedMatrix:
        batches = list(self.slices("rows"))
        data = sparse.vstack([batch.data for batch in batches], "csr")
        return self._batch(pa.concat_arrays([b.row_keys.column(0) for b in batches]), data)

    def slices(self, by: str, needed: Needed = list) -> Iterator[Any]:
        if by != "rows":
            raise InputError(
                Phrase("Entries give rows, so use {by:rows}"), "to transpose, swap the keys"
            )
        return (self._batch(keys, data) for keys, data in self.value._rows())

    shards = slices

    def files(self) -> list[Any]:
        self.value._rows()
        return list(self.value._files)

    def _batch(self, keys: pa.Array, data: Any) -> NamedMatrix:
        row_keys = pa.record_batch([keys], [str(self.value._roles.row)])
        return NamedMatrix(data, self.value._rows().names, open=True, row_keys=row_keys)


containers.ADAPTERS.insert(0, _Adapter)
