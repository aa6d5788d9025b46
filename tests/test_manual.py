"""Every code sample of the manual runs and prints what it shows, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.integrations import river, sklearn
from tests.support.cli import succeed
from tests.support.scripts import run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"\d+\.?\d*")


def samples(page):
    """Each sample's code, and the output that is shown under it, if any."""
    return SAMPLE.findall(page.read_text("utf-8"))


def assert_shows(printed, shown):
    """The words are equal. A number may be off by 0.5%, or by one in its last decimal."""
    assert "".join(NUMBER.sub("#", printed).split()) == "".join(NUMBER.sub("#", shown).split())
    for got, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        decimals = max(len(number.partition(".")[2]) for number in (got, expected))
        rounding = 1.01 * 10.0**-decimals if decimals else 0
        assert float(got) == pytest.approx(float(expected), rel=0.005, abs=rounding), printed


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda p: p.name)
def test_code_samples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    script = [f"print('\\f')\n{code}print('\\f')" if out else code for code, out in samples(page)]
    (tmp_path / "samples.py").write_text("\n".join(script), "utf-8")
    printed = run("samples.py", tmp_path).split("\f")[1::2]
    for got, shown in zip(printed, [out for _, out in samples(page) if out], strict=True):
        assert_shows(got, shown)

    if page.name == "tutorial.md":  # its commands open the files that its samples wrote
        monkeypatch.chdir(tmp_path)
        for line in re.findall(r"^\$ streamsketch (.*)", page.read_text("utf-8"), re.MULTILINE):
            succeed("", *shlex.split(line))
        assert ss.load("total.sketch").count == 3000


def test_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 60))).add_prefix("x")
    table["y"] = table["x0"] + 1
    table.to_csv("data.csv", index=False)
    Path("data").mkdir()
    for name in ("data", "data/part", "monday", "tuesday"):
        table.to_parquet(f"{name}.parquet")
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    lines = re.findall(
        r"(?:^|\| |shell: `)streamsketch ((?:qb|product|merge|show|transform) [^`\n]*)", text, re.M
    )
    assert len(lines) >= 9
    for line in lines:
        succeed("", *shlex.split(line), stdin=Path("data.csv").read_bytes())


def anchors(text):
    """Those of a page's headings, and of the names whose docstrings the site puts there."""
    titles = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    slugs = [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    return slugs + re.findall(r"^::: (.*)", text, re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            assert anchor in anchors(linked.read_text("utf-8"))


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    names = [*ss.__all__, *ss.preprocessing.__all__, *river.__all__, *sklearn.__all__]
    assert [name for name in names if f"`{name}`" not in page] == []


def test_the_report_is_as_shown():
    page = (ROOT / "docs/cli.md").read_text("utf-8")
    rows, line, shown = re.search(
        r"printf '(.*?)' \| streamsketch (.*?)\n(.*?)```", page, re.S
    ).groups()
    assert_shows(succeed(line, stdin=rows.replace(r"\n", "\n").encode()).out, shown)
