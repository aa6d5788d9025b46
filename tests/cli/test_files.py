"""Files as users bring them, through the command."""

import datetime
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose

from streamsketch.checks import limits
from streamsketch.io import batching
from tests.io.test_csv import SAME_AS_CLEAN, VALUES
from tests.io.test_files import write_ipc
from tests.support.cli import MATRIX, facts, product, refusal, scratch, succeed, table_of  # noqa: F401

TABLE = table_of(MATRIX)
FRAME = TABLE.to_pandas()
EXACT = "product --method exact"


def write_folder(path):
    Path(path).mkdir()
    pq.write_table(TABLE[:250], f"{path}/0.parquet")
    FRAME[250:].to_csv(f"{path}/1.csv", index=False)
    Path(path, "_SUCCESS").touch()


FORMATS = {
    "m.arrow": lambda path: write_ipc(path, TABLE),
    "m.arrows": lambda path: write_ipc(path, TABLE, pa.ipc.new_stream),
    "m.csv": lambda path: FRAME.to_csv(path, index=False),
    "M.CSV": lambda path: FRAME.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "m.csv.gz": lambda path: FRAME.to_csv(path, index=False, header=False),
    "m.tsv": lambda path: FRAME.to_csv(path, index=False, sep="\t"),
    "indexed.parquet": lambda path: FRAME.set_index(FRAME.index[::-1].values).to_parquet(path),
    "m.npy": lambda path: np.save(path, MATRIX),
    "m.npz": lambda path: sp.save_npz(path, sp.csr_array(MATRIX)),
    "m.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(MATRIX)),
    "folder": write_folder,
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_result(name):
    FORMATS[name](name)
    assert_allclose(product(EXACT, name), MATRIX.T @ MATRIX)
    for method in ("deflated", "sampled", "projected", "directions"):
        line = f"product --size 16 --seed 1 --method {method}"
        assert_allclose(product(line, name), product(line, "t.parquet"))
    found, expected = (facts("qb --rank 2 --center --seed 1", n) for n in (name, "t.parquet"))
    for key in ("count", "singular_values", "error"):
        assert_allclose(found[key], expected[key])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("name", ["m.csv", "m.arrows"])
def test_standard_input(name, pack):
    FORMATS[name](name)
    data = pack(Path(name).read_bytes())
    assert_allclose(product(f"{EXACT} - t.parquet", stdin=data), 2 * MATRIX.T @ MATRIX)


def test_what_standard_input_cannot_carry():
    assert "standard input: it is empty" in refusal(f"{EXACT} -")
    assert "give the path" in refusal(f"{EXACT} -", stdin=Path("t.parquet").read_bytes())
    assert "only once" in refusal(f"{EXACT} - -", stdin=b"a\n1\n")


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_csv_as_spreadsheets_save_it(variant):
    content = SAME_AS_CLEAN[variant]
    Path("d.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    columns = np.array(list(VALUES.values()))
    assert_allclose(product(EXACT, "d.csv"), columns @ columns.T)
    assert facts(EXACT, "d.csv")["features"] == list(VALUES)


def test_integers_then_a_fraction():
    Path("d.csv").write_text("x\n" + "1\n" * 100_000 + "2.5\n")
    assert product(EXACT, "d.csv") == [[100_006.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,#DIV/0!\n5,6\n", "'d.csv': line 3, column 'b': '#DIV/0!'"),
        ("a,b\n1,about 3\n3,4\n5,6\n", "leave the column out with --features"),
        ("k,a\np,1\nq,2\nTotal,3\n", "line 4 is labelled 'Total'"),
        ("a;b\n1.234;5\n2.345;6\n", "thousands separator"),
        ("a,b\n1,2\n3,\n", "line 3, column 'b': the cell is empty; fill it in, use --missing zero"),
        ("a,b\n1,inf\n", "infinity"),
        ("a,b\n", "holds no rows"),
        ("", "the file is empty"),
        ("k\np\nq\n", "no numeric column"),
    ],
)
def test_csv_is_refused_with_its_cause(content, message):
    Path("d.csv").write_text(content)
    assert message in refusal(EXACT, "d.csv")


def test_missing_values():
    pq.write_table(pa.table({"a": [1.0, None], "b": [2.0, 3.0]}), "d.parquet")
    assert "column 'a'; fill it, or use --missing zero or skip" in refusal(EXACT, "d.parquet")
    assert product(EXACT, "d.parquet", "--missing", "zero").tolist() == [[1, 2], [2, 13]]
    assert product(EXACT, "d.parquet", "--missing", "skip").tolist() == [[1, 2], [2, 4]]
    Path("d.csv").write_text("a,b\n1,\n,2\n")
    assert "each of the 2 rows" in refusal(f"{EXACT} d.csv --missing skip")


def test_a_column_of_numbers_that_is_empty_in_one_file():
    Path("empty.csv").write_text("a,b\n1,\n2,\n")
    Path("full.csv").write_text("a,b\n1,3\n")
    assert "each of the 2 rows" in refusal(f"{EXACT} empty.csv --features a,b --missing skip")
    for order in ("empty.csv full.csv", "full.csv empty.csv"):
        assert product(f"{EXACT} {order} --missing zero").tolist() == [[6, 3], [3, 9]]
        assert "column 'b'" in refusal(f"{EXACT} {order} --missing skip")


def test_text_and_dates_are_left_out_with_one_notice():
    Path("1.csv").write_text("city,x,y\nOslo,1,2\n")
    Path("2.csv").write_text("city,day,x,y\nRome,2024-03-01,3,4\n")
    pd.DataFrame({"y": [6], "x": [5], "at": [datetime.datetime(2024, 3, 2)]}).to_parquet(
        "3.parquet"
    )
    line = f"{EXACT} 1.csv 2.csv 3.parquet"
    notice = "streamsketch: note: left out the columns without numbers: 'city', 'day', 'at'\n"
    assert succeed(line).err == succeed(line, "--targets", "y").err == notice
    assert facts(line)["left_out"] == ["city", "day", "at"]
    assert product(line).tolist() == [[35, 44], [44, 56]]
    assert succeed(line, "--features", "x,y").err == ""
    assert "not numbers, in 'city'" in refusal(line, "--features", "x,city")
    assert "in 'city'; choose numeric columns with --targets" in refusal(line, "--targets", "city")


def test_files_that_do_not_fit_together():
    Path("text.csv").write_text("a,b,c,y\n1,2,3,none given\n")
    assert "lacks the known column 'y'" in refusal(f"{EXACT} t.parquet text.csv")
    np.save("m.npy", np.eye(3))
    assert "give all files the same columns" in refusal(f"{EXACT} t.parquet m.npy")
    assert "has no names; drop those options" in refusal(f"{EXACT} m.npy --features a")
    assert "given twice" in refusal(f"{EXACT} t.parquet *.parquet")


@pytest.mark.usefixtures("furthest_ahead")
def test_parquet_memory_does_not_grow_with_row_groups(monkeypatch):
    monkeypatch.setattr(batching, "MOST_ROWS", 4096)
    group = table_of(np.random.default_rng(0).normal(size=(4096, 4)))
    peaks = {}
    for groups in (10, 100):
        pq.write_table(pa.concat_tables([group] * groups), "g.parquet", row_group_size=4096)
        start, held = pa.total_allocated_bytes(), []
        monkeypatch.setattr(
            "streamsketch.cli.results.check",  # which is called after every batch
            lambda *_, held=held: held.append(pa.total_allocated_bytes()),
        )
        assert facts(EXACT, "g.parquet")["count"] == 4096 * groups < 4096 * len(held)
        peaks[groups] = max(held) - start
    assert 0 < peaks[100] <= 1.2 * peaks[10]


def write_wide(width):
    header = "%%MatrixMarket matrix coordinate real general"
    Path("wide.mtx").write_text(f"{header}\n1 {width} 1\n1 1 1.0\n")


def test_width_limit():
    write_wide(limits.MAX_WIDTH + 1)
    said = refusal("qb wide.mtx --rank 1")
    assert f"{limits.MAX_WIDTH + 1:,} features and the limit is {limits.MAX_WIDTH:,}" in said


@pytest.mark.parametrize("line", [EXACT, "qb --rank 1000000", "product --size 10000000000000"])
def test_memory_limit(line):
    write_wide(10_000_000)
    assert "GiB and the limit is this machine's memory" in refusal(line, "wide.mtx")


def test_dense_product_too_large_for_parquet_is_refused_at_the_first_batch(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 2**30)
    write_wide(70_000)
    Path("z.csv").write_text("a\nnever read\n")
    line = "product --size 2 --method sampled wide.mtx"
    assert "write its factors as .npz" in refusal(line, "z.csv", "-o", "r.parquet")
    assert facts(line, "-o", "r.npz")["shape"] == [70_000, 70_000]


def test_header_limit(monkeypatch):
    succeed(f"{EXACT} t.parquet --save s.sketch")
    monkeypatch.setattr(limits, "MAX_HEADER_BYTES", 100)
    for line in ("show s.sketch", "merge s.sketch -o m.sketch"):
        assert "bytes and the limit is 100" in refusal(line)


def test_a_column_of_notes_may_be_empty_in_one_file():
    Path("a.csv").write_text("x,note\n1,\n2,\n")
    Path("b.csv").write_text("x,note\n3,hi\n4,yo\n")
    for order in ("a.csv b.csv", "b.csv a.csv"):
        found = facts(f"qb {order} --rank 1 --missing skip")
        assert (found["count"], found["features"], found["left_out"]) == (4, ["x"], ["note"])
