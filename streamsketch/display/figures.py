"""Figures, from plain arrays. They need the plot extra, and no display."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from streamsketch.display.text import printable, shortened
from streamsketch.numerics.arrays import Array

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; install the plot extra, as in pip install ".[plot]"'
    ) from error

_MOST_MAPS, _MAPS_IN_A_ROW = 6, 3
_MOST_BARS, _NAME_COLUMNS = 10, 24
_MOST_RATIO = 1e4
_Axis = tuple[str | None, int, Array | None]  # its name, its length and its coordinates


def spectrum_and_shares(
    values: Array, ratios: Array, errors: Array, relative_error: float, resolved: int | None
) -> Figure:
    """Plot singular values and explained variance. ``errors`` are the deviations of ``ratios``."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"Rank {len(values)}, relative error {relative_error:.3g}")
    spectrum, shares = figure.subplots(1, 2)
    _draw_spectrum(spectrum, values)
    ranks = np.arange(len(values))
    shares.bar(ranks, ratios, color="C0", alpha=0.5, label="each")
    shares.plot(ranks, ratios.cumsum(), ".-", color="C1", label="cumulative")
    if (errors > 0).any():
        shares.errorbar(ranks, ratios, errors, fmt="none", color="black", label="± its error")
    if resolved is not None and resolved < len(values):
        for axes in (spectrum, shares):
            band = {"facecolor": "none", "edgecolor": "C3", "hatch": "//", "alpha": 0.35}
            axes.axvspan(resolved - 0.5, len(values) - 0.5, label="unresolved", **band)
    shares.set(xlabel="component", ylabel="explained variance", ylim=(0, 1.02))
    shares.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    shares.grid(alpha=0.3)
    shares.legend()
    return figure


def add_maps(figure: Figure, maps: Array, ratios: Array, dimensions: Sequence[_Axis]) -> None:
    """Draw the leading components as images, under the panels that the figure has."""
    titles = [f"component {k}: {ratio:.1%}" for k, ratio in enumerate(ratios)]
    add_images(figure, maps, titles, dimensions)


def add_images(
    figure: Figure, maps: Array, titles: Sequence[str], dimensions: Sequence[_Axis]
) -> None:
    """Draw the first few maps, under the panels that the figure has."""
    maps = maps[:_MOST_MAPS]
    across = min(len(maps), _MAPS_IN_A_ROW)
    cells = _cells_below(figure, -(-len(maps) // across), across)
    (y_name, _, y), (x_name, _, x) = dimensions
    for k, values in enumerate(maps):
        axes = figure.add_subplot(cells[k], facecolor="0.75")  # NaN cells show this grey
        peak = float(np.abs(np.nan_to_num(values)).max(initial=0)) or 1.0
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
        if x is not None and y is not None and _is_scale(x) and _is_scale(y):
            image: Any = axes.pcolormesh(x, y, values, shading="nearest", **colours)
        else:
            image = axes.imshow(values, aspect="auto", interpolation="nearest", **colours)
        axes.set_title(titles[k], fontsize="medium")
        axes.set_xlabel(printable(x_name or ""), parse_math=False)
        axes.set_ylabel(printable(y_name or ""), parse_math=False)
        figure.colorbar(image, ax=axes)


def add_loadings(
    figure: Figure, direction: Array, shift: Array, names: Sequence[Hashable] | None
) -> None:
    """Draw the largest entries of a direction and of a shift, under the figure's panels."""
    cells = _cells_below(figure, 1, 2)
    for k, (title, values) in enumerate(
        {"shift of the mean": shift, "direction 0": direction}.items()
    ):
        axes, order = figure.add_subplot(cells[k]), np.argsort(-abs(values))[:_MOST_BARS]
        labels = (printable(f"#{j}" if names is None else names[j]) for j in order)
        places = np.arange(len(order))
        axes.barh(places, values[order], color="C0", alpha=0.5)
        axes.set_yticks(places, [shortened(x, _NAME_COLUMNS) for x in labels], parse_math=False)
        axes.set_title(title, fontsize="medium")
        axes.locator_params(axis="x", nbins=4)
        axes.invert_yaxis()
        axes.grid(alpha=0.3, axis="x")


def _cells_below(figure: Figure, down: int, across: int) -> Any:
    """Make the figure taller, and return a grid of new cells under its panels."""
    panels = list(figure.axes)
    figure.set_figheight(figure.get_figheight() + 2.6 * down)
    grid = figure.add_gridspec(2, 1, height_ratios=[3.6, 2.6 * down])
    top = grid[0].subgridspec(1, len(panels))
    for j, panel in enumerate(panels):
        panel.set_subplotspec(top[j])
    return grid[1].subgridspec(down, across)


def _is_scale(values: Array) -> bool:
    """Whether coordinates are numbers that rise or fall throughout."""
    if values.dtype.kind not in "if" or len(values) < 2:
        return False
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def spectrum_and_error(values: Array, error: float, relative_error: float) -> Figure:
    """Plot a product's singular values, with a line at its Frobenius error."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    figure.suptitle(f"Product, relative error {relative_error:.3g}")
    axes = figure.subplots()
    _draw_spectrum(axes, values)
    if error:
        axes.axhline(error, color="C3", linestyle="--", label="Frobenius error")
        axes.legend()
    return figure


def changes_and_ratios(changes: Array, score: float | None, ratios: Array) -> Figure:
    """Plot variance ratios and, if there is a score, the periods' changes. The current is last."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle("Comparison" if score is None else f"Comparison, score {score:.3g}")
    *others, bars = figure.subplots(1, 1 if score is None else 2, squeeze=False)[0]
    for axes in others:
        scores, last = changes / (changes[:-1].max() or changes[-1] or 1.0), len(changes) - 1
        axes.bar(np.arange(last), scores[:-1], color="C0", alpha=0.5, label="reference")
        axes.bar(last, scores[-1], color="C1", label="current")
        if changes[:-1].any():
            axes.axhline(1, color="C3", linestyle="--")
        axes.set(xlabel="period", ylabel="change", ylim=(0, 1.25 * max(scores.max(), 1)))
        axes.legend(loc="upper left", ncols=2)
    # A ratio of zero or infinity has no place on the scale, so its bar is cut and labelled.
    shown = ratios.clip(1 / _MOST_RATIO, _MOST_RATIO)
    drawn = bars.bar(np.arange(len(ratios)), shown - 1, bottom=1, color="C0", alpha=0.5)
    cut = [f"{r:.2g}" if r != s else "" for r, s in zip(ratios, shown, strict=True)]
    bars.bar_label(drawn, cut, fontsize="small")
    reach = max(shown.max(), 1 / shown.min(), 1.5) ** 1.2
    bars.set(xlabel="direction", ylabel="variance ratio", yscale="log", ylim=(1 / reach, reach))
    bars.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if reach < 30 else (1,)))
    if reach < 3:
        bars.set_yticks([tick for tick in (0.5, 0.7, 1, 1.5, 2) if 1 / reach < tick < reach])
    bars.yaxis.set_major_formatter("{x:g}")
    bars.yaxis.set_minor_formatter("")
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    return figure


def _draw_spectrum(axes: Axes, values: Array) -> None:
    visible = values[values > 1e-14 * values.max(initial=0.0)]
    axes.plot(visible, ".-")
    axes.set(
        xlabel="component", ylabel="singular value", yscale="log" if len(visible) else "linear"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
