"""A sample whose terms all agree, since it missed the few that do not."""

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from tests.products.test_errors import assert_calibrated
from tests.storage.test_saved_v1 import FOLDER

rng = np.random.default_rng(0)
SIZES, NOISE = rng.uniform(1, 2, size=(2000, 1)), rng.normal(size=(2000, 6)) / 100
RARE = np.arange(2000)[:, None] % 100 == 57
SIGNS = np.where(RARE, -1.0, 1.0)
PAIRS = {
    "dot": (SIZES, SIGNS),
    "matrix by vector": (SIZES * [1, -1, 2, -2, 3, -3] + NOISE, SIGNS),
    "gram": (SIZES * np.where(RARE, [0, 0, 1], [1, 0, 0]), None),
}


def sampled(A, B, seed, shards=1, container=np.array, **options):
    parts = ss.SampledProduct(64, seed=seed, **options).spawn(shards)
    for part, rows in zip(parts, np.split(np.arange(len(A)), shards), strict=True):
        part.update(container(A[rows]), None if B is None else container(B[rows]))
    return ss.merge(parts)


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("shards", [1, 4])
@pytest.mark.parametrize("name", PAIRS)
def test_a_sample_that_missed_the_rare_terms_says_so(name, shards, replace):
    A, B = PAIRS[name]
    truth = A.T @ (A if B is None else B)
    results = [sampled(A, B, seed, shards, replace=replace).finalize() for seed in range(100)]
    missed = [result for result in results if not RARE[result.indices].any()]
    assert len(missed) > 20
    for result in missed:
        assert 0.65 <= result.error / np.linalg.norm(result.to_array() - truth) <= 1.1
    assert_calibrated(results, truth, 1.6)


@pytest.mark.parametrize("container", [np.asfortranarray, np.float32, sparse.csr_array])
def test_the_gap_survives_saving_decay_and_weights(container):
    sketches = (sampled(SIZES, SIGNS, seed, container=container) for seed in range(20))
    sketch = next(each for each in sketches if not RARE[each.finalize().indices].any())
    sketch = ss.from_bytes(sketch.to_bytes())
    sketch.decay(0.25)
    sketch.update(container(SIZES[:50]), container(SIGNS[:50]), weights=3)
    result = sketch.finalize()
    truth = (SIZES * SIGNS).sum() / 4 + 3 * SIZES[:50].sum()
    assert result.error == pytest.approx(result.to_array().item() - truth, rel=1e-4)


def test_terms_that_do_agree_are_not_doubted():
    assert sampled(SIZES, SIZES[::-1], 0, 4).finalize().relative_error < 1e-7
    A = 1 + NOISE
    assert_calibrated([sampled(A, None, seed).finalize() for seed in range(60)], A.T @ A)


def test_a_sample_of_format_1_is_checked_from_its_next_row():
    sketch = ss.load(FOLDER / "sampled.sketch")
    sketch.flush()
    assert not sketch._driver.algorithm.state.control.started
    result = sketch.finalize()
    sketch.update([dict.fromkeys([*result.features, *result.targets], 1.0)])
    sketch.flush()
    assert sketch._driver.algorithm.state.control.started
