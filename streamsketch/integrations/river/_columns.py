"""A random projection that remembers the columns of recent features, so that a row is cheap."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from streamsketch.inputs.identity import name_ids
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.kernels.jit import uncompiled
from streamsketch.kernels.threads import new_lock
from streamsketch.numerics.arrays import Array, Matrix
from streamsketch.projection.random_projection import RandomProjection

_MOST_NAMES, _MOST_ENTRIES = 2**15, 2**20


class CachedProjection:
    """A table of each feature's column of the map, emptied when full. Threads may share it."""

    def __init__(self, n_components: int, seed: int) -> None:
        self.seed = seed
        self._map = RandomProjection(n_components, seed=seed)
        self._capacity = min(_MOST_NAMES, _MOST_ENTRIES // n_components)
        self._lock = new_lock()
        self._slots: dict[Hashable, int] = {}
        self._table = np.empty((0, n_components))
        self._last: tuple[Names, Array] = (), self._table

    def __deepcopy__(self, memo: object) -> CachedProjection:
        return CachedProjection(self._map.n_components, self.seed)

    @uncompiled()
    def project_rows(self, names: Names, rows: Matrix) -> Array:
        return self._map.transform(NamedMatrix(rows, names))

    def project_row(self, names: Names, values: Array) -> Array:
        last, columns = self._last
        if names != last:
            if len(names) > self._capacity:
                return np.asarray(self.project_rows(names, values[None])[0])
            with self._lock:
                columns = self._columns(names)
            self._last = names, columns
        projected: Array = values.dot(columns)
        return projected

    def _columns(self, names: Names) -> Array:
        try:
            slots = np.fromiter(map(self._slots.__getitem__, names), np.intp, len(names))
        except KeyError:
            self._remember(names)
            return self._columns(names)
        return self._table.take(slots, axis=0)

    @uncompiled()
    def _remember(self, names: Names) -> None:
        new = tuple(name for name in names if name not in self._slots)
        if len(self._slots) + len(new) > self._capacity:
            self._slots, new = {}, names
        start, stop = len(self._slots), len(self._slots) + len(new)
        if stop > len(self._table):
            added = min(2 * stop, self._capacity) - len(self._table)
            self._table = np.pad(self._table, ((0, added), (0, 0)))
        self._table[start:stop] = self._map._map.matrix(name_ids(new)).T
        self._map._notice(new)
        self._slots.update(zip(new, range(start, stop), strict=True))
