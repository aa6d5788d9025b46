"""How numbers are spelled. The patterns suit both Python's ``re`` and Arrow's RE2."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamsketch.errors import InputError, Phrase

MISSING = frozenset(
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "-nan", "NULL", "null", "None", "\\N"]
)
TRUE = ["true", "True", "TRUE"]
FALSE = ["false", "False", "FALSE"]

_SIGN = "[-+−]?"
_EXPONENT = "(?:[eE][-+−]?[0-9]+|[dD][-+][0-9]{2,3})?"  # Fortran writes 1.5D+02.
_SPACERS = " \u00a0\u202f\u2009'’"  # Between thousands, and never a decimal mark.
_LEADING = "[1-9][0-9]{0,2}"
_INFINITY = f"{_SIGN}(?i:inf|infinity)"
_UNIT = "(?:[A-Z]{0,2}[$€£¥₹₩₽]|%|USD|EUR|GBP|CHF|JPY|kr\\.?|zł)"
_DIGITS = f"(?:[0-9]+(?:(?:[.,{_SPACERS}][0-9]{{2,3}})*[.,{_SPACERS}][0-9]{{3}})?)"
_GAP = "[ \u00a0\u202f]*"

# Whatever a person would call a number, readable or not: 1.5, 1,234, $12, (7), 40%, ="3".
NUMERAL = (
    f"(?:'|=\")?[-+−–(]?{_GAP}(?:{_UNIT}{_GAP})?[-+−(]?"
    f'(?:{_DIGITS}(?:[.,][0-9]*)?|[.,][0-9]+){_EXPONENT}(?:{_GAP}{_UNIT})?[-)"]?'
)
# Such as 1,234: either a decimal, or a whole number with a thousands separator.
AMBIGUOUS = f"{_SIGN}{_LEADING}[.,][0-9]{{3}}"
# What a numeric column may hold besides numerals.
SPECIAL = "|".join([_INFINITY, *TRUE, *FALSE])
SPREADSHEET_ERROR = "#[A-Z/0]+[!?]|#{3,}"

_BRACKETED = re.compile(r"[\[({](.*)[\])}]", re.DOTALL)
_numeral = re.compile(f"{NUMERAL}|{SPECIAL}")


def is_number(cell: str) -> bool:
    return _numeral.fullmatch(cell) is not None


def is_readable(cell: str) -> bool:
    """Whether a cell has a value under one of the decimal marks."""
    return any(re.fullmatch(_spelling(mark), cell) for mark in ".,")


def is_text(cell: str) -> bool:
    return cell not in MISSING and not is_number(cell)


def list_length(cell: str) -> int:
    """How many numbers a cell lists, as Python, NumPy, JSON or PostgreSQL print them, or else 0."""
    found = _BRACKETED.fullmatch(cell)
    words = found[1].replace(",", " ").split() if found else []
    is_list = len(words) > 1 and all(is_number(word) or word in ("...", "nan") for word in words)
    return len(words) if is_list else 0


def tidy(cells: pa.Array) -> pa.Array:
    """The cells trimmed, with null for each that marks a missing value."""
    cells = pc.utf8_trim_whitespace(cells)
    return pc.if_else(pc.is_in(cells, pa.array(MISSING)), None, cells)


def matching(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(cells, f"^(?:{pattern})$")
    return np.asarray(found.fill_null(False))


def decimal_mark(cells: pa.Array, trust_points: bool) -> str | None:
    """The decimal mark that most cells show beyond doubt, or ``None`` if no cell does.

    >>> decimal_mark(pa.array(["1,234", "0,5"]), False), decimal_mark(pa.array(["1.234"]), False)
    (',', None)
    """
    votes = {
        mark: int((showing_mark(cells, mark) | matching(cells, grouped(mark))).sum())
        for mark in ".,"
    }
    # Count 1.234 as a decimal, unless a cell such as 1.200,5 has points between thousands.
    if trust_points and not matching(cells, r".*\..*,.*")[showing_mark(cells, ",")].any():
        votes["."] += int(matching(cells, AMBIGUOUS.replace("[.,]", "[.]")).sum())
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def showing_mark(cells: pa.Array, mark: str) -> NDArray[np.bool_]:
    """Which cells hold this decimal mark, where it cannot be meant to set thousands apart."""
    marked = matching(cells, _spelling(mark)) & matching(cells, f".*[{mark}].*")
    return marked & ~matching(cells, AMBIGUOUS)


def grouped(mark: str, once: bool = False) -> str:
    """A pattern for 1,200.5 and 1,200,000 if the mark is a point. With ``once``, also 1,200."""
    group = "(?:,[0-9]{3})" if mark == "." else "(?:[.][0-9]{3})"
    return f"{_SIGN}{_LEADING}(?:{group}+[{mark}][0-9]*|{group}{{{2 - once},}}){_EXPONENT}"


def to_numbers(cells: pa.Array, mark: str | None, has_groups: bool = False) -> pa.Array:
    """The values of trimmed cells, with null for each that is no number or is ambiguous.

    If thousands are known to be marked, as ``has_groups`` tells, 1,200 is not ambiguous.
    """
    cells = pc.if_else(matching(cells, _spelling(mark, has_groups)), cells, None)
    thousands = {".": ",", ",": ".", None: ""}[mark]
    cells = pc.replace_substring_regex(cells, f"[{_SPACERS}{thousands}]", "")
    cells = pc.replace_substring(pc.replace_substring(cells, ",", "."), "−", "-")
    return pc.replace_substring_regex(cells, "[dD]", "e").cast(pa.float64())


def refusal(cell: str, mark: str | None) -> InputError:
    """The error for a cell that `to_numbers` could not read."""
    if re.fullmatch(AMBIGUOUS, cell):
        return InputError(
            f"{cell!r} could be a decimal or have a thousands separator",
            "save the file with decimal points, no thousands separators and "
            "commas between the cells",
        )
    if mark and re.fullmatch(_spelling("," if mark == "." else "."), cell):
        cause = f"{cell!r} lacks the decimal mark of other cells, {mark!r}"
        return InputError(cause, "use one mark throughout")
    if is_number(cell):
        cure = "save it without currency, percent or other formatting"
        return InputError(f"{cell!r} is not a plain number", cure)
    return InputError(
        f"{cell!r} is not a number",
        "correct the cell",
        Phrase("empty it and use {missing:skip}"),
        Phrase("leave the column out with {features}"),
    )


def _spelling(mark: str | None, has_groups: bool = False) -> str:
    """A pattern for the numbers that are unambiguous, given the decimal mark."""
    whole = f"(?:[0-9]+|{_LEADING}(?:[{_SPACERS}][0-9]{{3}})+)"
    if mark is None:
        return f"{_SIGN}{whole}{_EXPONENT}|{_INFINITY}"
    plain = f"{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return f"{_SIGN}(?:{plain}){_EXPONENT}|{grouped(mark, has_groups)}|{_INFINITY}"
