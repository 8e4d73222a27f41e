"""The values that a model allows in a column. The first pass checks every analysed row."""

from typing import NamedTuple

import numpy as np

from subcure_spark.errors import InputError
from subcure_spark.spec.query import Query

_SHARE = "0 or 1, or a share between them"


class Domain(NamedTuple):
    column: str
    kind: str
    label: str
    advice: str

    def check(self, values: np.ndarray) -> None:
        is_wrong = (values < 0) | (values > 1) if self.kind == _SHARE else values < 0
        if len(wrong := values[values <= 0 if self.kind == "positive" else is_wrong]):
            raise InputError(
                f"The {self.label} {self.column!r} holds {wrong[0]:g}, but it must be {self.kind}. {self.advice}"
            )


def domains_of(query: Query) -> list[Domain]:
    found, advice = [], f"Recode it for --family {query.family}, or use --family linear."
    if query.family != "linear":
        kind = "zero or more, and never negative" if query.family == "poisson" else _SHARE
        found.append(Domain(query.outcome, kind, "outcome", advice))
    if query.exposure is not None:
        found.append(Domain(query.exposure, "positive", "exposure", "Leave such rows out, or list it in --missing."))
    return found
