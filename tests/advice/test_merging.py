"""The advice for sketches that do not merge, and for what cannot be saved or opened."""

import datetime
import pickle

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.integrations import _pickles
from streamsketch.integrations.river import OnlinePCA
from streamsketch.preprocessing import Log1p
from streamsketch.storage import archive
from tests.advice.small import FRAME, X, estimate, exact, fed, scatter, spectrum, square
from tests.support.advice import refused

HALVES = X[:6], X[6:]


@pytest.mark.parametrize(
    ("options", "right"),
    [({"center": True}, scatter(X)), ({"preprocess": [Log1p()]}, square(np.log1p(X)))],
)
def test_shards_have_other_settings(options, right):
    def merged(*shards):
        return estimate(*map(fed, shards, HALVES))

    first, second = ss.ExactProduct(**options), ss.ExactProduct()
    with refused(lambda: merged(first, second), "cannot merge") as advice:
        advice.follow("build the shards with spawn()", merged(*first.spawn(2)), right)
        found = merged(ss.ExactProduct(**options), ss.ExactProduct(**options))
        advice.follow("give them all the same value", found, right)


def test_shards_that_draw_by_name_have_other_seeds():
    def merged(*shards):
        return ss.merge(map(fed, shards, [FRAME[:6], FRAME[6:]])).finalize().singular_values

    def build(seed):
        return ss.QB(3, method="oblivious", seed=seed)

    with refused(lambda: merged(build(0), build(1)), "seed is 0") as advice:
        advice.follow("with spawn()", merged(*build(None).spawn(2)), spectrum(X))
        advice.follow("the same value", merged(build(0), build(0)), spectrum(X))


@pytest.mark.parametrize("kind", [ss.FrequentDirections, ss.LowRankProduct, ss.SampledProduct])
def test_products_of_other_sizes(kind):
    small, large = map(fed, [kind(12), kind(16)], HALVES)
    with refused(lambda: estimate(small, large), "size is 12") as advice:
        advice.follow("size with resized(size=12)", estimate(small, large.resized(12)), square(X))


def test_factorizations_of_other_ranks():
    small, large = map(fed, [ss.QB(2), ss.QB(3)], HALVES)
    with refused(lambda: small.merge(large), "rank is 2") as advice:
        found = ss.merge([small, large.resized(2)]).finalize().singular_values
        advice.follow("rank with resized(rank=2", found, spectrum(X)[:2])
    rows = np.tile(X, (50, 100))
    small, large = (fed(ss.QB(r, oversample=5, exact_width=0, seed=r), rows) for r in (3, 4))
    with refused(lambda: small.merge(large), "rank is 3") as advice:
        small.merge(eval("large." + advice.quoting("with ").partition("with ")[2]))
        advice.follow("give them one rank", small.finalize().singular_values, spectrum(X) * 100)


def reopened(metadata):
    sketch = exact(X)
    sketch.metadata = metadata
    return ss.from_bytes(sketch.to_bytes()).metadata


def test_metadata_that_json_cannot_hold():
    deep = 7
    for _ in range(101):
        deep = {"in": deep}
    with refused(lambda: reopened(deep), "levels deep") as advice:
        advice.follow("flatten it", reopened({"in." * 101: 7}), {"in." * 101: 7})
    with refused(lambda: reopened({"offsets": {0: 7}}), "keys are text") as advice:
        advice.follow("use str(key)", reopened({"offsets": {str(0): 7}}), {"offsets": {"0": 7}})
    day = datetime.date(2026, 1, 31)
    with refused(lambda: reopened({"day": day}), "cannot hold") as advice:
        plain = {"day": str(day), "rest": [day.year, 0.5, True, None, {}]}
        advice.follow("use text, finite numbers, booleans, None, lists", reopened(plain), plain)


def test_a_damaged_sketch():
    copy = exact(X).to_bytes()
    _, tree = archive.unpack(copy)
    tree["tally"]["count"] = -1
    with refused(lambda: ss.from_bytes(archive.pack(tree)), "out of range") as advice:
        advice.follow("restore it from a copy", estimate(ss.from_bytes(copy)), square(X))


def test_an_estimator_of_a_later_release(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_pickles, "_VERSION", _pickles._VERSION + 1)
        pickled = pickle.dumps(OnlinePCA(1))
    with refused(lambda: pickle.loads(pickled), "this release reads up to") as advice:
        advice.cannot_follow("upgrade streamsketch", "no later release exists")


def test_a_source_changes_between_passes():
    def values(source):
        return ss.factorize(source, 3, method="oblivious", power=1, seed=0).singular_values

    stream = iter(HALVES * 2)
    with refused(lambda: values(lambda: [next(stream)]), "changed between passes") as advice:
        found = values(lambda: iter(HALVES))
        advice.follow("it must give the same rows and features each time", found, spectrum(X))


def test_shards_took_other_inputs():
    with refused(lambda: estimate(exact(X), exact((X, X)))) as advice:
        found = estimate(exact((X, X)), exact((X, X)))
        advice.follow("give B to every shard or to none", found, square(X, X))

    def merged(*keys):
        shards = ss.ProjectedProduct(4096, projection="countsketch", seed=0).spawn(2)
        return estimate(*(fed(s, X, keys=own) for s, own in zip(shards, keys, strict=True)))

    with refused(lambda: merged(range(12), None)) as advice:
        found = merged(range(12), range(12))
        advice.follow("give keys to every shard or to none", found, square(2 * X))
