"""A small matrix in several forms, and short ways to sketch it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import xarray as xr

import streamsketch as ss

X = np.random.default_rng(0).uniform(1, 9, (12, 3)).round(2)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
GRID = np.random.default_rng(1).uniform(1, 9, (12, 2, 3))
FIELD = xr.DataArray(GRID, dims=["time", "lat", "lon"], coords={"lat": [0, 30]})
FLAT = GRID.reshape(12, 6)


def fed(sketch, *batches, **options):
    for batch in batches:
        sketch.update(*batch if isinstance(batch, tuple) else [batch], **options)
    return sketch


def exact(*batches, **options):
    return fed(ss.ExactProduct(**options), *batches)


def estimate(*shards):
    return ss.merge(shards).finalize().to_array()


def gram(*batches, **options):
    return estimate(exact(*batches, **options))


def consumed(source, sketch=None, **options):
    sketch = ss.ExactProduct() if sketch is None else sketch
    sketch.consume(source, **options)
    return sketch


def in_parallel(template, sources, **options):
    with ThreadPoolExecutor(1) as pool:
        return ss.sketch_parallel(template, sources, executor=pool, **options)


def square(*parts):
    """AᵀA by NumPy, for these rows one after another."""
    rows = np.vstack(parts).astype(float)
    return rows.T @ rows


def scatter(rows):
    return square(rows - rows.mean(axis=0))


def spectrum(*parts):
    return np.linalg.svd(np.vstack(parts), compute_uv=False)


def with_cell(value, rows=X):
    """A copy with another value in row 1, column 1."""
    changed = rows.copy()
    changed[1, 1] = value
    return changed


def dicts(rows, names="abc"):
    return [dict(zip(names, row, strict=False)) for row in rows.tolist()]
