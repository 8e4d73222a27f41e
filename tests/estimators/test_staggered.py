"""Callaway and Sant'Anna's estimator and Gardner's, against plain implementations and pyfixest."""

import json
import warnings
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from margins import assert_refits, slopes
from references import examples

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.cli import main

COHORTS = Query("first", "y", period="year")
STAGES = Query("t", "y", fixed_effects=["state", "year"], cluster_by="state")
BY_STATE = {"estimator": "callaway-santanna", "unit": "state"}


def adoptions(states=40, seed=0, effect=0.5, years=(1, 2, 3, 5, 6, 8)):
    """The effect grows with the time since adoption."""
    rng = np.random.default_rng(seed)
    state, year = np.repeat(np.arange(states), len(years)), np.tile(years, states)
    first = rng.permutation(np.resize([0, 3, 4, 0, 8], states))[state]
    t, x = (first > 0) & (year >= first), rng.normal(size=len(state))
    y = (
        rng.normal(0, 2, states)[state]
        + year / 3
        + effect * t * (1 + (year - first) / 4)
        + x / 2
        + rng.normal(size=len(x))
    )
    columns = {"state": state, "year": year, "first": first, "t": t * 1, "x": x, "y": y, "region": state // 2}
    return pd.DataFrame({"id": np.arange(len(x)), **columns, "w": rng.lognormal(0, 0.4, states)[state]})


def group_time(frame, query=COHORTS, not_yet=False, average="simple"):
    """One comparison at a time, with statsmodels' logit. The error is from the slope in each cluster's weight."""
    frame = frame.sort_values(["year", "state"])
    years, units = frame.year.unique(), frame.groupby("state").first().reset_index()
    onsets = np.where(units["first"] > 0, np.searchsorted(years, units["first"]), np.inf)
    x = pd.get_dummies(frame[list(query.confounders)].assign(one=1), drop_first=True).to_numpy(float)
    y, w = frame.y.to_numpy(), frame.w.to_numpy() if query.weights else np.ones(len(frame))
    x, y, w = (values.reshape(len(years), len(units), *values.shape[1:]) for values in (x, y, w))
    cluster = pd.factorize(units[query.cluster_by or "state"])[0]
    pairs = [(g, t) for g in np.unique(onsets[onsets < np.inf]).astype(int) for t in range(len(years))]
    pairs = [(g, t) for g, t in pairs if (t - g == int(average[6:]) if ":" in average else t >= g)]

    def compared(g, t, factors):
        among = (onsets == g) | (onsets > (max(g, t) if not_yet else 99))
        own, z, mass = onsets[among] == g, x[min(t, g - 1), among], (w[min(t, g - 1)] * factors)[among]
        change, odds = (y[t] - y[g - 1])[among], 1
        if query.confounders:
            odds = np.exp(z @ sm.GLM(own * 1.0, z, sm.families.Binomial(), var_weights=mass).fit(tol=1e-12).params)
            change = change - z @ sm.WLS(change[~own], z[~own], mass[~own]).fit().params
        return np.average(change, weights=mass * own) - np.average(change, weights=mass * odds * ~own)

    def effect(factors):
        found = np.array([compared(g, t, factors[cluster]) for g, t in pairs])
        sizes = np.array([(w[0] * factors[cluster]) @ (onsets == g) for g, _ in pairs])
        cohort, since = np.array([(g, t - g) for g, t in pairs]).T
        if average == "dynamic":
            return np.mean([np.average(found, weights=sizes * (since == time)) for time in set(since)])
        return np.average(found, weights=sizes / (len(years) - cohort if average == "cohort" else 1))

    ones = np.ones(cluster.max() + 1)
    return effect(ones), np.linalg.norm(slopes(effect, ones))


def two_stages(frame, query=STAGES):
    w = frame.w.to_numpy() if query.weights else np.ones(len(frame))
    z = (
        np.column_stack(
            [*(pd.get_dummies(frame[name]) for name in query.fixed_effects), frame[list(query.confounders)]]
        )
        * 1.0
    )
    z, untreated, shares = z.astype(float), w * (1 - frame.t.to_numpy()), w * frame.t.to_numpy() / (w @ frame.t)
    bread = np.linalg.pinv(z.T * untreated @ z, hermitian=True)
    assert np.linalg.matrix_rank(bread) == np.linalg.matrix_rank(z)
    gaps = frame.y.to_numpy() - z @ (bread @ (z.T @ (untreated * frame.y.to_numpy())))
    scores = shares * (gaps - shares @ gaps) - untreated * gaps * (z @ (bread @ (shares @ z)))
    return shares @ gaps, np.linalg.norm(np.bincount(pd.factorize(frame[query.cluster_by or "id"])[0], scores))


TARGETS = st.sampled_from([Target.flip_sign(), Target.lose_significance(), Target.reverse()])
AVERAGES = ["simple", "cohort", "dynamic", "event:1", "event:-2"]
DESIGNS = st.sampled_from([{}, {"weights": "w"}, {"cluster_by": "region"}])


@pytest.mark.usefixtures("few_sets")
@settings(max_examples=examples(60))
@given(st.integers(0, 999), st.sampled_from(["never", "not-yet"]), DESIGNS, TARGETS, st.sampled_from(AVERAGES))
def test_any_comparison_of_cohorts_agrees(seed, comparison, design, target, average):
    frame, query = adoptions(60, seed, 0.7), Query("first", "y", period="year", **design)
    frame["w"] *= 1 + seed % 2 * frame.x**2  # which then changes within states
    result = repair(frame, query, target, comparison=comparison, average=average, max_removed="80%", **BY_STATE)
    if result.removed:
        assert_refits(result, frame, lambda rows: group_time(rows, query, comparison == "not-yet", average))


def with_traits(states=100, seed=0, effect=0.3):
    """`size` bears on adoption and on the trend. `x` changes within states."""
    frame, rng = adoptions(states, seed, effect), np.random.default_rng(seed + 1)
    size = rng.normal(size=states)[frame.state] + 0.3 * (frame["first"] > 0)
    kind = rng.choice(["a", "b"], states)[frame.state]
    return frame.assign(size=size, kind=kind, y=frame.y + size * frame.year / 4, region=frame.state % 12)


@pytest.mark.usefixtures("few_sets")
@pytest.mark.parametrize(
    ("confounders", "average", "comparison", "weights", "target"),
    [
        (["size"], "simple", "never", None, Target.flip_sign()),
        (["size", "kind"], "cohort", "not-yet", "w", Target.lose_significance()),
        (["x", "size"], "dynamic", "never", "w", Target.flip_sign()),
        (["x"], "event:-2", "not-yet", None, Target.flip_sign()),
    ],
)
def test_confounders_give_the_doubly_robust_effect(confounders, average, comparison, weights, target):
    frame = with_traits(150, effect=0.6)
    query = Query("first", "y", confounders, period="year", weights=weights, cluster_by="region")
    result = repair(frame, query, target, comparison=comparison, average=average, **BY_STATE)
    assert result.status == "reached"
    assert_refits(result, frame, lambda rows: group_time(rows, query, comparison == "not-yet", average))


@pytest.mark.parametrize("extra", ["year_of_founding", "twice", "rare"])
def test_awkward_confounders_change_nothing(extra):
    frame = with_traits(200).assign(year_of_founding=lambda f: 1e7 + f["size"], twice=lambda f: 2 * f["size"] + 1)
    frame["rare"] = np.where((frame["first"] == 0) & (frame.state < 20), "only controls", "usual")
    plain = frame[frame.rare == "usual"] if extra == "rare" else frame
    found = by_cohorts(frame, Query("first", "y", ["size", extra], period="year"))
    expected = by_cohorts(plain, Query("first", "y", ["size"], period="year"))
    assert found == pytest.approx(expected, abs=0.02 if extra == "rare" else 1e-7)  # those controls are still regressed


def test_a_cohort_that_the_confounders_separate_is_named_and_is_no_repair():
    frame, query = with_traits(), Query("first", "y", ["flag"], period="year")
    frame["flag"] = ((frame["first"] == 4) & (frame.state < 50)) * 1
    with pytest.raises(InputError, match="controls cannot predict the cohort of 5"):
        by_cohorts(frame, query)
    with pytest.raises(InputError, match="confounders separate the cohort of 5 from its controls"):
        by_cohorts(frame.assign(flag=frame["size"] + 20 * frame.flag + 20 * (frame["first"] == 4)), query)
    lone = frame.state[frame["first"] == 0].iloc[0]
    frame.loc[frame.state == lone, "flag"] = 1
    frame["y"] -= 40 * frame.year * (frame.state == lone)
    result = repair(frame, query, max_removed=5, **BY_STATE)
    assert result.status == "not_found" and lone in result.kept_rows.state.to_numpy()


@pytest.mark.parametrize("confounders", [[], ["x"]])
def test_each_point_of_the_event_study_is_that_average(confounders):
    frame, query = with_traits(), Query("first", "y", confounders, period="year", cluster_by="region")
    result = repair(frame, query, comparison="not-yet", **BY_STATE)
    for point in (result.event_study[place] for place in (0, 2, -1)):
        for when, rows in {"before": frame, "after": result.kept_rows}.items():
            expected = group_time(rows, query, True, f"event:{point['period']:.0f}")
            assert (point[when], point[f"se_{when}"]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("first_stage", "unit"), [("0", None), ("x", "state")])
def test_two_stages_have_pyfixests_event_study(first_stage, unit):
    frame = adoptions(60, years=range(1, 9))
    frame["since"] = np.where(frame["first"] > 0, frame.year - frame["first"], -99)
    query = replace(STAGES, confounders=["x"] * (first_stage == "x"))
    result = repair(frame, query, Target.at_most(two_stages(frame, query)[0] - 0.15), estimator="did2s", unit=unit)
    for when, rows in {"before": frame, "after": result.kept_rows}.items():
        if (rows[rows.t == 0].groupby("state").size() == 1).any():  # on which pyfixest fails
            again = repair(rows, query, Target.at_most(99), estimator="did2s").event_study
            assert [p["se_after"] for p in result.event_study] == pytest.approx([p["se_before"] for p in again])
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stage = f"~ {first_stage} | state + year"
            fit = pyfixest.did2s(rows.reset_index(drop=True), "y", stage, "~ i(since, ref=-99)", "t", "state")
        ours = [(point[when], point[f"se_{when}"]) for point in result.event_study]
        np.testing.assert_allclose(ours, np.column_stack([fit.coef(), fit.se()]), atol=1e-4)


@pytest.mark.usefixtures("few_sets")
@settings(max_examples=examples(40))
@given(st.integers(0, 999), st.sampled_from([[], ["x"]]), DESIGNS, TARGETS, st.sampled_from([None, "state"]))
def test_any_two_stages_agree(seed, confounders, design, target, unit):
    frame = adoptions(40, seed).drop(index=range(5, 240, 18))
    query = Query("t", "y", confounders, fixed_effects=["state", "year"], **design)
    if (result := repair(frame, query, target, estimator="did2s", unit=unit, max_removed="80%")).removed:
        assert_refits(result, frame, lambda rows: two_stages(rows, query))
        assert unit or result.lower_bound is None


def test_pyfixest_has_the_same_two_stages():
    def reference(rows):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fit = pyfixest.did2s(rows, "y", "~ x | state + year", "~ t", "t", "state")
        return fit.coef()["t"], fit.se()["t"]

    frame, query = adoptions(), Query.from_formula("y ~ t + x | state + year", "t", cluster_by="state")
    assert_refits(repair(frame, query, estimator="did2s", unit="state"), frame, reference, 1e-3)


@pytest.mark.parametrize(
    ("query", "options", "reference"),
    [(COHORTS, BY_STATE, group_time), (STAGES, {"estimator": "did2s", "unit": "state"}, two_stages)],
)
@pytest.mark.full_search
def test_the_fewest_states_are_those_of_brute_force(query, options, reference):
    frame = adoptions(10)

    def effect(gone):
        rows = frame[~frame.state.isin(gone)]
        return reference(rows)[0] if (rows["first"] == 0).any() else np.inf

    lowest = [min(map(effect, combinations(range(10), count))) for count in (1, 2, 3)]
    units = repair(frame, query, Target.at_most(lowest[2] + 1e-7), **options).units
    assert lowest[2] < min(lowest[:2]) and units["removed"] == units["lower_bound"] == 3


@pytest.mark.half_long
@pytest.mark.parametrize(
    "way", [{}, {"unit": "state"}, {"mode": "pattern", "pattern_columns": ["lot"]}, BY_STATE], ids=str
)
def test_a_panel_that_the_driver_does_not_hold(way):
    frame = adoptions(9_000, effect=0.03).eval("lot = state % 12")

    def effect(rows):  # both estimators, where the panel is balanced or the first stage is absorbed
        if way is BY_STATE:
            return group_time(rows.assign(region=rows.region % 40), Query("first", "y", cluster_by="region"))[0]
        fit = pyfixest.feols("y ~ x | state + year", rows[rows.t == 0], fixef_rm="none")
        return np.mean(rows.y[rows.t == 1] - fit.predict(rows[rows.t == 1], atol=1e-12, btol=1e-12))

    query = COHORTS if way is BY_STATE else Query("t", "y", ["x"], fixed_effects=["state", "year"])
    result = repair(frame, query, Target.at_most(effect(frame) - 0.004), **{"estimator": "did2s", **way})
    assert result.status == "reached"
    assert (result.ate_before, result.ate_after) == pytest.approx((effect(frame), effect(result.kept_rows)), abs=1e-6)


@pytest.mark.parametrize(
    ("query", "options"),
    [(COHORTS, BY_STATE), (replace(COHORTS, confounders=["x"]), BY_STATE), (STAGES, {"estimator": "did2s"})],
)
def test_spark_gives_the_local_answer(spark, query, options):
    frame = adoptions(300, effect=0.15)
    frame.loc[frame.state == 0, ["first", "t"]] = 1
    local, other = (
        repair(table, query, id="id", **options) for table in (frame, spark.createDataFrame(frame).repartition(2))
    )
    assert (other.removed, other.rows_excluded) == (local.removed, 6)
    assert (other.ate_after, other.se_after) == pytest.approx((local.ate_after, local.se_after), abs=1e-8)
    pd.testing.assert_frame_equal(pd.DataFrame(other.event_study), pd.DataFrame(local.event_study))


@pytest.mark.parametrize("many_keys", [100, 10**6])
def test_confounders_in_a_panel_that_the_driver_does_not_hold(many_keys, limits):
    frame, query = with_traits(1_500, effect=0.15), Query("first", "y", ["size", "x"], period="year")
    held = repair(frame, query, id="id", **BY_STATE)
    limits(all_held=500, sample_cells=256, first_pool=512, block_rows=1_000, many_keys=many_keys, rest_rows=500)
    result = repair(frame, query, id="id", **BY_STATE)
    assert result.status == "reached" and result.units["removed"] <= held.units["removed"] + 1
    assert (result.ate_after, result.se_after) == pytest.approx(by_cohorts(result.kept_rows, query), abs=1e-7)
    assert "The event study" in result._repr_html_() and not any("failed" in text for text in result.warnings)


@pytest.mark.parametrize(("query", "options"), [(COHORTS, BY_STATE), (STAGES, {"estimator": "did2s"})])
def test_the_event_study_averages_to_the_effect(query, options):
    frame = adoptions(200, effect=2)
    result = repair(frame, query, Target.at_most(2.4), **options)
    study = pd.DataFrame(result.event_study).set_index("period")
    for when, rows in {"before": frame, "after": result.kept_rows}.items():
        place = partial(np.searchsorted, frame.year.unique())  # event time counts the periods of the table
        treated = rows.query("t == 1")
        counts = pd.Series(place(treated.year) - place(treated["first"])).value_counts()
        assert np.average(study[when][counts.index], weights=counts) == pytest.approx(getattr(result, f"ate_{when}"))
    assert study.before[study.index < 0].abs().max() < 0.6 < 2.2 < study.before.iloc[-1] - 1
    assert "The event study</h2>" in result._repr_html_() and "effect after" in result._repr_html_()


def test_what_has_no_comparison_is_left_out_and_counted():
    frame = adoptions()
    frame.loc[frame.state == 1, ["first", "t"]] = 1
    gaps = frame.drop(index=12).assign(y=lambda f: f.y.mask(f.id == 18))
    result = repair(gaps, COHORTS, **BY_STATE)
    assert_refits(result, frame[~frame.state.isin([1, 2, 3])], group_time)
    assert "Left out 2 states, because a period is missing" in str(result) and "from the panel: 17 rows" in str(result)
    result = repair(frame, STAGES, estimator="did2s")
    assert_refits(result, frame[frame.state != 1], two_stages)
    assert "Left out 1 state without an untreated row" in str(result)


def test_without_units_that_are_never_treated_the_last_cohort_is_the_control():
    frame = adoptions(100).query("first > 0")
    early = frame[frame.year < 8].assign(first=lambda f: f["first"].replace(8, 0))
    assert_refits(
        repair(frame, COHORTS, comparison="not-yet", **BY_STATE), early, lambda rows: group_time(rows, not_yet=True)
    )
    assert_refits(repair(frame, COHORTS, **BY_STATE), early, group_time)
    assert_refits(repair(frame, STAGES, estimator="did2s"), early, two_stages)


@pytest.mark.parametrize(("query", "options"), [(COHORTS, BY_STATE), (STAGES, {"estimator": "did2s", "unit": "state"})])
def test_a_deletion_that_leaves_no_comparison_is_no_repair(query, options):
    frame = adoptions(20, effect=0.0).assign(
        first=lambda f: 5 * (f.state > 0), t=lambda f: (f.state > 0) & (f.year >= 5)
    )
    frame.loc[(frame.state == 0) & (frame.year >= 5), "y"] -= 50
    result = repair(frame, query, **options)
    assert result.status == "not_found" and 0 in result.kept_rows.state.to_numpy()


@pytest.mark.parametrize(
    "model",
    [
        ["--treatment=first", "--period=year", "--estimator=callaway-santanna"],
        ["--treatment=t", "--fixed-effects=state,year", "--estimator=did2s"],
    ],
)
def test_apply_keeps_the_rows_that_were_left_out(model, tmp_path, capsys):
    adoptions(100).query("first > 0").to_csv(table := tmp_path / "in.csv", index=False)
    comparison = ["--comparison=not-yet"] * ("--period=year" in model)
    assert (
        main(
            [
                "repair",
                str(table),
                "--outcome=y",
                "--unit=state",
                *model,
                *comparison,
                "--json",
                f"--out={tmp_path}/out",
            ]
        )
        == 0
    )
    removed = json.loads(capsys.readouterr().out)["removed"]
    assert main(["apply", f"{tmp_path}/out", str(table), f"--out={tmp_path}/kept.csv"]) == 0
    kept = pd.read_csv(tmp_path / "kept.csv")
    assert (len(kept), (kept.year == 8).sum()) == (360 - removed, 60)


@pytest.mark.parametrize(
    ("change", "query", "options", "words"),
    [
        (lambda f: f.assign(first=f.t), COHORTS, BY_STATE, "'first' changes within 24 states.*switch off"),
        (lambda f: pd.concat([f, f[:1]]), COHORTS, BY_STATE, "occurs twice in 1 state"),
        (lambda f: f[f["first"] == 3], COHORTS, BY_STATE, "no control group.*same period"),
        (lambda f: f, COHORTS, BY_STATE | {"average": "event:4"}, "No cohort is seen.*from -5 to 3"),
        (lambda f: f, COHORTS, BY_STATE | {"average": "event:-1"}, "is zero"),
        (lambda f: f, COHORTS, BY_STATE | {"average": "group"}, "takes simple, cohort"),
        (lambda f: f.assign(first=0), COHORTS, BY_STATE, "No complete unit adopts"),
        (lambda f: f.assign(year="y" + f.year.astype(str)), COHORTS, BY_STATE, "must both be numbers"),
        (lambda f: f, COHORTS, {"estimator": "callaway-santanna"}, "needs --unit"),
        (lambda f: f, Query("first", "y", ["x"]), BY_STATE, "needs --period"),
        (lambda f: f, COHORTS, {}, "ols cannot take --period"),
        (lambda f: f, STAGES, {"comparison": "never"}, "use --estimator callaway-santanna"),
        (lambda f: f, Query("t", "y"), {"estimator": "did2s"}, "needs --fixed-effects"),
        (
            lambda f: f.assign(x=f.x * f.t + f.t),
            Query("t", "y", ["x"], fixed_effects=["year"]),
            {"estimator": "did2s"},
            "cannot predict",
        ),
    ],
)
def test_what_is_not_a_staggered_design_is_refused(change, query, options, words):
    with pytest.raises(InputError, match=words):
        repair(change(adoptions()), query, **options)


def by_cohorts(frame, query=COHORTS, **options):
    result = repair(frame, query, Target.at_most(99), **BY_STATE, **options)
    return result.ate_before, result.se_before


YEARLY = adoptions(years=range(1, 9))


def retimed(spell, never=0):
    first = YEARLY["first"]
    return YEARLY.assign(year=spell(YEARLY.year), first=spell(first).where(first > 0, never))


@pytest.mark.parametrize(
    "frame",
    [
        retimed(lambda year: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * year, "D"), pd.NaT),
        retimed(lambda year: 2020 + year / 12).astype({"first": "float32"}),
        retimed(lambda year: 202_000 + (year + 8) // 12 * 100 + (year + 8) % 12 + 1),
        retimed(lambda year: year, np.nan),
        retimed(lambda year: year, np.inf),
    ],
    ids=["dates", "fractions", "months", "empty", "infinite"],
)
def test_any_way_to_write_time_gives_the_same_effect_and_event_study(frame):
    assert by_cohorts(frame) == pytest.approx(group_time(YEARLY))
    ours, plain = (repair(rows, COHORTS, Target.at_most(99), **BY_STATE).event_study for rows in (frame, YEARLY))
    pd.testing.assert_frame_equal(pd.DataFrame(ours), pd.DataFrame(plain))


def test_a_cohort_of_zero_among_the_periods_needs_an_option():
    frame = retimed(lambda year: year - 4, -99)
    with pytest.raises(InputError, match="could mean never treated, or period 0.*--never-treated"):
        by_cohorts(frame)
    assert by_cohorts(frame, never_treated=-99) == pytest.approx(group_time(YEARLY))
    with pytest.raises(InputError, match="does not occur"):
        by_cohorts(frame, never_treated=-9)


def test_a_weight_that_changes_is_taken_from_before_adoption():
    frame = YEARLY.assign(w=np.random.default_rng(0).lognormal(0, 0.5, len(YEARLY)))
    y, w = (frame.pivot(index="state", columns="year", values=name) for name in "yw")
    first = frame.groupby("state")["first"].first()

    def change(cohort, base, year):
        return np.average((y[year] - y[base])[first == cohort], weights=w[base][first == cohort])

    cells = [(cohort, year) for cohort in (3, 4, 8) for year in range(cohort, 9)]
    effects = [change(cohort, cohort - 1, year) - change(0, cohort - 1, year) for cohort, year in cells]
    expected = np.average(effects, weights=[w[1][first == cohort].sum() for cohort, _ in cells])
    assert by_cohorts(frame, Query("first", "y", period="year", weights="w"))[0] == pytest.approx(expected)
    with pytest.raises(InputError, match="cluster changes within"):
        by_cohorts(frame, Query("first", "y", period="year", cluster_by="year"))
