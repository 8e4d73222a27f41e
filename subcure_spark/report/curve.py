"""The fragility curve: the effect as the repair's rows are deleted a few at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from subcure_spark.design.rows import Rows
from subcure_spark.engine.hashing import distinct, find
from subcure_spark.engine.ranking import rounded
from subcure_spark.engine.scan import Arrays, add, contiguous
from subcure_spark.engine.values import as_floats
from subcure_spark.estimators.fit import Fit, Sums
from subcure_spark.estimators.model import Estimator
from subcure_spark.estimators.newton import fit_rows
from subcure_spark.estimators.tracker import MOST_REFIT_WORK
from subcure_spark.problem.statement import Answer, Problem, RemovedUnits
from subcure_spark.report.influential import Influence
from subcure_spark.report.split import Split, sample_quantiles
from subcure_spark.results.record import CurvePoint
from subcure_spark.spec.limits import LIMITS

_Step = tuple[int, Fit | None, float]  # rows removed, the fit, and its drift from where the sums were taken
MOST_STEPS, FEWEST_STEPS = 70, 12
ROW_VISITS = 100_000  # over all steps
SOLVE_WORK = 10**9  # a step costs width^3
MOST_CELLS = 100_000


@dataclass(frozen=True)
class _Gathered:
    """The sums over the rest, and the removed rows as distinct cells. Or else the sums before each stage."""

    rest: Sums | None
    cells: Rows | None
    stages: list[Sums]
    sizes: np.ndarray


def is_refitted(problem: Problem) -> bool:
    """Whether each point can be a fit of its own."""
    return problem.profile.sample_is_whole and problem.estimator.absorber.work(problem.sample) <= MOST_REFIT_WORK


def by_hash(rows: Rows) -> np.ndarray:
    return rows.cell / 2.0**64


@dataclass(frozen=True)
class CurveSums:
    """A split kernel. Rows of high `order` go first. With `edges`, descending, they are summed by stage."""

    estimator: Estimator
    anchor: Fit
    order: Callable[[Rows], np.ndarray]
    edges: np.ndarray | None
    with_rest: bool

    @classmethod
    def of(cls, problem: Problem, answer: Answer, influence: Influence) -> "CurveSums":
        """A group has no first row, so its rows go in the order of their hashes."""
        order = by_hash if answer.pattern else influence
        whole, removed, sample = problem.profile.sample_is_whole, answer.removed.rows, problem.sample
        if whole or removed * (len(problem.encoding.columns) + 3) <= LIMITS.curve_values:
            return cls(problem.estimator, answer.fit, order, None, not whole)
        stages = max(1, min(FEWEST_STEPS, LIMITS.curve_values // (2 * sample.width**2)))
        shares = np.arange(1, stages) / stages
        edges = 1 - shares
        if not answer.pattern:
            edges = sample_quantiles(influence(sample), sample.copies, 1 - shares * removed / problem.rows)
        return cls(problem.estimator, answer.fit, order, edges, stages > 1)

    def __call__(self, split: Split) -> _Gathered:
        removed, rest = split.removed.of(split.rows), None
        if self.with_rest:
            weight = np.zeros(len(split.rows))
            weight[split.rest.in_rows] = split.rest.copies
            others = split.rows.with_copies(weight).following(np.flatnonzero(weight == 0))
            rest = self.estimator.summarise(others, self.anchor)
        if self.edges is None:
            return _Gathered(rest, removed.collapsed(), [], np.zeros(0))
        stage = np.searchsorted(-self.edges, -self.order(removed))
        stages = [self.estimator.summarise(removed.where(stage == i), self.anchor) for i in range(len(self.edges) + 1)]
        stages = [self.estimator.closed(add([rest, *stages[i:]]), split.rows) for i in range(len(stages))]
        return _Gathered(None, None, stages, np.bincount(stage, removed.copies, len(self.edges) + 1))

    def merge(self, parts: list[_Gathered]) -> _Gathered:
        cells = [part.cells for part in parts if part.cells is not None]
        return _Gathered(
            add([part.rest for part in parts]) if self.with_rest and cells else None,
            Rows.total(cells) if cells else None,
            [add(sums) for sums in zip(*(part.stages for part in parts), strict=True)],
            np.sum([part.sizes for part in parts], axis=0),
        )

    def points(self, problem: Problem, answer: Answer, gathered: _Gathered) -> list[CurvePoint]:
        """Sums are only ever added, so deleting a wild value cancels no digits."""
        inner = self._staged(gathered) if gathered.cells is None else self._held(problem, gathered.cells, gathered.rest)
        whole = problem.profile.sample_is_whole
        steps = {
            count: (point(count, fit, whole or self.estimator.exact_from_sums, whole), drift)
            for count, fit, drift in inner
            if fit is not None and count < answer.removed.rows and _is_sound(fit, problem)
        }
        first = point(0, problem.before)
        between = [_corrected(*steps[count], *steps.get(0, (first, 0)), first) for count in sorted(steps) if count]
        return [first, *between, point(answer.removed.rows, answer.fit)]

    def _staged(self, gathered: _Gathered) -> Iterator[_Step]:
        for sums, count in zip(gathered.stages, np.cumsum(gathered.sizes) - gathered.sizes, strict=True):
            fit = self.estimator.solve(sums, self.anchor)
            yield int(count), fit, fit.drift if fit else 0.0

    def _held(self, problem: Problem, cells: Rows, rest: Sums | None) -> Iterator[_Step]:
        """The held rows are the removed cells, or the whole table if the driver has it."""
        held = cells if rest is not None else problem.sample
        rest = rest and rest._replace(scores=rest.scores.open_for(held))
        order = np.argsort(-self.order(cells), kind="stable")
        places, copies = find(held.cell, cells.cell)[1][order], cells.copies[order]
        earlier, total = np.cumsum(copies) - copies, int(copies.sum())
        steps = min(MOST_STEPS, max(FEWEST_STEPS, ROW_VISITS // len(held)), max(4, SOLVE_WORK // held.width**3))
        near = None
        for count in np.unique(np.rint(np.linspace(0, total, steps + 1)))[-2::-1]:
            weight = held.copies.copy()
            weight[places] -= np.clip(count - earlier, 0, copies)
            rows, drift = held.with_copies(weight), 0.0
            fit = fit_rows(
                self.estimator, rows, near or self.anchor, True, None if rest is None else (rest, self.anchor)
            )
            if rest is not None:  # how far the expansion of the other rows' sums was taken
                is_exact = self.estimator.exact_from_sums
                step = fit if is_exact else self.estimator.solve_held(rows, self.anchor, (rest, self.anchor), False)[1]
                drift = step.drift if step else 0.0
            near = fit or near
            yield int(count), fit, drift


def _is_sound(fit: Fit, problem: Problem) -> bool:
    """Sums in the repaired fit's basis can fail once wild rows are back. Such points are left out."""
    if not math.isfinite(fit.effect + fit.error):
        return False
    if problem.profile.sample_is_whole:
        return True
    if fit.basis.dropped - problem.before.basis.dropped:
        return False
    return not problem.estimator.exact_from_sums or problem.estimator.model.shortcuts.kept_digits(fit, problem.before)


def _corrected(
    rough: CurvePoint, drift: float, rough_first: CurvePoint, first_drift: float, first: CurvePoint
) -> CurvePoint:
    """An expansion's error grows with the square of its drift, and is known at the curve's first point."""
    share = min(drift / first_drift, 1) ** 2 if first_drift else 0.0
    ate = rough["ate"] + share * (first["ate"] - rough_first["ate"]) * (not rough["ate_exact"])
    own, exact, expanded = (each["se"] or 0.0 for each in (rough, first, rough_first))
    se = own * (exact / expanded) ** share if expanded else own
    return {**rough, "ate": ate, "se": se}


def point(removed: int, fit: Fit, ate_exact: bool = True, se_exact: bool = True) -> CurvePoint:
    return {
        "removed": removed,
        "ate": float(fit.effect),
        "se": None if math.isnan(fit.error) else float(fit.reported.error),
        "ate_exact": bool(ate_exact),
        "se_exact": bool(se_exact),
    }


@dataclass(frozen=True)
class ShiftCurve:
    """A split kernel. It keeps the cells of lowest hash, with their copies, order and shift."""

    influence: Influence
    order: Callable[[Rows], np.ndarray]

    @classmethod
    def of(cls, problem: Problem, answer: Answer, influence: Influence) -> "ShiftCurve":
        return cls(influence, by_hash if answer.pattern else influence)

    def __call__(self, split: Split) -> Arrays:
        rows = split.removed.of(split.rows)
        shifts = rounded(self.influence.fit.reported.shifts(rows), self.influence.shift_scale)
        return distinct(rows.cell, rows.copies, np.stack([self.order(rows), shifts]), most=MOST_CELLS)

    def merge(self, parts: list[Arrays]) -> Arrays:
        return distinct(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)), most=MOST_CELLS)

    def points(self, problem: Problem, answer: Answer, gathered: Arrays) -> list[CurvePoint]:
        _, copies, (order, shifts) = gathered
        ranked, total = np.argsort(-order, kind="stable"), answer.removed.rows
        between = _bridge(problem.before, answer.fit, copies[ranked] * total / copies.sum(), shifts[ranked])
        return [point(0, problem.before), *between, point(total, answer.fit)]


def unit_curve(problem: Problem, answer: Answer, units: RemovedUnits) -> list[CurvePoint]:
    """It needs no pass, as the search has measured each unit."""
    sizes, shifts = (np.nan_to_num(as_floats(contiguous(units.removed[name]))) for name in ("rows", "shift"))
    if units.steps is None:
        between = _bridge(problem.before, answer.fit, np.ones(len(shifts)), shifts)
    else:
        between = [point(count, fit) for count, fit in units.steps.items()]
    rows = np.append(0, np.cumsum(sizes))
    points = [point(0, problem.before), *between, point(len(shifts), answer.fit)]
    return [{**step, "removed": int(rows[step["removed"]]), "units": step["removed"]} for step in points]


def _bridge(before: Fit, after: Fit, copies: np.ndarray, shifts: np.ndarray) -> list[CurvePoint]:
    """What the shifts leave out grows with the square of the way gone. The error moves in step with the effect."""
    counts = np.unique(np.rint(np.linspace(0, round(copies.sum()), MOST_STEPS + 1)))[1:-1]

    def reached(values: np.ndarray) -> np.ndarray:
        return np.interp(counts, np.append(0, np.cumsum(copies)), np.append(0, np.cumsum(copies * values)))

    way = reached(np.abs(shifts)) / max(copies @ np.abs(shifts), 1e-300)
    effects = before.effect + reached(shifts) + (after.effect - before.effect - copies @ shifts) * way**2
    errors = before.reported.error * (1 - way) + after.reported.error * way
    return [
        {"removed": int(count), "ate": float(effect), "se": float(error), "ate_exact": False, "se_exact": False}
        for count, effect, error in zip(counts, effects, errors, strict=True)
    ]
