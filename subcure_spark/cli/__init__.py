"""The command line. `run`, `job` and `databricks` are public."""

from subcure_spark.cli.entry_points import databricks, job, main, run

__all__ = ["databricks", "job", "main", "run"]
