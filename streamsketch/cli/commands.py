"""The four commands."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamsketch import loading
from streamsketch.cli import export, paths, reading, report, terminal
from streamsketch.cli.checkpoint import Checkpoint, Run, is_checkpoint
from streamsketch.cli.options import STDIN, UsageError
from streamsketch.core.bundle import Bundle
from streamsketch.core.sketch import Sketch
from streamsketch.display.progress import progress_bar
from streamsketch.errors import InputError, MergeError, SketchError, listed
from streamsketch.inputs.files import is_pipe
from streamsketch.lowrank.qb import QB
from streamsketch.products.matmul import product_sketch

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
)
_MOST_NAMED = 50


def run(arguments: Namespace) -> None:
    commands = {"qb": _sketch, "product": _sketch, "merge": _merge, "show": _show}
    commands[arguments.command](arguments)


def _sketch(arguments: Namespace) -> None:
    inputs = _find_data(arguments)
    outputs = [arguments.checkpoint, arguments.save, arguments.output, arguments.plot]
    paths.check_outputs(outputs, inputs)
    paths.check_not_data(arguments.save)
    run = Run(_empty_sketch(arguments))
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
    _present(run.sketch, arguments, left_out=run.left_out)
    if checkpoint:
        checkpoint.remove()


def _merge(arguments: Namespace) -> None:
    if STDIN in arguments.sketches:
        raise UsageError("merge does not read standard input; give the paths of saved sketches")
    inputs = list(filter(None, paths.find(arguments.sketches)))
    paths.check_outputs([arguments.save], [])
    paths.check_not_data(arguments.save)
    adds_to_output = paths.identity(arguments.save) in map(paths.identity, inputs)
    with progress_bar(True, "sketches", len(inputs)) as advance:
        total = loading.load(inputs[0])
        advance(1)
        for path in inputs[1:]:
            try:
                _merge_one(total, loading.load(path), arguments.allow_repeats)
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
    if not sketch.count and (arguments.output or arguments.plot):
        raise SketchError(
            "the sketch has no data, so there is nothing to write; drop -o and --plot"
        )
    _present(sketch, arguments)


def _find_data(arguments: Namespace) -> Sequence[Path | None]:
    inputs = paths.find(arguments.files)
    flag = "--checkpoint" if arguments.checkpoint else "--workers" if arguments.workers else None
    if flag and any(path is None or is_pipe(path) for path in inputs):
        raise UsageError(
            f"{flag} needs files, since standard input or a pipe can be read only once; "
            f"save the data to a file, or drop {flag}"
        )
    if (checkpoint := arguments.checkpoint) is None:
        return inputs
    if checkpoint.exists() and not checkpoint.is_file():
        raise UsageError(f"--checkpoint needs an ordinary file, not {str(checkpoint)!r}")
    # A checkpoint that lies among the data is not data.
    own = paths.identity(checkpoint) if is_checkpoint(checkpoint) else None
    return [path for path in inputs if path and paths.identity(path) != own]


def _empty_sketch(arguments: Namespace) -> Sketch[Any]:
    shared = {name: getattr(arguments, name) for name in ("center", "features", "missing", "seed")}
    if arguments.command == "qb":
        return QB(arguments.rank, **shared)
    return product_sketch(arguments.method, arguments.size, targets=arguments.targets, **shared)


def _require_rows(sketch: Sketch[Any]) -> None:
    if not sketch._offered:
        raise InputError("the input holds no rows; check the program that writes it")
    if not sketch.count:
        raise InputError(
            f"each of the {sketch._offered:,} rows has a missing value and was skipped; "
            "use --missing zero, or leave the emptiest columns out with --features"
        )


def _present(sketch: Sketch[Any], arguments: Namespace, **more: Any) -> None:
    result = report.result_of(sketch)
    if arguments.output:
        export.write_result(result, arguments.output)
    if arguments.plot:
        export.write_plot(result, arguments.plot)
    as_json = arguments.json
    terminal.write(
        report.as_json(sketch, result, **more) if as_json else report.as_text(sketch, result)
    )
