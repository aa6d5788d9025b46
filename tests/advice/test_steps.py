"""The advice that preprocessing steps give."""

import numpy as np
import pandas as pd
import xarray as xr

import streamsketch as ss
from streamsketch.inputs.steps import base
from streamsketch.preprocessing import (
    FillMean,
    Log1p,
    MostVariable,
    Normalize,
    Scale,
    Select,
    Weight,
    fit,
)
from tests.advice.small import (
    FIELD,
    FRAME,
    GRID,
    X,
    dicts,
    estimate,
    exact,
    fed,
    gram,
    in_parallel,
    spectrum,
    square,
    with_cell,
)
from tests.support.advice import refused

SCALED = X / X.std(axis=0, ddof=1)
BY_LATITUDE = (GRID * [[1], [2]]).reshape(12, 6)
# The last three columns have one mean, and the very last varies most.
COUNTS = np.array([[1.0, 99, 90, 0], [1, 101, 110, 200]] * 2)


def after(rows, *steps, **options):
    return gram(rows, preprocess=steps, **options)


def learned(rows, *steps):
    return after(rows, *fit(steps, rows))


def test_a_class_in_place_of_a_step():
    with refused(lambda: after(X, Log1p)) as advice:
        step = eval(advice.quoting("as in ").partition("as in ")[2])
        advice.follow("call it, as in Log1p()", after(X, step), square(np.log1p(X)))


def test_filling_comes_too_late():
    rows, filled = with_cell(np.nan), with_cell(np.delete(X[:, 1], 1).mean())
    with refused(lambda: learned(rows, Log1p(), FillMean()), "first step") as advice:
        advice.follow("move it", learned(rows, FillMean(), Log1p()), square(np.log1p(filled)))


def test_reading_what_a_step_has_not_learned():
    with refused(lambda: Scale().scale, "not learned yet") as advice:
        (step,) = fit([Scale()], X)
        advice.follow("use preprocessing.fit(steps, source)", step.scale, X.std(axis=0, ddof=1))


def test_applying_a_step_that_has_not_learned():
    with refused(lambda: after(X, Scale()), "has to learn") as advice:
        found = learned(X, Scale())
        advice.follow("give preprocess= the steps that preprocessing.fit(", found, square(SCALED))
        found = ss.factorize(X, 3, preprocess=[Scale()]).singular_values
        advice.follow("use factorize() or sketch_parallel()", found, spectrum(SCALED))
        total = in_parallel(ss.ExactProduct(preprocess=[Scale()]), [X])
        advice.follow("sketch_parallel()", estimate(total), square(SCALED))


def test_a_step_of_a_later_release():
    with refused(lambda: base.from_tree({"type": "Whiten"}), "unknown") as advice:
        advice.cannot_follow("upgrade streamsketch", "no later release exists")


def test_a_logarithm_of_a_negative_number():
    rows = with_cell(-2)
    with refused(lambda: after(rows, Log1p()), "above -1") as advice:
        advice.follow("shift or clip the data", after(rows + 2, Log1p()), square(np.log(rows + 3)))
        advice.follow("clip", after(rows.clip(0), Log1p()), square(np.log1p(with_cell(0))))


def test_a_step_overflows():
    with refused(lambda: after(X, Weight(1e80)), "too large") as advice:
        advice.follow("rescale the data", after(X / 1e80, Weight(1e80)), square(X))


def test_a_step_asks_for_a_feature_that_does_not_reach_it():
    found, right = after(FRAME, Select(["c"])), square(X[:, 2:])
    with refused(lambda: after(FRAME, Select(["C"]))) as advice:
        advice.follow("check the spelling, and what earlier steps", found, right)
    with refused(lambda: after(FRAME, Select(["a"]), Select(["c"]))) as advice:
        advice.follow("earlier steps", after(FRAME, Select(["a", "c"]), Select(["c"])), right)
    with refused(lambda: after(FRAME, Select(["c"]), features=["a"])) as advice:
        advice.follow("features=", after(FRAME, Select(["c"]), features=["a", "c"]), right)


def test_a_feature_is_given_twice():
    with refused(lambda: after(FRAME, Select(["a", 0])), "by name and by number") as advice:
        found = [after(FRAME, Select([one])) for one in ("a", 0)]
        advice.follow("drop one", found, [square(X[:, :1])] * 2)


def test_the_labels_of_a_mask_lack_a_feature():
    mask = pd.Series({"a": True, "b": False})
    with refused(lambda: after(FRAME, Select(mask)), "lack the feature 'c'") as advice:
        mask["c"] = True
        advice.follow("add it", after(FRAME, Select(mask)), square(X[:, ::2]))


def test_weights_do_not_broadcast():
    x = np.array([1, 2])
    with refused(lambda: after(X, Weight(x)), "does not broadcast") as advice:
        advice.follow("give one number for each", after(X, Weight([*x, 3])), square(X * [1, 2, 3]))
    with refused(lambda: after(GRID, Weight(x), feature_dims=2), "does not broadcast") as advice:
        found = after(GRID, Weight(x[:, None]), feature_dims=2)
        advice.follow("add an axis, as in x[:, None]", found, square(BY_LATITUDE))


def test_an_array_of_weights_for_dicts():
    with refused(lambda: after(dicts(X), Weight([1, 2, 3])), "none is for the key") as advice:
        found = after(dicts(X), Weight({"a": 1, "b": 2, "c": 3}))
        advice.follow("dicts have no order, so give the step names", found, square(X * [1, 2, 3]))


def test_weights_along_an_unknown_dimension():
    weights = xr.DataArray([1, 2], dims="latitude")
    with refused(lambda: after(FIELD, Weight(weights), feature_dims=2), "'latitude'") as advice:
        found = after(FIELD, Weight(weights.rename(latitude="lat")), feature_dims=2)
        advice.follow("rename its dimensions", found, square(BY_LATITUDE))


def test_a_weight_is_nan():
    with refused(lambda: Weight([1, np.nan, 3]), "finite") as advice:
        found = after(X, Weight([1, 0, 3]))
        advice.follow("give 0 for a feature that is not to count", found, square(X * [1, 0, 3]))


def test_the_most_variable_of_raw_counts():
    with refused(lambda: learned(COUNTS, MostVariable(1)), "takes logged counts") as advice:
        found = learned(COUNTS, Log1p(), MostVariable(1))
        advice.follow("put Log1p() before it", found, square(np.log1p(COUNTS[:, 3:])))


def test_the_most_variable_of_one_row():
    logged = np.log1p(COUNTS)
    with refused(lambda: learned(logged[:1], MostVariable(1)), "finds no feature") as advice:
        found = learned(logged, MostVariable(1))
        advice.follow("give it logged counts of several rows", found, square(logged[:, 3:]))
        advice.follow("drop it", learned(logged[:1]), square(logged[:1]))


def test_keyed_rows_and_a_step_that_needs_whole_rows():
    def keyed(*steps):
        sketch = ss.ProjectedProduct(4096, projection="countsketch", seed=0, preprocess=steps)
        return estimate(fed(sketch, X, X, keys=np.arange(12)))

    steps = Weight([1, 2, 3]), Select([1, 2])
    with refused(lambda: keyed(*steps, Normalize()), "whole rows") as advice:
        right = square(2 * X[:, 1:] * [2, 3])
        advice.follow("with keys, use only Weight and Select", keyed(*steps), right)


def test_shards_have_learned_from_their_own_rows():
    def merged(source_of):
        halves = X[:6], X[6:]
        return estimate(*(exact(h, preprocess=fit([Scale()], source_of(h))) for h in halves))

    with refused(lambda: merged(lambda half: half), "not learned from the same") as advice:
        found = merged(lambda half: X)
        advice.follow("learn once with preprocessing.fit(steps, source)", found, square(SCALED))


def test_shards_have_other_weights():
    def merged(*factors):
        rows = np.tile(X, 30)
        return estimate(*(exact(rows, preprocess=[Weight([factor] * 90)]) for factor in factors))

    with refused(lambda: merged(2, 3), "other values") as advice:
        right = 2 * square(np.tile(2 * X, 30))
        advice.follow("give every shard the same steps", merged(2, 2), right)


def test_shards_have_their_columns_in_other_orders():
    step = Weight([1, 2, 3])

    def merged(**options):
        frames = FRAME, FRAME[["b", "a", "c"]]
        return estimate(*(exact(frame, preprocess=[step], **options) for frame in frames))

    right = 2 * square(X * [1, 2, 3])
    with refused(merged, "goes by position") as advice:
        advice.follow("fix the order with features=", merged(features=["a", "b", "c"]), right)


def test_a_class_that_needs_an_argument():
    with refused(lambda: after(X, Weight)) as advice:
        advice.follow("as in Weight(weights)", after(X, Weight(weights=2)), square(2 * X))


def test_a_step_has_learned_from_other_columns():
    found = after(FRAME, *fit([Scale()], FRAME, exclude="c"), exclude="c")
    with refused(lambda: after(FRAME, Scale(), exclude="c")) as advice:
        advice.follow("with the same options for reading", found, square(SCALED[:, :2]))
        values = ss.factorize(FRAME, 2, preprocess=[Scale()], exclude="c").singular_values
        advice.follow("use factorize()", values, spectrum(SCALED[:, :2]))
    with refused(lambda: after(FRAME, *fit([Scale()], FRAME), exclude="c")) as advice:
        advice.follow("let the step learn from the columns", found, square(SCALED[:, :2]))


def test_means_for_keyed_rows():
    def keyed(missing):
        sketch = ss.ProjectedProduct(4096, projection="countsketch", seed=0, missing=missing)
        return estimate(fed(sketch, with_cell(np.nan), keys=np.arange(12)))

    with refused(lambda: keyed("mean")) as advice:
        advice.follow('with keys, use missing="zero" in', keyed("zero"), square(with_cell(0)))


def test_weights_that_fit_no_axis():
    with refused(lambda: after(GRID, Weight(np.ones(5)), feature_dims=2)) as advice:
        found = after(GRID, Weight([1, 1, 1, 2, 2, 2]), feature_dims=2)
        advice.follow("give one number for each", found, square(BY_LATITUDE))


def test_a_projection_with_a_step_that_has_not_learned():
    def projected(rows, *steps):
        return ss.RandomProjection(2, seed=0, preprocess=steps).transform(rows)

    with refused(lambda: projected(X, Scale())) as advice:
        found = projected(X, *fit([Scale()], X))
        advice.follow("the steps that preprocessing.fit(steps, source)", found, projected(SCALED))
