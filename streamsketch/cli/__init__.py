"""The ``streamsketch`` command: options in, report out. docs/cli.md is its manual."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from streamsketch.cli import options, terminal, wording
from streamsketch.errors import SketchWarning

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. Any failure is one line on standard error."""
    command = ""

    def tell_warning(warning: SketchWarning) -> None:
        terminal.tell("warning", wording.message(warning, command))

    try:
        try:
            arguments = options.parse(argv)
        except SystemExit:  # the help or the version has been printed
            terminal.write("")
            return 0
        from streamsketch.cli import commands  # the help needs none of the file readers

        command = arguments.command
        with terminal.warnings_to(tell_warning):
            commands.run(arguments)
    except options.UsageError as error:
        terminal.tell("error", str(error))
        return 2
    except KeyboardInterrupt:
        terminal.tell("error", "interrupted")
        return 130
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        terminal.tell("error", wording.explain(error, command))
        return 1
    return 0
