"""Files that hold only numbers: .npy, dense and sparse .npz, safetensors, .fvecs and its kin."""

from __future__ import annotations

import json
import math
import tokenize
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from streamsketch.checks.limits import MAX_HEADER_BYTES, check_memory
from streamsketch.errors import InputError
from streamsketch.io import batching
from streamsketch.io.locations import Location
from streamsketch.io.records import FileBatch, Request
from streamsketch.io.stored.base import HeaderReader, Stored, c_strides, check_real, open_raw
from streamsketch.io.stored.opened import Opened, open_dense
from streamsketch.io.stored.tree import choose
from streamsketch.io.streams import is_compressed, open_member, open_zip, suffix_of
from streamsketch.numerics.arrays import Array

_TENSOR_TYPES = {
    "BOOL": "u1",
    "BF16": "<u2",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
}
_VECTOR_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}

_Header = tuple[tuple[int, ...], bool, np.dtype[Any]]  # The shape, if in Fortran's order, the type.


@contextmanager
def open_npy(path: Location, request: Request) -> Iterator[Opened]:
    with open_raw(path) as raw:
        shape, fortran, dtype = npy_header(raw.file)
        check_real(dtype, "numpy.load(path)")
        declared, start = math.prod(shape) * dtype.itemsize, raw.file.tell()
        if declared != raw.size - start:
            raise InputError(
                f"its header declares {declared:,} bytes of values and {raw.size - start:,} follow",
                "copy it again",
                "write it with a single numpy.save",
            )
        strides = c_strides(shape[::-1], dtype)[::-1] if fortran else None
        yield open_dense(raw.array(start, shape, dtype, strides), request)


@contextmanager
def open_safetensors(path: Location, request: Request) -> Iterator[Opened]:
    with open_raw(path) as raw:
        start = 8 + int.from_bytes(raw.read(0, 8), "little")
        if start > min(raw.size, 4 * MAX_HEADER_BYTES):
            raise ValueError("its header is longer than the file, or than any header")
        tensors = dict(json.loads(bytes(raw.read(8, start - 8))))
        tensors.pop("__metadata__", None)
        declared = max((tensor["data_offsets"][1] for tensor in tensors.values()), default=0)
        if start + declared != raw.size:
            raise ValueError(f"it declares {declared} bytes and {raw.size - start} follow")
        matrices = [key for key, tensor in tensors.items() if len(tensor["shape"]) >= 2]
        name = request.file.array
        tensor = tensors[name if name in tensors else choose(matrices, name)]
        if (kind := tensor["dtype"]) not in _TENSOR_TYPES:
            raise InputError(
                f"it holds values of type {kind!r:.40}", "save them as floats of 16 bits or more"
            )
        dtype, shape = np.dtype(_TENSOR_TYPES[kind]), tuple(tensor["shape"])
        first, last = tensor["data_offsets"]
        if min(first, *shape, 0) < 0 or last - first != math.prod(shape) * dtype.itemsize:
            raise ValueError("the shape of the tensor and its offsets disagree")
        array = raw.array(start + first, shape, dtype)
        yield open_dense(array, request, _from_bfloat16 if kind == "BF16" else np.asarray)


def _from_bfloat16(bits: Array) -> Array:
    return (bits.astype(np.uint32) << 16).view(np.float32)


@contextmanager
def open_vectors(path: Location, request: Request) -> Iterator[Opened]:
    """Open .fvecs, .ivecs or .bvecs, where each vector follows its length as a 32-bit integer."""
    dtype = np.dtype(_VECTOR_TYPES[path.suffix.lower()])
    with open_raw(path) as raw:
        width = int.from_bytes(raw.read(0, 4), "little", signed=True)
        size = 4 + width * dtype.itemsize
        if width < 1 or raw.size % size:
            raise ValueError(f"it is no whole number of vectors of length {width}")
        lines = raw.array(0, (raw.size // size, size), np.dtype("u1"))
        array = raw.array(4, (lines.shape[0], width), dtype, (size, dtype.itemsize))
        yield open_dense(replace(array, values=_PrefixedVectors(lines, width, dtype)), request)


@dataclass(frozen=True)
class _PrefixedVectors:
    """Slices of the vectors in some ``lines`` of bytes, whose lengths are checked on the way."""

    lines: Stored
    width: int
    dtype: np.dtype[Any]

    def __getitem__(self, key: tuple[slice, slice]) -> Any:
        start, stop = (4 + edge * self.dtype.itemsize for edge in (key[1].start, key[1].stop))
        if key[1].start:  # The lengths are checked along with the first column.
            return self.lines.values[key[0], slice(start, stop)].view(self.dtype)
        lines = self.lines.values[key[0], slice(0, stop)]
        lengths = lines[:, :4].view("<i4")[:, 0]
        if (odd := np.flatnonzero(lengths != self.width)).size:
            raise InputError(
                f"vector {key[0].start + int(odd[0]):,} has length {lengths[odd[0]]:,} and the "
                f"first has {self.width:,}",
                "copy the file again",
                "pad the vectors to one length",
            )
        return lines[:, 4:].view(self.dtype)


@contextmanager
def open_npz(path: Location, request: Request) -> Iterator[Opened]:
    with open_zip(path) as archive:
        files, name = archive.namelist(), request.file.array
        keys = [file.removesuffix(".npy") for file in files if file.endswith(".npy")]
        is_result = {"count", "error"} <= set(keys) and {"components", "left"} & set(keys)
        if name is None and (is_result or len(keys) < len(files)):
            raise InputError(
                "it holds a sketch, a result or other things than data",
                "leave it out",
                "name an array by adding '::name' to the path",
            )
        if name not in keys:
            headers = {key: _member_header(archive, key) for key in keys}
            arrays = [k for k, (s, _, t) in headers.items() if len(s) >= 2 and t.kind not in "SU"]
            name = choose(arrays or [k for k, (_, _, t) in headers.items() if t.names], name)
        entry = archive.getinfo(f"{name}.npy")
        with open_member(archive, entry) as file:
            shape, fortran, dtype = npy_header(file)
            check_real(dtype, f"numpy.load(path)[{name!r}]")
            if math.prod(shape) * dtype.itemsize != entry.file_size - file.tell():
                raise ValueError(f"the shape of {name} and its size disagree")
            # A zip member can only be inflated from its start, so treat whole lines as chunks.
            chunks = [max(size, 1) for size in shape]
            if shape:
                chunks[-fortran] = 1
            values = _Member(file, file.tell(), shape, dtype, fortran)
            disk_bytes = min(entry.compress_size, path.stat().st_size)
            array = Stored(values, shape, dtype, tuple(chunks), disk_bytes)
            yield open_dense(array.check(name), request)


def _member_header(archive: zipfile.ZipFile, key: str) -> _Header:
    with open_member(archive, archive.getinfo(f"{key}.npy")) as file:
        return npy_header(file)


def npy_header(file: Any) -> _Header:
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    try:
        header = read(HeaderReader(file))
    except tokenize.TokenError as error:
        raise ValueError("the header cannot be parsed") from error
    if min(header[0], default=0) < 0:
        raise ValueError("its shape is negative")
    return header


@dataclass(frozen=True)
class _Member:
    """Slices of an array in a zip archive, which is quick only if they come in order."""

    file: IO[bytes]
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        if self.fortran:
            return replace(self, shape=self.shape[::-1], fortran=False)[key[::-1]].T
        (lines, *within), inner = key, self.shape[1:]
        size = math.prod(inner) * self.dtype.itemsize
        if self.file.tell() != (place := self.start + lines.start * size):
            self.file.seek(place)
        block = np.empty([side.stop - side.start for side in key], self.dtype)
        step = batching.batch_rows(8 * size)
        for first in range(0, len(block), step):
            count = min(step, len(block) - first)
            values = np.frombuffer(self.file.read(count * size), self.dtype).reshape(count, *inner)
            block[first : first + count] = values[(slice(None), *within)]
        return block


def read_sparse_npz(path: Location, request: Request) -> Iterator[FileBatch]:
    batching.check_index(sparse_npz_shape(path), request.by)
    with path.open("rb") as file:
        matrix = sp.load_npz(file)
    check_real(matrix.dtype)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # SciPy's loops trust the indices.
    return map(FileBatch, batching.sparse_slices(matrix, request.by))


def is_sparse_npz(path: Location, head: bytes) -> bool:
    if suffix_of(path) != ".npz" or not head.startswith(b"PK") or is_compressed(path):
        return False
    with open_zip(path) as archive:
        return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def sparse_npz_shape(path: Location) -> tuple[int, int]:
    with open_zip(path) as archive:
        check_memory(
            sum(entry.file_size for entry in archive.infolist()), "its matrix", batching.SHARD
        )
        with archive.open("shape.npy") as entry:
            shape = tuple(np.lib.format.read_array(entry, allow_pickle=False).tolist())
    if len(shape) != 2 or min(shape) < 0:
        raise InputError(f"it holds an array of shape {shape}", "reshape it to rows × columns")
    return int(shape[0]), int(shape[1])
