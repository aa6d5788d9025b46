"""Every example and every code sample of the manual runs, and every link leads somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from tests.support.cli import succeed

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run(script, folder, *arguments):
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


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


def test_the_quickstart_reports_errors_near_the_true_ones(tmp_path):
    output = run(ROOT / "examples/quickstart.py", tmp_path)
    product, qb = re.findall(r"reported (\S+), true (\S+)", output)
    assert float(product[0]) == pytest.approx(float(product[1]), rel=0.5)
    assert qb[0] == qb[1]


def test_the_comparison_draws_its_figure(tmp_path):
    output = run(ROOT / "examples/compare_products.py", tmp_path, "--runs=1", "--largest=32")
    assert "convection-diffusion" in output
    assert (tmp_path / "compare_products.png").read_bytes().startswith(b"\x89PNG")
