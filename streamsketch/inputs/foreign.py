"""Other libraries' arrays as NumPy's or SciPy's, with their masks and their zeros as they were."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from streamsketch.errors import InputError
from streamsketch.inputs.kinds import ARRAY_PROTOCOLS, has, is_tensor


def in_memory(array: Any) -> Any:
    """A NumPy array, perhaps a masked one, or a SciPy sparse matrix. It may share memory."""
    if isinstance(array, np.ndarray) or sparse.issparse(array):
        return array
    if has(array, "dims", "data"):  # xarray, around any of the others
        return in_memory(array.data)
    if has(array, "__dask_graph__", "compute"):
        return in_memory(array.compute())
    try:
        return _read(array)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"the values of this {type(array).__name__} cannot be read ({str(error)[:160]!r}); "
            "copy them into a NumPy array"
        ) from error


def is_sparse(array: Any) -> bool:
    """Whether `in_memory` gives a sparse matrix, which is then the thing to cut."""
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
    # Not coalesce, which would add up duplicates in the tensor's own type.
    cells = tensor.to_sparse_coo()
    return sparse.coo_array((_values(cells._values()), tuple(_values(cells._indices()))), shape)


def _values(tensor: Any) -> Any:
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)
