"""Bring the tree of an older format version up to the current one.

A migration makes new nodes, and changes none that it was given. Members of a bundle are migrated
one by one, as they are rebuilt.
"""

from __future__ import annotations

import numpy as np

from streamsketch.storage.trees import Tree


def migrated(version: int, tree: Tree) -> Tree:
    return _from_1(tree) if version == 1 and "tally" in tree else tree


def _from_1(tree: Tree) -> Tree:
    # QB's state is left as it is: the sketch converts it, since that takes its algorithm.
    tally = tree["tally"] | {"ids": np.zeros(0, np.uint64), "moments": None}
    return tree | {"tally": tally, "state": tree["state"] | _new_state(tree)}


def _new_state(tree: Tree) -> Tree:
    """The fields of a state that format 2 added or changed."""
    state, widths = tree["state"], tree["widths"]
    match tree["type"]:
        case "MorrisCounter":
            return {
                name: {"fresh": state[name], "settled": 0.0, "echoes": np.zeros(0)}
                for name in ("grain", "blur")
            }
        case "DeflatedProduct":
            return {"rounding": {"product": 0.0, "energy": np.zeros(len(widths))}}
        case "SampledProduct":
            directions = [np.zeros((0, part.shape[1])) for part in state["rows"]]
            start = tree["tally"]["offered"]
            return {"gauge": {"directions": directions, "total": np.zeros(1), "start": start}}
    return {}
