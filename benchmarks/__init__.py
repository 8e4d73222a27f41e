"""Measurements. Run them from the project's root, as `python -m benchmarks.NAME`."""

from subcure_spark.engine.session import use_one_blas_thread

use_one_blas_thread()
