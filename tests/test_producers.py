"""The producers of ``examples/producers.py`` lose no row and repeat none, though one is killed."""

import subprocess
import sys

import numpy as np
import pyarrow as pa

import streamsketch as ss
from tests.support.scripts import run
from tests.test_examples import EXAMPLES, example

# A producer whose stream stalls before a given batch, and says so.
STALLING = """
import pathlib, runpy, sys
script, folder, stall = sys.argv[1:]
example = runpy.run_path(script)

def stream(path, offset):
    for place, batch in enumerate(example["read_stream"](path, offset), offset):
        if place == int(stall):
            print("stalled", flush=True)
            sys.stdin.read()
        yield batch

example["produce"](pathlib.Path(folder), 1, stream)
"""


def test_the_example_runs_three_processes(tmp_path):
    assert "36,000 rows from 3 producers" in run(EXAMPLES / "producers.py", tmp_path)


def test_a_producer_that_is_killed_twice_still_gives_every_row_once(tmp_path):
    producers = example("producers")
    producers["write_streams"](tmp_path)
    producers["produce"](tmp_path, 0)
    for stall, saved in (13, 8), (31, 24):
        command = [sys.executable, "-c", STALLING, EXAMPLES / "producers.py", tmp_path, str(stall)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            assert process.stdout.readline().strip() == b"stalled"
            process.kill()
            assert process.wait() != 0
        assert ss.load(tmp_path / "1.sketch").metadata == {"offset": saved}
        assert producers["collect"](tmp_path).count == 300 * (40 + saved)
    for number in 1, 2, 0:  # the last has finished, and adds nothing
        producers["produce"](tmp_path, number)

    tables = [pa.ipc.open_file(tmp_path / f"{number}.arrow").read_all() for number in range(3)]
    rows = np.column_stack(pa.concat_tables(tables).columns)
    result = producers["collect"](tmp_path).finalize()
    assert result.count == len(rows) == 36_000
    np.testing.assert_allclose(result.mean, rows.mean(axis=0), rtol=0, atol=1e-12)
    values = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(result.singular_values, values[:3], rtol=1e-9)
