"""The passes before a sketch's own, in which its steps learn."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self

from streamsketch.checks import gaps
from streamsketch.core.bundle import Bundle
from streamsketch.core.driver import Commit, Driver
from streamsketch.core.sketch import AnySketch, Sketch
from streamsketch.errors import InputError
from streamsketch.inputs.batch import Batch
from streamsketch.inputs.reader import Reader
from streamsketch.inputs.sources import is_one_shot, opened
from streamsketch.inputs.steps.base import Step
from streamsketch.inputs.steps.fixed import Select
from streamsketch.inputs.steps.learned import MostVariable
from streamsketch.passes.steady import Steady
from streamsketch.passes.survey import Survey
from streamsketch.storage.trees import Tree


def fit(
    steps: Step | Iterable[Step],
    source: Any,
    *,
    progress: bool = False,
    weights: str | None = None,
    **reading_options: Any,
) -> list[Step]:
    """The steps after they have learned from ``source``, for ``preprocess=``.

    A step that has learned already stays as it is. The source is read as few times as the steps
    allow, and not at all if none has to learn.

    Parameters
    ----------
    steps
        One step or several, in their order.
    source
        Anything that ``consume`` takes, or a function that returns the stream afresh at each call.
        It may be one that can be read only once, if one pass is enough.
    progress
        Show a progress bar on a terminal.
    weights
        The name of a column that weighs the rows. It is not a feature.
    **reading_options
        Those that the sketch will have, such as ``features``, ``exclude`` and ``missing``.

    Examples
    --------
    >>> import streamsketch as ss
    >>> steps = fit([ss.preprocessing.FillMean()], [[1, 2], [None, 4], [3, 9]])
    >>> sketch = ss.ExactProduct(preprocess=steps)
    >>> sketch.update([[None, 1]] + [[0, 1]] * 4)
    >>> sketch.finalize().to_array()
    array([[4., 2.],
           [2., 5.]])
    """
    for name in reading_options.keys() - (Reader().settings().keys() - {"preprocess"}):
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
    reader = Reader.checked(preprocess=steps, **reading_options)
    if (passes := reader.steps.passes_needed()) > 1 and is_one_shot(source):
        raise InputError(
            f"these steps need {passes} passes to learn, and this {type(source).__name__} can be "
            "read only once",
            "pass a list, paths or a function that returns the stream",
        )
    before, steady = None, Steady(source if passes > 1 else None)
    while not reader.steps.learned:
        survey = Survey(True, **reader.settings())
        steady.look()
        feed(survey, source, progress, weights)
        _check_rows(before, survey)
        reader, before = dataclasses.replace(reader, steps=survey.finalize()), survey
    steady.look(is_over=True)
    return list(reader.steps.steps)


def feed(sketch: AnySketch, source: Any, progress: bool, weights: str | None) -> AnySketch:
    """Make one pass over a stream, or over the one that a function returns."""
    with gaps.advice(sketch._centers, again=not is_one_shot(source)):
        sketch.consume(opened(source), progress=progress, weights=weights)
    return sketch


def must_learn(template: Sketch[Any]) -> bool:
    return bool(_unlearned(template))


def require_rereadable(template: Sketch[Any], source: Any) -> None:
    if must_learn(template) and is_one_shot(source):
        raise InputError(
            f"the steps learn in a pass of their own, and this {type(source).__name__} can be read "
            "only once",
            "pass a list, paths or functions that return the streams, or learn from "
            "other rows with preprocessing.fit(steps, source)",
        )


def sketched(template: AnySketch, run: Callable[[Any], Any], source: Any = None) -> AnySketch:
    """Let the template's steps learn, and then sketch the source.

    ``run`` makes one pass: it is given an empty sketch, and returns it, or another, filled.
    """
    before, steady = None, Steady(source if must_learn(template) else None)
    while (survey := survey_for(template)) is not None:
        steady.look()
        survey = run(survey)
        _check_rows(before, survey)
        template, before = taught(template, survey), survey
    steady.look()
    filled: AnySketch = run(template)
    steady.look(is_over=True)
    if before is not None and not template.count:
        _check_rows(before, filled)
    return filled


def survey_for(template: Sketch[Any]) -> Sketch[Any] | None:
    """The empty sketch for the next pass of learning, or None if all steps have learned."""
    surveys: dict[str, Sketch[Any]] = {}
    for number, reader in enumerate(_unlearned(template)):
        survey = Survey(template._takes_pairs, template._key_columns, **reader.settings())
        survey._driver.use_steps(reader.steps)
        ahead = reader.steps.steps[reader.steps.next_pass()[0] :]
        may_narrow = any(isinstance(step, Select | MostVariable) for step in ahead)
        surveys[str(number)] = survey if may_narrow else _sizing(survey, template._child(0))
    return _Surveys._of(surveys) if len(surveys) > 1 else surveys.get("0")


class _SizingSurvey(Survey):
    """A survey that stops once it has seen more features than its ``template`` has memory for.

    The template goes with it to a worker, but not into a checkpoint, which holds a plain `Survey`.
    """

    template: Sketch[Any]

    def _prepare(self, batch: Batch) -> Commit:
        commit, driver = super()._prepare(batch), self._driver
        # `matmul` gives all its columns in one batch, and may then keep them and need no state.
        if driver.reader.by == "columns" and not driver.count:
            return commit

        def checked() -> None:
            commit()
            self.template._check_memory(driver.reader, driver.context.seen_widths)

        return checked

    def _child(self, index: int) -> Self:
        child = super()._child(index)
        child.template = self.template
        return child

    def _saved(self) -> Tree:
        return super()._saved() | {"type": Survey.__name__}

    def __reduce__(self) -> tuple[Any, ...]:
        return _sizing, (Survey._around(self._driver), self.template)


class _Surveys(Bundle):
    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._members,)  # each is pickled in its own way, with its template


def _sizing(survey: Survey, template: Sketch[Any]) -> _SizingSurvey:
    sizing = _SizingSurvey._around(survey._driver)
    sizing.template = template
    return sizing


def taught(template: AnySketch, survey: Sketch[Any]) -> AnySketch:
    """A copy of the template with the steps as they are after the filled `survey_for` it."""
    template = copy.deepcopy(template)
    for users, own in zip(_unlearned(template).values(), survey._drivers, strict=True):
        steps = own.finished().result()
        for user in users:
            user.use_steps(steps)
    return template


def _unlearned(template: Sketch[Any]) -> dict[Reader, list[Driver]]:
    """The drivers in the template that have steps to learn, by the way in which they read."""
    found: dict[Reader, list[Driver]] = {}
    for driver in template._drivers:
        if not driver.reader.steps.learned:
            found.setdefault(driver.reader, []).append(driver)
    return found


def _check_rows(before: Sketch[Any] | None, now: Sketch[Any]) -> None:
    if before is not None and before._offered() != now._offered():
        raise InputError(
            f"the source changed between passes ({before._offered():,} observations, then "
            f"{now._offered():,})",
            "it must give the same rows each time",
        )
    if not now.count:
        why = now._drivers[0].why_empty() if now._offered() else "the source is empty"
        raise InputError("the steps have no rows to learn from: " + why)
