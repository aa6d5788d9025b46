"""The advice for streams, long tables and the sources of workers."""

import concurrent.futures
import functools
import multiprocessing
import os
import threading

import dask.dataframe as dd
import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.integrations import dask as on_dask
from streamsketch.preprocessing import FillMean, Normalize, Scale, fit
from tests.advice.small import FRAME, X, consumed, estimate, fed, in_parallel, spectrum, square
from tests.support.advice import refused

RIGHT, W = square(X), np.arange(12.0)
WEIGHTED = X.T * W @ X
LINES = [("al", 7, 1.0), ("bo", 7, 2.0), ("bo", 9, 3.0)]
RATINGS = np.array([[1.0, 0], [2, 3]])


def streamed(source, **options):
    return estimate(consumed(source, **options))


def spread(sources, **options):
    return estimate(in_parallel(ss.ExactProduct(**options), sources))


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "x.npy", X)
    return tmp_path / "x.npy"


def test_weights_of_a_stream():
    by_hand = estimate(fed(ss.ExactProduct(), X, weights=W))
    with refused(lambda: streamed(X, weights=W), "the name of a column") as advice:
        advice.follow("give update() the weights themselves", by_hand, WEIGHTED)
    table = FRAME.assign(visits=W)
    with refused(lambda: streamed(X, weights="visits"), "no such column") as advice:
        advice.follow("give update() the weights themselves", by_hand, WEIGHTED)
        advice.follow("stream tables that have it", streamed(table, weights="visits"), WEIGHTED)
    with refused(lambda: streamed(table, weights="vists"), "among") as advice:
        advice.follow("check the spelling", streamed(table, weights="visits"), WEIGHTED)


def test_keys():
    def keyed(sketch, keys):
        return estimate(fed(sketch, [[1.0], [2.0]], keys=keys))

    with refused(lambda: keyed(ss.ExactProduct(), [7, 7]), "takes no keys") as advice:
        advice.follow("use ProjectedProduct", keyed(ss.ProjectedProduct(4), [7, 7]), [[9.0]])
    with refused(lambda: keyed(ss.ProjectedProduct(4), [7, None]), "null") as advice:
        advice.follow("give every row a key", keyed(ss.ProjectedProduct(4), [7, 7]), [[9.0]])


def test_pairs():
    first, second, pairs = X[:6], X[6:], [(X, X[:, :1])]
    with refused(lambda: streamed((first, second)), "a tuple of two") as advice:
        advice.follow("pass [(A, B)] for a pair, or", streamed([(first, second)]), first.T @ second)
        advice.follow("[first, second] for two batches", streamed([first, second]), RIGHT)
    with refused(lambda: spread((first, second)), "a tuple of two") as advice:
        advice.follow("pass [(A, B)] for a pair", spread([(first, second)]), first.T @ second)
        advice.follow("[first, second] for two sources", spread([first, second]), RIGHT)
    with refused(lambda: consumed(pairs, ss.QB(3)), "one matrix") as advice:
        model = consumed((a for a, b in pairs), ss.QB(3)).finalize()
        advice.follow("a stream of pairs, give (a for a, b", model.singular_values, spectrum(X))
    with refused(lambda: model.scores(pairs).read_all(), "one matrix") as advice:
        found = np.array(model.scores(a for a, b in pairs).read_all())
        advice.follow("of pairs, give (a for a, b in pairs)", found, X @ model.components.T)


def test_columns_to_keep():
    def scores(model, source, **options):
        return np.array(model.scores(source, **options).read_all())

    model = ss.factorize(X.T, 3, by="columns")
    with refused(lambda: scores(model, X.T, keep="id"), "by=") as advice:
        advice.follow("drop it", scores(model, X.T), X @ model.components.T)
    model = ss.factorize(X, 3)
    with refused(lambda: scores(model, X, keep="id"), "no named columns") as advice:
        advice.follow("drop keep", scores(model, X), right := X @ model.components.T)
        found = scores(model, FRAME.assign(id=W), keep="id")
        advice.follow("give tables, frames or dicts", found, np.column_stack([W, right]))


def test_a_source_that_can_be_read_only_once(path):
    again = [list(iter(X)), path, lambda: iter(X)]
    with refused(lambda: ss.factorize(iter(X), 3), "only once") as advice:
        for source in again:
            found = ss.factorize(source, 3).singular_values
            advice.follow("pass a list, paths or a function that returns", found, spectrum(X))
        advice.follow("use QB", consumed(iter(X), ss.QB(3)).finalize().singular_values, spectrum(X))
    steps = [Scale(), Normalize(), Scale()]
    with refused(lambda: fit(steps, iter(X)), "2 passes") as advice:
        for source in again:
            found = fit(steps, source)[0].scale
            advice.follow("pass a list, paths or a function that returns", found, X.std(0, ddof=1))
    with refused(lambda: spread(iter([X]), missing="mean"), "only once") as advice:
        for sources in ([X], [path], [lambda: iter(X)]):
            advice.follow("pass a list, paths or functions", spread(sources, missing="mean"), RIGHT)
        found = spread(iter([X]), missing="mean", preprocess=fit([FillMean()], X[:4]))
        advice.follow("other rows with preprocessing.fit(steps, source)", found, RIGHT)
    used = iter(X)
    with refused(lambda: fit(steps, lambda: used), "changed between passes") as advice:
        found = fit(steps, lambda: iter(X))[0].scale
        advice.follow("it must give the same rows each time", found, X.std(0, ddof=1))


def test_a_reader_by_columns():
    def read(source, by):
        return estimate(consumed(source, ss.ExactProduct(by=by)))

    table = pa.table(FRAME)
    with refused(lambda: read(table.to_reader(), "columns"), "row by row") as advice:
        advice.follow('use by="rows"', read(table.to_reader(), "rows"), RIGHT)
        advice.follow("give the whole table", read(table, "columns"), square(X.T))


def test_entries():
    def of(source, *roles, **options):
        return estimate(consumed(ss.Entries(source, *roles), ss.ExactProduct(**options)))

    right = square(RATINGS)
    with refused(lambda: of(LINES, 0, 1, 2, by="columns"), 'use by="rows"') as advice:
        advice.follow("to transpose, swap the keys", of(LINES, 1, 0, 2), square(RATINGS.T))
    with refused(lambda: of(LINES, "user", "song", 2), "fields of each record") as advice:
        advice.follow("give their names or their positions", of(LINES, 0, 1, 2), right)
    with refused(lambda: of([(None, 7, 1.0), *LINES[1:]], 0, 1, 2), "null") as advice:
        advice.follow("give every entry a key", of(LINES, 0, 1, 2), right)
    table = pa.table({"user": [0, 1, 1], "song": [7.0, 7.0, 9.0], "n": [1, 2, 3]})
    with refused(lambda: of(table, "user", "song", "n"), "not double") as advice:
        cast = table.set_column(1, "song", table["song"].cast("int64"))
        advice.follow("cast them", of(cast, "user", "song", "n"), right)
    with refused(lambda: of([*LINES[:2], ("bo", 9, "3")], 0, 1, 2), "values in 2") as advice:
        advice.follow("encode it as a number", of(LINES, 0, 1, 2), right)
    with refused(lambda: of(sparse.csr_array(np.array(cast)), 0, 1, 2), "no named") as advice:
        advice.follow("give tables, frames or dicts", of(cast, "user", "song", "n"), right)

    def interrupted():
        yield from LINES
        raise ConnectionError

    entries = ss.Entries(interrupted(), 0, 1, 2)
    with pytest.raises(ConnectionError):
        streamed(entries)
    with refused(lambda: streamed(entries), "only once") as advice:
        advice.follow("make new Entries from a fresh one", of(iter(LINES), 0, 1, 2), right)


def test_one_batch_for_workers(path):
    with refused(lambda: spread(X), "one ndarray") as advice:
        advice.follow("give a path", spread(path), RIGHT)
        for sources in ([path], np.split(X, 2), [X.copy]):
            advice.follow("a list of paths, batches or functions", spread(sources), RIGHT)
    frame = dd.from_pandas(FRAME, 2)
    with refused(lambda: on_dask.sketch(ss.ExactProduct(by="columns"), frame)) as advice:
        found = estimate(on_dask.sketch(ss.ExactProduct(by="rows"), frame))
        advice.follow('use by="rows"', found, RIGHT)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_for_workers(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")

    def flowing():
        threading.Thread(target=FRAME.to_csv, args=[pipe], kwargs={"index": False}).start()
        return pipe

    with refused(lambda: spread(pipe), "not a regular file") as advice:
        (tmp_path / "x.csv").write_bytes(flowing().read_bytes())
        advice.follow("save it to a file", spread(tmp_path / "x.csv"), RIGHT)
        advice.follow("read it in one process", streamed(flowing()), RIGHT)


def test_worker_processes(path):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        run = functools.partial(ss.sketch_parallel, ss.ExactProduct(), executor=pool)
        with refused(lambda: run([lambda: np.load(path)]), "cannot be sent") as advice:
            found = estimate(run([path, X, functools.partial(np.load, path)]))
            advice.follow("use paths, batches, and functions defined at the top", found, 3 * RIGHT)
        with refused(lambda: run([functools.partial(os._exit, 1)]), "a worker died") as advice:
            why = "a test must not fill the machine's memory"
            advice.cannot_follow("if memory ran out, use fewer workers or a smaller sketch", why)
