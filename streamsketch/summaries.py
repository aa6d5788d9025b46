"""What each sketch and result shows of itself, in the command's report and in a notebook."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from streamsketch.comparing.changes import LEAST_PERIODS
from streamsketch.comparing.comparison import Comparison
from streamsketch.completion.result import Completion
from streamsketch.core import internal
from streamsketch.core.bundle import Bundle
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.display.summary import LABEL_WIDTH, WIDTH, Summary, summarize, table_width
from streamsketch.display.text import columns, joined, printable, shortened
from streamsketch.lowrank.factorization import Factorization
from streamsketch.numerics.arrays import Array
from streamsketch.products.product import Product
from streamsketch.regression.model import LinearModel

_MOST_ROWS, _MOST_COLUMNS, _MOST_LOADINGS = 10, 5, 3
_NAME_COLUMNS, _HEADER_COLUMNS = 40, 20

Names = Sequence[Hashable] | None


def heading(sketch: Sketch[Any], width: int) -> Summary:
    """What is said of a sketch before any result: its call, its count and its metadata."""
    skipped = f" ({sketch.skipped:,} more skipped)" if sketch.skipped else ""
    facts = {"observations": f"{sketch.count:,}{skipped}"}
    if sketch.metadata:
        facts["metadata"] = shortened(printable(sketch.metadata), width - LABEL_WIDTH)
    title = "Bundle" if isinstance(sketch, Bundle) else internal.call(sketch)
    return Summary(printable(title), facts)


def as_member(name: str, summary: Summary) -> Summary:
    summary.title = f"{shortened(printable(name), _NAME_COLUMNS)}: {summary.title}"
    return summary


@summarize.register(Sketch)
def of_sketch(sketch: Sketch[Any], width: int = WIDTH) -> Summary:
    """It does not finalize, which can be slow and can warn."""
    summary = heading(sketch, width)
    if isinstance(sketch, MatrixSketch) and sketch.count:
        for label, side in zip(
            ("features", "targets"), sketch._driver.context.features, strict=False
        ):
            summary.facts[label] = _names(side.names, side.width, width)
    summary.facts["memory"] = f"{sketch.nbytes:,} byte" + "s" * (sketch.nbytes != 1)
    if isinstance(sketch, Bundle):
        members = list(internal.members(sketch).items())
        shown = members[:_MOST_ROWS]
        summary.members = [as_member(name, of_sketch(each, width - 2)) for name, each in shown]
        summary.note = f"the first {len(shown)} of {len(members):,} members" * (shown != members)
    return summary


@summarize.register
def of_factorization(result: Factorization, width: int = WIDTH) -> Summary:
    resolved = result.rank if result.resolved is None else result.resolved
    facts = {
        "observations": f"{result.count:,}",
        "features": _names(result.features, len(result.mean), width),
        "error": _error(result.error, result.relative_error),
        "route": result.route or "unknown",
        "resolved": "unknown" if result.resolved is None else f"{resolved:,} of {result.rank:,}",
    }
    facts["resolved"] += "; those marked ? may be wrong" * (resolved < result.rank)
    if result.sampled < 1:
        facts["sampled"] = f"{100 * result.sampled:.3g}% of the observations were multiplied"
    if result.passes > 1:
        facts["passes"] = str(result.passes)
    shares, errors = result.explained_variance_ratio, result.variance_error
    table = [["component", "singular value", "variance", "±", "explained", "cumulative"]]
    for k in range(min(result.rank, _MOST_ROWS)):
        error = "?" if math.isnan(errors[k]) else f"{errors[k]:.2g}"
        is_rough = errors[k] > 1e-4 * result.explained_variance[k]
        variance = f"{result.explained_variance[k]:.{3 if is_rough else 6}g}"
        numbers = f"{result.singular_values[k]:.6g}", variance, error, f"{shares[k]:.1%}"
        table.append([f"{k}{' ?' * (k >= resolved)}", *numbers, f"{shares[: k + 1].sum():.1%}"])
    _add_loadings(table, result.components, result.features, width)
    more = result.rank - _MOST_ROWS
    note = f"{more:,} more make it {shares.sum():.1%}" if more > 0 else ""
    return Summary(f"Factorization of rank {result.rank:,}", facts, table, "<>>>>><", note)


@summarize.register
def of_product(
    result: Product, width: int = WIDTH, averaged: bool = False, top: Any = None
) -> Summary:
    """A corner of the product or, in its place, the table ``top``, which `largest` gave.

    With ``averaged``, a centered product is shown as its `covariance` would be.
    """
    (height, breadth), (entries, divisor) = result.shape, entries_of(result, averaged)
    facts = {"observations": f"{result.count:,}"}
    facts["features"] = _names(result.features, height, width)
    if result.targets != result.features or height != breadth:
        facts["targets"] = _names(result.targets, breadth, width)
    if entries != "products":
        facts["entries"] = entries
    # The largest entries can stand out of an estimate that is noise as a whole.
    facts["error"] = _error(result.error / divisor, result.relative_error, warns=top is None)
    if entries == "correlations" and result.error:  # only then have all entries the same unit
        facts["per entry"] = f"±{result.error / divisor / math.sqrt(height * breadth):.2g}"
    if top is not None:
        table = [["feature", "target", "value"]]
        for entry in top:
            pair = (entry["feature"], result.features), (entry["target"], result.targets)
            labels = (_label(f"#{name}" if names is None else name) for name, names in pair)
            table.append([*labels, f"{entry['value']:.6g}"])
        return Summary("Product", facts, table, "<<>")
    count = min(breadth, _MOST_COLUMNS)
    corner = (result @ np.eye(breadth, count))[:_MOST_ROWS] / divisor
    style = "z.3f" if entries == "correlations" else ".6g"
    table = [["", *(_name(result.targets, j, _HEADER_COLUMNS) for j in range(count))]]
    table += [
        [_name(result.features, i), *(f"{x:{style}}" for x in r)] for i, r in enumerate(corner)
    ]
    while table_width(table) > width:
        table, count = [row[:-1] for row in table], count - 1
    is_whole = (len(corner), count) == result.shape
    note = "" if is_whole else f"a corner of the {height:,} x {breadth:,} matrix"
    return Summary("Product", facts, table, "<" + ">" * count, note)


def entries_of(result: Product, averaged: bool) -> tuple[str, float]:
    """What the entries that `of_product` shows are, and what it divides the product's by."""
    origin = result._origin
    divisor = result._weight.divisor if averaged and origin.centered and not origin.averaged else 1
    if origin.centered and (averaged or origin.averaged):
        return "correlations" if origin.scaled else "covariances", divisor
    done = ["centered"] * origin.centered + ["scaled"] * origin.scaled
    entries = f"products of {' and '.join(done)} features" if done else "products"
    return entries + " over n - 1" * origin.averaged, divisor


def largest(result: Product, n: int) -> list[dict[str, Any]]:
    """The rows of ``result.top(n)``, with covariances or correlations if it is centered."""
    divisor = entries_of(result, averaged=True)[1]
    return [entry | {"value": entry["value"] / divisor} for entry in result.top(n).to_pylist()]


@summarize.register
def of_count(result: Count, width: int = WIDTH) -> Summary:
    if not isinstance(result.value, np.ndarray) or not isinstance(result.error, np.ndarray):
        return Summary(
            "Count", {"estimate": f"{result.value:,.0f}", "error": f"{result.error:,.0f}"}
        )
    table = [["most often nonzero", "estimate", "error"]]
    for j in np.argsort(-result.value, kind="stable")[:_MOST_ROWS]:
        numbers = f"{result.value[j]:,.0f}", f"{result.error[j]:,.0f}"
        table.append([_name(result.features, j), *numbers])
    facts = {"features": _names(result.features, len(result.value), width)}
    return Summary("Count", facts, table, "<>>")


@summarize.register
def of_comparison(result: Comparison, width: int = WIDTH) -> Summary:
    (*usual, own), score, shift = result._counts.tolist(), result.score, result.mean_shift
    facts = {
        "observations": f"{own:,}",
        "reference": f"{sum(usual):,} in {len(usual):,} period{'s' * (len(usual) != 1)}",
        "features": _names(result.features, len(shift), width),
        "score": f"none, with under {LEAST_PERIODS} periods",
        "mean shift": _loadings(shift, result.features, width - LABEL_WIDTH, ".3g"),
    }
    if score is not None:
        facts["score"] = f"{score:.3g} ({'unusual' if score > 1 else 'over 1 is unusual'})"
    table = [["direction", "variance ratio"]]
    table += [[str(k), f"{r:.3g}"] for k, r in enumerate(result.variance_ratio[:_MOST_ROWS])]
    _add_loadings(table, result.directions, result.features, width)
    count = len(result.directions)
    note = f"the first {_MOST_ROWS} of {count:,} directions" * (count > _MOST_ROWS)
    return Summary("Comparison", facts, table, "<><", note)


@summarize.register
def of_linear_model(result: LinearModel, width: int = WIDTH) -> Summary:
    count, breadth = result.coef.shape
    facts = {
        "observations": f"{result.count:,}",
        "features": _names(result.features, breadth, width),
        "alpha": f"{result.alpha:.6g}",
    }
    if (errors := result.cv_error) is not None:
        facts["alpha"] += f", the best of {len(errors):,}"
        facts["cv error"] = f"{errors.min():.6g}"
    table = [["target", "r2", "intercept"]]
    for k, intercept in enumerate(result.intercept[:_MOST_ROWS]):
        name = _name(result.targets, k, _HEADER_COLUMNS)
        table.append([name, f"{result.r2[k]:z.4g}", f"{intercept:z.6g}"])
    _add_loadings(table, result.coef, result.features, width, "coefficients", ".3g")
    note = f"the first {_MOST_ROWS} of {count:,} targets" * (count > _MOST_ROWS)
    return Summary("LinearModel", facts, table, "<>><", note)


@summarize.register
def of_completion(result: Completion, width: int = WIDTH) -> Summary:
    facts = {
        "observations": f"{result.count:,}",
        "features": _names(result.features, len(result.mean), width),
        "noise": f"a variance of {result.noise_variance:.3g}",
        "passes": str(result.passes),
    }
    table = [["component", "variance"]]
    table += [[str(k), f"{v:.3g}"] for k, v in enumerate(result.explained_variance[:_MOST_ROWS])]
    _add_loadings(table, result.components, result.features, width)
    note = f"the first {_MOST_ROWS} of {result.rank:,} components" * (result.rank > _MOST_ROWS)
    return Summary(f"Completion of rank {result.rank:,}", facts, table, "<><", note)


def _add_loadings(
    table: list[list[str]],
    vectors: Array,
    names: Names,
    width: int,
    what: str = "loadings",
    style: str = ".2f",
) -> None:
    """Fill the rest of the width with each vector's largest entries."""
    free = width - table_width(table) - 2
    table[0].append(f"largest {what}")
    for row, vector in zip(table[1:], vectors, strict=False):
        row.append(_loadings(vector, names, free, style))


def _error(error: float, relative: float, warns: bool = False) -> str:
    if warns and relative >= 1:
        return f"{error:.6g} (mostly noise: use a larger size)"
    return f"{error:.6g} ({100 * relative:.3g}% of the norm)"


def _loadings(component: Array, names: Names, width: int, style: str = ".2f") -> str:
    """The largest loadings, as many as fit in ``width`` columns."""
    order = np.argsort(-abs(component), kind="stable")[:_MOST_LOADINGS]
    most = min(width - len(f" {component[order[0]]:+z{style}}"), _NAME_COLUMNS)
    return ", ".join(
        joined((f"{_name(names, j, most)} {component[j]:+z{style}}" for j in order), width)
    )


def _names(names: Names, count: int, width: int) -> str:
    """The number of features and the first names, for a line of ``width`` with its label."""
    if not names:
        return f"{count:,}"
    start = f"{count:,}: "
    free = width - LABEL_WIDTH - columns(start) - len(", ...")
    shown = joined((_label(name) for name in names[:_MOST_ROWS]), free)
    return start + ", ".join(shown + ["..."] * (len(shown) < count))


def _name(names: Names, place: Any, most: int = _NAME_COLUMNS) -> str:
    return _label(f"#{place}" if names is None else names[place], most)


def _label(name: Hashable, most: int = _NAME_COLUMNS) -> str:
    return shortened(printable(name), most)
