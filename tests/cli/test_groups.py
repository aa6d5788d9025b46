"""--group-by: a stored table of sketches, its rollups, and runs that go on from a checkpoint."""

import os
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.cli.checkpoint import Checkpoint
from streamsketch.io import batching
from tests.support.cli import facts, refusal, run, scratch, succeed  # noqa: F401
from tests.support.groups import KEYS, assert_each_is_alone, events, little_room  # noqa: F401

TABLE = events(900, 5)
QB = "qb --rank 2 --center --group-by day,tenant"


@pytest.fixture(autouse=True)
def data(scratch):  # noqa: F811
    for name, part in {"all": TABLE, "first": TABLE[:500], "second": TABLE[500:]}.items():
        pq.write_table(part, f"{name}.parquet", row_group_size=200)


def qb(**options):
    return ss.QB(2, center=True, **options)


def opened(path):
    return ss.Grouped.from_arrow(pq.read_table(path))


def test_tables_are_written_merged_rolled_up_and_shown():
    report = succeed(f"{QB} first.parquet --save a.parquet")
    assert "groups        6" in report.out and not report.err
    succeed(f"{QB} second.parquet --save b.sketch")
    for _ in range(2):  # the second run replaces the table
        succeed("merge a.parquet b.sketch -o c.parquet")
    assert_each_is_alone(opened("c.parquet"), TABLE, qb)
    succeed("merge c.parquet --group-by tenant -o tenants.sketch")
    assert_each_is_alone(ss.load("tenants.sketch"), TABLE, qb, ["tenant"])
    lines = succeed("show tenants.sketch").out.splitlines()
    assert [line.split()[0] for line in lines[-4:]] == ["tenant", "(null)", "007", "b"]
    shown = facts("show c.parquet")
    assert shown["count"] == 900 and shown["groups"][1]["key"] == {"day": 0, "tenant": "007"}
    variances = opened("c.parquet")[0, "007"].finalize().explained_variance
    assert shown["groups"][1]["explained_variance"] == pytest.approx(variances)


def test_products_are_grouped_too():
    succeed(
        "product all.parquet --method exact --targets x0 --group-by day,tenant --save p.parquet"
    )
    assert_each_is_alone(opened("p.parquet"), TABLE, lambda: ss.ExactProduct(targets="x0"))


@pytest.mark.parametrize(
    "option",
    [
        "--scores s.csv",
        "--plot p.png",
        "--accuracy 0.1",
        "--output r.npz",
        "--by columns",
        "--entries a,b",
    ],
)
def test_what_needs_one_result_is_refused(option):
    message = refusal(f"{QB} all.parquet {option}", status=2)
    assert option.split()[0] in message and "group" in message


def test_mistakes_are_named_and_overwrite_nothing():
    succeed(f"{QB} all.parquet --save a.parquet")
    succeed("qb t.parquet --rank 2 --center --save plain.sketch")
    Path("copy.parquet").write_bytes(Path("a.parquet").read_bytes())
    table = pq.read_table("a.parquet")
    pq.write_table(table.set_column(3, "sketch", [[b"?"] * 6]), "bad.parquet")
    for line, cause in [
        (f"{QB} all.parquet --save t.parquet", "holds data"),
        ("merge plain.sketch -o a.parquet", "holds data"),
        ("merge a.parquet copy.parquet -o c.parquet", "--allow-repeats"),
        ("merge a.parquet plain.sketch -o c.parquet", "the type is Grouped"),
        ("merge plain.sketch --group-by day -o c.sketch", "no groups"),
        ("merge a.parquet --group-by month -o c.parquet", "'month' is not among"),
        ("show bad.parquet", "'bad.parquet': row 0 of the table"),
        ("qb t.parquet --rank 1 --group-by day", "told by 'day'"),
    ]:
        assert cause in refusal(line)
    assert "single result" in refusal("show a.parquet --plot p.png", status=2)
    assert pq.read_table("a.parquet") == table and not os.path.exists("c.parquet")


@pytest.mark.usefixtures("little_room")
@pytest.mark.parametrize("name", ["all.parquet", "all.csv"])
def test_a_run_goes_on_from_each_checkpoint(name, monkeypatch):
    """It is stopped every few batches, also while its steps learn."""
    table = TABLE.set_column(0, "day", TABLE["day"].cast("string")) if "csv" in name else TABLE
    pyarrow.csv.write_csv(table, "all.csv")
    monkeypatch.setattr(batching, "MOST_ROWS", 128)
    saves = []

    def save_and_stop(self, progress):
        saves.append(self.save(progress))
        if not len(saves) % 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save_if_due", save_and_stop)
    line = f"{QB} {name} --preprocess scale --checkpoint c --save a.parquet"
    assert 0 in (run(line).status for _ in range(10)) and len(saves) > 9
    steps = ss.preprocessing.fit([ss.preprocessing.Scale()], table, exclude=KEYS)
    assert_each_is_alone(opened("a.parquet"), table, lambda: qb(preprocess=steps))


@pytest.mark.slow
def test_workers_give_the_same_groups():
    succeed(f"{QB} all.parquet --workers 2 --save a.parquet")
    assert_each_is_alone(opened("a.parquet"), TABLE, qb)
