"""The bound for IPW: confine the refitted propensity model to a ball, and bound the effect on it. See docs/proofs.md.

A row's weight is 1 + o e^b, where o is the odds of the arm that it is not in, and b is the change in their logarithm.
With |z| measured by the inverse Hessian, a ball of radius R gives |b| <= R |z|.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from subcure_spark.bounds.measuring import Measurer, Proof, TopSums, first_size
from subcure_spark.bounds.strata import MARGIN, ROUNDING
from subcure_spark.design.linalg import whitener
from subcure_spark.design.rows import Rows
from subcure_spark.engine.ranking import single
from subcure_spark.estimators.general.equations import EquationFit
from subcure_spark.estimators.general.solver import GeneralSolver
from subcure_spark.estimators.models.weighting import Ipw, Propensities
from subcure_spark.problem.full_fits import whole_table
from subcure_spark.problem.statement import Problem

T = TypeVar("T")
FARTHEST = 30.0  # in log odds. The estimator caps them, which a proof must stay clear of
ROUNDS = {"auto": 1, "tight": 4}  # passes that try a ball
ROUNDS_IN_MEMORY = 8
INFLATION = 1.5  # about how the bound outgrows the first order with R |z|. It only guides the choice of R


@dataclass(frozen=True)
class _Model:
    """`sign` is 1 if the effect must fall. `duals` has the multipliers of the score equations for the four totals."""

    fit: EquationFit
    axes: np.ndarray
    inverse: np.ndarray
    sign: float
    duals: np.ndarray

    @property
    def theta(self) -> np.ndarray:
        return self.fit.values[:-2]

    def terms(self, rows: Rows) -> tuple[Propensities, np.ndarray]:
        """Also a row's part in the four totals: each arm's weighted deviations from its mean, and its weights."""
        found = Propensities.of(rows.treated, rows.times(self.theta))
        arms = zip((rows.treated, 1 - rows.treated), self.fit.scalars, strict=True)
        return found, found.weight * np.array(
            [part for arm, mean in arms for part in (arm * (rows.outcome - mean), arm)]
        )

    @property
    def scale(self) -> np.ndarray:
        """Of the four totals, so that they give each arm's change in mean, and its mass as a share."""
        return np.array([self.sign, 1, -self.sign, 1]) / self.fit.sums.hessian.diagonal()[-2:].repeat(2)

    def norms(self, rows: Rows) -> np.ndarray:
        return (1 + MARGIN) * np.sqrt(np.maximum(rows.quadratic(self.inverse), 0))


class _Confining(NamedTuple):
    pulls: TopSums  # |t - p| |z|
    leverages: TopSums
    gains: TopSums  # to first order, with their products with |z|
    score: np.ndarray
    slopes: np.ndarray  # minus those of the four totals
    gram: np.ndarray
    hessian: np.ndarray
    bend: np.ndarray  # the Hessian with each row's |z| as a further weight


@dataclass(frozen=True)
class _Confine:
    model: _Model

    def __call__(self, rows: Rows) -> _Confining:
        model, fit = self.model, self.model.fit
        rows, gains = fit.basis(rows), model.sign * fit.contributions(rows).score
        (_, miss, weight, residual), f = model.terms(rows)
        norms, variance = model.norms(rows), miss / weight
        return _Confining(
            TopSums.of(rows.weighted(miss) * norms, rows.copies),
            TopSums.of(rows.weighted(variance) * norms**2, rows.copies),
            TopSums.of(gains, rows.copies, gains * norms),
            rows.totals((rows.mass * residual)[None])[0],
            rows.totals(f * (rows.mass * residual)),
            rows.gram(rows.mass),
            rows.gram(rows.mass * variance),
            rows.gram(rows.mass * variance * norms),
        )


class _OnBall(NamedTuple):
    """Of the effect's terms, of their sizes, and of the two arms' masses."""

    effect: TopSums
    sizes: TopSums
    treated: TopSums
    control: TopSums
    values: np.ndarray  # at the centre, for each of the four totals
    slopes: np.ndarray
    bends: np.ndarray  # upper bounds on minus the effect's curvature, and on the size of either mass's
    size_bend: float
    too_far: float


@dataclass(frozen=True)
class _BoundOnBall:
    model: _Model
    radius: float

    def __call__(self, rows: Rows) -> _OnBall:
        model, fit = self.model, self.model.fit
        rows = fit.basis(rows)
        (against, miss, weight, _), f = model.terms(rows)
        side, odds, variance, norms = 2 * rows.treated - 1, miss * weight, miss / weight, model.norms(rows)
        growth = np.exp(np.minimum(self.radius * norms, FARTHEST))
        too_far = rows.copies @ ((self.radius * norms > FARTHEST) | (against > FARTHEST))

        # Each total's term is c (1 + o e^b) - d q(b), where q is the probability of the other arm.
        scale = model.scale
        c, d = (
            rows.weighted(f / weight) * scale[:, None],
            rows.weighted(rows.times(model.duals) * side) * scale[:, None],
        )
        values, slopes = (
            (c * weight - d * miss) @ rows.copies,
            rows.totals((c * odds - d * variance) * side * rows.copies),
        )
        odds_ends, miss_ends = (odds / growth, odds * growth), (odds / (odds + growth), 1 - 1 / (1 + odds * growth))

        def ends(c: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            """The lowest and highest value of a term, and of its second derivative."""
            own, dual = [c * end for end in odds_ends], [-d * end for end in miss_ends]
            least, most = np.minimum(*own), np.maximum(*own)
            bend, doubt = -d * variance * (1 - 2 * miss), np.abs(d) * variance * (growth - 1)
            return (
                c + least + np.minimum(*dual),
                c + most + np.maximum(*dual),
                least + bend - doubt,
                most + bend + doubt,
            )

        def sizes(total: int) -> tuple[np.ndarray, np.ndarray]:
            low, high, least_bend, most_bend = ends(c[total], d[total])
            return np.maximum(-low, high), np.maximum(-least_bend, most_bend)

        _, highest, least_bend, _ = ends(c[0] + c[2], d[0] + d[2])
        (first, first_bend), (treated, treated_bend), (second, second_bend), (control, control_bend) = map(
            sizes, range(4)
        )
        return _OnBall(
            TopSums.of(highest, rows.copies),
            TopSums.of(first + second, rows.copies),
            TopSums.of(treated, rows.copies),
            TopSums.of(control, rows.copies),
            values,
            slopes,
            np.array([rows.gram(rows.copies * bend) for bend in (-least_bend, np.maximum(treated_bend, control_bend))]),
            float(rows.copies @ ((first_bend + second_bend) * norms**2)),
            float(too_far),
        )


class PropensityProof(Proof):
    def covers(self, problem: Problem) -> bool:
        model = problem.estimator.model
        return type(model) is Ipw and model.estimand == "ate" and not (model.trim or model.compared.is_lift)

    def bound(self, measurer: Measurer, threshold: float, low: int, high: int) -> int:
        return low if measurer.unit else _lower_bound(measurer.problem, threshold, high)


def _total(problem: Problem, summary: Callable[[Rows], T], purpose: str) -> T:
    if problem.profile.sample_is_whole:
        return summary(problem.sample)
    return whole_table(problem.table, problem.encoding, purpose)(summary)


def _lower_bound(problem: Problem, threshold: float, high: int) -> int:
    """Takes two passes."""
    fit, ipw = problem.before, problem.estimator
    assert isinstance(fit, EquationFit) and isinstance(ipw, GeneralSolver)
    ridge = ipw.ridge(fit.basis)
    hessian = fit.gram if ipw.penalty is None else fit.gram + ridge  # a collinear direction changes no propensity
    axes = whitener(hessian)
    rounding = ROUNDING * hessian.diagonal() @ np.square(axes).sum(axis=1)
    if ipw.model.is_separated(fit.sums.tallies) or not rounding < MARGIN / 10:
        return 1
    inverse = axes @ axes.T
    model = _Model(fit, axes, inverse, math.copysign(1, fit.effect - threshold), np.zeros(0))
    sums = _total(problem, _Confine(model), "confining the propensity model")
    model = replace(model, duals=sums.slopes @ inverse)
    if whitener(sums.gram).shape[1] > axes.shape[1]:  # a direction in which no row is in doubt
        return 1
    spectrum = [np.linalg.eigvalsh(axes.T @ gram @ axes) for gram in (sums.hessian + ridge, sums.bend)]
    miss = float(np.linalg.norm((sums.score - ridge @ model.theta) @ axes))

    def radius(k: int) -> float:
        """The least R at which the loss rises outward whichever k rows go. It solves R (room - R bend) = pull."""
        room, bend = spectrum[0][0] - MARGIN - sums.leverages(k), spectrum[1][-1] / 2
        pull = (miss + sums.pulls(k)) * (1 + MARGIN) + MARGIN
        left = room**2 - 4 * bend * pull
        return 2 * pull / (room + math.sqrt(left)) if room > 0 and left > 0 else math.inf

    gap = abs(fit.effect - threshold) * (1 - 1e-9) - 64 * fit.rounding

    def seems_possible(k: int) -> bool:
        reach = radius(k) * sums.gains.others(k)[0] / max(sums.gains(k), 1e-300)
        return not reach < 2 or sums.gains(k) * math.exp(INFLATION * reach) >= gap

    low, top, size = 1, high, first_size(seems_possible, high)
    for _ in range(ROUNDS_IN_MEMORY if problem.profile.sample_is_whole else ROUNDS[problem.options.bound]):
        size = min(size, first_size(lambda k: radius(k) == math.inf, high) - 1)
        if size < low or problem.out_of_time():
            break
        tried = single(radius(size) * (1 + 1e-6))
        found = _total(problem, _BoundOnBall(model, tried), "proving the lower bound")
        low = max(low, first_size(_Reach(model, ridge, tried, found, gap), size + 1))
        top = size if low <= size else top
        size = (low + top) // 2 if low > size or low + 1 < top else 0
    return low


class _Reach:
    """Whether k deletions may move the effect by the gap, with a propensity model in the ball."""

    def __init__(self, model: _Model, ridge: np.ndarray, radius: float, found: _OnBall, gap: float) -> None:
        axes, scale = model.axes, model.scale
        penalties = (model.duals * scale[:, None]) @ ridge
        centre = found.values + penalties @ model.theta - [0, 1, 0, 1]
        off = np.abs(centre) + radius * np.linalg.norm((penalties - found.slopes) @ axes, axis=1)
        bend, mass_bend = (max(np.linalg.eigvalsh(axes.T @ gram @ axes)[-1], 0) * radius**2 / 2 for gram in found.bends)
        self.found, self.gap = found, gap
        self.effect, self.mass = off[0] + off[2] + bend, max(off[1], off[3]) + mass_bend
        self.sizes = off[0] + off[2] + found.size_bend * radius**2 / 2

    def __call__(self, k: int) -> bool:
        found = self.found
        masses = self.mass + max(found.treated(k), found.control(k))
        if found.too_far or not masses < 1:
            return True
        reach = self.effect + found.effect(k) + masses / (1 - masses) * (self.sizes + found.sizes(k))
        return not reach * (1 + MARGIN) < self.gap
