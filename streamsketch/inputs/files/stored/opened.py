"""A matrix that has been found in a file, with what the file says of its rows and columns."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.stored.base import Matrix, Stored, check_real, checked_extent
from streamsketch.inputs.files.stored.dense import Dense
from streamsketch.inputs.files.stored.sparse import Compressed
from streamsketch.inputs.files.stored.views import flattened
from streamsketch.inputs.named import Axis, NamedMatrix, on_grid, too_many_dimensions
from streamsketch.inputs.values.numbers import from_array
from streamsketch.kernels.io.ahead import ahead

Take = Callable[[int], pa.Array]  # Gives the next so many values of a column.


@dataclass(frozen=True)
class Opened:
    """A matrix and its labels, which are read only when the matrix is.

    ``names`` gives the names of the columns, and ``axes`` the axes of the features.
    ``annotations`` are columns that describe the rows, each read from a given row on.
    """

    matrix: Matrix
    names: Callable[[], tuple[str, ...]] | None = None
    annotations: Mapping[str, Callable[[int], Take]] = field(default_factory=dict)
    axes: Callable[[], tuple[Axis, ...]] = tuple
    warning: str = ""

    def read(self, span: range | None, request: Request) -> Generator[Any, None, None]:
        by, axis = request.by, int(request.by == "columns")
        length = checked_extent(self.matrix.shape, by)[0]
        if span is None:
            span = range(length)
        if span.stop > length:
            raise InputError(
                f"it has {length:,} {by} and not {span.stop:,}; if it has changed, split it again"
            )
        if self.warning and request.surveys:
            warn(f"{request.name}: {self.warning}")
        label = self._labeller(request)
        batches = self.matrix.slices(axis, span) if span else iter(())
        # Sparse rows take about as long to read as to use. A remote read would delay Ctrl-C.
        if isinstance(self.matrix, Compressed) and isinstance(request.path, Path):
            with contextlib.closing(ahead(batches)) as early:
                yield from map(label, early)
        else:
            yield from map(label, batches)

    def _labeller(self, request: Request) -> Callable[[Any], Any]:
        """The function that gives a batch its names or its coordinates."""
        axes = () if self.names else self.axes()
        if (request.feature_dims or 0) > max(len(axes), 1):
            raise InputError("its features lie along one axis; drop feature_dims")
        if self.names and request.by == "rows":
            wanted = tuple(request.wanted(names := self.names()))
            return lambda batch: NamedMatrix(from_array(batch).data, names).only(wanted)
        if (request.feature_dims and axes) or any(each.values is not None for each in axes):
            return lambda batch: on_grid(from_array(batch).data, axes)
        return lambda batch: batch

    def read_annotated(
        self, span: range | None, request: Request, columns: Sequence[str]
    ) -> Iterator[tuple[Any, dict[str, Any]]]:
        if not self.annotations:
            raise InputError("its matrix has no table of observations; ask for none")
        if absent := [name for name in columns if name not in self.annotations]:
            raise InputError(
                f"obs has no column {listed(absent)}; choose among {listed(self.annotations, 30)}"
            )
        readers = {name: self.annotations[name](span.start if span else 0) for name in columns}
        with contextlib.closing(self.read(span, request)) as batches:
            for batch in batches:
                count = (batch.data if isinstance(batch, NamedMatrix) else batch).shape[0]
                yield batch, {name: take(count) for name, take in readers.items()}


def open_dense(
    array: Stored,
    request: Request,
    decode: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray,
    axis_of: Callable[[int], Axis] | None = None,
    expression: str = "",
) -> Opened:
    """An array as a matrix, whose features are its last ``feature_dims`` axes if that is set.

    ``axis_of`` describes an axis, given its place. ``expression`` is as in `check_real`.
    """
    check_real(array.dtype, expression)
    shape, dims = array.shape, request.feature_dims
    if dims is None and len(shape) > 2:
        raise too_many_dimensions(shape)
    if dims is not None and dims > len(shape):
        raise InputError(f"it holds an array of shape {shape}; give a feature_dims that it has")
    places = [int(request.by == "rows")] if dims is None else range(len(shape) - dims, len(shape))
    describe = axis_of or (lambda place: Axis(None, shape[place], None))
    matrix = Dense(array if dims is None else flattened(array, dims), decode)
    return Opened(matrix, axes=lambda: tuple(map(describe, places)))


def numbered(names: list[str], request: Request | None) -> tuple[str, ...]:
    """The names, with repeats numbered as by ``var_names_make_unique``.

    The file of the ``request``, if there is one, is named in a warning about the repeats.
    """
    taken = set(names)
    if len(taken) == len(names):
        return tuple(names)
    repeats: dict[str, int] = {}
    for place, name in enumerate(names):
        if name in repeats:
            while names[place] in taken:
                repeats[name] += 1
                names[place] = f"{name}-{repeats[name]}"
            taken.add(names[place])
        else:
            repeats[name] = 0
    if request is not None:
        repeated = listed(name for name, count in repeats.items() if count)
        warn(
            f"{request.name}: var_names repeats {repeated}; the repeats are named with -1, -2, ..."
        )
    return tuple(names)
