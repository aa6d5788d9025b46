"""Error against sketch size for every product sketch, on four kinds of data.

Markers are root-mean-square errors over several seeds, and dotted lines are what theory gives.
It needs the plot and sklearn extras, the second for its bundled photographs.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

import streamsketch as ss

ROWS, WIDTH = 4096, 576
SKETCHES: dict[str, Callable[..., Any]] = {
    "uniform sampling": functools.partial(ss.SampledProduct, probabilities="uniform", replace=True),
    "norm sampling": functools.partial(ss.SampledProduct, replace=True),
    "norm sampling, no replacement": ss.SampledProduct,
    **{
        f"projection, {family}": functools.partial(ss.ProjectedProduct, projection=family)
        for family in ("sparse", "gaussian", "rademacher", "hadamard", "countsketch")
    },
    "median of 3, a third the size each": lambda size, seed: ss.MedianProduct(
        ss.ProjectedProduct(size // 3, seed=seed), 3
    ),
    "frequent directions": lambda size, seed: ss.FrequentDirections(size),
    "deflated": ss.DeflatedProduct,
}
STYLES = ["C7s", "C0o", "C9D", "C1o", "C1x", "C1+", "C11", "C12", "C4v", "C2^-", "C3*-"]


def matrices() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(ROWS, WIDTH))
    patches = [
        extract_patches_2d(photo.mean(axis=2), (24, 24), max_patches=ROWS // 2, random_state=0)
        for photo in load_sample_images().images
    ]
    images = np.concatenate(patches).reshape(ROWS, WIDTH)
    # Upwind differences for -Δu + v·∇u on a square grid, at a cell Péclet number of 2.
    line = sparse.diags_array([-3.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    return {
        "Gaussian rows": normal,
        "Student-t rows, 3 degrees of freedom": normal / np.sqrt(rng.chisquare(3, (ROWS, 1)) / 3),
        "patches of photographs, centered": images - images.mean(axis=0),
        "convection-diffusion stencil": sparse.csr_array(sparse.kronsum(line, line)),
    }


def theory(A: Any, sizes: list[int]) -> dict[str, Any]:
    """Root-mean-square errors in closed form; for frequent directions, a ceiling."""
    values = np.linalg.svd(A, compute_uv=False) ** 2
    total, squared, fourth = values.sum(), values @ values, ((A**2).sum(axis=1) ** 2).sum()
    tails, c = np.cumsum(values[::-1])[::-1], np.array(sizes)
    spectral = np.array([min(tails[k] / (size - k) for k in range(size)) for size in sizes])
    rest = [values[size // 4 :] for size in sizes]  # if the kept quarter were the best possible
    return {
        "uniform sampling": np.sqrt((len(A) * fourth - squared) / c),
        "norm sampling": np.sqrt((total**2 - squared) / c),
        "projection, sparse": np.sqrt((total**2 + squared - 2 * fourth) / c),
        "frequent directions": np.sqrt([(values.clip(max=s) ** 2).sum() for s in spectral]),
        "deflated": np.sqrt([r.sum() ** 2 + r @ r for r in rest] / (c - c // 4)),
    }


def error(sketch: Any, A: Any, truth: Any) -> float:
    sketch.update(A)
    return float(np.linalg.norm(sketch.finalize().to_array() - truth))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", default="compare_products.png")
    parser.add_argument("--runs", type=int, default=8, help="seeds for each point")
    parser.add_argument("--largest", type=int, default=512, help="the largest size")
    options = parser.parse_args()
    sizes = [size for size in (16, 32, 64, 128, 256, 512) if size <= options.largest]

    figure = Figure(figsize=(10, 8.3), layout="constrained")
    for axes, (title, A) in zip(figure.subplots(2, 2).flat, matrices().items(), strict=True):
        dense = A.toarray() if sparse.issparse(A) else A
        truth, curves = dense.T @ dense, theory(dense, sizes)
        norm = np.linalg.norm(truth)
        print(f"{title}: relative error at size {sizes[-1]}")
        for (name, build), style in zip(SKETCHES.items(), STYLES, strict=True):
            seeds = range(1 if name == "frequent directions" else options.runs)
            errors = [[error(build(size, seed=s), A, truth) for s in seeds] for size in sizes]
            measured = np.sqrt(np.mean(np.square(errors), axis=1)) / norm
            print(f"  {name:36}{measured[-1]:.3g}")
            axes.loglog(sizes, measured, style[2:], color=style[:2], label=name, fillstyle="none")
            if name in curves:
                axes.loglog(sizes, curves[name] / norm, ":", color=style[:2])
        axes.set(title=title, xlabel="size (rows held)", ylabel="relative error of AᵀA")
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    axes.plot([], [], "k:", label="theory")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(options.output, dpi=90)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
