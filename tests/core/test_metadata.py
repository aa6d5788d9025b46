"""What a sketch carries for its user: metadata, and the number of skipped rows."""

import copy
import pickle

import numpy as np
import pytest

import streamsketch as ss
from tests.support.catalog import KINDS, fed, figures, rows

SOME = ["qb", "deflated", "median", "morris", "bundle"]
VALUES = {"offset": 2**70, "é\n": [1.5, None, True, {"$array": 0}], "type": "Count"}


@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("length", [0, 40])
def test_metadata_travels_with_its_sketch_and_with_no_other(name, length):
    sketch = fed(KINDS[name](), rows(length))
    assert sketch.metadata == {}
    sketch.metadata.update(copy.deepcopy(VALUES))
    copies = [ss.from_bytes(sketch.to_bytes()), pickle.loads(pickle.dumps(sketch))]
    for other in [*copies, copy.copy(sketch), ss.merge([sketch])]:
        assert other.metadata == VALUES
        other.metadata["é\n"].clear()
    first, second = sketch.spawn(2)
    first.metadata["offset"] = 1
    assert second.metadata == {}
    sketch.merge(fed(first, rows(9, seed=1)))
    second.merge(sketch)
    sketch.update(rows(3))
    sketch.decay(0.5)
    assert (sketch.metadata, first.metadata, second.metadata) == (VALUES, {"offset": 1}, {})


def test_members_and_templates_keep_their_own():
    bundle = ss.Bundle(exact=ss.ExactProduct())
    bundle.metadata, bundle["exact"].metadata = {"a": np.int64(1)}, {"b": (np.float32(2),)}
    total = ss.from_bytes(ss.sketch_parallel(bundle, [rows(5)], workers=1).to_bytes())
    assert (total.metadata, total["exact"].metadata) == ({"a": 1}, {"b": [2.0]})


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({0: 5}, r"metadata\['x'\] has the key 0.*str\(key\)"),
        ([1, np.nan], r"metadata\['x'\]\[1\] is nan"),
        (b"raw", "is b'raw', which JSON cannot hold"),
        (np.zeros(2), "is array"),
        (None, "holds itself"),
    ],
)
def test_what_would_not_come_back_is_refused_and_the_last_file_stays(value, message, tmp_path):
    sketch = ss.ExactProduct()
    sketch.metadata["x"] = 1
    sketch.save(tmp_path / "s")
    sketch.metadata["x"] = sketch.metadata if value is None else value
    for keep in lambda: sketch.save(tmp_path / "s"), lambda: pickle.dumps(sketch):
        with pytest.raises(ss.SketchError, match=message):
            keep()
    assert ss.load(tmp_path / "s").metadata == {"x": 1}
    with pytest.raises(ss.SketchError, match="must be a dict"):
        sketch.metadata = [1]


@pytest.mark.parametrize("name", SOME)
def test_skipped_rows_are_counted_through_merges_and_files(name):
    data = rows(20)
    data[[2, 3, 11], 4] = np.nan
    shards = KINDS[name](missing="skip").spawn(3)
    assert shards[0].skipped == 0
    for shard, part in zip(shards, np.split(data, [2, 4]), strict=True):
        shard.update(part)
    assert [shard.skipped for shard in shards] == [0, 2, 1]
    total = ss.from_bytes(ss.merge(shards).to_bytes())
    assert (total.count, total.skipped) == (17, 3)


@pytest.mark.parametrize("name", ["qb", "deflated", "morris"])
def test_a_result_goes_to_bytes_and_back(name, tmp_path):
    result = fed(KINDS[name](), rows(40)).finalize()
    result.save(tmp_path / "r")
    assert result.to_bytes() == (tmp_path / "r").read_bytes()
    np.testing.assert_equal(figures(ss.from_bytes(result.to_bytes())), figures(result))
