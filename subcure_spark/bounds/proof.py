"""What a proof offers: whether it applies, and how many deletions it takes for the effect to reach a threshold."""

from abc import ABC, abstractmethod

from subcure_spark.bounds.measuring import Measurer
from subcure_spark.problem.statement import Problem
from subcure_spark.spec.query import BASIC_FIELDS, fields_in_use

KNOWN_FIELDS = BASIC_FIELDS | {"weights", "cluster_by", "errors", "fixed_effects", "instruments", "continuous"}
KNOWN_FIELDS |= {"unit", "test", "singletons", "effect", "denominator", "control", "ssc"}
KNOWN_FIELDS |= {"family", "exposure", "offset"}


class Proof(ABC):
    is_sharp = False  # whether no other proof can give more

    def knows(self, problem: Problem) -> bool:
        """A field of the query that was added after the proofs voids them."""
        return KNOWN_FIELDS.issuperset(fields_in_use(problem.query)) and self.covers(problem)

    @abstractmethod
    def covers(self, problem: Problem) -> bool:
        """Whether it is about this model's estimate."""

    def obstacle(self, problem: Problem) -> str | None:
        """Why it fails on this problem all the same. It completes "... because"."""
        return None

    @abstractmethod
    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        """Between `low`, which is known, and `high`."""
