"""MATLAB's files are not read. This finds the line that converts the largest matrix in one."""

from __future__ import annotations

import contextlib
import math

from streamsketch.io.locations import Location
from streamsketch.io.stored import hdf5
from streamsketch.io.stored.tree import Node, find, text_attribute

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")


def is_matlab(path: Location, head: bytes) -> bool:
    """Whether it is MATLAB's. Version 7.3 is transposed HDF5, and is read if named .h5 or .hdf5."""
    if path.suffix.lower() == ".mat":
        return head.startswith(hdf5.SIGNATURE)
    return head.startswith((b"MATLAB 5.0 ", b"MATLAB 7.3 ")) and path.suffix not in (".h5", ".hdf5")


def conversion(path: Location) -> str:
    with path.open("rb") as file:
        head = file.read(1024)
    is_hdf5 = head.startswith((hdf5.SIGNATURE, b"MATLAB 7.3")) or hdf5.has_user_block(head)
    with contextlib.suppress(Exception):  # A damaged file gets the general line below.
        if is_hdf5:
            with hdf5.open_root(path, thorough=False) as root:
                return max(filter(None, map(_line_for, root.children())))[1]
        from scipy.io import whosmat

        with path.open("rb") as file:
            arrays = [entry for entry in whosmat(file) if entry[2] not in _NOT_NUMBERS]
        name, _, kind = max(arrays, key=lambda entry: math.prod(entry[1]))
        save = 'scipy.sparse.save_npz("data.npz"' if kind == "sparse" else 'numpy.save("data.npy"'
        return f"{save}, scipy.io.loadmat(path)[{name!r}])"
    array = 'h5py.File(path)["name"][()].T' if is_hdf5 else 'scipy.io.loadmat(path)["name"]'
    return f'numpy.save("data.npy", {array})'


def _line_for(node: Node) -> tuple[int, str] | None:
    """The number of values in a variable of version 7.3, and its line, if it is a matrix."""
    if node.could_be_matrix() and text_attribute(node, "MATLAB_class") not in _NOT_NUMBERS:
        return math.prod(node.open().shape), f'numpy.save("data.npy", {node.expression}[()].T)'
    if not node.is_group or not ((data := find(node, "data")) and (starts := find(node, "jc"))):
        return None
    shape = int(node.attributes["MATLAB_sparse"]), starts.open().shape[0] - 1
    parts = f'tuple({node.expression}[k][()] for k in ("data", "ir", "jc"))'
    line = f'scipy.sparse.save_npz("data.npz", scipy.sparse.csc_array({parts}, {shape}))'
    return data.open().shape[0], line
