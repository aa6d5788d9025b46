"""Classic netCDF. SciPy parses the header, and the values are read from where it says they lie."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamsketch.io.stored.base import HeaderReader, RawFile, Stored, c_strides
from streamsketch.io.stored.tree import Node


class _ClassicVariable(NamedTuple):
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    array: Stored


def open_root(file: RawFile) -> ClassicNode:
    from scipy.io import netcdf_file  # Slow to import.

    class Header(netcdf_file):  # type: ignore[misc]
        """SciPy's reader would load or map every variable, and can map only a local file."""

        def __init__(self) -> None:
            self.__dict__.update(fp=HeaderReader(file.file), dimensions={}, _dims=[])
            self._read()

        def _read_gatt_array(self) -> None:
            self.__dict__["attributes"] = self._read_att_array()

        def _read_var_array(self) -> None:
            self.fp.read(4)  # The list's tag.
            self.__dict__["entries"] = [self._read_var() for _ in range(self._unpack_int())]

        def __del__(self) -> None:
            """The file is the caller's to close."""

    header = Header()
    return ClassicNode("", header.attributes, _variables(file, header.entries, header._recs))


def _variables(file: RawFile, entries: list[Any], records: int) -> dict[str, _ClassicVariable]:
    """The variables on the unlimited dimension are interleaved, one record of each in turn."""
    growing = [
        (int(begin), size * math.prod(shape[1:]))
        for _, _, shape, _, _, size, _, begin, _ in entries
        if shape[:1] == (None,)
    ]
    # Each is padded to four bytes, unless it is the only one.
    step = sum(size + -size % 4 * (len(growing) > 1) for _, size in growing)
    if records == -1 and step:  # The writer was streaming, and could not go back to count.
        records = (file.size - growing[0][0]) // step
    variables = {}
    for name, dimensions, shape, attributes, _, _, code, begin, _ in entries:
        dtype, grows = np.dtype("S1" if code == ">c" else code), shape[:1] == (None,)
        shape = (records, *shape[1:]) if grows else shape
        strides = (step, *c_strides(shape[1:], dtype)) if grows else None
        array = file.array(int(begin), shape, dtype, strides)
        variables[_utf8(name)] = _ClassicVariable(tuple(map(_utf8, dimensions)), attributes, array)
    return variables


def _utf8(name: str) -> str:
    return name.encode("latin1").decode(errors="replace")  # SciPy takes names for Latin-1.


class ClassicNode(Node):
    """The file itself if it has no ``name``, and otherwise one of its ``variables``."""

    def __init__(
        self, name: str, attributes: Mapping[str, Any], variables: dict[str, _ClassicVariable]
    ) -> None:
        self.name = self.identity = name
        self.is_group = not name
        self.attributes = attributes
        self.variables = variables

    def children(self) -> Iterator[ClassicNode]:
        return filter(None, map(self.child, self.variables))

    def child(self, name: str) -> ClassicNode | None:
        if not name or name not in self.variables:
            return None
        return ClassicNode(name, self.variables[name].attributes, self.variables)

    def could_be_matrix(self) -> bool:
        return len(self.open().shape) >= 2 and self.open().dtype.kind != "S"

    def open(self, may_be_blank: bool = False) -> Stored:
        return self.variables[self.name].array

    def is_netcdf(self) -> bool:
        return True

    def dimension(self, place: int) -> tuple[str, ClassicNode | None]:
        name = self.variables[self.name].dimensions[place]
        return name, self.child(name)
