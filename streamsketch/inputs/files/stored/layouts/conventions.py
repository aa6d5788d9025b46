"""The attributes by which netCDF and xarray mark missing cells, pack numbers and count time."""

from __future__ import annotations

import base64
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.inputs.files.stored.base import as_text

# What netCDF writes for a missing cell if there is no _FillValue. For bytes, that is data.
DEFAULT_FILLS = {
    **{f"i{size}": -(2 ** (8 * size - 1)) + 1 + (size == 8) for size in (2, 4, 8)},
    **{f"u{size}": 2 ** (8 * size) - 1 - (size == 8) for size in (2, 4, 8)},
    **dict.fromkeys(["f4", "f8"], 9.969209968386869e36),
}
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}
_TIME_UNITS = re.compile(
    r"(\w+?)s? since (\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?)(?::(\d\d?)(?::(\d\d?\.?\d*))?)?)?"
)


def decoder(
    attributes: Mapping[str, Any], dtype: np.dtype[Any], fill: Any, is_netcdf: bool
) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """A function from stored values to numbers, with NaN for a missing one.

    ``fill`` stands in for an absent ``_FillValue``. netCDF's default fill values and valid ranges
    apply only to a netCDF file, as other libraries pay them no heed.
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

    def decode(stored: NDArray[Any]) -> NDArray[Any]:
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


def as_times(values: NDArray[Any], units: str) -> NDArray[Any]:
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

    def usable(key: str, count: int) -> NDArray[Any] | None:
        value = attributes.get(key)
        limits = _numbers(None if isinstance(value, str | bytes) else value)
        is_unpacked = is_packed and limits.dtype.kind == "f" and dtype.kind != "f"
        with np.errstate(all="ignore"):
            cast = limits.astype(dtype)
        return cast if len(cast) == count and (cast == limits).all() and not is_unpacked else None

    if (both := usable("valid_range", 2)) is not None:
        return [both[:1], both[1:]]
    return [usable("valid_min", 1), usable("valid_max", 1)]


def _numbers(value: Any) -> NDArray[Any]:
    """The numbers in an attribute. Text that spells none, such as "N/A", gives none."""
    try:
        if isinstance(value, str) and value.endswith("="):  # How xarray spells a float in zarr 3.
            return np.frombuffer(base64.b64decode(value), "<f8")
        numbers = np.ravel([] if value is None else value)
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
    except (TypeError, ValueError):
        return np.empty(0)
