"""loom and Cell Ranger's HDF5. Both store genes × cells, which scanpy turns into cells × genes."""

from __future__ import annotations

import dataclasses
import functools
import html
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamsketch.errors import worded
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.stored.base import Matrix, choose
from streamsketch.inputs.files.stored.layouts.anndata import Frame
from streamsketch.inputs.files.stored.opened import Opened, Take, numbered, open_dense
from streamsketch.inputs.files.stored.sparse import Compressed
from streamsketch.inputs.files.stored.tree import Node, find, member, probe
from streamsketch.inputs.files.stored.views import SomeColumns, Transposed
from streamsketch.inputs.keep import OBS_NAMES

# loom's own convention comes first, then what anndata and other tools write.
_GENE_KEYS = ("Gene", "var_names", "gene_names", "Accession")
_CELL_KEYS = ("CellID", "obs_names", "cell_names", "Barcode")


def genes_are_rows(cure: str) -> str:
    """The warning for a matrix of genes × cells that is read by rows."""
    return f"it is read as stored, so its genes are the observations; {cure}, " + worded(
        "or use {by:columns}"
    )


def expression_of(matrix: Matrix, kinds: Sequence[str]) -> tuple[Matrix, Sequence[int]]:
    """The columns that are genes, and their places. scanpy leaves out antibodies and the like."""
    is_gene = [kind.lower().split() in ([], ["gene", "expression"]) for kind in kinds]
    genes = np.flatnonzero(is_gene)
    if len(genes) in (0, matrix.shape[1]):
        return matrix, range(matrix.shape[1])
    return SomeColumns(matrix, genes), genes.tolist()


def loom_matrix(root: Node) -> Node | None:
    """The main matrix, if this is a loom file."""
    parts = (probe(root, name) for name in ("row_attrs", "col_attrs"))
    is_loom = all(part is not None and part.is_group for part in parts)
    matrix = find(root, "matrix") if is_loom else None
    return matrix if matrix is not None and not matrix.is_group else None


def open_loom(root: Node, request: Request) -> Opened | None:
    if (main := loom_matrix(root)) is None:
        return None
    if name := (request.array or "").strip("/"):
        node = find(root, name) if name == "matrix" or name.startswith("layers/") else None
        if node is None or node.is_group:
            return None
        return _as_stored(open_dense(node.open(), request), request)
    stored = open_dense((find(root, "layers/spliced") or main).open(), request)
    if request.by == "columns":
        cause = worded(
            "a loom file gives its cells with {by:columns} too, but without names; drop by",
            "a loom file gives its cells with {by:columns} too, but without names; drop {by}",
        )
        return dataclasses.replace(stored, warning=cause)
    width, length = stored.matrix.shape
    genes, cells = member(root, "row_attrs"), member(root, "col_attrs")
    gene = next((key for key in _GENE_KEYS if find(genes, key)), None)
    cell = next((key for key in _CELL_KEYS if find(cells, key)), None)
    keys = [node.name.rpartition("/")[2] for node in cells.children() if not node.could_be_matrix()]
    columns = {OBS_NAMES: cell} | {key: key for key in keys if key not in (cell, OBS_NAMES)}

    def names() -> tuple[str, ...]:
        return numbered(list(map(html.unescape, Frame(genes).whole(gene or "", width))), request)

    return Opened(
        Transposed(stored.matrix),
        names if gene else None,
        {to: functools.partial(_loom_column, cells, key, length) for to, key in columns.items()},
    )


def _loom_column(group: Node, key: str | None, length: int, start: int) -> Take:
    """loom escapes text as XML does. Cells without names are numbered."""
    numbers = iter(range(start, length))
    if key is None:
        return lambda count: pa.array([str(next(numbers)) for _ in range(count)], pa.string())
    take = Frame(group).reader(key, length, start)

    def unescaped(count: int) -> pa.Array:
        if (values := take(count)).type != pa.string():
            return values
        return pa.array(map(html.unescape, values.to_pylist()), pa.string())

    return unescaped


def open_tenx(root: Node, request: Request) -> Opened | None:
    """Cell Ranger writes one group named ``matrix`` or, before version 3, one for each genome."""
    if not root.is_group or (group := _tenx_group(root, request.array)) is None:
        return None
    data, indices, indptr = (member(group, part).open() for part in ("data", "indices", "indptr"))
    shape = member(group, "shape").open().whole("shape")
    width, length = np.asarray(shape, np.int64).tolist()
    stored = Compressed(data, indices, indptr, (width, length), 1)
    if request.array and group.name == "matrix":
        return _as_stored(Opened(stored), request)
    frame, is_old = Frame(group), find(group, "features") is None
    kinds = [] if is_old else frame.whole("features/feature_type", width)
    matrix, places = expression_of(Transposed(stored), kinds)

    def names() -> tuple[str, ...]:
        every = frame.whole("gene_names" if is_old else "features/name", width)
        return numbered([every[place] for place in places], request)

    return Opened(matrix, names, {OBS_NAMES: functools.partial(frame.reader, "barcodes", length)})


def _tenx_group(root: Node, name: str | None) -> Node | None:
    groups = {
        group.name: group
        for group in ([find(root, name)] if name else root.children())
        if group is not None and group.is_group
        if all(probe(group, part) for part in ("barcodes", "indptr", "shape"))
    }
    return groups[choose(list(groups), None)] if groups else None


def _as_stored(opened: Opened, request: Request) -> Opened:
    warning = genes_are_rows(f"for cells, drop {'::' + str(request.array)!r} from the path")
    return dataclasses.replace(opened, warning=warning) if request.by == "rows" else opened
