"""The errors and the warning that streamsketch gives, with their causes and remedies as data.

``str(error)`` is the message for a programmer. Another interface, such as the command, words the
same data in its own terms with `Explained.worded`.
"""

from __future__ import annotations

import contextlib
import copy
import os
import string
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

_PACKAGE = os.path.dirname(__file__) + os.sep


class Setting(NamedTuple):
    """An argument of the library that a message mentions, and the value to give it, if any.

    It is ``bare`` where the message uses its name as a noun, as in "exclude leaves no feature".
    """

    name: str
    value: str | None = None
    bare: bool = False

    def __str__(self) -> str:
        if self.bare:
            return self.name + (f" {self.value}" if self.value else "")
        is_text = self.value not in (None, "True")
        return f'{self.name}="{self.value}"' if is_text else f"{self.name}={self.value or ''}"


class Phrase:
    """Words in which the settings stand apart, so that each interface can spell them.

    In the template, ``{name}`` is a `Setting`, ``{name:value}`` one with a value, and ``{name!s}``
    a bare one. A name among the ``facts`` is replaced by that fact, which is never interpreted:
    that is how a user's own text gets in. An interface may have other words for a whole ``topic``.

    >>> cure = Phrase("use {missing:zero}, or drop {column} with {exclude}", column="{x}")
    >>> print(cure)
    use missing="zero", or drop {x} with exclude=
    >>> [setting.name for setting in cure.settings]
    ['missing', 'exclude']
    """

    def __init__(self, template: str, /, topic: str = "", **facts: object) -> None:
        self.topic, self.facts = topic, {name: _plain(fact) for name, fact in facts.items()}
        self.parts: list[Words | Setting] = []
        for text, name, value, bare in string.Formatter().parse(template):
            self.parts.append(text)
            if name is not None:
                self.parts.append(self.facts.get(name, Setting(name, value or None, bool(bare))))

    def __str__(self) -> str:
        return "".join(map(str, self.parts))

    def __repr__(self) -> str:
        return f"Phrase({str(self)!r})"

    def __add__(self, other: Words) -> Phrase:
        return Phrase("{first}{second}", first=self, second=other)

    def __radd__(self, other: str) -> Phrase:
        return Phrase("{first}{second}", first=other, second=self)

    @property
    def settings(self) -> Iterator[Setting]:
        for part in self.parts:
            if not isinstance(part, str):
                yield from part.settings if isinstance(part, Phrase) else [part]


Words = str | Phrase


def _plain(fact: object) -> Words | Setting:
    return fact if isinstance(fact, Phrase | Setting) else str(fact)


class Explained(Exception):
    """An exception with a ``cause``, the ``places`` where it arose, and its ``remedies``.

    The places run from the outermost in, as a file and then a column. Any one remedy will do.
    """

    def __init__(self, cause: Words = "", *remedies: Words) -> None:
        self.places: tuple[Words, ...] = ()
        self.cause = cause
        self.remedies = tuple(r if isinstance(r, Phrase) else Phrase("{r}", r=r) for r in remedies)
        self.args = (self.worded(str),)

    def worded(self, say: Callable[[Words], str]) -> str:
        """The message, with each part put into words by ``say``. A remedy put as "" is left out.

        >>> InputError("it is empty", "fill it", "remove it").at("'a.csv'").worded(str)
        "'a.csv': it is empty; fill it, or remove it"
        """
        message = ": ".join(map(say, (*self.places, self.cause)))
        if not (cures := list(filter(None, map(say, self.remedies)))):
            return message
        return f"{message}; {', '.join([*cures[:-1], 'or ' * (len(cures) > 1) + cures[-1]])}"

    def at(self, *places: Words, kind: type[Explained] | None = None) -> Explained:
        """A copy that also names these outer places, and is of another ``kind`` if one is given."""
        return self._changed(kind, places=(*places, *self.places))

    def with_remedies(self, *remedies: Words) -> Explained:
        """A copy with these remedies in place of its own."""
        return self._changed(None, remedies=Explained("", *remedies).remedies)

    def _changed(self, kind: type[Explained] | None, **fields: object) -> Explained:
        changed = copy.copy(self) if kind is None else kind()
        vars(changed).update(vars(self), **fields)
        changed.args = (changed.worded(str),)
        return changed


class SketchError(Explained, ValueError):
    """Base of every error that streamsketch raises. It is a ``ValueError``.

    Attributes
    ----------
    cause
        What is wrong. ``str(cause)`` gives its text.
    remedies
        A tuple of things to do, of which any one will do. ``str`` gives each one's text.
    """


class InputError(SketchError):
    """A batch or a file was refused. The sketch is as it was before that batch."""

    def in_batch(self, origin: str | None, start: int = 0) -> Explained:
        """A copy that names the file, if any, and the place of a batch after the first."""
        places = [repr(origin)] if origin else []
        places += [f"the batch that starts at observation {start:,}"] if start else []
        return self.at(f"in {', '.join(places)}") if places else self.at()


class MergeError(SketchError):
    """Two sketches cannot be merged. Both are as they were."""


class FormatError(SketchError):
    """The bytes are not an intact sketch that this release can open."""


class SketchWarning(Explained, UserWarning):
    """What was asked for is allowed, and has been done, but is probably a mistake.

    It is a ``UserWarning``, and has a ``cause`` and ``remedies`` as `SketchError` does.
    """


def warn(cause: Words, *remedies: Words) -> None:
    """Give a `SketchWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(SketchWarning(cause, *remedies), stacklevel=level)


def listed(names: Iterable[object], most: int = 6) -> str:
    """Quote the first few names for a message, with control characters escaped.

    >>> listed("abcd", most=2)
    "'a', 'b' and 2 more"
    """
    every = list(names)
    shown = ", ".join(repr(str(name) if isinstance(name, str) else name) for name in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most:,} more"
