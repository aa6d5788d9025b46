"""A file that is one JSON document, which may hold a whole table where a record is expected."""

from __future__ import annotations

import contextlib
import json
from typing import Any

from streamsketch.inputs.files.plaintext.lines import Lines

CONVERT = 'convert it with pandas.read_json(path).to_parquet("data.parquet")'
_LOAD = 'json.load(open(path, "rb"))'


def conversion(lines: Lines) -> str | None:
    """If these lines, a whole file, look like a table in one document, how to convert it."""
    document = None
    with contextlib.suppress(ValueError, RecursionError):
        document = json.loads("\n".join(lines.texts))
    if isinstance(document, list):
        return CONVERT
    if not isinstance(document, dict):
        return None
    nested = {key: value for key, value in document.items() if isinstance(value, list | dict)}
    tables = [key for key, value in nested.items() if _holds_rows(value)]
    if not tables and len(nested) < min(len(document), 2):
        return None  # a record of single values, and at most one vector
    if document.keys() == {"schema", "data"}:  # this and the next are forms that pandas writes
        table = 'pandas.read_json(path, orient="table")'
    elif tables == ["data"] and {"columns"} < document.keys() <= {"columns", "index", "data"}:
        table = 'pandas.read_json(path, orient="split")'
    elif tables:
        key = max(tables, key=lambda key: len(document[key]))
        table = f"pandas.DataFrame({_LOAD}[{key!r}])"
    else:
        table = f"pandas.DataFrame({_LOAD})" + ".T" * _is_by_row(document)
    return f'convert it with {table}.to_parquet("data.parquet")'


def _is_by_row(document: dict[str, Any]) -> bool:
    """Whether the outer keys number the rows, as where pandas writes ``orient="index"``."""
    first = document.get("0")
    return isinstance(first, dict) and "0" not in first


def _holds_rows(value: list[Any] | dict[str, Any]) -> bool:
    members = value if isinstance(value, list) else list(value.values())
    return bool(members) and isinstance(members[0], list | dict)
