"""A file that is refused with a line to convert it can be read once that line has run."""

from pathlib import Path

import h5py
import joblib
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from numpy.testing import assert_array_equal

from tests.support.formats import MATRIX, convert, matrix_in, refusal


def write_matlab_7_3(path, matrix):
    """As MATLAB lays it out: behind a header of 512 bytes, and in column-major order."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file["n"], file["title"] = [[1.0]], np.ones((9000, 1), "u2")
        file["title"].attrs["MATLAB_class"] = np.bytes_("char")
        if sp.issparse(matrix):
            file.update({"A/data": matrix.data, "A/ir": matrix.indices.astype("u8")})
            file["A/jc"] = matrix.indptr.astype("u8")
            file["A"].attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        else:
            file["A"] = matrix.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")


def records(*fields):
    return np.ascontiguousarray(MATRIX, fields[0][1]).view(list(fields)).ravel()


def write_compound(path):
    with h5py.File(path, "w") as file:
        file["x"] = PLAIN


PLAIN = records(*((name, "f8") for name in "abcde"))
WRITERS = {
    "new.mat": lambda path: write_matlab_7_3(path, MATRIX),
    "no-suffix": lambda path: write_matlab_7_3(path, MATRIX),
    "new-sparse.mat": lambda path: write_matlab_7_3(path, sp.csc_array(MATRIX)),
    "old.mat": lambda path: scipy.io.savemat(path, {"n": 1, "A": MATRIX, "title": "x" * 9000}),
    "old-sparse.mat": lambda path: scipy.io.savemat(path, {"A": sp.csc_array(MATRIX)}),
    "4.mat": lambda path: scipy.io.savemat(path, {"A": MATRIX}, format="4"),
    "m.joblib": lambda path: joblib.dump(MATRIX, path),
    "records.npy": lambda path: np.save(path, PLAIN),
    "vectors.npy": lambda path: np.save(path, records(("a", "f4"), ("v", "f4", 4))),
    "big-endian.npy": lambda path: np.save(path, records(*((name, ">f8") for name in "abcde"))),
    "records.npz": lambda path: np.savez(path, x=PLAIN),
    "records.h5::x": write_compound,
    "records.zarr": lambda path: zarr.create_array(path, data=PLAIN, zarr_format=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_line_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    WRITERS[name](path := name.partition("::")[0])
    convert(path, refusal(name))
    (converted,) = Path().glob("data.*")
    assert_array_equal(matrix_in(converted), MATRIX)
