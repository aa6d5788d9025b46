"""Known answers. Saved sketches continue these streams, so none of them may ever change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamsketch.inputs.identity import key_ids, name_ids
from streamsketch.numerics.projections import Projection
from streamsketch.numerics.randomness import bits, centered_uniforms, counters, derive, uniform
from streamsketch.numerics.rows import Rows

ROOT_2, ROOT_8 = 2**0.5, 8**0.5
COLUMNS = {
    "gaussian": [
        0.166798,
        -0.499059,
        0.351772,
        -0.919627,
        -1.528501,
        -0.652516,
        1.668494,
        -0.819029,
    ],
    "rademacher": [1, 1, 1, 1, -1, 1, 1, 1],
    "hadamard": [-1, -1, -1, 1, 1, -1, -1, 1],
    "sparse": [0, ROOT_2, 0, ROOT_2, 0, -ROOT_2, 0, -ROOT_2],
    "countsketch": [0, 0, 0, 0, 0, 0, ROOT_8, 0],
}


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert bits(np.uint64(1234567), counters(3)).tolist() == published


def test_compiled_and_plain_draws_agree():
    keys = bits(np.uint64(1), counters(5))
    assert (centered_uniforms(keys, 7) == uniform(keys[:, None], counters(7)) - 0.5).all()


def test_keys_and_names():
    assert derive("stream", 0) == 6428073000310873160
    assert name_ids(["a", ("b", 1), 7]).tolist() == [17859490332321870946, 14393600102250913519, 7]
    assert key_ids(["a", "é"]).tolist() == [16458169061073678034, 17473550683658766603]


@pytest.mark.parametrize("family", COLUMNS)
def test_a_column_of_each_family(family):
    column = Projection(family, 8, 1).matrix(range(1000, 1001))[:, 0]
    assert_allclose(column * ROOT_8, COLUMNS[family], atol=1e-6)


@pytest.mark.parametrize("family", COLUMNS)
@pytest.mark.parametrize("size", [3, 20, 130])
@pytest.mark.parametrize("order", "CF")
def test_the_fast_paths_apply_that_matrix(family, size, order):
    projection, ids = Projection(family, size, 1), range(100, 1000)
    rows, out = np.random.default_rng(0).normal(size=(900, 5)), np.zeros((size, 5))
    projection.add([out], [Rows(np.asarray(rows, order=order))], ids)
    assert_allclose(out, projection.matrix(ids) @ rows, atol=1e-12)
