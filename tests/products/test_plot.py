"""What a product's plot draws for its error is the true error's spectral norm, or holds it."""

import numpy as np
import pytest

import streamsketch as ss

SKETCHES = {
    "sampled": lambda: ss.SampledProduct(512, seed=0),
    "replaced": lambda: ss.SampledProduct(512, replace=True, seed=0),
    "projected": lambda: ss.ProjectedProduct(512, seed=0),
    "deflated": lambda: ss.DeflatedProduct(256, seed=0),
    "median": lambda: ss.MedianProduct(ss.DeflatedProduct(256, seed=0), 3),
}


def flat(rows=3000, width=120, rank=40):
    """Directions of equal strength, so that a fair Frobenius error exceeds every singular value."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(width, rank))).Q.T
    signal = rng.normal(size=(rows, rank)) @ basis
    return [signal + 0.1 * rng.normal(size=(rows, width)) for _ in "AB"]


def noise(rows=3000, width=120):
    return list(np.random.default_rng(0).normal(size=(2, rows, width)))


def decaying(rows=3000, width=120):
    return [noise(rows, width)[0] / np.arange(1, width + 1)] * 2


def product_of(sketch, A, B):
    sketch.update(A, None if B is A else B)
    return sketch.finalize()


def drawn(product):
    """The label, the ends of what is drawn for the error, and the singular values."""
    (axes,) = product.plot().axes
    (mark,) = [*axes.lines[1:], *axes.patches]
    ends = mark.get_bbox().intervaly if axes.patches else mark.get_ydata()
    assert axes.get_ylim()[0] < ends[0] <= ends[1] < axes.get_ylim()[1]
    return mark.get_label(), *ends, axes.lines[0].get_ydata()


def true_norm(product, A, B):
    return np.linalg.norm(product.to_array() - A.T @ B, 2)


@pytest.mark.parametrize("data", [flat, noise, decaying])
@pytest.mark.parametrize("name", SKETCHES)
def test_an_estimate_is_near_the_true_norm(name, data):
    product = product_of(SKETCHES[name](), *(pair := data()))
    label, _, level, values = drawn(product)
    # Where one direction dominates, so does one random number.
    factor = 2 if data is decaying else 1.25
    assert "estimate" in label and 1 / factor < level / true_norm(product, *pair) < factor
    assert level > 0.8 * values[0] if data is noise else level < 0.6 * values[0]


def test_a_fair_product_stands_above_its_error():
    product = product_of(ss.SampledProduct(800, seed=0), *flat(8000))
    *_, level, values = drawn(product)
    assert product.error > 0.8 * values[0] and (values > level).sum() == 40


@pytest.mark.parametrize("data", [flat, noise, decaying])
def test_frequent_directions_draws_its_bound(data):
    product = product_of(ss.FrequentDirections(48), *(pair := data(600)))
    label, _, level, _ = drawn(product)
    assert "bound" in label and true_norm(product, *pair) <= level == product.spectral_bound


@pytest.mark.parametrize("data", [flat, noise, decaying])
@pytest.mark.parametrize("width", [120, 500], ids=["narrow", "wide"])
def test_a_low_rank_range_holds_the_true_norm(width, data):
    product = product_of(ss.LowRankProduct(8, seed=0), *(pair := data(width=width)))
    label, low, high, values = drawn(product)
    assert "range" in label and low < true_norm(product, *pair) < high
    assert high <= 1.001 * (values[-1] if width == 120 else 2 * max(values[-1], low))


def test_a_low_rank_range_is_wide_if_the_rows_cancel():
    half, _ = decaying(6000, 500)
    A, B = np.vstack([half, half]), np.vstack([half, -half])
    product = product_of(ss.LowRankProduct(8, seed=0), A, B)
    _, low, high, _ = drawn(product)
    assert low < true_norm(product, A, B) < high == pytest.approx(product.error)


@pytest.mark.parametrize("is_gram", [False, True])
def test_the_range_of_a_multiplied_sample_holds_the_true_norm(is_gram):
    A, B = flat(40_000)
    B = A if is_gram else B
    product = ss.matmul(A.T, B, accuracy=0.3, seed=0)
    label, low, high, values = drawn(product)
    assert product.method == "sampled" and "range" in label
    assert low < true_norm(product, A, B) < high <= values[0] * (0.5 if is_gram else 1)


def test_the_range_of_matmuls_low_rank_holds_the_true_norm():
    A = decaying(3000, 2000)[0]
    B = A[:, :800].copy()
    product = ss.matmul(A.T, B, accuracy=0.03, seed=0)
    _, low, high, values = drawn(product)
    assert product.method == "lowrank" and low < true_norm(product, A, B) < high < values[0] / 10


def test_a_saved_product_and_a_covariance_draw_the_same():
    product = product_of(SKETCHES["median"](), *flat())
    level = drawn(product)[2]
    assert drawn(ss.from_bytes(product.to_bytes()))[2] == pytest.approx(level)
    assert drawn(product.covariance())[2] == pytest.approx(level / 2999)


@pytest.mark.parametrize("rows", [np.eye(3), np.zeros((3, 3))])
def test_an_exact_product_draws_no_error(rows):
    (axes,) = product_of(ss.ExactProduct(), rows, rows).plot().axes
    assert len(axes.lines) == 1 and not axes.patches
