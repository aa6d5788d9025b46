"""Spark ML vectors as Arrow holds them: structs of a type, a size, indices and values."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from streamsketch.checks import limits
from streamsketch.errors import InputError
from streamsketch.inputs import tables
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.convert import Columns
from streamsketch.inputs.named import NamedMatrix, Names


def as_batch(batch: pa.RecordBatch, vectors: set[str], keys: str | None) -> Batch:
    """One update, whose columns are converted when the sketch has chosen among them."""
    names = [name for name in batch.schema.names if name != keys]
    columns = Columns(names, functools.partial(_convert, batch, vectors))
    return Batch(columns, keys=None if keys is None else batch[keys])


def _convert(batch: pa.RecordBatch, vectors: set[str], names: list[str]) -> NamedMatrix:
    if vectors.isdisjoint(names):
        return tables.from_arrow(batch, names)
    parts = [
        _from_vectors(batch[name], name) if name in vectors else tables.from_arrow(batch, [name])
        for name in names
    ]
    if len(parts) == 1:
        return parts[0]
    features = tuple(feature for part in parts for feature in part.names or ())
    tables.check_distinct(features)
    blocks: list[Any] = [part.data for part in parts]
    if any(map(sparse.issparse, blocks)):
        data = sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    else:
        data = np.hstack(blocks)
    return NamedMatrix(data, features, partial=any(part.partial for part in parts))


def _from_vectors(column: pa.StructArray, name: str) -> NamedMatrix:
    """Dense if every vector is, and else CSR. A null vector is a row with a missing value."""
    _, sizes, indices, values = column.flatten()
    is_sparse, present = np.asarray(sizes.is_valid()), np.asarray(column.is_valid())
    if not is_sparse.any():
        return tables.from_arrow(pa.record_batch([values], [name]), [name])
    stored = values.value_lengths().fill_null(1).to_numpy()
    widths = np.where(is_sparse, sizes.fill_null(0).to_numpy(), stored)
    width = int(widths[present][0])
    if (odd := np.flatnonzero(present & (widths != width))).size:
        raise InputError(
            f"column {name!r} has vectors of different sizes: {widths[odd[0]]} in row {odd[0]} "
            f"and {width} before it; give them one size"
        )
    limits.check_width(width)
    starts = np.concatenate([[0], np.cumsum(stored)])
    places = np.arange(starts[-1]) - np.repeat(starts[:-1], stored)
    places[np.repeat(is_sparse, stored)] = indices.flatten().to_numpy()
    cells = np.full(starts[-1], np.nan)
    cells[np.repeat(present, stored)] = values.flatten().to_numpy()
    matrix = sparse.csr_array((cells, places, starts), (len(column), width))
    return NamedMatrix(matrix, _element_names(name, width))


@functools.lru_cache(maxsize=8)
def _element_names(name: str, width: int) -> Names:
    return tuple(f"{name}[{j}]" for j in range(width))
