"""Settings that need not match in a merge. The receiver's hold."""

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.preprocessing import FillMean, Log1p, fit
from tests.laws.test_laws import assert_true_to
from tests.support.catalog import KINDS, TIERED, assert_same, fed, rows

A = rows(2400, 6)
TABLE = pa.table({f"x{j}": A[:, j] for j in range(6)})
FILL = fit([FillMean()], TABLE)


@pytest.mark.parametrize("name", ["qb", "exact", "lowrank", "directions"])
@pytest.mark.parametrize("count", [0, 1200])
@pytest.mark.parametrize(
    "differing",
    [{"features": "x*"}, {"exclude": "id"}, {"missing": "skip"}, {"preprocess": FILL}],
    ids=lambda options: next(iter(options)),
)
def test_reading_options_may_differ_where_the_features_are_the_same(name, count, differing):
    def table(options):
        return TABLE.append_column("id", [["a"] * len(A)]) if "exclude" in options else TABLE

    for ours, theirs in [({}, differing), (differing, {})]:
        total = fed(KINDS[name](**ours), table(ours)[:count])
        total.merge(fed(KINDS[name](**theirs), table(theirs)[count:2000]))
        total = fed(ss.from_bytes(total.to_bytes()), table(ours)[2000:])
        assert internal.settings(total) == internal.settings(KINDS[name](**ours))
        assert_true_to(total.finalize(), A, center=False)


def test_a_model_knows_the_keys_of_both_sides_if_only_one_filled_gaps():
    steps = fit([FillMean()], [[{"a": 1.0, "b": 2.0, "c": 3.0}]])
    for ours, theirs in [(None, steps), (steps, None)]:
        for own in ([], [{"a": 1.0}]):
            total = fed(ss.QB(3, preprocess=ours), *own)
            total.merge(fed(ss.QB(3, preprocess=theirs), [{"b": 2.0}, {"a": 1.0}]))
            result = fed(total, {"c": 4.0}).finalize()
            assert np.linalg.norm(result.transform({"b": 3.0, "c": 4.0})) == pytest.approx(5)


def test_other_features_and_other_steps_are_still_refused():
    dicts = [{"a": 1.0, "b": 2.0}]
    for ours, theirs, cause in [
        (
            fed(ss.QB(1, features="x0"), TABLE),
            fed(ss.QB(1, features="x1"), TABLE),
            "features differ",
        ),
        (ss.QB(1, features="x0"), fed(ss.QB(1), TABLE), "features is"),
        (fed(ss.QB(1, features="a"), dicts), fed(ss.QB(1, features="b"), dicts), "features is"),
        (fed(ss.QB(1), dicts), fed(ss.QB(1, exclude="b"), dicts), "exclude is"),
        (ss.QB(1, preprocess=FILL), ss.QB(1, preprocess=Log1p()), "preprocess is"),
    ]:
        with pytest.raises(ss.MergeError, match=cause):
            ours.merge(theirs)


@pytest.mark.parametrize("count", [0, 3, 1200])
@pytest.mark.parametrize(
    "differing", [{"oversample": 0}, {"method": "exact"}, {"power": 2}], ids=str
)
def test_on_the_exact_route_oversample_and_method_may_differ(count, differing):
    for ours, theirs in [({}, differing), (differing, {})]:
        total = fed(ss.QB(2, center=True, **ours), A[:count])
        total.merge(fed(ss.QB(2, center=True, **theirs), A[count:]))
        assert_same(total, fed(ss.QB(2, center=True), A))
        assert internal.settings(total) == internal.settings(ss.QB(2, center=True, **ours))


def test_in_tiers_only_power_and_precision_may():
    build, wide = TIERED["tiers"], rows(1200)
    total = fed(build(), wide[:600])
    for differing in ({"oversample": 4}, {"method": "exact"}):
        for pair in ([total, other := fed(build(**differing), wide[600:])], [other, total]):
            with pytest.raises(ss.MergeError, match=next(iter(differing))):
                ss.merge(pair)
    total.merge(fed(build(power=2, precision="double"), wide[600:]))
    assert_true_to(total.finalize(), wide, center=False)


@pytest.mark.parametrize("count", [0, 5])
def test_rows_that_were_multiplied_in_float32_keep_their_limits(count):
    B = A[:, :2] @ np.ones((2, 6)).cumsum(axis=0).cumprod(axis=1) + 1e-5 * A
    total = fed(ss.QB(6, precision="double"), B[:count])
    total.merge(fed(ss.QB(6, precision="single"), B[count:]))
    with pytest.raises(ss.SketchError, match=r"at least 0\.001"):
        ss.from_bytes(total.to_bytes()).finalize(tolerance=1e-6)
    result, truth = total.finalize(), np.linalg.svd(B, compute_uv=False) ** 2 / (len(B) - 1)
    found = result.singular_values > 0
    allowed = np.maximum(result.variance_error, 2e-5 * truth)
    assert (abs(result.explained_variance - truth) <= allowed)[found].all()
