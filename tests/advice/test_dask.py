"""The advice of the Dask adapter."""

import dask
import dask.array as da
import dask.dataframe as dd
import pytest

import streamsketch as ss
from streamsketch.integrations.dask import sketch
from tests.advice.small import FRAME, X, estimate, in_parallel, square
from tests.support.advice import refused

LAZY = da.from_array(X, chunks=(5, 3))


@pytest.fixture(autouse=True)
def on_one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def gram(data, **options):
    return estimate(sketch(ss.ExactProduct(**options), data))


def test_a_partition_is_an_iterator():
    def halves():
        yield from (X[:6], X[6:])

    with refused(lambda: gram([dask.delayed(halves)()]), "half read") as advice:
        found = gram([dask.delayed(lambda: list(halves()))()])
        advice.follow("return a list of batches", found, square(X))
        found = gram([dask.delayed(lambda: halves)()])
        advice.follow("a function that opens the stream", found, square(X))


def test_local_data(tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet")
    with refused(lambda: gram(X), "on Dask") as advice:
        found = [gram(data) for data in (LAZY, dd.from_pandas(FRAME, 2), [dask.delayed(X)])]
        advice.follow("give a Dask array or data frame, or a list", found, [square(X)] * 3)
        found = estimate(in_parallel(ss.ExactProduct(), [X, path]))
        advice.follow("give sketch_parallel() a list of files", found, 2 * square(X))


def test_a_vector():
    with refused(lambda: gram(LAZY[:, 0]), "two-dimensional") as advice:
        found = gram(LAZY[:, 0].reshape(-1, 1))
        advice.follow("reshape it, with an observation to a row", found, square(X[:, :1]))


def test_a_tuple_that_is_not_two_arrays():
    frame, right = dd.from_pandas(FRAME, 2), X[:, :2].T @ X[:, 2:]
    parts = dask.delayed(X[:6]), dask.delayed(X[6:])
    for data in [(LAZY[:, :2], X[:, 2]), (frame[["a", "b"]], frame["c"]), parts]:
        with refused(lambda: gram(data), "a tuple of two") as advice:  # noqa: B023
            found = gram((LAZY[:, :2], da.from_array(X[:, 2])))
            advice.follow("wrap a local array with dask.array.from_array()", found, right)
            advice.follow("name the columns of B with targets=", gram(frame, targets="c"), right)
            advice.follow("give delayed batches in a list", gram(list(parts)), square(X))


def test_b_has_other_rows_or_an_unknown_number():
    with refused(lambda: gram((LAZY, LAZY[:5]))) as advice:
        advice.follow("give B one row for each observation", gram((LAZY, LAZY)), square(X))
    chosen = LAZY[LAZY[:, 0] > 4]
    with refused(lambda: gram((chosen, chosen)), "nan") as advice:
        found = gram((chosen.compute_chunk_sizes(), chosen))
        advice.follow("call compute_chunk_sizes()", found, square(X[X[:, 0] > 4]))
