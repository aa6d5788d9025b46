"""Matrices that can be read from any observation on: HDF5, zarr, AnnData and files of tensors.

``dense`` and ``sparse`` cut a matrix into batches, whichever file its arrays are in. ``hdf5``,
``zarr`` and ``flat`` open those arrays, ``tree`` finds the one that is meant, and ``anndata``
reads the names that go with it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamsketch.checks.limits import check_width
from streamsketch.errors import InputError, listed
from streamsketch.inputs.files.columns import Request
from streamsketch.inputs.files.formats import Format
from streamsketch.inputs.files.stored import anndata, flat, hdf5, tree, zarr
from streamsketch.inputs.files.stored.base import Matrix
from streamsketch.inputs.keep import OBS_NAMES
from streamsketch.inputs.named import NamedMatrix


@dataclass(frozen=True)
class Opened:
    """A matrix, with AnnData's tables of its rows and of its columns if it has them."""

    path: Path
    matrix: Matrix
    observations: anndata.Frame | None = None
    variables: anndata.Frame | None = None

    def read(self, by: str, span: range | None, request: Request) -> Iterator[Any]:
        axis, shape = int(by == "columns"), self.matrix.shape
        length, width = shape[axis], shape[1 - axis]
        check_width(width)
        if not width:
            raise InputError(
                f"its {shape[0]:,} × {shape[1]:,} matrix has no features; write it again"
            )
        if span is None:
            span = range(length)
        if span.stop > length:
            raise InputError(
                f"it has {length:,} {by} and not {span.stop:,}; if it has changed, split it again"
            )
        batches = self.matrix.slices(axis, span) if span else iter(())
        if self.variables is None or axis:
            return batches
        return _named(batches, self.variables.names(width, str(self.path)), request)

    def observation_columns(self) -> list[str]:
        if self.observations is None:
            return []
        return list(dict.fromkeys([OBS_NAMES, *self.observations.columns]))

    def read_annotated(
        self, span: range | None, request: Request, columns: Sequence[str]
    ) -> Iterator[tuple[Any, dict[str, Any]]]:
        frame, present = self.observations, self.observation_columns()
        if frame is None:
            raise InputError("its matrix has no table of observations; ask for none")
        if absent := [name for name in columns if name not in present]:
            raise InputError(
                f"obs has no column {listed(absent)}; choose among {listed(present, 30)}"
            )
        length, start = self.matrix.shape[0], span.start if span else 0
        readers = {
            name: frame.reader(frame.index if name == OBS_NAMES else name, length, start)
            for name in columns
        }
        for batch in self.read("rows", span, request):
            count = (batch.data if isinstance(batch, NamedMatrix) else batch).shape[0]
            yield batch, {name: take(count) for name, take in readers.items()}


def _named(
    batches: Iterator[Any], names: tuple[str, ...], request: Request
) -> Iterator[NamedMatrix]:
    wanted = tuple(request.wanted(names))
    place_of = {name: place for place, name in enumerate(names)}
    places = None if wanted == names else [place_of[name] for name in wanted]
    for batch in batches:
        yield NamedMatrix(batch if places is None else batch[:, places], wanted)


def holds(path: Path, kind: Format) -> bool:
    """Whether `open_matrix` is the way to read a file."""
    if kind is Format.NPZ:
        return not flat.is_sparse_npz(path)
    return kind in (Format.HDF5, Format.ZARR, Format.SAFETENSORS, Format.VECTORS)


@contextlib.contextmanager
def open_matrix(
    path: Path, kind: Format, name: str | None, span: range | None = None
) -> Iterator[Opened]:
    """A ``span`` that is to be read comes from an earlier opening, which surveyed every chunk."""
    if kind is Format.VECTORS:
        yield Opened(path, flat.open_vectors(path))
    elif kind is Format.SAFETENSORS:
        yield Opened(path, flat.open_safetensors(path, name))
    elif kind is Format.NPZ:
        with flat.open_npz(path, name) as matrix:
            yield Opened(path, matrix)
    else:
        open_root = hdf5.open_root if kind is Format.HDF5 else zarr.open_root
        with open_root(path, surveys=span is None or not span.start) as root:
            yield _open_in_tree(path, root, name)


def _open_in_tree(path: Path, root: tree.Node, name: str | None) -> Opened:
    if path.suffix.lower() != ".h5ad" and not anndata.is_anndata(root):
        return Opened(path, tree.matrix_of(tree.select(root, name)))
    node = tree.select(root, name or "X")
    return Opened(
        path,
        tree.matrix_of(node),
        anndata.observations_of(root, node.name),
        anndata.variables_of(root, node.name),
    )
