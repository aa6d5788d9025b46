"""Every fast path against the plain algorithm in `lowrank.textbook`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import streamsketch as ss
from streamsketch import tuning
from streamsketch.lowrank import textbook
from streamsketch.lowrank.exact import shortcut
from streamsketch.numerics.arrays import sum_squares
from streamsketch.numerics.rows import Rows
from streamsketch.subspace import range_finder
from streamsketch.subspace.fast_step import fast_step
from tests.support.catalog import fed

SIZE, WIDTH = 12, 300
LAYOUTS = {
    "dense": (np.array, 1e-10),
    "by columns": (np.asfortranarray, 1e-10),
    "float32": (lambda A: A.astype(np.float32), 1e-4),
    "sparse": (sparse.csr_array, 1e-10),
    "sparse float32": (lambda A: sparse.csr_array(A, dtype=np.float32), 1e-4),
}
every_layout = pytest.mark.parametrize(("layout", "rounding"), LAYOUTS.values(), ids=LAYOUTS)


def data(count, width=WIDTH, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(count, width)) / np.arange(1, width + 1) ** 0.5
    return A * (rng.random(A.shape) < 0.3)


def distance(B, plain):
    """Between the products BᵀB, which do not depend on the rows' signs."""
    return np.linalg.norm(B.T @ B - plain.T @ plain) / np.linalg.norm(plain.T @ plain)


@every_layout
@pytest.mark.parametrize("method", ["fixed", "stable", "fast"])
@pytest.mark.parametrize("new_tier", [False, True])
@pytest.mark.parametrize(("power", "shifted"), [(0, False), (2, True)])
def test_a_step_equals_the_plain_range_finder(layout, rounding, method, new_tier, power, shifted):
    rng, X = np.random.default_rng(1), layout(data(700, seed=1))
    shifts = (rng.uniform(0.5, 2, 700), rng.normal(0, 0.01, WIDTH)) if shifted else (None, None)
    block = Rows(X, *shifts, single=X.dtype == np.float32)
    start = textbook.truncate(data(700), SIZE)
    kept, energy = start[:0] if new_tier else start, sum_squares(block.to_array())
    omega = range_finder.with_samples(start, block, SIZE + 6, hashed=True, key=5)
    if method == "fixed":
        step, counts = range_finder.fixed_step(kept, block, omega, SIZE), [0]
    else:
        counts = range(power, power + tuning.MOST_EXTRA_ITERATIONS + 1)  # it chooses among these
        if method == "fast":
            step = fast_step(kept, block, energy, start, omega[SIZE:], power)
        else:
            step = range_finder.adaptive_step(kept, block, energy, SIZE, power, 5, start)
    M = np.vstack([kept, block.to_array()])
    plain = (textbook.range_finder(M, omega.T, SIZE, count) for count in counts)
    assert min(distance(step.kept, B) for B in plain) < rounding
    assert distance(step.kept, step.q() @ M) < rounding


@pytest.mark.parametrize("shape", [(15, WIDTH), (700, 15)])
def test_a_short_or_narrow_stack_is_truncated_exactly(shape):
    M = data(*shape)
    step = range_finder.adaptive_step(M[:0], Rows(M), sum_squares(M), SIZE, 0, 0)
    assert distance(step.kept, textbook.truncate(M, SIZE)) < 1e-10


@every_layout
@pytest.mark.parametrize("count", [20, 9000])  # held as rows; as a scatter matrix
@pytest.mark.parametrize("center", [False, True])
def test_the_exact_route_equals_the_plain_svd(layout, rounding, count, center, monkeypatch):
    taken, take = [], shortcut.take
    monkeypatch.setattr(shortcut, "take", lambda *given: taken.append(take(*given)) or taken[-1])
    A = data(count, 60)
    result = fed(ss.QB(5, center=center), *map(layout, np.array_split(A, 4))).finalize()
    assert distance(result.B, textbook.truncate(A - center * A.mean(axis=0), 5)) < rounding
    if layout is np.array:
        assert any(taken) == (count > 20)


@every_layout
@pytest.mark.parametrize("options", [{}, {"power": 1}, {"both_factors": True}])
def test_tiers_find_what_the_plain_tiers_find(layout, rounding, options):
    """The two draw other samples, so they agree only as well as each does with the truth."""
    A = data(5 * 4096)
    A[-4096:, -1] *= 25  # a component that only the youngest tier holds
    plain = textbook.tiered_qb(np.split(A, 5), SIZE + 3, np.random.default_rng(0))[:5]
    result = fed(ss.QB(5, seed=0, exact_width=0, **options), layout(A)).finalize()
    assert_allclose(result.singular_values, np.linalg.norm(plain, axis=1), rtol=2e-3)
    assert distance(result.B, plain) < 0.02
