"""The advice for the columns of a table, and the values of dicts, that do not hold numbers."""

import numpy as np
import pyarrow as pa
import pytest

from tests.advice.small import FRAME, X, consumed, dicts, estimate, gram, square
from tests.support.advice import refused


@pytest.mark.parametrize("form", [lambda frame: frame, pa.table])
def test_a_column_of_text(form):
    frame = FRAME.assign(sort=["odd", "even"] * 6)
    with refused(lambda: gram(form(frame)), "'sort' holds .* not numbers") as advice:
        found = gram(form(frame), features=["a", "b", "c"])
        advice.follow("name the numeric columns with features=", found, square(X))
        found = gram(form(frame), exclude="sort")
        advice.follow("leave this one out with exclude=", found, square(X))
        found = gram(form(frame.assign(sort=frame.sort == "even")))
        advice.follow("encode it", found, square(np.c_[X, [0, 1] * 6]))


def test_lists_of_different_lengths():
    with refused(lambda: gram(pa.table({"v": [[1, 2], [3]]})), "different lengths") as advice:
        found = gram(pa.table({"v": [[1, 2], [3, 0]]}))
        advice.follow("pad them to one length", found, square([1, 2], [3, 0]))


@pytest.mark.parametrize(("keys", "kind"), [(["12", "13"], pa.string()), ([12, 13], pa.int64())])
def test_a_map_has_nested_keys(keys, kind):
    def table(keys, kind):
        rows = [list(zip(keys, row, strict=False)) for row in X.tolist()]
        return pa.table({"m": pa.array(rows, pa.map_(kind, pa.float64()))})

    nested = table([[1, 2], [1, 3]], pa.list_(pa.int64()))
    with refused(lambda: gram(nested), "nested key") as advice:
        advice.follow("use text or numbers as keys", gram(table(keys, kind)), square(X[:, :2]))


def vectors(size, indices):
    """Two sparse vectors as Spark stores them. The first is (1, 0, 0)."""
    first = {"type": 0, "size": 3, "indices": [0], "values": [1.0]}
    return pa.table({"v": [first, {"type": 0, "size": size, "indices": indices, "values": [2.0]}]})


def test_sparse_vectors_that_do_not_fit():
    found, right = gram(vectors(3, [1])), square([1, 0, 0], [0, 2, 0])
    with refused(lambda: gram(vectors(2, [1])), "different sizes") as advice:
        advice.follow("give them one size", found, right)
    with refused(lambda: gram(vectors(3, [1, 2])), "do not fit") as advice:
        advice.follow("write it again", found, right)
    with refused(lambda: gram(vectors(3, [3])), "indices outside") as advice:
        advice.follow("write it again", found, right)


def test_dicts_among_other_rows():
    rows = [*dicts(X[:6]), *X[6:].tolist()]
    with refused(lambda: gram(rows), "mixes dicts") as advice:
        advice.follow("make every row a dict", gram(rows[:6] + dicts(X[6:])), square(X))


@pytest.mark.parametrize("form", [list, np.array])
def test_a_dict_of_columns(form):
    columns = {name: form(column) for name, column in FRAME.items()}
    with refused(lambda: gram(columns), "holds a sequence") as advice:
        advice.follow("pass pyarrow.table(columns)", gram(pa.table(columns)), square(X))


def test_targets_and_weights_of_text():
    texts, numbers = FRAME.assign(y="2"), FRAME.assign(y=2)
    with refused(lambda: gram(texts, targets="y")) as advice:
        advice.follow("encode it", gram(numbers, targets="y"), 2 * X.sum(axis=0)[:, None])
    with refused(lambda: consumed(texts, weights="y")) as advice:
        advice.follow("encode it", estimate(consumed(numbers, weights="y")), 2 * square(X))
