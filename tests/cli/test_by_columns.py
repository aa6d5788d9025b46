"""--by columns reads a matrix file as --by rows reads its transpose."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

from streamsketch.cli import reading
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.io import batching
from tests.support.cli import MATRIX, facts, product, refusal, run, scratch, succeed  # noqa: F401

CENTERED = MATRIX - MATRIX.mean(axis=0)
FILES = "0.npy 1.npz 2.h5 3.mtx"


@pytest.fixture(autouse=True)
def transposed(scratch, monkeypatch):  # noqa: F811
    monkeypatch.setattr(batching, "MOST_ROWS", 32)
    parts = np.split(MATRIX.T, 4, axis=1)
    np.save("0.npy", parts[0])
    sp.save_npz("1.npz", sp.csr_array(parts[1]))
    with h5py.File("2.h5", "w") as file:
        file.create_dataset("x", data=parts[2], chunks=(4, 10))
    scipy.io.mmwrite("3.mtx", sp.coo_array(parts[3]))


@pytest.mark.parametrize("workers", ["", "--workers 2"])
def test_fit_and_scores(workers):
    found = facts(f"qb {FILES} --by columns --rank 2 --center -o m.npz --scores a.npy {workers}")
    assert (found["count"], found["width"]) == MATRIX.shape
    left, values, _ = np.linalg.svd(CENTERED, full_matrices=False)
    assert_allclose(found["singular_values"], values[:2])
    assert_allclose(abs(np.load("a.npy")), abs(left * values)[:, :2], atol=1e-9)
    succeed(f"transform m.npz {FILES} -o b.npy")
    assert_allclose(np.load("b.npy"), np.load("a.npy"), atol=1e-12)


def test_a_product_goes_on_from_a_checkpoint_in_every_file(monkeypatch):
    line = f"product {FILES} --method exact --checkpoint run"

    def save_and_stop(checkpoint, progress):
        checkpoint.save(progress)
        raise KeyboardInterrupt

    monkeypatch.setattr(reading, "_PIECE_BYTES", 2**10)
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save_if_due", save_and_stop)
        run(f"{line} --by columns")
        assert "--by was 'columns' and is now 'rows'" in refusal(line)
        assert "going on after 32 columns" in run(f"{line} --by columns").err
        while run(f"{line} --by columns -o r.npz").status == 130:
            pass
    assert_allclose(np.load("r.npz")["left"], MATRIX.T @ MATRIX)
    assert not Path("run").exists()


def test_tables_are_refused_in_the_words_of_the_command():
    assert "not with --by columns; use --by rows" in refusal("qb t.parquet --rank 1 --by columns")
    assert "--by rows" in refusal("qb - --rank 1 --by columns", stdin=b"a,b\n1,2\n")
    for line in ("qb --rank 1 --scores s.csv --keep a", "product --size 4 --targets a"):
        assert "needs --by rows" in refusal(f"{line} 0.npy --by columns", status=2)
    succeed("qb 0.npy --rank 1 --by columns -o m.npz")
    assert "from the fit" in refusal("transform m.npz t.parquet -o s.csv")
