"""Real Delta and Iceberg tables, on Sail. `make test-lakehouse` runs these in an environment of their own."""

import json

import numpy as np
import pandas as pd
import pytest

from subcure_spark import Query, Target, repair
from subcure_spark.cli import main

sail = pytest.importorskip("pysail.spark")
MODEL = ["--treatment", "t", "--outcome", "y", "--confounders", "x", "--id", "id"]
FORMATS = ["delta", "iceberg"]


def orders(rows=20_000):
    rng = np.random.default_rng(0)
    t, x = rng.integers(0, 2, rows), rng.normal(size=rows)
    keys = {"id": np.arange(rows), "user": rng.integers(0, 900, rows), "plan": rng.choice(list("abc"), rows)}
    return pd.DataFrame(keys | {"t": t, "x": x, "y": 0.05 * t + x + rng.normal(size=rows)})


def effect(frame):
    return np.linalg.lstsq(np.column_stack([frame.t, frame.x, np.ones(len(frame))]), frame.y, rcond=None)[0][0]


@pytest.fixture(scope="module")
def server():
    server = sail.SparkConnectServer()
    server.start()
    yield f"sc://localhost:{server.listening_address[1]}"
    server.stop()


@pytest.fixture
def session(server, tmp_path, monkeypatch):
    from pyspark.sql import SparkSession

    monkeypatch.chdir(tmp_path)
    settings = {"spark.sql.warehouse.dir": (tmp_path / "warehouse").as_uri(), "spark.sql.session.timeZone": "UTC"}
    session = SparkSession.builder.remote(server).config(map=settings).getOrCreate()
    yield session
    session.stop()


def create(session, folder, kind, frame=None):
    writer = session.createDataFrame(orders() if frame is None else frame).write.format(kind)
    writer.option("path", (folder / "orders").as_uri()).saveAsTable("orders")


def audited(source, out, *more):
    assert main(["repair", source, *MODEL, "--out", str(out), *more]) == 0
    return json.loads((out / "result.json").read_text())


def provider(session, name):
    return dict(row[:2] for row in session.sql(f"DESCRIBE TABLE EXTENDED {name}").collect())["Provider"]


@pytest.mark.parametrize("kind", FORMATS)
def test_audit_apply_and_history(session, tmp_path, kind):
    create(session, tmp_path, kind)
    session.conf.set("spark.sql.sources.default", kind)
    for run in ("first", "second"):
        record = audited("table:orders", tmp_path / run, "--history", "table:audits")
        assert main(["apply", str(tmp_path / run), "table:orders", "--out", "table:kept", "--overwrite"]) == 0
    kept, history = (session.table(name).toPandas() for name in ("kept", "audits"))
    assert record["removed"] == repair(orders(), Query("t", "y", ["x"]), id="id").removed == 20_000 - len(kept)
    assert (record["ate_before"], record["ate_after"]) == pytest.approx((effect(orders()), effect(kept)))
    assert history.removed.tolist() == [record["removed"]] * 2 and session.table("orders").count() == 20_000
    assert provider(session, "kept") == provider(session, "audits") == kind


@pytest.mark.parametrize("kind", FORMATS)
def test_the_input_is_never_replaced(session, tmp_path, kind, capsys):
    create(session, tmp_path, kind)
    audited("table:orders", tmp_path / "result")
    for out in ("table:default.orders", str(tmp_path / "orders" / "kept")):
        assert main(["apply", str(tmp_path / "result"), "table:orders", "--out", out, "--overwrite"]) == 2
    assert session.table("orders").count() == 20_000


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("options", [{"unit": "user"}, {"mode": "pattern"}], ids=str)
def test_a_shuffled_audit_gives_the_local_answer(session, tmp_path, kind, options):
    create(session, tmp_path, kind)
    query, target = Query("t", "y", ["x"], fixed_effects=["user"], cluster_by="user"), Target.lose_significance()
    local, result = (repair(table, query, target, id="id", **options) for table in (orders(), session.table("orders")))
    assert result.removed == local.removed == result.removed_rows.count() > 0
    assert result.se_after == pytest.approx(local.se_after)


def test_rows_under_deletion_vectors_are_not_read(session, tmp_path, capsys):
    frame = orders()
    create(session, tmp_path, "delta", frame.assign(y=frame.y + 50 * frame.t * (frame.id < 100)))
    session.sql("ALTER TABLE orders SET TBLPROPERTIES ('delta.enableDeletionVectors' = 'true')").collect()
    session.sql("DELETE FROM orders WHERE id < 100").collect()
    assert list((tmp_path / "orders").rglob("deletion_vector_*.bin"))
    for engine, source in [("spark", "table:orders"), ("spark", "orders"), ("local", "orders")]:
        record = audited(source, tmp_path / "result", "--engine", engine, "--overwrite")
        assert record["rows"] == 19_900 and record["ate_before"] == pytest.approx(effect(frame[100:]))
    assert audited("table:orders", tmp_path / "old", "--table-version", "0")["rows"] == 20_000
