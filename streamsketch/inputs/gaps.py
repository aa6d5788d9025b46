"""What to advise for a missing value, which depends on more than the reader that finds it knows.

A zero in centered data is an outlier wherever the mean is far from zero, and a few of them can take
over the first component. So whoever knows that the data is centered replaces the usual advice.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from streamsketch.errors import InputError, worded


def in_memory() -> str:
    return worded(
        "build the sketch with {missing:zero} or {missing:skip}", "use {missing:zero} or skip"
    )


def skip_first() -> str:
    """For gaps that no mean can fill: B has no steps, and a null map has no keys."""
    return worded(
        "build the sketch with {missing:skip} or {missing:zero}", "use {missing:skip} or zero"
    )


def for_files() -> str:
    return f"fill it in, {_in_files()}, " + worded("or leave the column out with {features}")


def _in_files() -> str:
    return worded('use missing="zero" or "skip"', "use --missing zero or skip")


def _with_means(again: bool) -> str:
    if again:
        return worded(
            'use missing="mean" (with factorize or an engine, which learn the means) or "skip"',
            "use --missing mean or skip",
        )
    return worded(
        'use missing="skip", or preprocess=preprocessing.fit([FillMean()], other_rows) '
        "to fill in means",
        "use --missing skip, or --missing mean on a file",
    )


def for_centered(error: InputError, again: bool) -> InputError:
    """The error with the advice for centered data. ``again``: the source can be read again."""
    message = str(error)
    for usual in (in_memory(), _in_files(), _with_means(True), _with_means(False)):
        if usual in message:
            return InputError(message.replace(usual, _with_means(again)))
    return error


@contextlib.contextmanager
def advice(centered: bool, again: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if centered and (better := for_centered(error, again)) is not error:
            raise better from None
        raise
