"""Error against sketch size for each product sketch, on four kinds of data.

Points are root-mean-square errors over several seeds. It needs the plot and sklearn extras, the
second for its bundled photographs.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from corpus import docstrings, word_counts
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import sparse
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

import streamsketch as ss

ROWS, SIDE = 4096, 48
WIDTH = SIDE * SIDE
SKETCHES: dict[str, tuple[Callable[..., Any], str]] = {
    "LowRankProduct": (ss.LowRankProduct, "C3o-"),
    "FrequentDirections": (lambda size, seed: ss.FrequentDirections(size), "C2^-"),
    "DeflatedProduct": (ss.DeflatedProduct, "C0s-"),
    "SampledProduct": (ss.SampledProduct, "C4D-"),
    "ProjectedProduct": (ss.ProjectedProduct, "C1v-"),
}


def matrices() -> dict[tuple[str, str], Any]:
    """Each matrix, under what to pick for it and what it is."""
    rng = np.random.default_rng(0)
    tails = rng.normal(size=(ROWS, WIDTH)) / np.sqrt(rng.chisquare(3, (ROWS, 1)) / 3)
    patches = [
        extract_patches_2d(photo.mean(axis=2), (SIDE, SIDE), max_patches=ROWS // 2, random_state=0)
        for photo in load_sample_images().images
    ]
    images = np.concatenate(patches).reshape(ROWS, WIDTH)
    # Upwind differences for -Δu + v·∇u on a square grid, at a cell Péclet number of 2.
    line = sparse.diags_array([-3.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    return {
        ("Decaying spectrum: LowRankProduct", "patches of photographs, centered"): (
            images - images.mean(axis=0)
        ),
        ("Sparse text: LowRankProduct", "counts of words in docstrings"): (
            word_counts(docstrings(), WIDTH)[0]
        ),
        ("A few heavy rows: LowRankProduct", "Student-t rows, 3 degrees of freedom"): (tails),
        ("Flat spectrum: no sketch, so ExactProduct", "convection-diffusion stencil"): (
            sparse.csr_array(sparse.kronsum(line, line))
        ),
    }


def error(sketch: Any, A: Any, truth: Any) -> float:
    sketch.update(A)
    return float(np.linalg.norm(sketch.finalize().to_array() - truth))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="compare_products.png")
    parser.add_argument("--runs", type=int, default=4, help="seeds for each point")
    parser.add_argument("--largest", type=int, default=256, help="the largest size")
    options = parser.parse_args()
    sizes = [size for size in (16, 32, 64, 128, 256, 512) if size <= options.largest]

    figure = Figure(figsize=(10, 7.6), layout="constrained")
    panels = zip(figure.subplots(2, 2).flat, matrices().items(), strict=True)
    for axes, ((advice, data), A) in panels:
        truth = (A.T @ A).toarray() if sparse.issparse(A) else A.T @ A
        norm = np.linalg.norm(truth)
        best = np.sqrt(np.cumsum(np.linalg.eigvalsh(truth) ** 2))[::-1][sizes] / norm
        axes.loglog(sizes, best, color="0.8", linewidth=8, label="the best possible at that rank")
        print(f"{data}: relative error at size {sizes[-1]}\n  {'best possible':20}{best[-1]:.3g}")
        for name, (build, style) in SKETCHES.items():
            seeds = range(1 if name == "FrequentDirections" else options.runs)
            errors = [[error(build(size, seed=s), A, truth) for s in seeds] for size in sizes]
            measured = np.sqrt(np.mean(np.square(errors), axis=1)) / norm
            print(f"  {name:20}{measured[-1]:.3g}")
            axes.loglog(sizes, measured, style, label=name, markersize=4)
        if (top := axes.get_ylim()[1]) > 1:
            axes.axhspan(1, top, color="C3", alpha=0.07, label="worse than answering zero")
            axes.set_ylim(top=top)
        axes.set_title(advice, loc="left", fontweight="bold", pad=20)
        axes.text(0, 1.02, data, transform=axes.transAxes)
        axes.set(xlabel="size", ylabel="relative error of AᵀA")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        axes.set_yticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(options.output, dpi=90)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
