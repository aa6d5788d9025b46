"""The advice of `StreamingPCA`, and for a saved type that is unknown."""

import numpy as np

from streamsketch.checks import limits
from streamsketch.core.saving import unpickle
from streamsketch.integrations.sklearn import StreamingPCA
from tests.advice.small import FRAME, X
from tests.support.advice import refused

TRUE = np.linalg.eigvalsh(np.cov(X.T))[::-1]


def variances(pca):
    return pca.explained_variance_


def merged(first, second, data=(X[:6], X[6:])):
    return variances(first.fit(data[0]).merge(second.fit(data[1])))


def test_settings_that_do_not_fit_the_data():
    with refused(lambda: StreamingPCA().fit(X, sample_weight=np.zeros(12))) as advice:
        found = StreamingPCA().fit(X, sample_weight=np.eye(12)[4]).mean_
        advice.follow("give some row a weight above zero", found, X[4])
    with refused(lambda: StreamingPCA(4).fit(X)) as advice:
        advice.follow("ask for fewer", variances(StreamingPCA(3).fit(X)), TRUE)


def test_a_share_of_too_many_features(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**7)
    wide = np.pad(X, ((0, 0), (0, 1000)))
    with refused(lambda: StreamingPCA(0.9).fit(wide), match="1,003 features") as advice:
        advice.follow("give n_components as a number", variances(StreamingPCA(3).fit(wide)), TRUE)


def test_a_setting_that_changed_midway():
    pca = StreamingPCA(2).partial_fit(X[:6]).set_params(n_components=3)
    with refused(lambda: pca.partial_fit(X[6:])) as advice:
        found = variances(pca.set_params(n_components=2).partial_fit(X[6:]))
        advice.follow("set it back", found, TRUE[:2])
        found = variances(pca.set_params(n_components=3).fit(X))
        advice.follow("start afresh with fit", found, TRUE)


def test_estimators_that_do_not_merge():
    first, second = StreamingPCA().fit(X[:6]), StreamingPCA().fit(X[6:])
    with refused(lambda: first.merge(second.sketch_)) as advice:
        advice.follow("give a StreamingPCA", variances(first.merge(second)), TRUE)
    halves = FRAME[:6], FRAME[6:][["c", "b", "a"]]
    with refused(lambda: merged(first, second, halves)) as advice:
        found = merged(first, second, (halves[0], halves[1][FRAME.columns]))
        advice.follow("give both the same, in one order", found, TRUE)
    with refused(lambda: merged(StreamingPCA(2), StreamingPCA(3))) as advice:
        found = merged(StreamingPCA(3), StreamingPCA(3))
        advice.follow("fit both with the same n_components and scale", found, TRUE)


def test_a_fit_of_fewer_rows_than_features():
    parts = X[:2], X[2:]
    with refused(lambda: merged(StreamingPCA(), StreamingPCA(), parts)) as advice:
        found = merged(StreamingPCA(3), StreamingPCA(3), parts)
        advice.follow("give both one number as n_components", found, TRUE)
        first, second = (StreamingPCA().partial_fit(part) for part in parts)
        advice.follow("use partial_fit for both", variances(first.merge(second)), TRUE)


def test_a_type_of_a_later_release():
    with refused(lambda: unpickle(4, {"type": "Later"})) as advice:
        advice.cannot_follow("upgrade streamsketch", "no later release exists")
