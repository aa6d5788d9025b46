"""Damaged text gives a result or an `InputError`, and takes little time and memory."""

import random
import time
import tracemalloc

import pyarrow as pa
import pytest

from streamsketch.errors import InputError
from streamsketch.io import delimited
from streamsketch.io.plaintext import market
from streamsketch.io.records import FilePart
from tests.support.formats import request

pytestmark = pytest.mark.filterwarnings("ignore::streamsketch.errors.SketchWarning")

# Far above what any of these files needs: they catch a runaway, and measure nothing.
MOST_SECONDS, MOST_BYTES = 10, 2**27
BANNER = b"%%MatrixMarket matrix "
SAMPLES = {
    "commas.csv": b'Survey\n,id,a,b\n0,"x, ""y""",1.5,2\n,,,\n1,"z\n",-3,NA\n2,w,1e3,true\n',
    "regional.csv": b"sep=;\r\nid;a\r\n1;1 234,5\r\n2;2.345,6\r\n",
    "corner.tsv": "\t400\t450\ns1\t0.5\t0.7\ns2\t0.1\t\n".encode("utf-16"),
    "numpy.txt": b"# a b c\n1.0e+00  2.0e+00 nan\n 120 200 150\n# end\n",
    "thousands.txt": b"a b\n1 234\n120 200\n\n2 345\n",
    "r.txt": b'"a" "id"\n"1" 1.5 "x y"\n"2" -3 "z"\n',
    "sparse.mtx": BANNER + b"coordinate real general\n%\n3 4 3\n1 1 1.5D+02\n2 4 -1\n3 2 +.5\n",
    "skew.mtx": BANNER + b"coordinate pattern skew-symmetric\n3 3 2\n2 1\n3 2\n",
    "dense.mtx": BANNER + b"array integer symmetric\n2 2\n1\n20\n-3\n",
}


def damaged(data, generator):
    data, at = bytearray(data), generator.randrange(len(data))
    match generator.randrange(6):
        case 0:
            del data[at:]
        case 1:
            data[at] ^= 1 << generator.randrange(8)
        case 2:
            data[at : at + 12] = generator.sample(data[at : at + 12], len(data[at : at + 12]))
        case 3:
            lines = data.splitlines(keepends=True)
            data = b"".join(generator.sample(lines, len(lines)))
        case 4:
            del data[at : at + generator.randrange(1, 20)]
        case 5:
            data.insert(at, generator.choice(b' \t\n",;#%.9-'))
    return bytes(data)


def read_within_caps(path, turn):
    start, arrow = time.process_time(), pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        with path.open("rb") as file:
            if path.suffix == ".mtx":
                parts = market.runs(path, ["rows", "columns"][turn % 2])
            else:
                keep = None if turn % 2 else ["id"] * (turn % 4 == 0)
                missing = ["error", "zero", "skip"][turn % 3]
                options = {"on_text": lambda names: None, "file": FilePart(path=path)}
                parts = delimited.read(file, request(list, missing, keep, **options))
            for _ in parts:
                assert pa.total_allocated_bytes() - arrow < MOST_BYTES
    except InputError as error:
        assert "\n" not in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < MOST_BYTES
    assert time.process_time() - start < MOST_SECONDS


@pytest.mark.parametrize("name", SAMPLES)
def test_cut_flipped_and_shuffled(tmp_path, name):
    generator = random.Random(name)
    for turn in range(60):
        data = SAMPLES[name]
        for _ in range(generator.randint(1, 3)):
            data = damaged(data, generator) or b"\n"
        (path := tmp_path / name).write_bytes(data)
        read_within_caps(path, turn)


@pytest.mark.parametrize("run", [b" ", b"1", b'"', b' "', b"\n", b"% \n", b"# x\n", b" 123"])
@pytest.mark.parametrize("name", ["numpy.txt", "commas.csv", "sparse.mtx"])
def test_long_runs(tmp_path, name, run):
    *lines, last = SAMPLES[name].splitlines(keepends=True)
    (path := tmp_path / name).write_bytes(b"".join(lines) + run * (30_000 // len(run)) + last)
    read_within_caps(path, 1)
