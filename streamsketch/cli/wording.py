"""The library's errors and warnings, in the command's terms."""

from __future__ import annotations

from streamsketch.errors import Explained, Phrase, Setting, SketchError, Words
from streamsketch.io.locations import RemoteError

# The command's own templates, for topics on which its advice differs by more than spelling.
_TOPICS = {
    "complete": "to model the observed cells alone, use streamsketch.complete() in Python",
    "drop selection": "drop those options",
    "Entries": "--entries",
    "fill or skip": "use {missing:zero} or skip",
    "fill or skip in files": "use {missing:zero} or skip",
    "flatten": "",
    "further passes": "read the data again with {accuracy:1e-3}",
    "give axes": "give {feature_dims!s} {count}",
    "give tables": "",
    "give to update": "drop {setting}",
    "hive": "",
    "learn means": "use {missing:mean} or skip",
    "learn means elsewhere": "use {missing:skip}, or {missing:mean} on a file",
    "learn once": "sketch all the files in one run, or learn once in Python with preprocessing.fit",
    "Log1p": "log1p",
    "more passes": "use a larger {accuracy} or {oversample}",
    "one axis": "{feature_dims!s} 1",
    "passes for exact": "use {accuracy}, not {method}",
    "resize": "give them one {it} in Python, with resized()",
    "roll up": "give them the same columns with --group-by",
    "same columns": "give all files the same columns",
    "same type": "make all sketches with the same options",
    "same value": "give all the same value",
    "setting and value": "{setting} {value}",
    "skip or fill": "use {missing:skip} or zero",
    "spawn": "",
    "wider scores": "drop --float32",
}


def message(problem: Explained, command: str) -> str:
    """What the subcommand ``command`` says of an error or a warning."""
    text = problem.worded(_say)
    if command == "transform" and any(map(_mentions_option, (problem.cause, *problem.remedies))):
        return f"{text} (transform takes these options from the fit)"
    return text


def _own(words: Phrase) -> Phrase:
    return Phrase(_TOPICS[words.topic], "", **words.facts) if words.topic in _TOPICS else words


def _mentions_option(words: Words | Setting) -> bool:
    if isinstance(words, Phrase):
        return any(map(_mentions_option, _own(words).parts))
    return isinstance(words, Setting) and not words.bare


def _say(words: Words | Setting) -> str:
    if isinstance(words, Setting):
        option = f"--{words.name.replace('_', '-')}"
        return option if words.value in (None, "True") else f"{option} {words.value}"
    return "".join(map(_say, _own(words).parts)) if isinstance(words, Phrase) else str(words)


def explain(error: Exception, command: str) -> str:
    """What the subcommand ``command`` says of any failure."""
    if isinstance(error, SketchError | RemoteError):
        return message(error, command)
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller sketch or fewer features"
    if isinstance(error, OSError) and error.strerror:
        where = "" if error.filename is None else f"{str(error.filename)!r}: "
        return where + error.strerror[0].lower() + error.strerror[1:]
    return f"unexpected {error!r}; set PYTHONDEVMODE=1 to see where it arose"
