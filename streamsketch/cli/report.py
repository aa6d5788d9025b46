"""What the command says about a sketch: its facts, as JSON or as a short report."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from streamsketch import result_files, summaries
from streamsketch.cli.terminal import write
from streamsketch.core import internal
from streamsketch.core.bundle import Bundle
from streamsketch.core.result import Result
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.display.summary import WIDTH, Summary, as_lines, summarize
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.product import Product

Shown = Sketch[Any] | Result


def result_of(sketch: Shown) -> Any:
    """The sketch's result, with None for one that has no data, also inside a bundle."""
    if isinstance(sketch, Result):
        return sketch
    if isinstance(sketch, Bundle):
        return {name: result_of(member) for name, member in internal.members(sketch).items()}
    return sketch.finalize() if sketch.count else None


def show(sketch: Shown, result: Any, as_json: bool, top: int | None, **more: Any) -> None:
    """Print the report, or the JSON, which also holds ``more``. ``top`` is that of ``--top``."""
    largest = None
    if top and result is not None:
        largest = summaries.largest(result, top)
        more |= {"top": largest, "top_entries": summaries.entries_of(result, averaged=True)[0]}
    if as_json:
        write(json.dumps(_strict(_facts(sketch, result) | more), allow_nan=False) + "\n")
    else:
        write("".join(f"{line}\n" for line in as_lines(_summary(sketch, result, WIDTH, largest))))


def _facts(sketch: Shown, result: Any) -> dict[str, Any]:
    facts = {
        "type": type(sketch).__name__,
        "count": getattr(sketch, "count", None),
        "skipped": getattr(sketch, "skipped", None),
        "features": getattr(result, "features", None),
        "error": getattr(result, "error", None),
    }
    if isinstance(sketch, Sketch) and sketch.metadata:
        facts["metadata"] = sketch.metadata
    if isinstance(sketch, Bundle):
        members = internal.members(sketch).items()
        facts["members"] = {name: _facts(member, result[name]) for name, member in members}
    elif isinstance(result, Factorization):
        names = ["relative_error", *result_files.SPECTRUM, "passes", "route", "resolved"]
        facts |= {"width": len(result.mean)} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Product):
        names = ["relative_error", "targets", "shape"]
        facts |= {"width": result.shape[0]} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Count):
        facts["value"] = result.value
    return facts


def _strict(value: Any) -> Any:
    """The value in JSON's own types, with null for infinity and NaN."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _summary(sketch: Shown, result: Any, width: int, top: Any = None) -> Summary:
    """The result's summary, under the sketch's own title and count if there is a sketch."""
    summary = Summary("")
    if isinstance(result, Product):
        summary = summaries.of_product(result, width, averaged=True, top=top)
        summary.note += "; --top N lists its largest entries" * bool(summary.note)
    elif isinstance(result, Result):
        summary = summarize(result, width)
        summary.note += "; -o writes them all" * bool(summary.note)
    if isinstance(sketch, Sketch):
        own = summaries.heading(sketch, width)
        summary.title, summary.facts = own.title, own.facts | summary.facts | own.facts
    if isinstance(sketch, Bundle):
        summary.members = [
            summaries.as_member(name, _summary(member, result[name], width - 2))
            for name, member in internal.members(sketch).items()
        ]
    return summary
