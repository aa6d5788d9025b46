"""`Groups` as a saved tree. Settings and features are saved once, in the front."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.core.driver import Driver
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Sketch
from streamsketch.grouping import keys
from streamsketch.grouping.gathered import Gathered
from streamsketch.grouping.groups import Group, Groups
from streamsketch.inputs.block import Block
from streamsketch.numerics.arrays import Array
from streamsketch.storage import archive
from streamsketch.storage.trees import Tree, array_like, require


def to_tree(state: Groups) -> Tree:
    table = state.types.table([group.key for group in state.groups])
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_batch(table)
    ids = [group.ids for group in state.groups]
    return {
        "front": state.front._saved(),
        "keys": np.frombuffer(sink.getvalue().to_pybytes(), np.uint8),
        "counts": state.counts,
        "ids": {"values": np.fromiter(itertools.chain(*ids), np.uint64), "lengths": _lengths(ids)},
        "gathered": [[run.to_tree() for run in rows.runs()] for rows in state.gathered],
        "groups": [g.sketch and list(map(_own_tree, g.sketch._drivers)) for g in state.groups],
    }


def packed(tree: Tree) -> Tree:
    """The tree with each group as an archive of its own, so that the header does not grow."""
    parts = [archive.pack({"drivers": own}) if own else b"" for own in tree["groups"]]
    values = np.frombuffer(b"".join(parts), np.uint8)
    return tree | {"groups": {"values": values, "lengths": _lengths(parts)}}


def from_tree(tree: Tree, restore: Restore) -> Groups:
    table = pa.ipc.open_stream(tree["keys"].tobytes()).read_next_batch()
    table.validate(full=True)
    keys.checked_columns(table.schema.names)
    state = Groups(front := restore(tree["front"]), keys.KeyTypes.of(keys.plain(table)))
    require(isinstance(front, Sketch) and not front._key_columns, "its template is misplaced")
    groups = tree["groups"]
    if isinstance(groups, dict):
        parts = _parts(groups, np.uint8)
        groups = (archive.unpack(p.tobytes())[1]["drivers"] if len(p) else None for p in parts)
    for key, ids, own in zip(
        keys.as_tuples(table), _parts(tree["ids"], np.uint64), groups, strict=True
    ):
        state.numbers[key] = len(state.groups)
        state.groups.append(Group(key, tuple(ids.tolist()), own and _restored(state, key, own)))
    require(len(state.numbers) == len(table), "it has a key twice")
    state.counts = array_like(tree["counts"], np.empty((len(state.drivers), len(table)), np.int64))
    state.gathered = []
    for place, (front, runs) in enumerate(zip(state.drivers, tree["gathered"], strict=True)):
        blocks = [Block.from_tree(run, front.context.seen_widths) for run in runs]
        counts = np.array([g.sketch._drivers[place].count if g.sketch else 0 for g in state.groups])
        for block in blocks:
            require(0 <= block.index.min() <= block.index.max() < len(table), "a row has no group")
            counts += np.bincount(block.index, minlength=len(table))
        fits = np.array_equal(counts, state.counts[place]) and counts.sum() == front.count
        require(bool(fits), "its rows are miscounted")
        state.gathered.append(Gathered(blocks))
    return state


def _own_tree(driver: Driver) -> Tree:
    tree = {name: part for name, part in driver.to_tree().items() if name != "features"}
    tree["tally"]["ids"] = np.zeros(0, np.uint64)  # the group's own stand in for them
    return tree


def _restored(state: Groups, key: keys.Key, trees: list[Tree]) -> Sketch[Any]:
    sketch = state.blank(key)
    for driver, tree in zip(sketch._drivers, trees, strict=True):
        driver.restore(tree, driver.settings, driver.context.features)
        driver.algorithm = driver.algorithm.restored(tree["state"])
    return sketch


def _lengths(parts: list[Any]) -> Array:
    return np.array(list(map(len, parts)), np.int64)


def _parts(tree: Tree, dtype: type) -> list[Array]:
    values, lengths = tree["values"], array_like(tree["lengths"], np.empty(0, np.int64))
    fits = values.dtype == dtype and (lengths >= 0).all() and values.shape == (lengths.sum(),)
    require(bool(fits), "its groups are miscounted")
    return np.split(values, lengths.cumsum())[:-1]
