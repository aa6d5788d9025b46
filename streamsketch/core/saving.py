"""What sketches and results share: they travel as a versioned tree of plain values and arrays."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Self

from streamsketch.errors import FormatError
from streamsketch.io.atomic import write_atomically
from streamsketch.io.locations import PathOrURL
from streamsketch.storage import archive
from streamsketch.storage.migrations import migrated
from streamsketch.storage.trees import Tree

Restore = Callable[[Tree], Any]
_KINDS: dict[str, type[Savable]] = {}


class Savable:
    """Defining a subclass is what lets `unpickle` build it, by its name."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _KINDS.setdefault(cls.__name__, cls)

    def to_bytes(self) -> bytes:
        """All of it in the saved format, which `from_bytes` opens."""
        return archive.pack(self._saved())

    def save(self, path: PathOrURL) -> None:
        """Write it to a ``path`` or URL, for `load`. A crash leaves any older file there whole."""
        write_atomically(path, self.to_bytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (archive.FORMAT_VERSION, self._saved())

    def _saved(self) -> Tree:
        return {"type": type(self).__name__} | self._to_tree()

    def _to_tree(self) -> Tree:
        """Everything, as JSON values and arrays. The arrays are not copies."""
        raise NotImplementedError

    @classmethod
    def _from_tree(cls, tree: Tree, restore: Restore) -> Self:
        """Undo `_to_tree`. ``restore`` does the same for an object inside this one."""
        raise NotImplementedError

    @classmethod
    def _from_saved(cls, tree: Tree, restore: Restore) -> Self:
        """Undo `_saved`."""
        return cls._from_tree(tree, restore)


def unpickle(version: int, tree: Tree) -> Any:
    """Rebuild a sketch or a result from its ``tree``, which is in that ``version`` of the format.

    Pickles name this function, and there is no need to call it.
    """
    archive.check_version(version)
    kind = _KINDS.get(tree["type"])
    if kind is None or inspect.isabstract(kind):
        raise FormatError(f"the sketch type {tree['type']!r} is unknown", "upgrade streamsketch")
    return kind._from_saved(migrated(version, tree), lambda inner: unpickle(version, inner))


unpickle.__module__ = "streamsketch"  # so that pickles hold no private name
