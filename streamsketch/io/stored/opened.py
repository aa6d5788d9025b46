"""A matrix that has been found in a file, with what the file says of its rows and columns."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import InputError, Words, listed
from streamsketch.io.batching import checked_extent
from streamsketch.io.records import Axis, FileBatch, Request, too_many_dimensions
from streamsketch.io.stored.base import Stored, StoredMatrix, check_real
from streamsketch.io.stored.matrices import Compressed, Dense, flattened
from streamsketch.kernels.ahead import ahead
from streamsketch.numerics.arrays import Array

Take = Callable[[int], pa.Array]  # Gives the next so many values of a column.


@dataclass(frozen=True)
class Opened:
    """A matrix and its labels, which are read only when the matrix is.

    ``names`` gives the names of the columns, and ``axes`` the axes of the features.
    ``annotations`` are columns that describe the rows, each read from a given row on.
    """

    matrix: StoredMatrix
    names: Callable[[], tuple[str, ...]] | None = None
    annotations: Mapping[str, Callable[[int], Take]] = field(default_factory=dict)
    axes: Callable[[], tuple[Axis, ...]] = tuple
    warning: tuple[Words, ...] = ()  # its cause, and then its remedies

    def read(self, request: Request) -> Iterator[FileBatch]:
        by, axis, span = request.by, int(request.by == "columns"), request.file.run
        kept = request.kept(list(self.annotations)) if self.annotations and not axis else []
        readers = {name: self.annotations[name](span.start if span else 0) for name in kept}
        length = checked_extent(self.matrix.shape, by)[0]
        if span is None:
            span = range(length)
        if span.stop > length:
            raise InputError(
                f"it has {length:,} {by} and not {span.stop:,}", "if it has changed, split it again"
            )
        if self.warning and request.file.thorough:
            request.warn(*self.warning)
        names, places, axes = self._features(request)

        def record(values: Any) -> FileBatch:
            columns = {name: take(values.shape[0]) for name, take in readers.items()}
            values = values if places is None else values[:, places]
            return FileBatch(values, names, axes, kept=pa.record_batch(columns) if kept else None)

        batches = self.matrix.slices(axis, span) if span else iter(())
        # Sparse rows take about as long to read as to use, so a helper thread reads ahead.
        # It does not for a remote file, where waiting for the server would delay Ctrl-C.
        if isinstance(self.matrix, Compressed) and isinstance(request.file.path, Path):
            with contextlib.closing(ahead(batches)) as early:
                yield from map(record, early)
        else:
            yield from map(record, batches)

    def _features(
        self, request: Request
    ) -> tuple[tuple[str, ...] | None, list[int] | None, tuple[Axis, ...] | None]:
        """The wanted features' names, their places unless they are all, and their axes."""
        axes = () if self.names else self.axes()
        if (request.feature_dims or 0) > max(len(axes), 1):
            raise InputError("its features lie along one axis", "drop feature_dims")
        if self.names and request.by == "rows":
            wanted = tuple(request.wanted(names := self.names()))
            place = {name: j for j, name in enumerate(names)}
            return wanted, None if wanted == names else [place[name] for name in wanted], None
        is_grid = (request.feature_dims and axes) or any(each.values is not None for each in axes)
        return None, None, axes if is_grid else None


def open_dense(
    array: Stored,
    request: Request,
    decode: Callable[[Array], Array] = np.asarray,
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
        raise InputError(f"it holds an array of shape {shape}", "give a feature_dims that it has")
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
        request.warn(f"var_names repeats {repeated}; the repeats are named with -1, -2, ...")
    return tuple(names)
