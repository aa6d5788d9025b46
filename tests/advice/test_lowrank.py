"""The advice of QB and of its result."""

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.checks import limits
from tests.advice.small import X, fed, spectrum
from tests.support.advice import Advice, refused

RNG = np.random.default_rng(0)
WIDE = (
    RNG.normal(size=(600, 30)) * 0.5 ** np.arange(30) @ np.linalg.qr(RNG.normal(size=(300, 30))).Q.T
)
TRUE = spectrum(X)


def values(rank=3, data=X, **options):
    return fed(ss.QB(rank, seed=0, **options), data).finalize().singular_values


def rebuilt(result):
    return result.Q @ result.B


def test_too_many_columns_to_choose():
    line = np.outer(X[:, 0], [1, 2, 3])

    def chosen(rank, n):
        cx = ss.factorize(line, rank).cx(n)
        return line[:, cx.indices] @ cx.X

    with refused(lambda: chosen(1, 2)) as advice:
        advice.follow("ask for at most 1", chosen(1, 1), line)
        advice.follow("use a larger rank", chosen(2, 2), line)
    with refused(lambda: chosen(3, 4)) as advice:  # no rank has four columns
        advice.follow("ask for at most 3", chosen(3, 3), line)


def test_coordinates_of_another_width():
    pca = ss.factorize(line := np.outer(X[:, 0], [1, 2, 3]), 1)
    with refused(lambda: pca.inverse_transform(line)) as advice:
        back = pca.inverse_transform(pca.transform(line))
        advice.follow("pass what transform() returns", back, line)


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"sample": 0.5}])
def test_a_factor_that_was_not_kept(options):
    result = fed(ss.QB(3, **options), X).finalize()
    with refused(lambda: result.Q) as advice:
        both = fed(ss.QB(3, both_factors=True), X).finalize()
        advice.follow('both_factors=True, and no sample= or method="exact"', rebuilt(both), X)
        Q = result.transform(X) / result.singular_values
        advice.follow("use transform() on the data, over singular_values", Q @ result.B, X)
    result = fed(ss.QB(3, by="columns", **options), X.T).finalize()
    with refused(lambda: result.B) as advice:
        both = fed(ss.QB(3, by="columns", both_factors=True), X.T).finalize()
        advice.follow("build the sketch with both_factors=True", rebuilt(both), X.T)
        advice.follow("use transform() on the data", result.Q @ result.transform(X.T), X.T)


def test_options_that_do_not_go_together():
    options = {"method": "oblivious", "power": 1}
    with refused(lambda: values(**options)) as advice:
        both = [values(power=1), ss.factorize(X, 3, **options).singular_values]
        advice.follow("use the adaptive one, or factorize() on a source", both, [TRUE, TRUE])
    options = {"method": "exact", "both_factors": True}
    with refused(lambda: values(**options)) as advice:
        exact = fed(ss.QB(3, method="exact"), X).finalize()
        both = [exact.transform(X) @ exact.components, rebuilt(ss.factorize(X, 3, **options))]
        advice.follow("use transform() on the data, or factorize() on a source", both, [X, X])
    for needy in ({"method": "oblivious"}, {"both_factors": True}):
        with refused(lambda needy=needy: values(sample=0.5, **needy)) as advice:
            both = [values(sample=0.5), values(**needy)]
            advice.follow("give only one of them", both, [TRUE, TRUE])


def test_more_components_than_it_holds():
    def sketch(rank, oversample):
        return fed(ss.QB(rank, oversample=oversample, both_factors=True), X)

    with refused(lambda: sketch(1, 1).finalize(3)) as advice:
        both = [each.finalize(3).singular_values for each in (sketch(2, 1), sketch(1, 2))]
        advice.follow("build it with a larger rank or oversample", both, [TRUE, TRUE])
    with refused(lambda: fed(ss.QB(1, oversample=1, method="oblivious"), X).finalize(3)) as advice:
        advice.quoting("build it with a larger rank or oversample")
        found = fed(ss.QB(1, oversample=1, method="exact"), X).finalize(3).singular_values
        advice.follow('method="exact", which holds them all', found, TRUE)
    with refused(lambda: sketch(1, 1).finalize(tolerance=1e-3)) as advice:
        found = sketch(2, 1).finalize(tolerance=1e-3).singular_values
        advice.follow("use a larger rank", found, TRUE)


def test_truncating_to_more_than_there_is():
    two, three = ss.factorize(X, 2), ss.factorize(X, 3)
    with refused(lambda: two.truncate(3)) as advice:
        advice.follow("keep at most 2", two.truncate(2).singular_values, TRUE[:2])
        advice.follow("factorize again with a larger rank", three.truncate(3).singular_values, TRUE)
    with refused(lambda: three.truncate(4)) as advice:  # no rank has four components
        advice.follow("keep at most 3", three.truncate(3).singular_values, TRUE)
    with refused(lambda: two.truncate(explained=1)) as advice:
        share = float(advice.quoting("give explained=").split("=")[1].split()[0])
        assert share == pytest.approx(1 - TRUE[2] ** 2 / (TRUE @ TRUE), abs=1e-3)
        advice.follow("give explained=", two.truncate(explained=share).singular_values, TRUE[:2])
        found = three.truncate(explained=1).singular_values
        advice.follow("factorize again with a larger rank", found, TRUE)


def test_an_error_that_float32_has_blurred():
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(4096, 20)) @ rng.normal(size=(20, 40))).astype(np.float32)
    with pytest.warns(ss.SketchWarning, match="blurred") as told:
        fed(ss.QB(2), A).finalize(tolerance=1e-6)
    advice = Advice(told[0].message, list(map(str, told[0].message.remedies)))
    found = fed(ss.QB(2, precision="double"), A).finalize(tolerance=1e-6).rank
    advice.follow('sketch the data again with precision="double"', found, 20)


def test_resizing_an_oblivious_sketch():
    sketch = fed(ss.QB(1, method="oblivious"), X)
    with refused(lambda: sketch.resized(3)) as advice:
        advice.follow("give finalize() the rank, up to", sketch.finalize(3).singular_values, TRUE)
        advice.follow("sketch the data again", values(3, method="oblivious"), TRUE)


def test_growing_after_truncation():
    small, large = (fed(ss.QB(k, exact_width=0, seed=k), WIDE) for k in (2, 5))
    small.flush(), large.flush()
    true = spectrum(WIDE)
    with refused(lambda: small.resized(5), match="all but 12") as advice:
        found = small.resized(5, oversample=7).finalize().singular_values
        advice.follow(
            "give a rank and an oversample= whose sum is at most 12", found, true[:5], 1e-5
        )
        found = ss.merge([small, large.resized(2)]).finalize().singular_values
        advice.follow("shrink the other sketches instead", found, 2**0.5 * true[:2], 1e-5)


def test_data_whose_squares_underflow():
    with refused(lambda: values(data=X * 1e-150)) as advice:
        advice.follow("rescale it", values(data=X * 1e-150 * 1e150), TRUE)


def test_a_state_that_does_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**6)
    true = spectrum(WIDE)[:2]
    with refused(lambda: values(2, WIDE, method="exact")) as advice:
        found = ss.factorize(WIDE, 2, accuracy=1e-6).singular_values
        advice.follow("use factorize(accuracy=) without method=", found, true, 1e-6)
