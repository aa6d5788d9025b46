"""Type inference for the values of one key in JSON Lines."""

from __future__ import annotations

import functools
import json
import math
from typing import Any, NamedTuple

import pyarrow as pa

_DEEPEST = 8
_NOTHING = type(None)
_ARROW = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), _NOTHING: pa.float64()}


class Kind(NamedTuple):
    """Values of type ``leaf``, in lists nested ``depth`` deep. ``object`` stands for any mix."""

    leaf: type
    depth: int = 0

    @property
    def is_numeric(self) -> bool:
        return self.leaf in _ARROW

    def arrow(self) -> pa.DataType:
        kind = _ARROW.get(self.leaf, pa.string())
        for _ in range(self.depth):
            kind = pa.list_(kind)
        return kind

    def joined(self, other: Kind) -> Kind:
        for vague, definite in ((self, other), (other, self)):
            if vague.leaf is _NOTHING and vague.depth <= definite.depth:
                return definite
        if self == other:
            return self
        if self.depth == other.depth and self.is_numeric and other.is_numeric:
            return Kind(float, self.depth)
        return OTHER

    def plain(self, value: Any) -> Any:
        """A value of this kind, as Arrow takes it for the type that `arrow` gives."""
        if value is None or (self.leaf is object and isinstance(value, str)):
            return value
        if self.leaf is object:
            return json.dumps(value)
        if isinstance(value, list):
            return [self.plain(element) for element in value]
        try:
            return self.leaf(value)
        except OverflowError:
            return math.inf


NULL, OTHER = Kind(_NOTHING), Kind(object)
_SCALARS: dict[type, Kind] = {leaf: Kind(leaf) for leaf in (*_ARROW, str)}


def kind_of(value: Any, room: int = _DEEPEST) -> Kind:
    if type(value) is int and not -(2**63) <= value < 2**63:
        return _SCALARS[float]
    if type(value) is not list or not room:
        return _SCALARS.get(type(value), OTHER)
    if set(map(type, value)) == {float}:
        return Kind(float, 1)
    inner = functools.reduce(Kind.joined, {kind_of(each, room - 1) for each in value}, NULL)
    return OTHER if inner == OTHER else Kind(inner.leaf, inner.depth + 1)


def size_of(value: Any) -> int:
    """The number of features in a value, if its lists are of one length."""
    size = 1
    while isinstance(value, list) and value:
        size, value = size * len(value), value[0]
    return size
