"""Matrices that can be read from any observation on: HDF5, netCDF, zarr and files of tensors.

``hdf5``, ``zarr`` and ``classic`` open a file as a ``tree`` of arrays, in which ``layouts`` finds
the matrix and its labels. ``flat`` opens files that hold only numbers. Either way the result is an
`Opened`, whose matrix ``dense`` or ``sparse`` cuts into batches.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.stored import classic, hdf5, zarr
from streamsketch.inputs.files.stored.base import require
from streamsketch.inputs.files.stored.layouts import cells, open_tree
from streamsketch.inputs.files.stored.opened import Opened
from streamsketch.inputs.files.stored.raw import open_raw
from streamsketch.storage.locations import Location

Opener = Callable[[Location, Request], contextlib.AbstractContextManager[Opened]]


@contextlib.contextmanager
def open_hdf5(path: Location, request: Request) -> Iterator[Opened]:
    with hdf5.open_root(path, request.surveys) as root:
        yield open_tree(root, request)


def is_loom(path: Location) -> bool:
    with hdf5.open_root(path, surveys=False) as root:
        return cells.loom_matrix(root) is not None


@contextlib.contextmanager
def open_zarr(path: Location, request: Request) -> Iterator[Opened]:
    require("zarr", "zarr")
    yield open_tree(zarr.ZarrNode(path, "", request.surveys), request)


@contextlib.contextmanager
def open_classic(path: Location, request: Request) -> Iterator[Opened]:
    with open_raw(path) as file:
        yield open_tree(classic.open_root(file), request)
