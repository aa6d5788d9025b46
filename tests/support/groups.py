"""Tables with key columns, and the check that each group is a sketch of its own rows."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamsketch as ss
from streamsketch.grouping import gathered, groups
from tests.support.catalog import assert_same, fed, rows

KEYS = ["day", "tenant"]


@pytest.fixture
def little_room(monkeypatch):
    """A few hundred rows then fill several runs, and are handed over."""
    monkeypatch.setattr(groups, "MOST_GATHERED_BYTES", 100_000)
    monkeypatch.setattr(gathered, "_RUN_BYTES", 20_000)


def events(count=900, width=30, seed=0):
    """Days in order, and tenants in none. One tenant is null, and each has a mean of its own."""
    tenants = np.random.default_rng(seed).choice(3, count, p=[0.6, 0.3, 0.1])
    A = rows(count, width, seed) + tenants[:, None] / 10
    keys = {"day": np.arange(count) * 2 // count, "tenant": np.array(["b", "007", None])[tenants]}
    return pa.table(keys | {f"x{j}": A[:, j] for j in range(width)})


def rows_of(table, columns, key):
    """One group's rows, without any key column."""
    for name, value in zip(columns, key if len(columns) > 1 else [key], strict=True):
        table = table.filter(pc.is_null(table[name]) if value is None else pc.field(name) == value)
    return table.drop_columns([name for name in KEYS if name in table.column_names])


def assert_each_is_alone(grouped, table, build, columns=KEYS, tolerance=1e-9):
    assert grouped.count == len(table) == sum(each.count for each in grouped.values())
    assert len(grouped) == len(table.group_by(columns).aggregate([]))
    for key, sketch in grouped.items():
        assert_same(sketch, fed(build(), rows_of(table, columns, key)), tolerance)


def assert_same_groups(first, second, tolerance=1e-8):
    assert list(first) == list(second)
    for key in first:
        assert_same(first[key], second[key], tolerance)


def check_groups(run):
    """``run(template, table)`` sketches a table on an engine. The steps learn from all groups."""
    table, steps = events(), [ss.preprocessing.Scale(2)]
    total = run(ss.Grouped(ss.QB(3, center=True, preprocess=steps, seed=0), KEYS), table)
    learned = ss.preprocessing.fit(steps, table, exclude=KEYS)
    assert_each_is_alone(total, table, lambda: ss.QB(3, center=True, preprocess=learned))
    # These shards' groups are merged as sketches, and not as rows.
    total = run(ss.Grouped(ss.QB(3, method="oblivious", seed=0), KEYS), table)
    assert_each_is_alone(total, table, lambda: ss.QB(3, method="oblivious", seed=0))
