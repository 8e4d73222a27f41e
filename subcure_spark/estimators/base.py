"""The one interface through which searches see an estimator."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from subcure_spark.estimators.basis import Basis
from subcure_spark.estimators.support import Contributions, Support
from subcure_spark.tables.rows import Rows

Sums = Any  # a NamedTuple of arrays that add up over rows
Summary = Callable[[Rows], Any]  # sums that add up over rows
Measure = Callable[[Summary], Any]  # one pass: a summary's total over the rows being fitted
S = TypeVar("S", bound=tuple)
SETTLED = 1e-6
GRACE_STEPS = 15  # an ordinary fit needs fewer, so it is finished even after the time limit


@dataclass
class Stalls:
    """Counts the trial fits that were given up. `deadline` is the time limit, on the monotonic clock."""

    deadline: float = math.inf
    count: int = 0

    def out_of_time(self, steps: int) -> bool:
        return steps >= GRACE_STEPS and time.monotonic() >= self.deadline

    def note(self) -> None:
        self.count += 1


class Fit(Protocol):
    @property
    def effect(self) -> float: ...

    @property
    def error(self) -> float:
        """The standard error, or NaN if it was not asked for."""

    @property
    def count(self) -> int: ...

    @property
    def drift(self) -> float:
        """How far the fit lies from where its sums were taken. Below `SETTLED`, all of it is exact."""

    @property
    def is_close(self) -> bool:
        """Whether sums that are taken at this fit may already be settled."""

    @property
    def precise(self) -> bool:
        """False if the anchor's residuals were so large that they took digits from this fit."""

    @property
    def rounding(self) -> float:
        """About how far float64 may have moved the effect."""

    @property
    def basis(self) -> Basis: ...

    @property
    def sums(self) -> Sums: ...

    @property
    def gram(self) -> np.ndarray:
        """Z'WZ, with the weights of the fit's own system."""

    @property
    def support(self) -> Support | None:
        """Only a fit over the full table has it."""

    @property
    def adjusted(self) -> bool:
        """False if no confounder varies, so that the effect is a difference in means."""

    def shifts(self, rows: Rows, error_weight: float = 0.0, restore: bool = False) -> np.ndarray:
        """The change in effect + error_weight * error when one copy of a row is deleted, or put back."""

    def leverage(self, rows: Rows) -> np.ndarray: ...

    def contributions(self, rows: Rows) -> Contributions: ...


class Estimator(Protocol):
    """Sums are taken at an anchor, an earlier fit. A fit is then one Newton step away from it."""

    @property
    def linear(self) -> bool:
        """Whether sums give the exact effect however far the anchor is."""

    @property
    def penalty(self) -> np.ndarray | None:
        """Each coefficient's l2 strength, if the user set one."""

    @property
    def stalls(self) -> Stalls: ...

    def origin(self, basis: Basis | None = None) -> Any:
        """An anchor that knows nothing."""

    def suits(self, basis: Basis, sums: Sums, roughly: bool = False) -> bool:
        """Whether the basis gives an exact fit, or `roughly` a useful step. Sums without errors may wrongly deny it."""

    def rebased(self, anchor: Any, measure: Measure) -> Any:
        """An anchor in a basis that suits the measured rows."""

    def retreat(self, anchor: Any, sums: Sums, good: tuple[Any, Sums] | None) -> Fit | None:
        """Where to go instead, if the step from the last `good` anchor made the fit worse."""

    def summarise(self, rows: Rows, anchor: Any, with_error: bool = True) -> Sums: ...

    def solve(
        self,
        sums: Sums | None,
        anchor: Any,
        rows: Rows | None = None,
        near: Any = None,
        with_error: bool = True,
    ) -> Fit | None:
        """Fit the rows behind `sums` together with `rows`, which are held exactly. None if not identified."""

    def cautions(self, fit: Any) -> list[str]: ...


def add(parts: Sequence[S | None]) -> S:
    given = [part for part in parts if part is not None]
    fields = zip(*given, strict=True)
    return type(given[0])(*(add(f) if isinstance(f[0], tuple) else sum(f[1:], f[0]) for f in fields))  # type: ignore


def subtract(whole: S, part: S) -> S:
    return type(whole)(*(a - b for a, b in zip(whole, part, strict=True)))  # type: ignore
