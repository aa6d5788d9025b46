"""AnnData's layout, in HDF5 or zarr: the names of variables, and the table of observations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs.files.stored.base import Cursor, Stored, check_held
from streamsketch.inputs.files.stored.tree import Node, find, member, text_attribute

_NAME_BYTES = 64  # About what Python needs for a short string.

Take = Callable[[int], pa.Array]


def is_anndata(root: Node) -> bool:
    if not root.is_group:
        return False
    if text_attribute(root, "encoding-type") == "anndata":
        return True
    frames = [find(root, name) for name in ("obs", "var")]
    return all(frame is not None and "_index" in frame.attributes for frame in frames)


def variables_of(root: Node, matrix: str) -> Frame | None:
    """The table that describes a matrix's columns, if one does."""
    if matrix == "X" or matrix.startswith("layers/"):
        return Frame(member(root, "var"))
    if matrix in ("raw/X", "raw.X"):
        return Frame(member(root, matrix.replace("X", "var")))
    return None


def observations_of(root: Node, matrix: str) -> Frame | None:
    """The table that describes a matrix's rows, if one does."""
    described = matrix in ("X", "raw/X", "raw.X") or matrix.startswith(
        ("layers/", "obsm/", "obsp/")
    )
    return Frame(member(root, "obs")) if described else None


class Frame:
    """A stored data frame: a group of columns or, before AnnData 0.7, one array of records."""

    def __init__(self, node: Node) -> None:
        self._node = node
        if node.is_group:
            self.index = text_attribute(node, "_index") or "_index"
            order = node.attributes.get("column-order", ())
            self.columns = [_text(name) for name in np.ravel(order).tolist()]
        else:
            self.index, *self.columns = node.open().dtype.names or [""]

    def reader(self, column: str, length: int, start: int = 0) -> Take:
        """A function that gives the next so many values of a column of that length."""
        if not self._node.is_group:
            records = _cursor(self._node, length, start)
            return lambda count: _to_arrow(records.take(count)[column])
        node = member(self._node, column)
        if not node.is_group:
            values = _cursor(node, length, start)
            if (categories := find(self._node, f"__categories/{column}")) is not None:
                return _categorical(values, categories)  # As AnnData 0.7 wrote it.
            return lambda count: _to_arrow(values.take(count))
        if text_attribute(node, "encoding-type") == "categorical":
            codes = _cursor(member(node, "codes"), length, start)
            return _categorical(codes, member(node, "categories"))
        values, mask = (_cursor(member(node, part), length, start) for part in ("values", "mask"))
        return lambda count: _to_arrow(values.take(count), mask.take(count).astype(bool))

    def names(self, length: int, origin: str) -> tuple[str, ...]:
        """The index, with a repeated name numbered as ``var_names_make_unique`` does it."""
        index = member(self._node, self.index) if self._node.is_group else self._node
        if index.is_group:
            index = find(index, "codes") or member(index, "values")
        _check_whole(index.open(), index.name)
        names = [str(name) for name in self.reader(self.index, length)(length).to_pylist()]
        taken = set(names)
        if len(taken) == len(names):
            return tuple(names)
        repeats: dict[str, int] = {}
        for place, name in enumerate(names):
            if name in repeats:
                while names[place] in taken:
                    repeats[name] += 1
                    names[place] = f"{name}-{repeats[name]}"
                taken.add(names[place])
            else:
                repeats[name] = 0
        repeated = listed(name for name, count in repeats.items() if count)
        warn(f"{origin!r}: var_names repeats {repeated}; the repeats are named with -1, -2, ...")
        return tuple(names)


def _cursor(node: Node, length: int, start: int) -> Cursor:
    vector = node.open()
    if vector.shape != (length,):
        raise InputError(
            f"{node.name!r} has shape {vector.shape}, which does not fit the matrix; "
            "write the file again"
        )
    if vector.dtype.kind in "OT":
        check_held(_NAME_BYTES * vector.chunks[0], vector.disk_bytes, f"one chunk of {node.name!r}")
    return Cursor(vector, start)


def _categorical(codes: Cursor, node: Node) -> Take:
    vector = (member(node, "values") if node.is_group else node).open()
    _check_whole(vector, node.name)
    categories = _to_arrow(Cursor(vector).take(vector.shape[0]))

    def take(count: int) -> pa.Array:
        places = codes.take(count).astype(np.int64)
        return categories.take(pa.array(places, mask=places < 0))

    return take


def _check_whole(vector: Stored, name: str) -> None:
    size = max(_NAME_BYTES, vector.dtype.itemsize) * math.prod(vector.shape)
    check_held(size, vector.disk_bytes, repr(name))


def _to_arrow(values: NDArray[Any], mask: NDArray[Any] | None = None) -> pa.Array:
    if values.dtype.kind in "OSUT":
        return pa.array([_text(value) for value in values.tolist()], pa.string(), mask=mask)
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=mask)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
