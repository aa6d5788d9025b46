"""Variables as netCDF and xarray know them: arrays on named dimensions, with coordinates.

Their attributes mark missing cells, pack numbers and count time, by the CF conventions.
"""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import functools
import posixpath
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.io.records import Axis, Request
from streamsketch.io.stored.base import as_text
from streamsketch.io.stored.opened import Opened, open_dense
from streamsketch.io.stored.tree import Node, member, sparse_of, text_attribute
from streamsketch.numerics.arrays import Array

# The CF attributes that name a variable's coordinates, and the edges and sizes of its cells.
_REFERENCES = ("coordinates", "bounds", "climatology", "cell_measures")
# What netCDF writes for a missing cell if there is no _FillValue. Bytes have no such value.
DEFAULT_FILLS = {
    **{f"i{size}": -(2 ** (8 * size - 1)) + 1 + (size == 8) for size in (2, 4, 8)},
    **{f"u{size}": 2 ** (8 * size) - 1 - (size == 8) for size in (2, 4, 8)},
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_TIME_UNITS = re.compile(
    r"(\w+?)s? since (\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?)(?::(\d\d?)(?::(\d\d?\.?\d*))?)?)?"
)


def open_variable(root: Node, node: Node, request: Request) -> Opened:
    if node.is_group:
        return Opened(sparse_of(node))
    array = node.open()
    decode = decoder(node.attributes, array.dtype, node.fill_mark(), node.is_netcdf())
    axis_of = functools.partial(_axis, node, array.shape)
    opened = open_dense(array, request, decode, axis_of, node.expression)
    if (
        request.file.thorough
        and node.is_netcdf()
        and (unwritten := _unwritten(node, array.shape[0]))
    ):
        cause = (
            f"the last {unwritten:,} records of {node.name!r} were never written, and are left out"
        )
        return dataclasses.replace(opened, warning=(cause, "check the program that writes it"))
    return opened


def _unwritten(node: Node, length: int) -> int:
    """How many records of the unlimited dimension a variable lacks. netCDF4 shows them as gaps."""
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
            "it holds no matrix, other than any coordinates and bounds",
            "to use its variables of "
            f'one dimension, convert it with {dataset}.to_dataframe().to_parquet("data.parquet")',
        )
    return data


def _looks_like_bounds(node: Node) -> bool:
    """Whether it is named like cell bounds. Tools often drop the attribute that says so."""
    is_named_so = node.name.endswith(("_bnds", "_bounds")) and not node.is_group
    return is_named_so and node.could_be_matrix() and node.dimension(0) is not None


def _axis(node: Node, shape: tuple[int, ...], place: int) -> Axis:
    try:
        name, coordinate = node.dimension(place) or (None, None)
        values = None if coordinate is None else _values(coordinate, shape[place])
    except (LookupError, ValueError):  # A flawed coordinate does not keep the data from being read.
        name = values = None
    return Axis(name, shape[place], values)


def _values(coordinate: Node, length: int) -> Array | None:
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
    values = decoder(coordinate.attributes, values.dtype, None, False)(values)
    units, calendar = (text_attribute(coordinate, key) or "" for key in ("units", "calendar"))
    is_gregorian = re.fullmatch("|standard|(proleptic_)?gregorian", calendar.lower())
    values = values.astype(values.dtype.newbyteorder("="))
    return as_times(values, units) if is_gregorian else values


def decoder(
    attributes: Mapping[str, Any], dtype: np.dtype[Any], fill: Any, is_netcdf: bool
) -> Callable[[Array], Array]:
    """A function from stored values to numbers, with NaN for a missing one.

    ``fill`` stands in for an absent ``_FillValue``. netCDF's default fill values and valid ranges
    apply only to a netCDF file, as other libraries ignore them.
    """
    if dtype.kind not in "biuf":
        return np.asarray
    meant, unsigned = dtype, as_text(attributes.get("_Unsigned")).lower()
    if unsigned == "true":
        meant = np.dtype(dtype.str.replace("i", "u"))
    elif unsigned == "false" and not is_netcdf:  # xarray heeds this, and netCDF4 does not
        meant = np.dtype(dtype.str.replace("u", "i"))
    if is_netcdf:
        fill = DEFAULT_FILLS.get(dtype.str[1:])
    given = (attributes.get("_FillValue", fill), attributes.get("missing_value"))
    marks = [mark for value in given for mark in _numbers(value) if not np.isnan(mark)]
    scale, offset = (_numbers(attributes.get(key)) for key in ("scale_factor", "add_offset"))
    is_packed = bool(len(scale) or len(offset))
    low, high = _valid_range(attributes, dtype, is_packed) if is_netcdf else (None, None)
    if not (marks or is_packed or meant != dtype) and low is None and high is None:
        return np.asarray

    def decode(stored: Array) -> Array:
        stored = stored.astype(dtype, copy=False)
        values, gaps = stored.view(meant), np.zeros(stored.shape, bool)
        with np.errstate(all="ignore"):
            for mark in marks:
                gaps |= stored == (dtype.type(mark) if dtype.kind == "f" else mark)
            if low is not None:
                gaps |= values < low.view(meant)
            if high is not None:
                gaps |= values > high.view(meant)
            if is_packed:
                values = values.astype(np.float64) * scale.prod() + offset.sum()
        return np.where(gaps, np.nan, values) if gaps.any() else values

    return decode


def as_times(values: Array, units: str) -> Array:
    """Dates, if the units are such as "days since 2000-01-01". Other values stay as they are."""
    found = _TIME_UNITS.match(units.strip())
    if not found or (unit := _SECONDS.get(found[1].lower())) is None:
        return values
    year, month, day, hour, minute, second = (float(part or 0) for part in found.groups()[1:])
    seconds = values.astype(np.float64) * unit + (3600 * hour + 60 * minute + second)
    if not (np.abs(seconds) < 2**43).all():  # NaN, or beyond what microseconds can count
        return values
    origin = np.datetime64(f"{year:04.0f}-{month:02.0f}-{day:02.0f}", "us")
    return np.asarray(origin + np.round(1e6 * seconds).astype("timedelta64[us]"))


def _valid_range(attributes: Mapping[str, Any], dtype: np.dtype[Any], is_packed: bool) -> list[Any]:
    """The two limits as arrays of the stored type, or None for each that is not usable.

    netCDF4 ignores a limit that the type cannot hold exactly. A float as the limit of packed
    integers is ignored here too: it is in the units of the unpacked values, against the standard.
    """

    def usable(key: str, count: int) -> Array | None:
        value = attributes.get(key)
        limits = _numbers(None if isinstance(value, str | bytes) else value)
        is_unpacked = is_packed and limits.dtype.kind == "f" and dtype.kind != "f"
        with np.errstate(all="ignore"):
            cast = limits.astype(dtype)
        return cast if len(cast) == count and (cast == limits).all() and not is_unpacked else None

    if (both := usable("valid_range", 2)) is not None:
        return [both[:1], both[1:]]
    return [usable("valid_min", 1), usable("valid_max", 1)]


def _numbers(value: Any) -> Array:
    """The numbers in an attribute. Text that spells none, such as "N/A", gives none."""
    try:
        if isinstance(value, str) and value.endswith("="):  # How xarray spells a float in zarr 3.
            return np.frombuffer(base64.b64decode(value), "<f8")
        numbers = np.ravel([] if value is None else value)
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
