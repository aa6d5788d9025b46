"""Counts like those of single cells, and a plain choice of their most variable features."""

import numpy as np
import pandas as pd


def counts(rows, width, seed=0):
    """Poisson counts in five kinds of row, with unequal totals and many zeros."""
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(-1, 1, width) * rng.lognormal(0, rng.random(width), (5, width))
    sizes = rng.lognormal(0, 0.4, (rows, 1))
    return rng.poisson(rates[rng.integers(5, size=rows)] * sizes).astype(float)


def most_variable(logged, n):
    """A mask of the features with the highest dispersion for their bin of the mean."""
    frame = pd.DataFrame(np.expm1(logged))
    mean, variance = frame.mean(), frame.var()
    dispersion = np.log(variance.where(variance > 0) / mean)
    groups = dispersion.groupby(pd.cut(np.log1p(mean), 20), observed=True)
    score = (dispersion - groups.transform("mean")) / groups.transform("std")
    score = score.mask((groups.transform("count") == 1) & dispersion.notna(), 1.0)
    return (score >= score.nlargest(n).min() - 1e-12).to_numpy()


def assert_learned_alike(first, second):
    """Two lists of steps are equal up to the rounding of what they have learned."""
    assert list(map(repr, first)) == list(map(repr, second))
    for ours, theirs in zip(first, second, strict=True):
        for name in ("mean", "scale", "idf", "kept"):
            if hasattr(ours, name):
                assert ours.features == theirs.features
                np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-11)
