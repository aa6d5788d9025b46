"""Figures of results. They need the plot extra, and no display."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamsketch.arrays import Array

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise ImportError(
        'plots need matplotlib; install the plot extra, as in pip install ".[plot]"'
    ) from error

if TYPE_CHECKING:
    from streamsketch.lowrank.result import Factorization
    from streamsketch.products.result import Product


def plot_factorization(result: Factorization) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"Rank {result.rank}, relative error {result.relative_error:.3g}")
    spectrum, shares = figure.subplots(1, 2)
    _draw_spectrum(spectrum, result.singular_values)
    ranks, ratios = np.arange(result.rank), result.explained_variance_ratio
    shares.bar(ranks, ratios, color="C0", alpha=0.5, label="each")
    shares.plot(ranks, ratios.cumsum(), ".-", color="C1", label="cumulative")
    shares.set(xlabel="component", ylabel="explained variance", ylim=(0, 1.02))
    shares.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    shares.grid(alpha=0.3)
    shares.legend()
    return figure


def plot_product(result: Product) -> Figure:
    """The estimate's singular values, over the level that its error could account for."""
    if result._right is None:
        core = result.left
    else:
        core = np.linalg.qr(result.left).R @ np.linalg.qr(result.right.T).R.T
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    figure.suptitle(f"Product, relative error {result.relative_error:.3g}")
    axes = figure.subplots()
    _draw_spectrum(axes, np.linalg.svd(core, compute_uv=False))
    if result.error:
        axes.axhline(result.error, color="C3", linestyle="--", label="Frobenius error")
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
