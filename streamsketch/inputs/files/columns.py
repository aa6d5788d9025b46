"""Which columns of a table are decoded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import pyarrow as pa

from streamsketch.errors import InputError, listed
from streamsketch.inputs.tables import column_names


@dataclass(frozen=True)
class Request:
    """What the caller of ``read`` asks of a table.

    In delimited text, the ``keep`` columns follow the features as strings, exactly as written.
    With ``every_row``, a row of empty cells between data rows is a row of nulls, and not skipped.
    """

    needed: Callable[[Sequence[str]], list[str]] | None
    on_text: Callable[[list[str]], None] | None
    missing: str
    keys: str | None = None
    keep: Sequence[str] = ()
    every_row: bool = False

    def wanted(self, names: Sequence[str]) -> list[str]:
        wanted = list(names) if self.needed is None else self.needed(names)
        counts = Counter(names)
        if repeated := [name for name in dict.fromkeys(wanted) if counts[name] > 1]:
            raise InputError(
                f"several columns are named {listed(repeated)}; give each a name of its own"
            )
        return wanted

    def without_text(self, wanted: Sequence[str], textual: Collection[str]) -> list[str]:
        """The wanted columns that hold numbers. The rest are reported, or else refused."""
        numeric = [name for name in wanted if name not in textual]
        text = [name for name in wanted if name in textual]
        if text and self.on_text is None:
            raise InputError(
                f"there is text or a date, not numbers, in {listed(text)}; "
                "choose the numeric columns with features="
            )
        if not numeric:
            found = f" among {listed(text)}" if text else ""
            raise InputError(
                f"there is no numeric column{found}; store numbers as numbers and, in a CSV, "
                "separate them with commas, semicolons or tabs"
            )
        if text and self.on_text is not None:
            self.on_text(text)
        return numeric

    def choose(self, schema: pa.Schema) -> list[str]:
        """The columns to decode from a file that declares its types."""
        textual = {field.name for field in schema if _is_text(field.type)} - {self.keys}
        return self.without_text(self.wanted(column_names(schema)), textual)


def _is_text(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        dated = kind.extension_name == "pandas.period"
        return dated or _is_text(kind.storage_type)
    if hasattr(kind, "value_type"):  # Lists, dictionaries and run-end encodings.
        return _is_text(kind.value_type)
    return any(
        test(kind)
        for test in (
            pa.types.is_string,
            pa.types.is_large_string,
            pa.types.is_string_view,
            pa.types.is_binary,
            pa.types.is_large_binary,
            pa.types.is_binary_view,
            pa.types.is_fixed_size_binary,
            pa.types.is_temporal,
        )
    )
