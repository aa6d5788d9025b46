"""zarr stores of versions 2 and 3. The metadata is vetted here before zarr is given an array."""

from __future__ import annotations

import contextlib
import json
import math
import os
import posixpath
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamsketch.checks.limits import MAX_HEADER_BYTES
from streamsketch.errors import warn
from streamsketch.inputs.files.formats import ZARR_METADATA, is_zarr
from streamsketch.inputs.files.stored import codecs
from streamsketch.inputs.files.stored.base import SMALL_BYTES, Stored, require

_CHUNK_KEY = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_NUMERIC = re.compile(r"[<>|][biufc]\d+|bool|(u?int|b?float|complex)\d+")


@contextlib.contextmanager
def open_root(path: Path, surveys: bool) -> Iterator[ZarrNode]:
    require("zarr", "zarr")
    yield ZarrNode(path, "", surveys)


class ZarrNode:
    def __init__(self, store: Path, name: str, surveys: bool) -> None:
        self._store = store
        self._surveys = surveys
        self._folder = store / name
        self.name = name
        file = next(name for name in ZARR_METADATA if (self._folder / name).is_file())
        self._metadata = _load(self._folder / file)
        self._version = 3 if file == "zarr.json" else 2
        self.is_group = file == ".zgroup" or self._metadata.get("node_type") == "group"

    @property
    def identity(self) -> object:
        return self._folder.resolve()

    @property
    def attributes(self) -> Mapping[str, Any]:
        if self._version == 3:
            return dict(self._metadata.get("attributes") or {})
        file = self._folder / ".zattrs"
        return _load(file) if file.is_file() else {}

    def children(self) -> Iterator[ZarrNode]:
        return filter(None, map(self.child, sorted(os.listdir(self._folder))))

    def child(self, name: str) -> ZarrNode | None:
        if name in (".", "..") or Path(name).name != name or not is_zarr(self._folder / name):
            return None
        return ZarrNode(self._store, posixpath.join(self.name, name), self._surveys)

    def could_be_matrix(self) -> bool:
        kind = self._metadata.get("dtype", self._metadata.get("data_type"))
        return len(self._metadata["shape"]) >= 2 and bool(_NUMERIC.fullmatch(str(kind)))

    def fill_mark(self) -> Any:
        is_xarray = self._version == 2 and "_ARRAY_DIMENSIONS" in self.attributes
        return self._metadata.get("fill_value") if is_xarray else None

    def open(self) -> Stored:
        if self.is_group:
            raise ValueError(f"{self.name} is no array")
        name = self.name or self._store.name
        compressor = codecs.vet(self._metadata, name)
        zarr = require("zarr", "zarr")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(specification|Zarr V3)")  # Meant for writers.
            store = zarr.storage.LocalStore(self._folder, read_only=True)
            array = zarr.open_array(store, mode="r", zarr_format=self._version)
        # Short of a survey, only enough chunks are sought to show that the array is no bomb.
        enough = math.inf if self._surveys else max(array.nbytes // 2**6, SMALL_BYTES)
        files = dict(_chunk_files(self._folder, enough))
        shape, chunks = tuple(array.shape), tuple(array.chunks)
        if min((*chunks, 1)) < 1:
            raise ValueError(f"{name} has chunks of no size")
        stored = Stored(_Values(array), shape, np.dtype(array.dtype), chunks, sum(files.values()))
        stored.check(name)
        if not self._surveys:
            return stored
        if (compressor or stored.dtype.kind in "OT") and stored.disk_bytes <= SMALL_BYTES:
            for file in files:
                codecs.check_chunks(Path(file).read_bytes(), compressor, array)
        grid = zip(shape, array.shards or chunks, strict=True)
        expected = math.prod(-(-size // chunk) for size, chunk in grid)
        if len(files) < expected and not _may_be_blank(self.name, stored):
            warn(
                f"{str(self._store)!r}: {name!r} lacks {expected - len(files):,} of its "
                f"{expected:,} chunks, which are read as its fill value; unless that is all they "
                "held, copy the store again"
            )
        return stored


class _Values:
    """Slices of an array. A failure in a codec may be of any type, and means damage."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __getitem__(self, key: Any) -> Any:
        try:
            return self._array[key]
        except (MemoryError, OSError):
            raise
        except Exception as error:
            raise ValueError(f"a chunk cannot be decoded: {error}") from error


def _may_be_blank(name: str, stored: Stored) -> bool:
    """zarr writes no chunk that is all fill. That is usual in masks and in annotations."""
    return stored.dtype.kind == "b" or name.removeprefix("raw/").startswith(("obs/", "var/"))


def _chunk_files(folder: Path, enough: float) -> Iterator[tuple[str, int]]:
    for parent, _, names in os.walk(folder):
        prefix = Path(parent).relative_to(folder).as_posix() + "/"
        for name in names:
            if _CHUNK_KEY.fullmatch(prefix.removeprefix("./") + name):
                file = os.path.join(parent, name)
                if not os.path.isfile(file):
                    raise ValueError(f"the chunk {name} is no ordinary file")
                yield file, (size := os.path.getsize(file))
                if (enough := enough - size) < 0:
                    return


def _load(file: Path) -> dict[str, Any]:
    if file.stat().st_size > 4 * MAX_HEADER_BYTES:
        raise ValueError(f"its {file.name} is too long to be metadata")
    content = json.loads(file.read_bytes())
    if not isinstance(content, dict):
        raise ValueError(f"its {file.name} is no JSON object")
    return content
