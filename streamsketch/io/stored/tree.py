"""HDF5, netCDF and zarr alike: groups of named arrays, of which one matrix is to be read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from streamsketch.errors import InputError, listed
from streamsketch.io.stored.base import Stored, StoredMatrix, as_text
from streamsketch.io.stored.matrices import Compressed

_MAJOR_AXES = {"csr_matrix": 0, "csc_matrix": 1, "csr": 0, "csc": 1}


class Node(Protocol):
    """A group or an array. Nodes of equal ``identity`` are one object under several names."""

    name: str
    is_group: bool
    identity: object
    attributes: Mapping[str, Any]
    expression: str = ""  # Python that opens this node, for a line that converts the file

    def children(self) -> Iterator[Node]:
        """The members of a group, without links."""

    def child(self, name: str) -> Node | None: ...

    def could_be_matrix(self) -> bool:
        """Whether an array has numbers, and two or more dimensions."""

    def open(self, may_be_blank: bool = False) -> Stored:
        """An array, checked to be safe to read. Absent chunks get a warning, unless expected."""

    def fill_mark(self) -> Any:
        """The fill value that xarray reads as missing though no attribute says so, or None."""
        return None

    def is_netcdf(self) -> bool:
        return False

    def dimension(self, place: int) -> tuple[str, Node | None] | None:
        """The name of an array's axis and the array of its coordinates, as far as it has them."""


def find(root: Node, name: str) -> Node | None:
    node: Node | None = root
    for part in filter(None, name.split("/")):
        node = node.child(part) if node is not None and node.is_group else None
    return node


def probe(root: Node, name: str) -> Node | None:
    """Like `find`, to recognize a layout: a link to another file counts as absent."""
    try:
        return find(root, name)
    except InputError:
        return None


def member(group: Node, name: str) -> Node:
    if (node := find(group, name)) is None:
        raise ValueError(f"{group.name or '/'} lacks {name}")
    return node


def text_attribute(node: Node, name: str) -> str | None:
    value = node.attributes.get(name)
    return as_text(value) if isinstance(value, str | bytes) else None


def select(root: Node, name: str, sift: Callable[[Node, list[str]], list[str]]) -> Node:
    """The matrix of that name, or the only one that ``sift`` leaves in the group of that name."""
    if (node := find(root, name)) is None:
        raise no_such_array(name, list(_matrices(root)))
    if _is_matrix(node) or not node.is_group:
        return node
    return member(root, choose(sift(root, list(_matrices(node))), None))


def sparse_of(node: Node) -> StoredMatrix:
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
                    "it holds a pandas frame",
                    f"convert it with pandas.DataFrame(pandas.read_hdf(path, {node.name!r}))"
                    '.to_parquet("data.parquet")',
                )
            waiting += reversed(list(node.children()))


def choose(matrices: Sequence[str], name: str | None) -> str:
    """The matrix to read: the one that is named, or else the file's only one."""
    matrices = sorted(matrices)
    if name is not None:
        if name.strip("/") not in matrices:
            raise no_such_array(name, matrices)
        return name.strip("/")
    if not matrices:
        raise InputError("it holds no matrix", "save an array of numbers, shaped rows × columns")
    if len(matrices) > 1:
        raise InputError(
            f"it holds several matrices, {listed(matrices, 30)}",
            f"choose one by adding {'::' + matrices[0]!r} or the like to the path",
        )
    return matrices[0]


def no_such_array(name: str, matrices: Sequence[str]) -> InputError:
    among = f"choose among {listed(sorted(matrices), 30)}"
    cure = among if matrices else "save one, as rows × columns"
    return InputError(f"it holds no matrix named {name!r}", cure)
