"""A nightly audit for Airflow 3: sample, repair, gate, publish.

It needs the Apache Spark provider and the connection `spark_default`. SUBCURE_HOME is a checkout in which
`make dist` has run. The defaults audit the table of `make demo`. The parameter `config` names a config file, which
then takes the place of every parameter from `id` on.
"""

import json
import os
import re
import sys
from datetime import datetime
from pathlib import Path
from typing import Any

from airflow.exceptions import AirflowException, AirflowFailException, AirflowSkipException
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, ObjectStoragePath, task

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

HOME = os.environ.get("SUBCURE_HOME", "/opt/subcure-spark")
GATES = ("fail_on", "fail_below_typical")
MODEL = ("weights", "cluster_by", "errors", "fixed_effects", "instruments")


def claims(params: dict[str, Any]) -> list[str]:
    raw = Path(params["config"]).read_bytes() if params["config"] else b""
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    return list(tomllib.loads(text).get("claims", ()))


def cluster_settings() -> dict[str, str]:
    """As single settings, since a properties file would take the place of the site's own."""
    lines = Path(HOME, "conf/spark-cluster.conf").read_text("utf-8").splitlines()
    return dict(line.strip().split(None, 1) for line in lines if line.strip() and not line.startswith("#"))


def needs_sample(params: dict[str, Any]) -> bool:
    return params["method"] == "amplified" and not params["config"]


def arguments(task_id: str, params: dict[str, Any], time: str) -> list[str]:
    """A retry writes to the same place."""
    run, table = f"{params['out']}/{time}", [params["input"], "--overwrite"]
    if task_id == "publish":
        return [f"{run}/result", *table, f"--out={run}/kept"]
    if task_id == "sample":
        columns = ",".join(params[role] for role in ("treatment", "outcome", "confounders"))
        return [*table, f"--id={params['id']}", f"--columns={columns}", f"--out={run}/sample"]
    outputs = [f"--out={run}/result", f"--history={params['out']}/history", "--defer-gates"]
    if params["config"]:
        return [*table, f"--config={params['config']}", *outputs]
    names = ("id", "treatment", "outcome", "confounders", *MODEL, "continuous", "method", *GATES)
    question = [f"--{name.replace('_', '-')}={params[name]}" for name in names]
    return [*table, *question, params["target"], *[f"--sample={run}/sample"] * needs_sample(params), *outputs]


def submit(task_id: str, job: str, **options: Any) -> Any:
    return SparkSubmitOperator(
        task_id=task_id,
        name=f"subcure-{task_id}",
        application=f"{HOME}/jobs/{job}.py",
        py_files=f"{HOME}/dist/subcure_spark.zip",
        conf=cluster_settings(),
        post_execute=require_output,
        application_args="{{ arguments(task.task_id, params, dag_run.run_after | ts_nodash) }}",
        **options,
    )


def skip_unless_sampled(context: Any) -> None:
    if not needs_sample(context["params"]):
        raise AirflowSkipException("Only the method amplified needs a sample.")


def in_object_storage(folder: str, connection: str) -> ObjectStoragePath:
    """Airflow takes what stands before an @ for a connection. In Spark's Azure URIs it is the container."""
    folder = re.sub(r"^(?:abfss?|wasbs?)://([^/@]+)@[^/]+", r"abfs://\1", folder)
    return ObjectStoragePath(re.sub(r"^s3[an]:", "s3:", folder), conn_id=connection or None)


def saved(task_id: str, context: Any) -> list[ObjectStoragePath]:
    """What a task leaves last."""
    params, time = context["params"], context["dag_run"].run_after.strftime("%Y%m%dT%H%M%S")
    run = in_object_storage(f"{params['out']}/{time}", params["storage_connection"])
    if task_id != "repair":
        return [run / ("sample/sample.json" if task_id == "sample" else "kept")]
    return [run / "result" / name / "result.json" for name in claims(params) or [""]]


def require_output(context: Any, _: Any = None) -> None:
    """On Kubernetes, spark-submit may exit with 0 after its driver has failed (SPARK-26365)."""
    for path in saved(context["task"].task_id, context):
        if not path.exists():
            raise AirflowException(f"The job ended without writing {path}. See the log of its driver.")


@task.short_circuit
def gate(**context: Any) -> bool:
    """Fails without a retry. There is no one table to publish for several claims, or if no repair was found."""
    results = {path: json.loads(path.read_text()) for path in saved("repair", context)}
    if tripped := [f"{path.parent}: {each['gate_message']}" for path, each in results.items() if each["gate_tripped"]]:
        raise AirflowFailException("\n".join(tripped))
    return not claims(context["params"]) and all(each["status"] != "not_found" for each in results.values())


with DAG(
    "subcure_audit",
    schedule="@daily",
    start_date=datetime(2025, 1, 1),
    catchup=False,
    max_active_runs=1,
    render_template_as_native_obj=True,
    user_defined_macros={"arguments": arguments, "claims": claims},
    default_args={"retries": 1},
    params={
        "input": f"{HOME}/out/fertility.parquet",
        "out": f"{HOME}/out/nightly",
        "storage_connection": "",  # with which Airflow reads a remote `out`. On Azure it names the account
        "config": "",  # a file that both Airflow and Spark's driver can read, with one claim or several
        "id": "id",
        "treatment": "morekids",
        "outcome": "work",
        "confounders": "age,afam,hispanic,other",
        **dict.fromkeys(MODEL, ""),  # empty ones are not used. Any other needs the method "auto"
        "continuous": False,
        "target": "--at-least=-6",
        "method": "amplified",
        "fail_on": "driver,unusual-rows,arms-mismatched",  # such a finding fails the run. An empty gate is not used
        "fail_below_typical": "25%",  # and so does a repair so far below the typical size
    },
):
    sample = submit("sample", "sample", pre_execute=skip_unless_sampled)
    repair = submit("repair", "{{ 'repair_many' if claims(params) else 'repair' }}", trigger_rule="none_failed")
    sample >> repair >> gate() >> submit("publish", "apply")
