"""The saved format: an uncompressed .npz archive with a JSON header and a sealing comment.

docs/format.md specifies it. Nothing in a file is ever unpickled or run.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import re
import zipfile
from typing import Any

import numpy as np

from streamsketch.checks import limits
from streamsketch.errors import FormatError, Phrase, SketchError
from streamsketch.io.locations import Location
from streamsketch.numerics.arrays import Array
from streamsketch.storage import triangles
from streamsketch.storage.trees import Tree, require

FORMAT_VERSION = 4

_HEADER = "header.json"
_SEAL = re.compile(rb"streamsketch (\d{4}) ([0-9a-f]{64})")
_SEAL_BYTES, _DIGEST_BYTES = 82, 64


def pack(tree: Tree) -> bytes:
    arrays: list[Array] = []

    def set_aside(value: Any) -> dict[str, Any]:
        if not isinstance(value, np.ndarray):
            raise SketchError(
                f"this sketch holds the function {value!r}, and a saved file holds no code",
                'use probabilities="norm" or "uniform"',
                "pickle it with a module-level function",
            )
        form = triangles.form_of(value)
        arrays.append(triangles.packed(value) if form else value)
        return {"$array": len(arrays) - 1} | ({form: value.shape} if form else {})

    header = json.dumps(tree, default=set_aside, allow_nan=False).encode()
    _check_header(len(header), SketchError)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.comment = b"streamsketch %04d " % FORMAT_VERSION + b"0" * _DIGEST_BYTES
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                plain = array.astype(array.dtype.newbyteorder("<"), copy=False)
                np.lib.format.write_array(member, plain, (1, 0), allow_pickle=False)
    with buffer.getbuffer() as view:
        view[-_DIGEST_BYTES:] = _digest(view)
    return buffer.getvalue()


def unpack(data: bytes) -> tuple[int, Any]:
    """The format version and the tree."""
    version, digest = _unseal(data[-_SEAL_BYTES:])
    require(digest == _digest(memoryview(data)), "its checksum does not match")
    return version, _read_tree(data)


def read(path: Location) -> bytes:
    """A file's bytes. A large file of another kind is refused without being read."""
    with path.open("rb") as file:
        if file.seekable():
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - _SEAL_BYTES, 0))
            _unseal(file.read())
            limits.check_memory(size, "loading it", "load it on a larger machine")
            file.seek(0)
        return file.read()


def is_sealed(path: Location) -> bool:
    """Whether an ordinary file ends as a saved sketch or result does."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _SEAL_BYTES, 0))
        return _SEAL.fullmatch(file.read()) is not None


def _digest(sealed: memoryview) -> bytes:
    return hashlib.sha256(sealed[:-_DIGEST_BYTES]).hexdigest().encode()


def _unseal(tail: bytes) -> tuple[int, bytes]:
    if not (seal := _SEAL.fullmatch(tail)):
        raise FormatError(
            "this is not a saved sketch, or it was cut short or damaged",
            "give a whole file written by save(), to_bytes() or --save, or a path that qb -o wrote",
        )
    check_version(int(seal[1]))
    return int(seal[1]), seal[2]


def check_version(version: int) -> None:
    require(version >= 1, "its format version is zero")
    if version > FORMAT_VERSION:
        raise FormatError(
            f"the sketch has format version {version} and this release reads up to "
            f"{FORMAT_VERSION}",
            "upgrade streamsketch",
        )


def _check_header(size: int, error: type[SketchError]) -> None:
    if size > limits.MAX_HEADER_BYTES:
        raise error(
            f"the sketch's header has {size:,} bytes and the limit is {limits.MAX_HEADER_BYTES:,}",
            Phrase("use globs for {features}, or fewer members or replicas"),
        )


def _read_tree(data: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_header(archive.getinfo(_HEADER).file_size, FormatError)
        members = archive.infolist()
        require(all(m.compress_type == zipfile.ZIP_STORED for m in members), "it is compressed")
        require(sum(m.file_size for m in members) <= len(data), "it claims more than it holds")
        unread = {member.filename for member in members}

        def resolve(node: dict[str, Any]) -> Any:
            if "$array" not in node:
                return node
            unread.remove(name := f"{node.pop('$array')}.npy")
            array = _read_array(archive.read(name))
            return triangles.unpacked(array, *node.popitem()) if node else array

        return json.loads(archive.read(_HEADER), object_hook=resolve)


def _read_array(raw: bytes) -> Array:
    """A view of a .npy member, so that a false shape cannot make anything be allocated."""
    stream = io.BytesIO(raw)
    require(np.lib.format.read_magic(stream) == (1, 0), "an array has an unknown layout")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    require(dtype.kind in "biuf", "an array is not plain numbers")
    require(
        math.prod(shape) * dtype.itemsize == len(raw) - stream.tell(), "an array's size is false"
    )
    array = np.frombuffer(raw, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran else "C"
    )
    return array.astype(dtype.newbyteorder("="), copy=False)
