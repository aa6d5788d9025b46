"""The fast readers of Parquet's vectors and of plain numbers give just what Arrow gives."""

import contextlib
import itertools

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import streamsketch as ss
from streamsketch.io import batching, files
from streamsketch.io.columnar import pages
from streamsketch.io.delimited import convert, text
from streamsketch.kernels.decoding import parse_numbers
from tests.support.formats import records, whole_table

ROWS, WIDTH = 700, 13
VALUES = np.random.default_rng(0).normal(size=(ROWS, WIDTH))
SMALL_PAGES = {"data_page_size": 999, "write_batch_size": 50, "row_group_size": 300}


@pytest.fixture(autouse=True)
def _small_files_count_as_large(monkeypatch):
    monkeypatch.setattr(pages, "LEAST_ELEMENTS", 1)
    monkeypatch.setattr(convert, "LEAST_PLAIN_CHARS", 1)
    monkeypatch.setattr(batching, "MOST_ROWS", 128)
    monkeypatch.setattr(text, "HEAD_CHARS", 500)
    monkeypatch.setattr(text, "CHUNK_CHARS", 500)


@pytest.fixture
def by_arrow(monkeypatch):
    """The names of the columns that Arrow is asked for."""
    asked, original = [], pq.ParquetFile.iter_batches

    def iter_batches(self, rows, groups, names, **options):
        asked.extend(names)
        return original(self, rows, groups, names, **options)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", iter_batches)
    return asked


def read(path, **options):
    table = whole_table(records(path, **options))
    table.validate(full=True)
    return table


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dictionary_pagesize_limit": 2000},  # after which the values are plain
        {"use_dictionary": False, "compression": "none", "write_page_checksum": True},
        {"compression": "zstd", "data_page_version": "2.0"},
        {"compression": "gzip", "version": "1.0", "use_compliant_nested_type": False},
        {"compression": "brotli", "write_page_index": True},
    ],
)
@pytest.mark.parametrize(
    "kind",
    [
        pa.list_(pa.float32()),
        pa.large_list(pa.field("x", pa.float64(), nullable=False)),
        pa.list_(pa.float32(), WIDTH),
    ],
)
def test_vectors_are_read_without_arrow(tmp_path, by_arrow, kind, options):
    table = pa.table({"n": np.arange(ROWS), "v": pa.array(VALUES.round(3).tolist(), kind)})
    pq.write_table(table, path := tmp_path / "v.parquet", **SMALL_PAGES, **options)
    assert read(path) == pq.read_table(path)
    assert read(files.Piece(path, range(1, 3))) == pq.read_table(path)[300:]
    assert set(by_arrow) == {"n"}


def test_vectors_that_polars_wrote(tmp_path, by_arrow):
    frame = pl.DataFrame({"v": VALUES, "w": VALUES.round().tolist()})
    frame.write_parquet(path := tmp_path / "v.parquet", row_group_size=300, data_page_size=999)
    assert read(path) == pq.read_table(path)
    assert not by_arrow


def test_vectors_keep_step_with_a_column_whose_batches_end_with_its_row_groups(tmp_path):
    labels = pa.array(map(str, range(ROWS))).dictionary_encode()
    table = pa.table({"v": VALUES.tolist(), "label": labels})
    pq.write_table(table, path := tmp_path / "v.parquet", **SMALL_PAGES)
    assert read(path, needed=lambda _: ["v"], keep=["label"]).to_pydict() == table.to_pydict()


@pytest.mark.parametrize("row", [0, 129, 299, 300, 555, ROWS - 2])
@pytest.mark.parametrize("oddity", ["null element", "lengths that cancel", "null list"])
def test_arrow_takes_over_at_an_unusual_row(tmp_path, by_arrow, row, oddity):
    lists = VALUES.tolist()
    other = row + 1 if (row + 1) % 300 else row - 1  # in the same row group
    if oddity == "null element":
        lists[row][5] = None
    elif oddity == "null list":  # which counts as one element
        lists[other], lists[row] = lists[other] + lists[row][1:], None
    else:
        lists[other].append(lists[row].pop())
    table = pa.table({"v": lists, "n": np.arange(ROWS)})
    pq.write_table(table, path := tmp_path / "v.parquet", **SMALL_PAGES)
    assert read(path).to_pydict() == table.to_pydict()
    assert "v" in by_arrow


@pytest.mark.parametrize(
    "options", [{"use_byte_stream_split": True, "use_dictionary": False}, {"compression": "lz4"}]
)
def test_arrow_reads_rarer_encodings(tmp_path, options):
    pq.write_table(pa.table({"v": VALUES.tolist()}), path := tmp_path / "v.parquet", **options)
    assert read(path) == pq.read_table(path)


@pytest.mark.parametrize("checksums", [False, True])
def test_a_damaged_byte_never_gives_other_numbers_than_arrow(tmp_path, monkeypatch, checksums):
    table = pa.table({"v": VALUES[:12, :9].round(1).tolist()})
    options = {"compression": "none", "dictionary_pagesize_limit": 100, "write_batch_size": 40}
    path = tmp_path / "v.parquet"
    pq.write_table(table, path, write_page_checksum=checksums, data_page_size=99, **options)
    whole, refusals = path.read_bytes(), 0
    end = 4 + pq.read_metadata(path).row_group(0).column(0).total_compressed_size
    for place in range(4, end, 5):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        outcomes = []
        for least in (1, 10**9):
            monkeypatch.setattr(pages, "LEAST_ELEMENTS", least)
            outcomes.append(None)
            with contextlib.suppress(ss.InputError):
                outcomes[-1] = repr(whole_table(records(path)).to_pydict())
        ours, arrows = outcomes
        refusals += ours is None
        assert ours == arrows or (arrows is None and ours == repr(table.to_pydict())), place
    assert refusals > 10


def parsed(line, mark="."):
    out = np.empty((line.count(";") + 1, 1))
    data = np.frombuffer(f"{line}\n".encode(), np.uint8)
    rows = parse_numbers(data, ord(";"), ord(mark) if mark else -1, np.arange(len(out)), out)
    return out[:, 0] if rows else None


def test_plain_numbers_are_rounded_correctly():
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=3000) * 10.0 ** rng.integers(-7, 8, 3000)
    forms = itertools.cycle(["%.0f", "%.6f", "%.15g", "%.8E", "%.3e", "%g"])
    cells = [form % number for form, number in zip(forms, numbers, strict=False)]
    cells = [cell for cell in cells if len(cell) < 19] + ["-0", "007", "5.", "9007199254740992"]
    found = parsed(";".join(cells))
    assert found.tobytes() == np.array(list(map(float, cells))).tobytes()


@pytest.mark.parametrize(
    "cell",
    [
        *["", "-", ".5", "+1", " 1", "1 ", "1,5", "1.2.3", "1e", "1e+", "e5", "0x1F", "1_0", '"1"'],
        *["nan", "inf", "1e23", "1e-23", "9007199254740993", str(2**64 + 1), "1e4294967297", "٣"],
    ],
)
def test_any_other_cell_is_declined(cell):
    assert parsed(f"1;{cell}") is None
    assert parsed(f"{cell};1") is None


def test_a_point_is_declined_until_the_mark_is_known():
    assert parsed("1.234", mark=None) is None
    assert parsed("1,25", mark=",") == 1.25


def test_a_csv_reads_alike_when_some_chunks_are_declined(tmp_path):
    values = VALUES[:, :3].round(2)
    values[:100] = values[:100].round()  # so that the decimal mark shows late
    lines = [f"row {i};" + ";".join(f"{x:g}" for x in row) for i, row in enumerate(values)]
    lines[300] = lines[300].replace("row", '"a;b').replace("300", '"')
    lines[400], values[400, 2] = lines[400].rpartition(";")[0] + ";NA", np.nan
    lines[500] += "\n"
    (path := tmp_path / "x.csv").write_text("\n".join(["id;a;b;c", *lines]).replace(".", ","))
    table = read(path, needed=lambda _: ["c", "a"])
    assert_array_equal(np.column_stack([table["a"], table["c"]]), values[:, [0, 2]])


@pytest.mark.parametrize("line", ["1,2", "1,2,3,4", "1,2,x"])
def test_a_bad_line_among_plain_ones_is_named(tmp_path, line):
    lines = ["a,b,c", *["1,2,3"] * 400, line, *["1,2,3"] * 400, "also bad"]
    (path := tmp_path / "x.csv").write_text("\n".join(lines))
    with pytest.raises(ss.InputError, match="line 402"):
        read(path)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint16, np.int32, np.uint64])
@pytest.mark.parametrize("method", ["exact", "oblivious"])
def test_integers_give_the_result_of_their_float64_copy(tmp_path, monkeypatch, dtype, method):
    monkeypatch.setattr(batching, "BATCH_BYTES", 32 * 8 * WIDTH)
    limits = np.iinfo(dtype)
    rows = np.random.default_rng(0).integers(limits.min, limits.max, VALUES.shape, dtype)
    results = []
    for kind in (dtype, np.float64):
        columns = [pa.array(column.astype(kind), mask=np.arange(ROWS) == 99) for column in rows.T]
        pq.write_table(pa.table(columns, list("abcdefghijklm")), path := tmp_path / "x.parquet")
        assert {len(batch.values) for batch in records(path)} == {32, ROWS % 32}
        sketch = ss.QB(2, method=method, center=True, missing="skip", seed=0)
        sketch.consume(path)
        results.append(sketch.finalize())
    assert results[0].count == ROWS - 1
    assert_array_equal(results[0].B, results[1].B)
