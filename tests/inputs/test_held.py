"""What a user holds is taken, or refused by name."""

import collections
import decimal
import functools
import itertools
import mmap
import pickle
import sqlite3
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.display.summary import as_lines, summarize
from streamsketch.inputs.entries import events, grouping
from streamsketch.parallel.executor import on_workers
from streamsketch.passes import learning
from streamsketch.passes.survey import Survey
from streamsketch.preprocessing import FillMean, Log1p, MostVariable, Scale, Select, Weight, fit
from tests.support.advice import refused
from tests.support.containers import M, assert_reads, in_threads, taken

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")
TABLE = pa.table(dict(zip("abcde", M.T, strict=True)))
NO_PROXY = [("grpc.enable_http_proxy", 0)]


@pytest.fixture(scope="module")
def flight():
    """A client of a server that sends the table, and sketches what it is sent."""
    module = pytest.importorskip("pyarrow.flight")

    class Server(module.FlightServerBase):
        def do_get(self, context, ticket):
            return module.RecordBatchStream(TABLE.to_reader(7))

        def do_put(self, context, descriptor, reader, writer):
            sketch = ss.ExactProduct()
            sketch.consume(reader)
            writer.write(pa.py_buffer(sketch.to_bytes()))

    with (
        Server("grpc://127.0.0.1:0") as server,
        module.connect(f"grpc://127.0.0.1:{server.port}", generic_options=NO_PROXY) as client,
    ):
        yield module, client


def test_a_flight_download_is_an_arrow_reader(flight):
    module, client = flight
    reader = functools.partial(client.do_get, module.Ticket(b""))
    for product in (taken(reader(), "update"), taken(reader()), in_threads(reader())):
        assert product.features == tuple("abcde")
        assert_allclose(product, M.T @ M)
    model = ss.factorize(reader, 2)
    assert_allclose(model.singular_values, np.linalg.svd(M)[1][:2])
    assert_allclose(model.transform(reader()), M @ model.components.T)
    assert model.scores(reader(), keep="a").read_all()["a"] == TABLE["a"]
    with pytest.raises(ss.InputError, match="only once"):
        ss.factorize(unread := reader(), 2)
    chunk = unread.read_chunk()
    with refused(lambda: taken(chunk, "update"), "FlightStreamChunk") as advice:
        found = taken(chunk.data, "update").to_array()
        advice.follow("give its table, x.data", found, M[:7].T @ M[:7])
    unread.read_all()


def test_a_flight_upload_is_one_too_and_its_answer_opens(flight):
    module, client = flight
    writer, answers = client.do_put(module.FlightDescriptor.for_path("rows"), TABLE.schema)
    with writer:
        writer.write_table(TABLE[:10], 4)
        writer.write_metadata(pa.py_buffer(b"a message without rows"))
        writer.write_table(TABLE[10:])
        writer.done_writing()
        answer = answers.read()
    assert isinstance(answer, pa.Buffer)
    assert_allclose(ss.from_bytes(answer).finalize(), M.T @ M)


def test_from_bytes_opens_any_buffer():
    data = taken(M).to_bytes()
    with mmap.mmap(-1, len(data)) as mapped:
        mapped.write(data)
        for held in (pa.py_buffer(data), np.frombuffer(data, np.uint8), mapped):
            assert_allclose(ss.from_bytes(held), M.T @ M)


def test_other_holders_of_rows_are_taken():
    assert_reads(memoryview(M), M)
    assert_reads(collections.deque(TABLE.to_pylist()), M)
    assert_reads([[decimal.Decimal("sNaN"), 2]], np.array([[0.0, 2]]), missing="zero")


def test_a_callable_stream_is_not_called():
    class Batches(list):
        def __call__(self, batch):
            raise AssertionError

    assert ss.factorize(Batches([M, M]), 1).count == 2 * len(M)
    with pytest.raises(TypeError, match="len"):  # a fault in a user's function is shown as it is
        ss.factorize(lambda: len(3), 1)


def test_workers_read_rows_as_consume_does():
    connection = sqlite3.connect(":memory:")
    connection.row_factory = sqlite3.Row
    rows = connection.execute("SELECT 1, 2 UNION SELECT 3, 4").fetchall()
    connection.close()
    assert_allclose(in_threads(rows), [[10, 14], [14, 20]])
    with ThreadPoolExecutor(1) as pool, on_threads(pool, [3, 4]) as run:
        assert_allclose(run(ss.ExactProduct()).finalize(), [[25]])


def on_threads(pool, source):
    return on_workers(ss.ExactProduct(), source, 1, False, pool, divides=True)


@pytest.mark.parametrize("unit", ["s", "ns"])
@pytest.mark.parametrize("value", [1, "NaT"])
def test_a_duration_is_no_number(value, unit):
    cell = np.timedelta64(value, unit)
    for rows in ([[cell, 1.5]], [{"a": 1.5}, {"a": cell}], np.array([[cell, 1.5]], object)):
        for how in ("update", "consume"):
            with pytest.raises(ss.InputError, match="timedelta64"):
                taken(rows, how)


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ([5, 7, 2**63, 2**64 - 1], [5, 7, 2**63, 2**64 - 1]),
        ([-5, 7, 2**63, 8], ["-5", "7", "8", str(2**63)]),
        ([5, 7, 2**100, 8], [str(2**100), "5", "7", "8"]),
    ],
)
def test_entries_take_large_integer_keys_in_any_batches(keys, expected, short, monkeypatch):
    if short:
        monkeypatch.setattr(events, "_BATCH_ROWS", 2)
        monkeypatch.setattr(grouping, "RUN_BYTES", 1)
    lines = [(key, key, value) for value, key in enumerate(keys, 1)]
    values = [keys.index(int(key)) + 1.0 for key in expected]
    for source in (lines, [dict(enumerate(line)) for line in lines]):
        entries = ss.Entries(source, 0, 1, 2)
        product = ss.from_bytes(taken(entries).to_bytes())
        assert list(product.features) == expected
        assert_allclose(product, np.diag(values) ** 2)
        assert ss.factorize(entries, 1).scores(entries).read_all()["0"].to_pylist() == expected


def test_large_row_keys_in_a_list_are_those_of_an_array():
    keys, (first, second) = [5, 2**63], (ss.ProjectedProduct(8, seed=0) for _ in range(2))
    first.update(M[:2], keys=keys)
    second.update(M[:2], keys=np.array(keys, np.uint64))
    assert_array_equal(first.finalize().left, second.finalize().left)


DICTS = [{0: 0.5, 2: 1.0}, {2: 0.25}, {0: 0.125, 1: 1.0}, {1: 0.5}, {0: 0.5}]
TUPLES = [(0.5, 1.0)] * 5


@pytest.mark.parametrize(
    ("rows", "bad", "steps"),
    [
        (DICTS, {3: 1.0}, lambda: [Weight([1, 2, 3])]),
        (DICTS, {-1: 1.0}, lambda: [Weight([1, 2, 3])]),
        (DICTS, {"a": 1.0}, lambda: [Select([True, False, True])]),
        (DICTS, {0: 5.0}, lambda: [Weight({0: -1}), Log1p()]),
        (TUPLES, (5.0, 1.0), lambda: [Weight([-1, 1]), Log1p()]),
        (TUPLES, (None, 1.0), lambda: [*fit([FillMean()], [[-5, 1]]), Log1p()]),
    ],
)
def test_a_row_that_a_step_refuses_loses_no_later_rows(rows, bad, steps):
    sketch, stream = ss.ExactProduct(preprocess=steps()), iter([*rows, bad, *rows])
    with pytest.raises(ss.InputError, match="starts at observation 5: the step"):
        sketch.consume(stream)
    sketch.consume(stream)
    assert sketch.count == 10
    assert_allclose(sketch.finalize(), taken(rows * 2, "update", preprocess=steps()).to_array())


@pytest.mark.parametrize(("good", "bad"), [(1, 2**64), ("é", "\ud800")], ids=["large", "surrogate"])
def test_nor_does_a_key_that_is_refused(good, bad):
    for sketch, options in [
        (ss.ProjectedProduct(4), {"keys": "k"}),
        (ss.Grouped(ss.QB(1), "k"), {}),
    ]:
        stream = iter([{"x": 1.0, "k": key} for key in [good] * 4 + [bad] + [good] * 3])
        with pytest.raises(ss.InputError, match="the column 'k'"):
            sketch.consume(stream, **options)
        assert (sketch.count, len(list(stream))) == (4, 3)


def test_rows_with_new_keys_are_still_gathered_under_an_array_of_weights(monkeypatch):
    updates, take = [], ss.ExactProduct._take
    monkeypatch.setattr(ss.ExactProduct, "_take", lambda *a: updates.append(1) or take(*a))
    keys = np.random.default_rng(0).permutation(300).tolist()
    product = taken(({key: 1.0} for key in keys), preprocess=[Weight(np.arange(300))])
    assert_allclose(product.to_array().diagonal(), np.square(keys))
    assert len(updates) < 40


@pytest.mark.parametrize(
    "template",
    [
        lambda: ss.ExactProduct(missing="mean"),
        lambda: ss.QB(2, method="exact", preprocess=[Log1p(), Scale()]),
        lambda: ss.MedianProduct(ss.SampledProduct(16, missing="mean"), 31),
        lambda: ss.Bundle(
            a=ss.MorrisCounter(preprocess=Scale()), b=ss.ExactProduct(missing="mean")
        ),
    ],
)
def test_a_sketch_that_cannot_fit_is_refused_before_its_steps_learn(template, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    survey = pickle.loads(pickle.dumps(learning.survey_for(template()).spawn(1)[0]))
    stream = iter([np.ones((2, 1000))] * 9)
    with pytest.raises(ss.InputError, match="for 1,000 features needs"):
        survey.consume(stream)
    assert len(list(stream)) == 8


def test_each_caller_refuses_it_at_the_first_batch(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    for run in (
        lambda source: ss.factorize(source, 2, method="exact", missing="mean"),
        lambda source: in_threads([source], missing="mean"),
    ):
        stream = iter([np.ones((2, 1000))] * 9)
        with pytest.raises(ss.InputError, match="for 1,000 features needs"):
            run(lambda stream=stream: stream)
        assert len(list(stream)) == 8


def test_what_fits_in_the_end_is_not_refused_while_steps_learn(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**20)
    counts = np.random.default_rng(0).poisson(2, (20, 1000))
    for steps in ([Log1p(), MostVariable(5)], [Scale(), Select(range(5))]):
        assert in_threads([counts], preprocess=steps).shape == (5, 5)
    assert_allclose(ss.matmul(M, M.T, 20_000, missing="mean"), M @ M.T)
    saved = learning.survey_for(ss.ExactProduct(missing="mean")).to_bytes()
    assert type(ss.from_bytes(saved)) is Survey


@pytest.mark.parametrize(
    "build",
    [
        lambda: ss.MedianProduct(ss.SampledProduct(2), 10**10),
        lambda: ss.MedianProduct(ss.SampledProduct(2), 10**6),
        lambda: ss.RandomProjection(10**12),
        lambda: ss.QB(1).spawn(10**10),
    ],
)
def test_a_size_beyond_any_memory_is_refused_at_once(build):
    with pytest.raises(ss.InputError, match="GiB and the limit is"):
        build()


def test_no_repr_or_report_holds_a_terminal_escape():
    name = "a\x1b[2J"
    table = pa.table({name: M[:, 0], "b": M[:, 1], f"key{name}": [name] * len(M)})
    reading = {"features": [name, "b"], "preprocess": [Weight({name: 2}), Select([name, "b"])]}
    members = {name: ss.QB(1, **reading), "n": ss.MorrisCounter(per="feature", **reading)}
    bundle = ss.Bundle(**members, p=ss.MedianProduct(ss.SampledProduct(4, **reading), 3))
    grouped = ss.Grouped(bundle.spawn(1)[0], f"key{name}")
    for sketch in (bundle, grouped):
        sketch.consume(table)
        sketch.metadata[name] = name
    results, others = bundle.finalize(), [ss.Entries(table, name, "b"), *reading["preprocess"]]
    for each in [bundle, grouped, *members.values(), *results.values(), *others]:
        shown = [repr(each), *as_lines(summarize(each)), getattr(each, "_repr_html_", str)()]
        assert "\x1b" not in "".join(shown)
    assert r"Bundle(a\x1b[2J=QB(" in repr(bundle)


def test_a_projection_warns_once_if_column_numbers_come_back_as_text(tmp_path):
    pq.write_table(pa.table(frame := pd.DataFrame(M)), tmp_path / "x.parquet")
    kinds = [frame, M, TABLE, pq.read_table(tmp_path / "x.parquet")]
    alone = [ss.RandomProjection(4, seed=0).transform(each) for each in kinds]
    for first, second in itertools.permutations(range(4), 2):
        projection = ss.RandomProjection(4, seed=0)
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always")
            for k in (first, second, second, first):
                assert_array_equal(projection.transform(kinds[k]), alone[k])
        assert len(given) == ({first, second} in ({0, 3}, {1, 3}, {1, 2}))
        assert all("name them alike" in str(each.message) for each in given)
    assert_array_equal(alone[0], alone[1])
    assert_allclose(ss.RandomProjection(4, seed=0).transform(kinds[3].to_pandas()), alone[0])


def test_dicts_may_hold_large_ids():
    rows = [{"id": key, "x": 1.0} for key in (5, 2**63, 2**63)]
    scores = ss.factorize(rows, 1, exclude="id").scores([rows], keep="id").read_all()
    assert scores["id"].to_pylist() == [5, 2**63, 2**63]
    grouped = ss.Grouped(ss.ExactProduct(), "id")
    grouped.update(rows)
    assert {key: each.count for key, each in grouped.finalize().items()} == {5: 1, 2**63: 2}
    keyed = ss.ProjectedProduct(4, seed=0)
    keyed.consume(rows[1:], keys="id")
    assert_allclose(keyed.finalize(), [[4]])
