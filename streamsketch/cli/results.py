"""What the command gives for a sketch: a report or JSON, and the files of ``-o`` and ``--plot``."""

from __future__ import annotations

import importlib
import json
import math
from typing import Any

import numpy as np

from streamsketch import result_files, summaries
from streamsketch.checks import limits
from streamsketch.cli import terminal
from streamsketch.comparing.comparison import Comparison
from streamsketch.completion.result import Completion
from streamsketch.core import internal
from streamsketch.core.bundle import Bundle
from streamsketch.core.result import Result
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.counting.morris import MorrisCounter
from streamsketch.display.summary import WIDTH, Summary, as_lines, summarize
from streamsketch.errors import SketchError, listed
from streamsketch.io.atomic import replacing
from streamsketch.io.locations import Location
from streamsketch.lowrank.factorization import Factorization
from streamsketch.products.base import ProductSketch
from streamsketch.products.product import Product
from streamsketch.regression.model import LinearModel
from streamsketch.regression.ridge import Ridge
from streamsketch.scoring.models import Model

Shown = Sketch[Any] | Result


def check(sketch: Shown, output: Location | None, plot: Location | None) -> None:
    """Refuse an ``output`` or a ``plot`` that this sketch or result, as it is now, cannot give."""
    tabular = output is not None and result_files.is_parquet(output)
    if isinstance(sketch, Bundle) and (plot or tabular):
        raise SketchError(
            "a plot or a Parquet file holds one result",
            f"choose one of {listed(internal.members(sketch))} with --member",
            *["write them all as .npz"] * (plot is None),
        )
    if isinstance(sketch, ProductSketch | Product) and tabular:
        shape = sketch.shape if isinstance(sketch, Product) else internal.widths(sketch)
        height, width = shape[0], shape[-1]
        what = f"the dense {height:,} x {width:,} product for Parquet"
        # Three copies are held at once: the array, its table and the encoded file.
        limits.check_memory(3 * 8 * height * width, what, "write its factors as .npz")
    for each in _with_members(sketch) if output else ():
        if not _has_file(each):
            cause = f"a {type(each).__name__} has no file for -o to write"
            raise SketchError(cause, "use --json instead")
    if plot and (isinstance(sketch, MorrisCounter | Count) or _is_plain_model(sketch)):
        raise SketchError(f"a {type(sketch).__name__} has no spectrum to draw", "drop --plot")
    if plot:
        try:
            importlib.import_module("streamsketch.display.figures")
        except ImportError as error:
            raise SketchError(str(error)) from None


def _with_members(sketch: Shown) -> list[Shown]:
    members = internal.members(sketch).values() if isinstance(sketch, Bundle) else ()
    return [sketch, *(each for member in members for each in _with_members(member))]


def _is_plain_model(shown: Shown) -> bool:
    """Whether it is, or gives, a model that has neither a plot nor a file for ``-o``."""
    return isinstance(shown, Model | Ridge) and not isinstance(shown, Factorization)


def _has_file(shown: Shown) -> bool:
    return not (isinstance(shown, Comparison) or _is_plain_model(shown))


def write(result: Any, output: Location | None, plot: Location | None) -> None:
    if output:
        result_files.write(result, output)
    if plot:
        with replacing(plot) as file:
            result.plot().savefig(file, format="png", dpi=150)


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
        terminal.write(json.dumps(_strict(facts_of(sketch, result) | more), allow_nan=False) + "\n")
    else:
        terminal.write(
            "".join(f"{line}\n" for line in as_lines(_summary(sketch, result, WIDTH, largest)))
        )


def facts_of(sketch: Shown, result: Any) -> dict[str, Any]:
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
        facts["members"] = {name: facts_of(member, result[name]) for name, member in members}
    elif isinstance(result, Factorization):
        names = ["relative_error", *result_files.SPECTRUM, "passes", "route", "resolved"]
        names.append("sampled")
        facts |= {"width": len(result.mean)} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Product):
        names = ["relative_error", "targets", "shape"]
        facts |= {"width": result.shape[0]} | {name: getattr(result, name) for name in names}
    elif isinstance(result, LinearModel):
        names = ["targets", "alpha", "cv_error", "r2", "intercept", "coef"]
        facts |= {"width": result.coef.shape[1]} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Completion):
        names = ["explained_variance", "noise_variance", "passes", "mean", "components"]
        facts |= {"width": len(result.mean)} | {name: getattr(result, name) for name in names}
    elif isinstance(result, Count):
        facts["value"] = result.value
    elif isinstance(result, Comparison):
        names = ["score", "variance_ratio", "mean_shift", "directions"]
        facts |= {"count": internal.tree(result)["counts"][-1], "width": len(result.mean_shift)}
        # JSON has null for an infinite score too, so the verdict is given beside it.
        facts["unusual"] = None if result.score is None else result.score > 1
        facts |= {name: getattr(result, name) for name in names}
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
        cure = "-o writes" if _has_file(result) else "--json gives"
        summary.note += f"; {cure} them all" * bool(summary.note)
    if isinstance(sketch, Sketch):
        own = summaries.heading(sketch, width)
        summary.title, summary.facts = own.title, own.facts | summary.facts | own.facts
    if isinstance(sketch, Bundle):
        summary.members = [
            summaries.as_member(name, _summary(member, result[name], width - 2))
            for name, member in internal.members(sketch).items()
        ]
    return summary
