"""Which format a file has: its suffix says, or else its first bytes."""

from __future__ import annotations

import enum
from pathlib import Path

from streamsketch.errors import InputError
from streamsketch.inputs.files.streams import is_gzipped, open_bytes

ARROW_FILE = b"ARROW1\0\0"
ARROW_MESSAGE = b"\xff\xff\xff\xff"


class Format(enum.Enum):
    PARQUET = "Parquet"
    ARROW = "Arrow IPC"
    CSV = "CSV"
    NPY = "a .npy array"
    NPZ = "a zip archive"
    MTX = "Matrix Market"


_SUFFIXES = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], Format.PARQUET),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], Format.ARROW),
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt"], Format.CSV),
    ".npy": Format.NPY,
    ".npz": Format.NPZ,
    ".mtx": Format.MTX,
}
_SIGNATURES = {
    b"PAR1\x15": Format.PARQUET,
    ARROW_FILE: Format.ARROW,
    ARROW_MESSAGE: Format.ARROW,
    b"\x93NUMPY": Format.NPY,
    b"%%MatrixMarket": Format.MTX,
}


def format_of(path: Path) -> Format:
    if path.is_dir():
        raise InputError("it is a folder; name the files in it")
    with open_bytes(path) as stream:
        head = stream.read(16)
    if not head:
        raise InputError("the file is empty; write it again, or remove it")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    kind = _signed(head) or _SUFFIXES.get(suffix)
    if kind is None:
        raise InputError(
            "the type of the file is unknown; leave it out, or save it as "
            ".parquet, .arrow, .csv, .tsv, .npy, .npz or .mtx"
        )
    if kind in (Format.PARQUET, Format.NPY, Format.NPZ) and is_gzipped(path):
        raise InputError(f"{kind.value} cannot be read through gzip; decompress it first")
    return kind


def format_of_stream(head: bytes) -> Format:
    if not head:
        raise InputError("it is empty; check the program that writes it")
    kind = _signed(head) or Format.CSV
    if kind not in (Format.ARROW, Format.CSV):
        raise InputError(
            f"it holds {kind.value}, and a pipe can carry only Arrow IPC or CSV; "
            "give the path of a file instead"
        )
    return kind


def _signed(head: bytes) -> Format | None:
    return next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)
