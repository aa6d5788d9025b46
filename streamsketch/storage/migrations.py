"""Bring the tree of an older format version up to the current one.

A migration makes new nodes, and changes none that it was given. Members of a bundle are migrated
one by one, as they are rebuilt.
"""

from __future__ import annotations

import numpy as np

from streamsketch.storage.trees import Tree


def migrated(version: int, tree: Tree) -> Tree:
    if version == 1 and "tally" in tree:
        tree = _from_1(tree)
    tree = _from_2(tree) if version <= 2 else tree
    return _from_3(tree) if version <= 3 else tree


def _from_3(tree: Tree) -> Tree:
    if "tally" in tree:
        if moments := tree["tally"]["moments"]:
            moments = moments | {"zeros": [np.zeros((3, len(mean))) for mean in moments["means"]]}
        weights = {"typical_weight": 0.0, "knows_typical": False, "single_weight": 0.0}
        filling = {"weight": _whole_weight(tree), "gaps": 0.0, "void": 0.0, "absent": 0.0}
        tree = tree | {"tally": tree["tally"] | weights | {"moments": moments, "filling": filling}}
    elif "weight" in tree:
        tree = tree | {"weight": {"total": float(tree["weight"]), "typical": 0.0, "known": False}}
    if tree["type"] == "Survey":
        zeros = [np.zeros((3, tree["widths"][0]))]
        return tree | {"state": tree["state"] | {"zeros": zeros}}
    if tree["type"] == "QB" and "route" in (state := tree["state"]):
        if (route := state["route"]) is not None and "matrix" in route:
            is_forced = tree["settings"].get("precision") == "single"  # which needs no certificate
            share = 5e-7 if is_forced or np.any(route["ceilings"][1]) else 1e-15
            summed = np.diagonal(route["matrix"]) if len(route["matrix"]) else 0.0
            route = route | {"rounding": share * summed * np.ones(np.shape(route["rows"])[1])}
        return tree | {"state": state | {"route": route, "merged_single": False}}
    added: dict[str, Tree] = {"Factorization": {"sampled": 1.0}, "Product": {"method": None}}
    return tree | added[tree["type"]] if tree["type"] in added else tree


def _whole_weight(sketch: Tree) -> float:
    """The weight of a sketch's rows, with those that wait."""
    rows = sketch["pending"] or {"weights": ()}
    waiting = len(rows["index"]) if rows["weights"] is None else np.sum(rows["weights"])
    return float(sketch["tally"]["weight"] + waiting)


def _from_2(tree: Tree) -> Tree:
    if "reader" in tree:
        tree = tree | {"reader": {"feature_dims": None} | tree["reader"]}
    match tree["type"]:
        case "QB" if "route" in tree["state"]:
            return tree | {"state": _routed_state(tree)}
        case "Factorization":
            return tree | _trust(tree)
        case "Product":
            return tree | {"origin": None, "preprocess": None}
        case "Count":
            return tree | {"preprocess": None}
    return tree


def _routed_state(sketch: Tree) -> Tree:
    """A QB that has rows keeps the route of its width. What its tiers had hidden is unknown."""
    state: Tree = sketch["state"]
    route = state["route"] if any(sketch["widths"]) else None  # else all its rows still wait
    if route is not None and "tiers" in route:
        numbers = dict.fromkeys(("total", "peak", "level", "residual", "weight_since"), 0.0)
        floor = numbers | {"length": 0, "blocks_since": 0, "known": not len(route["cuts"][0])}
        route = route | {"floor": floor}
    return state | {"route": route, "by_width": bool(sketch["tally"]["count"])}


def _trust(result: Tree) -> Tree:
    """A factorization's ``route`` and ``resolved``, as far as its variance errors tell them."""
    (rank, width), spread = np.shape(result["components"]), np.asarray(result["spread"])
    is_whole = not spread.any()
    is_exact = is_whole and width <= 8 * rank + 128 and result["long"] is None
    route = "exact" if is_exact else "tiers" if (spread > 0).any() else None
    return {"route": route, "resolved": rank if is_whole else None}


def _from_1(tree: Tree) -> Tree:
    # QB's state is left as it is: the sketch converts it, since that takes its algorithm.
    tally = tree["tally"] | {"ids": np.zeros(0, np.uint64), "moments": None}
    if tree["type"] == "QB" and tree["settings"]["method"] == "adaptive":  # it uses no projection
        tree = tree | {"settings": tree["settings"] | {"projection": "gaussian"}}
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
