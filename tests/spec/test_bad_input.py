import numpy as np
import pytest
from references import study

from subcure_spark.cli import main

ASK = ["--treatment", "t", "--outcome", "y", "--confounders", "x,group"]


def first_rows(column, *values):
    return lambda frame: frame.assign(**{column: [*values, *frame[column][len(values) :]]})


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (None, ["--outcome", "yy", "--confounders", "grop"], ["'yy'", "Did you mean 'y'", "Did you mean 'group'"]),
        (lambda f: f.assign(t=1), [], ["'t' has only one value"]),
        (lambda f: f.assign(t=f.t + 1), [], ["unclear", "1, 2", "--treated"]),
        (lambda f: f.assign(t=f.t.map({0: "blue", 1: "red"})), [], ["'blue', 'red'", "--treated"]),
        (None, ["--treated", "7"], ["'7' does not occur", "0, 1"]),
        (lambda f: f.assign(y=f.group), [], ["'y' holds text"]),
        (first_rows("y", np.inf), [], ["'y'", "infinite"]),
        (first_rows("x", -np.inf), [], ["'x'", "infinite"]),
        (first_rows("id", 5), ["--id", "id"], ["'id' is not unique", "5"]),
        (first_rows("id", None), ["--id", "id"], ["'id' is missing in 1"]),
        (lambda f: f.assign(x=3 * f.t), [], ["determine the treatment"]),
        (lambda f: f.assign(group=f.t.astype(str)), ["--estimator", "ipw"], ["determine the treatment"]),
        (lambda f: f[:0], [], ["empty"]),
        (lambda f: f.assign(x=np.nan), [], ["complete", "'x' in 400"]),
        (lambda f: f.assign(x=[[1]] * 400), [], ["'x'", "cannot be modelled"]),
        (
            lambda f: study(2500).assign(group=lambda g: "g" + g.id.astype(str)),
            [],
            ["'group'", "2,000", "leave it out"],
        ),
        (None, ["--confounders", "x,t"], ["'t' is both the treatment and the confounder"]),
        (None, ["--id", "y"], ["'y' is both the outcome and the id"]),
        (None, ["--target", "0"], ["--epsilon"]),
        (None, ["--target", "0", "--epsilon", "-1"], ["epsilon must be 0 or more"]),
        (None, ["--at-most", "0", "--goal", "reverse"], ["--at-most and --goal"]),
        (None, ["--at-most", "nan"], ["--at-most must be a finite number"]),
        (None, ["--goal", "reverse", "--alpha", "5"], ["between 0 and 1"]),
        (None, ["--seed", "x", "--estimator", "dml"], ["--seed must be a whole number", "'ols', 'ipw'"]),
        (None, ["--max-removed", "150%"], ["--max-removed", "'150%'"]),
        (None, ["--fail-if-fragile", "5"], ["--fail-if-fragile", "1.5%"]),
        (None, ["--method", "walk"], ["--mode rows"]),
        (None, ["--estimater", "ols"], ["Did you mean '--estimator'"]),
        (None, ["--where", "x > 0", "--engine", "local"], ["Spark engine"]),
        (None, ["flag"], ["Unexpected argument 'flag'"]),
    ],
)
def test_bad_input_exits_2_with_the_cause_and_writes_nothing(tmp_path, capsys, change, flags, words):
    (change or (lambda f: f))(study()).to_parquet(tmp_path / "in.parquet")
    assert main(["repair", str(tmp_path / "in.parquet"), *ASK, *flags, "--out", str(tmp_path / "out")]) == 2
    printed = capsys.readouterr()
    assert all(word in printed.err for word in words), printed.err
    assert printed.out == "" and [file.name for file in tmp_path.iterdir()] == ["in.parquet"]


def test_missing_arguments_are_listed_together(capsys):
    assert main(["repair"]) == 2
    message = capsys.readouterr().err
    assert all(name in message for name in ("INPUT", "--treatment", "--outcome"))


def test_the_limit_counts_all_encoded_columns(tmp_path, capsys):
    frame = study(3000).assign(
        group=lambda f: "g" + (f.id % 1100).astype(str), x=lambda f: "x" + (f.id // 3).astype(str)
    )
    frame.to_parquet(tmp_path / "in.parquet")
    assert main(["repair", str(tmp_path / "in.parquet"), *ASK]) == 2
    assert "2,100 encoded columns" in capsys.readouterr().err
