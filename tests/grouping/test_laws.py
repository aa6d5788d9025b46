"""The laws of docs/guarantees.md, for a Grouped of each kind of sketch."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from streamsketch.core import internal
from streamsketch.grouping import groups, keys
from streamsketch.inputs.batch import Batch
from tests.laws.test_interrupts import Fuse, check, merge, update
from tests.laws.test_laws import KINDS, assert_true_to, frozen
from tests.support.catalog import assert_same, fed
from tests.support.groups import (
    KEYS,
    assert_each_is_alone,
    assert_same_groups,
    events,
    little_room,  # noqa: F401
    rows_of,
)

pytestmark = pytest.mark.usefixtures("little_room")
SOME = ["qb", "tiers", "sample-tiers", "sampled", "bundle", "median", "steps-qb"]
some_kinds = pytest.mark.parametrize("name", SOME)
TABLE = events()


def grouped(name, seed=0, **options):
    return ss.Grouped(KINDS[name](seed, **options), KEYS)


def qb():
    return ss.QB(3, center=True, seed=0)


@pytest.mark.parametrize("name", KINDS)
def test_a_group_is_a_sketch_of_its_rows_with_its_own_stream_in_any_batches(name):
    sketch = fed(grouped(name, center=True), *TABLE.to_batches(170))
    for key in [(0, "b"), (1, None)]:
        template = KINDS[name](center=True)
        for driver in template._drivers:
            driver.algorithm.settings = driver.settings.for_groups()
        alone = internal.shard(template, keys.stream_index(key))
        assert_same(sketch[key], fed(alone, rows_of(TABLE, KEYS, key)))


@pytest.mark.parametrize("name", KINDS)
def test_shards_merge_and_roll_up_whatever_the_order_of_their_columns(name):
    shards = grouped(name, center=True).spawn(3)
    turned = TABLE if name.startswith("steps") else TABLE.select(TABLE.column_names[::-1])
    for shard, part in zip(shards, [TABLE[:200], turned[200:750], turned[750:]], strict=True):
        shard.update(part)
    total = ss.merge(shards)
    assert total.count == len(TABLE) and len(total) == 6
    for columns, sketch, key in [
        (KEYS, total, (1, "007")),
        (["tenant"], total.rollup("tenant"), "b"),
    ]:
        own = rows_of(TABLE, columns, key)
        assert sketch[key].count == len(own)
        if not name.startswith("steps"):
            assert_true_to(sketch[key].finalize(), own.to_pandas().to_numpy(), center=True)


@pytest.mark.parametrize("width", [5, 400])
@pytest.mark.parametrize("pieces", [1, 2, 40])
def test_on_the_exact_route_batches_and_shards_do_not_matter(width, pieces):
    """At 400 features a flushed sketch of such rows alone would choose tiers."""
    table, total = events(1200, width), ss.Grouped(qb(), KEYS)
    for shard, part in zip(total.spawn(pieces), table.to_batches(1200 // pieces), strict=True):
        fed(shard, part[:7], part[7:]).flush()
        total.merge(pickle.loads(pickle.dumps(shard)))
    assert_each_is_alone(total, table, qb)
    assert_each_is_alone(total.rollup("day"), table, qb, ["day"])
    assert_same(ss.merge(total.values()), fed(qb(), table.drop_columns(KEYS)))


@some_kinds
def test_a_refused_update_or_merge_changes_nothing(name):
    sketch = fed(grouped(name), TABLE[:500], TABLE[500:550])
    later = TABLE.set_column(0, "day", pa.array([7] * len(TABLE)))
    gap = pa.array([0.1] * (len(TABLE) - 1) + [None])
    texts = later.set_column(0, "day", pa.array(["7"] * len(TABLE)))
    before = frozen(sketch)
    for bad in [later.set_column(5, "x3", gap), later.drop_columns("tenant"), texts, np.eye(30)]:
        with pytest.raises(ss.InputError):
            sketch.update(bad)
    others = [fed(grouped(name), texts), fed(grouped(name), later.drop_columns("x29"))]
    for other in [*others, ss.Grouped(KINDS[name](), "day"), KINDS[name](), sketch]:
        with pytest.raises(ss.MergeError):
            sketch.merge(other)
    assert frozen(sketch) == before


@some_kinds
def test_reading_and_saving_change_nothing(name):
    watched, plain, travelled = (grouped(name, center=True) for _ in range(3))
    for step, batch in enumerate(TABLE.to_batches(130)):
        travelled = ss.from_bytes(travelled.to_bytes()) if step % 2 else copy.copy(travelled)
        for sketch in (watched, plain, travelled):
            sketch.update(batch, weights=1.0 + step % 2)
            if step == 4:
                sketch.decay(0.5)
        repr(watched), watched._repr_html_(), watched.finalize(), watched.rollup("day")
        for each in watched.values():
            each.update(batch.drop_columns(KEYS))  # it is a copy
    watched.to_arrow()
    assert_same_groups(watched, plain, 0)
    assert_same_groups(pickle.loads(pickle.dumps(travelled)), plain, 1e-10)


def test_inputs_are_not_kept():
    values = np.arange(6.0)
    sketch = fed(ss.Grouped(qb(), "k"), pa.table({"k": [1] * 6, "x": values}))
    values[:] = np.nan
    assert sketch.finalize()[1].mean == [2.5]


@some_kinds
def test_an_empty_sketch_is_the_identity_of_merge(name):
    full, empty = fed(grouped(name), TABLE[:400], TABLE[400:440]), grouped(name, 5)
    for order in ([full, empty], [empty, full]):
        assert_same_groups(fed(ss.merge(order), TABLE[440:]), fed(copy.copy(full), TABLE[440:]), 0)
    assert len(ss.from_bytes(fed(empty, TABLE[:0]).to_bytes())) == 0 == len(empty.to_arrow())
    with pytest.raises(ss.SketchError, match="no data"):
        empty.finalize()


def test_a_groups_randomness_follows_from_the_seed_and_its_key():
    def sample(table, seed=0, key=(1, "b")):
        return fed(grouped("sampled", seed), table)[key].finalize().indices.tolist()

    same = TABLE[450:]
    assert sample(TABLE) == sample(same) != sample(same, seed=1)
    assert sample(same.set_column(0, "day", pa.array([2] * 450)), key=(2, "b")) != sample(same)


def test_decay_is_a_weight_on_the_past():
    decayed, weighted = fed(ss.Grouped(qb(), "tenant"), events()[:300]), ss.Grouped(qb(), "tenant")
    decayed.decay(0.25)
    decayed.update(TABLE[300:])
    weighted.consume(TABLE.append_column("w", [[0.25] * 300 + [1.0] * 600]), weights="w")
    assert_same_groups(decayed, weighted)


@pytest.mark.parametrize("name", ["qb", "tiers", "bundle"])
def test_a_change_is_whole_or_undone(name, monkeypatch):
    monkeypatch.setattr(groups, "MOST_GATHERED_BYTES", 10**9)
    first, second, third = grouped(name, center=True).spawn(3)
    fed(second, TABLE[300:700]).decay(0.5)
    changes = [update(TABLE[:100]), update(TABLE[100:300]), merge(fed(second, TABLE[700:]))]
    check(first, *changes, lambda sketch: sketch.flush(), lambda sketch: sketch.decay(0.5))
    check(third, merge(second))


def test_an_interrupt_while_rows_are_handed_over_loses_none():
    def ready():
        sketch = ss.Grouped(qb(), KEYS)
        sketch._update(Batch(TABLE[:800]))  # which fills the room, and hands nothing over
        return sketch

    (fuse := Fuse()).run(lambda sketch: sketch._state.hand_over(), ready())
    for at in np.linspace(1, 0.95 * fuse.lines, 8, dtype=int):
        with pytest.raises(KeyboardInterrupt):
            Fuse(at, KeyboardInterrupt).run(lambda s: s._state.hand_over(), sketch := ready())
        assert_each_is_alone(ss.from_bytes(sketch.to_bytes()), TABLE[:800], qb)
        assert_each_is_alone(fed(sketch, TABLE[800:]), TABLE, qb)


def test_threads_may_share_it():
    sketch = ss.Grouped(qb(), KEYS)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda b: (sketch.update(b), sketch.finalize()), TABLE.to_batches(40)))
    assert_each_is_alone(sketch, TABLE, qb)


def test_memory_is_the_groups_states_and_the_room_for_gathering():
    sketch = fed(ss.Grouped(qb(), KEYS), TABLE, TABLE)
    tracemalloc.start()
    try:
        sketch.consume(TABLE.to_batches(100) * 30)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 30 * TABLE.nbytes / 10
    sketch.flush()
    assert sketch.nbytes < 6 * 8 * 35 * 30


def test_too_many_groups_are_refused_and_nothing_is_lost(monkeypatch):
    sketch = fed(ss.Grouped(ss.ExactProduct(), KEYS), TABLE)
    many = TABLE.set_column(0, "day", pa.array(range(len(TABLE))))
    other, before = fed(ss.Grouped(ss.ExactProduct(), KEYS), many[2:]), frozen(sketch)
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**7)
    with pytest.raises(ss.InputError, match=r"state of 9\d\d groups needs.*fewer or coarser"):
        sketch.update(many)
    with pytest.raises(ss.MergeError, match=r"state of 90\d groups"):
        sketch.merge(other)
    assert frozen(sketch) == before
    # A QB's groups hold only their rows while those are few, however wide they are.
    wide = pa.table({"k": range(200), "v": list(np.ones((200, 1000)))})
    monkeypatch.setattr(limits, "memory_limit", lambda: 3 * 10**7)
    assert len(fed(ss.Grouped(qb(), "k"), wide)) == 200


def test_rows_that_would_count_twice_get_a_warning(recwarn):
    first, second = (fed(ss.Grouped(qb(), KEYS), part) for part in (TABLE[:100], TABLE[100:]))
    total = ss.merge([first, second])
    ss.merge(total.values())
    assert not recwarn
    stored = ss.Grouped.from_arrow(total.to_arrow())
    pairs = [(total, first), (stored, second), (total.rollup("day")[0], first[0, "b"])]
    for pair in pairs:
        with pytest.warns(ss.SketchWarning, match="same rows"):
            ss.merge(pair)
    with pytest.warns(ss.SketchWarning, match="same rows"):
        ss.Grouped.from_arrow(pa.concat_tables([total.to_arrow(), first.to_arrow()]))
