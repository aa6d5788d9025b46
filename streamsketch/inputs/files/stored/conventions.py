"""The attributes by which netCDF and xarray mark missing cells and pack numbers."""

from __future__ import annotations

import base64
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def decoder(attributes: Mapping[str, Any], fill: Any) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """From stored values to numbers, with NaN for a missing one."""
    given = (attributes.get("_FillValue", fill), attributes.get("missing_value"))
    marks = [mark for value in given for mark in _numbers(value) if not np.isnan(mark)]
    scale = _numbers(attributes.get("scale_factor"))
    offset = _numbers(attributes.get("add_offset"))
    unsigned = str(attributes.get("_Unsigned")).lower() in ("true", "b'true'")
    if not (marks or len(scale) or len(offset) or unsigned):
        return np.asarray

    def decode(stored: NDArray[Any]) -> NDArray[Any]:
        is_float = stored.dtype.kind == "f"
        values = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored
        with np.errstate(all="ignore"):
            if len(scale) or len(offset):
                values = values.astype(np.float64) * scale.prod() + offset.sum()
            for mark in marks:
                gaps = stored == (stored.dtype.type(mark) if is_float else mark)
                values = np.where(gaps, np.nan, values)
        return values

    return decode


def _numbers(value: Any) -> NDArray[Any]:
    if isinstance(value, str) and value.endswith("="):  # How xarray spells a float in zarr 3.
        return np.frombuffer(base64.b64decode(value), "<f8")
    numbers = np.ravel([] if value is None else value)
    return numbers if numbers.dtype.kind in "iuf" else numbers.astype(np.float64)
