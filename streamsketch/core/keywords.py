"""The keywords that matrix sketches share, declared and documented once.

A constructor takes them as ``**shared: Unpack[Seeded]``, which editors and mypy follow. `spell_out`
puts them into the signature and the docstring, for ``help``.
"""

from __future__ import annotations

import inspect
import re
import typing
from typing import Any, Literal, TypedDict

from streamsketch.numerics.randomness import Seed

Precision = Literal["auto", "double", "single"]


class Inputs(TypedDict, total=False):
    by: Literal["rows", "columns"]
    features: Any
    targets: Any
    exclude: Any
    missing: Literal["error", "zero", "skip", "mean"]
    feature_dims: int | None
    preprocess: Any


class Centered(Inputs, total=False):
    center: bool


class SeededInputs(Inputs, total=False):
    seed: Seed


class Seeded(Centered, SeededInputs, total=False):
    pass


# Each one's default and meaning.
SHARED: dict[str, tuple[Any, str]] = {
    "seed": (None, "An int, a NumPy ``Generator`` or ``SeedSequence``; by default fresh entropy."),
    "by": ("rows", '``"rows"`` or ``"columns"``: which of the two are the observations.'),
    "features": (None, "Names or glob patterns of the columns that form A; by default all."),
    "targets": (None, "Names or glob patterns of the columns that form B. They are not features."),
    "exclude": (None, "Names or glob patterns of columns to leave out, which need not be numeric."),
    "feature_dims": (
        None,
        "How many of an array's last axes hold the features, such as 2 for maps.",
    ),
    "center": (False, "Subtract each feature's mean, in the same pass."),
    "missing": (
        "error",
        'A NaN or null is an ``"error"``, a ``"zero"``, its ``"mean"``, or a row to ``"skip"``.',
    ),
    "preprocess": (None, "Steps from `streamsketch.preprocessing`, applied to A in their order."),
}


def spell_out(cls: Any) -> tuple[str, ...] | None:
    """Show the shared keywords that the class's own constructor takes, and return their names."""
    if (init := vars(cls).get("__init__")) is None:
        return None
    signature = inspect.signature(init)
    *own, last = signature.parameters.values()
    hint = typing.get_type_hints(init).get(last.name) if last.kind is last.VAR_KEYWORD else None
    if typing.get_origin(hint) is not typing.Unpack:
        return None
    (group,) = typing.get_args(hint)
    names = tuple(name for name in SHARED if name in group.__annotations__)
    types = {name: group.__annotations__[name].__forward_arg__ for name in names}
    init.__signature__ = signature.replace(
        parameters=own
        + [
            last.replace(name=n, kind=last.KEYWORD_ONLY, default=SHARED[n][0], annotation=types[n])
            for n in names
        ]
    )
    if cls.__doc__:
        entries = "".join(f"{name}\n    {SHARED[name][1]}\n" for name in names)
        parts = re.split(r"\n(?=Examples\n)", inspect.cleandoc(cls.__doc__), maxsplit=1)
        cls.__doc__ = "\n".join([parts[0] + entries, *parts[1:]])
    return names
