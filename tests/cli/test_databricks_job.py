import json
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from databricks.bundles.jobs import Job

from subcure_spark import __version__, cli
from subcure_spark.cli.arguments import parse

CONF = Path(__file__).parents[2] / "conf"
DEFINITION = json.loads((CONF / "databricks-job.json").read_text())


def test_the_job_fits_databricks_own_schema():
    assert Job.from_dict(DEFINITION).as_dict() == DEFINITION
    with pytest.raises(ValueError):
        Job.from_dict(DEFINITION | {"taks": []})


def test_the_task_names_this_release_its_entry_point_and_real_options():
    task = DEFINITION["tasks"][0]["python_wheel_task"]
    (entry,) = set(entry_points(group="console_scripts", name=task["entry_point"]))
    assert entry.load() is cli.databricks
    assert f"{task['package_name']}-{__version__}-" in DEFINITION["environments"][0]["spec"]["dependencies"][0]
    named = dict(task["named_parameters"])
    for command, config in {named.pop("command"): "audit.toml", "repair-many": "experiment.toml"}.items():
        given = named | {"config": CONF / config}
        _, values = parse([command, *(f"--{name}={value}" for name, value in given.items())])
        assert values["overwrite"] is True and values["input"].startswith("table:")
        assert values["treatment"] == {"repair": "morekids", "repair-many": "page"}[command]
