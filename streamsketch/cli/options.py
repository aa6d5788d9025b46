"""The command's options, and its help."""

from __future__ import annotations

import argparse
import contextlib
import csv
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from streamsketch import __version__
from streamsketch.errors import Explained, InputError
from streamsketch.io.locations import Location, Remote, location
from streamsketch.io.urls import WEB, without_credentials
from streamsketch.products.matmul import SCALING
from streamsketch.products.product import METHODS
from streamsketch.storage.tables import SUFFIXES

STDIN = "-"
# Every other option shapes the sketch, and so must not change while a checkpoint lives.
_FREE = {"files", "workers", "checkpoint", "save", "output", "plot", "json", "top", "scores"}
_STYLE = ("whiten", "normalize", "float32", "as_list", "residual")  # these affect only the scores


class UsageError(Explained):
    """The options are wrong, whatever the files hold."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later option shares it.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        # argparse quotes unknown arguments, which may be URLs with credentials.
        message = re.sub(r"\w+://[^\s']+", lambda url: without_credentials(url[0]), message)
        raise UsageError(message, f"see {self.prog} --help")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="streamsketch",
        description="Sketch matrices in files in one pass, merge the sketches, and score rows.",
    )
    parser.add_argument("--version", action="version", version=f"streamsketch {__version__}")
    parser.set_defaults(output=None, plot=None, save=None, checkpoint=None, workers=None)
    parser.set_defaults(scores=None, keep=None, accuracy=None, top=None, group_by=None)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    qb = command("qb", "Factor the data at low rank: a truncated SVD or, with --center, PCA.")
    qb.add_argument("--rank", type=_whole(1), required=True, metavar="K", help="components to find")
    summary = (
        "read again until each singular value is within this share of itself, as in 1e-4; "
        "--checkpoint, --save and --sample apply only to the first pass, and --workers to all"
    )
    qb.add_argument("--accuracy", type=_fraction, metavar="X", help=summary)
    summary = (
        "adaptive (the default) lets the data choose, exact gives the true SVD at any width that "
        "fits in memory, and oblivious has a bound in advance but is less accurate"
    )
    qb.add_argument("--method", choices=("adaptive", "exact", "oblivious"), help=summary)
    summary = (
        "further directions to hold; by default a third of the rank (all of it for oblivious), "
        "and at least 10"
    )
    qb.add_argument("--oversample", type=_whole(0), metavar="P", help=summary)
    summary = "multiply only about this share of the rows, as in 0.05: faster, and less accurate"
    qb.add_argument("--sample", type=_share, metavar="X", help=summary)
    _add_reading(qb)
    _add_scores(qb, "--scores")

    transform = command("transform", "Write each row's scores under a fitted model.")
    summary = "a saved QB, Ridge, Factorization, Completion or LinearModel, or what qb -o wrote"
    _add_path(transform, "model", "MODEL", summary)
    _add_files(transform)
    _add_scores(transform, "-o --output", required=True)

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
        "and exact suits narrow data; only deflated, lowrank and exact take --scale",
    )
    _add_names(product, "--targets", "the columns of B, written as for --features")
    _add_top(product)
    _add_reading(product)

    merge = command("merge", "Merge saved sketches into one.")
    summary = "saved sketches or tables of groups, or folders or globs of them; not results"
    merge.add_argument("sketches", nargs="+", metavar="SKETCH", help=summary)
    summary = (
        "where to save the merged sketch; it may be an input, for a running total; for groups, "
        "a .parquet path gets a table"
    )
    _add_path(merge, "-o --output", "SKETCH", summary, dest="save", required=True)
    _add_names(merge, "--group-by", "roll groups up to these of their key columns")
    summary = "merge sketches that hold the same rows, such as a total and a part: they count twice"
    merge.add_argument("--allow-repeats", action="store_true", help=summary)

    show = command("show", "Report a saved sketch or result.")
    summary = "a saved sketch or result, a table of groups, or what qb -o wrote"
    _add_path(show, "sketch", "SKETCH", summary)
    summary = "show only this member of a Bundle, which needs it for --plot and for .parquet"
    show.add_argument("--member", metavar="NAME", help=summary)
    _add_top(show)
    _add_results(show)

    arguments = parser.parse_args(argv)
    if arguments.command == "product" and arguments.method != "exact" and not arguments.size:
        product.error("--size is required, unless --method is exact")
    if arguments.command == "product" and arguments.scale and arguments.method not in SCALING:
        product.error("--scale needs --method deflated, lowrank or exact")
    if getattr(arguments, "sample", None) not in (None, 1) and arguments.method == "oblivious":
        qb.error("--method oblivious needs every row, and so takes no --sample")
    if arguments.group_by:
        refuse_with_groups(arguments)
    if arguments.keep and not arguments.scores:
        qb.error("--keep needs --scores; to leave columns out, use --exclude")
    for name in _STYLE:
        if getattr(arguments, name, None) and not arguments.scores:
            qb.error(f"--{name.replace('_', '-')} is about scores, and needs --scores")
    if getattr(arguments, "as_list", None) and arguments.scores.suffix.lower() in (".npy", ".csv"):
        raise UsageError("that file holds no lists", "for --as-list, write .parquet or .arrow")
    if arguments.keep and arguments.scores.suffix.lower() == ".npy":
        raise UsageError(
            "a .npy file holds only the scores", "for --keep, write .parquet, .arrow or .csv"
        )
    if getattr(arguments, "by", None) == "columns":
        for name in ("keep", "targets", "weights", "entries", "group_by"):
            if getattr(arguments, name, None):
                raise UsageError(
                    f"--{name.replace('_', '-')} names columns of a table, and needs --by rows",
                    "drop it",
                )
        if arguments.feature_dims:
            cure = "put the observations' axes first, and drop --by"
            raise UsageError("--feature-dims needs --by rows", cure)
    for name in ("keep", "weights", "feature_dims", "group_by"):
        if getattr(arguments, name, None) and getattr(arguments, "entries", None):
            raise UsageError(
                "--entries makes rows that have only their key and their entries, so "
                f"--{name.replace('_', '-')} does not apply",
                "drop it",
            )
    if isinstance(arguments.checkpoint, Remote):
        raise UsageError("--checkpoint is written often, and must be local", "give a path on disk")
    if arguments.workers and arguments.checkpoint:
        raise UsageError(
            "--checkpoint and --workers cannot be combined",
            "drop one",
            "sketch parts of the data in separate runs with --save, and merge them",
        )
    own = commands.choices[arguments.command]
    shaping = [name for name in vars(arguments) if name not in {*_FREE, *_STYLE}]
    arguments.defaults = {name: own.get_default(name) for name in shaping}
    return arguments


def refuse_with_groups(arguments: argparse.Namespace) -> None:
    for name in ("scores", "plot", "accuracy", "output", "top", "member"):
        if getattr(arguments, name, None):
            raise UsageError(
                f"--{name} is for a single result, and each group has its own",
                "drop it, and get the groups' results with --json",
                "open the saved groups in Python",
            )


def _add_files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        metavar="FILE",
        help="Parquet, Arrow, CSV, JSON Lines, NumPy, HDF5, AnnData, zarr, Matrix Market or other "
        "files, or folders, globs or URLs of them, each given once; FILE::name picks an array; "
        "- is CSV, JSON Lines or an Arrow stream on standard input",
    )
    add(
        "--entries",
        type=_entries,
        metavar="ROW,COLUMN[,VALUE]",
        help="the files are a long table, with a line for each entry of the matrix, in any order; "
        "it is sorted in one process, and again when a run goes on from a checkpoint; not with "
        "--keep, --weights, --group-by, --by columns or --feature-dims",
    )
    add("--workers", type=_whole(1), metavar="N", help="read the files in N processes")


def _add_scores(parser: argparse.ArgumentParser, flags: str, required: bool = False) -> None:
    summary = "write each row's scores as .parquet, .arrow, .csv or .npy"
    _add_path(parser, flags, "SCORES", summary, *SUFFIXES, dest="scores", required=required)
    summary = "columns to copy beside the scores, such as id,label; qb leaves them out of the fit"
    _add_names(parser, "--keep", summary)
    add = parser.add_argument
    add("--whiten", action="store_true", help="give each component's scores unit variance")
    add("--normalize", action="store_true", help="then give each row's scores unit length")
    add("--float32", action="store_true", help="write the scores as float32")
    add("--as-list", metavar="NAME", help="write the scores as one list column of this name")
    add("--residual", action="store_true", help="add each row's distance from the model")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_files(parser)
    add(
        "--by",
        choices=("rows", "columns"),
        default="rows",
        help="whether each row or each column of a matrix file is an observation (default: rows); "
        "by columns, a product is A @ A.T, and tables, --targets and --keep are refused",
    )
    add(
        "--feature-dims",
        type=_whole(1),
        metavar="N",
        help="how many of an array's last axes hold the features: 2 for (time, lat, lon)",
    )
    add("--center", action="store_true", help="subtract each column's mean")
    summary = "divide each column by its standard deviation, or by 1 if it is constant"
    add("--scale", action="store_true", help=summary)
    summary = (
        "names or globs of the columns of A, as in a,b,'x*'; by default the numeric columns that "
        "are not targets, which leaves out a text column of only nulls and, unless --missing is "
        "zero or mean, a column that is empty throughout a CSV file"
    )
    _add_names(parser, "--features", summary)
    _add_names(parser, "--exclude", "columns of any type to leave out, written as for --features")
    add(
        "--missing",
        choices=("error", "zero", "mean", "skip"),
        default="error",
        help="refuse an empty cell or NaN, read it as zero or as its column's mean (which takes "
        "one more pass), or skip its row (default: error)",
    )
    add(
        "--preprocess",
        type=_names,
        action="extend",
        metavar="STEPS",
        help="steps to apply to each row, in order, as in l1=1e4,log1p,variable=2000,scale=10; "
        "the others are l2, idf, weight=FILE.npy and select=FILE, whose file has a name on each "
        "line or is a .npy mask",
    )
    add("--weights", metavar="NAME", help="the column that weighs the rows, and is no feature")
    summary = (
        "make a sketch for each value of these columns (exact names, not globs); --save to "
        ".parquet writes a table; not with --scores, --plot, --accuracy, --top or -o"
    )
    _add_names(parser, "--group-by", summary)
    summary = "make the run repeatable; the products directions and exact use no randomness"
    add("--seed", type=_whole(0), metavar="N", help=summary)
    summary = "keep progress here, so that the same command goes on after being killed"
    _add_path(parser, "--checkpoint", "PATH", summary)
    _add_path(parser, "--save", "SKETCH", "save the sketch, for merge and show")
    _add_results(parser)


def _add_top(parser: argparse.ArgumentParser) -> None:
    summary = "list the product's N largest entries: if centered, covariances or correlations"
    parser.add_argument("--top", type=_whole(1), metavar="N", help=summary)


def _add_results(parser: argparse.ArgumentParser) -> None:
    summary = "write the result as .npz or .parquet"
    _add_path(parser, "-o --output", "RESULT", summary, ".npz", ".parquet")
    summary = (
        "draw the spectrum and, if the features have two axes, the leading maps; it needs the "
        "plot extra, and is not for counters"
    )
    _add_path(parser, "--plot", "PNG", summary, ".png")
    parser.add_argument("--json", action="store_true", help="print JSON instead of the report")


def _add_path(
    parser: argparse.ArgumentParser, flags: str, label: str, summary: str, *ends: str, **more: Any
) -> None:
    """An argument that names one file, whose suffix must be among any ``ends``."""

    def path(text: str) -> Location:
        try:
            found = location(os.path.expanduser(text))
        except InputError as error:  # for another type of error, argparse prints the whole URL
            raise argparse.ArgumentTypeError(error) from None
        shown = str(found) if isinstance(found, Remote) else text
        if text == STDIN or not (os.path.basename(text) or text.startswith(WEB)):
            raise argparse.ArgumentTypeError(f"expected the path of a file, not {shown!r}")
        if ends and found.suffix.lower() not in ends:
            raise argparse.ArgumentTypeError(f"{shown!r} must end in {' or '.join(ends)}")
        return found

    parser.add_argument(*flags.split(), type=path, metavar=label, help=summary, **more)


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


def _entries(text: str) -> list[str]:
    if len(names := _names(text)) not in (2, 3) or len(set(names)) < len(names):
        raise argparse.ArgumentTypeError(
            f"expected two or three different columns, as in user,item,rating, not {text!r}"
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


def _share(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) <= 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number above 0 and up to 1, not {text!r}")


def _fraction(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number between 0 and 1, not {text!r}")
