"""What the command says about a sketch: its facts, as JSON or as a short report."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from streamsketch.cli.terminal import printable
from streamsketch.core.bundle import Bundle
from streamsketch.core.result import Result
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.product import Product

Shown = Sketch[Any] | Result

_MOST_ROWS, _MOST_COLUMNS, _MOST_LOADINGS = 10, 5, 3
_NAME_CHARS, _TITLE_CHARS = 40, 200


def result_of(sketch: Shown) -> Any:
    """The sketch's result, with None for one that has no data, also inside a bundle."""
    if isinstance(sketch, Result):
        return sketch
    if isinstance(sketch, Bundle):
        return {name: result_of(member) for name, member in sketch._members.items()}
    return sketch.finalize() if sketch.count else None


def as_json(sketch: Shown, result: Any, **more: Any) -> str:
    return json.dumps(_strict(_facts(sketch, result) | more), allow_nan=False) + "\n"


def as_text(sketch: Shown, result: Any) -> str:
    return "".join(f"{printable(line)}\n" for line in _lines(sketch, result))


def _facts(sketch: Shown, result: Any) -> dict[str, Any]:
    facts = {
        "type": type(sketch).__name__,
        "count": getattr(sketch, "count", None),
        "skipped": sketch._offered - sketch.count if isinstance(sketch, Sketch) else None,
        "features": getattr(result, "features", None),
        "error": getattr(result, "error", None),
    }
    if isinstance(sketch, Bundle):
        members = sketch._members.items()
        facts["members"] = {name: _facts(member, result[name]) for name, member in members}
    elif isinstance(result, Factorization):
        names: tuple[str, ...]
        variances = ("explained_variance", "variance_error", "explained_variance_ratio")
        names = ("relative_error", "singular_values", *variances, "passes")
        facts |= {"width": len(result.mean)} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Product):
        names = ("relative_error", "targets", "shape")
        facts |= {"width": result.shape[0]} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Count):
        facts["value"] = result.value
    return facts


def _strict(value: Any) -> Any:
    """Only what JSON has. It has no infinity, so that becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lines(sketch: Shown, result: Any) -> Iterator[str]:
    if isinstance(sketch, Bundle | Result):
        yield type(sketch).__name__
    else:
        yield _shortened(sketch._call(), _TITLE_CHARS)
    if (count := getattr(sketch, "count", None)) is not None:
        skipped = sketch._offered - count if isinstance(sketch, Sketch) else 0
        yield f"observations  {count:,}" + (f" ({skipped:,} more skipped)" if skipped else "")
    if isinstance(sketch, Bundle):
        for name, member in sketch._members.items():
            title, *rest = _lines(member, result[name])
            yield from ["", f"{name}: {title}", *(f"  {line}".rstrip() for line in rest)]
    elif isinstance(result, Factorization):
        yield from _factorization(result)
    elif isinstance(result, Product):
        yield from _product(result)
    elif isinstance(result, Count):
        yield from _count(result)


def _factorization(result: Factorization) -> Iterator[str]:
    yield _names("features", result.features, len(result.mean))
    yield _error(result)
    if result.passes > 1:
        yield f"passes        {result.passes}"
    shares, doubts = result.explained_variance_ratio, result.variance_error
    rows = [
        [
            "component",
            "singular value",
            "variance",
            "±",
            "explained",
            "cumulative",
            "largest loadings",
        ]
    ]
    for k, component in enumerate(result.components[:_MOST_ROWS]):
        largest = np.argsort(-abs(component), kind="stable")[:_MOST_LOADINGS]
        loadings = (f"{_name(result.features, j)} {component[j]:+z.2f}" for j in largest)
        doubt = "?" if math.isnan(doubts[k]) else f"{doubts[k]:.2g}"
        variance = f"{result.explained_variance[k]:.{3 if doubts[k] > 0 else 6}g}"
        numbers = f"{result.singular_values[k]:.6g}", variance, doubt, f"{shares[k]:.1%}"
        rows.append([str(k), *numbers, f"{shares[: k + 1].sum():.1%}", ", ".join(loadings)])
    yield from _table(rows, "<>>>>><")
    if result.rank > _MOST_ROWS:
        yield f"{result.rank - _MOST_ROWS:,} more make it {shares.sum():.1%}; -o writes them all"


def _product(result: Product) -> Iterator[str]:
    height, width = result.shape
    yield _names("features", result.features, height)
    if result.targets != result.features or height != width:
        yield _names("targets", result.targets, width)
    yield _error(result)
    corner = result.left[:_MOST_ROWS]
    right = result._right
    corner = corner[:, :_MOST_COLUMNS] if right is None else corner @ right[:, :_MOST_COLUMNS]
    rows = [["", *(_name(result.targets, j) for j in range(corner.shape[1]))]]
    rows += [[_name(result.features, i), *map("{:.6g}".format, r)] for i, r in enumerate(corner)]
    yield from _table(rows, "<" + ">" * corner.shape[1])
    if corner.shape != result.shape:
        yield f"a corner of the {height:,} x {width:,} product; -o writes it all"


def _count(result: Count) -> Iterator[str]:
    if not np.ndim(result.value):
        yield f"estimate      {result.value:,.0f}"
        yield f"error         {result.error:,.0f}"
        return
    yield _names("features", result.features, len(result.value))
    rows = [["most often nonzero", "estimate", "error"]]
    for j in np.argsort(-result.value, kind="stable")[:_MOST_ROWS]:
        numbers = f"{result.value[j]:,.0f}", f"{result.error[j]:,.0f}"
        rows.append([_name(result.features, j), *numbers])
    yield from _table(rows, "<>>")


def _error(result: Factorization | Product) -> str:
    if isinstance(result, Product) and result.relative_error >= 1:
        return f"error         {result.error:.6g} (mostly noise: use a larger size)"
    return f"error         {result.error:.6g} ({100 * result.relative_error:.3g}% of the norm)"


def _names(label: str, names: Sequence[Hashable] | None, width: int) -> str:
    line = f"{label:<14}{width:,}"
    if names is None:
        return line
    shown = [_name(names, j) for j in range(min(width, _MOST_ROWS))]
    return f"{line}: {', '.join(shown)}{', ...' if width > len(shown) else ''}"


def _name(names: Sequence[Hashable] | None, place: Any) -> str:
    return _shortened(printable(f"#{place}" if names is None else names[place]), _NAME_CHARS)


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _table(rows: Sequence[Sequence[str]], alignments: str) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    yield ""
    for row in rows:
        cells = zip(row, alignments, widths, strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()
