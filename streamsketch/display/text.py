"""Users' names and values as short, harmless text, measured in a terminal's columns."""

from __future__ import annotations

import itertools
import unicodedata
from collections.abc import Iterable

_MOST_ITEMS, _ITEM_COLUMNS = 5, 40


def printable(text: object) -> str:
    r"""The text, with every character that a terminal would act on spelled out.

    >>> print(printable("[red]größe\x1b[2J\n"))
    [red]größe\x1b[2J\n
    """
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def columns(text: str) -> int:
    """The width of printable text. A wide character takes two columns, and an accent none."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def shortened(text: str, most: int) -> str:
    """Cut the middle out of text wider than ``most``, since names often differ at the end.

    >>> shortened("temperature_sensor_017", 15)
    'temperat..._017'
    """
    if columns(text) <= most:
        return text
    tail = _start(text[::-1], (most - 3) // 3)[::-1]
    return f"{_start(text, most - 3 - columns(tail))}...{tail}"


def joined(items: Iterable[str], most: int) -> list[str]:
    """As many of the first items as fit in ``most`` columns, with ", " between them."""
    items = list(items)
    ends = itertools.accumulate(columns(item) + 2 for item in items)
    return items[: sum(end - 2 <= most for end in ends)]


def brief(value: object) -> str:
    """A short ``repr``.

    >>> brief([f"x{j}" for j in range(2000)])
    "['x0', 'x1', 'x2', and 1,997 more]"
    """
    if not isinstance(value, list | tuple):
        return shortened(printable(repr(value)), _ITEM_COLUMNS)
    if len(value) > _MOST_ITEMS:
        return f"[{', '.join(map(brief, value[:3]))}, and {len(value) - 3:,} more]"
    return f"[{', '.join(map(brief, value))}]"


def _start(text: str, most: int) -> str:
    ends = itertools.accumulate(map(columns, text))
    return text[: sum(1 for _ in itertools.takewhile(lambda end: end <= most, ends))]
