"""Other libraries' objects: tests of what they are, and their arrays as NumPy's or SciPy's.

No test imports a library or reads data. A conversion keeps masks, and keeps sparse data sparse.
"""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError

ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
_SCALARS = (float, int, type(None), str, bytes, np.generic, numbers.Number, os.PathLike)


def has(value: Any, *names: str) -> bool:
    """As ``hasattr`` for each name, but a property is not run: it may read or compute."""
    return all(hasattr(type(value), name) or hasattr(value, name) for name in names)


def is_from(value: Any, module: str, name: str) -> bool:
    """``isinstance`` without importing the module. If it is not loaded, the answer is False."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_tensor(value: Any) -> bool:
    return is_from(value, "torch", "Tensor")


def is_array(value: Any) -> bool:
    """Whether the value is an array of any library. Tables, series and SciPy's matrices are not."""
    if isinstance(value, np.ndarray):
        return True
    if isinstance(value, (list, tuple, *_SCALARS, Mapping)) or sparse.issparse(value):
        return False
    converts = any(has(value, name) for name in (*ARRAY_PROTOCOLS, "__dlpack__"))
    is_sliced = converts or has(value, "shape", "dtype", "__getitem__")
    return is_sliced and not _is_tabular(value) and not is_group(value)


def is_group(value: Any) -> bool:
    """Whether the value holds named arrays, as an HDF5 group or an xarray ``Dataset`` does."""
    if isinstance(value, Mapping):
        return hasattr(type(value), "attrs")
    return has(value, "attrs", "keys") and not has(value, "shape")


def is_cell(value: Any) -> bool:
    """Whether the object is a single value, numeric or not, and not a collection of values."""
    if isinstance(value, _SCALARS):
        return True
    if is_array(value):
        return has(value, "shape") and not len(value.shape)
    is_many = isinstance(value, Iterable) or has(value, "__len__", "__getitem__")
    return is_group(value) or not (is_many or _is_tabular(value))


def exports_arrow(value: Any) -> bool:
    """Whether the value is a table or a column with the Arrow PyCapsule interface."""
    if not (has(value, "__arrow_c_stream__") or has(value, "__arrow_c_array__")):
        return False
    # An array of several dimensions would come out as a long table, with a row for each cell.
    return not (has(value, "dtype", "shape") and (has(value, "dims") or len(value.shape) > 1))


def _is_tabular(value: Any) -> bool:
    frames = ("pandas", "Series"), ("pandas", "DataFrame"), ("dask.dataframe", "DataFrame")
    is_frame = any(is_from(value, *frame) for frame in frames) or has(value, "columns", "to_pandas")
    return is_frame or exports_arrow(value) or has(value, "var_names", "X")


def in_memory(array: Any) -> Any:
    """Load any array as a NumPy array, perhaps masked, or a SciPy matrix. It may share memory."""
    if isinstance(array, np.ndarray) or sparse.issparse(array):
        return array
    if has(array, "dims", "data"):  # xarray, which wraps an array of another library
        return in_memory(array.data)
    if has(array, "__dask_graph__", "compute"):
        return in_memory(array.compute())
    try:
        return _read(array)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"the values of this {type(array).__name__} cannot be read ({str(error)[:160]!r})",
            "copy them into a NumPy array",
        ) from error


def is_sparse(array: Any) -> bool:
    """Whether `in_memory` makes a sparse matrix of this array. If so, load it before slicing."""
    if is_tensor(array):
        return "sparse" in str(array.layout)
    return has(array, "to_scipy_sparse")


def _read(array: Any) -> Any:
    if is_tensor(array):
        return _from_tensor(array.detach().cpu())
    if has(array, "to_scipy_sparse"):
        return array.to_scipy_sparse() if len(array.shape) == 2 else array.todense()
    if any(has(array, name) for name in ARRAY_PROTOCOLS):
        return np.asanyarray(array)  # not asarray, which would drop netCDF's mask
    if has(array, "__dlpack__"):
        return np.from_dlpack(array)
    whole = array[(slice(None),) * len(array.shape)]
    return whole if sparse.issparse(whole) else np.asanyarray(whole)


def _from_tensor(tensor: Any) -> Any:
    if has(tensor, "get_mask", "get_data"):
        data, present = (part.to_dense() for part in (tensor.get_data(), tensor.get_mask()))
        return np.ma.masked_array(_values(data), ~_values(present))
    if not is_sparse(tensor) or tensor.dense_dim() or not tensor.ndim:
        return _values(tensor.to_dense() if is_sparse(tensor) else tensor)
    shape = tuple(tensor.shape)
    if str(tensor.layout) == "torch.sparse_csr" and tensor.ndim == 2:
        parts = (tensor.values(), tensor.col_indices(), tensor.crow_indices())
        return sparse.csr_array(tuple(map(_values, parts)), shape)
    # Avoid coalesce(), which would add up duplicates in the tensor's own, perhaps narrow, type.
    cells = tensor.to_sparse_coo()
    return sparse.coo_array((_values(cells._values()), tuple(_values(cells._indices()))), shape)


def _values(tensor: Any) -> Any:
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)
