"""On data too wide for one exact pass, ``accuracy=1e-6`` gives what each field's own tool gives."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfTransformer

import streamsketch as ss
from streamsketch.preprocessing import Idf, Normalize, Weight
from tests.support.counts import counts
from tests.support.scores import assert_scores

ACCURATE = {"accuracy": 1e-6, "seed": 0}


def decaying(rows, width):
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(40, width)) / np.arange(1, 41)[:, None]
    return rng.normal(size=(rows, 40)) @ patterns + 0.05 * rng.normal(size=(rows, width))


def test_the_modes_of_a_field_are_those_of_its_weighted_anomalies():
    field = 290 + decaying(300, 600).reshape(300, 20, 30)
    field[np.random.default_rng(1).random(field.shape) < 1e-3] = field[:, 5:9, 10:] = np.nan
    weights = np.sqrt(np.cos(np.deg2rad(np.linspace(-80, 80, 20))))[:, None]
    options = {"feature_dims": 2, "missing": "mean", "preprocess": [Weight(weights)]}
    modes = ss.factorize(field, 4, center=True, **options, **ACCURATE)
    sea = ~np.isnan(field).all(axis=0)
    anomalies = np.nan_to_num(field[:, sea] - np.nanmean(field[:, sea], axis=0))
    U, s, V = np.linalg.svd(anomalies * (weights * sea)[sea], full_matrices=False)
    assert_allclose(modes.singular_values, s[:4], rtol=1e-6)
    assert_scores(modes.maps()[:, sea].T, V[:4].T, atol=1e-6)
    assert_scores(modes.transform(field) / s[:4], U[:, :4], atol=1e-6)


def test_topics_are_those_of_scikit_learns_tf_idf():
    A = sparse.csr_array(counts(400, 600))
    topics = ss.factorize(A, 4, preprocess=[Idf(), Normalize()], **ACCURATE)
    peer = TfidfTransformer().fit(A)
    U, s, _ = np.linalg.svd(peer.transform(A).toarray(), full_matrices=False)
    assert_allclose(topics.preprocess[0].idf, peer.idf_, rtol=1e-12)
    assert_allclose(topics.singular_values, s[:4], rtol=1e-6)
    assert_scores(topics.transform(A), (U * s)[:, :4], atol=1e-6)


def test_whitened_embeddings_are_those_of_scikit_learn():
    A = decaying(400, 500)
    pca, peer = ss.factorize(A, 8, center=True, **ACCURATE), PCA(8, whiten=True, svd_solver="full")
    # The error of a singular value is of the order of the square of its vector's.
    assert_scores(pca.transform(A, whiten=True), peer.fit_transform(A), atol=1e-3)
    assert_allclose(pca.singular_values, peer.singular_values_, rtol=1e-6)
