"""The command's options, and its help."""

from __future__ import annotations

import argparse
import csv
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from streamsketch import __version__
from streamsketch.products.matmul import METHODS
from streamsketch.storage.tables import SUFFIXES

STDIN = "-"


class UsageError(Exception):
    """The options are wrong, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="streamsketch",
        description="Sketch matrices in files in one pass, merge the sketches, and score rows.",
    )
    parser.add_argument("--version", action="version", version=f"streamsketch {__version__}")
    parser.set_defaults(output=None, plot=None, save=None, checkpoint=None, workers=None)
    parser.set_defaults(scores=None, keep=None, accuracy=None)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    qb = command("qb", "Factor the data at low rank: a truncated SVD or, with --center, PCA.")
    qb.add_argument("--rank", type=_whole(1), required=True, metavar="K", help="components to find")
    qb.add_argument(
        "--accuracy",
        type=_fraction,
        metavar="X",
        help="read again until each singular value is within this share of itself, as in 1e-4",
    )
    _add_reading(qb)
    _add_scores(qb, "--scores")

    transform = command("transform", "Write each row's scores under a fitted model.")
    transform.add_argument(
        "model", type=_path(), metavar="MODEL", help="a saved QB or result, or what qb -o wrote"
    )
    _add_files(transform)
    _add_scores(transform, "-o", "--output", required=True)

    product = command("product", "Estimate A.T @ A or, with --targets, A.T @ B.")
    product.add_argument(
        "--size", type=_whole(1), metavar="C", help="rows to keep; required, unless exact"
    )
    product.add_argument(
        "--method",
        choices=METHODS,
        default="deflated",
        help="lowrank has the least error, deflated (the default) the least without bias, sampled "
        "keeps real rows, projected takes keyed updates, directions has a certain bound, "
        "and exact suits narrow data",
    )
    _add_names(product, "--targets", "the columns of B, written as for --features")
    _add_reading(product)

    merge = command("merge", "Merge saved sketches into one.")
    merge.add_argument(
        "sketches", nargs="+", metavar="SKETCH", help="saved sketches, or folders or globs of them"
    )
    merge.add_argument(
        "-o",
        "--output",
        dest="save",
        type=_path(),
        required=True,
        metavar="SKETCH",
        help="where to save the merged sketch",
    )

    merge.add_argument(
        "--allow-repeats", action="store_true", help="merge sketches that hold the same rows"
    )

    show = command("show", "Report a saved sketch or result.")
    show.add_argument("sketch", type=_path(), metavar="SKETCH", help="a saved sketch or result")
    show.add_argument("--member", metavar="NAME", help="show only this member of a Bundle")
    _add_results(show)

    arguments = parser.parse_args(argv)
    if arguments.command == "product" and arguments.method != "exact" and not arguments.size:
        product.error("--size is required, unless --method is exact")
    if arguments.command == "product" and arguments.scale and arguments.method != "exact":
        product.error("--scale needs --method exact")
    if arguments.keep and not arguments.scores:
        qb.error("--keep needs --scores; to leave columns out, use --exclude")
    if arguments.keep and arguments.scores.suffix.lower() == ".npy":
        raise UsageError(
            "a .npy file holds only the scores; for --keep, write .parquet, .arrow or .csv"
        )
    if arguments.workers and arguments.checkpoint:
        raise UsageError(
            "--checkpoint and --workers cannot be combined; drop one, or sketch parts of the "
            "data in separate runs with --save, and merge them"
        )
    return arguments


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="Parquet, Arrow, CSV, JSON Lines, NumPy, HDF5, AnnData, zarr, Matrix Market or other "
        "files, or folders or globs of them; - is CSV or an Arrow stream on standard input",
    )
    add("--workers", type=_whole(1), metavar="N", help="read the files in N processes")


def _add_scores(parser: argparse.ArgumentParser, *flags: str, required: bool = False) -> None:
    parser.add_argument(
        *flags,
        dest="scores",
        type=_path(*SUFFIXES),
        required=required,
        metavar="SCORES",
        help="write each row's scores as .parquet, .arrow, .csv or .npy",
    )
    _add_names(parser, "--keep", "columns to copy beside the scores, such as id,label")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_files(parser)
    add("--center", action="store_true", help="subtract each column's mean")
    add("--scale", action="store_true", help="divide each column by its standard deviation")
    _add_names(
        parser, "--features", "names or globs of the columns of A, as in a,b,'x*' (default: all "
        "numeric columns)"
    )  # fmt: skip
    _add_names(parser, "--exclude", "columns to leave out, written as for --features")
    add(
        "--missing",
        choices=("error", "zero", "skip"),
        default="error",
        help="refuse an empty cell or NaN, read it as zero, or skip its row (default: error)",
    )
    add("--seed", type=_whole(0), metavar="N", help="make the run repeatable")
    add(
        "--checkpoint",
        type=_path(),
        metavar="PATH",
        help="keep progress here, so that the same command goes on after being killed",
    )
    add("--save", type=_path(), metavar="SKETCH", help="save the sketch, for merge and show")
    _add_results(parser)


def _add_results(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=_path(".npz", ".parquet"),
        metavar="RESULT",
        help="write the result as .npz or .parquet",
    )
    add("--plot", type=_path(".png"), metavar="PNG", help="draw the spectrum (the plot extra)")
    add("--json", action="store_true", help="print JSON instead of the report")


def _add_names(parser: argparse.ArgumentParser, flag: str, summary: str) -> None:
    parser.add_argument(flag, type=_names, action="extend", metavar="NAMES", help=summary)


def _names(text: str) -> list[str]:
    """Names as a CSV header lists them.

    >>> _names('a, x*,"price, net"')
    ['a', 'x*', 'price, net']
    """
    try:
        names = next(csv.reader([text], skipinitialspace=True, strict=True))
    except csv.Error:
        names = []
    if not names or not all(names):
        raise argparse.ArgumentTypeError(
            f"expected names with commas between them, and double quotes around any that holds "
            f"a comma or a line break, not {text!r}"
        )
    return names


def _whole(least: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"expected a whole number of at least {least}, not {text!r}"
            )
        return int(text)

    return whole


def _fraction(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"expected a number between 0 and 1, not {text!r}")
    return value


def _path(*suffixes: str) -> Callable[[str], Path]:
    def path(text: str) -> Path:
        if text == STDIN or not os.path.basename(text):
            raise argparse.ArgumentTypeError(f"expected the path of a file, not {text!r}")
        if suffixes and Path(text).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{text!r} must end in {' or '.join(suffixes)}")
        return Path(os.path.expanduser(text))

    return path
