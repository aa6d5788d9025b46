"""AnnData's layout of any age, in HDF5 or zarr, at the top of a file or in a group of it."""

from __future__ import annotations

import dataclasses
import functools
import posixpath
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError
from streamsketch.io import batching
from streamsketch.io.records import OBS_NAMES, Request
from streamsketch.io.stored.base import NAME_BYTES, Cursor, Stored, as_text, check_held
from streamsketch.io.stored.opened import Opened, Take, numbered, open_dense
from streamsketch.io.stored.tree import Node, find, member, probe, text_attribute
from streamsketch.numerics.arrays import Array


def resolve(root: Node, request: Request) -> str:
    """The name of the array to read. The name of an AnnData stands for its ``X``."""
    name = (request.file.array or "").strip("/")
    if (node := find(root, name)) is None:  # Before 0.7, raw/X was called raw.X.
        old = name.replace("raw/", "raw.")
        return name if find(root, old) is None else old
    if text_attribute(node, "encoding-type") == "dataframe":
        raise InputError(
            f"{name!r} is a data frame",
            f'convert it with anndata.io.read_elem({node.expression}).to_parquet("data.parquet")',
        )
    if text_attribute(node, "encoding-type") == "MuData" and (every := find(node, "mod")):
        modalities = [modality.name for modality in every.children()]
        return f"{modalities[0]}/X" if len(modalities) == 1 else every.name
    return posixpath.join(name, "X") if _is_anndata(node, request) else name


def labelled(opened: Opened, root: Node, name: str, request: Request) -> Opened:
    """The matrix with the names of its rows and columns, if it belongs to an AnnData."""
    steps = name.split("/")
    for depth in reversed(range(len(steps))):
        if _is_anndata(owner := member(root, "/".join(steps[:depth])), request):
            break
    else:
        return opened
    part, within = steps[depth], "/".join(steps[depth:])
    is_raw = within in ("raw/X", "raw.X")
    length, width = opened.matrix.shape
    if is_raw or part in ("X", "layers"):
        var = StoredFrame(member(owner, within.replace("X", "var") if is_raw else "var"))
        opened = dataclasses.replace(
            opened, names=lambda: numbered(var.whole(var.index, width), request)
        )
    if is_raw or part in ("X", "layers", "obsm", "obsp"):
        obs = StoredFrame(member(owner, "obs"), owner)
        columns = {OBS_NAMES: obs.index} | {key: key for key in obs.columns if key != OBS_NAMES}
        readers = {key: functools.partial(obs.reader, at, length) for key, at in columns.items()}
        opened = dataclasses.replace(opened, annotations=readers)
    return opened


def open_old_mapping(root: Node, name: str, request: Request) -> Opened | None:
    """Before 0.7, the matrices of ``obsm`` and ``varm`` were the fields of an array of records."""
    folder, key = posixpath.split(name)
    node = find(root, folder) if folder.endswith(("obsm", "varm")) else None
    if node is None or node.is_group or key not in ((records := node.open()).dtype.names or ()):
        return None
    dtype, inner = records.dtype[key].base, records.dtype[key].shape
    shape, chunks = records.shape + inner, records.chunks + inner
    array = Stored(_Field(records.values, key), shape, dtype, chunks, records.disk_bytes)
    return labelled(open_dense(array, request), root, name, request)


@dataclass(frozen=True)
class _Field:
    records: Any
    name: str

    def __getitem__(self, key: Any) -> Any:
        rows, *inner = key if isinstance(key, tuple) else [key]
        return self.records[rows][self.name][(slice(None), *inner)]


def _is_anndata(group: Node, request: Request) -> bool:
    if not group.is_group:
        return False
    path = request.file.path
    is_h5ad = not group.name and path is not None and path.suffix.lower() == ".h5ad"
    if is_h5ad or text_attribute(group, "encoding-type") == "anndata":
        return True
    frames = [frame for name in ("obs", "var") if (frame := probe(group, name)) is not None]
    if len(frames) < 2:
        return False
    if all("_index" in frame.attributes for frame in frames):
        return True
    is_old = probe(group, "X") is not None and not any(frame.is_group for frame in frames)
    return is_old and all(frame.open(may_be_blank=True).dtype.names for frame in frames)


class StoredFrame:
    """A stored data frame: a group of columns or, before AnnData 0.7, one array of records.

    The records hold codes for a categorical column, whose labels are in the ``owner``'s ``uns``.
    """

    def __init__(self, node: Node, owner: Node | None = None) -> None:
        self._node = node
        self._owner = owner
        if node.is_group:
            self.index = text_attribute(node, "_index") or "_index"
            order = node.attributes.get("column-order", ())
            self.columns = [as_text(name) for name in np.ravel(order).tolist()]
        else:
            self.index, *self.columns = node.open(may_be_blank=True).dtype.names or [""]

    def reader(self, column: str, length: int, start: int = 0) -> Take:
        """A function that gives the next so many values of a column of that length."""
        if not self._node.is_group:
            return self._field_reader(column, length, start)
        node = member(self._node, column)
        if not node.is_group:
            values = Cursor(_vector(node, length), start)
            if (categories := find(self._node, f"__categories/{column}")) is not None:
                return _categorical(values, _labels(categories))  # As AnnData 0.7 wrote it.
            return lambda count: _to_arrow(values.take(count))
        if text_attribute(node, "encoding-type") == "categorical":
            codes = Cursor(_vector(member(node, "codes"), length), start)
            return _categorical(codes, _labels(member(node, "categories")))
        values, mask = (Cursor(_vector(member(node, k), length), start) for k in ("values", "mask"))
        return lambda count: _to_arrow(values.take(count), mask.take(count).astype(bool))

    def whole(self, column: str, length: int) -> list[str]:
        """A whole column, as text."""
        node = member(self._node, column) if self._node.is_group else self._node
        if node.is_group:
            node = find(node, "codes") or member(node, "values")
        node.open(may_be_blank=True).check_whole(node.name)
        return [str(name) for name in self.reader(column, length)(length).to_pylist()]

    def _field_reader(self, column: str, length: int, start: int) -> Take:
        def field(start: int) -> Cursor:
            records = _vector(self._node, length)
            values, dtype = _Field(records.values, column), records.dtype[column]
            return Cursor(dataclasses.replace(records, values=values, dtype=dtype), start)

        values = field(start)
        categories = self._owner and find(self._owner, f"uns/{column}_categories")
        if categories and column != self.index and values.take(0).dtype.kind in "iu":
            # obs and var shared these labels, so they count only if they cover every code.
            labels, codes, step = _labels(categories), field(0), batching.MOST_ROWS
            runs = (codes.take(min(step, length - at)) for at in range(0, length, step))
            if all(int(run.max()) < len(labels) for run in runs):
                return _categorical(values, labels)
        return lambda count: _to_arrow(values.take(count))


def _vector(node: Node, length: int) -> Stored:
    vector = node.open(may_be_blank=True)
    if vector.shape != (length,):
        raise InputError(
            f"{node.name!r} has shape {vector.shape}, which does not fit the matrix",
            "write the file again",
        )
    if vector.dtype.kind in "OT":
        check_held(NAME_BYTES * vector.chunks[0], vector.disk_bytes, f"one chunk of {node.name!r}")
    return vector


def _labels(node: Node) -> pa.Array:
    vector = (member(node, "values") if node.is_group else node).open(may_be_blank=True)
    return _to_arrow(np.ravel(vector.whole(node.name)))


def _categorical(codes: Cursor, labels: pa.Array) -> Take:
    def take(count: int) -> pa.Array:
        places = codes.take(count).astype(np.int64)
        return labels.take(pa.array(places, mask=places < 0))

    return take


def _to_arrow(values: Array, mask: Array | None = None) -> pa.Array:
    if values.dtype.kind in "OSUT":
        return pa.array([as_text(value) for value in values.tolist()], pa.string(), mask=mask)
    return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=mask)
