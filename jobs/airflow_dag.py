"""A nightly audit for Airflow 3: sample, repair, publish.

It needs the Apache Spark provider and the connection `spark_default`. SUBCURE_HOME is a checkout in which
`make dist` has run. The defaults audit the table of `make demo`.
"""

import json
import os
import re
from datetime import datetime
from typing import Any

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import DAG, ObjectStoragePath, task

HOME = os.environ.get("SUBCURE_HOME", "/opt/subcure-spark")
RUN = "{{ params.out }}/{{ dag_run.run_after | ts_nodash }}"  # a retry writes to the same place
MODEL = ("weights", "cluster_by", "errors", "fixed_effects", "instruments")


def submit(task_id: str, job: str, *arguments: str) -> Any:
    return SparkSubmitOperator(
        task_id=task_id,
        name=f"subcure-{task_id}",
        application=f"{HOME}/jobs/{job}.py",
        py_files=f"{HOME}/dist/subcure_spark.zip",
        application_args=[*arguments, "--overwrite"],
    )


def in_object_storage(folder: str, connection: str) -> ObjectStoragePath:
    """Airflow takes what stands before an @ for a connection. In Spark's Azure URIs it is the container."""
    folder = re.sub(r"^(?:abfss?|wasbs?)://([^/@]+)@[^/]+", r"abfs://\1", folder)
    return ObjectStoragePath(re.sub(r"^s3[an]:", "s3:", folder), conn_id=connection or None)


@task.short_circuit
def repair_was_found(folder: str, connection: str) -> bool:
    """A claim that withstands the audit leaves nothing to publish, and that is no failure."""
    return json.loads((in_object_storage(folder, connection) / "result.json").read_text())["status"] != "not_found"


with DAG(
    "subcure_audit",
    schedule="@daily",
    start_date=datetime(2025, 1, 1),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 1},
    params={
        "input": f"{HOME}/out/fertility.parquet",
        "out": f"{HOME}/out/nightly",
        "storage_connection": "",  # with which Airflow reads a remote `out`. On Azure it names the account
        "id": "id",
        "treatment": "morekids",
        "outcome": "work",
        "confounders": "age,afam,hispanic,other",
        **dict.fromkeys(MODEL, ""),  # empty ones are not used. Any other needs the method "auto"
        "continuous": False,
        "target": "--at-least=-6",
        "method": "amplified",
        "fail_below_typical": "25%",  # a repair so far below the typical size fails the run; empty for no gate
    },
):
    table = ("{{ params.input }}", "--id={{ params.id }}")
    columns = "--columns={{ params.treatment }},{{ params.outcome }},{{ params.confounders }}"
    roles = ("treatment", "outcome", "confounders", *MODEL, "continuous")
    question = [f"--{role.replace('_', '-')}={{{{ params.{role} }}}}" for role in roles]
    sampled = "{% if params.method == 'amplified' %}" + f"{RUN}/sample" + "{% endif %}"  # no other method needs one
    method = ("--method={{ params.method }}", f"--sample={sampled}")
    outputs = (f"--out={RUN}/result", "--history={{ params.out }}/history")
    gate = "--fail-below-typical={{ params.fail_below_typical }}"

    sample = submit("sample", "sample", *table, columns, f"--out={RUN}/sample")
    repair = submit("repair", "repair", *table, *question, "{{ params.target }}", *method, *outputs, gate)
    publish = submit("publish", "apply", f"{RUN}/result", "{{ params.input }}", f"--out={RUN}/kept")
    sample >> repair >> repair_was_found(f"{RUN}/result", "{{ params.storage_connection }}") >> publish
