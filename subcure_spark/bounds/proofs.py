"""Ask each proof that applies, and keep the best bound."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from subcure_spark.bounds.error_range import ErrorRange, error_obstacle
from subcure_spark.bounds.likelihood import LikelihoodProof
from subcure_spark.bounds.linear import LinearProof
from subcure_spark.bounds.measuring import Measurer, Proof, TopSums, first_size
from subcure_spark.bounds.propensity import PropensityProof
from subcure_spark.bounds.two_arms import TwoArmsProof, is_exact
from subcure_spark.design.encoding import summarised
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import ByKey, Reducing
from subcure_spark.engine.ranking import first_copies
from subcure_spark.engine.scan import Block, named
from subcure_spark.estimators.absorber import Absorber
from subcure_spark.estimators.fit import Fit
from subcure_spark.estimators.linear.ols import LeastSquares, Ols
from subcure_spark.estimators.models.regression import LinearMeans
from subcure_spark.estimators.newton import fit_rows, settle
from subcure_spark.problem.full_fits import identified, refusing, whole_table
from subcure_spark.problem.pool import UnitScan
from subcure_spark.problem.statement import Answer, Problem
from subcure_spark.spec.target import Target, first_tolerance

DOUBT = 1.25  # a repair is taken to need at most so many times the rows that it needs to first order
PROOFS = (TwoArmsProof(), LinearProof(), LikelihoodProof(), PropensityProof())
THRESHOLDS = {"auto": 1, "tight": 3}  # that are tried for a significance goal
THRESHOLDS_IN_MEMORY = 3
TOO_LEVERED = "a few {} could move the model too far for the proofs to follow"


def _lines(rows: Rows) -> np.ndarray:
    return rows.by_unit().totals([rows.copies])


def _sizes(units: ByKey) -> ByKey:
    sizes, counts = np.unique(np.rint(units.sums[0]).astype(np.uint64), return_counts=True)
    return ByKey.of_keys(sizes, counts)


def _shifts(fit: Fit, error_factor: float, side: float, rows: Rows) -> TopSums:
    return TopSums.of(side * fit.shifts(rows, error_factor), rows.copies)


def _no_rankings(units: ByKey) -> list[np.ndarray]:
    return []


class UnitSizes(NamedTuple):
    counts: ByKey  # of the units, by their rows
    shifts: TopSums  # of single rows, toward the goal

    @classmethod
    def of(cls, measurer: Measurer) -> "UnitSizes":
        """Takes a pass."""
        problem = measurer.problem
        goal, fit = problem.goal, problem.before
        shifts = partial(_shifts, fit, goal.error_factor, math.copysign(1, goal.gap(goal.statistic(fit))))
        scan = UnitScan(problem.encoding, _lines, _no_rankings, [], kept_lines=0, summary=_sizes, many=0)
        kernel = named(units=scan.kernel, shifts=summarised(problem.encoding, shifts))
        found = problem.table.scan(kernel, "counting the units' rows")
        return cls(scan.kernel.finish(found.units).summary, found.shifts)

    def rows(self, units: int) -> int:
        return round(first_copies(self.counts.sums[0, ::-1], units) @ self.counts.keys[::-1])

    def rows_to_repair(self, problem: Problem) -> float:
        """No bound in rows is expected to pass this."""
        gap = problem.miss(problem.before)
        return DOUBT * first_size(lambda rows: self.shifts(rows) >= gap, problem.rows)


def prove(problem: Problem, answer: Answer) -> Answer:
    """The answer with the best bound that the search or a proof gives, or else with the reason for having none."""
    known = answer.lower_bound
    if problem.options.bound == "none":
        return replace(answer, lower_bound=None, unproven="--bound is none")
    is_met = problem.goal.met(answer.fit)
    high = answer.size if is_met else problem.most_items(answer) + 1
    if known is not None and (known >= high or is_exact(problem)):
        return answer
    problem = _as_difference(problem, high - 1)
    if problem.goal.met(problem.before):
        return replace(answer, lower_bound=1, unproven="so many deletions could move the control value too far")
    if obstacle := _obstacle(problem):
        return answer if known is not None else replace(answer, unproven=obstacle)
    bound = max(known or 1, proven(problem, high, answer.removed.rows if is_met else None) if high > 1 else 1)
    cause = TOO_LEVERED.format("units" if answer.units else "rows") if bound == 1 < high else None
    return replace(answer, lower_bound=bound, unproven=cause)


def _as_difference(problem: Problem, most: int) -> Problem:
    """Where a lift's difference is a coefficient, that has the proofs. It is significant exactly when the lift is."""
    lifts, encoding, target = problem.estimator, problem.encoding, problem.target
    is_coefficient = type(lifts.model) is LinearMeans and not (encoding.denominator or encoding.interacts)
    if not is_coefficient or is_exact(problem) or problem.out_of_time():
        return problem
    if not problem.goal.error_factor:
        lift = problem.goal.low if problem.direction > 0 else problem.goal.high
        needed = _differences_at(problem, lift, most)
        target = Target("at-least", min(needed)) if problem.direction > 0 else Target("at-most", max(needed))
    ols = Ols(LeastSquares(), lifts.encoding, problem.before.basis, lifts.variance, lifts.budget, lifts.absorber)
    ols, query = ols.tuned(problem.sample, None), replace(problem.query, effect="difference")
    with refusing(query, encoding):
        guess = fit_rows(replace(ols, absorber=Absorber()), problem.sample) or ols.origin()
        fit = settle(ols, replace(guess, count=0), whole_table(problem.table, encoding, "fitting the difference"))
    problem = replace(problem, query=query, target=target, estimator=ols, before=identified(fit, query))
    return problem.aiming(first_tolerance(problem.before.effect, encoding.outcome.scale))


def _differences_at(problem: Problem, lift: float, most: int) -> list[float]:
    """The extremes of the coefficient at which the lift has this value, after deleting at most so many items.

    It is lift * y / (1 + lift * t), where y and t are the kept rows' means of the outcome and of the treatment.
    """
    encoding, arms = problem.encoding.raw, cast(tuple[float, float], problem.before.arms)
    share = float(problem.sample.mass @ problem.sample.arm / problem.sample.mass.sum())
    centres = np.array([[arms[1] + share * (arms[0] - arms[1])], [share]])

    def lines(rows: Rows) -> np.ndarray:
        return (
            np.vstack([np.array([cast(np.ndarray, rows.measured)[0], rows.arm]) - centres, np.ones(len(rows))])
            * rows.mass
        )

    def tops(items: np.ndarray) -> tuple[np.ndarray, list[TopSums]]:
        return items.sum(axis=1), [TopSums.of(line, np.ones(len(line))) for line in (*items, *-items[:2])]

    if encoding.unit is None:
        sums, top = problem.table.scan(summarised(encoding, lambda rows: tops(lines(rows))), "bounding the means")
    else:

        def by_unit(block: Block) -> ByKey:
            return ByKey.of((rows := block.derive(encoding)).by_unit(), lines(rows))

        sums, top = Reducing(encoding.unit, encoding.columns, by_unit, lambda units: tops(units.sums)).over(
            problem.table, "bounding the means"
        )
    masses = sums[2], max(sums[2] - top[2](most), 1e-9 * sums[2])
    outcomes, shares = (
        [centres[i, 0] + (sums[i] + move) / mass for move in (-top[i](most), top[3 + i](most)) for mass in masses]
        for i in (0, 1)
    )
    factors = 1 + lift * np.clip(shares, 0, 1)
    return (
        [lift * outcome / factor for outcome in outcomes for factor in factors] if min(factors) > 0 else [-1e300, 1e300]
    )


def applicable(problem: Problem) -> list[Proof]:
    return [proof for proof in PROOFS if proof.knows(problem) and proof.obstacle(problem) is None]


def _loses_significance(problem: Problem) -> bool:
    goal = problem.goal
    return goal.gap(goal.statistic(problem.before)) * goal.error_factor > 0


def _obstacle(problem: Problem) -> str | None:
    """Completes "... because"."""
    if not applicable(problem):
        return next((proof.obstacle(problem) for proof in PROOFS if proof.knows(problem)), "no proof covers this model")
    if _loses_significance(problem) and (feature := error_obstacle(problem)):
        return f"no proof covers losing significance with {feature}"
    return "the time limit was over" if problem.out_of_time() else None


def proven(problem: Problem, high: int, rows: int | None = None) -> int:
    """At most `high`. A repair by unit that is known has so many `rows`."""
    measurer = Measurer(problem, problem.encoding.unit, item_rows=(rows or high) / high)
    low = _in_items(measurer, 1, high)
    if measurer.unit is None or low >= high:
        return low
    sizes = UnitSizes.of(measurer)
    most = min(sizes.rows(high - 1) + 1, rows or problem.rows)
    if sizes.rows(low) >= min(most, math.inf if measurer.is_whole else sizes.rows_to_repair(problem)):
        return low
    by_row = replace(problem, options=replace(problem.options, unit=None))
    needed = _in_items(Measurer(by_row, None, source=measurer), min(sizes.rows(low), most), most)  # fewer add nothing
    return max(low, first_size(lambda units: sizes.rows(units) >= needed, high))


def _in_items(measurer: Measurer, low: int, high: int) -> int:
    """Every proof is about the effect reaching a threshold. For a range, that is its near edge."""
    problem = measurer.problem
    goal, fit = problem.goal, problem.before
    edge = goal.low if goal.gap(goal.statistic(fit)) > 0 else goal.high
    if _loses_significance(problem):
        return _with_bounded_error(measurer, edge, low, high)
    if not goal.error_factor or error_obstacle(problem) or problem.query.cluster_by:  # a reversal must pass zero
        return _to_reach(measurer, edge, low, high)
    low = _to_reach(measurer, edge, low, high)
    measurer.work /= 2
    return _with_bounded_error(measurer, edge, low, high)


def _with_bounded_error(measurer: Measurer, edge: float, low: int, high: int) -> int:
    """The range of the error after any k deletions gives a threshold that the effect must reach."""
    if low >= high or (errors := ErrorRange.of(measurer, high - 1)) is None:
        return low
    problem = measurer.problem
    effect, goal, losing = problem.before.effect, problem.goal, _loses_significance(problem)

    def threshold(k: int) -> float:
        """A t test gains no degrees of freedom."""
        return edge - goal.factor_at(errors.freedom(k) if losing else goal.freedom) * errors(k)[losing]

    def gap(k: int) -> float:
        return math.copysign(1, effect) * (effect - threshold(k))

    top, size = high, min(first_size(lambda k: not errors.shift(k) < gap(k), high), high - 1)
    count = THRESHOLDS_IN_MEMORY if measurer.is_whole else THRESHOLDS[problem.options.bound]
    measurer.work /= count
    for _ in range(count):
        size = min(size, first_size(lambda k: not gap(k) > 0, high) - 1)
        if size < low or problem.out_of_time():
            break
        low = _to_reach(measurer, threshold(size), low, size + 1)
        top = size if low <= size else top
        size = (low + top) // 2 if low < top else 0
        size = min(size, high - 1)
    return low


def _to_reach(measurer: Measurer, threshold: float, low: int, high: int) -> int:
    """Between `low`, which is known, and `high`."""
    problem = measurer.problem
    fit = problem.before
    if (fit.effect - threshold) * problem.goal.gap(problem.goal.statistic(fit)) < 0:
        for proof in applicable(problem):
            low = max(low, proof.bound(measurer, threshold, low, high)) if low < high else low
            if proof.is_sharp:
                break
    return low
