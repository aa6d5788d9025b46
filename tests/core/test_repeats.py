"""A merge that would count rows twice is noticed, and an honest one is not."""

import copy
import pickle
import warnings

import pytest

import streamsketch as ss
from tests.support.catalog import KINDS, fed, rows
from tests.support.cli import facts, refusal, scratch, succeed  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::streamsketch.SketchWarning")


@pytest.mark.parametrize("name", KINDS)
def test_a_copy_a_checkpoint_and_a_total_overlap(name):
    day = fed(KINDS[name](), rows(20))
    checkpoint = pickle.loads(pickle.dumps(day))
    total = ss.merge([fed(KINDS[name](), rows(20)), fed(day, rows(5))])  # equal, but honest
    for other in (copy.copy(day), checkpoint, total):
        with pytest.warns(ss.SketchWarning, match="count twice") as caught:
            assert ss.merge([day, other]).count == day.count + other.count
        assert [warning.filename for warning in caught] == [__file__]


def test_copies_of_an_empty_sketch_do_not_overlap():
    empty = ss.QB(2, seed=0)
    assert ss.merge([fed(copy.copy(empty), rows(9)) for _ in range(3)]).count == 27


def test_a_warning_that_is_raised_changes_nothing():
    counter = ss.MorrisCounter()
    counter.increment(5)
    with pytest.raises(ss.SketchWarning):
        counter.merge(copy.copy(counter))
    assert counter.count == 5


def test_the_ids_are_bounded_and_a_large_total_still_knows_itself():
    total = ss.MorrisCounter()
    for shard in total.spawn(4200):
        shard.increment()
        total.merge(shard)
    assert len(total._ids()) == 4096
    with warnings.catch_warnings(record=True, action="always") as caught:
        total.merge(ss.from_bytes(total.to_bytes()))
    assert len(caught) == 1


def test_the_command_refuses_a_total_among_its_parts(tmp_path):
    (tmp_path / "days").mkdir()
    for day in "ab":
        succeed(f"qb t.parquet --rank 2 --seed 0 --save days/{day}.sketch")
    succeed("merge days -o days/total.sketch")
    assert "--allow-repeats" in refusal("merge days -o days/total.sketch")
    assert facts("show days/total.sketch")["count"] == 1200
    succeed("merge days -o twice.sketch --allow-repeats")
    assert facts("show twice.sketch")["count"] == 2400
