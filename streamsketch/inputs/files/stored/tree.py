"""HDF5 files and zarr stores alike: groups of named arrays, among which one matrix is meant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs.files.stored import conventions
from streamsketch.inputs.files.stored.base import Matrix, Stored, choose, no_such_array
from streamsketch.inputs.files.stored.dense import Dense
from streamsketch.inputs.files.stored.sparse import Compressed

_MAJOR_AXES = {"csr_matrix": 0, "csc_matrix": 1, "csr": 0, "csc": 1}


class Node(Protocol):
    """A group or an array. Nodes with equal ``identity`` are one, under whichever names."""

    name: str
    is_group: bool

    @property
    def identity(self) -> object: ...

    @property
    def attributes(self) -> Mapping[str, Any]: ...

    def children(self) -> Iterator[Node]:
        """The members of a group, without links."""

    def child(self, name: str) -> Node | None: ...

    def could_be_matrix(self) -> bool:
        """Whether an array has numbers, and two or more dimensions."""

    def open(self) -> Stored:
        """An array, checked to be safe to read."""

    def fill_mark(self) -> Any:
        """The value that netCDF or xarray means as missing without an attribute, or None."""


def find(root: Node, name: str) -> Node | None:
    node: Node | None = root
    for part in filter(None, name.split("/")):
        node = node.child(part) if node is not None and node.is_group else None
    return node


def member(group: Node, name: str) -> Node:
    if (node := find(group, name)) is None:
        raise ValueError(f"{group.name or '/'} lacks {name}")
    return node


def text_attribute(node: Node, name: str) -> str | None:
    value = node.attributes.get(name)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else None


def select(root: Node, name: str | None) -> Node:
    """The matrix of that name, or the only one there is. A group's name narrows the search."""
    node = find(root, name or "")
    if node is None:
        raise no_such_array(name or "", list(_matrices(root)))
    if _is_matrix(node) or not node.is_group:
        return node
    return member(root, choose(list(_matrices(node)), None))


def matrix_of(node: Node) -> Matrix:
    if not node.is_group:
        return Dense(node.open(), conventions.decoder(node.attributes, node.fill_mark()))
    shape = node.attributes.get("shape", node.attributes.get("h5sparse_shape"))
    data, indices, indptr = (member(node, part).open() for part in ("data", "indices", "indptr"))
    lengths = tuple(np.asarray(shape, np.int64).tolist())
    return Compressed(data, indices, indptr, lengths, _MAJOR_AXES[_encoding(node)])


def _encoding(node: Node) -> str:
    return text_attribute(node, "encoding-type") or text_attribute(node, "h5sparse_format") or ""


def _is_matrix(node: Node) -> bool:
    return _encoding(node) in _MAJOR_AXES if node.is_group else node.could_be_matrix()


def _matrices(top: Node) -> Iterator[str]:
    waiting, seen = [top], set()
    while waiting:
        node = waiting.pop()
        if node.identity in seen:
            continue
        seen.add(node.identity)
        if _is_matrix(node):
            yield node.name
        elif node.is_group:
            if "pandas_type" in node.attributes:  # Its matrices each hold some of the columns.
                raise InputError(
                    "it holds a pandas frame; convert it with "
                    'pandas.read_hdf(path).to_parquet("data.parquet")'
                )
            waiting += reversed(list(node.children()))
