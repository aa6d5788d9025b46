"""What all steps share: they are immutable values that are saved as data."""

from __future__ import annotations

import dataclasses
import hashlib
import types
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch.errors import FormatError, InputError, SketchError
from streamsketch.inputs.features import Features
from streamsketch.inputs.named import NamedMatrix, Names
from streamsketch.inputs.steps.cells import Cells
from streamsketch.inputs.steps.statistics import FeatureStatistics, Statistic
from streamsketch.numerics.arrays import Array, read_only
from streamsketch.storage import archive
from streamsketch.storage.trees import Tree, array_like, from_names, require, to_names

_KINDS: dict[str, type[Step]] = {}
_LONGEST_REPR = 60


@dataclass(frozen=True, eq=False, repr=False)
class Step(ABC):
    """The base class of the steps, for annotations and ``isinstance``.

    A step changes a copy of every row. Steps are immutable, and two are equal if their arguments
    are, and all that they have learned. If a step drops columns that had no names, a result's
    ``features`` holds the numbers of those that are left. If it refuses a value, the error names
    the row, the feature and the step.

    Notes
    -----
    **Learning.** A step that has learned has ``features``, which are those that earlier steps let
    through, and arrays with an entry for each. They do not depend on batches, order or workers, up
    to rounding.

    **Passes.** `MostVariable` and `Scale` learn in one pass, and so do `FillMean`, `Idf` and
    `Scale` with only `Weight` or `Select` between them. A step needs a further pass if its input
    cannot be worked out from the statistics before it, as in ``[Idf(), Normalize(), Scale()]``. A
    result's ``passes`` includes these passes, but ``power`` and ``max_passes`` do not.

    **Dicts.** A key that a dict lacks is zero, and not missing. When rows are scored, keys that
    the model does not know are dropped before the steps, and do not count towards a row's norm.

    **Keyed updates** add up parts of a row, so they take only the linear steps, `Weight` and
    `Select`.
    """

    # Whether the step commutes with adding rows up, as keyed updates do.
    linear: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)

    @property
    def learned(self) -> bool:
        """False if the step has yet to learn from data."""
        return True

    @property
    def carries(self) -> Statistic:
        """The statistics of the step's output that `carry` can work out from those of its input.

        A later step that needs only these learns in the same pass as an earlier one.
        """
        return Statistic.NONE

    def carry(self, statistics: FeatureStatistics) -> FeatureStatistics:
        return statistics

    @abstractmethod
    def apply(self, cells: Cells) -> None:
        """Change the rows, or raise ``cells.refusal(...)``."""

    def to_tree(self) -> Tree:
        own = {f.name: _saved(getattr(self, f.name)) for f in dataclasses.fields(self) if f.init}
        return {"type": type(self).__name__} | own

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return cls(**{f.name: _restored(tree[f.name]) for f in dataclasses.fields(cls) if f.init})

    def __eq__(self, other: object) -> bool:
        return self._digest == other._digest if isinstance(other, Step) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._digest)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (archive.FORMAT_VERSION, self.to_tree())

    def __repr__(self) -> str:
        given = [(f, getattr(self, f.name)) for f in dataclasses.fields(self) if f.init]
        shown = [
            _brief(value) if f.default is dataclasses.MISSING else f"{f.name}={value!r}"
            for f, value in given
            if f.default is dataclasses.MISSING or value != f.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, **values: Any) -> None:
        """Give fields their checked values, while the step is being built."""
        vars(self).update(values)

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(repr(_fingerprint(self.to_tree())).encode()).digest()


@dataclass(frozen=True, eq=False, repr=False)
class Learning(Step):
    """A step that needs each feature's statistics, and keeps a few numbers for each."""

    needs: ClassVar[Statistic]
    numbers: ClassVar[int] = 1  # how many numbers the step keeps for each feature

    _learned: Learned | None = field(default=None, init=False)

    @property
    def learned(self) -> bool:
        return self._learned is not None

    @property
    def features(self) -> Names | None:
        """The names of the features that the step learned from, or None if they had none."""
        return self._known.features.names

    def having_learned(self, statistics: FeatureStatistics) -> Self:
        features, grid = _features_of(statistics.layout), statistics.grid
        if _are_places(statistics.layout, grid) and (grid.axes or grid.labels):
            features.raw = _features_of(grid)
        return self._with(features, np.array(self._learn(statistics), np.float64))

    def to_tree(self) -> Tree:
        known = self._learned
        learned = known and {"features": known.features.to_tree(), "values": known.values}
        return super().to_tree() | {"learned": learned}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        step = super().from_tree(tree)
        if tree["learned"] is None:
            return step
        features = Features.from_tree(tree["learned"]["features"])
        values = array_like(tree["learned"]["values"], np.empty((cls.numbers, features.width)))
        return step._with(features, values)

    def __repr__(self) -> str:
        call = super().__repr__()
        return f"<{call}, learned>" if self.learned else call

    @abstractmethod
    def _learn(self, statistics: FeatureStatistics) -> Sequence[Array]:
        """The numbers to keep: ``numbers`` arrays that run over the features."""

    @property
    def _known(self) -> Learned:
        if self._learned is None:
            raise SketchError(
                f"{self!r} has not learned yet", "use preprocessing.fit(steps, source)"
            )
        return self._learned

    def _with(self, features: Features, values: Array) -> Self:
        clone = dataclasses.replace(self)
        clone._set(_learned=Learned(features.as_complete(), read_only(values)))
        return clone

    def _numbers_for(self, columns: Cells | FeatureStatistics, *unseen: float) -> Array:
        """The learned numbers of these columns. A key that the step never saw gets ``unseen``."""
        layout, values, known = columns.layout, self._known.values, self._known.features
        try:
            if known.raw and _are_places(layout, columns.grid):
                places = known.raw.align(dataclasses.replace(columns.grid, raw=None)).positions
                if places is not None:
                    names = tuple(places[np.array(layout.names, np.intp)].tolist())
                    layout = dataclasses.replace(layout, names=names)
            positions = known.align(layout).positions
        except InputError as error:
            cure = "let the step learn from the columns that reach it here"
            raise error.at(f"the step {self!r} has other features").with_remedies(cure) from None
        if positions is None:
            return values
        found, is_known = np.empty((len(values), len(positions))), positions < values.shape[1]
        found[:, is_known] = values[:, positions[is_known]]
        found[:, ~is_known] = np.array(unseen)[:, None]
        return found


@dataclass(frozen=True)
class Learned:
    """What a step has learned: a column of ``values`` for each of the ``features``.

    If those are named by their positions in a grid with coordinates, that is their ``raw``.
    """

    features: Features
    values: Array


def _features_of(layout: NamedMatrix) -> Features:
    features = Features()
    plan = features.align(dataclasses.replace(layout, raw=None))
    features.accept(dataclasses.replace(plan, empty=None))
    return features


def _are_places(layout: NamedMatrix, grid: NamedMatrix) -> bool:
    """Whether an earlier step has dropped columns, and named the others by their grid positions."""
    return grid.names is None and layout.names is not None


def from_tree(tree: Tree) -> Step:
    if (kind := _KINDS.get(tree["type"])) is None:
        raise FormatError(f"the step {tree['type']!r} is unknown", "upgrade streamsketch")
    return kind.from_tree(tree)


def unpickle(version: int, tree: Tree) -> Step:
    """Rebuild a step. Pickles name this function, and there is no need to call it.

    Parameters
    ----------
    version
        The version of the saved format.
    tree
        The step's type, its arguments and what it has learned.
    """
    archive.check_version(version)
    return from_tree(tree)


unpickle.__module__ = "streamsketch.preprocessing"  # so that pickles hold no private name


def _saved(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {"names": from_names(list(value)), "values": np.array(list(value.values()), float)}
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return {"mask": value.astype(np.int8)}
    return {"names": from_names(value)} if isinstance(value, tuple) else value


def _restored(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    if "mask" in tree:
        return tree["mask"] != 0
    names = to_names(tree["names"])
    require(names is not None, "a step has no names")
    return dict(zip(names or (), tree["values"], strict=True)) if "values" in tree else names


def _fingerprint(tree: Any) -> Any:
    if isinstance(tree, dict):
        # These two tell only how the rows came, and a saved step may lack them.
        kept = (pair for pair in tree.items() if pair[0] not in ("raw", "null_lists"))
        return [(name, _fingerprint(value)) for name, value in kept]
    if isinstance(tree, np.ndarray):
        return tree.shape, hashlib.sha256(tree.tobytes()).hexdigest()
    return tree


def _brief(value: Any) -> str:
    """The ``repr`` of a short argument, or the size of a long one."""
    if isinstance(value, np.ndarray):
        plain, size = value.tolist() if value.size < _LONGEST_REPR else None, f"shape {value.shape}"
    elif isinstance(value, tuple | types.MappingProxyType):
        plain = list(value) if isinstance(value, tuple) else dict(value)
        size = f"{len(value):,} names"
    else:
        return repr(value)
    return repr(plain) if plain is not None and len(repr(plain)) <= _LONGEST_REPR else f"<{size}>"
