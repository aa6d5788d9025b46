"""The five commands."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamsketch import loading
from streamsketch.cli import advice, export, paths, reading, report, scoring, terminal
from streamsketch.cli.checkpoint import Checkpoint, Run, is_checkpoint
from streamsketch.cli.options import STDIN, UsageError
from streamsketch.core.bundle import Bundle
from streamsketch.core.sketch import Sketch
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, MergeError, SketchError, listed
from streamsketch.inputs.files import is_pipe
from streamsketch.inputs.reader import Reader
from streamsketch.lowrank import passes
from streamsketch.lowrank.factorization import Factorization
from streamsketch.lowrank.qb import QB
from streamsketch.products.matmul import product_sketch
from streamsketch.storage.atomic import identity

# The options that shape a sketch, and so must not change while a checkpoint lives.
_SETTINGS = (
    "command",
    "rank",
    "size",
    "method",
    "center",
    "features",
    "targets",
    "missing",
    "seed",
    "exclude",
    "scale",
    "accuracy",
    "keep",
)
_MOST_NAMED = 50


def run(arguments: Namespace) -> None:
    commands = {"qb": _sketch, "product": _sketch, "merge": _merge, "show": _show}
    (commands | {"transform": _transform})[arguments.command](arguments)


def _sketch(arguments: Namespace) -> None:
    inputs = _find_data(arguments)
    outputs = [arguments.checkpoint, arguments.save, arguments.output, arguments.plot]
    paths.check_outputs([*outputs, arguments.scores], inputs)
    paths.check_not_data(arguments.save)
    options = _options(arguments, inputs)
    run = Run(_empty_sketch(arguments, options))
    export.check(run.sketch, arguments.output, arguments.plot)

    checkpoint = None
    if arguments.checkpoint:
        settings = {name: getattr(arguments, name, None) for name in _SETTINGS}
        checkpoint = Checkpoint(arguments.checkpoint, settings, list(filter(None, inputs)))
        if saved := checkpoint.load():
            run = saved
            terminal.tell("note", f"going on after {run.sketch._offered:,} rows")

    def after_batch() -> None:
        export.check(run.sketch, arguments.output, None)  # by now the width is known
        if checkpoint:
            checkpoint.save_if_due(run)

    if arguments.workers:
        reading.read_in_workers(run, list(filter(None, inputs)), arguments.workers)
    else:
        reading.read(run, inputs, after_batch)
    _require_rows(run.sketch)
    if checkpoint:
        checkpoint.save(run)
    if arguments.save:
        run.sketch.save(arguments.save)
    if run.left_out:
        names = listed(run.left_out, _MOST_NAMED)
        terminal.tell("note", f"left out the columns without numbers: {names}")
    if isinstance(run.sketch, QB):
        result = _factorization(run.sketch, arguments, options, inputs)
    else:
        result = run.sketch.finalize()
    _export(result, arguments)
    if arguments.scores:
        scoring.write(result, inputs, arguments.scores, arguments.keep, arguments.workers)
    _report(run.sketch, result, arguments, left_out=run.left_out)
    if checkpoint:
        checkpoint.remove()


def _factorization(
    first: QB, arguments: Namespace, options: dict[str, Any], inputs: Sequence[Path | None]
) -> Factorization:
    def feed(sketch: QB) -> None:
        reading.read(Run(sketch), inputs, lambda: None)

    if arguments.accuracy is None:
        result = first.finalize()
    else:
        if not first._is_exact(first._widths[0]):
            if arguments.workers:
                terminal.tell("note", "the further passes of --accuracy run in one process")
            if arguments.save:
                terminal.tell("note", "--save holds the first pass; -o writes the accurate result")
        result = passes.sharpened(first, feed, options, accuracy=arguments.accuracy)
    for note in advice.notes(result, arguments.center, arguments.scale):
        terminal.tell("note", note)
    return result


def _transform(arguments: Namespace) -> None:
    inputs = _find_data(arguments)
    paths.check_outputs([arguments.scores], [arguments.model, *inputs])
    result = scoring.load_model(arguments.model)
    try:
        rows = scoring.write(result, inputs, arguments.scores, arguments.keep, arguments.workers)
    except InputError as error:
        if not any(cure in str(error) for cure in ('missing="zero"', "features=", "exclude=")):
            raise
        raise InputError(f"{error} (transform takes these options from the fit)") from None
    if arguments.scores.is_file():  # rather than standard output itself
        name = terminal.printable(repr(str(arguments.scores)))
        terminal.write(f"wrote {rows:,} x {result.rank:,} scores to {name}\n")


def _merge(arguments: Namespace) -> None:
    if STDIN in arguments.sketches:
        raise UsageError("merge does not read standard input; give the paths of saved sketches")
    inputs = list(filter(None, paths.find(arguments.sketches)))
    paths.check_outputs([arguments.save], [])
    paths.check_not_data(arguments.save)
    adds_to_output = identity(arguments.save) in map(identity, inputs)
    with progress_bar(True, "sketches", len(inputs)) as advance:
        total = _load_sketch(inputs[0])
        advance(1)
        for path in inputs[1:]:
            try:
                _merge_one(total, _load_sketch(path), arguments.allow_repeats)
            except MergeError as error:
                raise MergeError(f"{str(inputs[0])!r} with {str(path)!r}: {error}") from None
            advance(1)
    total.save(arguments.save)
    name = terminal.printable(repr(str(arguments.save)))
    if adds_to_output:
        terminal.tell("note", f"{name} was an input too, so it still holds its earlier rows")
    if arguments.save.is_file():  # rather than standard output itself
        sketches = "1 sketch" if len(inputs) == 1 else f"{len(inputs):,} sketches"
        terminal.write(f"merged {sketches} of {total.count:,} observations into {name}\n")


def _load_sketch(path: Path) -> Sketch[Any]:
    if not isinstance(sketch := loading.load(path), Sketch):
        raise SketchError(
            f"{str(path)!r} holds a finished result, and only sketches merge; "
            "give the files that --save wrote"
        )
    return sketch


def _merge_one(total: Sketch[Any], other: Sketch[Any], allow_repeats: bool) -> None:
    commit = total._prepare_merge(other)
    if not allow_repeats and total._overlaps(other):
        raise MergeError(
            "the latter holds rows that are in the sketches before it, and they would count twice; "
            "leave out copies and earlier totals, or give --allow-repeats"
        )
    commit()


def _show(arguments: Namespace) -> None:
    paths.check_outputs([arguments.output, arguments.plot], [arguments.sketch])
    sketch = loading.load(arguments.sketch)
    if arguments.member is not None:
        if not isinstance(sketch, Bundle):
            raise SketchError(f"--member needs a Bundle, not a {type(sketch).__name__}; drop it")
        try:
            sketch = sketch[arguments.member]
        except KeyError as error:
            raise SketchError(error.args[0]) from None
    export.check(sketch, arguments.output, arguments.plot)
    if isinstance(sketch, Sketch) and not sketch.count and (arguments.output or arguments.plot):
        raise SketchError(
            "the sketch has no data, so there is nothing to write; drop -o and --plot"
        )
    result = report.result_of(sketch)
    _export(result, arguments)
    _report(sketch, result, arguments)


def _find_data(arguments: Namespace) -> Sequence[Path | None]:
    inputs = paths.find(arguments.files)
    names = ["checkpoint", "workers", *(["accuracy", "scores"] * (arguments.command == "qb"))]
    flag = next((f"--{name}" for name in names if getattr(arguments, name)), None)
    if flag and (pipes := [path for path in inputs if path is None or is_pipe(path)]):
        what = "standard input" if pipes[0] is None else f"the pipe {str(pipes[0])!r}"
        raise UsageError(
            f"{flag} needs files, since {what} can be read only once; "
            f"save the data to a file, or drop {flag}"
        )
    if (checkpoint := arguments.checkpoint) is None:
        return inputs
    if checkpoint.exists() and not checkpoint.is_file():
        raise UsageError(f"--checkpoint needs an ordinary file, not {str(checkpoint)!r}")
    # A checkpoint that lies among the data is not data.
    own = identity(checkpoint) if is_checkpoint(checkpoint) else None
    return [path for path in inputs if path and identity(path) != own]


def _options(arguments: Namespace, inputs: Sequence[Path | None]) -> dict[str, Any]:
    """The sketch's keywords."""
    names = ("center", "features", "exclude", "missing", "seed", *["scale"] * arguments.scale)
    options = {name: getattr(arguments, name) for name in names}
    if arguments.keep:
        reader = Reader.checked(features=arguments.features, exclude=arguments.exclude)
        found = list(filter(None, inputs))
        kept = scoring.kept_features(found, arguments.keep, reader.selection, arguments.rank)
        options["exclude"] = list(dict.fromkeys([*(arguments.exclude or ()), *kept]))
    return options


def _empty_sketch(arguments: Namespace, options: dict[str, Any]) -> Sketch[Any]:
    if arguments.command == "qb":
        return passes.first_pass(arguments.rank, options, arguments.accuracy, last=True)
    return product_sketch(arguments.method, arguments.size, targets=arguments.targets, **options)


def _require_rows(sketch: Sketch[Any]) -> None:
    if not sketch._offered:
        raise InputError("the input holds no rows; check the program that writes it")
    if not sketch.count:
        raise InputError(
            f"each of the {sketch._offered:,} rows has a missing value and was skipped; "
            "use --missing zero, or leave the emptiest columns out with --features"
        )


def _export(result: Any, arguments: Namespace) -> None:
    if arguments.output:
        export.write_result(result, arguments.output)
    if arguments.plot:
        export.write_plot(result, arguments.plot)


def _report(sketch: report.Shown, result: Any, arguments: Namespace, **more: Any) -> None:
    as_json = arguments.json
    terminal.write(
        report.as_json(sketch, result, **more) if as_json else report.as_text(sketch, result)
    )
