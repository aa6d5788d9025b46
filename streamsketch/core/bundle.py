"""Several sketches over one pass."""

from __future__ import annotations

from typing import Any

from streamsketch.core.composite import Composite
from streamsketch.core.sketch import Sketch
from streamsketch.errors import SketchError, listed
from streamsketch.inputs.reader import Reader


class Bundle(Composite[dict[str, Any]]):
    """Several sketches that are fed, merged and saved as one.

    Each batch is converted and validated once for all members that read it alike, and a batch
    that any member refuses reaches none. ``B`` goes to the products only. An empty counter with
    no input settings of its own takes those of the first other member.

    Parameters
    ----------
    **sketches
        The members, by name. The bundle updates these very objects; ``bundle[name]`` gives one.

    Examples
    --------
    >>> import streamsketch as ss
    >>> bundle = ss.Bundle(gram=ss.ExactProduct(), pca=ss.QB(1, center=True, seed=0))
    >>> bundle.update([[1, 2], [3, 4], [5, 6]])
    >>> bundle.finalize()["pca"].mean
    array([3., 4.])
    """

    def __init__(self, /, **sketches: Sketch[Any]) -> None:
        if not sketches:
            raise SketchError("a Bundle needs a sketch, as in Bundle(pca=QB(10))")
        for name, sketch in sketches.items():
            if not isinstance(sketch, Sketch):
                raise SketchError(f"member {name!r} is a {type(sketch).__name__}, not a sketch")
        every = [leaf for sketch in sketches.values() for leaf in leaves(sketch)]
        if len(set(every)) < len(every):
            raise SketchError("one sketch is in the Bundle twice; give each name its own")
        followers: list[Any] = [
            sketch
            for sketch in sketches.values()
            if sketch._reads_like_others and sketch._readers() == [Reader()]
            if not sketch.count
        ]
        readers = [leaf._readers()[0] for leaf in every if leaf not in followers] or [Reader()]
        if len({reader.by for reader in readers}) > 1:
            raise SketchError('members differ in by; give all by="rows" or all by="columns"')
        if len({reader.feature_dims for reader in readers}) > 1:
            raise SketchError("members differ in feature_dims; give all the same value")
        for follower in followers:
            follower._reader = readers[0]
        super().__init__(sketches)

    def __getitem__(self, name: str) -> Any:
        if name not in self._members:
            raise KeyError(f"no member is named {name!r}; there are {listed(self._members)}")
        return self._members[name]

    def finalize(self) -> dict[str, Any]:
        """Each member's result, by name."""
        self._require_data()
        return {name: member.finalize() for name, member in self._members.items()}

    def _settings(self) -> dict[str, Any]:
        return {"the members": sorted(self._members)}

    def _call(self) -> str:
        members = (f"{name}={member._call()}" for name, member in self._members.items())
        return f"Bundle({', '.join(members)})"


def leaves(sketch: Sketch[Any]) -> list[Sketch[Any]]:
    return sketch._leaves()
