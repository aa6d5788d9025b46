"""`consume` takes single rows in batches, and nobody can tell but by its speed."""

import collections
import contextlib
import copy
import pickle
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch.core import feeding
from streamsketch.core.matrix_sketch import MatrixSketch
from streamsketch.preprocessing import Log1p, Weight
from tests.support.catalog import KINDS
from tests.support.containers import M, taken

pytestmark = pytest.mark.filterwarnings("error")
NAMES, GRAM = list("abcde"), M.T @ M
TUPLES = list(map(tuple, M.tolist()))
DICTS = [dict(zip(NAMES, row, strict=True)) for row in TUPLES]


@pytest.fixture(autouse=True)
def updates(monkeypatch):
    """Gives a list of the batches that sketches are given, and makes those short."""
    monkeypatch.setattr(feeding, "_MOST_ROWS", 8)
    batches, prepare = [], MatrixSketch._prepare

    def recorded(sketch, batch):
        batches.append(batch)
        return prepare(sketch, batch)

    monkeypatch.setattr(MatrixSketch, "_prepare", recorded)
    return batches


def reusing(row, rows):
    for values in rows:
        row.update(values) if isinstance(row, dict) else row.__setitem__(slice(None), values)
        yield row


def from_database():
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        database.execute("create table t (a, b, c, d, e)")
        database.executemany("insert into t values (?, ?, ?, ?, ?)", TUPLES)
        yield from database.execute("select * from t")


STREAMS = {
    "tuples": lambda: iter(TUPLES),
    "named tuples": lambda: map(collections.namedtuple("Row", NAMES)._make, TUPLES),
    "decimals": lambda: (tuple(map(Decimal, row)) for row in TUPLES),
    "NumPy's numbers": lambda: map(tuple, M.astype(np.float32)),
    "cursor": from_database,
    "integer vectors": lambda: iter(M.astype(np.int8)),
    "one list": lambda: reusing([0] * 5, TUPLES),
    "one vector": lambda: reusing(np.zeros(5, np.float32), TUPLES),
    "one dict": lambda: reusing({}, DICTS),
    "counters": lambda: (+collections.Counter(dict(enumerate(row))) for row in M.astype(int)),
}


@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_single_rows_come_in_batches(stream, by, updates):
    found = taken(stream(), by=by)
    order = np.argsort(found.features or range(5))
    assert_allclose(found.to_array()[np.ix_(order, order)], GRAM)
    assert (found.count, len(updates)) == (len(M), 4)


def one_by_one(sketch, rows, **roles):
    for row in rows:
        sketch.consume([row], **roles)
    return sketch


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_every_sketch_ends_as_if_it_took_them_one_by_one(kind):
    (sketch := kind()).consume(iter(TUPLES))
    expected = one_by_one(kind(), TUPLES)
    pairs = zip(sketch._drivers, expected._drivers, strict=True)
    for ours, theirs in ((a.finished().result(), b.finished().result()) for a, b in pairs):
        assert_allclose(ours.error, theirs.error, atol=1e-5)


MIXED = [
    {"id": "p", "c": 1, "w": 2},
    {"id": "q", "c": 2, "w": 1.5, "note": [1]},
    {"id": "p", "b": 3, "w": 1},
    {"id": "r", "a": 4, "c": None, "w": 0},
    {"id": "r", "only_skipped": None, "w": 1},
    *({"id": f"s{j}", "a": j, "c": Decimal(j), "w": j} for j in range(12)),
    {"id": 7, "a": 1, "w": 1},
    {"id": 8, "w": 1},
]


@pytest.mark.parametrize("missing", ["zero", "skip"])
@pytest.mark.parametrize(
    "chosen",
    [{"exclude": "note"}, {"features": ["a", "b", "c"]}, {"features": "[ab]", "targets": "c"}],
)
def test_chosen_keys_gaps_keys_and_weights_are_as_one_by_one(chosen, missing, updates):
    sketch, roles = ss.ProjectedProduct(4, seed=0, missing=missing, **chosen), {"keys": "id"}
    expected = one_by_one(copy.copy(sketch), MIXED, weights="w", **roles).finalize()
    updates.clear()
    sketch.consume(iter(MIXED), weights="w", **roles)
    found = sketch.finalize()
    assert (found.features, found.count) == (expected.features, expected.count)
    assert_allclose(found.to_array(), expected.to_array(), atol=1e-12)
    assert len(updates) < len(MIXED) - 6


def merged_into(sketch):
    (total := sketch.spawn(1)[0]).merge(sketch)
    return total.count


def in_a_thread(sketch):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lambda: ss.from_bytes(sketch.to_bytes()).count).result()


USES = {
    "count": lambda s: s.count,
    "nbytes": lambda s: s.nbytes,
    "repr": repr,
    "finalize": lambda s: s["gram"].finalize().count,
    "components": lambda s: s["pca"].finalize().singular_values.round(6).tolist(),
    "pickle": lambda s: pickle.loads(pickle.dumps(s)).count,
    "copy": lambda s: copy.copy(s["pca"]).count,
    "merged into": merged_into,
    "thread": in_a_thread,
    "flush": lambda s: s.flush() or s.nbytes,
    "decay": lambda s: s.decay(0.5),
    "update": lambda s: s.update(TUPLES[0]),
    "consume": lambda s: s.consume(iter(TUPLES[:3])),
    "increment": lambda s: s["events"].increment(100),
    "merge": lambda s: s.merge(one_by_one(s.spawn(1)[0], TUPLES[:2])),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_stream_that_uses_the_sketch_finds_every_row_so_far(use):
    def outcome(feed):
        sketch = ss.Bundle(
            gram=ss.ExactProduct(),
            pca=ss.QB(2, seed=0),
            events=ss.MorrisCounter(seed=0),
            ordered=ss.ProjectedProduct(4, seed=0),
        )
        seen = []

        def stream():
            for number, row in enumerate(TUPLES, 1):
                yield row
                if number % 6 == 0:
                    seen.append(use(sketch))

        feed(sketch, stream())
        results = sketch.finalize()
        return seen, results["ordered"].to_array(), results["events"].value

    found, expected = outcome(ss.Bundle.consume), outcome(one_by_one)
    assert found[0] == expected[0]
    assert_allclose(found[1], expected[1])
    assert_allclose(found[2], expected[2])


BAD_CELLS = [None, np.nan, np.inf, 1e71, 10**400, "1", np.str_("1"), 1j, [1], np.ones(1)]


@pytest.mark.parametrize(
    ("rows", "bad", "options"),
    [
        *((TUPLES, (1, 2, 3, 4, cell), {}) for cell in BAD_CELLS),
        *((DICTS, {"a": cell, "b": 1}, {}) for cell in BAD_CELLS),
        (TUPLES, (1, 2, 3), {}),
        (TUPLES, (1, 2, 3, None, np.inf), {"missing": "skip"}),
        (TUPLES, (1, 2, 3, 4, -2), {"preprocess": [Log1p()]}),
        (DICTS, {b"a": 1}, {}),
        (list(M), np.full(5, 1e200), {}),
        (list(M), np.ones(4), {}),
    ],
)
def test_a_bad_row_is_refused_before_the_stream_moves_on(rows, bad, options):
    sketch, stream = ss.ExactProduct(**options), iter([*rows[:5], bad, *rows[5:]])
    with pytest.raises(ss.InputError, match="starts at observation 5: "):
        sketch.consume(stream)
    assert sketch.count == 5
    sketch.consume(stream)
    assert_allclose(sketch.finalize(), taken(M, **options).to_array())


def test_a_refusal_that_was_not_foreseen_keeps_the_rows_before_it_and_says_what_is_left():
    sketch = ss.ExactProduct(preprocess=[Weight([1e40])])
    with pytest.raises(ss.InputError, match=r"observation 3: .*had given 2 more"):
        sketch.consume(iter([(1,), (1,), (1,), (1e40,), (1,), (1,)]))
    assert sketch.count == 3


def test_rows_stay_if_the_stream_fails_or_their_update_is_interrupted(monkeypatch):
    def failing():
        yield from TUPLES[:5]
        raise ConnectionError

    with pytest.raises(ConnectionError):
        (sketch := ss.ExactProduct()).consume(failing())
    assert sketch.count == 5
    prepare, signals = MatrixSketch._prepare, [None, KeyboardInterrupt, None]

    def interrupted(sketch, batch):
        if signals and (signal := signals.pop()):
            raise signal
        return prepare(sketch, batch)

    monkeypatch.setattr(MatrixSketch, "_prepare", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sketch.consume(stream := iter(TUPLES[5:]))
    sketch.consume(stream)
    assert_allclose(sketch.finalize(), GRAM)
    assert not sketch._driver.gate.held
