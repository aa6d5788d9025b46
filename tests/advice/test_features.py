"""The advice for batches that do not fit the sketch's features, or its settings."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsketch as ss
from tests.advice.small import (
    FIELD,
    FLAT,
    FRAME,
    GRID,
    X,
    dicts,
    estimate,
    exact,
    fed,
    gram,
    spectrum,
    square,
)
from tests.support.advice import refused

NARROW = X * [1, 1, 0]


def test_an_array_of_another_width():
    with refused(lambda: gram(X, X[:, :2]), "2 features where 3") as advice:
        found = gram(X, dicts(X[:, :2], range(2)))
        advice.follow("only dicts can add features or leave them out", found, square(X, NARROW))
    with refused(lambda: gram(X[:, :2], X), "3 features where 2") as advice:
        advice.follow("only dicts can add", gram(X[:, :2], dicts(X, range(3))), square(NARROW, X))


@pytest.mark.parametrize("merges", [False, True])
def test_a_table_lacks_a_column(merges):
    def both(second, **options):
        if merges:
            return estimate(exact(FRAME, **options), exact(second, **options))
        return gram(FRAME, second, **options)

    less = FRAME[["a", "b"]]
    with refused(lambda: both(less), "lacks the known column 'c'") as advice:
        advice.follow("add it", both(less.assign(c=0)), square(X, NARROW))
        found = both(less, features=["a", "b"])
        advice.follow("name the columns to use with features=", found, 2 * square(X[:, :2]))


def test_another_grid():
    turned = GRID.transpose(0, 2, 1)
    with refused(lambda: gram(GRID, turned, feature_dims=2), r"shape \(3, 2\)") as advice:
        found = gram(GRID, turned.transpose(0, 2, 1), feature_dims=2)
        advice.follow("transpose it", found, 2 * square(FLAT))
        found = gram(GRID, turned.reshape(GRID.shape), feature_dims=2)
        advice.follow("put it on the same grid", found, square(FLAT, turned.reshape(12, 6)))


def test_features_of_several_axes_by_columns():
    last = GRID.transpose(1, 2, 0)
    with refused(lambda: gram(last, by="columns", feature_dims=2), 'needs by="rows"') as advice:
        found = gram(np.moveaxis(last, -1, 0), by="rows", feature_dims=2)
        advice.follow("put the observations' axes first", found, square(FLAT))
        advice.follow("axes first", gram(FIELD, feature_dims=2), square(FLAT))


def test_targets_by_columns():
    with refused(lambda: ss.ExactProduct(by="columns", targets="c")) as advice:
        found = gram((X.T, FRAME[["c"]]), by="columns")
        advice.follow('with by="columns", pass B to update', found, X.T @ X[:, 2:])


def test_b_has_other_rows():
    with refused(lambda: gram((X, X[:5])), "B has 5 rows") as advice:
        advice.follow("give B one row for each", gram((X, X[:, :2])), X.T @ X[:, :2])


def test_too_few_weights():
    def weighted(weights):
        return estimate(fed(ss.ExactProduct(), X, weights=weights))

    with refused(lambda: weighted([1, 2]), "12 observations") as advice:
        advice.follow("give one for each", weighted([1, 2] * 6), square(X, X[1::2]))


def test_b_comes_and_goes():
    with refused(lambda: gram(X, (X, X[:, :1])), "earlier ones had A alone") as advice:
        advice.follow("keep to one", gram(X, X), 2 * square(X))
        advice.follow("keep to one", gram(*[(X, X[:, :1])] * 2), 2 * X.T @ X[:, :1])


def test_keys_come_and_go():
    def both(first, second):
        sketch = fed(ss.ProjectedProduct(4096, projection="countsketch", seed=0), X, keys=first)
        return estimate(fed(sketch, X, keys=second))

    keys = np.arange(12)
    with refused(lambda: both(keys, None), "do not mix") as advice:
        advice.follow("give keys always or never", both(keys, keys), square(2 * X))
        advice.follow("or never", both(None, None), 2 * square(X))


def test_names_come_late_to_a_sketch_that_draws_by_name():
    def values(*batches):
        return fed(ss.QB(3, method="oblivious", seed=0), *batches).finalize().singular_values

    with refused(lambda: values(X, FRAME), "randomness by name") as advice:
        found = [values(FRAME, FRAME), values(X, X)]
        advice.follow("give names always or never", found, [spectrum(X, X)] * 2)


def test_nothing_is_left_by_exclude():
    with refused(lambda: gram(FRAME, exclude=["a", "b", "c"]), "leaves no feature") as advice:
        advice.follow("exclude fewer", gram(FRAME, exclude=["a", "b"]), square(X[:, 2:]))


@pytest.mark.parametrize(("name", "columns"), [("features", [0, 2]), ("exclude", [1])])
def test_a_mask_in_place_of_names(name, columns):
    mask = np.array([True, False, True])
    with refused(lambda: gram(FRAME, **{name: mask}), "not a mask") as advice:
        found, right = gram(FRAME, **{name: FRAME.columns[mask]}), square(X[:, columns])
        advice.follow("give the columns' names, such as frame.columns[mask]", found, right)
        advice.follow("slice an array first", gram(X[:, mask ^ (name == "exclude")]), right)


@pytest.mark.parametrize("form", [pd.DataFrame, lambda rows, columns: pa.table([*rows.T], columns)])
def test_two_columns_have_one_name(form):
    with refused(lambda: gram(form(X, columns=["a", "b", "a"])), "is named 'a'") as advice:
        advice.follow("rename them", gram(form(X, columns=["a", "b", "a2"])), square(X))


def test_a_table_to_score_lacks_a_column():
    model, less = ss.factorize(FRAME, 2), FRAME[["a", "b"]]
    with refused(lambda: model.transform(less), "lacks the known column 'c'") as advice:
        found = model.transform(less.assign(c=0))
        advice.follow("add it. The columns are", found, NARROW @ model.components.T)


def test_lists_to_score_are_too_long():
    model = ss.factorize(pa.table({"v": list(X[:, :2])}), 2)
    with refused(lambda: model.transform(pa.table({"v": list(X)})), r"'v\[2\]'") as advice:
        found = model.transform(pa.table({"v": list(X[:, :2])}))
        advice.follow("cut them to length", found, X[:, :2] @ model.components.T)


def test_a_column_to_keep_has_two_types():
    def kept(ids):
        rows = [row | {"id": name} for row, name in zip(dicts(X), ids, strict=False)]
        return ss.factorize(FRAME, 2).scores([rows], keep="id").read_all()["id"].to_pylist()

    with refused(lambda: kept([1, "two"]), "cannot be kept as it is") as advice:
        advice.follow("give it one type", kept(map(str, [1, "two"])), ["1", "two"])


def test_a_grid_that_no_turn_fits():
    other = GRID.reshape(12, 1, 6)
    with refused(lambda: gram(GRID, other, feature_dims=2)) as advice:
        found = gram(GRID, other.reshape(GRID.shape), feature_dims=2)
        advice.follow("put it on the same grid", found, 2 * square(FLAT))


def test_lists_become_shorter():
    long, short, padded = (pa.table({"v": list(rows)}) for rows in (X, X[:, :2], NARROW))
    with refused(lambda: gram(long, short)) as advice:
        advice.follow("add it", gram(long, padded), square(X, NARROW))
        advice.follow("leave those elements out of", gram(short, short), 2 * square(X[:, :2]))


def test_lists_to_score_where_the_fit_had_numbers():
    model = ss.factorize(FRAME, 2)
    with refused(lambda: model.transform(FRAME.assign(a=list(X[:, :1])))) as advice:
        found = model.transform(FRAME)
        advice.follow("give one number in each cell", found, X @ model.components.T)
