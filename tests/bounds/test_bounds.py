"""Bounds on tables that are large enough for them to bite. They are asked for without the cap of a known repair."""

import numpy as np
import pandas as pd
import pytest
from models import panel
from references import QUERY, awkward_table, effects_without, fewest_rows, study, uncapped_bound

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.bounds import proofs


@pytest.fixture
def in_passes(limits):
    limits(proof_rows=0)


def sizes_of(result):
    return tuple((result.units or result.to_dict())[key] for key in ("removed", "lower_bound"))


@pytest.mark.parametrize(("rows", "bound"), [(3000, "auto"), (25_000, "tight"), (150_000, "auto"), (150_000, "tight")])
@pytest.mark.full_search
def test_on_larger_tables_the_bound_is_close_below_the_repair(rows, bound):
    result = repair(study(rows, effect=0.2), QUERY, bound=bound)
    assert 0.95 * result.removed <= result.lower_bound and uncapped_bound(result) <= result.removed


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_the_bound_does_not_depend_on_the_outcome_s_unit(scale):
    frame = study(2000, effect=0.3)
    plain, scaled = (repair(frame.assign(y=frame.y * each), QUERY) for each in (1, scale))
    assert 0.98 * plain.lower_bound <= uncapped_bound(scaled) <= plain.removed


@pytest.mark.parametrize("name", ["y", "t", "d"])
def test_values_too_small_to_square_are_refused(name):
    frame = study(200).assign(d=lambda rows: 1.0 + rows.id % 3)
    frame[name] *= 1e-200
    with pytest.raises(InputError, match=f"values of '{name}' differ by less than 1e-70"):
        repair(frame, Query("t", "y", continuous=True) if name == "t" else Query("t", "y", denominator="d"))


def test_many_confounders_do_not_weaken_the_bound(in_passes):
    rng, frame = np.random.default_rng(0), study(60_000, effect=0.05)
    frame = frame.assign(
        **{f"x{i}": rng.normal(size=len(frame)) for i in range(12)}, shop=rng.integers(0, 40, len(frame))
    )
    result = repair(frame, Query("t", "y", [*QUERY.confounders, *frame.columns[-13:]], categorical=["shop"]))
    assert 0.93 * result.removed <= result.lower_bound and uncapped_bound(result) <= result.removed


def test_with_numeric_confounders_one_pass_is_enough():
    result = repair(
        study(150_000, effect=0.2).assign(w=lambda rows: 1 + rows.id % 3), Query("t", "y", ["x"], weights="w")
    )
    passes = result._solved.problem.table.passes
    assert (
        0.98 * result.removed <= uncapped_bound(result) <= result.removed
        and result._solved.problem.table.passes == passes + 1
    )


@pytest.mark.half_long
@pytest.mark.parametrize("rows", [4000, 120_000])
@pytest.mark.parametrize("rare", ["levels", "values"])
@pytest.mark.full_search
def test_a_handful_of_odd_rows_does_not_end_the_proof(rows, rare):
    frame = study(rows, effect=0.25).assign(shop=lambda each: (each.id % 9).astype(str))
    if rare == "levels":
        frame.loc[:9, "group"], frame.loc[10:12, "shop"] = ["single", *["pair"] * 2, *["seven"] * 7], "new"
    else:
        frame.loc[:2, "x"] = 9999
    result = repair(frame, Query("t", "y", [*QUERY.confounders, "shop"]))
    assert (0.8 if rare == "levels" else 0.6) * result.removed <= result.lower_bound
    assert uncapped_bound(result) <= result.removed


def test_a_table_of_small_categories_is_nearly_proven():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"pair": np.arange(1200) // 6, "t": np.arange(1200) % 2})
    frame["y"] = 0.4 * frame.t + frame.pair % 7 + rng.normal(size=1200)
    plain, tight = (repair(frame, Query("t", "y", ["pair"], categorical=["pair"]), bound=b) for b in ("auto", "tight"))
    assert 0.95 * plain.removed <= plain.lower_bound <= tight.lower_bound and uncapped_bound(tight) <= tight.removed


def test_a_range_is_bounded_by_its_near_edge():
    frame, query = awkward_table(9, rows=14)
    effect = effects_without(frame, query, 0)[0]
    result = repair(frame, query, Target.near(effect + 0.8, 0.05))
    assert 1 <= result.lower_bound <= fewest_rows(frame, query, effect + 0.75, effect + 0.85, 7) <= result.removed


@pytest.mark.parametrize("query", [QUERY, Query("t", "y")])
def test_reverse_uses_the_flip_sign_bound(query):
    flipped, reverse = (repair(study(2000), query, target) for target in (Target.flip_sign(), Target.reverse()))
    assert 0.9 * flipped.lower_bound <= reverse.lower_bound <= flipped.removed < reverse.removed


def test_the_summary_says_optimal_and_proves_impossibility():
    assert "optimal" in str(repair(study(), QUERY, Target.at_most(0.25)))
    result = repair(study(), QUERY, max_removed=3)
    assert (result.status, result.lower_bound) == ("not_found", 4) and "proven that no such deletion" in str(result)


LARGE = {
    "many levels": (Query("t", "y", ["x"], fixed_effects=["unit", "period"], weights="w"), {}, 0.6),
    "a categorical": (Query("t", "y", ["x", "region"], categorical=["region"]), {}, 0.85),
    "an instrument": (Query("dose", "y", ["x"], instruments=["z"], continuous=True), {}, 0.85),
    "units": (Query("t", "y", ["x", "group"], cluster_by="unit"), {"unit": "unit"}, 0.8),
    "units in strata": (Query("t", "y", ["x"], fixed_effects=["region"]), {"unit": "unit"}, 0.6),
    "units as levels": (Query("t", "y", ["x"], fixed_effects=["unit"]), {"unit": "unit"}, 0.8),
    "significance": (Query("t", "y", ["x"], weights="w"), {"target": Target.lose_significance()}, 0.5),
    "clusters": (Query("t", "y", ["x"], cluster_by="unit"), {"target": Target.lose_significance()}, 0.4),
    "a panel": (
        Query("t", "y", ["x"], fixed_effects=["unit"], cluster_by="unit"),
        {"target": Target.lose_significance()},
        0.25,
    ),
    "logit": (Query("t", "yes", ["x"], family="logit"), {}, 0.6),
    "poisson": (Query("t", "count", ["x"], family="poisson", effect="lift"), {}, 0.4),
    "ipw": (Query("t", "y", ["x"]), {"estimator": "ipw"}, 0.5),
}


def large_panel():
    frame, rng = panel(24_000, units=800).assign(region=lambda rows: rows.unit // 10), np.random.default_rng(1)
    frame = frame.assign(y=frame.x + 0.07 * frame.t + 0.02 * frame.dose + rng.standard_t(6, 24_000))
    return frame.assign(yes=frame.y > 0, count=rng.poisson(np.exp(0.2 * frame.x + 0.05 * frame.t)))


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("name", LARGE)
def test_in_passes_the_bound_is_close_and_ignores_the_order_of_the_rows(name, in_passes, limits):
    query, options, share = LARGE[name]
    first = repair(large_panel(), query, **options)
    limits(block_rows=5_000, proof_piece_values=5_000)
    second = repair(large_panel().sample(frac=1, random_state=0), query, **options)
    size, bound = sizes_of(first)
    assert size > 10 and share * size <= bound == sizes_of(second)[1]
    assert proofs.proven(first._solved.problem, size + size // 10) <= size


PLANTED = {
    "rows": (Query("t", "y", ["x", "group"], weights="w"), {}),
    "levels": (Query("t", "y", ["x"], fixed_effects=["unit", "period"]), {}),
    "units": (Query("t", "y", ["x", "group"]), {"unit": "unit"}),
    "logit": (Query("t", "yes", ["x"], family="logit"), {}),
}


@pytest.mark.parametrize(("passes", "shift"), [(False, 0), (False, 3), (True, 0), (True, 3)])
@pytest.mark.parametrize("name", PLANTED)
def test_no_bound_passes_a_planted_deletion(name, passes, shift, limits):
    """With a shift, the planted rows also bend a confounder's slope together, which first-order sums miss."""
    limits(proof_rows=0 if passes else 100_000)
    (query, options), frame = PLANTED[name], large_panel()
    planted = frame.unit.isin(frame.unit.unique()[:12]) if options else (frame.id < 150).to_numpy()
    frame.loc[planted, "x"] += shift
    frame.loc[planted, "y"] += 15 * (2 * frame.t - 1)
    frame.loc[planted, "yes"] = frame.t > 0
    aim = repair(frame[~planted], query, max_removed=1, bound="none").ate_before
    result, size = repair(frame, query, Target.at_most(aim + 1e-9), **options), 12 if options else 150
    size = min(size, sizes_of(result)[0])
    assert (0.5 if name == "logit" else 0.8) * size <= proofs.proven(result._solved.problem, 3 * size) <= size


@pytest.mark.parametrize("options", [{}, {"estimator": "ipw"}])
def test_a_bound_in_units_is_at_least_what_the_one_in_rows_implies(options):
    """Each pair lies in two levels of a large fixed effect, or else the model is IPW. No proof counts such units."""
    frame = study(3000, effect=0.3).assign(pair=lambda rows: rows.id // 2, shop=lambda rows: rows.id % 250)
    query = Query("t", "y", ["x"], fixed_effects=[] if options else ["shop"])
    by_row, by_pair = (sizes_of(repair(frame, query, unit=unit, **options)) for unit in (None, "pair"))
    assert 10 < by_row[1] / 2 <= by_pair[1] <= by_pair[0]


@pytest.mark.half_long
@pytest.mark.usefixtures("one_start")
@pytest.mark.parametrize("name", ["many levels", "units in strata", "a panel", "logit", "ipw"])
def test_spark_proves_the_same(name, spark, in_passes):
    query, options, _ = LARGE[name]
    frames = large_panel(), spark.createDataFrame(large_panel()).repartition(3)
    local, distributed = (repair(frame, query, id="id", **options) for frame in frames)
    assert (distributed.lower_bound, distributed.units) == (local.lower_bound, local.units)


@pytest.mark.parametrize(
    ("query", "options", "reason"),
    [
        (Query("t", "y", instruments=["z", "lottery"]), {}, "no proof covers several instruments"),
        (Query("t", "y", cluster_by=["unit", "period"]), {"target": Target.lose_significance()}, "two-way clusters"),
        (Query("t", "y", ["x"]), {"target": Target.lose_significance(), "estimator": "ipw"}, "significance with IPW"),
        (Query("t", "y", ["x"]), {"estimator": "aipw"}, "no proof covers this model"),
        (Query("t", "y", ["x"]), {"bound": "none"}, "--bound is none"),
    ],
)
def test_without_a_proof_the_summary_says_why(query, options, reason):
    for most in (None, 2):
        result = repair(panel(400), query, max_removed=most, **options)
        assert (result.units or result.to_dict())["lower_bound"] is None and reason in result.unproven
        assert f"because {result.unproven}." in str(result)


def test_two_large_effects_have_no_proof_and_say_so():
    frame = panel(3_000, units=600).assign(firm=lambda rows: rows.id % 450)
    assert "over 400 levels" in repair(frame, Query("t", "y", fixed_effects=["unit", "firm"]), max_removed=2).unproven


@pytest.mark.parametrize("options", [{"estimator": "ipw"}, {"target": Target.lose_significance()}])
def test_where_no_repair_is_found_the_summary_says_what_is_proven(options):
    result = repair(study(2_000), QUERY, max_removed=3, **options)
    assert (result.status, result.lower_bound) == ("not_found", 4) and "proven that no such deletion" in str(result)


def test_a_proof_that_gains_nothing_says_so():
    frame = pd.concat([study(300).assign(wild=0.0), study(2).assign(wild=[1.0, 1.01], t=[0, 1])])
    result = repair(frame, Query("t", "y", ["x", "wild"]), estimator="ipw")
    assert result.lower_bound == 1 < result.removed and "could move the model too far" in str(result)
