"""The source keeps the shape that docs/architecture.md describes."""

import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_no_folder_holds_more_than_sixteen_modules():
    counts = Counter(path.parent for path in (ROOT / "streamsketch").rglob("*.py"))
    assert {folder.name: count for folder, count in counts.items() if count > 16} == {}


def test_the_files_that_the_architecture_names_exist():
    paths = re.findall(r"`((?:\w+/)+\w+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 10
    places = (ROOT, ROOT / "streamsketch")
    assert [path for path in paths if not any((top / path).exists() for top in places)] == []
