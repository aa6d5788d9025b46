"""The advice for missing values, and for values that are too large."""

import json

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch import preprocessing
from tests.advice.small import (
    FRAME,
    X,
    consumed,
    dicts,
    estimate,
    exact,
    gram,
    in_parallel,
    scatter,
    square,
    with_cell,
)
from tests.support.advice import refused

GAPPY, ZEROED, WHOLE = with_cell(np.nan), with_cell(0), np.delete(X, 1, axis=0)
ZERO_OR_SKIP = [("zero", ZEROED), ("skip", WHOLE)]


@pytest.mark.parametrize(("missing", "rows"), ZERO_OR_SKIP)
def test_a_gap_in_a(missing, rows):
    with refused(lambda: gram(GAPPY), "A holds a missing value") as advice:
        advice.follow("fill it", gram(np.nan_to_num(GAPPY, nan=5)), square(with_cell(5)))
        found = gram(GAPPY, missing=missing)
        advice.follow('build the sketch with missing="zero" or missing="skip"', found, square(rows))


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize(("missing", "rows"), ZERO_OR_SKIP)
def test_a_gap_in_b(missing, rows, center):
    def product(B, **options):
        return gram((X[:, ::2], B), center=center, **options)

    whole = scatter if center else square
    with refused(lambda: product(GAPPY), "B holds a missing value") as advice:
        advice.follow("fill it", product(np.nan_to_num(GAPPY)), whole(ZEROED)[::2])
        found, right = product(GAPPY, missing=missing), whole(rows)[::2]
        advice.follow('build the sketch with missing="skip" or missing="zero"', found, right)


def test_a_null_map():
    def table(second):
        cells = [second if i == 1 else row for i, row in enumerate(dicts(X))]
        return pa.table({"m": pa.array(cells, pa.map_(pa.string(), pa.float64()))})

    with refused(lambda: gram(table(None)), r"\(null\) in row 1") as advice:
        advice.follow("fill it", gram(table({"b": 5})), square(WHOLE, [0, 5, 0]))
        found = [gram(table(None), missing=missing) for missing in ("skip", "zero")]
        advice.follow('missing="skip" or missing="zero"', found, [square(WHOLE)] * 2)


@pytest.mark.parametrize("name", ["rows.csv", "rows.jsonl"])
@pytest.mark.parametrize(("missing", "rows"), ZERO_OR_SKIP)
def test_a_gap_in_a_text_file(tmp_path, name, missing, rows):
    def read(cell, **options):
        table = dicts(with_cell(cell, X.astype(object)))
        lines = ["a,b,c", *("{a},{b},{c}".format(**row).replace("None", "") for row in table)]
        (path := tmp_path / name).write_text(
            "\n".join(lines if "csv" in name else map(json.dumps, table))
        )
        return estimate(consumed(path, ss.ExactProduct(**options)))

    with refused(lambda: read(None), "'b'") as advice:
        advice.follow("fill it in", read(5), square(with_cell(5)))
        advice.follow('use missing="zero" or "skip"', read(None, missing=missing), square(rows))
        found = read(None, features=["a", "c"])
        advice.follow("leave the column out with features=", found, square(X[:, ::2]))


def test_a_gap_in_centered_rows_that_can_be_read_again():
    def variances(rows, **options):
        return ss.factorize(rows, 3, center=True, **options).singular_values ** 2

    def right(rows):
        return np.linalg.eigvalsh(scatter(rows))[::-1]

    filled = with_cell(WHOLE[:, 1].mean())
    with refused(lambda: variances(GAPPY)) as advice:
        advice.follow("fill it", variances(np.nan_to_num(GAPPY)), right(ZEROED))
        advice.follow('use missing="mean"', variances(GAPPY, missing="mean"), right(filled))
        template = ss.ExactProduct(center=True, missing="mean")
        total = in_parallel(template, [GAPPY])
        advice.follow("or an engine", estimate(total), scatter(filled))
        advice.follow('or "skip"', variances(GAPPY, missing="skip"), right(WHOLE))


def test_a_gap_in_a_centered_batch():
    with refused(lambda: gram(GAPPY, center=True)) as advice:
        advice.follow("fill it", gram(np.nan_to_num(GAPPY), center=True), scatter(ZEROED))
        found = gram(GAPPY, center=True, missing="skip")
        advice.follow('use missing="skip"', found, scatter(WHOLE))
        steps = preprocessing.fit([preprocessing.FillMean()], X[6:])
        found, right = gram(GAPPY, center=True, preprocess=steps), with_cell(X[6:, 1].mean())
        advice.follow(
            "preprocess=preprocessing.fit([FillMean()], other_rows", found, scatter(right)
        )


def test_a_gap_in_rows_to_score():
    def norms(**options):
        return np.linalg.norm(ss.factorize(X, 3, **options).transform(GAPPY), axis=1)

    right = np.linalg.norm(ZEROED, axis=1)
    with refused(norms) as advice:
        scores = ss.factorize(X, 3).transform(np.nan_to_num(GAPPY))
        advice.follow("fill it", np.linalg.norm(scores, axis=1), right)
        advice.follow('missing="zero"', norms(missing="zero"), right)
        found = np.nan_to_num(norms(missing="skip"), nan=-1)
        advice.follow('missing="skip"', found, np.where(np.arange(12) == 1, -1, right))


def test_a_sketch_without_rows():
    sketch = ss.ExactProduct()
    with refused(sketch.finalize, "no data") as advice:
        advice.follow("update it first", estimate(consumed(X, sketch)), square(X))


def test_every_row_was_skipped():
    frame = FRAME.assign(c=np.nan)
    with refused(exact(frame, missing="skip").finalize, "'c' is missing in every row") as advice:
        found = gram(frame, missing="skip", exclude="c")
        advice.follow("leave it out with exclude=", found, square(X[:, :2]))
        advice.follow('use missing="zero"', gram(frame, missing="zero"), square(X * [1, 1, 0]))
    rows = np.where(np.eye(3), np.nan, X[:3])
    with refused(exact(rows, missing="skip").finalize, "each had a gap") as advice:
        right = square(X[:3] * (1 - np.eye(3)))
        advice.follow('use missing="zero"', gram(rows, missing="zero"), right)


def test_infinity():
    rows = with_cell(np.inf)
    with refused(lambda: gram(rows), "infinity") as advice:
        advice.follow("remove or clip that value", gram(rows.clip(max=9)), square(with_cell(9)))
        advice.follow("remove", gram(rows[np.isfinite(rows).all(axis=1)]), square(WHOLE))


def test_rows_whose_squares_would_overflow():
    rows = X * 1e80
    with refused(lambda: gram(rows), "would overflow") as advice:
        advice.follow("rescale the data", gram(rows / 1e80), square(X))
