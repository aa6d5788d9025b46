"""The reprs of sketches and results, and the command's report, which is made of the same parts."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.display.text import columns
from tests.support.catalog import KINDS, fed, rows
from tests.support.cli import refusal, succeed

MARKUP = ["<script>alert(1)</script>", '"><img src=x>', "&amp; $x$", "\x1b[2J\u202e"]


class Page(HTMLParser):
    def __init__(self, subject):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(subject._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(rows(300, 12) * 10.0 ** np.arange(-6, 6)).add_prefix("x")
    table["y"] = -1e-3 * table["x4"] + 1e-9 * table["x7"]
    table.to_parquet("d.parquet")
    return table


@pytest.mark.parametrize("name", ["qb", "deflated", "exact", "median", "morris-features", "bundle"])
def test_reprs_are_short_and_names_stay_text(name):
    names = [*MARKUP, *(f"feature {j}" for j in range(300))]
    sketch = KINDS[name](features=names)
    assert "observations" in Page(sketch).texts
    sketch.update(pd.DataFrame(rows(20, len(names)), columns=names))
    sketch.metadata["<b>"] = "<i>" * 999
    before, result = sketch.to_bytes(), sketch.finalize()
    for subject in sketch, *(result.values() if name == "bundle" else [result]):
        page = Page(subject)
        assert len(repr(subject)) < 260
        assert len(subject._repr_html_()) < 20_000
        assert page.tags <= {"div", "table", "thead", "tr", "th", "td"}
        assert all(text.isprintable() for text in page.texts)
        assert MARKUP[0] in "".join(page.texts) or page.texts[0] == "Count"
    assert sketch.to_bytes() == before


def test_chosen_columns_have_a_short_repr():
    text = repr(fed(ss.QB(4), rows(50, 300)).finalize().cx(3))
    assert len(text) < 100 and "3 x 300" in text


def test_a_members_name_stays_text():
    assert "<u>: ExactProduct()" in Page(ss.Bundle(**{"<u>": ss.ExactProduct()})).texts


def test_a_result_shows_its_own_figures():
    data = pd.DataFrame({"x": [1, 3, 5], "y": [2, 2, -4]})
    product = fed(ss.ExactProduct(center=True), data).finalize()
    assert Page(product).texts[-6:] == ["x", "8", "-12", "y", "-12", "24"]
    assert Page(product.covariance()).texts[-6:] == ["x", "4", "-6", "y", "-6", "12"]
    assert "covariances" in Page(product.covariance()).texts
    assert "covariances" not in Page(product).texts
    assert {"2: x, y", "100.0%"} <= set(Page(fed(ss.QB(2), data).finalize()).texts)


@pytest.mark.parametrize("name", ["x{}", "a_rather_long_name_" * 5 + "{}", "温度" * 30 + "{}"])
def test_the_report_fits_100_columns_and_tells_names_apart(name, table):
    table.columns = names = [name.format(j) for j in range(13)]
    (table * -1e40).to_parquet("d.parquet")
    bundle = ss.Bundle(**{names[0]: ss.QB(11, features=names), "gram": ss.ExactProduct()})
    fed(bundle, table * 1e40).save("b.sketch")
    for line in "qb d.parquet --rank 12", "product d.parquet --size 8", "show b.sketch":
        out = succeed(line).out
        assert max(map(columns, out.splitlines())) <= 100
        assert re.search(r"11 \+1\.00|9 +-?\d\S*e\+\d+ .*\n+a corner", out)
    assert max(map(columns, succeed("product d.parquet --size 8 --top 9").out.splitlines())) <= 100


@pytest.mark.parametrize("scale", ["", "--scale"])
def test_a_centered_product_is_reported_as_covariances_or_correlations(scale, table):
    expected, word = (table.corr(), "correlations") if scale else (table.cov(), "covariances")
    out = succeed(f"product d.parquet --method exact --center {scale} --save s").out
    ss.load("s").finalize().save("product")
    ss.load("s").finalize().covariance().save("divided")
    for report in out, succeed("show product").out, succeed("show divided").out:
        assert f"entries       {word}" in report
        corner = [line.split()[1:] for line in report.splitlines() if re.match(r"x\d ", line)]
        margin = 1e-3 * bool(scale)
        np.testing.assert_allclose(np.array(corner, float), expected.iloc[:10, :5], 1e-5, margin)


@pytest.mark.parametrize("method", ["deflated", "lowrank", "exact"])
def test_top_lists_the_strongest_correlations(method, table):
    line = f"product d.parquet --method {method} --size 64 --center --scale --top 2 --targets y"
    out = succeed(line).out
    assert out.splitlines()[-2].split()[:2] == ["x4", "y"]
    assert method != "deflated" or "per entry     ±" in out
    facts = json.loads(succeed(f"{line} --json").out)
    assert facts["top_entries"] == "correlations"
    assert len(facts["top"]) == 2
    value = pytest.approx(table.corr()["x4"]["y"])
    assert facts["top"][0] == {"feature": "x4", "target": "y", "value": value}


def test_show_gives_the_metadata_and_refuses_top_without_a_product(table):
    sketch = fed(ss.QB(2), table)
    sketch.metadata["offset"] = 7
    sketch.save("s")
    assert "metadata      {'offset': 7}" in succeed("show s").out
    assert json.loads(succeed("show s --json").out)["metadata"] == {"offset": 7}
    assert "--top needs a product, not a QB" in refusal("show s --top 3")
