"""A MkDocs hook that brings in files from outside docs/.

README.md becomes the home page, and any other file or folder that a page links to gets a page that
shows it. So links are written as they work in a clone, and this hook points them at those pages.
"""

from __future__ import annotations

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parent.parent
# Code is matched too, so that nothing in it is taken for a link.
_CODE_OR_LINK = re.compile(
    r"^```.*?^```|`[^`\n]*`|(?<=\]\()(?P<path>[^\s#:)]+)(?=[#)])", re.S | re.M
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(path: str) -> None:
        """Give the file at this path in the clone a page, unless it has one."""
        if _uri(path) not in files.src_uris:
            inclusion = InclusionLevel.NOT_IN_NAV
            files.append(
                page := File.generated(config, _uri(path), content="", inclusion=inclusion)
            )
            page.content_string = relinked(_markdown(ROOT / path), path)

    def relinked(text: str, origin: str) -> str:
        folder = origin if (ROOT / origin).is_dir() else posixpath.dirname(origin)

        def link(match: re.Match[str]) -> str:
            if not match["path"] or match["path"].startswith("/"):
                return match[0]
            path = posixpath.normpath(posixpath.join(folder, match["path"]))
            if not path.startswith(("docs/", "..")) and (ROOT / path).exists():
                add(path)  # MkDocs reports the link if there is no such file
            return posixpath.relpath(_uri(path), posixpath.dirname(_uri(origin)) or ".")

        return _CODE_OR_LINK.sub(link, text)

    for page in list(files.documentation_pages()):
        page.content_string = relinked(page.content_string, f"docs/{page.src_uri}")
    add("README.md")
    files.append(File.generated(config, "style.css", abs_src_path=str(ROOT / "website/style.css")))
    return files


def _uri(path: str) -> str:
    """The place in the site of a path in the clone."""
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"


def _markdown(path: Path) -> str:
    if path.suffix == ".md":
        return path.read_text("utf-8")
    if path.is_dir():
        body = "\n".join(f"- [`{each.name}`]({each.name})" for each in sorted(path.glob("*.py")))
    else:
        body = f"````{path.suffix[1:]}\n{path.read_text('utf-8')}````"
    return (
        f"---\nsearch: {{exclude: true}}\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n{body}\n"
    )
