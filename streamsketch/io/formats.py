"""The table of file formats, and how a file's format is recognized.

To add a format, write its reader and add one `Format` to `FORMATS`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

from streamsketch.errors import InputError
from streamsketch.io import delimited
from streamsketch.io.columnar import delta, ipc, logged, parquet
from streamsketch.io.locations import Location, Remote
from streamsketch.io.plaintext import jsonl, market, svmlight
from streamsketch.io.records import FileBatch, Request
from streamsketch.io.stored import cells, flat, hdf5, layouts, matlab, zarr
from streamsketch.io.streams import HEAD_BYTES, is_compressed, open_bytes, suffix_of


@dataclass(frozen=True)
class Format:
    """How a format is recognized and read. It needs one way to read it, or else ``convert``."""

    name: str
    suffixes: str = ""  # separated by spaces
    signatures: tuple[bytes, ...] = ()  # first bytes, which win over the suffix
    claims: Callable[[Location, bytes], bool] | None = None  # a test that wins over both
    resembles: Callable[[bytes], bool] | None = None  # a guess, if the suffix says little
    is_folder: Callable[[Location], object] | None = None  # for a folder that counts as one file

    read: Callable[[Location, Request], Iterator[FileBatch]] | None = None  # reads a path
    read_stream: Callable[[BinaryIO, Request], Iterator[FileBatch]] | None = None  # or a stream
    compressible: bool = False  # whether it is read through gzip and the like
    count_rows: Callable[[Location], int | None] | None = None
    group_lengths: Callable[[Location, range | None], list[int]] | None = None  # rows by group
    shape: Callable[[Location], tuple[int, int]] | None = None  # allows by="columns"
    open_matrix: layouts.Opener | None = None  # random access, in either direction
    named_arrays: bool = False  # whether "path::name" picks one
    splits: bool = True  # whether workers gain by each reading a span of that matrix

    convert: str | Callable[[Location], str] = ""  # if it is refused, the line that converts it


_text, _arrays = partial(Format, compressible=True), partial(Format, named_arrays=True)
FORMATS = [
    Format(
        "Parquet",
        ".parquet .parq .pq",
        (b"PAR1\x15",),
        read=delta.read_parquet,  # `parquet.read`, with the columns that a Delta table adds
        group_lengths=parquet.group_lengths,
    ),
    Format(
        "Arrow IPC",
        ".arrow .arrows .feather .ipc",
        (ipc.ARROW_FILE, ipc.ARROW_MESSAGE),
        read=ipc.read_file,
        read_stream=ipc.read_stream,
        compressible=True,
        count_rows=ipc.count_rows,
    ),
    CSV := _text("CSV", ".csv .tsv .tab .txt .dat", read_stream=delimited.read),
    _text("JSON Lines", ".jsonl .ndjson .json", resembles=jsonl.resembles, read_stream=jsonl.read),
    _text("word vectors", claims=delimited.is_vec, read_stream=delimited.refuse_vec),
    _text("svmlight", ".svm .svmlight .libsvm", resembles=svmlight.resembles, read=svmlight.read),
    _text(
        "Matrix Market", ".mtx", (b"%%MatrixMarket",), read=cells.read_market, shape=market.shape
    ),
    Format("a .npy array", ".npy", (b"\x93NUMPY",), open_matrix=flat.open_npy, splits=False),
    Format(
        "a sparse .npz",
        claims=flat.is_sparse_npz,
        read=flat.read_sparse_npz,
        shape=flat.sparse_npz_shape,
    ),
    _arrays("a .npz archive", ".npz", open_matrix=flat.open_npz, splits=False),
    _arrays(
        "HDF5",
        ".h5 .hdf5 .hdf .he5 .h5ad .h5mu .loom .nc .nc4 .cdf",
        (hdf5.SIGNATURE,),
        resembles=hdf5.has_user_block,
        open_matrix=layouts.open_hdf5,
    ),
    _arrays("classic netCDF", "", (b"CDF\1", b"CDF\2"), open_matrix=layouts.open_classic),
    _arrays("zarr", is_folder=zarr.is_zarr, open_matrix=layouts.open_zarr),
    Format("a Delta table", is_folder=logged.needs_deltalake, read=delta.read_table),
    _arrays("a 10x folder", is_folder=cells.samples_in, open_matrix=cells.open_folder),
    _arrays("safetensors", ".safetensors", open_matrix=flat.open_safetensors),
    Format("a file of vectors", ".fvecs .ivecs .bvecs", open_matrix=flat.open_vectors),
    Format(
        "an Excel or other workbook",
        ".xlsx .xlsm .xlsb .xls .ods",
        convert='pandas.read_excel(path).to_parquet("data.parquet")',
    ),
    Format(
        "a pickle, which can run code,",
        ".pkl .pickle .joblib",
        convert='scipy.sparse.save_npz("data.npz", x) if scipy.sparse.issparse('
        'x := joblib.load(path)) else numpy.save("data.npy", x)',
    ),
    Format(
        "a PyTorch file", ".pt .pth", convert='numpy.save("data.npy", torch.load(path).numpy())'
    ),
    Format(
        "netCDF with 64-bit data",
        convert='(d := xarray.open_dataset(path, decode_cf=False)).to_netcdf("data4.nc", encoding='
        '{k: {"_FillValue": None} for k in d.variables if "_FillValue" not in d[k].attrs})',
        signatures=(b"CDF\5",),
    ),
    Format("a MATLAB file", ".mat", convert=matlab.conversion, claims=matlab.is_matlab),
    Format(
        "an R file",
        ".rds",
        convert='arrow::write_parquet(as.data.frame(readRDS(path)), "data.parquet")',
    ),
]


# A web server's name for delimited text stands in for a suffix.
_DELIMITED_TYPES = ("text/csv", "application/csv", "text/tab-separated-values")


class ForeignFormatError(InputError):
    """The file holds data, in a format that is known and is not read."""


def format_of_folder(path: Location) -> Format | None:
    return _first(lambda each: each.is_folder and each.is_folder(path))


def format_of(path: Location) -> Format:
    if path.is_dir():
        if found := format_of_folder(path):
            return found
        if path.suffix.lower() == ".zarr":
            raise InputError(
                "it lacks the metadata of a zarr store", "copy it again, hidden files too"
            )
        raise InputError("it is a folder", "name the files in it")
    with open_bytes(path) as stream:
        head = stream.read(HEAD_BYTES)
    if not head:
        raise InputError("the file is empty", "write it again", "remove it")
    suffix = suffix_of(path)
    found = (
        _first(lambda each: each.claims and each.claims(path, head))
        or _first(lambda each: head.startswith(each.signatures))
        or _first(lambda each: suffix in each.suffixes.split())
    )
    if found is None or (found is CSV and suffix in (".txt", ".dat")):
        found = _first(lambda each: each.resembles and each.resembles(head)) or found
        if found is CSV:
            svmlight.check_unambiguous(head, repr(str(path)))
    if found is None and isinstance(path, Remote) and path.stat().media_type in _DELIMITED_TYPES:
        found = CSV
    if found is None:
        raise InputError(
            "the type of the file is unknown",
            "leave it out",
            "give it the suffix of its format, such as .parquet, .arrow, .csv, .jsonl, .npy, .npz, "
            ".h5, .svm or .mtx",
        )
    if found.convert:
        line = found.convert if isinstance(found.convert, str) else found.convert(path)
        first = ["download it"] * isinstance(path, Remote)
        first += ["decompress it"] * (path.suffix.lower() != suffix and is_compressed(path))
        before = "".join(f"{step} and " for step in first)
        raise ForeignFormatError(f"{found.name} is not read", f"{before}convert it with {line}")
    if not found.compressible and is_compressed(path):
        raise ForeignFormatError(
            f"{found.name} cannot be read through gzip or other compression", "decompress it first"
        )
    return found


def format_of_stream(head: bytes) -> Format:
    if not head:
        raise InputError("it is empty", "check the program that writes it")
    return (
        _first(lambda each: head.startswith(each.signatures))
        or _first(lambda each: each.read_stream and each.resembles and each.resembles(head))
        or CSV
    )


def _first(test: Callable[[Format], object]) -> Format | None:
    return next(filter(test, FORMATS), None)
