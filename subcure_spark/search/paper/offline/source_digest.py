"""The fingerprint that ties a saved sample to its source. It is part of the stored format.

A text file's yes/no column is read as booleans when it is the outcome, and as text otherwise. A sample does
not know the roles, so both forms count as the same value here.
"""

import numpy as np
import pyarrow as pa

from subcure_spark.engine.fingerprint import Digest, Fingerprint
from subcure_spark.engine.hashing import checksum, combine, value_words
from subcure_spark.engine.scan import Block
from subcure_spark.engine.values import factorise, kind_of
from subcure_spark.spec.names import fold

_ANSWERS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


def answers(array: pa.Array) -> np.ndarray:
    """1 for each text that says yes, 0 for no, and -1 for any other."""
    codes, values = factorise(array)
    return np.array([*(_ANSWERS.get(fold(value or ""), -1) for value in values.to_pylist()), -1])[codes]


class SourceDigest(Fingerprint):
    """A kernel."""

    def __call__(self, block: Block) -> Digest:
        return Digest(block.size, checksum(combine((_words(block[name]) for name in self.columns), block.size)))


def _words(array: pa.Array) -> np.ndarray:
    if kind_of(array.type) != "text":
        return value_words(array)
    said = answers(array)
    return np.where(said >= 0, said.astype(np.uint64), value_words(array))
