"""Every route is an algorithm, which takes rows with no sketch and no driver."""

import numpy as np
import pytest

from streamsketch.core.algorithm import Context
from streamsketch.inputs.reader import Reader
from streamsketch.lowrank.routes.base import QBSettings
from streamsketch.lowrank.routes.exact import Exact, ShortStream
from streamsketch.lowrank.routes.tiered import Oblivious, Tiered
from streamsketch.lowrank.routes.undecided import Undecided
from streamsketch.passes.directions import GramProduct, PassSettings, PowerIteration
from streamsketch.products.lowrank.sketch import LowRankSettings, NarrowProduct, WideProduct


def of_rank_three(width):
    rng = np.random.default_rng(0)
    return rng.normal(size=(1200, 3)) * [9, 4, 2] @ rng.normal(size=(3, width)) + 5


def folded(kind, settings, A, blocks=3):
    context = Context.start([A.shape[1]], center=True)
    algorithm = kind.start(settings, context)
    for part in np.split(A, blocks):
        context.tally.count_rows(len(part))
        algorithm = algorithm.take(Reader().read(part))
    return algorithm


def assert_svd_of(A, result):
    _, values, components = np.linalg.svd(A - A.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(result.singular_values, values[:3], rtol=1e-9)
    np.testing.assert_allclose(abs(result.components @ components[:3].T), np.eye(3), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "blocks"), [(Exact, 3), (Tiered, 3), (Oblivious, 3), (ShortStream, 1)]
)
def test_each_route_of_qb_recovers_data_of_its_rank(kind, blocks):
    A = of_rank_three(300)
    route = folded(kind, QBSettings(3), A, blocks)
    assert type(route) is kind
    assert_svd_of(A, route.result())


@pytest.mark.parametrize(
    ("width", "options", "kind"),
    [
        (30, {}, Exact),
        (300, {}, Tiered),
        (300, {"method": "exact"}, Exact),
        (30, {"both_factors": True}, Tiered),
        (30, {"method": "oblivious"}, Oblivious),
    ],
)
def test_the_first_block_hands_over_to_a_route(width, options, kind):
    route = folded(Undecided, QBSettings(3, **options), A := of_rank_three(width))
    assert type(route) is kind
    assert_svd_of(A, route.result())


def test_noise_hands_over_to_the_exact_route():
    A = np.random.default_rng(0).normal(size=(1200, 300))
    route = folded(Undecided, QBSettings(3), A)
    assert type(route) is Exact
    assert_svd_of(A, route.result())


@pytest.mark.parametrize(("width", "kind"), [(30, NarrowProduct), (300, WideProduct)])
def test_each_route_of_the_low_rank_product(width, kind):
    route = folded(kind, LowRankSettings(3), A := of_rank_three(width))
    assert type(route) is kind
    scatter = (len(A) - 1) * np.cov(A.T)
    np.testing.assert_allclose(route.result().to_array(), scatter, atol=1e-9 * scatter.max())


def test_the_algorithms_of_a_further_pass():
    A, directions = of_rank_three(300), np.random.default_rng(1).normal(size=(13, 300))
    settings = PassSettings(3, directions=directions)
    assert_svd_of(A, folded(PowerIteration, settings, A).result())
    images = directions @ np.cov(A.T) * (len(A) - 1)
    found = folded(GramProduct, settings, A).result()
    np.testing.assert_allclose(found, images, atol=1e-10 * images.max())
