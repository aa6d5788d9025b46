"""Merging, copying and memory of the river estimators."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, RandomProjector, SubspaceAnomaly
from tests.support.catalog import fed
from tests.support.river import (
    LEARNERS,
    answers,
    assert_close,
    dicts,
    names,
    sample,
    taught,
)


@pytest.mark.parametrize("kind", LEARNERS)
def test_merged_shards_equal_one_stream(kind):
    data = sample(512)
    first = [{name: x[name] for name in names(8)[3:]} for x in dicts(data[:201])]
    second = dicts(data[201:])
    total, other = taught(kind(3, seed=0), first), taught(kind(3, seed=1), second)
    before = pickle.dumps(other)
    total.merge(other)
    assert pickle.dumps(other) == before
    whole = taught(kind(3, seed=0), first + second)
    assert_close(abs(answers(total, second)), abs(answers(whole, second)))
    more = dicts(sample(512, 9, seed=1))
    assert_close(*(abs(answers(taught(model, more), more)) for model in (total, whole)))


@pytest.mark.parametrize("kind", LEARNERS)
def test_its_sketch_goes_on_alike_after_it_is_saved(kind):
    data = np.random.default_rng(0).standard_t(2, (3000, 300))  # wide, with outlying rows
    steady = taught(kind(3, seed=0), dicts(data[:300])).sketch
    travelled = ss.from_bytes(steady.to_bytes())
    results = [fed(sketch, dicts(data[300:])).finalize() for sketch in (steady, travelled)]
    np.testing.assert_array_equal(*(result.components for result in results))
    assert [result.resolved for result in results] == [None, None]


def test_an_empty_estimator_is_the_identity_of_merge():
    rows = dicts(sample(64))
    pca, empty = taught(OnlinePCA(2, seed=0), rows), OnlinePCA(2)
    expected = answers(pca, rows)
    pca.merge(empty)
    empty.merge(pca)
    assert_close(answers(pca, rows), expected)
    assert_close(answers(empty, rows), expected)


def test_merge_names_what_differs():
    pca = OnlinePCA(2)
    for other, message in [
        (pca, "into itself"),
        (SubspaceAnomaly(2), "SubspaceAnomaly into this OnlinePCA"),
        (OnlinePCA(3), "n_components is 2 here and 3"),
        (OnlinePCA(2, half_life=9), "half_life is None here and 9"),
    ]:
        with pytest.raises(ss.MergeError, match=message):
            pca.merge(other)


@pytest.mark.parametrize("kind", LEARNERS)
def test_reading_or_changing_the_sketch_changes_nothing(kind):
    rows = dicts(np.random.default_rng(0).standard_normal((300, 50)))
    read, unread = kind(2, half_life=90, seed=0), taught(kind(2, half_life=90, seed=0), rows)
    for start in range(0, 300, 25):
        taught(read, rows[start : start + 25]).sketch.update(rows[0])
    assert (answers(read, rows) == answers(unread, rows)).all()


@pytest.mark.parametrize("kind", LEARNERS)
def test_waiting_rows_do_not_share_memory_with_a_frame(kind):
    model, data = taught(kind(2, seed=0), dicts(sample(64))), sample(3)
    model.learn_many(pd.DataFrame(data, columns=names(8), copy=False))
    before = pickle.dumps(model)
    data += 1
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    "model", [OnlinePCA(3, half_life=99), SubspaceAnomaly(3), RandomProjector(3)]
)
@pytest.mark.parametrize(
    "restore",
    [
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.clone(include_attributes=True),
        copy.deepcopy,
        copy.copy,
    ],
)
def test_a_restored_estimator_goes_on_as_if_it_never_stopped(model, restore):
    rows = dicts(np.random.default_rng(0).standard_normal((300, 50)))
    model = taught(model.clone(), rows[:150])
    restored = restore(model)
    assert_close(answers(restored, rows[:9]), answers(model, rows[:9]))
    assert_close(*(answers(taught(one, rows[150:]), rows[:9]) for one in (restored, model)))


@pytest.mark.parametrize("kind", LEARNERS)
def test_memory_is_flat(kind):
    model, rows = kind(3, seed=0), dicts(sample(1024, 20))
    sizes = [taught(model, rows * 4 + rows[:n])._raw_memory_usage for n in (1000, 0, 0, 0)]
    assert max(sizes) < 1.02 * sizes[0]


def test_projector_memory_is_flat_under_an_endless_vocabulary():
    projector, core, sizes = RandomProjector(512, seed=0), ss.RandomProjection(512, seed=0), []
    for start in range(0, 20_000, 200):
        x = {f"word {n:05}": 1.0 for n in (0, *range(start, start + 200))}
        assert_close(answers(projector, [x])[0], core.transform(x))
        sizes.append(projector._raw_memory_usage)
    assert max(sizes[50:]) < 1.02 * max(sizes[:20])
    assert len(pickle.dumps(projector)) < 500
    longer_than_the_cache = dict.fromkeys(range(3_000), 1.0)
    assert_close(*(answers(projector, [longer_than_the_cache])[0], core.transform(np.ones(3_000))))


def test_projectors_agree_whatever_order_features_came_in():
    rows = dicts(sample(20, 30))
    backward = [dict(reversed(x.items())) for x in rows]
    expected = ss.RandomProjection(7, seed=5).transform(rows)
    assert_close(answers(RandomProjector(7, seed=5), rows), expected)
    assert_close(answers(RandomProjector(7, seed=5), backward), expected)
    assert not answers(RandomProjector(7, seed=5), [{}]).any()


def test_threads_may_share_a_projector():
    rows = [{f"{i} {j}": float(j) for j in range(100)} for i in range(60)] * 3
    projector = RandomProjector(512, seed=0)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda x: answers(projector, [x])[0], rows))
    assert_close(found, ss.RandomProjection(512, seed=0).transform(rows))


def test_a_clone_has_the_same_map_only_if_there_was_a_seed():
    rows = dicts(sample(1, 30))
    for seed, same in (None, False), (3, True), (np.random.default_rng(0), True):
        projector = RandomProjector(8, seed=seed)
        clone = projector.clone()
        assert clone.seed == projector.seed
        assert np.array_equal(answers(clone, rows), answers(projector, rows)) == same
