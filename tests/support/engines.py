"""The data and the checks that the local, Dask and Spark engines share."""

import functools
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from benchmarks import sampling, streams, weak
from streamsketch.preprocessing import Idf, Log1p, MostVariable, Normalize, Scale, fit
from tests.support.catalog import assert_same, fed, rows
from tests.support.counts import assert_learned_alike, counts

A = rows(1200, 24)
NAMES = [f"x{j}" for j in range(A.shape[1])]


def table(matrix=A, **more):
    return pa.table(dict(zip(NAMES, matrix.T, strict=False)) | more)


def scoring_lines(engine, folder, monkeypatch):
    """The manual's lines that score a collection, and the result that they load."""
    monkeypatch.chdir(folder)
    result = fed(ss.QB(3, center=True, scale=True), table()).finalize()
    result.save("pca.result")
    page = (Path(__file__).parents[2] / "docs/scale.md").read_text("utf-8")
    return re.search(rf"With {engine}.*?```python3\n(.*?)```", page, re.DOTALL)[1], result


def keyed_table():
    """Every key comes three times, in different partitions, and its rows add up."""
    return table(id=[f"row {i % 400}" for i in range(len(A))])


def oblivious():
    return ss.QB(4, method="oblivious", center=True, seed=1)


TEMPLATES = {
    "exact": lambda: ss.ExactProduct(center=True),
    "oblivious": oblivious,
    "adaptive": lambda: ss.QB(4, center=True, seed=1),
    "sampled": lambda: ss.SampledProduct(200, seed=1),
    "projected": lambda: ss.ProjectedProduct(200, seed=1),
    "deflated": lambda: ss.DeflatedProduct(40, seed=1),
    "directions": lambda: ss.FrequentDirections(8),
    "median": lambda: ss.MedianProduct(ss.ProjectedProduct(200, seed=1), 3),
    "morris": lambda: ss.MorrisCounter(seed=1),
    "bundle": lambda: ss.Bundle(
        exact=ss.ExactProduct(center=True),
        oblivious=oblivious(),
        morris=ss.MorrisCounter(per="feature", seed=1),
    ),
}
every_template = pytest.mark.parametrize("name", TEMPLATES)


def check_template(name, run):
    """``run(template)`` sketches `table` on an engine."""
    template = TEMPLATES[name]()
    before = template.to_bytes()
    total = run(template)
    assert template.to_bytes() == before
    assert type(total) is type(template)
    members = ("exact", "oblivious", "morris")
    for kind, sketch in [(m, total[m]) for m in members] if name == "bundle" else [(name, total)]:
        _check_answer(kind, sketch)


def _check_answer(kind, sketch):
    assert sketch.count == len(A)
    result = sketch.finalize()
    if kind in ("exact", "oblivious"):
        assert_same(sketch, fed(TEMPLATES[kind](), table()))
    elif kind == "adaptive":
        centered = A - A.mean(axis=0)
        residual = np.linalg.norm(centered - centered @ result.components.T @ result.components)
        least = np.linalg.norm(np.linalg.svd(centered, compute_uv=False)[4:])
        assert residual <= result.error * (1 + 1e-9) <= 1.02 * least
    elif kind == "morris":
        truth = np.count_nonzero(A, axis=0) if np.ndim(result.value) else len(A)
        assert np.all(abs(result.value - truth) <= 4 * result.error)
    else:
        error = np.linalg.norm(result.to_array() - A.T @ A)
        assert error <= result.error_bound(0.05)
        assert error <= 3 * result.error
        assert result.relative_error < 0.3


def check_keyed(run):
    """``run(template, keys)`` sketches `keyed_table` on an engine."""
    single = ss.ProjectedProduct(32, seed=1)
    total = run(single, "id")
    single.update(table(), keys=keyed_table()["id"])
    assert_same(total, single)
    assert total.finalize().features == tuple(NAMES)


def check_steps(run):
    """``run(template, table)`` sketches a table on an engine. The steps learn in two passes."""
    raw = counts(300, len(NAMES))
    raw[np.random.default_rng(0).random(raw.shape) < 0.02] = np.nan
    steps = [Normalize("l1", 1e4), Log1p(), MostVariable(12), Idf(), Scale(3)]
    total = run(ss.QB(3, center=True, missing="mean", preprocess=steps), table(raw))
    learned = fit(steps, table(raw), missing="mean")
    assert_learned_alike(total.finalize().preprocess, learned)
    assert_same(total, fed(ss.QB(3, center=True, preprocess=learned), table(raw)), 1e-10)
    assert total.finalize().passes == 3


@functools.cache
def weak_signals():
    """One pass in tiers loses these components, which are near the noise."""
    return weak.spiked(600, 300, [3, 2.2, 1.6]) + 5


def check_factorize(run):
    """``run(matrix, rank, **options)`` factorizes a matrix in several parts on an engine."""
    matrix, options = weak_signals(), {"center": True, "exact_width": 0, "seed": 0}
    result = run(matrix, 3, **options)
    assert (result.route, result.resolved) == ("tiers", 3) and result.passes > 3
    assert weak.judge(matrix, 3)(result).min() > 0.995
    assert result.explained_variance == pytest.approx(
        np.linalg.eigvalsh(np.cov(matrix.T))[:-4:-1], rel=2e-3
    )
    first, second = (run(matrix, 1, power=1, scale=True, **options) for _ in range(2))
    assert first.to_bytes() == second.to_bytes()


def check_sample(run):
    """``run`` is as for `check_factorize`, and makes at most four parts."""
    matrix = streams.five_large_rows(40_000, 12)
    result = run(matrix, 3, center=True, sample=0.1, seed=0)
    assert (result.passes, result.resolved) == (1, 3) and result.sampled < 0.5
    np.testing.assert_allclose(result.mean, matrix.mean(axis=0, dtype=float), atol=1e-12)
    assert sampling.judge(matrix)(result).worst > 0.9


def assert_gram(sketch, matrix=A):
    assert sketch.count == len(matrix)
    np.testing.assert_allclose(sketch.finalize().to_array(), matrix.T @ matrix, atol=1e-9)
