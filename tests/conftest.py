import os
import sys
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from subcure_spark.engine.session import use_one_blas_thread

use_one_blas_thread()

LONG = bool(os.environ.get("SUBCURE_TEST_LONG"))
settings.register_profile(
    "seeded",
    max_examples=100 if LONG else 30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        is_long = item.get_closest_marker("long")
        if item.get_closest_marker("half_long"):
            is_long = cases[item.function].bit_count() % 2  # unlike every other case, this varies each parameter
            cases[item.function] += 1
        if is_long and not LONG:
            item.add_marker(pytest.mark.skip(reason="a repetition, which `make test-long` runs"))
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)
            item.add_marker(pytest.mark.xdist_group("spark"))  # one worker, so one session


@pytest.fixture(scope="session")
def mounted(tmp_path_factory):
    """The folder behind viewfs://test/data, a file system that only Spark can reach."""
    return tmp_path_factory.mktemp("mounted")


@pytest.fixture(scope="session")
def spark(tmp_path_factory, mounted):
    """The one session that all Spark tests share. SUBCURE_TEST_SPARK=connect makes it a Connect session."""
    from pyspark.sql import SparkSession

    os.environ["PYSPARK_PYTHON"] = sys.executable
    connect = os.environ.get("SUBCURE_TEST_SPARK") == "connect"
    builder = SparkSession.builder.remote("local[2]") if connect else SparkSession.builder.master("local[2]")
    options = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",  # short jobs start sooner
        "spark.log.level": "ERROR",
        "spark.sql.shuffle.partitions": "2",
        "spark.driver.maxResultSize": "64m",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.hadoop.fs.viewfs.mounttable.test.link./data": mounted.as_uri(),
    }
    session = builder.config(map=options).getOrCreate()
    yield session
    session.stop()


@pytest.fixture
def limits():
    """A function that lowers fields of `Limits` until the test ends."""
    from references import lowered  # it loads NumPy, which must wait for the number of threads

    with ExitStack() as stack:
        yield lambda **values: stack.enter_context(lowered(**values))


def is_shortened(request):
    return not LONG and not request.node.get_closest_marker("full_search")


@pytest.fixture(autouse=True)
def short_searches(limits, request):
    """Searches and proofs get a tenth of their usual work or less."""
    if is_shortened(request):
        limits(patience=10_000, proof_work=2e5, tight_proof_work=4e5)


@pytest.fixture
def one_start(limits, request):
    """For tests of a repair's figures, and not of its size: the search does not start again from other deletions."""
    if is_shortened(request):
        limits(patience=0, detour_starts=0, group_starts=0)


@pytest.fixture
def few_sets(limits):
    """A search by unit does not go on to try every smaller set."""
    limits(set_work=0)


@pytest.fixture
def serverless(spark, monkeypatch):
    """The session refuses to cache, as serverless compute does."""

    def refuse(*_, **__):
        raise RuntimeError("PERSIST TABLE is not supported on serverless compute")

    for name in ("cache", "persist", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(type(spark.range(1)), name, refuse, raising=False)


@pytest.fixture(scope="session")
def data_folder():
    """The folder of real tables, which is not part of the project."""
    if "SUBCURE_DATA" not in os.environ:
        pytest.skip("SUBCURE_DATA is not set")
    return Path(os.environ["SUBCURE_DATA"])


@pytest.fixture(autouse=True)
def flags_in_errors(request, monkeypatch):
    """Tests name options by their flags, as the manual does. Those marked `keywords` see what Python's callers do."""
    if not request.node.get_closest_marker("keywords"):
        monkeypatch.setattr("subcure_spark.spec.keywords.as_keywords", lambda message, kinds: message)
