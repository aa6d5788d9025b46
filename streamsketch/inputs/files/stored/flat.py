"""Files of plain arrays, one after another: dense .npz, safetensors, and .fvecs and its kin."""

from __future__ import annotations

import contextlib
import json
import math
import mmap
import tokenize
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import InputError
from streamsketch.inputs.files import batching
from streamsketch.inputs.files.stored.base import Stored, check_real, choose
from streamsketch.inputs.files.stored.dense import Dense
from streamsketch.inputs.files.streams import map_file, open_member, release_pages

_TENSOR_TYPES = {
    "BOOL": "u1",
    "BF16": "<u2",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
}
_VECTOR_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}


class _Mapped:
    """Slices of an array that lies in a memory map, whose pages do not add up."""

    def __init__(self, mapping: mmap.mmap, view: Callable[[Any], NDArray[Any]]) -> None:
        self._mapping = mapping
        self._view = view

    def __getitem__(self, key: Any) -> NDArray[Any]:
        release_pages(self._mapping)
        block = self._view(key)
        return block if block.flags.aligned else block.copy()


def open_safetensors(path: Path, name: str | None) -> Dense:
    mapping = map_file(path)
    start = 8 + int.from_bytes(mapping[:8], "little")
    if start > min(len(mapping), 4 * MAX_HEADER_BYTES):
        raise ValueError("its header is longer than the file, or than any header")
    tensors = dict(json.loads(mapping[8:start]))
    tensors.pop("__metadata__", None)
    declared = max((tensor["data_offsets"][1] for tensor in tensors.values()), default=0)
    if start + declared != len(mapping):
        raise ValueError(f"it declares {declared} bytes and {len(mapping) - start} follow")
    matrices = sorted(key for key, tensor in tensors.items() if len(tensor["shape"]) >= 2)
    tensor = tensors[name if name in tensors else choose(matrices, name)]
    if tensor["dtype"] not in _TENSOR_TYPES:
        raise InputError(f"it holds values of type {tensor['dtype']!r:.40}; save them as floats")
    dtype, shape = np.dtype(_TENSOR_TYPES[tensor["dtype"]]), tuple(tensor["shape"])
    first, last = tensor["data_offsets"]
    if min(first, *shape, 0) < 0 or last - first != math.prod(shape) * dtype.itemsize:
        raise ValueError("the shape of the tensor and its offsets disagree")
    array = np.frombuffer(mapping, dtype, math.prod(shape), start + first).reshape(shape)
    values = _Mapped(mapping, array.__getitem__)
    stored = Stored(values, shape, dtype, (1,) * len(shape), len(mapping))
    return Dense(stored, _from_bfloat16) if tensor["dtype"] == "BF16" else Dense(stored)


def _from_bfloat16(bits: NDArray[Any]) -> NDArray[Any]:
    return (bits.astype(np.uint32) << 16).view(np.float32)


def open_vectors(path: Path) -> Dense:
    """Each vector follows its length, which is a 32-bit integer."""
    mapping, dtype = map_file(path), np.dtype(_VECTOR_TYPES[path.suffix.lower()])
    width = int.from_bytes(mapping[:4], "little", signed=True)
    size = 4 + width * dtype.itemsize
    if width < 1 or len(mapping) % size:
        raise ValueError(f"it is no whole number of vectors of length {width}")
    length = len(mapping) // size
    lengths: NDArray[Any] = np.ndarray(length, "<i4", mapping, 0, (size,))
    array: NDArray[Any] = np.ndarray((length, width), dtype, mapping, 4, (size, dtype.itemsize))

    def view(key: tuple[slice, slice]) -> NDArray[Any]:
        if (odd := np.flatnonzero(lengths[key[0]] != width)).size:
            row = key[0].start + int(odd[0])
            raise InputError(
                f"vector {row:,} has length {lengths[row]:,} and the first has {width:,}; "
                "copy the file again, or pad the vectors to one length"
            )
        return array[key]

    return Dense(Stored(_Mapped(mapping, view), array.shape, dtype, (1, 1), len(mapping)))


def is_sparse_npz(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


@contextlib.contextmanager
def open_npz(path: Path, name: str | None) -> Iterator[Dense]:
    with zipfile.ZipFile(path) as archive:
        files = archive.namelist()
        keys = [file.removesuffix(".npy") for file in files if file.endswith(".npy")]
        is_result = {"count", "error"} <= set(keys) and {"components", "left"} & set(keys)
        if name is None and (is_result or len(keys) < len(files)):
            raise InputError(
                "it holds a sketch, a result or other things than data; "
                "leave it out, or name an array by adding '::name' to the path"
            )
        if name not in keys:
            name = choose([key for key in keys if _is_matrix(archive, key)], name)
        entry = archive.getinfo(f"{name}.npy")
        with open_member(archive, entry) as file:
            shape, fortran, dtype = npy_header(file)
            check_real(dtype)
            if math.prod(shape) * dtype.itemsize != entry.file_size - file.tell():
                raise ValueError(f"the shape of {name} and its size disagree")
            # It inflates only from its start, so it is cut as if in chunks of whole lines.
            chunks = shape
            if len(shape) == 2:
                line = max(shape[not fortran], 1)
                chunks = (line, 1) if fortran else (1, line)
            values = _Member(file, shape, dtype, fortran)
            disk_bytes = min(entry.compress_size, path.stat().st_size)
            yield Dense(Stored(values, shape, dtype, chunks, disk_bytes).check(name))


def _is_matrix(archive: zipfile.ZipFile, key: str) -> bool:
    with open_member(archive, archive.getinfo(f"{key}.npy")) as file:
        shape, _, dtype = npy_header(file)
    return len(shape) >= 2 and dtype.kind not in "SU"


def npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    try:
        header = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(_Short(file))
    except tokenize.TokenError as error:
        raise ValueError("the header cannot be parsed") from error
    if min(header[0], default=0) < 0:
        raise ValueError("its shape is negative")
    return header


class _Short:
    """NumPy reads as much header as a file declares, and only then finds it too long."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def read(self, size: int = 0, /) -> bytes:
        if size > MAX_HEADER_BYTES:
            raise ValueError("the header is too long")
        return self._file.read(size)


class _Member:
    """Slices of a matrix in a zip archive, which is quick only if they come in order."""

    def __init__(
        self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any], fortran: bool
    ) -> None:
        self._file = file
        self._start = file.tell()
        self._shape = shape
        self._dtype = dtype
        self._fortran = fortran

    def __getitem__(self, key: tuple[slice, slice]) -> NDArray[Any]:
        lines, within = key[::-1] if self._fortran else key
        width = self._shape[not self._fortran]
        size = width * self._dtype.itemsize
        if self._file.tell() != (place := self._start + lines.start * size):
            self._file.seek(place)
        block = np.empty((lines.stop - lines.start, within.stop - within.start), self._dtype)
        step = batching.batch_rows(8 * size)
        for first in range(0, len(block), step):
            count = min(step, len(block) - first)
            values = np.frombuffer(self._file.read(count * size), self._dtype)
            block[first : first + count] = values.reshape(count, width)[:, within]
        return block.T if self._fortran else block
