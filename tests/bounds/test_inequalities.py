"""Each proof and each of its inequalities against brute force, and the same checks with one inequality broken."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from proof_cases import ADJUSTED, DOSES, MOST, WHOLE, cases, problem_of, remembered, significance_cases, table_of
from references import LONG
from tiny_models import deletions, linear_fits

from subcure_spark import InputError, Query, Target
from subcure_spark.bounds import certificate, error_range, likelihood, linear, proofs, propensity, shells, strata
from subcure_spark.bounds import certificate as bumps
from subcure_spark.bounds import certificate as contrast
from subcure_spark.bounds import error_range as cluster_scores
from subcure_spark.bounds import proofs as unit_sizes
from subcure_spark.bounds.certificate import Tuning
from subcure_spark.bounds.measuring import Measurer, TopSums
from subcure_spark.bounds.partitions import Partitions
from subcure_spark.bounds.tuning import surveyed
from subcure_spark.estimators.families import FAMILIES

pytestmark = pytest.mark.xdist_group("proofs")  # one worker, which makes the cases once
INSTRUMENTED = [{"instruments": ["z"], **model} for model in [{}, *ADJUSTED[::2]]]
BY_UNIT = [
    {},
    *ADJUSTED[1::2],
    {**ADJUSTED[1], "nested": True},
    {**ADJUSTED[5], "nested": True},
    *WHOLE,
    INSTRUMENTED[0],
]
LIKELIHOODS = [
    {"family": family, "confounders": names} for family in ("logit", "poisson") for names in ([], ["h"], ["x"])
]
CLUSTERED = [{"cluster_by": "unit", "errors": "hc0", **model} for model in [{}, *ADJUSTED[1::2], *WHOLE]]
PROPENSITIES = [{}, {"confounders": ["x"]}, {"confounders": ["h"]}, {"confounders": ["x", "rare"]}, ADJUSTED[0]]
CASES = {
    "rows": cases(range(400), [*ADJUSTED, *WHOLE, *DOSES], [1, 1, 4, 12]),
    "rows in passes": cases(range(300), [*ADJUSTED, *WHOLE, *DOSES], [4, 12, 40], in_passes=True, bound="tight"),
    "instrument": cases(range(260), INSTRUMENTED, [1, 6, 2, 20], cells=10),
    "weak instrument": cases(range(0, 800, 3), INSTRUMENTED[:1], [1, 2], cells=10),
    "units": cases(range(300), BY_UNIT, [1, 3], cells=18, unit="unit"),
    "units in passes": cases(range(300), BY_UNIT, [1, 3], cells=21, in_passes=True, unit="unit"),
    "likelihood": cases(range(260), LIKELIHOODS, [10, 30, 90, 200, 20], cells=9),
    "ipw": cases(range(250), PROPENSITIES, [8, 30, 90], cells=9, estimator="ipw"),
    "significance": significance_cases(range(400), [{}, *ADJUSTED[:6], *CLUSTERED[:2]]),
}
CASES = {name: remembered(source) for name, source in CASES.items()}


@pytest.fixture(autouse=True)
def no_collecting(monkeypatch):
    """A table that the sample does not hold is then proved in passes."""
    monkeypatch.setattr(Measurer, "is_small", property(lambda self: self.problem.profile.sample_is_whole))


def check_bounds(name, count=None):
    """The bound is not capped at a known repair, which would hide a false one."""
    sharp = 0
    for problem, fewest in islice(CASES[name](), count):
        assert (bound := proofs.proven(problem, MOST + 3)) <= fewest
        sharp += bound == fewest > 1
    return sharp


@pytest.mark.parametrize("name", CASES)
def test_no_bound_is_above_the_optimum(name):
    assert check_bounds(name, None if LONG else 30) >= (15 if LONG else 2)


def contrasts(problem, rng):
    """Of every partition, with and without damping, and off their best centre."""
    product = linear.cross_products(problem.before, problem.target.value)[0]
    measurer = Measurer(problem, problem.encoding.unit).seeing(product, np.inf)
    rows = measurer.sample
    for partition in Partitions(measurer)(MOST):
        damping = rng.choice([0.0, 0.1, 0.5], len(rows.cell[::4]))
        for each in (partition, replace(partition, damped=rows.cell[::4], damping=damping)):
            gains, found = surveyed(measurer, each)
            if found is not None:
                start = contrast.Contrast.of(replace(found, has_small_grams=True), rng.uniform(0.7, 2), gains.products)
                moved = start.of_plus + found.axes @ rng.normal(0, 0.2, found.dimension)
                yield shells.Shells(measurer, replace(start, of_plus=moved)), gains.price(2)


def kept_copies(problem, rows):
    """Of the proof's own rows, after each deletion of up to 2 items."""
    items = rows.by_unit().places if problem.encoding.unit else np.arange(len(rows))
    pairs = np.array([(i, j) for i in range(-1, items.max() + 1) for j in range(i, items.max() + 1)])
    gone = (pairs[:, :, None] == items).sum(axis=1)
    kept = rows.copies * (gone == 0) if problem.encoding.unit else rows.copies - gone
    sizes = (pairs >= 0).sum(axis=1) - (pairs[:, 0] == pairs[:, 1]) * (pairs[:, 0] >= 0) * bool(problem.encoding.unit)
    return kept[(kept >= 0).all(axis=1)], sizes[(kept >= 0).all(axis=1)]


def least_sums(own, kept, shifts):
    """Σ_K [(p - α - t)² - m²] at the best means α, for each deletion and each line of t."""
    placed, pull, gain = own.contrast.terms(own.measurer.sample)
    members = (placed.x.places[:, None] == np.flatnonzero(placed.keys)) * 1.0
    sums = np.einsum("si,sti->st", kept, gain - 2 * pull * shifts + placed.weight * shifts**2)
    totals, masses = (kept[:, None] * (pull - placed.weight * shifts)) @ members, (kept * placed.weight) @ members
    return sums - (totals**2 / np.where(masses > 0, masses, np.inf)[:, None]).sum(axis=2)


def check_certificates(name, count=None):
    """Whatever its parameters, a certificate lies below the sum that it bounds, for every deletion and many γ."""
    rng, checked = np.random.default_rng(0), 0
    for problem, _ in islice(CASES[name](), count):
        for own, price in contrasts(problem, rng):
            rows, found = own.measurer.sample, own.contrast.strata
            (kept, sizes), (placed, pull, _) = kept_copies(problem, rows), own.contrast.terms(rows)
            x = placed.x.times(found.axes.T)
            best = np.einsum(
                "sjk,sk->sj",
                np.linalg.pinv(np.einsum("si,ji,ki->sjk", kept * placed.weight, x, x)),
                (kept * pull) @ x.T,
            )
            radius = price**0.5 * rng.choice([0.3, 1, 3])
            around = rng.normal(size=(len(kept), 12, len(x)))
            around[:, 0] = best
            around *= radius / (np.linalg.norm(around, axis=2, keepdims=True) + 1e-300)
            gammas = np.concatenate([best[:, None], around, 0 * best[:, None]], axis=1)
            sums, radii = least_sums(own, kept, gammas @ x), np.linalg.norm(gammas, axis=2)
            plain = Tuning(price * rng.uniform(0.7, 2), 0.0, rng.uniform(0.1, 0.7), caution=rng.uniform(0.4, 1))
            fitted = replace(plain, variance=radius**2 * rng.uniform(0.05, 1))
            ball = replace(fitted, radius=radius * (1 + 1e-9))
            own.add(plain, fitted, ball, replace(ball, charges=True))
            for trial, each in own.certificates.items() if not own.straddles else ():
                slope, bend, least = each.parabola(own.losses(2))
                below = np.maximum(each.value - slope * radii + bend * radii**2 * bool(len(x)), least)
                assert (sizes[:, None] + sums / trial.price >= below - 1e-6 * (1 + abs(below)))[
                    radii <= trial.radius
                ].all()
                checked += each.value > -1e40
    return checked


@pytest.mark.parametrize("name", ["rows", "units"])
def test_a_certificate_holds_for_every_deletion(name):
    assert check_certificates(name, None if LONG else 30) > 300


def check_recentring():
    """Centring the kept rows anew takes no more from the Gram matrix of x than is allowed for."""
    for problem, _ in [*islice(CASES["rows"](), 15), *islice(CASES["units"](), 10)]:
        for own, _ in contrasts(problem, np.random.default_rng(0)):
            rows, found = own.measurer.sample, own.contrast.strata
            placed, kept = found(rows), kept_copies(problem, rows)[0]
            members, mass = (placed.x.places[:, None] == np.flatnonzero(placed.keys)) * 1.0, kept * placed.weight
            totals = np.einsum("si,ji,ik->sjk", mass, placed.x.times(found.axes.T), members)
            taken = totals / (mass @ members + 1e-300)[:, None] @ totals.transpose(0, 2, 1)
            assert np.linalg.eigvalsh(taken).max(initial=0) <= own.losses(2).recentring + 1e-9


def test_recentring_takes_no_more_than_its_allowance():
    check_recentring()


def check_damping(count=None):
    """The terms of a damped row lie below its own, whatever its fitted value."""
    rng, shifts = np.random.default_rng(0), np.linspace(-30, 30, 601)[:, None]
    for problem, _ in islice(CASES["rows"](), count):
        for own, _ in contrasts(problem, rng):
            rows = own.measurer.sample
            (placed, pull, gain), minus = own.contrast.terms(rows), own.contrast.minus(rows)
            plus = pull / np.sqrt(np.where(placed.weight > 0, placed.weight, np.inf) * rows.weight)
            exact = rows.weight * ((plus - shifts) ** 2 - minus**2)
            assert (gain - 2 * pull * shifts + placed.weight * shifts**2 <= exact + 1e-9 * (1 + abs(exact))).all()


def test_damping_only_lowers_a_row_s_terms():
    check_damping(10)


def check_errors(unit, seeds):
    """The range holds the error after every deletion."""
    models, finite = [{}, *ADJUSTED, *WHOLE, *CLUSTERED, {**CLUSTERED[1], "errors": "hc1"}], 0
    for seed in seeds:
        model = {"errors": ["hc1", "hc0", "classical"][seed // 2 % 3], **models[seed % len(models)]}
        frame, counts, query = table_of(seed, model, 60 if unit else 16, [2, 8, 40, 1, 100][seed % 5])
        try:
            problem = problem_of(frame, counts, query, Target.lose_significance(), unit=unit)
        except InputError:
            continue
        span = error_range.ErrorRange.of(Measurer(problem, unit), 2 if unit else 3)
        for size in (1, 2 if unit else 3) if span else ():
            (least, most), after = span(size), linear_fits(frame, query, deletions(frame, counts, size, unit))[1]
            assert least <= np.nanmin(after) + 1e-9 and np.nanmax(after) <= most + 1e-9
            finite += most < 3 * np.nanmax(after)
    return finite


@pytest.mark.parametrize("unit", [None, "unit"])
def test_the_error_s_range_holds_every_deletion_s_error(unit):
    assert check_errors(unit, range(600 if LONG else 54)) > 10


def check_error_rises():
    """Two tables in which deleting the first row raises the error, each by another way."""
    rng, background = np.random.default_rng(0), 300
    tables = [
        ({"cluster_by": "g"}, [1, 1], [300, -300]),  # a score no longer cancels
        ({"fixed_effects": ["g"]}, [0, 0, 0, 0, 3, -3], [300, -100, -100, -100, 0, 0]),  # a level's mean moves
    ]
    for model, doses, outcomes in tables:
        size = len(doses) + background
        frame = pd.DataFrame(
            {
                "t": np.append(doses, rng.normal(size=background)),
                "g": np.arange(size) // (1 if "cluster_by" in model else 75) + 1,
            }
        )
        frame["y"], frame.loc[: len(doses) - 1, "g"] = np.append(outcomes, rng.normal(size=background)), 0
        query = Query("t", "y", continuous=True, errors="hc0", **model)
        span = error_range.ErrorRange.of(Measurer(problem_of(frame, 1, query, Target.lose_significance()), None), 1)
        kept = np.ones((2, size))
        kept[1, 0] = 0
        before, after = linear_fits(frame, query, kept)[1]
        assert 1.5 * before < after <= span(1)[1] < np.inf


def test_the_error_s_range_allows_for_each_way_in_which_it_can_rise():
    check_error_rises()


def check_curvature():
    """What the likelihood's terms have beyond those of least squares is covered, at any t within the span."""
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 40)[:, None]
    for problem, _ in islice(CASES["likelihood"](), 12):
        rows, family = Measurer(problem, None).sample, FAMILIES[problem.query.family]
        view = likelihood._Working(family, 0.3, rng.normal(0, 0.3, rows.width), rng.normal(0, 0.3, rows.width), 1.0)
        gains, found = surveyed(measurer := Measurer(problem, None).seeing(view), Partitions(measurer).of())
        working, curved = measurer.sample, likelihood._Curved.of(found, rng.uniform(0.5, 3), gains.products)
        predictor, u = rows.times(view.coefficients) + 0.3 * rows.treated, curved.balance * working.treated
        for radius in (0.3, 3, 10):
            moved = t * radius * np.sqrt(found(working).reach)
            exact = rows.weight * (u - moved) * family.terms(rows.outcome, predictor + curved.balance * moved).score
            straight = working.weight * (u - moved) * (working.outcome / curved.balance - moved)
            assert (exact / curved.balance >= straight - curved.remainder(working, radius) * moved**2 - 1e-9).all()


def test_the_remainder_covers_a_likelihood_s_curvature():
    check_curvature()


def check_ball():
    """With the treatment's coefficient held, the refitted coefficients lie within it."""
    for problem, _ in islice(CASES["likelihood"](), 25):
        rows, family, fit = Measurer(problem, None).sample, problem.estimator.model.family, problem.before
        view = likelihood._Working(family, fit.effect, fit.values[:-1], np.zeros(rows.width), 1.0)
        _, found = surveyed(measurer := Measurer(problem, None).seeing(view), Partitions(measurer).of())
        ball = likelihood._Ball(measurer, found, float(measurer.sample.mass.sum()), likelihood.SPANS)
        x, start = found(measurer.sample).x.times(found.axes.T), rows.times(fit.values[:-1]) + fit.effect * rows.treated
        for size in (2, 8, 30):
            for row in np.flatnonzero(rows.copies >= size) if ball(size) < np.inf else ():
                mass, gamma = rows.weighted(rows.copies - size * (np.arange(len(rows)) == row)), np.zeros(len(x))
                for _ in range(12):
                    score, weight, _, _ = family.terms(rows.outcome, start + gamma @ x)
                    gamma += np.linalg.solve(x * mass * weight @ x.T, x @ (mass * score))
                assert np.linalg.norm(gamma) <= ball(size)


def test_the_ball_holds_the_refitted_coefficients():
    check_ball()


def wrapped(owner, name, change):
    """A patch in which `change` gets the original function and its arguments."""
    original = getattr(owner, name)
    return owner, name, lambda *given: change(original, *given)


def in_sums(change):
    return wrapped(shells, "sums_of", change)


def without(field):
    return wrapped(shells.Shells, "losses", lambda own, *given: own(*given)._replace(**{field: 0.0}))


def in_scores(change):
    return wrapped(
        error_range.ErrorRange, "_scores", lambda own, self, k, u, r, *rest: own(self, k, *change(u, r, *rest))
    )


def undamped_gain(own, self, rows):
    placed, pull, _ = own(self, rows)
    return placed, pull, pull**2 / (placed.weight + 1e-300) - rows.weighted(self.minus(rows) ** 2)


def settle_all(found):
    masses = np.bincount(found.places, found.copies * found.weight) + 1e-300
    means = (np.bincount(found.places, found.copies * found.weight * found.centre) / masses)[found.places]
    return float(found.copies @ (found.height - found.weight * (found.centre - means) ** 2))


def rows():
    check_certificates("rows")


def units():
    check_certificates("units")


BREAKS = {
    "deleted rows have no leverage": (rows, without("leverage")),
    "x stays centred": (rows, without("recentring")),
    "deleted rows do not pull": (rows, without("length")),
    "the means keep all their weight": (rows, in_sums(lambda own, a, b, trial: own(a, b, replace(trial, share=0.0)))),
    "a parabola costs nothing": (rows, (certificate, "excess", lambda slope, *_: 0 * slope)),
    "the parabolas are flat": (rows, in_sums(lambda own, *given: (sums := own(*given))._replace(gram=0 * sums.gram))),
    "the centre is best": (rows, in_sums(lambda own, *given: (sums := own(*given))._replace(slope=0 * sums.slope))),
    "no charge for leverage": (rows, in_sums(lambda own, a, *rest: own(a._replace(leverage=0 * a.leverage), *rest))),
    "the ball is smaller": (rows, in_sums(lambda own, a, b, trial: own(a, b, replace(trial, radius=trial.radius / 2)))),
    "the bumps are lower": (rows, wrapped(bumps, "highest_points", lambda own, table: 0.98 * own(table))),
    "small strata never pay": (rows, (bumps, "_of_whole_strata", settle_all)),
    "strata are narrower": (check_recentring, wrapped(strata.Strata, "widest", lambda own, *given: own(*given) / 2)),
    "damping is free": (check_damping, wrapped(contrast.Contrast, "_terms", undamped_gain)),
    "units lie in one stratum": (units, (contrast, "STRADDLING", 0.0)),
    "strata lie in one unit": (units, (strata, "_can_move", lambda totals: totals.keys < 0)),
    "units are single rows": (lambda: check_bounds("units"), (unit_sizes.UnitSizes, "rows", lambda self, units: 0)),
    "the first stage keeps its sign": (
        lambda: check_bounds("weak instrument"),
        wrapped(linear, "cross_products", lambda own, *given: own(*given)[:1]),
    ),
    "the response is as steep everywhere": (check_curvature, (likelihood, "_softening", lambda rows, span: 0 * span)),
    "the response is a parabola": (check_curvature, (likelihood, "_third_order", lambda span: 0 * span)),
    "the coefficients move less": (
        check_ball,
        wrapped(likelihood._Ball, "__call__", lambda own, *given: 0.7 * own(*given)),
    ),
    "the propensities stay put": (
        lambda: check_bounds("ipw"),
        (propensity._Model, "norms", lambda _, rows: 0 * rows.copies),
    ),
    "the error stays put": (
        lambda: check_bounds("significance"),
        (error_range.ErrorRange, "__call__", lambda self, k: (self.fit.error,) * 2),
    ),
    "no score rises": (
        check_error_rises,
        wrapped(cluster_scores, "_gains", lambda own, score, pushes, _: own(score, pushes, 0)),
    ),
    "the confounders stay put": (
        lambda: check_errors(None, range(600)),
        in_scores(lambda u, r, *rest: (u._replace(slopes=0), r._replace(slopes=0), *rest)),
    ),
    "the means stay put": (
        check_error_rises,
        in_scores(lambda u, r, *rest: (u._replace(means=0), r._replace(means=0), *rest)),
    ),
    "the effect stays put": (
        lambda: check_errors(None, range(530, 540)),
        in_scores(lambda u, r, shift, rest: (u, r, 0.0, rest)),
    ),
}


@pytest.mark.parametrize("fault", BREAKS)
def test_a_broken_inequality_fails_its_check(fault, monkeypatch):
    check, patch = BREAKS[fault]
    monkeypatch.setattr(*patch)
    with pytest.raises(AssertionError):
        check()


def test_a_direction_that_is_wrongly_left_out_voids_the_proof(monkeypatch):
    monkeypatch.setattr(strata, "RANK_TOLERANCE", 0.6)
    check_bounds("rows", 40)
    monkeypatch.setattr(strata, "LEAK", np.inf)
    with pytest.raises(AssertionError):
        check_bounds("rows")


@given(st.lists(st.tuples(st.floats(-1e30, 1e30), st.integers(0, 3)), max_size=30), st.integers(0, 40))
def test_a_top_sum_is_at_most_slightly_too_high(entries, k):
    values, copies = np.array(entries, float).reshape(-1, 2).T
    exact = np.sort(np.repeat(values.clip(0), copies.astype(int)))[::-1][:k].sum()
    halves = [TopSums.of(values[part].copy(), copies[part]) for part in (slice(0, None, 2), slice(1, None, 2))]
    assert exact <= TopSums.total(halves)(k) <= exact * 1.02 + 1e-300


@given(st.integers(0, 10_000))
def test_the_highest_point_of_bumps_is_not_below_that_of_any_subset(seed):
    rng = np.random.default_rng(seed)
    centre, weight = rng.standard_t(1, 7) * rng.choice([0.1, 1]), 10 ** rng.normal(0, rng.choice([0.1, 2]), 7)
    height, kept = 1 + rng.exponential(size=7) ** 3, (np.arange(1, 128)[:, None] >> np.arange(7)) & 1
    means = kept @ (weight * centre) / (kept @ weight)
    exact = (kept * (height - weight * (centre - means[:, None]) ** 2)).sum(axis=1).max()
    found = bumps.highest_points_of(bumps.Bumps(np.zeros(7, int), centre, weight, height, np.ones(7)))
    assert exact - bumps.ROUNDING * height.sum() <= found <= height.sum() * (1 + 1e-9)


def test_a_huge_value_in_a_stratum_of_its_own_hides_no_direction():
    frame, _, query = table_of(0, {"confounders": ["x", "h", "other"]}, 40, 1)
    frame["other"] = np.arange(40) % 2 * (1 - frame.h)
    frame.loc[0, ["x", "h", "other"]] = 1e13, 1, 1
    problem = problem_of(frame, 1, query, Target.flip_sign())
    measurer = Measurer(problem, None).seeing(linear.cross_products(problem.before, 0.0)[0])
    partitions = Partitions(measurer)
    lines = [line for line, (keys, _) in enumerate(partitions.counts) if len(keys) == 2]
    assert len(lines) == 2 and surveyed(measurer, partitions.of())[1].dimension == 4
    assert surveyed(measurer, partitions.of(apart=tuple(lines)))[1] is None
