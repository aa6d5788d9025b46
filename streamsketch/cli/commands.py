"""The five commands."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from streamsketch.cli import advice, groups, paths, reading, results, scoring, steps, terminal
from streamsketch.cli.checkpoint import Checkpoint, Run, is_checkpoint
from streamsketch.cli.options import STDIN, UsageError, refuse_with_groups
from streamsketch.core import internal
from streamsketch.core.bundle import Bundle
from streamsketch.core.sketch import Sketch
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, MergeError, SketchError, listed
from streamsketch.grouping.grouped import Grouped
from streamsketch.inputs.reader import Reader
from streamsketch.io.atomic import identity
from streamsketch.io.files import as_stored, is_pipe
from streamsketch.io.locations import Location
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.passes import learning
from streamsketch.passes.further import Goal, sharpened
from streamsketch.products.matmul import product_sketch
from streamsketch.products.product import Product
from streamsketch.scoring.models import scorer_of

_MOST_NAMED = 50


def run(arguments: Namespace) -> None:
    others = {"merge": _merge, "show": _show, "transform": _transform}
    others.get(arguments.command, _sketch)(arguments)


def _sketch(arguments: Namespace) -> None:
    inputs = _find_data(arguments)
    outputs = [arguments.checkpoint, arguments.save, arguments.output, arguments.plot]
    arguments.preprocess = steps.parse(arguments.preprocess)
    step_files = [given.file for given in arguments.preprocess or ()]
    paths.check_outputs([*outputs, arguments.scores], [*inputs, *step_files])
    (groups.check_output if arguments.group_by else paths.check_not_data)(arguments.save)
    data = reading.Data(inputs, arguments.weights, reading.entries_of(inputs, arguments))
    options = _options(arguments, data)
    if arguments.command == "qb":
        options |= {"method": arguments.method or "adaptive", "oversample": arguments.oversample}
        goal = Goal(
            arguments.rank, options | {"sample": arguments.sample}, None, arguments.accuracy
        )
        run = Run(goal.template())
    else:
        options["targets"] = reading.as_keys(arguments.targets, data.entries)
        run = Run(product_sketch(arguments.method, arguments.size, **options))
    if arguments.group_by:
        run = Run(Grouped(run.sketch, arguments.group_by))
    results.check(template := run.sketch, arguments.output, arguments.plot)
    if learning.must_learn(template) and not data.entries:
        _require_files(inputs, "--missing mean" if arguments.missing == "mean" else "--preprocess")

    checkpoint = None
    if arguments.checkpoint:
        settings = {name: getattr(arguments, name) for name in arguments.defaults}
        found = list(filter(None, inputs))
        checkpoint = Checkpoint(arguments.checkpoint, settings, arguments.defaults, found)
        if saved := checkpoint.load():
            run = saved
            if run.as_stored:
                data = dataclasses.replace(data, inputs=[as_stored(path) for path in found])
            terminal.tell("note", f"going on after {internal.offered(run.sketch):,} {arguments.by}")
    if run.sketch is template and inputs and (note := advice.long_table_note(inputs[0], arguments)):
        terminal.tell("note", note)

    def after_batch() -> None:
        results.check(run.sketch, arguments.output, None)  # now that the width is known
        if checkpoint:
            checkpoint.save_if_due(run)

    with reading.passes(run, data, arguments.workers) as one_pass:
        if arguments.workers:
            run.sketch = learning.sketched(template, one_pass, data.files)
        else:
            reading.learn_and_read(run, template, data, after_batch)
        _require_rows(run.sketch, arguments.by)
        if checkpoint:
            checkpoint.save(run)
        if arguments.save:
            groups.save(run.sketch, arguments.save)
        if run.left_out:
            names = listed(run.left_out, _MOST_NAMED)
            terminal.tell("note", f"left out the columns without numbers: {names}")
        if isinstance(run.sketch, QB):
            result = _factorization(run.sketch, arguments, goal, one_pass)
        elif not isinstance(run.sketch, Grouped):
            result = run.sketch.finalize()
    if isinstance(run.sketch, Grouped):
        groups.show(run.sketch, arguments.json, lists_all=False, left_out=run.left_out)
    else:
        results.write(result, arguments.output, arguments.plot)
        if arguments.scores:
            scoring.write(result, data, arguments)
        results.show(run.sketch, result, arguments.json, arguments.top, left_out=run.left_out)
    if checkpoint:
        checkpoint.remove()


def _factorization(
    first: QB, arguments: Namespace, goal: Goal, one_pass: Callable[[Any], Any]
) -> Factorization:
    notes = ["--save holds the first pass; -o writes the accurate result"] * bool(arguments.save)

    def further(sketch: Sketch[Any]) -> Any:
        while notes:
            terminal.tell("note", notes.pop(0))
        return one_pass(sketch)

    result = first.finalize() if arguments.accuracy is None else sharpened(first, further, goal)
    for note in advice.notes(result, arguments.center, arguments.scale, arguments.by):
        terminal.tell("note", note)
    return result


def _transform(arguments: Namespace) -> None:
    inputs = _find_data(arguments)
    paths.check_outputs([arguments.scores], [arguments.model, *inputs])
    result = scoring.load_model(arguments.model, arguments)
    data = reading.Data(inputs, entries=reading.entries_of(inputs, arguments))
    rows = scoring.write(result, data, arguments)
    if not is_pipe(arguments.scores):  # which may be standard output itself
        name = terminal.printable(repr(str(arguments.scores)))
        width = len(scorer_of(result).model.names)
        terminal.write(f"wrote {rows:,} x {width:,} scores to {name}\n")


def _merge(arguments: Namespace) -> None:
    if STDIN in arguments.sketches:
        raise UsageError("merge does not read standard input", "give the paths of saved sketches")
    inputs = list(filter(None, paths.find(arguments.sketches)))
    paths.check_outputs([arguments.save], [])
    groups.check_output(arguments.save)
    adds_to_output = identity(arguments.save) in map(identity, inputs)
    with progress_bar(True, "sketches", len(inputs)) as advance:
        total = _load_sketch(inputs[0], arguments)
        if not isinstance(total, Grouped) and groups.is_table(arguments.save):
            paths.check_not_data(arguments.save)  # only groups may replace a stored table
        advance(1)
        for path in inputs[1:]:
            other = _load_sketch(path, arguments)
            try:
                if not internal.merge(total, other, arguments.allow_repeats):
                    raise MergeError(
                        "the latter holds rows that are in the sketches before it, and they would "
                        "count twice",
                        "leave out copies and earlier totals",
                        "give --allow-repeats",
                    )
            except MergeError as error:
                raise error.at(f"{str(inputs[0])!r} with {str(path)!r}") from None
            advance(1)
    groups.save(total, arguments.save)
    name = terminal.printable(repr(str(arguments.save)))
    if adds_to_output:
        terminal.tell("note", f"{name} was an input too, so it still holds its earlier rows")
    if not is_pipe(arguments.save):  # which may be standard output itself
        sketches = "1 sketch" if len(inputs) == 1 else f"{len(inputs):,} sketches"
        terminal.write(f"merged {sketches} of {total.count:,} observations into {name}\n")


def _load_sketch(path: Location, arguments: Namespace) -> Sketch[Any]:
    if not isinstance(sketch := groups.load(path, arguments.allow_repeats), Sketch):
        raise SketchError(
            f"{str(path)!r} holds a finished result, and only sketches merge",
            "give the files that --save wrote",
        )
    return groups.rolled_up(sketch, arguments.group_by, path)


def _show(arguments: Namespace) -> None:
    paths.check_outputs([arguments.output, arguments.plot], [arguments.sketch])
    sketch = groups.load(arguments.sketch)
    if isinstance(sketch, Grouped):
        refuse_with_groups(arguments)
        groups.show(sketch, arguments.json, lists_all=True)
        return
    if arguments.member is not None:
        if not isinstance(sketch, Bundle):
            raise SketchError(f"--member needs a Bundle, not a {type(sketch).__name__}", "drop it")
        try:
            sketch = sketch[arguments.member]
        except KeyError as error:
            raise SketchError(error.args[0]) from None
    results.check(sketch, arguments.output, arguments.plot)
    if isinstance(sketch, Sketch) and not sketch.count and (arguments.output or arguments.plot):
        raise SketchError(
            "the sketch has no data, so there is nothing to write", "drop -o and --plot"
        )
    result = results.result_of(sketch)
    if arguments.top and not isinstance(result, Product | None):
        members = result.values() if isinstance(sketch, Bundle) else ()
        has_product = any(isinstance(member, Product) for member in members)
        cure = "choose one with --member" if has_product else "drop it"
        raise SketchError(f"--top needs a product, not a {type(sketch).__name__}", cure)
    results.write(result, arguments.output, arguments.plot)
    results.show(sketch, result, arguments.json, arguments.top)


def _find_data(arguments: Namespace) -> Sequence[Location | None]:
    inputs = paths.find(arguments.files)
    names = ["checkpoint", "workers", *(["accuracy", "scores"] * (arguments.command == "qb"))]
    names = names[:1] if arguments.entries else names  # Entries can read even a pipe again
    if flag := next((f"--{name}" for name in names if getattr(arguments, name)), None):
        _require_files(inputs, flag)
    if (checkpoint := arguments.checkpoint) is None:
        return inputs
    if checkpoint.exists() and not checkpoint.is_file():
        raise UsageError(f"--checkpoint needs an ordinary file, not {str(checkpoint)!r}")
    # A checkpoint inside an input folder must not be read as an input.
    own = identity(checkpoint) if is_checkpoint(checkpoint) else None
    return [path for path in inputs if path and identity(path) != own]


def _require_files(inputs: Sequence[Location | None], flag: str) -> None:
    if pipes := [path for path in inputs if path is None or is_pipe(path)]:
        what = "standard input" if pipes[0] is None else f"the pipe {str(pipes[0])!r}"
        raise UsageError(
            f"{flag} needs files, since {what} can be read only once",
            "save the data to a file",
            "use --missing skip" if flag == "--missing mean" else f"drop {flag}",
        )


def _options(arguments: Namespace, data: reading.Data) -> dict[str, Any]:
    """The sketch's keywords."""
    names = ("by", "center", "feature_dims", "missing", "seed", *["scale"] * arguments.scale)
    options = {name: getattr(arguments, name) for name in names}
    options["preprocess"] = [given.step for given in arguments.preprocess or ()]
    for name in ("features", "exclude"):
        options[name] = reading.as_keys(getattr(arguments, name), data.entries)
    if arguments.keep:
        reader = Reader.checked(features=arguments.features, exclude=arguments.exclude)
        found = list(filter(None, data.inputs))
        kept = scoring.kept_features(found, arguments, reader.selection)
        options["exclude"] = list(dict.fromkeys([*(arguments.exclude or ()), *kept]))
    return options


def _require_rows(sketch: Sketch[Any], by: str) -> None:
    if not (offered := internal.offered(sketch)):
        raise InputError(f"the input holds no {by}", "check the program that writes it")
    if not sketch.count:
        raise InputError(
            f"each of the {offered:,} {by} has a missing value and was skipped",
            "use --missing zero",
            *["leave the emptiest columns out with --features"] * (by == "rows"),
        )
