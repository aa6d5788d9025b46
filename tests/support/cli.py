"""Running the command inside the test process."""

import contextlib
import io
import json
import sys
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsketch.cli import main, terminal, wording
from streamsketch.cli.options import UsageError
from streamsketch.errors import Phrase
from tests.support.advice import Advice

COMMAND = [sys.executable, "-m", "streamsketch"]
MATRIX = (np.random.default_rng(0).normal(size=(600, 4)) * [8, 4, 2, 1] + 1).round(3)
NAMES = ["a", "b", "c", "y"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Work in an empty folder that holds MATRIX as t.parquet."""
    monkeypatch.chdir(tmp_path)
    pq.write_table(table_of(MATRIX), "t.parquet", row_group_size=200)


def table_of(matrix):
    return pa.table(dict(zip(NAMES, matrix.T, strict=True)))


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def run(line, *more, stdin=b""):
    """``line`` is split at spaces, and ``more`` is passed as it is."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.stdin", io.TextIOWrapper(io.BytesIO(stdin))),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        status = main([*line.split(), *more])
    return Outcome(status, out.getvalue(), err.getvalue())


def succeed(line, *more, **options):
    outcome = run(line, *more, **options)
    assert outcome.status == 0, outcome.err
    return outcome


def facts(line, *more, **options):
    out = succeed(line, *more, "--json", **options).out
    return json.loads(out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def refusal(line, *more, status=1, **options):
    """The message, which must be all that is printed, and one line."""
    outcome = run(line, *more, **options)
    assert (outcome.status, outcome.out) == (status, ""), outcome.err
    assert outcome.err.startswith("streamsketch: error: ")
    assert outcome.err[:-1].isprintable() and "unexpected" not in outcome.err
    return outcome.err


def product(line, *more, **options):
    """The matrix that a command writes."""
    succeed(line, *more, "-o", "product.npz", **options)
    with np.load("product.npz") as result:
        return result["left"] @ result["right"]


@contextlib.contextmanager
def advised(line, match, topic=None, **options):
    """The advice of the error or warning that says ``match``, in the words that are printed.

    The block must follow all of it. A ``topic`` of `wording` must be among its words.
    """
    problems, message, tell = [], wording.message, terminal.tell

    def worded(problem, command):
        problems.append(problem)
        return message(problem, command)

    def told(kind, text):
        if isinstance(error := sys.exception(), UsageError):
            problems.append(error)
        tell(kind, text)

    with mock.patch.object(wording, "message", worded), mock.patch.object(terminal, "tell", told):
        printed = run(line, **options).err
    found = [problem for problem in problems if match in message(problem, "")]
    assert found, printed
    remedies = [words for words in map(wording._say, found[0].remedies) if words]
    assert remedies and all(words in printed for words in remedies), printed
    assert topic is None or topic in _topics(found[0].cause, *found[0].remedies)
    yield (advice := Advice(found[0], remedies))
    assert set(remedies) == advice.followed


def _topics(*parts):
    phrases = [part for part in parts if isinstance(part, Phrase)]
    return [topic for phrase in phrases for topic in (phrase.topic, *_topics(*phrase.parts))]
