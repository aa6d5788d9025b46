"""Variables as netCDF and xarray know them: arrays on named dimensions, with coordinates."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import posixpath
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import InputError
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.stored.base import as_text
from streamsketch.inputs.files.stored.layouts import conventions
from streamsketch.inputs.files.stored.opened import Opened, open_dense
from streamsketch.inputs.files.stored.tree import Node, member, sparse_of, text_attribute
from streamsketch.inputs.named import Axis

# The CF attributes that name a variable's coordinates, and the edges and sizes of its cells.
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures")


def open_variable(root: Node, node: Node, request: Request) -> Opened:
    if node.is_group:
        return Opened(sparse_of(node))
    array = node.open()
    decode = conventions.decoder(node.attributes, array.dtype, node.fill_mark(), node.is_netcdf())
    axis_of = functools.partial(_axis, node, array.shape)
    opened = open_dense(array, request, decode, axis_of, node.expression)
    if request.surveys and node.is_netcdf() and (unwritten := _unwritten(node, array.shape[0])):
        cause = (
            f"the last {unwritten:,} records of {node.name!r} were never written, and are left out"
        )
        return dataclasses.replace(opened, warning=f"{cause}; check the program that writes it")
    return opened


def _unwritten(node: Node, length: int) -> int:
    """A variable may end before its unlimited dimension does, and netCDF4 pads it with gaps."""
    with contextlib.suppress(LookupError, ValueError):
        if coordinate := (node.dimension(0) or (None, None))[1]:
            return max(coordinate.open(may_be_blank=True).shape[0] - length, 0)
    return 0


def without_coordinates(root: Node, matrices: list[str]) -> list[str]:
    """The matrices that hold data, and not the coordinates or bounds of other variables."""
    described: set[str] = set()
    for folder in {posixpath.dirname(name) for name in matrices if name}:
        group = member(root, folder)
        for node in (group, *group.children()):
            with contextlib.suppress(ValueError):  # An attribute that cannot be read names nothing.
                words = " ".join(text_attribute(node, key) or "" for key in _REFERENCES).split()
                own = [posixpath.basename(node.name)] if _looks_like_bounds(node) else []
                described.update(posixpath.join(folder, word).lstrip("/") for word in words + own)
    data = [name for name in matrices if name not in described]
    if not data and (matrices or root.is_netcdf()):
        folder = posixpath.dirname(matrices[0]) if matrices else ""
        dataset = f"xarray.open_dataset(path{f', group={folder!r}' if folder else ''})"
        if matrices:
            dataset += f".drop_vars({[posixpath.basename(name) for name in matrices]})"
        raise InputError(
            "it holds no matrix, other than any coordinates and bounds; to use its variables of "
            f'one dimension, convert it with {dataset}.to_dataframe().to_parquet("data.parquet")'
        )
    return data


def _looks_like_bounds(node: Node) -> bool:
    """Tools often drop the ``bounds`` attribute, and keep the variable that it named."""
    is_named_so = node.name.endswith(("_bnds", "_bounds")) and not node.is_group
    return is_named_so and node.could_be_matrix() and node.dimension(0) is not None


def _axis(node: Node, shape: tuple[int, ...], place: int) -> Axis:
    try:
        name, coordinate = node.dimension(place) or (None, None)
        values = None if coordinate is None else _values(coordinate, shape[place])
    except (LookupError, ValueError):  # A flawed coordinate does not keep the data from being read.
        name = values = None
    return Axis(name, shape[place], values)


def _values(coordinate: Node, length: int) -> NDArray[Any] | None:
    array = coordinate.open(may_be_blank=True)
    is_spelled = array.dtype == "S1" and len(array.shape) == 2  # How classic netCDF holds text.
    if array.shape[:1] != (length,) or len(array.shape) != 1 + is_spelled:
        return None
    values = array.whole(coordinate.name)
    if values.dtype.kind in "OSUT":
        texts = map(b"".join, values.tolist()) if is_spelled else values.tolist()
        return np.array(list(map(as_text, texts)), object)
    if values.dtype.kind not in "biuf":
        return values if values.dtype.kind in "mM" else None
    values = conventions.decoder(coordinate.attributes, values.dtype, None, False)(values)
    units, calendar = (text_attribute(coordinate, key) or "" for key in ("units", "calendar"))
    is_gregorian = re.fullmatch("|standard|(proleptic_)?gregorian", calendar.lower())
    values = values.astype(values.dtype.newbyteorder("="))
    return conventions.as_times(values, units) if is_gregorian else values
