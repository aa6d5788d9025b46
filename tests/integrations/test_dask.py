import os
import signal
import weakref

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

import streamsketch as ss
from streamsketch.integrations.dask import factorize, sketch
from streamsketch.kernels.threads import limit_threads
from streamsketch.parallel import shards
from streamsketch.products.exact import Summing
from tests.support import engines, groups, regression
from tests.support.catalog import assert_same, fed
from tests.support.engines import NAMES, A, assert_gram, table


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        # Even without a dashboard, each node answers health checks over HTTP.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path_factory.mktemp("dask")),
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def in_process():
    with dask.config.set(scheduler="synchronous"):
        yield


def frame(content=None):
    return dd.from_pandas((content or table()).to_pandas(), npartitions=11)


def test_the_cluster_listens_on_loopback_only(client):
    pids = [os.getpid(), *client.run(os.getpid).values()]
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


@engines.every_template
def test_every_sketch_runs_on_a_cluster(name, client):
    engines.check_template(name, lambda template: sketch(template, frame()))


@pytest.mark.parametrize(
    "check", [engines.check_steps, groups.check_groups, regression.check_ridge]
)
def test_steps_learn_and_groups_form_as_in_one_process(check, client):
    check(lambda template, content: sketch(template, frame(content)))


@pytest.mark.filterwarnings("ignore:0 of the 1 components")
@pytest.mark.parametrize("check", [engines.check_factorize, engines.check_sample])
def test_every_pass_of_factorize_runs_on_the_cluster(check, client):
    def run(matrix, rank, **options):
        return factorize(da.from_array(matrix, chunks=(len(matrix) // 3, -1)), rank, **options)

    check(run)


def test_keyed_projections_equal_one_process(client):
    data = frame(engines.keyed_table())
    engines.check_keyed(lambda template, keys: sketch(template, data, keys=keys))


def test_a_seeded_run_repeats_on_any_scheduler(client):
    template, data = ss.SampledProduct(20, seed=0), da.from_array(A, chunks=(60, -1))
    total = sketch(template, data)
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler):
            assert_same(total, sketch(template, data))


def test_a_killed_worker_loses_nothing_and_counts_nothing_twice(client, tmp_path):
    parts = np.array_split(A, 40)

    def read(index):
        (tmp_path / f"read-{os.getpid()}-{index}").touch()
        if len(list(tmp_path.glob(f"read-{os.getpid()}-*"))) == 12:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return parts[index]
            os.kill(os.getpid(), signal.SIGKILL)
        return parts[index]

    template = ss.Bundle(exact=ss.ExactProduct(), sample=ss.SampledProduct(20, seed=0))
    survivor = sketch(template, [dask.delayed(read)(index) for index in range(40)])
    assert (tmp_path / "killed").exists()
    assert len(list(tmp_path.glob("read-*"))) > 41  # finished work was lost, and done again
    assert_gram(survivor["exact"])
    assert_same(survivor, sketch(template, list(map(dask.delayed, parts))))
    client.wait_for_workers(2, timeout=60)


def test_merges_run_on_the_workers(client, monkeypatch):
    merged_here = []
    monkeypatch.setattr(Summing, "combine", lambda *args: merged_here.append(args))
    assert_gram(sketch(ss.ExactProduct(), frame()))
    assert not merged_here


def test_a_failure_names_its_partition(client):
    spoiled = A.copy()
    spoiled[750, 2] = np.nan
    with pytest.raises(ss.InputError, match=r"partition 7: .*missing value .* row 50, column 2"):
        sketch(ss.ExactProduct(), da.from_array(spoiled, chunks=100))
    with pytest.raises(ss.MergeError, match="partition 1 does not fit partition 0"):
        sketch(ss.ExactProduct(), [dask.delayed(A), dask.delayed(A[:, :3])])


@pytest.mark.usefixtures("in_process")
class TestInputs:
    def test_arrays_cut_in_both_directions(self):
        data = da.from_array(A, chunks=(500, 7))
        assert_gram(sketch(ss.ExactProduct(), data))
        assert_gram(sketch(ss.ExactProduct(by="columns"), data.T))
        assert_gram(sketch(ss.ExactProduct(), data[data[:, 0] > 0]), A[A[:, 0] > 0])

    def test_sparse_blocks(self):
        data = da.from_array(A, chunks=(500, -1)).map_blocks(sparse.csr_array)
        assert_gram(sketch(ss.ExactProduct(), data))

    def test_pairs_are_lined_up(self):
        a, b = da.from_array(A, chunks=(500, 7)), da.from_array(A[:, :3], chunks=(170, 2))
        for by, pair, right in [
            ("rows", (a, b), A[:, :3]),
            ("columns", (a.T, b), A[:, :3]),
            ("rows", (a, b[:, 0]), A[:, :1]),
            ("rows", [(dask.delayed(A), dask.delayed(A[:, :3]))], A[:, :3]),
        ]:
            product = sketch(ss.ExactProduct(by=by), pair).finalize()
            np.testing.assert_allclose(product.to_array(), A.T @ right)

    def test_a_frame_gives_only_the_chosen_columns(self):
        data = frame(table(note=["text"] * len(A)))
        product = sketch(ss.ExactProduct(features="x1?", targets="x0"), data).finalize()
        assert product.features == tuple(NAMES[10:20])
        np.testing.assert_allclose(product.to_array(), A[:, 10:20].T @ A[:, :1])
        assert_gram(sketch(ss.ExactProduct(), data["x0"]), A[:, :1])
        with pytest.raises(ss.InputError, match=r"'note'.*features="):
            sketch(ss.ExactProduct(), data)

    def test_empty_partitions_are_fine(self):
        data, template = frame(table(row=range(len(A)))), ss.ExactProduct(features="x*")
        assert_gram(sketch(template, data[data["row"].between(300, 599)]), A[300:600])
        assert sketch(template, data[data["row"] < 0]).count == 0
        assert sketch(ss.ExactProduct(), []).count == 0

    def test_rows_in_the_template_count_once(self):
        template = fed(ss.ExactProduct(), A[:100])
        assert_gram(sketch(template, da.from_array(A[100:], chunks=100)))
        assert template.count == 100

    @pytest.mark.parametrize(
        ("data", "message"),
        [
            (A, "cannot sketch a ndarray"),
            ("rows.parquet", "cannot sketch a str"),
            (da.ones(5), "two-dimensional"),
            ((da.ones((5, 2)), da.ones((6, 2))), "one row for each"),
            ((da.ones((5, 2)), A), "must be the Dask arrays"),
            ([dask.delayed(iter)([A])], "half read"),
        ],
    )
    def test_bad_data(self, data, message):
        with pytest.raises(ss.InputError, match=message):
            sketch(ss.ExactProduct(), data)

    def test_a_frame_is_not_read_by_columns(self):
        with pytest.raises(ss.InputError, match='by="rows"'):
            sketch(ss.ExactProduct(by="columns"), frame())

    def test_1000_shards_are_never_held_at_once(self, monkeypatch):
        alive, counts, fill = weakref.WeakSet(), [], shards.fill

        def watched(empty, *args):
            alive.add(empty)
            counts.append(len(alive))
            return fill(empty, *args)

        monkeypatch.setattr(shards, "fill", watched)
        with limit_threads(1):
            total = sketch(ss.ExactProduct(), da.from_array(A[:1000], chunks=(1, -1)))
        assert_gram(total, A[:1000])
        assert len(counts) == 1000
        assert max(counts) <= 50


def test_the_manual_scores_a_collection(in_process, tmp_path, monkeypatch):
    lines, result = engines.scoring_lines("Dask", tmp_path, monkeypatch)
    rows = dd.from_pandas(table(id=np.arange(len(A))).to_pandas(), npartitions=3)
    names = {"ss": ss, "frame": rows[rows["id"] >= 500], "array": da.from_array(A, (500, -1))}
    exec(lines, names)
    scored, reduced = names["scored"].compute(), names["reduced"].compute()
    assert scored["id"].dtype == np.int64 and scored["id"].tolist() == list(range(500, len(A)))
    np.testing.assert_allclose(scored.drop(columns="id"), result.transform(A[500:]), atol=1e-12)
    np.testing.assert_allclose(reduced, result.transform(A), atol=1e-12)
