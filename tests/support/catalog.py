"""Every kind of sketch, and what the laws need to know of each. A new sketch adds one line."""

import functools
from dataclasses import dataclass, replace

import numpy as np

import streamsketch as ss
from streamsketch.core import internal
from streamsketch.core.driver import Driver
from streamsketch.inputs.named import NamedMatrix
from streamsketch.numerics.rows import row_squares
from streamsketch.preprocessing import Log1p, Normalize, Select
from streamsketch.regression.ridge import Regressing

FAMILIES = ["gaussian", "rademacher", "hadamard", "sparse", "countsketch"]


def by_first_column(A):
    return 1.0 + abs(A @ np.eye(A.shape[1], 1)).ravel()


def median(size, replicas, **options):
    return ss.MedianProduct(ss.ProjectedProduct(size, **options), replicas)


def bundle(size, center=False, **options):
    return ss.Bundle(
        sample=ss.SampledProduct(size, center=center, **options),
        projection=ss.ProjectedProduct(size, center=center, **options),
        qb=ss.QB(3, center=center, **options),
        counter=ss.MorrisCounter(**options),
    )


def targets_of(A):
    """Two targets that do not depend on the order of the features."""
    norms = np.sqrt(row_squares(A))
    return np.column_stack([norms, norms + A @ np.ones(A.shape[1])])


class _OnOwnTargets(Regressing):
    def preprocess(self, block):
        block, (given,) = super().preprocess(block)
        A, B = block.sides[0], NamedMatrix(targets_of(block.sides[0]))
        both = {"sides": (A, B.data), "squares": (block.squares[0], row_squares(B.data))}
        return replace(block, **both, given=[*block.given, B]), [given, B]


class OwnTargets(ss.Ridge):
    """A Ridge that adds `targets_of` to each batch, since the laws give only one matrix."""

    def __init__(self, alpha=1.0, **options):
        super().__init__(alpha, **options)
        self._driver = Driver("Ridge", _OnOwnTargets, self._driver.settings, self._driver.context)


@dataclass(frozen=True)
class Kind:
    """``other`` changes one setting. Traits name what sets the kind apart for some law."""

    build: functools.partial
    other: dict
    traits: frozenset

    def __call__(self, seed=0, **options):
        if "deterministic" not in self.traits:
            options["seed"] = seed
        if "counter" in self.traits:
            options.pop("center", None)
        return self.build(**options)


def kind(build, other, traits="", **options):
    return Kind(functools.partial(build, **options), other, frozenset(traits.split()))


SIZE, RANK, SPARSE = {"size": 17}, {"rank": 4}, "sparse_alike"
KINDS = {
    "sampled": kind(ss.SampledProduct, SIZE, SPARSE, size=16),
    "sampled-replace": kind(ss.SampledProduct, {"replace": False}, SPARSE, size=16, replace=True),
    "sampled-uniform": kind(ss.SampledProduct, SIZE, SPARSE, size=16, probabilities="uniform"),
    "sampled-function": kind(
        ss.SampledProduct, SIZE, f"{SPARSE} function", size=16, probabilities=by_first_column
    ),
    **{f: kind(ss.ProjectedProduct, SIZE, SPARSE, size=16, projection=f) for f in FAMILIES},
    "deflated": kind(ss.DeflatedProduct, {"rank": 5}, "auto", size=16),
    "lowrank": kind(ss.LowRankProduct, SIZE, "auto", size=4),
    "deflated-scaled": kind(ss.DeflatedProduct, {"scale": False}, size=16, scale=True),
    "directions": kind(ss.FrequentDirections, SIZE, "deterministic", size=8),
    "median": kind(median, {"replicas": 5}, SPARSE, size=16, replicas=3),
    "exact": kind(ss.ExactProduct, {"scale": True}, f"{SPARSE} deterministic square"),
    "qb": kind(ss.QB, RANK, "auto", rank=3),
    "qb-power": kind(ss.QB, RANK, "auto", rank=3, power=1),
    "qb-exact": kind(ss.QB, {"method": "oblivious"}, "auto exact", rank=3, method="exact"),
    "qb-both": kind(ss.QB, {"both_factors": False}, "auto grows", rank=3, both_factors=True),
    **{
        f"oblivious-{f}": kind(
            ss.QB, RANK, "by_name auto", rank=3, method="oblivious", projection=f
        )
        for f in FAMILIES
    },
    "morris": kind(ss.MorrisCounter, {"replicas": 2}, f"{SPARSE} counter", replicas=3),
    "morris-features": kind(ss.MorrisCounter, {"base": 2.0}, f"{SPARSE} counter", per="feature"),
    "bundle": kind(bundle, SIZE, "auto", size=16),
}


def in_small_tiers(kind):
    """With these settings 30 features are wide, and 2,000 rows make several tiers."""

    def build(**options):
        small = {"narrow_share": 0.08, "block_rows": 256, "tier_blocks": 0.5}
        return internal.tuned(kind.build(**options), **small)

    return Kind(functools.partial(build), kind.other, kind.traits)


# The laws also run these, which are in tiers, choose a route, or sample the rows.
TIERED = {
    name: in_small_tiers(each)
    for name, each in {
        "tiers": kind(ss.QB, RANK, "auto", rank=3, exact_width=0),
        "tiers-power": kind(ss.QB, RANK, "auto", rank=3, power=1, exact_width=0),
        "tiers-chosen": KINDS["qb"],
        "exact-chosen": kind(ss.QB, RANK, "auto", rank=16, oversample=0),
        "tiers-lowrank": KINDS["lowrank"],
        "tiers-scaled": kind(ss.LowRankProduct, {"scale": False}, size=4, scale=True),
        "tiers-both": KINDS["qb-both"],
        "sample-exact": kind(ss.QB, RANK, "auto sample", rank=3, method="exact", sample=0.3),
        "sample-tiers": kind(
            ss.QB, RANK, "auto sample", rank=3, exact_width=0, sample=0.3, scale=True
        ),
    }.items()
}
# And these with steps, which `stepped` makes by hand.
STEPS = [Normalize("l2", 0.9), Log1p(), Select(range(1, 29))]
STEPPED = {
    f"steps-{name}": Kind(functools.partial(k.build, preprocess=STEPS), k.other, k.traits)
    for name, k in KINDS.items()
    if name in ("qb", "oblivious-sparse", "bundle")
}

# And these regressions, whose penalty `assert_true_to` reads from the result.
REGRESSIONS = {
    "ridge": kind(OwnTargets, {"scale": True}, f"{SPARSE} square", alpha=0.5),
    "ridge-folds": kind(OwnTargets, {"folds": 4}, SPARSE, alpha=[0.5, 30], folds=3),
}


def stepped(A):
    return np.log1p(0.9 * A / np.linalg.norm(A, axis=1, keepdims=True))[:, 1:29]


def named(*, having="", without=""):
    """The names of the kinds that have, and lack, the given traits."""
    return [
        name
        for name, kind in KINDS.items()
        if set(having.split()) <= kind.traits and not set(without.split()) & kind.traits
    ]


def rows(count, width=30, seed=0):
    """Rows with a decaying spectrum, a mean, and a third of their cells zero."""
    rng = np.random.default_rng(seed)
    dense = rng.normal(size=(count, width)) / np.arange(1, width + 1) + 0.25
    return dense * (rng.random((count, width)) > 1 / 3)


def fed(sketch, *batches):
    for batch in batches:
        sketch.update(batch)
    return sketch


def figures(result):
    """All the numbers of a result, as a list of arrays."""
    match result:
        case dict():
            return [array for member in result.values() for array in figures(member)]
        case ss.Product():
            parts = [result.to_array(), result.error, result.error_bound(0.1), result.count]
        case ss.Factorization():
            parts = [result.components, result.singular_values, result.mean, result.count]
            parts.append([result.error, 100 * result.singular_values[0]])  # its floor is 1e-7
        case ss.LinearModel():
            parts = [result.coef, result.intercept, result.alpha, result.r2, result.count]
            parts += [] if result.cv_error is None else [result.cv_error]
        case ss.Count():
            parts = [result.value, result.error]
    return [np.asarray(part, float) for part in parts]


def assert_same(first, second, tolerance=1e-8):
    """Two sketches give the same result, up to a share of each array's size."""
    assert first.count == second.count
    for ours, theirs in zip(figures(first.finalize()), figures(second.finalize()), strict=True):
        margin = tolerance * abs(ours).max(initial=0.0) + tolerance * 1e-2
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=margin)
    if isinstance(first, ss.QB):
        ours, theirs = (sketch.finalize().explained_variance for sketch in (first, second))
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=2 * tolerance * (ours[0] + 1e-2))
