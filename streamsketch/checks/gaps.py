"""The remedies for a missing value, which depend on more than the reader that finds it knows.

A zero in centered data is an outlier wherever the mean is far from zero, and a few of them can take
over the first component. So whoever knows that the data is centered replaces the usual remedy.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from streamsketch.errors import Explained, InputError, Phrase

IN_MEMORY = Phrase("build the sketch with {missing:zero} or {missing:skip}", "fill or skip")
# For gaps that no mean can fill: B has no steps, and a null map has no keys.
SKIP_FIRST = Phrase("build the sketch with {missing:skip} or {missing:zero}", "skip or fill")
UNSTORED = Phrase("if the cells that a sparse column does not store are zeros, use {missing:zero}")
_IN_FILES = Phrase('use {missing:zero} or "skip"', "fill or skip in files")
FOR_FILES = ("fill it in", _IN_FILES, Phrase("leave the column out with {features}"))

_LEARN_MEANS = Phrase(
    'use {missing:mean} (with factorize or an engine, which learn the means) or "skip"',
    "learn means",
)
_LEARN_ELSEWHERE = Phrase(
    "use {missing:skip}, or preprocess=preprocessing.fit([FillMean()], other_rows) "
    "with the same options for reading, to fill in means",
    "learn means elsewhere",
)
_REPLACED = {remedy.topic for remedy in (IN_MEMORY, _IN_FILES, _LEARN_MEANS, _LEARN_ELSEWHERE)}


def for_centered(error: InputError, again: bool) -> Explained:
    """The error with the remedy for centered data. ``again``: the source can be read again."""
    better = _LEARN_MEANS if again else _LEARN_ELSEWHERE
    if _REPLACED.isdisjoint(remedy.topic for remedy in error.remedies):
        return error
    return error.with_remedies(*(better if r.topic in _REPLACED else r for r in error.remedies))


@contextlib.contextmanager
def advice(centered: bool, again: bool) -> Iterator[None]:
    """Apply `for_centered` to an error in this block, if the data is centered."""
    try:
        yield
    except InputError as error:
        if centered and (better := for_centered(error, again)) is not error:
            raise better from None
        raise
