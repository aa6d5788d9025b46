"""Arrays that know the names or the coordinates of their features: xarray, netCDF4, AnnData."""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from streamsketch.errors import InputError, listed, warn
from streamsketch.inputs.containers import frames
from streamsketch.inputs.containers.arrays import Array
from streamsketch.inputs.containers.base import Needed
from streamsketch.inputs.identity import plain_name
from streamsketch.inputs.keep import OBS_NAMES, after_obs_names
from streamsketch.inputs.named import Axes, Axis, Columns, NamedMatrix, Names
from streamsketch.inputs.selection import Patterns
from streamsketch.inputs.values.foreign import has, is_from
from streamsketch.inputs.values.numbers import from_array


class DataArray(Array):
    """The coordinate of its last dimension names the features, if no value of it repeats."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return has(value, "dims", "indexes", "variable")

    def open(self) -> NamedMatrix | Columns:
        array = self.value
        is_row = array.ndim == 1 and not array.dtype.names and self.feature_dims in (None, 1)
        if is_row and (labels := self._labels()):
            row = frames.labelled(from_array(array), labels)
            return dataclasses.replace(row, axes=self._parts()[2]) if row.vector else row
        return super().open()

    def slices(self, by: str, needed: Needed = list) -> Iterable[Any]:
        return [self.value] if self.value.ndim < 2 else super().slices(by)

    def _parts(self) -> tuple[Any, Names | None, Axes]:
        array, indexes = self.value, self.value.indexes
        labels = self._labels() if array.ndim >= 2 else ()
        axes = tuple(
            Axis(str(name), length, indexes[name].to_numpy() if name in indexes else None)
            for name, length in zip(array.dims, array.shape, strict=True)
        )
        inner = array.variable if array.chunks is None else array.data
        return inner, labels if 0 < len(set(labels)) == len(labels) else None, axes

    def _labels(self) -> Names:
        index = self.value.indexes.get(self.value.dims[-1])
        return () if index is None else tuple(map(_name, index.tolist()))


class Variable(Array):
    """netCDF4's. Like those of a file, its coordinates put the features in order but name none."""

    @classmethod
    def accepts(cls, value: Any) -> bool:
        return is_from(value, "netCDF4", "Variable")

    def _parts(self) -> tuple[Any, None, Axes]:
        axes = []
        for dimension in self.value.get_dims():
            found = dimension.group().variables.get(dimension.name)
            is_coordinate = found is not None and found.dimensions == (dimension.name,)
            values = np.asarray(found[:]) if is_coordinate else None
            axes.append(Axis(dimension.name, len(dimension), values))
        return self.value, None, tuple(axes)


class AnnData(Array):
    @classmethod
    def accepts(cls, value: Any) -> bool:
        return has(value, "var_names", "X")

    def _parts(self) -> tuple[Any, Names, Axes]:
        if (matrix := self.value.X) is None:
            raise InputError('this AnnData has no X; give one of its layers, as x.layers["name"]')
        if not (index := self.value.var_names).is_unique:
            repeated = listed(index[index.duplicated()].unique())
            warn(f"var_names repeats {repeated}; the repeats are named with -1, -2, ...")
            index = sys.modules["anndata.utils"].make_index_unique(index)
        return matrix, tuple(index.tolist()), ()

    def annotation(self, name: str) -> Any:
        return frames.columns_of(self.value.obs, [name]) if name in self.value.obs else None

    def annotations(self, keep: Patterns) -> Any:
        obs = self.value.obs.rename_axis(OBS_NAMES)
        return frames.columns_of(obs, after_obs_names(keep, [OBS_NAMES, *obs.columns]))


def _name(label: Any) -> Any:
    try:
        return plain_name(label)
    except InputError:  # a date, an interval or NaN
        return tuple(map(_name, label)) if isinstance(label, tuple) else str(label)
