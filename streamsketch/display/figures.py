"""Figures, from plain arrays. They need the plot extra, and no display."""

from __future__ import annotations

import numpy as np

from streamsketch.numerics.arrays import Array

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; install the plot extra, as in pip install ".[plot]"'
    ) from error


def spectrum_and_shares(
    values: Array, ratios: Array, doubts: Array, relative_error: float
) -> Figure:
    """``doubts`` are the standard deviations of the ``ratios``."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"Rank {len(values)}, relative error {relative_error:.3g}")
    spectrum, shares = figure.subplots(1, 2)
    _draw_spectrum(spectrum, values)
    ranks = np.arange(len(values))
    shares.bar(ranks, ratios, color="C0", alpha=0.5, label="each")
    shares.plot(ranks, ratios.cumsum(), ".-", color="C1", label="cumulative")
    if (doubts > 0).any():
        shares.errorbar(ranks, ratios, doubts, fmt="none", color="black", label="± its error")
    shares.set(xlabel="component", ylabel="explained variance", ylim=(0, 1.02))
    shares.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    shares.grid(alpha=0.3)
    shares.legend()
    return figure


def spectrum_and_error(values: Array, error: float, relative_error: float) -> Figure:
    """The estimate's singular values, over the level that its error could account for."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    figure.suptitle(f"Product, relative error {relative_error:.3g}")
    axes = figure.subplots()
    _draw_spectrum(axes, values)
    if error:
        axes.axhline(error, color="C3", linestyle="--", label="Frobenius error")
        axes.legend()
    return figure


def _draw_spectrum(axes: Axes, values: Array) -> None:
    visible = values[values > 1e-14 * values.max(initial=0.0)]
    axes.plot(visible, ".-")
    axes.set(
        xlabel="component", ylabel="singular value", yscale="log" if len(visible) else "linear"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
