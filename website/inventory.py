"""A MkDocs hook that fails the build if the reference lacks a public name."""

from __future__ import annotations

from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocstrings import Inventory
from public import public_names


def on_post_build(config: MkDocsConfig) -> None:
    with Path(config.site_dir, "objects.inv").open("rb") as file:
        anchors = {item.uri.partition("#")[2] for item in Inventory.parse_sphinx(file).values()}
    if missing := sorted(public_names(griffe.load("streamsketch")).keys() - anchors):
        raise PluginError(f"docs/reference/ lacks these public names: {', '.join(missing)}")
