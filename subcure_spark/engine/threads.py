"""The one place that sets the number of BLAS threads."""

import os


def use_one_blas_thread() -> None:
    """Blocks are scanned in parallel, so more threads only wait for each other. Call it before NumPy is imported."""
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
