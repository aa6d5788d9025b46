"""The advice that a regression gives."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn import linear_model

import streamsketch as ss
from streamsketch.checks import limits
from tests.support.advice import Advice, refused
from tests.support.catalog import rows
from tests.support.cli import MATRIX, advised, facts, scratch, succeed, table_of  # noqa: F401

X, Y = MATRIX[:, :3], MATRIX[:, 3]


def fit(*batch, alpha=1.0, **options):
    sketch = ss.Ridge(alpha, seed=0, **options)
    sketch.update(*batch)
    return sketch


def coef(*batch, **options):
    return fit(*batch, **options).finalize().coef[0]


def right(X=X, y=Y, alpha=1.0):
    return linear_model.Ridge(alpha).fit(X, y).coef_


def test_a_batch_without_a_target():
    with refused(lambda: fit(X), "needs a target") as advice:
        (streamed := ss.Ridge()).consume([(X[:9], Y[:9]), (X[9:], Y[9:])])
        found = [coef(X, Y), streamed.finalize().coef[0]]
        advice.follow("call update(X, y), or give consume pairs", found, [right()] * 2)
        named = coef(table_of(MATRIX), targets="y")
        advice.follow("name the target's column with Ridge(targets=", named, right())


def test_a_dict_without_a_target():
    dicts = table_of(MATRIX).to_pylist()
    del dicts[2]["y"]
    with refused(lambda: fit(dicts, targets="y"), "row 2 has no key") as advice:
        rest = right(np.delete(X, 2, axis=0), np.delete(Y, 2))
        skipping, filling = (coef(dicts, targets="y", missing=way) for way in ("skip", "zero"))
        advice.follow('to leave such rows out, use missing="skip"', skipping, rest)
        zeroed = right(y=Y * (np.arange(len(Y)) != 2))
        advice.follow('if their targets are zero, use missing="zero"', filling, zeroed)


def test_one_feature_that_is_read_as_one_row():
    with pytest.warns(ss.SketchWarning, match="one row") as caught:
        fit(X[:20, 0], Y[:20]).finalize()
    advice = Advice(caught[0].message, list(map(str, caught[0].message.remedies)))
    code = advice.quoting("if X is a single feature, give it as a column").split(": ")[1]
    column = eval(code, {"np": np, "X": X[:20, 0]})
    advice.follow("if X is a single feature, give", coef(column, Y[:20]), right(X[:20, :1], Y[:20]))


def test_several_alphas_without_folds():
    sketch, alphas = fit(X, Y), [2.0, 1e5]
    with refused(lambda: sketch.finalize(alphas), "no folds") as advice:
        found = [sketch.finalize(alpha).coef[0] for alpha in alphas]
        each = [right(alpha=alpha) for alpha in alphas]
        advice.follow("call finalize with one alpha at a time", found, each)
        model = fit(X, Y, alpha=alphas).finalize()
        chosen = each[alphas.index(model.alpha)]
        advice.follow("sketch the data again with the list as", model.coef[0], chosen)


def test_a_state_that_is_too_large(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    wide, y = rows(50, 200), Y[:50]
    for data, count in [(X[:50], 10**12), (wide[:, :80], 20)]:
        with refused(lambda: fit(data, y, alpha=[1], folds=count), "memory") as advice:  # noqa: B023
            found = [coef(data, y, alpha=[1], folds=2), coef(data, y, folds=count)]
            advice.follow("use fewer folds, or one alpha", found, [right(data, y)] * 2)
    with refused(lambda: fit(wide, y), "memory") as advice:
        for short in (wide[:, :20], ss.RandomProjection(20, seed=0).transform(wide)):
            advice.follow(
                "use fewer features, or shorten the rows", coef(short, y), right(short, y)
            )


@pytest.mark.parametrize("option", ["--whiten", "--normalize", "--residual"])
def test_options_of_transform_that_need_components(option):
    fit(table_of(MATRIX), targets="y").save("m")
    line = "transform m t.parquet -o s.parquet"
    with advised(f"{line} {option}", "needs components") as advice:
        succeed(line)
        expected = linear_model.Ridge().fit(X, Y).predict(X)
        advice.follow(f"drop {option}", pq.read_table("s.parquet")["predicted_y"], expected)


def test_options_of_show_that_need_a_file_or_a_spectrum():
    sketch = fit(X, Y)
    for saved in (sketch, sketch.finalize(), ss.Bundle(fit=sketch)):
        saved.save("m")
        with advised("show m -o r.npz", "no file for -o") as advice:
            shown = facts("show m")
            shown = shown["members"]["fit"] if "members" in shown else shown
            advice.follow("use --json instead", shown["coef"][0], right())
    sketch.save("m")
    with advised("show m --plot p.png", "no spectrum") as advice:
        advice.follow("drop --plot", "largest coefficients" in succeed("show m").out, True)


def test_a_target_among_the_features():
    table = {"px_1": X[:, 0], "px_next": Y}
    sketch = ss.Ridge(0, features="px_*", targets="px_next")
    sketch.update(pa.table(table))
    with pytest.warns(ss.SketchWarning, match="'px_next' is a feature too") as caught:
        sketch.finalize()
    advice = Advice(caught[0].message, list(map(str, caught[0].message.remedies)))
    sketch = ss.Ridge(0, features="px_1", targets="px_next")
    sketch.update(pa.table(table))
    wanted = np.polyfit(X[:, 0], Y, 1)[:1]
    advice.follow("leave it out of X, or of features=", sketch.finalize().coef[0], wanted)
