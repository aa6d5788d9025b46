"""The warning that means have filled much of a fit, or of what is scored."""

import functools
import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch import preprocessing as pre
from streamsketch.cli import main

WHOLE = np.random.default_rng(0).normal(size=(200, 1)) * [1, 2, 3, 4, 5] + 30
NAMES = list("abcde")


def holed(count):
    """`WHOLE`, whose 1,000 cells have so many gaps, all in its last rows."""
    rows = WHOLE.copy()
    rows.ravel()[rows.size - count :] = np.nan
    return rows


def table(rows, **more):
    return pa.table(dict(zip(NAMES, rows.T, strict=True)) | more)


def said(call, *arguments, **options):
    """For each warning of the call that names `complete`, its share in percent or else its text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    texts = [str(each.message) for each in caught if "complete()" in str(each.message)]
    return [int(m[1]) if (m := re.search(r"(\d+)%.* shrink", text)) else text for text in texts]


def fitted(source, **options):
    return ss.factorize(source, 1, missing="mean", center=True, seed=0, **options)


def in_shards(rows, kind=ss.ExactProduct):
    shards = kind(preprocess=pre.fit([pre.FillMean()], WHOLE)).spawn(10)
    for shard, part in zip(shards, np.split(rows, 10), strict=True):
        shard.update(part)
    shards = [pickle.loads(pickle.dumps(ss.from_bytes(each.to_bytes()))) for each in shards]
    return ss.merge(shards[::-1]).finalize()


def on_threads(template, sources):
    with ThreadPoolExecutor(2) as threads:
        return ss.sketch_parallel(template, sources, executor=threads).finalize()


def on_dask(rows):
    engine = pytest.importorskip("streamsketch.integrations.dask")
    return engine.factorize(engine.da.from_array(rows, (20, 5)), 1, missing="mean")


FITS = {
    "batches": lambda rows: fitted(np.split(rows, 10)),
    "single rows": lambda rows: fitted(lambda: iter(rows)),
    "dicts": lambda rows: fitted(table(rows).to_pylist()),
    "sparse": lambda rows: fitted(sparse.csr_array(rows)),
    "columns": lambda rows: fitted(rows.T, by="columns"),
    "further passes": lambda rows: fitted(rows, method="oblivious", power=2),
    "later steps": lambda rows: fitted(rows, preprocess=[pre.Log1p(), pre.Scale()]),
    "the step": lambda rows: ss.factorize(rows, 1, preprocess=[pre.FillMean()]),
    "shards": in_shards,
    "sampled": lambda rows: in_shards(rows, functools.partial(ss.QB, 1, sample=0.5)),
    "counter": lambda rows: in_shards(rows, ss.MorrisCounter),
    "replicas": lambda rows: in_shards(
        rows, lambda **steps: ss.MedianProduct(ss.ProjectedProduct(8, **steps), 3)
    ),
    "workers": lambda rows: on_threads(ss.QB(1, missing="mean"), np.split(rows, 10)),
    "bundle": lambda rows: in_shards(
        rows, lambda **steps: ss.Bundle(a=ss.QB(1, **steps), b=ss.ExactProduct(**steps))
    ),
    "dask": on_dask,
    "matmul": lambda rows: ss.matmul(rows.T, WHOLE, 300, missing="mean"),
    "matmul to an accuracy": lambda rows: ss.matmul(rows.T, WHOLE, accuracy=0.1, missing="mean"),
}


@pytest.mark.parametrize("way", FITS)
@pytest.mark.parametrize(("gaps", "expected"), [(100, []), (101, [10]), (350, [35])])
def test_a_fit_warns_once_of_its_whole_share(way, gaps, expected):
    assert said(FITS[way], holed(gaps)) == expected


@pytest.mark.parametrize(("gaps", "expected"), [(100, []), (101, [10]), (350, [35])])
def test_scoring_warns_once_of_the_share_in_what_is_scored(gaps, expected, tmp_path):
    model, rows = fitted(WHOLE), holed(gaps)
    assert said(model.transform, rows) == said(model.residuals, rows) == expected
    assert said(lambda: model.scores(np.split(rows, 10)).read_all()) == expected
    assert said(model.write_scores, np.split(rows, 10), tmp_path / "scores.npy") == expected


def test_gaps_in_the_fit_are_not_held_against_whole_rows_that_are_scored():
    with pytest.warns(ss.SketchWarning, match="35% of the cells of the fit"):
        model = fitted(holed(350))
    assert said(model.transform, WHOLE) == []
    assert said(model.transform, [1, 2, None, 4, 5]) == [20]


def test_learning_alone_does_not_warn():
    assert said(pre.fit, [pre.FillMean(), pre.Log1p(), pre.Scale()], holed(350)) == []


@pytest.mark.parametrize(("gaps", "expected"), [(100, []), (120, [12])])
@pytest.mark.parametrize(
    ("extra", "options"),
    [
        (np.full(200, np.nan), {}),
        (holed(900)[:, 0], {"exclude": "f"}),
        (holed(900)[:, 0], {"features": NAMES}),
        (holed(900)[:, 0], {"preprocess": [pre.Select(NAMES[::-1])]}),
        (np.ones(200), {"preprocess": [pre.Select(np.arange(6) < 5)]}),
    ],
)
def test_empty_and_unused_features_are_neither_gaps_nor_cells(gaps, expected, extra, options):
    rows, models = table(holed(gaps), f=extra), []
    assert said(lambda: models.append(fitted(rows, **options))) == expected
    assert said(models[0].transform, rows) == expected


def test_cells_that_are_not_stored_are_cells():
    rows = [{"a": None}] * 6 + [{"a": 1.0}] * 3 + [dict.fromkeys(NAMES, 2.0)]
    assert said(fitted, rows) == said(fitted, rows[::-1]) == [12]
    assert said(fitted, rows[1:] + rows[-1:]) == []


@pytest.mark.parametrize(
    ("gaps", "usual", "of_gaps", "expected"),
    [(100, 0.1, 0.1, []), (100, 1, 9, [50]), (500, 1, 0, []), (500, 1e-9, 1e-9, [50])],
)
def test_a_cell_counts_with_the_weight_of_its_row(gaps, usual, of_gaps, expected):
    rows = holed(gaps)
    weights = np.where(np.isnan(rows[:, 0]), of_gaps, usual)
    assert said(fitted, table(rows, w=weights), weights="w") == expected


def test_old_gaps_fade_and_whole_rows_of_a_sketch_that_does_not_fill_count():
    sketch, plain = ss.QB(1, preprocess=pre.fit([pre.FillMean()], WHOLE)), ss.QB(1)
    sketch.update(holed(600))
    sketch.decay(0.5)
    sketch.update(WHOLE)
    assert said(sketch.finalize) == [20]
    plain.update(WHOLE)
    plain.merge(sketch)
    assert said(plain.finalize) == [12]


def test_a_column_that_a_scored_table_lacks_counts_as_filled():
    assert said(fitted(table(WHOLE)).transform, table(WHOLE).drop_columns("e")) == [20]


@pytest.mark.parametrize("kind", [functools.partial(ss.QB, 1), ss.ExactProduct])
@pytest.mark.parametrize(("gaps", "expected"), [(100, []), (350, [35])])
def test_groups_are_judged_together(kind, gaps, expected):
    steps = pre.fit([pre.FillMean()], table(WHOLE))
    rows = table(holed(gaps), g=np.arange(200) // 20, h=np.arange(200) % 2)
    grouped, other = ss.Grouped(kind(preprocess=steps), ["g", "h"]).spawn(2)
    grouped.update(rows[:150])
    other.update(rows[150:])
    grouped.merge(ss.from_bytes(other.to_bytes()))
    stored = ss.Grouped.from_arrow(grouped.to_arrow())
    for each in (grouped, grouped.rollup("g"), stored, ss.merge(grouped.values())):
        assert said(each.finalize) == expected
    grouped.decay(0.75)
    grouped.update(table(WHOLE, g=np.zeros(200, int), h=np.zeros(200, int)))
    assert said(grouped.finalize) == [15] * len(expected)


def long_table(rows):
    row, column = np.indices(rows.shape).reshape(2, -1)
    return pa.table({"row": row, "column": column, "value": rows.ravel()})


def entries(lines):
    return ss.Entries(lines, "row", "column", "value")


@pytest.mark.parametrize("gaps", [0, 350])
@pytest.mark.parametrize("options", [{}, {"exclude": [0]}])
def test_entries_warn_if_any_cell_is_absent(gaps, options):
    full, lacking = entries(long_table(holed(gaps))), entries(long_table(holed(gaps))[:-1])
    model = fitted(entries(long_table(WHOLE)), **options)
    for call in (functools.partial(fitted, **options), lambda e: model.scores(e).read_all()):
        assert said(call, full) == [35] * bool(gaps)
        (text,) = said(call, lacking)
        assert re.search("leaves at zero the cells of .* absent from Entries", text)
    assert said(ss.factorize, lacking, 1, missing="zero") == []


def command(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return [line for line in capsys.readouterr().err.splitlines() if "complete()" in line]


def test_the_command_warns_in_its_own_words(tmp_path, capsys):
    np.save(path := tmp_path / "rows.npy", holed(350))
    assert command(capsys, "qb", path, "--rank", 1, "--missing", "mean", "--accuracy", 0.1) == [
        "streamsketch: warning: --missing mean filled 35% of the cells of the fit, so variances "
        "and scores shrink; to model the observed cells alone, use streamsketch.complete() "
        "in Python"
    ]
    lines = "".join(f"{k // 2},{k % 2},{k}\n" for k in range(5))
    (path := tmp_path / "long.csv").write_text("r,c,v\n" + lines)
    (line,) = command(capsys, "qb", path, "--rank", 1, "--missing", "mean", "--entries", "r,c,v")
    assert "absent from --entries" in line


@pytest.mark.parametrize("workers", [[], pytest.param(["--workers", 2], marks=pytest.mark.slow)])
@pytest.mark.parametrize(("gaps", "lines"), [(100, 0), (350, 1)])
def test_the_command_warns_once_for_all_files(workers, gaps, lines, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, files = table(holed(gaps), g=np.arange(200) // 50), ["1.parquet", "2.parquet"]
    pq.write_table(rows[:150], files[0])
    pq.write_table(rows[150:], files[1])
    fitted(table(WHOLE)).save("whole.sketch")
    fit = ["qb", *files, "--rank", 1, "--missing", "mean"]
    for line in (
        [*fit, "--exclude", "g", "--scores", "s.npy"],
        [*fit, "--group-by", "g"],
        [*fit, "--group-by", "g", "--json"],
        ["transform", "whole.sketch", *files, "-o", "s.npy"],
    ):
        assert ["35%" in text for text in command(capsys, *line, *workers)] == [True] * lines
