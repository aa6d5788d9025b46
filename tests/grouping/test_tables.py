"""The stored table of a Grouped, and its saved form."""

import datetime as dt

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.storage import archive
from tests.support.catalog import fed
from tests.support.groups import KEYS, assert_each_is_alone, assert_same_groups, events

DAYS = pa.array([dt.date(2026, 1, 31), None])
TABLE = events(600, 12)
TABLE = TABLE.set_column(0, "day", DAYS.take(TABLE["day"]))


def qb(rank=3, **options):
    return ss.QB(rank, center=True, seed=0, **options)


def stored(table=TABLE, **options):
    return fed(ss.Grouped(qb(**options), KEYS), table).to_arrow()


def with_cell(table, row, cell):
    cells = table["sketch"].to_pylist()
    cells[row] = cell
    return table.set_column(3, "sketch", pa.array(cells, pa.binary()))


def test_a_table_has_a_row_for_each_group():
    table = stored()
    assert table.schema == pa.schema(
        {"day": pa.date32(), "tenant": pa.string(), "count": pa.int64(), "sketch": pa.binary()}
    )
    assert table["tenant"].to_pylist() == [None, "007", "b"] * 2 and table["day"][0].as_py() is None
    opened = [ss.from_bytes(cell) for cell in table["sketch"].to_pylist()]
    assert [sketch.count for sketch in opened] == table["count"].to_pylist()


def test_it_comes_back_from_parquet_duckdb_and_frames(tmp_path):
    pq.write_table(table := stored(), path := tmp_path / "store.parquet")
    with duckdb.connect(tmp_path / "store.duckdb") as database:
        database.execute(f"create table store as select * from '{path}'")
        relation = database.sql("select * from store order by count")
        frames = [table.to_pandas(), table.to_pandas().set_index(KEYS), pl.scan_parquet(path)]
        for source in [
            pq.read_table(path),
            table.to_reader(2),
            ds.dataset(path),
            relation,
            *frames,
        ]:
            back = ss.Grouped.from_arrow(source)
            assert_each_is_alone(back, TABLE, qb)
            assert back.to_arrow().drop_columns("sketch").to_pylist() == (
                table.drop_columns("sketch").to_pylist()
            )
        tenants = ss.Grouped.from_arrow(database.sql("select tenant, sketch from store"))
    assert_each_is_alone(tenants, TABLE, qb, ["tenant"])


def test_rows_of_one_key_merge_and_the_stream_goes_on():
    turned = TABLE.select([*KEYS, *TABLE.column_names[:1:-1]])
    parts = [stored(TABLE[:100]), stored(turned[100:400], missing="zero", oversample=5)]
    sketch = fed(ss.Grouped.from_arrow(pa.concat_tables(parts)), TABLE[400:])
    assert_each_is_alone(sketch, TABLE, qb)


def test_a_later_group_draws_as_if_it_had_come_with_the_stored_ones():
    def start():
        return fed(ss.Grouped(ss.SampledProduct(8, seed=3), "day"), TABLE[:300].drop(["tenant"]))

    back, later = ss.Grouped.from_arrow(start().to_arrow()), TABLE[300:].drop(["tenant"])
    assert_same_groups(fed(back, later), fed(start(), later))


def test_a_cell_that_does_not_fit_names_its_row():
    table = stored()
    cell = table["sketch"][4].as_py()
    result, rank = ss.from_bytes(cell).finalize(), ss.from_bytes(cell).resized(4)
    for bad, error, cause in [
        (cell[:200] + b"?" + cell[201:], ss.FormatError, "checksum"),
        (cell[:-5], ss.FormatError, "cut short"),
        (None, ss.FormatError, "is null"),
        (result.to_bytes(), ss.FormatError, "holds a Factorization"),
        (rank.to_bytes(), ss.MergeError, r"rank is 3 here and 4.*resized"),
        (fed(qb(), {"y": 1.0}).spawn(1)[0].resized(9).to_bytes(), ss.MergeError, "rank"),
        (fed(qb(), np.eye(3)).to_bytes(), ss.MergeError, "features differ"),
    ]:
        place = r"^row 4 of the table \(day=2026-01-31, tenant='007'\): .*"
        with pytest.raises(error, match=place + cause):
            ss.Grouped.from_arrow(with_cell(table, 4, bad).to_reader(3))


def test_what_is_no_stored_table_is_refused():
    table = stored()
    for bad, cause in [
        (TABLE, "has a column 'sketch'"),
        (table.select(["count", "sketch"]), "at least one of keys"),
        (table[:0], "no rows"),
        ("store.parquet", "read_table"),
        (np.eye(2), "not a ndarray"),
    ]:
        with pytest.raises(ss.InputError, match=cause):
            ss.Grouped.from_arrow(bad)


def test_settings_that_only_the_exact_route_may_mix_are_checked_in_each_group():
    def wide(count, **options):
        values = np.random.default_rng(0).normal(size=(count, 2)) @ np.eye(2, 1100)
        sketch = ss.Grouped(ss.QB(1, seed=0, **options), "k")
        return fed(sketch, pa.table({"k": [1] * count, "v": list(values)}))

    assert ss.merge([wide(9), wide(9, oversample=4)]).count == 18
    with pytest.raises(ss.MergeError, match="oversample"):
        wide(9).merge(wide(4200, oversample=4))


def test_the_saved_header_does_not_grow_with_the_groups_and_a_miscount_is_found():
    table = pa.table({"k": np.arange(300) % 100, "x": np.arange(300.0)})
    sketch = fed(ss.Grouped(qb(), "k"), table)
    sketch.decay(0.5)
    sketch.metadata["offset"] = 7
    data = fed(sketch, table[:5]).to_bytes()
    assert data.count(b'"Grouped"') == 1 == data.count(b'"settings"')
    assert ss.from_bytes(data).metadata == {"offset": 7}
    tree = archive.unpack(data)[1]
    for damage in [
        {"counts": tree["counts"] + 1},
        {"gathered": [[]]},
        {"keys": tree["keys"][:-90]},
    ]:
        with pytest.raises(ss.FormatError):
            ss.from_bytes(archive.pack(tree | damage))
