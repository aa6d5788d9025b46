"""The steps that ``--preprocess`` names."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.cli.options import UsageError
from streamsketch.errors import InputError, SketchError, listed
from streamsketch.inputs.steps.base import Step
from streamsketch.inputs.steps.fixed import Log1p, Normalize, Select, Weight
from streamsketch.inputs.steps.learned import Idf, MostVariable, Scale
from streamsketch.io.locations import Location, location
from streamsketch.io.remote import without_credentials

# For each name: the step without a value, the step with one, and how to write it.
_FORMS: dict[str, tuple[Any, Callable[[str], Step] | None, str]] = {
    "l1": (Normalize("l1"), lambda text: Normalize("l1", float(text)), "l1, or l1=1e4"),
    "l2": (Normalize(), lambda text: Normalize("l2", float(text)), "l2, or l2=10"),
    "log1p": (Log1p(), None, "log1p, without a value"),
    "weight": (None, None, "weight=FILE.npy"),
    "select": (None, None, "select=FILE"),
    "variable": (None, lambda text: MostVariable(int(text)), "a count, as in variable=2000"),
    "scale": (Scale(), lambda text: Scale(float(text)), "scale, or a limit as in scale=10"),
    "idf": (Idf(), None, "idf, without a value"),
}


@dataclass(frozen=True)
class Given:
    """A step, the ``text`` that identifies it in a checkpoint, and the file it was read from."""

    step: Step
    text: str
    file: Location | None = None

    def __str__(self) -> str:
        return self.text


def parse(words: Sequence[str] | None) -> list[Given] | None:
    """The steps for words such as ``log1p`` and ``scale=10``."""
    return None if words is None else list(map(_given, words))


def _given(word: str) -> Given:
    name, equals, value = word.partition("=")
    if name not in _FORMS:
        cures = f"use {listed(_FORMS, len(_FORMS))}", "--missing mean"
        raise UsageError(f"--preprocess has no step {without_credentials(name)!r}", *cures)
    if value and name in ("weight", "select"):
        return _from_file(name, location(value).expanduser())
    bare, with_value, example = _FORMS[name]
    try:
        if step := (with_value and with_value(value)) if equals else bare:
            return Given(step, word)
    except ValueError:
        example += ", with a positive number"
    raise UsageError(f"--preprocess cannot read {word!r}", f"write {example}")


def _from_file(name: str, path: Location) -> Given:
    content = path.read_bytes()
    try:
        step = Weight(_array(content)) if name == "weight" else Select(_features(content))
    except SketchError as error:
        raise error.at(repr(str(path)), kind=InputError) from None
    digest = hashlib.sha256(content).hexdigest()[:16]
    return Given(step, f"{name}=(a file of digest {digest})", path)


def _array(content: bytes) -> Any:
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception:  # a damaged header raises one of several types
        raise InputError("it is no intact .npy file of numbers", "write it with np.save") from None


def _features(content: bytes) -> Any:
    """A name on each line, or a NumPy file, which may hold a mask."""
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        return _array(content)
    is_wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeError:
        raise InputError("it is not UTF-8 text", "write a name on each line, in UTF-8") from None
    return [line.strip() for line in text.replace("\r", "\n").split("\n") if line.strip()]
