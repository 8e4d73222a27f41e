"""Output keeps what the input had, and shows no more than the audit needs."""

import pickle
import stat
from pathlib import Path

import pandas as pd
import pytest
from references import ols, study

from subcure_spark import InputError, Query, SubcureError, Target, repair
from subcure_spark.cli import main
from subcure_spark.errors import without_secrets

FRAME = study(200)
QUERY = Query("t", "y", ["x"])
ASK = ["--treatment=t", "--outcome=y", "--confounders=x", "--out=audit"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def applied(source, out, *flags):
    assert main(["repair", source, *ASK, "--overwrite", *flags]) == 0
    assert main(["apply", "audit", source, f"--out={out}"]) == 0
    return out


def cycled(*cells):
    return [cells[row % len(cells)] for row in FRAME.id]


@pytest.mark.parametrize("flags", [[], ["--id=id"]])
@pytest.mark.parametrize("engine", ["local", "spark"])
def test_apply_leaves_every_cell_of_a_text_file_alone(flags, engine, spark, monkeypatch):
    monkeypatch.setattr("pyspark.sql.SparkSession.Builder.getOrCreate", lambda _: spark)
    others = {"name": cycled("Null", "NA", "Lee"), "coupon": cycled("save", "SAVE"), "fee": cycled("$5.10", "$7")}
    FRAME.assign(**others, age=cycled("-99", "31", "40")).to_csv("in.csv", index=False)
    assert main(["repair", "in.csv", *ASK, "--missing=-99", *flags]) == 0
    assert main(["apply", "audit", "in.csv", "--out=kept.csv", f"--engine={engine}"]) == 0
    given, kept = (pd.read_csv(name, dtype=str, na_filter=False) for name in ("in.csv", "kept.csv"))
    removed = pd.read_parquet("audit/removed").id
    assert len(removed) and sorted(kept.values.tolist()) == sorted(given.drop(removed).values.tolist())


@pytest.mark.parametrize("index", [pd.Index(FRAME.id**2).rename(None), pd.RangeIndex(7, 407, 2, name="row")])
def test_apply_keeps_a_parquet_file_s_index_and_types(index):
    frame = FRAME.assign(group=pd.Categorical(FRAME.group, ["c", "a", "b"]), small=FRAME.t.astype("uint8"))
    (frame := frame.set_axis(index)).to_parquet("in.parquet")
    kept = pd.read_parquet(applied("in.parquet", "kept.parquet"))
    pd.testing.assert_frame_equal(kept, frame[~frame.id.isin(pd.read_parquet("audit/removed").id)])


def test_apply_remembers_what_is_missing_in_another_format():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.id < 9, -99))
    frame.to_csv("in.csv", index=False)
    frame.to_parquet("in.parquet")
    assert main(["repair", "in.csv", *ASK, "--id=id", "--missing=-99"]) == 0
    assert main(["apply", "audit", "in.parquet", "--out=kept.parquet"]) == 0
    kept = pd.read_parquet("kept.parquet")
    assert (kept.x == -99).sum() == 9 and ols(kept[kept.x != -99], QUERY)[0] <= 0


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_a_frame_that_is_changed_in_place_does_not_change_the_result():
    result = repair(frame := FRAME.copy(), QUERY)
    frame.sort_values("y", inplace=True)
    frame["x"] = 0.0
    assert ols(result.kept_rows, QUERY)[0] == pytest.approx(result.ate_after)


@pytest.mark.parametrize("own", ["audit/notes.txt", "audit/removed/mine.parquet"])
def test_overwrite_spares_a_file_of_the_user_s(own):
    (result := repair(FRAME, QUERY)).save("audit")
    Path(own).write_text("mine")
    with pytest.raises(InputError, match=Path(own).name):
        result.save("audit", overwrite=True)
    assert Path(own).read_text() == "mine"


@pytest.mark.parametrize("flags", [[], ["--mode=pattern", "--at-most=0.55"]])
def test_no_rare_value_of_a_column_without_a_role_is_shown(flags, capsys):
    mails = [f"{'Ann' if row % 2 else 'ann'}{row // 6}@example.org" for row in FRAME.id]
    FRAME.assign(mail=mails, phone=[5_550_000 + row for row in FRAME.id]).to_csv("in.csv", index=False)
    assert main(["repair", "in.csv", *ASK, "--history=log", *flags]) == 0
    texts = [Path("audit", name).read_text() for name in ("report.html", "result.json")]
    for text in (*texts, *pd.read_parquet("log").result_json, "".join(capsys.readouterr())):
        assert "example.org" not in text and "555000" not in text.replace(",", "")


def test_a_pattern_does_not_name_a_person_unless_it_is_asked_to():
    frame = FRAME.assign(mail=[f"p{row // 4}@example.org" for row in FRAME.id], t=FRAME.id % 2)
    frame = frame.assign(y=frame.y / 100 + 50.0 * (frame.id == 1))[["t", "y", "mail", "group"]]
    aim = {"target": Target.at_most(0.1), "mode": "pattern"}
    assert "example.org" not in str(repair(frame, Query("t", "y"), **aim).to_dict())
    assert repair(frame, Query("t", "y"), pattern_columns=["mail"], **aim).pattern["sql"] == "mail = 'p0@example.org'"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("abfss://a@b.net/c.csv?sv=1&sig=SECRET", "abfss://a@b.net/c.csv"),
        ("Cannot read 's3a://key:SEC/RET@bucket/a'.", "Cannot read 's3a://bucket/a'."),
        ("hdfs://host:8020/day=?/a@b", "hdfs://host:8020/day=?/a@b"),
    ],
)
def test_a_uri_loses_its_secrets(text, shown):
    assert without_secrets(text) == shown == str(InputError(text))


def rights(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


def test_output_is_no_more_readable_than_its_input_or_what_it_replaces():
    FRAME.to_csv("in.csv", index=False)
    applied("in.csv", "open.csv")
    assert rights("open.csv") == rights("in.csv")
    Path("audit").chmod(0o700)
    applied("in.csv", "again.csv")
    assert rights("audit") == 0o700
    Path("in.csv").chmod(0o600)
    applied("in.csv", "kept.csv", "--history=log")
    assert not any(rights(path) & 0o077 for path in ("kept.csv", *Path("audit").rglob("*"), *Path("log").iterdir()))


def test_a_result_can_be_pickled():
    result = repair(FRAME, QUERY, id="id")
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert (copy.to_dict(), copy.curve, str(copy)) == (result.to_dict(), result.curve, str(result))
    pd.testing.assert_frame_equal(copy.kept_rows, result.kept_rows)
    copy.save("audit")
    FRAME.to_parquet("in.parquet")
    assert main(["apply", "audit", "in.parquet", "--out=kept.parquet"]) == 0
    assert list(pd.read_parquet("kept.parquet").id) == list(result.kept_rows.id)


@pytest.mark.parametrize("failure", [MemoryError(), RuntimeError("can't start new thread")])
def test_running_out_of_memory_names_the_remedy(failure, monkeypatch):
    def fail(_):
        raise failure

    monkeypatch.setattr("subcure_spark.pipeline.audit.search", fail)
    with pytest.raises(SubcureError, match="ran out of memory. Use --engine spark"):
        repair(FRAME, QUERY)
