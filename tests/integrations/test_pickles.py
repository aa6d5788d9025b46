"""Pickled estimators open in every later release. Never write the stored ones again."""

import io
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.integrations.river import OnlinePCA, RandomProjector, SubspaceAnomaly
from streamsketch.integrations.sklearn import StreamingPCA

SAVED = Path(__file__).parents[1] / "saved" / "v1" / "estimators"
# The stored estimators were made by these calls, and learned the first 37 rows.
MAKERS = {
    "OnlinePCA": lambda: OnlinePCA(2, half_life=20, seed=1),
    "SubspaceAnomaly": lambda: SubspaceAnomaly(2, seed=1),
    "RandomProjector": lambda: RandomProjector(6, seed=1),
    "StreamingPCA": lambda: StreamingPCA(2, whiten=True, random_state=1),
}
ROWS = [
    {"a": 3 * math.sin(t), "b": 2 * math.cos(3 * t) + 1, ("c", 1): t % 3, 4: math.sin(t * t)}
    for t in range(80)
]
PROBE = {"a": 9.0, "b": -2.0, ("c", 1): 0.5, 4: 3.0}


def taught(model, rows):
    for x in rows:
        if isinstance(model, StreamingPCA):
            model.partial_fit([list(x.values())])
        else:
            model.learn_one(x)
    return model


def answer(model):
    if isinstance(model, StreamingPCA):
        return model.transform([list(PROBE.values())])[0].tolist()
    if isinstance(model, SubspaceAnomaly):
        return model.score_one(PROBE)
    return model.transform_one(PROBE)


@pytest.mark.parametrize("name", MAKERS)
def test_a_stored_estimator_opens_and_goes_on_learning(name):
    expected = json.loads((SAVED / "expected.json").read_text())[name]
    model = pickle.loads((SAVED / f"{name}.pickle").read_bytes())
    assert repr(model) == repr(MAKERS[name]())
    assert answer(model) == pytest.approx(expected["as stored"], rel=1e-9)
    taught(model, ROWS[37:])
    assert answer(model) == pytest.approx(expected["after all rows"], rel=1e-9)
    assert answer(model) == pytest.approx(answer(taught(MAKERS[name](), ROWS)), rel=1e-9)


@pytest.mark.parametrize("name", MAKERS)
def test_a_pickle_names_no_private_class(name):
    model, named = taught(MAKERS[name](), ROWS[:37]), set()
    answer(model)

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(model))).load()
    others = {found for found in named if not found.startswith(np.__name__)}
    assert others - {"streamsketch.unpickle"} == {f"{type(model).__module__}.{name}"}


@pytest.mark.parametrize("name", MAKERS)
def test_a_pickle_from_a_later_release_is_refused(name):
    model = MAKERS[name]()
    with pytest.raises(ss.FormatError, match=r"version 2 .* upgrade"):
        model.__setstate__(model.__getstate__() | {"_streamsketch_version": 2})
