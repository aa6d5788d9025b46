"""What a tree of arrays means: which is the data, which way round, and with what labels.

Each layout is read as its own library reads it: ``anndata`` as anndata does, ``cells`` as scanpy
does loom and 10x files, and ``variables`` and ``conventions`` as netCDF4 and xarray do.
"""

from __future__ import annotations

from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.stored.layouts import anndata, cells, variables
from streamsketch.inputs.files.stored.opened import Opened
from streamsketch.inputs.files.stored.tree import Node, select


def open_tree(root: Node, request: Request) -> Opened:
    if opened := cells.open_loom(root, request) or cells.open_tenx(root, request):
        return opened
    name = anndata.resolve(root, request)
    if opened := anndata.open_old_mapping(root, name, request):
        return opened
    node = select(root, name, variables.without_coordinates)
    return anndata.labelled(variables.open_variable(root, node, request), root, node.name, request)
