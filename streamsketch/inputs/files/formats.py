"""Which format a file has: its first bytes say, or else its suffix."""

from __future__ import annotations

import codecs
import enum
import re
from pathlib import Path, PurePosixPath

from streamsketch.errors import InputError
from streamsketch.inputs.files.streams import (
    COMPRESSED_SUFFIXES,
    inner_name,
    is_compressed,
    open_bytes,
)

ARROW_FILE = b"ARROW1\0\0"
ARROW_MESSAGE = b"\xff\xff\xff\xff"
ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


class Format(enum.Enum):
    PARQUET = "Parquet"
    ARROW = "Arrow IPC"
    CSV = "CSV"
    JSON = "JSON Lines"
    SVMLIGHT = "svmlight"
    NPY = "a .npy array"
    NPZ = "a .npz archive"
    MTX = "Matrix Market"
    HDF5 = "HDF5"
    ZARR = "zarr"
    SAFETENSORS = "safetensors"
    VECTORS = "a file of vectors"


BY_ROWS_ONLY = (Format.PARQUET, Format.ARROW, Format.CSV, Format.JSON, Format.SVMLIGHT)
_COMPRESSIBLE = (Format.ARROW, Format.CSV, Format.JSON, Format.SVMLIGHT, Format.MTX)

_SUFFIXES = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], Format.PARQUET),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], Format.ARROW),
    **dict.fromkeys([".csv", ".tsv", ".tab", ".txt", ".dat"], Format.CSV),
    **dict.fromkeys([".jsonl", ".ndjson", ".json"], Format.JSON),
    **dict.fromkeys([".svm", ".svmlight", ".libsvm"], Format.SVMLIGHT),
    **dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5", ".h5ad"], Format.HDF5),
    **dict.fromkeys([".fvecs", ".ivecs", ".bvecs"], Format.VECTORS),
    ".npy": Format.NPY,
    ".npz": Format.NPZ,
    ".mtx": Format.MTX,
    ".safetensors": Format.SAFETENSORS,
}
_SIGNATURES = {
    b"PAR1\x15": Format.PARQUET,
    ARROW_FILE: Format.ARROW,
    ARROW_MESSAGE: Format.ARROW,
    b"\x93NUMPY": Format.NPY,
    b"%%MatrixMarket": Format.MTX,
    b"\x89HDF\r\n\x1a\n": Format.HDF5,
}
# What is not read, and the line that converts it.
_FOREIGN = {
    **dict.fromkeys(
        [".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"],
        ("an Excel or other workbook", 'pandas.read_excel(path).to_parquet("data.parquet")'),
    ),
    **dict.fromkeys(
        [".pkl", ".pickle", ".joblib"],
        ("a pickle, which can run code,", 'numpy.save("data.npy", joblib.load(path))'),
    ),
    **dict.fromkeys(
        [".pt", ".pth"], ("a PyTorch file", 'numpy.save("data.npy", torch.load(path).numpy())')
    ),
    **dict.fromkeys(
        [".nc", ".cdf"], ("classic netCDF", 'xarray.open_dataset(path).to_zarr("data.zarr")')
    ),
    ".mat": ("a MATLAB file", 'numpy.save("data.npy", scipy.io.loadmat(path)["name"])'),
    ".rds": ("an R file", 'arrow::write_parquet(as.data.frame(readRDS(path)), "data.parquet")'),
}
_SVMLIGHT_LINE = re.compile(rb"[-+\d.,eE]*+([ \t]+qid:\d+)?(?P<pairs>([ \t]+\d+:[-+\d.eE]+)*)")
_CLOCK_TIMES = re.compile(rb"([ \t]+\d\d?:[0-5]\d(\.\d+)?)*")
HEAD_BYTES = 2**12


class ForeignFormatError(InputError):
    """The file holds data, in a format that is known and is not read."""


def is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in ZARR_METADATA)


def format_of(path: Path) -> Format:
    if is_zarr(path):
        return Format.ZARR
    if path.is_dir() and path.suffix.lower() == ".zarr":
        raise InputError("it lacks the metadata of a zarr store; copy it again, hidden files too")
    if path.is_dir():
        raise InputError("it is a folder; name the files in it")
    with open_bytes(path) as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError("the file is empty; write it again, or remove it")
    suffix = _suffix(inner_name(path) or "") or _suffix(path.name)
    kind = _signed(head) or _SUFFIXES.get(suffix)
    # MATLAB's matrices lie transposed in its kind of HDF5.
    if suffix in _FOREIGN and (kind is None or (kind, suffix) == (Format.HDF5, ".mat")):
        what, line = _FOREIGN[suffix]
        raise ForeignFormatError(f"{what} is not read; convert it with {line}")
    if kind is None or (kind is Format.CSV and suffix in (".txt", ".dat")):
        kind = _text_format(head) or kind
    if kind is None:
        raise InputError(
            "the type of the file is unknown; leave it out, or give it the suffix of its format, "
            "such as .parquet, .arrow, .csv, .jsonl, .npy, .npz, .h5, .svm or .mtx"
        )
    if kind not in _COMPRESSIBLE and is_compressed(path):
        raise ForeignFormatError(
            f"{kind.value} cannot be read through gzip or other compression; decompress it first"
        )
    return kind


def format_of_stream(head: bytes) -> Format:
    if not head:
        raise InputError("it is empty; check the program that writes it")
    kind = _signed(head) or (Format.JSON if _is_json(head) else Format.CSV)
    if kind not in (Format.ARROW, Format.CSV, Format.JSON):
        raise InputError(
            f"it holds {kind.value}, and a pipe can carry only Arrow IPC, CSV or JSON Lines; "
            "give the path of a file instead"
        )
    return kind


def _suffix(name: str) -> str:
    path = PurePosixPath(name.lower())
    return PurePosixPath(path.stem).suffix if path.suffix in COMPRESSED_SUFFIXES else path.suffix


def _signed(head: bytes) -> Format | None:
    return next((kind for start, kind in _SIGNATURES.items() if head.startswith(start)), None)


def _is_json(head: bytes) -> bool:
    """Every line must look it, since a table may begin with a title in JSON."""
    lines = head.removeprefix(codecs.BOM_UTF8).strip().splitlines()
    begins = bool(lines) and re.match(rb'\{\s*"|\[\s*-?\d', lines[0]) is not None
    return begins and all(line.lstrip()[:1] in (lines[0][:1], b"") for line in lines)


def _text_format(head: bytes) -> Format | None:
    """JSON Lines and svmlight often come with no suffix of their own."""
    if _is_json(head):
        return Format.JSON
    if len(head) == HEAD_BYTES:
        head = head.rpartition(b" ")[0]
    lines = (line.partition(b"#")[0].rstrip() for line in head.splitlines())
    found = [_SVMLIGHT_LINE.fullmatch(line) for line in lines]
    if all(found) and not all(_CLOCK_TIMES.fullmatch(m["pairs"]) for m in filter(None, found)):
        return Format.SVMLIGHT
    return None
