"""How steps learn: in how many passes, on which engines, and what is kept of it."""

import itertools
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.integrations import dask as on_dask
from streamsketch.preprocessing import (
    FillMean,
    Idf,
    Log1p,
    MostVariable,
    Normalize,
    Scale,
    Select,
    Weight,
    fit,
)
from tests.support.catalog import assert_same, fed
from tests.support.counts import assert_learned_alike, counts

CELLS = [FillMean(), Normalize("l1", 1e4), Log1p(), MostVariable(20), Scale(4)]


def with_gaps(rows=600):
    A = counts(rows, 60)
    A[np.random.default_rng(1).random(A.shape) < 0.02] = np.nan
    return A


class Counted:
    def __init__(self, A):
        self.A, self.readings = A, 0

    def __call__(self):
        self.readings += 1
        return iter(np.array_split(self.A, 4))


@pytest.mark.parametrize(
    ("steps", "passes"),
    [
        ([Normalize(), Log1p()], 0),
        ([Normalize("l1", 1e4), Log1p(), MostVariable(20), Scale(10)], 1),
        ([FillMean(), Weight(np.arange(60) - 9), Idf(), Select([40, 3, 9]), Scale()], 1),
        ([FillMean(), MostVariable(20), Scale(), Normalize(), Log1p(), Idf()], 1),
        ([Idf(), Normalize(), Scale()], 2),
        ([Scale(1), Scale(1), Scale()], 3),
        (CELLS, 2),
    ],
)
def test_steps_share_a_pass_and_learn_as_they_would_one_by_one(steps, passes):
    A = with_gaps() if isinstance(steps[0], FillMean) else counts(600, 60)
    source = Counted(A.clip(max=30))
    pca = ss.factorize(source, 2, preprocess=steps, max_passes=1, accuracy=1e-3)
    assert source.readings == pca.passes == passes + 1
    singly = []
    for step in steps:
        singly = fit([*singly, step], source.A)
    assert_learned_alike(pca.preprocess, singly)


def test_a_step_never_learns_twice():
    steps, other = fit(CELLS, with_gaps()), Counted(counts(100, 60, seed=5))
    assert fit(steps, other) == steps and other.readings == 0
    pca = ss.factorize(other, 2, missing="mean", preprocess=steps)
    assert pca.preprocess == steps and pca.passes == other.readings == 1


@pytest.mark.parametrize("options", [{"power": 2}, {"accuracy": 1e-6}])
def test_further_passes_use_the_learned_steps(options):
    A = counts(500, 600)
    options |= {"center": True, "seed": 0}
    pca = ss.factorize(source := Counted(A), 3, preprocess=[Log1p(), Scale()], **options)
    logged = np.log1p(A)
    plain = ss.factorize(logged / logged.std(axis=0, ddof=1), 3, **options)
    assert pca.passes == source.readings == plain.passes + 1
    np.testing.assert_allclose(pca.singular_values, plain.singular_values, rtol=1e-8)


@pytest.mark.parametrize("options", [{"missing": "mean"}, {"preprocess": [Log1p(), Idf()]}])
def test_a_step_that_has_not_learned_is_refused_before_any_reading(options):
    rows = iter([np.eye(3)])
    for sketch in (ss.QB(1, **options), ss.Bundle(a=ss.QB(1), b=ss.ExactProduct(**options))):
        for feed in (sketch.update, sketch.consume):
            with pytest.raises(ss.InputError, match=r"preprocessing\.fit\(steps, source\)"):
                feed(rows if feed == sketch.consume else np.eye(3))
    assert next(rows).shape == (3, 3)


def test_a_source_that_can_be_read_once_serves_only_one_pass(tmp_path):
    A = counts(50, 60)
    assert fit([Scale()], iter([A])) == fit([Scale()], A)
    with pytest.raises(ss.InputError, match=r"2 passes.*read only once.*a function"):
        fit(CELLS, iter([A]))
    with pytest.raises(ss.InputError, match=r"read only once.*preprocessing\.fit"):
        ss.sketch_parallel(ss.QB(1, preprocess=[Scale()]), iter([A]))
    rows = iter([A])
    with pytest.raises(ss.InputError, match="changed between passes"):
        ss.factorize(lambda: rows, 1, preprocess=[Scale()])
    with pytest.raises(ss.InputError, match="no rows to learn from"):
        fit([Scale()], [])
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(ss.InputError, match="read only once"):
            ss.factorize(tmp_path / "pipe", 1, missing="mean")


def in_threads(template, parts):
    with ThreadPoolExecutor(2) as threads:
        return ss.sketch_parallel(template, parts, executor=threads)


def in_dask(template, parts):
    with dask.config.set(scheduler="synchronous"):
        return on_dask.sketch(template, da.concatenate(list(map(da.from_array, parts))))


@pytest.mark.parametrize("engine", [in_threads, in_dask])
def test_the_engines_learn_the_same_steps_and_model(engine):
    A = with_gaps()
    template = ss.QB(3, center=True, preprocess=CELLS)
    total = engine(template, np.array_split(A, 11))
    alone = fed(ss.QB(3, center=True, preprocess=fit(CELLS, A)), A)
    assert_learned_alike(total.finalize().preprocess, alone.finalize().preprocess)
    assert_same(total, alone, 1e-10)
    assert ss.from_bytes(total.to_bytes()).finalize().passes == 3
    with pytest.raises(ss.InputError, match="has to learn"):
        template.update(A)


def test_the_members_of_a_bundle_learn_side_by_side():
    def members(first, second):
        median = ss.MedianProduct(ss.SampledProduct(900, seed=0, preprocess=first), 3)
        counter = ss.MorrisCounter(per="feature", seed=0)
        return ss.Bundle(a=median, b=ss.QB(2, preprocess=second), c=counter)

    A = with_gaps()
    found = in_threads(members(CELLS, [FillMean(), Idf()]), [source := Counted(A)]).finalize()
    assert source.readings == 3
    for name, steps in {"a": CELLS, "b": [FillMean(), Idf()], "c": CELLS}.items():
        assert_learned_alike(found[name].preprocess, fit(steps, A))
        assert pickle.loads(pickle.dumps(found[name])).preprocess == found[name].preprocess


def test_shards_of_dicts_learn_keys_that_they_do_not_share():
    rows = [{"a": 1, "b": 2}, {"a": 3}, {"c": 5, "a": 1}, {"c": 1, "d": 2}]
    total = in_threads(ss.ExactProduct(preprocess=[Scale()]), [rows[:2], rows[2:]]).finalize()
    frame = pd.DataFrame(rows).fillna(0)[list(total.features)]
    A = (frame / frame.std()).to_numpy()
    np.testing.assert_allclose(total.to_array(), A.T @ A)


def test_matmul_learns_its_steps():
    A, B = with_gaps(), counts(600, 3)
    found = ss.matmul(A.T, B, 1, method="exact", missing="mean").to_array()
    np.testing.assert_allclose(found, np.where(np.isnan(A), np.nanmean(A, axis=0), A).T @ B)


def test_a_column_of_weights_repeats_rows_for_the_steps_too():
    frame = pd.DataFrame(with_gaps(100)).add_prefix("g")
    times, steps = np.arange(100) % 4, [*CELLS, Idf()]
    weighted = ss.factorize(frame.assign(w=times), 2, weights="w", preprocess=steps)
    assert_learned_alike(weighted.preprocess, fit(steps, frame.loc[frame.index.repeat(times)]))


def test_steps_must_be_equal_in_a_merge():
    A = counts(100, 60)
    lists = [None, [Log1p()], [Weight(A[0])], [Weight(A[1])]]
    lists += [fit([Scale()], A), fit([Scale()], A[:50])]
    sketches = [fed(ss.QB(2, preprocess=steps), A) for steps in lists]
    for first, second in itertools.permutations(sketches, 2):
        with pytest.raises(ss.MergeError, match="preprocess"):
            first.merge(second)
    with pytest.raises(ss.MergeError, match=r"same data.*preprocessing\.fit"):
        sketches[-1].merge(sketches[-2])
    sketches[-1].merge(ss.from_bytes(fed(ss.QB(2, preprocess=lists[-1]), A).to_bytes()))
    assert sketches[-1].count == 200


def test_saved_steps_score_raw_rows_as_before(tmp_path):
    frame = pd.DataFrame(with_gaps()).add_prefix("g")
    steps = [*CELLS[:3], Weight({"g1": 0.5}), Select(np.arange(60) != 2), *CELLS[3:]]
    pca = ss.factorize(frame, 3, center=True, preprocess=steps)
    pca.save(tmp_path / "model")
    for loaded in (ss.load(tmp_path / "model"), pickle.loads(pickle.dumps(pca))):
        assert loaded.preprocess == pca.preprocess
        np.testing.assert_array_equal(loaded.transform(frame), pca.transform(frame))


def test_the_advice_for_a_gap_in_centered_data_is_not_zero(tmp_path):
    A = with_gaps()
    pd.DataFrame(A).add_prefix("x").to_csv(path := tmp_path / "gaps.csv", index=False)
    again, once = r'use missing="mean"', r'use missing="skip", or .*preprocessing\.fit'
    fitted = ss.factorize(pd.read_csv(path).dropna(), 1, center=True)
    calls = [
        (again, lambda: ss.factorize(A, 1, center=True)),
        (again, lambda: ss.factorize(lambda: iter([A]), 1, center=True)),
        (again, lambda: ss.factorize(path, 1, center=True, preprocess=[Scale()])),
        (again, lambda: ss.QB(1, center=True).consume(path)),
        (again, lambda: in_dask(ss.ExactProduct(center=True), [A])),
        (again, lambda: ss.matmul(A.T, np.ones(len(A)), 4, center=True)),
        (again, lambda: fitted.transform(A)),
        (again, lambda: fitted.scores(path).read_all()),
        (once, lambda: ss.QB(1, center=True).consume(iter([A]))),
        (once, lambda: ss.Bundle(pca=ss.QB(1, center=True)).update(A)),
    ]
    for advice, call in calls:
        with pytest.raises(ss.InputError, match=advice) as caught:
            call()
        assert '"zero"' not in str(caught.value)
    with pytest.raises(ss.InputError, match='missing="zero"'):
        ss.QB(1).update(A)
