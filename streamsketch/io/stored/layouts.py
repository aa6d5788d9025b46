"""Opening a tree of arrays: which array is the data, which way round, and with what labels.

Each layout is read as its own library reads it: ``anndata`` as anndata does, ``cells`` as scanpy
does loom and 10x files, and ``variables`` as netCDF4 and xarray do.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from streamsketch.io.locations import Location
from streamsketch.io.records import Request
from streamsketch.io.stored import anndata, cells, classic, hdf5, variables, zarr
from streamsketch.io.stored.base import open_raw, require
from streamsketch.io.stored.opened import Opened
from streamsketch.io.stored.tree import Node, select

Opener = Callable[[Location, Request], contextlib.AbstractContextManager[Opened]]


def open_tree(root: Node, request: Request) -> Opened:
    if opened := cells.open_loom(root, request) or cells.open_tenx(root, request):
        return opened
    name = anndata.resolve(root, request)
    if opened := anndata.open_old_mapping(root, name, request):
        return opened
    node = select(root, name, variables.without_coordinates)
    return anndata.labelled(variables.open_variable(root, node, request), root, node.name, request)


@contextlib.contextmanager
def open_hdf5(path: Location, request: Request) -> Iterator[Opened]:
    with hdf5.open_root(path, request.file.thorough) as root:
        yield open_tree(root, request)


def is_loom(path: Location) -> bool:
    with hdf5.open_root(path, thorough=False) as root:
        return cells.loom_matrix(root) is not None


@contextlib.contextmanager
def open_zarr(path: Location, request: Request) -> Iterator[Opened]:
    require("zarr", "zarr")
    yield open_tree(zarr.ZarrNode(path, "", request.file), request)


@contextlib.contextmanager
def open_classic(path: Location, request: Request) -> Iterator[Opened]:
    with open_raw(path) as file:
        yield open_tree(classic.open_root(file), request)
