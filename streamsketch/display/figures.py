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
    from matplotlib.ticker import LogLocator, MaxNLocator
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; install the plot extra, as in pip install ".[plot]"'
    ) from error

_WIDTH, _PANEL_HEIGHT = 10.0, 3.4  # sizes are in inches
_MOST_MAPS, _MOST_MAP_HEIGHT = 6, 4.0
_MAPS_IN_A_ROW = {1: 0.2, 2: 0.6, 3: 1.4, 4: 5.0, 6: np.inf}  # up to each height over width
_MOST_ELONGATION = 25  # a map that is thinner still is widened, so that it can be seen
_MOST_BARS, _NAME_COLUMNS = 10, 24
_MOST_RATIO = 1e4
_PALE_BLUE = "#8fbbd9"
_Axis = tuple[str | None, int, Array | None]  # its name, its length and its coordinates


def spectrum_and_shares(
    values: Array, ratios: Array, errors: Array, relative_error: float, resolved: int | None
) -> Figure:
    """Plot singular values and explained variance. ``errors`` are the deviations of ``ratios``."""
    figure = Figure(figsize=(_WIDTH, _PANEL_HEIGHT), layout="constrained")
    figure.suptitle(f"Rank {len(values)}, relative error {relative_error:.3g}")
    spectrum, shares, sums = figure.subplots(1, 3)
    _draw_spectrum(spectrum, values)
    ranks, are_few = np.arange(len(values)), len(values) <= 40
    # An edge keeps a bar in sight even if it is thinner than a pixel.
    shares.bar(ranks, ratios, color=_PALE_BLUE, edgecolor=_PALE_BLUE, linewidth=1, snap=False)
    shares.set_ylabel("explained variance")
    if (errors > 0).any():
        shares.errorbar(
            ranks, ratios, errors, fmt="none", color="black", lw=1.5 if are_few else 0.5
        )
        shares.set_ylabel("explained variance ± its error")
    sums.plot(ranks, ratios.cumsum(), ".-", color="C1")
    sums.set_ylabel("cumulative explained variance")
    for axes, tops in ((shares, ratios + np.nan_to_num(errors)), (sums, ratios.cumsum())):
        axes.set_ylim(0, 1.05 * tops.max(initial=0.0) or 1.0)
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    for axes in figure.axes:
        _count_along(axes, "component", len(values))
    if resolved is not None and resolved < len(values):
        band: dict[str, Any] = {"fill": False, "edgecolor": "C3", "hatch": "//", "alpha": 0.35}
        for axes in figure.axes:
            axes.axvspan(resolved - 0.5, len(values) - 0.5, label="unresolved", **band)
        sums.legend(loc="lower right", framealpha=1)
    return figure


def add_maps(figure: Figure, maps: Array, ratios: Array, dimensions: Sequence[_Axis]) -> None:
    """Draw the leading components as images, under the panels that the figure has."""
    titles = [f"component {k}: {100 * ratio:.3g}%" for k, ratio in enumerate(ratios)]
    add_images(figure, maps, titles, dimensions)


def add_images(
    figure: Figure, maps: Array, titles: Sequence[str], dimensions: Sequence[_Axis]
) -> None:
    """Draw the first few maps, under the panels that the figure has."""
    maps = maps[:_MOST_MAPS]
    (y_name, _, y), (x_name, _, x) = dimensions
    scales = (x, y) if x is not None and y is not None and _is_scale(x) and _is_scale(y) else None
    aspect = _aspect(maps.shape[1:], scales)
    most_across = next(count for count, limit in _MAPS_IN_A_ROW.items() if aspect < limit)
    down = -(-len(maps) // most_across)
    across = -(-len(maps) // down)
    if across > 4:
        titles = [title.replace(": ", ":\n") for title in titles]
    beside, around = 1.4 + 0.2 * bool(y_name), 0.55 + 0.2 * bool(x_name)  # labels and a colour bar
    width = max(_WIDTH / max(across, min(most_across, 3)) - beside, 0.4)
    height = min(width * aspect, _MOST_MAP_HEIGHT)
    cells = _cells_below(figure, down, across, max(height, 0.6) + around)
    for k, values in enumerate(maps):
        axes = figure.add_subplot(cells[k], facecolor="0.75")  # NaN cells show this grey
        peak = float(np.abs(np.nan_to_num(values)).max(initial=0)) or 1.0
        colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
        if scales:
            image: Any = axes.pcolormesh(*scales, values, shading="nearest", **colours)
        else:
            image = axes.imshow(values, aspect="auto", interpolation="nearest", **colours)
            axes.locator_params(integer=True, min_n_ticks=1)
        axes.set_box_aspect(aspect)
        axes.set_title(titles[k], fontsize="medium")
        axes.set_xlabel(_label(x_name or ""), parse_math=False)
        axes.set_ylabel(
            _label(y_name or "", min(int(8 + 6 * height), _NAME_COLUMNS)), parse_math=False
        )
        inch, length = aspect / height, max(1.0, 0.6 / height)  # as shares of the map's sides
        bar = axes.inset_axes((1 + 0.08 * inch, (1 - length) / 2, 0.12 * inch, length))
        figure.colorbar(image, cax=bar, ticks=MaxNLocator(4, steps=[1, 2, 5, 10]))


def _aspect(shape: Sequence[int], scales: tuple[Array, Array] | None) -> float:
    """A map's height over its width.

    Cells are square, unless the coordinates' steps are so alike that they seem to share a unit.
    """
    steps = [np.ptp(each.astype(float)) / (len(each) - 1) for each in scales or ()]
    cell = steps[1] / steps[0] if steps and max(steps) <= 3 * min(steps) else 1.0
    return float(np.clip(cell * shape[0] / shape[1], 1 / _MOST_ELONGATION, _MOST_ELONGATION))


def _label(name: Hashable, columns: int = _NAME_COLUMNS) -> str:
    return shortened(printable(name), columns)


def add_loadings(
    figure: Figure, direction: Array, shift: Array, names: Sequence[Hashable] | None
) -> None:
    """Draw the largest entries of a direction and of a shift, under the figure's panels."""
    cells = _cells_below(figure, 1, 2, 2.6)
    for k, (title, values) in enumerate(
        {"shift of the mean": shift, "direction 0": direction}.items()
    ):
        axes, order = figure.add_subplot(cells[k]), np.argsort(-abs(values))[:_MOST_BARS]
        labels = [_label(f"#{j}" if names is None else names[j]) for j in order]
        places = np.arange(len(order))
        axes.barh(places, values[order], color=_PALE_BLUE)
        axes.set_yticks(places, labels, parse_math=False)
        axes.set_title(title, fontsize="medium")
        axes.locator_params(axis="x", nbins=4)
        axes.invert_yaxis()
        axes.grid(alpha=0.3, axis="x")


def _cells_below(figure: Figure, down: int, across: int, height: float) -> Any:
    """Make the figure taller, and return a grid of new cells of this height under its panels."""
    panels = list(figure.axes)
    figure.set_figheight(_PANEL_HEIGHT + height * down)
    grid = figure.add_gridspec(2, 1, height_ratios=[_PANEL_HEIGHT, height * down])
    top = grid[0].subgridspec(1, len(panels))
    for j, panel in enumerate(panels):
        panel.set_subplotspec(top[j])
    return grid[1].subgridspec(down, across)


def _is_scale(values: Array) -> bool:
    """Whether coordinates are numbers that rise or fall throughout."""
    if values.dtype.kind not in "if" or len(values) < 2:
        return False
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def spectrum_and_error(
    values: Array, relative_error: float, label: str, low: float, high: float
) -> Figure:
    """Plot a product's singular values, and a line or a range for its error's spectral norm."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    figure.suptitle(f"Product, relative error {relative_error:.3g}")
    axes = figure.subplots()
    _draw_spectrum(axes, values, (low, high))
    if high:
        label = f"spectral norm of the error ({label})"
        if low < high:
            axes.axhspan(low, high, color="C3", alpha=0.2, label=label)
        else:
            axes.axhline(high, color="C3", linestyle="--", label=label)
        figure.legend(loc="outside lower center", frameon=False)
    return figure


def changes_and_ratios(changes: Array, score: float | None, ratios: Array) -> Figure:
    """Plot variance ratios and, if there is a score, the periods' changes. The current is last."""
    figure = Figure(figsize=(_WIDTH, _PANEL_HEIGHT), layout="constrained")
    figure.suptitle("Comparison" if score is None else f"Comparison, score {score:.3g}")
    *others, bars = figure.subplots(1, 1 if score is None else 2, squeeze=False)[0]
    for axes in others:
        scores, last = changes / (changes[:-1].max() or changes[-1] or 1.0), len(changes) - 1
        axes.bar(np.arange(last), scores[:-1], color=_PALE_BLUE, label="reference")
        axes.bar(last, scores[-1], color="C1", label="current")
        if changes[:-1].any():
            axes.axhline(1, color="C3", linestyle="--")
        axes.set(ylabel="change", ylim=(0, 1.25 * max(scores.max(), 1)))
        _count_along(axes, "period", len(scores))
        axes.legend(loc="upper left", ncols=2)
    # A ratio of zero or infinity has no place on the scale, so its bar is cut and labelled.
    shown = ratios.clip(1 / _MOST_RATIO, _MOST_RATIO)
    drawn = bars.bar(np.arange(len(ratios)), shown - 1, bottom=1, color=_PALE_BLUE)
    cut = [f"{r:.2g}" if r != s else "" for r, s in zip(ratios, shown, strict=True)]
    bars.bar_label(drawn, cut, fontsize="small")
    reach = max(shown.max(), 1 / shown.min(), 1.5) ** 1.2
    bars.set(ylabel="variance ratio", yscale="log", ylim=(1 / reach, reach))
    bars.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if reach < 30 else (1,)))
    if reach < 3:
        bars.set_yticks([tick for tick in (0.5, 0.7, 1, 1.5, 2) if 1 / reach < tick < reach])
    bars.yaxis.set_major_formatter("{x:g}")
    bars.yaxis.set_minor_formatter("")
    _count_along(bars, "direction", len(ratios))
    return figure


def _draw_spectrum(axes: Axes, values: Array, levels: Sequence[float] = ()) -> None:
    """Draw singular values, on an axis that also has room for the ``levels``."""
    visible = values[values > 1e-14 * values.max(initial=0.0)]
    axes.plot(visible, ".-")
    shown = np.append(visible, [level for level in levels if level])
    if len(shown) and shown.max() > 20 * shown.min():
        axes.set(yscale="log", ylim=(shown.min() / 1.5, shown.max() * 1.5))
    else:  # from zero, so that a flat spectrum looks flat
        axes.set_ylim(0, 1.05 * shown.max(initial=0.0) or 1.0)
    axes.set_ylabel("singular value")
    _count_along(axes, "component", len(visible))


def _count_along(axes: Axes, label: str, count: int) -> None:
    """Number the places 0 to ``count`` - 1 along the x axis."""
    margin = 0.5 + 0.02 * count
    axes.set(xlabel=label, xlim=(-margin, max(count - 1, 0) + margin))
    axes.xaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
    )
    axes.grid(alpha=0.3)
