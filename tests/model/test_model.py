"""However a table reaches a sketch, the library agrees with the model in reference.py.

It may refuse or warn only for a reason that the model expects. For a longer search with fresh
stories, set STREAMSKETCH_MODEL_MINUTES; a failure then prints the smallest story that shows it.
"""

import contextlib
import copy
import os
import pickle
import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, seed, settings
from numpy.testing import assert_allclose

import streamsketch as ss
from streamsketch import preprocessing as pre
from tests.model import reference
from tests.model.stories import (
    DICTS,
    FILES,
    SINGLE,
    Part,
    Story,
    on_grid,
    rows_of,
    source_of,
    stories,
    without_extras,
)

MINUTES = float(os.environ.get("STREAMSKETCH_MODEL_MINUTES", 0))
RANK = 7  # no fewer than the features, so that every sketch holds the whole covariance
NO_DATA = "has no data|no rows to learn from"
QB_OPTIONS = {"qb": {}, "tiers": {"both_factors": True}, "sampled": {"sample": 0.5}}
QB_OPTIONS["oblivious"] = {"method": "oblivious"}


@contextlib.contextmanager
def refusing(reasons):
    """The block is refused for one of these reasons or, if there is none, not at all."""
    with (
        pytest.raises(ss.SketchError, match="|".join(reasons))
        if reasons
        else contextlib.nullcontext()
    ):
        yield


def steps_of(story):
    first, second = story.names[:2]
    steps = {
        "log": pre.Log1p(),
        "weigh": pre.Weight({first: 3}),
        "weigh first": pre.Weight({0: 3}),
        "select": pre.Select([second, first]),
        "weigh by place": pre.Weight(on_grid([3, 1, 1, 1, 1, 1])[0]),
        "select by place": pre.Select(on_grid(range(6))[0] < 2),
        "normalize": pre.Normalize(),
        "scale": pre.Scale(),
    }
    return [steps[name] for name in story.steps]


class Telling:
    """One story, told to the library and to the model side by side."""

    def __init__(self, story, folder):
        self.story, self.folder, self.expected_warnings = story, folder, set()
        rows = [rows_of(story, part) for part in story.parts]
        self.parts = [
            (part, own, source_of(story, part, own, folder / str(k)))
            for k, (part, own) in enumerate(zip(story.parts, rows, strict=True))
        ]
        self.learns = story.missing == "mean" or "scale" in story.steps
        self.is_single = any(part.single for part in story.parts)
        self.excluded = ["id"] * story.has_columns + [story.new] * story.excludes_new
        self.weights = "w" if story.weights and story.has_columns else None
        self.reading = {"missing": story.missing, "exclude": self.excluded}
        self.reading["feature_dims"] = 2 if story.labels == "grid" else None
        self.options = {"center": story.center, "scale": story.scale, "seed": 0}

    def stream(self):
        """All parts as one stream, in which single rows stand beside the batches."""
        for part, _, source in self.parts:
            yield from source() if part.container in SINGLE else [source()]

    def in_one_pass(self, attempt):
        """Check that the first bad part is refused, drop the bad ones, and model the others."""
        table, kept, first = reference.Table(self.story), [], []
        for each in self.parts:
            reasons = (trial := copy.copy(table)).take(*each[:2])
            table, first = table if reasons else trial, first or reasons
            kept += [] if reasons else [each]
        if first:
            with refusing(first):
                attempt()
        # A later pass compares even the parts that the first pass skipped before it knew a feature.
        self.parts = [each for each in kept if not table.skips_and_objects(*each[:2])]
        if len(self.parts) < len(kept):
            return self.in_one_pass(attempt)
        if not table.known:
            with refusing([NO_DATA]):
                attempt()
        self.expect_of_names(table)
        if self.learns and self.weights and table.known and not table.weights.any():
            with refusing(["all weights are zero"]):
                attempt()
            table.known = []
        return table

    def expect_of_names(self, table):
        if self.story.excludes_new and table.known and not table.was_offered_new:
            self.expected_warnings.add("exclude asks for 'new', but no batch had such a column")
        second = self.story.names[1]  # which single dicts lack if all that had it were skipped
        if "select" in self.story.steps and table.known and second not in table.known:
            self.expected_warnings.add(f"Select asks for {second!r}, but no row had such a key")

    def expect_of_filling(self, table, steps):
        due = steps.warnings(table.values, table.weights, table.known, "the fit")
        self.expected_warnings |= due

    def factorize(self):
        options = self.reading | self.options | QB_OPTIONS[self.story.sketch]
        options |= {"preprocess": steps_of(self.story), "weights": self.weights}
        power = None if self.story.sketch == "tiers" else len(self.story.parts) % 2
        return ss.factorize(self.stream, RANK, power=power, **options)

    def learn(self):
        excluded = self.excluded + ["g"] * self.story.grouped
        options = self.reading | {"exclude": excluded, "weights": self.weights}
        return pre.fit(steps_of(self.story), self.stream, **options)

    def template(self, steps):
        story, options = self.story, self.reading | self.options | {"preprocess": steps}
        if story.sketch == "product":
            options.pop("seed")
            sketch = ss.ExactProduct(**options)
        elif story.sketch == "lowrank":
            sketch = ss.LowRankProduct(RANK, **options)
        elif story.sketch == "deflated":
            sketch = ss.DeflatedProduct(4 * RANK, rank=RANK, **options)
        else:
            sketch = ss.QB(RANK, **options, **QB_OPTIONS[story.sketch])
        return ss.Grouped(sketch, "g") if story.grouped else sketch

    def give(self, sketch, part, rows, source):
        if self.story.weights and not self.weights:
            weights = rows.weights
            if part.container == "pandas" and part.length > 1 and part.seed % 2:
                weights = pd.Series(weights, range(part.length)[::-1])
                self.expected_warnings.add("weights has the labels of A's rows in another order")
            sketch.update(source(), weights=weights)
        elif self.weights or part.container in FILES | SINGLE or part.seed % 2:
            stream = [source()] if part.container == "dicts" else source()
            sketch.consume(stream, weights=self.weights)
        else:
            sketch.update(source())

    def tell(self):
        story = self.story
        if story.in_one_call:
            if (table := self.in_one_pass(self.factorize)).known:
                self.expect_of_filling(table, steps := reference.Steps(story, table))
                self.check(self.factorize(), table, steps)
            return
        steps, model_steps = steps_of(story), reference.Steps(story)
        if self.learns:
            if not (taught := self.in_one_pass(self.learn)).known:
                return
            steps, model_steps = self.learn(), reference.Steps(story, taught)
        shards = self.template(steps).spawn(3)
        tables = [reference.Table(story) for _ in shards]
        for part, rows, source in self.parts:
            sketch, table = shards[part.shard], tables[part.shard]
            with refusing(table.take(part, rows)):
                self.give(sketch, part, rows, source)
            assert sketch.count == len(table.values)
            if part.then == "decay":
                sketch.decay(0.5)
                table.weights = table.weights / 2
            elif part.then == "flush":
                sketch.flush()
            elif part.then == "bytes":
                shards[part.shard] = ss.from_bytes(sketch.to_bytes())
            elif part.then == "pickle":
                shards[part.shard] = pickle.loads(pickle.dumps(sketch))
        self.finish(*self.merged(shards, tables, model_steps), model_steps)

    def merged(self, shards, tables, steps):
        total, table, row = shards[0], tables[0], np.arange(1.0, self.story.width + 2)[None]
        for sketch, other in zip(shards[1:], tables[1:], strict=True):
            effects = [steps.apply(row, each.known[0]) for each in (table, other) if each.known]
            reasons = (trial := copy.copy(table)).merge(other)
            if len(effects) == 2 and not np.allclose(*effects):
                reasons.append("different orders")
            if len(effects) == 2 and "select by place" in self.story.steps:
                places = [[each.known.index(j) for j in (0, 1)] for each in (table, other)]
                reasons += ["different orders", "the features differ"] * (places[0] != places[1])
            with refusing(reasons):
                total.merge(sketch)
            table = table if reasons else trial
        return total, table

    def finish(self, sketch, table, steps):
        self.expect_of_names(table)
        self.expect_of_filling(table, steps)
        if not table.known:
            with refusing([NO_DATA]):
                sketch.finalize()
        elif not self.story.grouped:
            self.check(sketch.finalize(), table, steps)
        else:
            results = sketch.finalize()
            assert list(results) == sorted(set(table.groups))
            for key, result in results.items():
                self.check(result, table, steps, table.groups == key)
            self.check(ss.merge(sketch.values()).finalize(), table, steps)

    def check(self, result, table, steps, rows=slice(None)):
        story, weights = self.story, table.weights[rows]
        values = steps.apply(table.values[rows], table.known[0])
        sensitivity = max(steps.sensitivity, story.scale * reference.sensitivity(values, weights))
        assert result.count == len(values)
        if self.is_single and sensitivity > 1e4:
            return  # float32's rounding could decide whether a feature counts as constant
        mean, scatter, divisor = reference.moments(values, weights, story.center)
        scale = reference.deviations(values, weights) if story.scale else np.ones(len(mean))
        names = result.features or story.names
        if story.labels in ("index", "grid"):  # labels that are no names keep their first order
            names = [table.known[j] for j in result.features or range(story.width)]
        at = [table.names.index(name) for name in names]
        assert not np.delete(values, at, axis=1).any()  # what it has not heard of was zero
        right = (scatter / divisor / np.outer(scale, scale))[np.ix_(at, at)]
        rounding, spread = 1e-6 if self.is_single else 1e-11, np.sqrt(right.max())
        size = abs(values / scale).max()
        relative = 4 * rounding * min(sensitivity, 1e5)
        margin = rounding * (2 * size * spread + 100 * spread**2 + 1e-4 * size**2)
        close = {"rtol": 0, "atol": margin + relative * spread**2}
        if isinstance(result, ss.Product):
            assert_allclose(result.to_array() / divisor, right, **close)
            return
        assert_allclose(
            result.mean / scale[at], (mean / scale)[at], 0, (rounding + relative) * size
        )
        assert_allclose(result.scale, scale[at], relative, 10 * rounding * abs(values).max())
        if story.sketch != "sampled" or len(table.values) <= 4096:  # it keeps the first rows
            found = result.components.T * result.explained_variance @ result.components
            assert_allclose(found, right, **close)
        self.check_scores(result, table, steps, at, 100 * rounding + relative)

    def check_scores(self, result, table, steps, at, rounding):
        """Score the last part, whether the sketch took it or not."""
        story, part = without_extras(self.story), self.story.parts[-1]
        if part.container == "map" and not table.has_dicts:
            return  # a model of columns does not look into a map
        if "v[0]" in table.known and np.isnan(table.values[:, 2:5]).all():
            return  # it has seen only null lists, and so knows no length for them
        rows = rows_of(story, part)
        source = source_of(story, part, rows, self.folder / "scored")
        names, values = table.spread_out(rows)
        values[:, [name not in table.known for name in table.names]] = 0
        lacking = [] if part.container in DICTS else sorted({*table.known} - {*names})
        reasons = [reference.LACKS] * bool(lacking and story.missing != "mean")
        if lacking and not reasons:
            self.expected_warnings.add("lacks the known column .* so its mean is used")
            values[:, [name in lacking for name in table.names]] = np.nan
        gaps = np.isnan(values).any(axis=1)
        reasons += [reference.GAP] * bool(story.missing == "error" and gaps.any())
        with refusing(reasons):
            scores = result.scores(source(), keep="id" if story.has_columns else None).read_all()
        if not reasons:
            ones = np.ones(part.length)
            self.expected_warnings |= steps.warnings(values, ones, table.known, "the scored data")
            if story.has_columns:
                assert scores["id"].to_pylist() == [f"row {k}" for k in range(part.length)]
                scores = scores.drop_columns("id")
            values = steps.apply(values, table.known[0])[:, at]
            right = (values - result.mean) / result.scale @ result.components.T
            margin = rounding * ((abs(values) + abs(result.mean)) / result.scale).max()
            right[gaps & (story.missing == "skip")] = np.nan
            assert_allclose(np.asarray(scores), right, rtol=1e-5, atol=margin)


def tell(story):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        telling = Telling(story, Path(folder))
        telling.tell()
    said, expected = {str(each.message) for each in caught}, telling.expected_warnings
    may_sample = story.sketch == "sampled" and sum(part.length for part in story.parts) > 4096
    allowed = [*expected, *["too few rows were sampled"] * may_sample]
    assert {w for w in said if not any(re.search(each, w) for each in allowed)} == set()
    assert {each for each in expected if not any(re.search(each, w) for w in said)} == set()


def search(number, examples):
    @seed(number)
    @settings(
        max_examples=examples, database=None, deadline=None, suppress_health_check=list(HealthCheck)
    )
    @given(stories())
    def each(story):
        tell(story)

    each()


@pytest.mark.parametrize("number", range(8))
def test_the_library_agrees_with_the_model(number):
    search(number, 200)


@pytest.mark.parametrize("in_one_call", [True, False])
def test_a_selected_key_that_only_skipped_rows_had(in_one_call):
    part = Part("single dicts", 17, 53, False, False, 0.0, "null column", 0, None)
    how = "skip", None, ("select",), False, False, in_one_call
    tell(Story("text", 6, 0.0, "qb", False, False, *how, (part,)))


@pytest.mark.skipif(not MINUTES, reason="set STREAMSKETCH_MODEL_MINUTES")
def test_it_agrees_on_fresh_stories_for_as_long_as_is_asked():
    end, rounds = time.monotonic() + 60 * MINUTES, 0
    while time.monotonic() < end:
        search(int.from_bytes(os.urandom(4)), 250)
        rounds += 1
    print(f"{250 * rounds:,} stories")
