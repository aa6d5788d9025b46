"""Every code sample of the manual runs, and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from tests.support.cli import succeed
from tests.support.scripts import run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=lambda p: p.name)
def test_code_samples_run(page, tmp_path):
    (tmp_path / "samples.py").write_text("\n".join(samples(page)), "utf-8")
    run("samples.py", tmp_path)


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in ss.__all__ if f"`{name}" not in page] == []
