"""The three jobs on separate executor processes, whose Python does not have the package."""

import json
import os
import subprocess
import sys
import sysconfig
import venv
from dataclasses import replace
from pathlib import Path

import pandas as pd
import psutil
import pyspark
import pytest
from references import QUERY, study

from subcure_spark import Target, repair

ROOT = Path(__file__).parents[2]
FRAME = study(50_000, effect=0.1).assign(
    shop=lambda rows: rows.id % 997, buys=lambda rows: 1 * (rows.y > rows.y.median())
)
ASK = ["in", "--treatment=t", "--outcome=y", "--confounders=x,group,flag", "--id=id"]


@pytest.fixture(scope="module")
def submit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    (folder / "in").mkdir()
    for part in range(6):
        FRAME[part::6].to_parquet(folder / "in" / f"{part}.parquet", index=False)
    venv.create(folder / "bare")
    (next(folder.glob("bare/lib/*/site-packages")) / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    python = str(folder / "bare/bin/python")
    assert subprocess.run([python, "-c", "import subcure_spark"], cwd=folder, capture_output=True).returncode == 1
    environment = os.environ | {"PYSPARK_PYTHON": python, "PYTHONPATH": "", "SPARK_HOME": pyspark.__path__[0]}
    environment["SPARK_SCALA_VERSION"] = "2.12" if pyspark.__version__ < "4" else "2.13"

    def start(job, *arguments, executors=None):
        """`executors` is a Python for those alone. Then the package is only on the driver, with no --py-files."""
        command = [Path(sys.executable).with_name("spark-submit"), "--master", "local-cluster[2,1,1024]"]
        command += ["--properties-file", ROOT / "conf/spark-cluster.conf"]
        command += [] if executors else ["--py-files", ROOT / "dist/subcure_spark.zip"]
        pythons = {"PYSPARK_PYTHON": executors, "PYSPARK_DRIVER_PYTHON": sys.executable} if executors else {}
        command += [
            "--conf=spark.executor.memory=1g",
            "--conf=spark.executor.cores=1",
            ROOT / f"jobs/{job}.py",
            *arguments,
        ]
        return subprocess.Popen(
            command, cwd=folder, env=environment | pythons, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    start.folder = folder
    return start


@pytest.fixture(scope="module")
def oldest_python(tmp_path_factory):
    venv.create(folder := tmp_path_factory.mktemp("oldest"), with_pip=True)
    subprocess.run([folder / "bin/pip", "install", "-q", "numpy<2", "pandas==2.2.*", "pyarrow==18.*"], check=True)
    return str(folder / "bin/python")


def finish(job, status=0):
    output, _ = job.communicate(timeout=600)
    assert job.returncode == status, output
    return output


def finish_without_an_executor(job, at):
    assert any(at in line for line in job.stdout)
    children = [child for child in psutil.Process(job.pid).children(recursive=True) if child.status() != "zombie"]
    next(child for child in children if any("CoarseGrainedExecutorBackend" in word for word in child.cmdline())).kill()
    assert "Lost executor" in finish(job)


@pytest.mark.parametrize(
    "changes",
    [
        {"fixed_effects": "shop", "cluster_by": "shop"},
        {"outcome": "buys", "family": "logit"},
        {"outcome": "buys", "family": "poisson", "fixed_effects": "shop"},
    ],
    ids=["fixed effects", "logit", "poisson with fixed effects"],
)
def test_killing_an_executor_changes_no_shuffled_or_iterated_audit(submit, changes):
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in changes.items() if key != "outcome"]
    asked = [word.replace("=y", f"={changes.get('outcome', 'y')}") for word in ASK]
    finish_without_an_executor(submit("repair", *asked, *flags, "--out=iterated", "--overwrite"), "Pass 4")
    expected, record = repair(FRAME, replace(QUERY, **changes), id="id"), submit.folder / "iterated/result.json"
    assert sorted(pd.read_parquet(submit.folder / "iterated/removed").id) == list(expected.removed_rows.id)
    assert json.loads(record.read_text())["se_after"] == pytest.approx(expected.se_after, rel=1e-7)


def test_killing_an_executor_changes_nothing_and_the_repair_applies(submit):
    finish_without_an_executor(submit("repair", *ASK, "--out=audit"), "Pass 3")
    expected = repair(FRAME, QUERY, id="id")
    record = json.loads((submit.folder / "audit/result.json").read_text())
    assert sorted(pd.read_parquet(submit.folder / "audit/removed").id) == list(expected.removed_rows.id)
    assert (record["engine"], record["ate_after"]) == ("spark", pytest.approx(expected.ate_after, abs=1e-12))

    finish(submit("apply", "audit", "in", "--out=kept"))
    assert sorted(pd.read_parquet(submit.folder / "kept").id) == list(expected.kept_rows.id)


def test_a_saved_sample_serves_a_repair_that_fails_the_job(submit):
    finish(submit("sample", "in", "--columns=t,y,x,group,flag", "--id=id", "--out=sample"))
    flags = ["--method=amplified", "--sample=sample", "--at-most=0.08", "--fail-if-fragile=5%"]
    output = finish(submit("repair", *ASK, *flags), status=3)
    expected = repair(FRAME, QUERY, Target.at_most(0.08), id="id", method="amplified", sample=submit.folder / "sample")
    assert str(expected).splitlines()[0] in output


@pytest.mark.parametrize("method", ["auto", "amplified"])
def test_executors_need_neither_the_package_nor_scipy_nor_the_driver_s_numpy(submit, oldest_python, method):
    flags = [f"--method={method}", "--at-most=0.08", f"--out={method}"]
    finish(submit("repair", *ASK, *flags, executors=oldest_python))
    expected = repair(FRAME, QUERY, Target.at_most(0.08), id="id", method=method)
    assert sorted(pd.read_parquet(submit.folder / method / "removed").id) == list(expected.removed_rows.id)
