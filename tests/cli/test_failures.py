"""Whatever goes wrong, the command says so in one line and loses nothing."""

import contextlib
import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import streamsketch as ss
from tests.support.cli import COMMAND, facts, refusal, scratch, succeed  # noqa: F401

QB = "qb t.parquet --rank 1"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals, pipes and terminals")


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(ss.Sketch, "update", lambda *_, **__: pytest.fail("the data was read"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("svd", "invalid choice"),
        ("qb t.parquet", "required: --rank"),
        ("qb --rank 1", "required: FILE"),
        ("qb t.parquet --rank 0", "at least 1, not '0'"),
        ("qb t.parquet --rank 1.5", "a whole number"),
        (f"{QB} --seed -1", "at least 0"),
        (f"{QB} --cent", "unrecognized"),
        (f"{QB} --missing drop", "invalid choice"),
        (f"{QB} --features a,", "commas between"),
        (f"{QB} -o r.csv", "must end in .npz or .parquet"),
        (f"{QB} --plot p.jpg", "must end in .png"),
        (f"{QB} --save -", "the path of a file"),
        (f"{QB} --save new/", "the path of a file"),
        (f"{QB} --workers 2 --checkpoint c", "cannot be combined"),
        (f"{QB} --checkpoint .", "an ordinary file"),
        ("qb - --rank 1 --workers 2", "--workers needs files"),
        ("qb - --rank 1 --checkpoint c", "--checkpoint needs files"),
        ("product t.parquet", "--size is required"),
        ("merge a b", "required: -o"),
        ("merge - -o s", "standard input"),
    ],
)
def test_usage(no_work, line, message):
    assert message in refusal(line, status=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-o none/r.npz", "its folder does not exist"),
        ("--plot none/p.png", "its folder does not exist"),
        ("--checkpoint none/c", "its folder does not exist"),
        ("--save t.parquet/s", "cannot write"),
        ("--save .", "it is a folder"),
        ("-o t.parquet", "also an input"),
        ("-o soft.parquet", "also an input"),
        ("--save hard", "also an input"),
        ("--checkpoint t.parquet", "also an input"),
        ("--save r.npz -o ./r.npz", "also another output"),
        ("--save c --checkpoint c", "also another output"),
    ],
)
def test_bad_outputs_are_refused_before_the_work(no_work, options, message):
    Path("soft.parquet").symlink_to("t.parquet")
    Path("hard").hardlink_to("t.parquet")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in refusal(f"{QB} {options}")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_bad_inputs_are_refused_before_the_work(no_work):
    Path("z.xlsx").write_text("a workbook")
    assert "'z.xlsx': an Excel or other workbook" in refusal("qb . --rank 1")
    assert "'none.csv': no such file" in refusal("qb t.parquet none.csv --rank 1")


def test_show_keeps_its_sketch():
    succeed(f"{QB} --save s.npz")
    assert "also an input" in refusal("show s.npz -o s.npz")


def test_a_sketch_replaces_a_sketch_but_never_data():
    for _ in range(2):
        succeed(f"{QB} --save s.npz")
    Path("d.csv").write_text("a\n1\n")
    assert "holds data" in refusal("qb --rank 1 --save d.csv t.parquet")
    assert "holds data" in refusal("merge s.npz -o t.parquet")
    assert facts(QB)["count"] == 600


def test_plot_without_matplotlib(no_work, monkeypatch):
    monkeypatch.delitem(sys.modules, "streamsketch.display.figures", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    assert "install the plot extra" in refusal(f"{QB} --plot p.png")


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (MemoryError(), 1, "out of memory"),
        (OSError(errno.ENOSPC, "No space left", "r.npz"), 1, "'r.npz': no space left"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_late_failure_keeps_the_sketch(monkeypatch, error, status, message):
    def fail(*_):
        raise error

    monkeypatch.setattr(ss.QB, "finalize", fail)
    assert message in refusal(f"{QB} --save s.sketch", status=status)
    assert ss.load("s.sketch").count == 600


@posix
def test_closed_pipe_and_narrow_encoding():
    Path("d.csv").write_text("größe\n1\n", encoding="utf-8")
    line = [*COMMAND, "qb", "d.csv", "--rank", "1"]
    done = subprocess.run(line, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"gr\xf6\xdfe" in done.stdout and done.stderr == b""
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(line, stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert done.returncode == 1
    assert done.stderr == "streamsketch: error: cannot write to standard output: broken pipe\n"


@posix
def test_output_never_replaces_redirected_input():
    Path("d.csv").write_text("a\n1\n")
    with Path("d.csv").open() as data:
        line = [*COMMAND, "qb", "-", "--rank", "1", "--save", "d.csv"]
        done = subprocess.run(line, stdin=data, capture_output=True, text=True)
    assert "also an input" in done.stderr and Path("d.csv").read_text() == "a\n1\n"


@posix
def test_ctrl_c_while_waiting_for_input():
    with subprocess.Popen(
        [*COMMAND, "qb", "-", "--rank", "1"],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as child:
        child.stdin.write(b"1,2\n" * 2**16)  # more than a pipe holds, so the child is reading
        child.stdin.flush()
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[1] == b"streamsketch: error: interrupted\n"
    assert child.returncode == 130


@posix
def test_progress_bar_on_a_terminal():
    screen, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    line = [*COMMAND, *QB.split(), "--json"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=terminal, env=environment) as child:
        os.close(terminal)
        shown = b""
        with open(screen, "rb", buffering=0) as reader, contextlib.suppress(OSError):
            while more := reader.read(4096):
                shown += more
        assert json.load(child.stdout)["count"] == 600
    assert b"100%" in shown and b"600 rows" in shown


@pytest.mark.parametrize("workers", ["", "--workers 1"])
def test_cures_are_in_the_readers_terms_and_names_stay_as_they_are(workers):
    Path("gap.csv").write_text("a,features=\n1,2\n3,\n")
    said = refusal(f"qb gap.csv --rank 1 {workers}")
    assert "'features='" in said
    assert said.endswith("--missing zero or skip, or leave the column out with --features\n")
    with pytest.raises(ss.InputError, match=r'missing="zero" or "skip", .* with features=$'):
        ss.QB(1).consume("gap.csv")
