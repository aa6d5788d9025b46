"""A sketch that runs one algorithm: it checks the shared keywords, and has a `Driver`."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Self, cast

from streamsketch.checks.settings import flag, unknown_keyword
from streamsketch.core import keywords, merging
from streamsketch.core.algorithm import Algorithm, Context, Settings
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.saving import Restore
from streamsketch.core.sketch import Outcome, Sketch, exclusive
from streamsketch.errors import Phrase
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.steps import pipeline
from streamsketch.numerics.randomness import plain_seed
from streamsketch.storage.trees import Tree

# These change only how later rows are read, or are compared in other ways.
_READING = ("features", "exclude", "missing", "preprocess")


class MatrixSketch(Sketch[Outcome]):
    """A subclass has a constructor, which checks its own arguments and names its algorithm."""

    _keywords: tuple[str, ...] = tuple(keywords.SHARED)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._keywords = keywords.spell_out(cls) or cls._keywords

    def __init__(
        self,
        kind: type[Algorithm[Any, Any, Outcome]],
        settings: Settings,
        shared: Mapping[str, Any],
    ) -> None:
        for name in shared.keys() - self._keywords:
            known = list(inspect.signature(type(self)).parameters)
            raise unknown_keyword(type(self).__name__, name, known)
        given = {name: keywords.SHARED[name][0] for name in self._keywords} | dict(shared)
        center = flag("center", given.pop("center", False))
        context = Context.start([0], center, seed=plain_seed(given.pop("seed", 0)))
        context.reader = Reader.checked(**given)
        self._driver = Driver(type(self).__name__, kind, settings, context)

    @classmethod
    def _around(cls, driver: Driver) -> Self:
        sketch = object.__new__(cls)
        sketch._driver = driver
        return sketch

    @exclusive
    def finalize(self) -> Outcome:
        """Return an immutable result. The sketch is unchanged, and the stream may go on."""
        return cast(Outcome, self._driver.finished().result())

    @property
    def _drivers(self) -> list[Driver]:
        return [self._driver]

    def _settings(self) -> dict[str, Any]:
        shared = self._driver.reader.settings() | {"center": self._driver.context.centered}
        own: dict[str, Any] = self._driver.settings.arguments()
        return own | {name: shared[name] for name in self._keywords if name != "seed"}

    def _child(self, index: int) -> Self:
        return self._around(self._driver.child(index))

    @exclusive
    def _resized(self, **sizes: Any) -> Self:
        """A copy with these settings changed, for a subclass's ``resized``."""
        driver = (clone := copy.deepcopy(self))._driver
        settings = dataclasses.replace(driver.settings, **sizes)
        driver.check_memory(driver.context.seen_widths, settings)
        driver.algorithm = driver.algorithm.resized(settings)
        return clone

    def _update(self, batch: Batch) -> None:
        if not self._driver.try_shortcut(batch):
            super()._update(batch)

    def _prepare(self, batch: Batch) -> Commit:
        return self._driver.prepare(batch)

    def _check_settings(self, other: Self) -> None:
        ours, theirs = self._settings(), other._settings()
        compared = theirs | other._driver.settings.for_merge()
        for name, value in (ours | self._driver.settings.for_merge()).items():
            if value == compared[name] or name in _READING or self._may_differ(name, other):
                continue
            if name in ("rank", "oversample", "size") and self._is_resizable:
                small = min(self, other, key=lambda each: each._driver.settings.size)._settings()
                sizes = (k for k in ("rank", "oversample", "size") if small.get(k) is not None)
                call = f"resized({', '.join(f'{k}={small[k]}' for k in sizes)})"
                cure = Phrase("give them one {it} with {call}", "resize", it=name, call=call)
                raise merging.mismatch(name, ours[name], theirs[name], cure)
            raise merging.mismatch(name, ours[name], theirs[name])
        steps, others = (each._driver.reader.steps.after_filling for each in (self, other))
        if steps != others:
            steps.check_equal(others)
            raise merging.mismatch("preprocess", ours["preprocess"], theirs["preprocess"])
        merging.check_selections(self._driver, other._driver)

    @property
    def _is_resizable(self) -> bool:
        return hasattr(self, "resized")

    def _may_differ(self, setting: str, other: Self) -> bool:
        """Whether the two states, as they are now, can merge whatever this setting is."""
        return False

    def _prepare_absorb(self, other: Self) -> Commit:
        self._check_settings(other)
        return merging.prepare(self._driver, other._driver)

    def _to_tree(self) -> Tree:
        tree = {"settings": pipeline.saved(self._settings())} | self._driver.to_tree()
        internals = self._driver.settings.internals()
        return tree | {"internal": internals} if internals else tree

    @classmethod
    def _from_tree(cls, saved: Tree, restore: Restore) -> Self:
        sketch = cls(**pipeline.restored(saved["settings"]))
        settings = sketch._driver.settings.with_internals(saved.get("internal", {}))
        sketch._driver.restore(saved, settings)
        sketch._restore_state(saved["state"])
        return sketch

    def _restore_state(self, tree: Tree) -> None:
        self._driver.algorithm = self._driver.algorithm.restored(tree)
