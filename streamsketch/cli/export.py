"""The options ``-o`` and ``--plot``: what they can write for a sketch, and writing it."""

from __future__ import annotations

import importlib
from typing import Any

from streamsketch import result_files
from streamsketch.checks import limits
from streamsketch.core import internal
from streamsketch.core.bundle import Bundle
from streamsketch.core.result import Result
from streamsketch.core.sketch import Sketch
from streamsketch.counting.count import Count
from streamsketch.counting.morris import MorrisCounter
from streamsketch.errors import SketchError, listed
from streamsketch.products.base import ProductSketch
from streamsketch.products.product import Product
from streamsketch.storage.atomic import replacing
from streamsketch.storage.locations import Location


def check(sketch: Sketch[Any] | Result, output: Location | None, plot: Location | None) -> None:
    """Refuse what cannot be written for this sketch or result, as far as its state so far tells."""
    tabular = output is not None and result_files.is_parquet(output)
    if isinstance(sketch, Bundle) and (plot or tabular):
        raise SketchError(
            "a plot or a Parquet file holds one result; choose one of "
            f"{listed(internal.members(sketch))} with --member, or write them all as .npz"
        )
    if isinstance(sketch, ProductSketch | Product) and tabular:
        shape = sketch.shape if isinstance(sketch, Product) else internal.widths(sketch)
        height, width = shape[0], shape[-1]
        what = f"the dense {height:,} x {width:,} product for Parquet"
        # The array, its table and the encoded file.
        limits.check_memory(3 * 8 * height * width, what, "write its factors as .npz")
    if plot and isinstance(sketch, MorrisCounter | Count):
        raise SketchError(f"a {type(sketch).__name__} has no spectrum to draw; drop --plot")
    if plot:
        try:
            importlib.import_module("streamsketch.display.figures")
        except ImportError as error:
            raise SketchError(str(error)) from None


def write(result: Any, output: Location | None, plot: Location | None) -> None:
    if output:
        result_files.write(result, output)
    if plot:
        with replacing(plot) as file:
            result.plot().savefig(file, format="png", dpi=150)
