"""The source keeps the shape that docs/architecture.md describes."""

import itertools
import re
from pathlib import Path

from benchmarks.__main__ import BENCHMARKS

ROOT = Path(__file__).parent.parent


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`((?:\w+/)+\w+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 10
    places = (ROOT, ROOT / "streamsketch")
    assert [path for path in paths if not any((top / path).exists() for top in places)] == []


def test_each_statistical_constant_names_a_benchmark():
    lines = (ROOT / "streamsketch/tuning.py").read_text("utf-8").splitlines()
    comments = [above for above, line in itertools.pairwise(lines) if re.match("[A-Z].* = ", line)]
    assert len(comments) > 30
    assert {re.search(r"\[(\w+)]$", comment)[1] for comment in comments} <= BENCHMARKS.keys()
