"""What a torch ``DataLoader`` yields: a list or a dict with a tensor for each field."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsketch.errors import InputError
from streamsketch.inputs import tables
from streamsketch.inputs.kinds import is_tensor
from streamsketch.inputs.named import Columns
from streamsketch.inputs.numbers import as_floats


def collation(source: Any) -> str:
    """The name of the function with which a loader makes its batches."""
    return str(getattr(getattr(source, "collate_fn", None), "__name__", ""))


def unpack(element: Any, collated_by: str, pairs: bool) -> Any:
    """An element of a stream as a batch or an (A, B) pair. What no loader made stays as it is."""
    stacked = collated_by == "default_collate"  # so the first dimension runs over samples
    if isinstance(element, Mapping):
        return (open_fields(element, stacked) or element) if stacked else element
    if is_tensor(element):
        return element[:, None] if stacked and element.ndim == 1 else element
    is_fields = isinstance(element, list | tuple) and element and is_tensor(element[0])
    if not is_fields or not (stacked or collated_by == "default_convert" or element[0].ndim > 1):
        return element
    if len(element) == 1:
        return unpack(element[0], collated_by, pairs)
    if stacked and element[0].ndim == 1:
        raise InputError(
            f"each batch is a list of {len(element)} tensors with one number for each sample; "
            "if they are the features, give (torch.stack(batch, 1) for batch in loader)"
        )
    if len(element) == 2 and pairs:
        return tuple(element)
    cure = "(batch[0] for batch in loader)"
    if pairs:
        cure += " or, for A and B, ((batch[0], batch[1]) for batch in loader)"
    raise InputError(
        f"each batch is a list of {len(element)} tensors, and it is unclear which to take; "
        f"give {cure}"
    )


def open_fields(fields: Mapping[Any, Any], stacked: bool = False) -> Columns | None:
    """A dict of tensors of one length as a table, or None if it may be a single observation."""
    if not stacked and not all(is_tensor(v) or _is_text(v) for v in fields.values()):
        return None
    # A loader turns each sample's list of numbers into a tensor for each place in it.
    tensors = [v[0] if _is_spread(v) else v for v in fields.values()]
    shapes = [tensor.shape for tensor in tensors if is_tensor(tensor)]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        return None
    if not stacked and len(fields) == 1 and len(shapes[0]) == 1:
        return None
    return Columns(list(fields), functools.partial(_convert, fields, shapes[0][0]))


def _convert(fields: Mapping[Any, Any], length: int, names: list[Any]) -> Any:
    arrays = {
        name: np.moveaxis(as_floats(value), 0, 1) if _is_spread(value) else value
        for name in names
        for value in [fields[name]]
    }
    return tables.from_arrays(arrays, length, names)


def _is_spread(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_tensor, value))


def _is_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(cell, str) for cell in value)
