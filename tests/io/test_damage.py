"""Cut, flipped and shuffled bytes give a result or an InputError, in bounded time and memory."""

import faulthandler
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from streamsketch.errors import InputError, SketchWarning
from streamsketch.io import files
from tests.support.formats import EVERY, MATRIX, as_array, read

TRIALS = 30
NAMES = [
    *("m.jsonl", "list.json", "bare.ndjson", "m.svm", "a9a"),
    *("m.zip", "m.csv.zst", "m.csv.bz2", "m.csv.xz", "m.csv.lz4"),
    *("m.safetensors", "m.fvecs", "dense.npz", "fortran.npz"),
    *("tiles.hdf5", "csr.h5ad"),
    *("v2.zarr", "shards.zarr", "csc.zarr"),
    *("classic.nc", "10x"),
]


def damaged(content, rng):
    data = np.frombuffer(content, np.uint8).copy()
    start, stop = sorted(rng.integers(len(data) + 1, size=2))
    way = rng.integers(3)
    if way == 0:
        return data[:stop].tobytes()
    if way == 1:
        data[rng.integers(len(data), size=2)] ^= np.uint8(1 << rng.integers(8))
    else:
        rng.shuffle(data[start : min(stop, start + 16)])
    return data.tobytes()


@pytest.fixture
def caps():
    faulthandler.dump_traceback_later(300, exit=True, file=2)  # A hang, not a measure of speed.
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] < 2**27
    tracemalloc.stop()
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.parametrize("name", NAMES)
def test_damage(tmp_path, caps, name):
    EVERY[name](path := tmp_path / name, MATRIX[:12])
    parts = [file for file, _ in files.statuses(path)]
    rng, refused = np.random.default_rng(NAMES.index(name)), 0
    for _ in range(TRIALS // 2 if path.is_dir() else TRIALS):
        whole = (part := Path(rng.choice(parts))).read_bytes()
        part.write_bytes(damaged(whole, rng))
        try:
            with warnings.catch_warnings(action="ignore", category=SketchWarning):
                batches = list(read(path))
        except InputError as error:
            assert name in str(error) and "\n" not in str(error)
            refused += 1
        else:
            if name in ("m.zip", "m.csv.bz2", "m.csv.xz", "fortran.npz"):  # These have checksums.
                np.testing.assert_array_equal(np.vstack([*map(as_array, batches)]), MATRIX[:12])
        part.write_bytes(whole)
    assert refused and caps()
