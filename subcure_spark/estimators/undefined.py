"""An effect that has no finite value. A deletion that leads to one is no repair."""

LEAST_INFORMATION = 1e-6  # about a coefficient, in typical rows. With less, it is on its way to infinity
SEPARATED = "the treatment and the other columns predict some outcomes with certainty, which is separation"


class UndefinedError(Exception):
    """Its message completes "... because"."""
