import re
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.integrations.spark import _joined, _sliced, factorize, sketch
from streamsketch.parallel.shards import Shard
from streamsketch.products.sampled.sketch import Sampling
from tests.support import engines, groups, regression
from tests.support.advice import refused
from tests.support.catalog import assert_same, fed
from tests.support.engines import A, assert_gram, table

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    options = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.maxResultSize": "4m",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.local.dir": str(folder),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "128",
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        with SparkSession.builder.master("local[2]").config(map=options).getOrCreate() as session:
            yield session


def test_the_advice_for_a_frame_that_is_given_to_consume_works(spark, monkeypatch):
    frame, local = spark.range(4), ss.ExactProduct()
    for kind in type(frame).__mro__:  # as in releases of Spark whose frames export no Arrow stream
        if "__arrow_c_stream__" in vars(kind):
            monkeypatch.delattr(kind, "__arrow_c_stream__")
    with refused(lambda: local.consume(frame), "got a DataFrame") as advice:
        found = sketch(ss.ExactProduct(), frame).finalize().to_array()
        advice.follow("use streamsketch.integrations.spark.sketch(template, x)", found, [[14.0]])
        local.consume(frame.toArrow())
        advice.follow("x.toArrow()", local.finalize().to_array(), [[14.0]])


def frame_of(spark, rows, schema, partitions=3):
    return spark.createDataFrame(spark.sparkContext.parallelize(rows, partitions), schema)


@pytest.fixture(scope="module")
def keyed(spark):
    rows = [tuple(row.values()) for row in engines.keyed_table().to_pylist()]
    return frame_of(spark, rows, [*engines.NAMES, "id"], 4).cache()


@pytest.fixture
def frame(keyed):
    return keyed.drop("id")


def vector_frame(spark, rows, partitions=3):
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.types import StructType

    return frame_of(spark, rows, StructType().add("y", "double").add("v", VectorUDT()), partitions)


@engines.every_template
def test_every_sketch_runs_on_spark(name, frame):
    engines.check_template(name, lambda template: sketch(template, frame))


@pytest.mark.filterwarnings("ignore:0 of the 1 components")
@pytest.mark.parametrize("check", [engines.check_factorize, engines.check_sample])
def test_every_pass_of_factorize_runs_on_spark(check, spark):
    def run(matrix, rank, **options):
        rows = [(row,) for row in matrix.tolist()]
        return factorize(frame_of(spark, rows, "v array<double>", 2), rank, **options)

    check(run)


@pytest.mark.parametrize(
    "check", [engines.check_steps, groups.check_groups, regression.check_ridge]
)
def test_steps_learn_and_groups_form_as_in_one_process(check, spark):
    def run(template, table):
        rows = [tuple(row.values()) for row in table.to_pylist()]
        return sketch(template, frame_of(spark, rows, table.column_names))

    check(run)


def test_keyed_projections_equal_one_process(keyed):
    engines.check_keyed(lambda template, keys: sketch(template, keyed, keys=keys))


def test_a_column_weighs_the_rows(frame):
    weighted = frame.withColumn("w", frame[0] ** 2)
    found = sketch(ss.ExactProduct(), weighted, weights="w").finalize().to_array()
    np.testing.assert_allclose(found, A.T * A[:, 0] ** 2 @ A)


def test_shards_are_those_of_spawn_in_order(frame):
    template = ss.SampledProduct(20, probabilities=lambda rows: 1 + rows[:, 0] ** 2, seed=0)
    parts = np.split(A, np.cumsum(frame.rdd.glom().map(len).collect())[:-1])
    by_hand = ss.merge(map(fed, template.spawn(4), map(table, parts)))
    total = sketch(template, frame)
    assert_same(total, by_hand)
    np.testing.assert_array_equal(total.finalize().indices, by_hand.finalize().indices)


def test_many_partitions_merge_in_order_on_the_executors(spark, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Sampling, "combine", None)  # here, but not in the executors
        total = sketch(ss.SampledProduct(30, seed=0), spark.range(1, 31, numPartitions=36))
    sample = total.finalize()
    np.testing.assert_array_equal(sample.left[0], np.arange(1, 31))


def test_rows_in_the_template_count_once_and_an_empty_frame_is_fine(frame):
    template = fed(ss.ExactProduct(), table())
    assert_gram(sketch(template, frame), np.vstack([A, A]))
    assert_gram(sketch(template, frame.limit(0)))


def test_numbers_arrays_and_awkward_names(spark):
    from decimal import Decimal

    schema = "`a.b` int, `c``d` decimal(4, 2), flag boolean, e array<float>, note string"
    rows = [(i, Decimal("59.99"), i % 2 == 0, [i / 2, 1.0], "text") for i in range(9)]
    total = sketch(
        ss.ExactProduct(features=["a.b", "c`d", "flag", "e"]), frame_of(spark, rows, schema)
    )
    assert total.finalize().features == ("a.b", "c`d", "flag", "e[0]", "e[1]")
    assert_gram(total, np.array([[i, 59.99, i % 2 == 0, i / 2, 1] for i in range(9)]))


def test_dense_sparse_and_null_vectors(spark):
    from pyspark.ml.linalg import DenseVector, SparseVector

    def vector(i, row):
        if i % 10 == 3 or i >= 1100:
            return None
        if i < 500 or i % 4 == 0:
            return DenseVector(row)
        return SparseVector(len(row), np.flatnonzero(row), row[row != 0])

    vectors = [vector(i, row) for i, row in enumerate(A[:, 1:])]
    present = np.array([each is not None for each in vectors])
    frame = vector_frame(spark, list(zip(A[:, 0].tolist(), vectors, strict=True)), 12)
    template = ss.Bundle(
        skipped=ss.ExactProduct(missing="skip"),
        zeroed=ss.ExactProduct(features="v", targets="y", missing="zero"),
    )
    total = sketch(template, frame)
    assert_gram(total["skipped"], A[present])
    zeroed = total["zeroed"].finalize()
    assert zeroed.features == tuple(f"v[{j}]" for j in range(23))
    np.testing.assert_allclose(zeroed.to_array(), A[present, 1:].T @ A[present, :1])


def test_wide_sparse_vectors_stay_sparse_and_a_large_shard_travels_whole(spark):
    from pyspark.ml.linalg import SparseVector

    def scores(rows):
        assert rows.format == "csr"
        return np.ones(rows.shape[0])

    rows = [(0.0, SparseVector(70_000, [i * 7000], [i + 1.0])) for i in range(10)]
    template = ss.SampledProduct(40, probabilities=scores, features="v", seed=0)
    total = sketch(template, vector_frame(spark, rows, 2))
    assert total.nbytes > 2**24
    np.testing.assert_allclose((total.finalize() @ np.ones(70_000))[::7000], np.arange(1, 11) ** 2)


@pytest.mark.parametrize(("width", "levels"), [(900, 2), (500, 0)])
def test_results_beyond_the_limit_of_the_driver(spark, monkeypatch, width, levels):
    """One shard of 6.5 MB, or three of 2 MB, against 4 MiB."""
    monkeypatch.setattr("streamsketch.integrations.spark._LEVELS", levels)
    rows = np.random.default_rng(0).normal(size=(9, width))
    frame = frame_of(spark, [(row,) for row in rows.tolist()], "x array<double>")
    stored = spark.sparkContext._jsc.getPersistentRDDs
    before = len(stored())
    total = sketch(ss.ExactProduct(), frame)
    np.testing.assert_allclose(total.finalize().to_array(), rows.T @ rows, atol=1e-12)
    assert len(stored()) == before


def test_a_limit_too_low_for_any_result_is_refused_before_the_work(spark, frame, monkeypatch):
    monkeypatch.setattr("streamsketch.integrations.spark._LEAST_LIMIT", 2**23)
    with pytest.raises(ss.SketchError, match=r"maxResultSize is 4m.*at least 8192k"):
        sketch(ss.ExactProduct(), frame)


def test_a_failure_names_its_partition(spark):
    from pyspark.ml.linalg import SparseVector

    frame = frame_of(spark, [(1.0,), (2.0,), (None,)], "x double")
    with pytest.raises(ss.InputError, match=r"^partition 2: .*missing value .* column 'x'"):
        sketch(ss.ExactProduct(), frame)
    rows = [(0.0, SparseVector(size, [0], [1.0])) for size in (3, 4)]
    with pytest.raises(ss.InputError, match=r"^partition 0: .*vectors of different sizes"):
        sketch(ss.ExactProduct(), vector_frame(spark, rows, 1))
    with pytest.raises(ss.MergeError, match=r"^partition 1 does not fit partition 0"):
        sketch(ss.ExactProduct(), vector_frame(spark, rows, 2))


def gram(frame, **options):
    return sketch(ss.ExactProduct(**options), frame).finalize().to_array()


def test_a_workers_error_keeps_its_parts(spark):
    frame = frame_of(spark, [(1.0,), (2.0,), (None,)], "`x; or\ny` double", 1)
    with refused(lambda: gram(frame), kind=ss.InputError) as advice:
        assert advice.error.places == ("partition 0",)
        assert advice.error.cause.endswith("column 'x; or\\ny'")
        advice.follow("fill it", gram(frame.toDF("x").fillna(3)), [[14.0]])
        advice.follow('missing="skip"', gram(frame, missing="skip"), [[5.0]])


@pytest.mark.filterwarnings("ignore:If `index_col`")
def test_the_advice_for_frames_that_are_not_sparks(spark):
    local = table().to_pandas()
    made = spark.createDataFrame(local)
    with refused(lambda: gram(local), "expected a PySpark data frame") as advice:
        advice.follow("make one with createDataFrame()", gram(made), A.T @ A)
        found = gram(made.pandas_api().to_spark())
        advice.follow("with to_spark() from pandas on Spark", found, A.T @ A)


def test_the_advice_for_a_low_limit(spark, frame, monkeypatch):
    """A running session's limit is fixed, so only what the session says of it changes here."""
    true = spark.conf.get

    def with_limit(limit):
        def get(name, *default):
            return limit if name == "spark.driver.maxResultSize" else true(name, *default)

        monkeypatch.setattr(type(spark.conf), "get", staticmethod(get))
        return gram(frame)

    with refused(lambda: with_limit("255k"), "too little") as advice:
        least = advice.quoting("at least").split()[-1]
        advice.follow("start the session with at least 256k", with_limit(least), A.T @ A)


def test_the_slices_of_two_attempts_do_not_mix():
    def attempt():
        shard = Shard(fed(ss.ExactProduct(), A), "first", "last")
        return [tuple(each.to_pylist()[0].values()) for each in _sliced(0, shard, 2**12)]

    def joined(slices):
        ((_, shard),) = _joined(slices)
        return shard.sketch.finalize().to_array()

    with refused(lambda: joined(attempt()[:-1] + attempt()[-1:]), "changed on its way") as advice:
        advice.follow("run it again", joined(attempt()), A.T @ A)


def test_the_sample_in_the_manual_runs(spark):
    page = (Path(__file__).parents[2] / "docs/scale.md").read_text("utf-8")
    (sample,) = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    names = {"spark": spark, "ss": ss}
    exec(sample, names)
    assert names["pca"].count == 1000


def test_bad_arguments_are_refused_before_any_job(frame):
    for template, data, keys, message in [
        (ss.ExactProduct(), pa.table({"x": [1]}), None, "expected a PySpark data frame"),
        (ss.ExactProduct(features="y"), frame, None, "no column matches"),
        (ss.ExactProduct(by="columns"), frame, None, 'by="rows"'),
        (ss.ExactProduct(), frame.select("x0", "x0"), None, "more than one column"),
        (ss.ProjectedProduct(4), frame, "id", "keys is 'id'"),
    ]:
        with pytest.raises(ss.InputError, match=message):
            sketch(template, data, keys=keys)


def test_the_manual_scores_a_collection(spark, tmp_path, monkeypatch):
    lines, result = engines.scoring_lines("Spark", tmp_path, monkeypatch)
    rows = [(*row, "text", number) for number, row in enumerate(A.tolist())]
    frame = frame_of(spark, rows, [*engines.NAMES, "note", "id"])
    names = {"ss": ss, "frame": frame.where("id >= 500")}  # which empties a partition
    exec(lines, names)
    scored = np.array(names["scored"].collect())
    assert scored[:, 0].tolist() == list(range(500, len(A)))
    np.testing.assert_allclose(scored[:, 1:], result.transform(A[500:]), atol=1e-12)
