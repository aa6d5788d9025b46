"""Named arrays, stores and warnings, through the command."""

import os
import shutil
from pathlib import Path

import h5py
import pytest
from numpy.testing import assert_allclose

from streamsketch.cli import checkpoint
from streamsketch.io import batching
from tests.support.cli import facts, product, refusal, run, succeed
from tests.support.formats import EVERY, MATRIX, cells, write_cells, write_zarr

EXACT = "product --method exact"
GRAM = MATRIX.T @ MATRIX


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(batching, "MOST_ROWS", 128)


@pytest.fixture
def interrupt(monkeypatch):
    def save_and_stop(saver, progress):
        saver.save(progress)
        raise KeyboardInterrupt

    def interrupt(line):
        with monkeypatch.context() as patch:
            patch.setattr(checkpoint.Checkpoint, "save_if_due", save_and_stop)
            assert run(line).status == 130

    return interrupt


def test_arrays_of_one_file_are_inputs_of_their_own(interrupt):
    write_cells("c.h5ad", cells(MATRIX, layers={"twice": 2 * MATRIX}))
    assert_allclose(product(f"{EXACT} c.h5ad c.h5ad::layers/twice"), 5 * GRAM)
    assert facts(f"{EXACT} c.h5ad")["features"] == ["g0", "g1", "g2", "g3", "g4"]
    assert "given twice" in refusal(f"{EXACT} c.h5ad ./c.h5ad::/X")
    assert "is also an input" in refusal(f"{EXACT} c.h5ad::X --save c.h5ad")
    interrupt(f"{EXACT} c.h5ad::X --checkpoint run")
    assert "has gained" in refusal(f"{EXACT} c.h5ad::layers/twice --checkpoint run")


def test_a_changed_chunk_is_a_changed_input(interrupt):
    write_zarr("m.zarr", MATRIX, chunks=(128, 5))
    assert "inside an input's store" in refusal(f"{EXACT} m.zarr --checkpoint m.zarr/run")
    interrupt(line := f"{EXACT} m.zarr --checkpoint run")
    os.utime("m.zarr/c/3/0", (1, 1))
    assert "has changed" in refusal(line)


def test_windows_has_no_change_time(interrupt, monkeypatch):
    EVERY["m.npy"]("m.npy", MATRIX)
    line = f"{EXACT} m.npy --checkpoint run"
    interrupt(line)
    shutil.copy("run", "without-samples")
    monkeypatch.setattr(checkpoint, "_has_change_times", lambda: False)
    Path("run").unlink()
    interrupt(line)
    before = os.stat("m.npy")

    def rewrite(matrix):
        EVERY["m.npy"]("m.npy", matrix)
        os.utime("m.npy", ns=(before.st_atime_ns, before.st_mtime_ns))

    rewrite(MATRIX + 1)
    assert "has changed" in refusal(line)
    rewrite(MATRIX)
    assert_allclose(product(line), GRAM)
    assert_allclose(product(f"{EXACT} m.npy --checkpoint without-samples"), GRAM)


@pytest.mark.parametrize("name", ["m.h5", "m.jsonl", "m.zip", "dense.npz", "m.xlsx"])
def test_a_sketch_replaces_a_sketch_and_never_data(name):
    EVERY["m.npy"]("m.npy", MATRIX)
    for _ in range(2):
        succeed(f"{EXACT} m.npy --save {name}")
    EVERY.get(name, EVERY["m.zip"])(name, MATRIX)
    assert "holds data" in refusal(f"{EXACT} m.npy --save {name}")


def test_empty_parts_from_a_shell_glob():
    EVERY["m.csv"]("part-00001.csv", MATRIX)
    Path("part-00000.csv").touch()
    assert_allclose(product(f"{EXACT} part-00000.csv part-00001.csv"), GRAM)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", ["", "--workers 1"])
def test_each_warning_is_one_line_once(capfd, options):
    write_cells("c.h5ad", cells(MATRIX))
    with h5py.File("c.h5ad", "r+") as file:
        file["var/_index"][:2] = ["\x1b[2J", "\x1b[2J"]
    (line,) = succeed(f"{EXACT} c.h5ad {options}").err.splitlines()
    assert line.startswith("streamsketch: warning: ") and r"repeats '\x1b[2J'" in line
    assert capfd.readouterr().err == ""
