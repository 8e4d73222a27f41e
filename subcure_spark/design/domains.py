"""The values that a model allows in a column. The first pass checks every analysed row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from subcure_spark.errors import InputError

SHARE = "0 or 1, or a share between them"


class Domain(NamedTuple):
    column: str
    kind: str
    label: str
    advice: str

    def check(self, values: np.ndarray) -> None:
        is_wrong = (values < 0) | (values > 1) if self.kind == SHARE else values < 0
        if len(wrong := values[values <= 0 if self.kind == "positive" else is_wrong]):
            raise InputError(
                f"The {self.label} {self.column!r} holds {wrong[0]:g}, but it must be {self.kind}. {self.advice}"
            )


Domains = Sequence[Domain]
