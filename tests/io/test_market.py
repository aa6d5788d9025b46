"""Matrix Market: SciPy's files read as SciPy reads them, and any flawed line is named."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from streamsketch.errors import InputError, SketchWarning
from streamsketch.io import batching
from streamsketch.io.delimited import text
from streamsketch.io.plaintext import market
from tests.support.formats import read

SQUARE = np.random.default_rng(0).integers(-9, 9, (30, 30)) * (np.arange(30) % 7 < 4)
SQUARE[20:] = SQUARE[:3] = 0
KINDS = {"general": SQUARE[:, :24], "symmetric": SQUARE + SQUARE.T}
KINDS["skew-symmetric"] = SQUARE - SQUARE.T


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(text, "HEAD_CHARS", 64)
    monkeypatch.setattr(text, "CHUNK_CHARS", 256)
    monkeypatch.setattr(batching, "BATCH_BYTES", 1024)
    monkeypatch.setattr(batching, "MOST_ROWS", 4)


@pytest.fixture
def write(tmp_path):
    def write(kind, body, encoding="utf-8"):
        (path := tmp_path / "m.mtx").write_text(f"%%MatrixMarket matrix {kind}\n{body}", encoding)
        return path

    return write


def load(path, by="rows"):
    parts = [part.toarray() if sp.issparse(part) else part for part in read(path, by=by)]
    return np.concatenate(parts, axis=int(by == "columns"))


@pytest.mark.parametrize("by", ["rows", "columns"])
@pytest.mark.parametrize("symmetry", KINDS)
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("factor", [1, 1e-7 / 3])
def test_what_scipy_writes(tmp_path, small_parts, by, symmetry, store, factor):
    matrix = KINDS[symmetry] * factor
    scipy.io.mmwrite(path := tmp_path / "m.mtx", store(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(load(path, by), matrix)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_spellings(write, encoding):
    body = (
        "% é\r\n\n 2  3\t5\n+1 1 1.5D+02\n  1\t2 +1.5E+00 \n\n% more\n2 1 -.5d-1\r2 3 7.\n2 3 +.5"
    )
    found = load(write("Coordinate REAL general", body, encoding))
    assert found.tolist() == [[150, 1.5, 0], [-0.05, 0, 7.5]]


def test_patterns_and_matrices_without_entries(write):
    assert load(write("coordinate pattern symmetric", "2 2 1\n2 1\n")).tolist() == [[0, 1], [1, 0]]
    assert load(write("coordinate real general", "2 1 0\n")).tolist() == [[0], [0]]


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("array real symmetric", "2 2\n1\n2\n", "cut short: it ends at line 4 with 2 of its 3"),
        ("array real general", "1 2\n1 2\n", "line 3 .* has 2 values"),
        ("array real general", "1 1\n1\n2\n", "line 4 follows the last of its 1"),
        ("array real general", "1 1 1\n1\n", "line 2 .* rows, columns"),
        ("array real general", "% only\n", "cut short"),
        ("array pattern general", "1 1\n", "another format"),
        ("array real symmetric", "1 2\n", "not square"),
        ("array complex general", "1 1\n1 0\n", "complex"),
        ("coordinate real general", "2 2 2\n1 1 1\n", "cut short"),
        ("coordinate real general", "2 2 1\n1 1 1 5\n", "line 3 .* has 4 values"),
        ("coordinate real general", "2 2 1\n1 1\n", "line 3 .* has 2 values"),
        ("coordinate pattern general", "2 2 1\n1 1 5\n", "line 3 .* has 3 values"),
        ("coordinate real general", "2 2 1\n0 1 1\n", "line 3 .* row .* from 1 to 2"),
        ("coordinate real general", "2 2 1\n1 3 1\n", "line 3 .* column .* from 1 to 2"),
        ("coordinate real general", "2 2 1\n1.5 1 1\n", "line 3 .* row"),
        ("coordinate integer general", "2 2 1\n1 1 1e3\n", "line 3 .* no integer"),
        ("coordinate real skew-symmetric", "2 2 1\n1 1 1\n", "line 3 .* on the diagonal"),
    ],
)
def test_refused(write, kind, body, message):
    with pytest.raises(InputError, match=rf"m\.mtx': .*{message}"):
        load(write(kind, body))


@pytest.mark.parametrize("value", ["1.234.567", "1-2", "1e", "1e5e5", "+-1", "+", ".", "0x1", "n"])
def test_flawed_value_is_named_before_any_row_is_given(write, small_parts, value):
    lines = "".join(f"{row} 1 1\n" for row in range(1, 200))
    path = write("coordinate real general", f"200 1 200\n{lines}200 1 {value}\n")
    with pytest.raises(InputError, match=r"line 202 .* no real number"):
        next(read(path))


@pytest.mark.parametrize(
    ("kind", "entries", "line"),
    [
        ("real symmetric", "1 2 5\n3 3 1\n2 1 5\n", 5),
        ("real skew-symmetric", "3 1 5\n\n% a note\n1 3 -5\n2 1 1\n", 6),
        ("pattern hermitian", "2 1\n2 1\n1 2\n", 5),
    ],
)
def test_both_triangles_of_a_symmetric_matrix(write, kind, entries, line):
    with pytest.raises(InputError, match=f"line {line} stores row .* declare it general"):
        load(write(f"coordinate {kind}", f"3 3 3\n{entries}"))


def test_entries_on_both_sides_that_are_no_mirror_images(write):
    with pytest.warns(SketchWarning, match="both sides of the diagonal"):
        found = load(write("coordinate real symmetric", "3 3 4\n1 2 5\n3 1 6\n1 3 0\n1 2 1\n"))
    assert found.tolist() == [[0, 6, 6], [6, 0, 0], [6, 0, 0]]


def test_disorder_in_the_last_line(write, small_parts):
    lines = "".join(f"{row} 1 1\n" for row in range(1, 201))
    path = write("coordinate real general", f"200 1 201\n{lines}1 1 5\n")
    assert load(path).ravel().tolist() == [6] + [1] * 199


@pytest.mark.parametrize(
    ("store", "by"), [(sp.csr_array, "rows"), (sp.csc_array, "columns"), (np.asarray, "columns")]
)
def test_memory_does_not_grow_with_a_sorted_file(tmp_path, monkeypatch, store, by):
    monkeypatch.setattr(text, "HEAD_CHARS", 2**12)
    monkeypatch.setattr(text, "CHUNK_CHARS", 2**12)
    monkeypatch.setattr(batching, "BATCH_BYTES", 2**15)

    def peak(length):
        matrix = np.full((length, 10) if by == "rows" else (10, length), 1 / 3)
        scipy.io.mmwrite(path := tmp_path / "m.mtx", store(matrix))
        tracemalloc.start()
        try:
            total = sum(part.sum() for part in market.runs(path, by))
            assert total == pytest.approx(matrix.sum())
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(4_000) <= 1.2 * peak(1_000)
