"""Unions of groups: planted ones are found, and tiny tables are compared with brute force."""

import json
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from references import LONG

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.cli import entry_points as cli

BATCH = "country == 'C' and device == 'tv' or plan == 'team' and age >= 77"
BATCH += " or country == 'H' and plan == 'pro' and age <= 30"
AIM = Target.at_most(0.03)


def batches(rows=20_000, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(rows), "t": rng.integers(0, 2, rows), "age": rng.integers(18, 80, rows)})
    choices = {"country": "ABCDEFGHIJKL", "device": ["phone", "desk", "tv"], "plan": ["free", "pro", "team"]}
    frame = frame.assign(**{name: rng.choice(list(levels), rows) for name, levels in choices.items()})
    return frame.assign(y=rng.normal(size=rows) + 6 * frame.t * frame.eval(BATCH))


def effect(frame):
    return smf.ols("y ~ t", frame).fit().params["t"]


def members(frame, group):
    terms = (
        f"{each['column']} {each['op'].replace('=', '==') if each['op'] == '=' else each['op']} {each['value']!r}"
        for each in group["predicates"]
    )
    return frame.eval(" and ".join(terms))


@pytest.mark.half_long
@pytest.mark.parametrize("held", [100_000, 4_000])
def test_planted_groups_are_found_with_what_each_contributes(held, limits):
    limits(pattern_rows=held)
    frame = batches()
    result = repair(frame, Query("t", "y"), AIM, mode="pattern", max_groups=3, id="id")
    groups = result.pattern["groups"]
    gone = np.any([members(frame, group) for group in groups], axis=0)
    assert result.status == "reached" and result.removed == gone.sum() <= frame.eval(BATCH).sum() and len(groups) == 3
    assert result.ate_after == pytest.approx(effect(frame[~gone])) and sorted(result.removed_rows.id) == list(
        frame.id[gone]
    )
    for group in groups:
        own = members(frame, group)
        assert (group["removed"], group["ate_after"]) == (own.sum(), pytest.approx(effect(frame[~own])))
        assert group["sql"] in str(result) and f"({group['sql']})" in result.pattern["sql"]
    assert "any of these 3 groups" in result._repr_html_() and not result.warnings[1:]


def test_spark_finds_the_same_union_and_its_sql_selects_the_rows(spark):
    frame = batches(6_000)
    local, found = (
        repair(each, Query("t", "y"), AIM, mode="pattern", max_groups=3, id="id")
        for each in (frame, spark.createDataFrame(frame))
    )
    selected = spark.createDataFrame(frame).where(found.pattern["sql"]).toPandas()
    assert found.pattern["sql"] == local.pattern["sql"] and sorted(selected.id) == sorted(local.removed_rows.id)


def test_apply_takes_a_union_to_newer_data(tmp_path):
    batches(6_000).to_parquet(tmp_path / "old.parquet")
    (newer := batches(3_000, seed=1)).to_parquet(tmp_path / "new.parquet")
    flags = ["--treatment=t", "--outcome=y", "--at-most=0.03", "--mode=pattern", "--max-groups=3", "--id=id"]
    assert cli.main(["repair", str(tmp_path / "old.parquet"), *flags, f"--out={tmp_path / 'out'}"]) == 0
    assert (
        cli.main(["apply", str(tmp_path / "out"), str(tmp_path / "new.parquet"), f"--out={tmp_path / 'kept.csv'}"]) == 0
    )
    groups = json.loads((tmp_path / "out/result.json").read_text())["pattern"]["groups"]
    gone = np.any([members(newer, group) for group in groups], axis=0)
    assert len(groups) > 1 and list(pd.read_csv(tmp_path / "kept.csv").id) == list(newer.id[~gone])


@pytest.mark.half_long
@pytest.mark.parametrize(
    ("query", "target"),
    [
        (Query("t", "yes", family="logit"), Target.at_most(0.3)),
        (Query("t", "y", fixed_effects=["device"], cluster_by="age"), Target.lose_significance()),
        (Query("t", "y"), Target.near(0.1, 0.002)),
    ],
)
def test_other_models_and_targets_get_a_smaller_repair_than_one_group(query, target):
    frame = batches(8_000).assign(yes=lambda rows: rows.y > 1.5)
    options = {"mode": "pattern", "pattern_columns": ["country", "device", "plan", "age"], "max_removed": "60%"}
    one, three = (repair(frame, query, target, max_groups=count, **options) for count in (1, 3))
    assert three.status == "reached" and (one.status == "not_found" or three.removed < one.removed)


def test_one_group_is_kept_where_no_union_is_smaller():
    frame = batches(4_000).assign(y=lambda rows: 1.0 * rows.t * (rows.country == "C"))
    options = {"mode": "pattern", "pattern_columns": ["country", "device"]}
    one, two = (repair(frame, Query("t", "y"), max_groups=count, **options) for count in (1, 2))
    assert "groups" not in one.pattern
    assert two.pattern == one.pattern | {"groups": [one.pattern | {"removed": one.removed, "ate_after": two.ate_after}]}


def smallest_union(frame, most):
    """Among equalities on up to two of the three columns."""
    tests = [[frame[name].to_numpy() == level for level in range(3)] for name in "abc"]
    groups = [
        *(test for own in tests for test in own),
        *(x & y for pair in combinations(tests, 2) for x, y in product(*pair)),
    ]
    unions = np.array([np.any(some, axis=0) for count in range(1, most + 1) for some in combinations(groups, count)])
    kept, t, y = ~unions[unions.sum(axis=1) <= len(frame) // 2], frame.t.to_numpy(), frame.y.to_numpy()
    with np.errstate(invalid="ignore"):
        effects = kept @ (t * y) / (kept @ t) - kept @ ((1 - t) * y) / (kept @ (1 - t))
    return (~kept).sum(axis=1)[effects * np.sign(effect(frame)) <= 0].min(initial=10**6)


@pytest.mark.parametrize("most", [2, 3])
def test_tiny_tables_against_brute_force(most):
    pairs = []
    for seed in range(80 if LONG else 12):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(rng.integers(0, 3, (120, 3)), columns=list("abc")).assign(t=np.arange(120) % 2)
        frame["y"] = 0.3 * frame.t + rng.normal(size=120)
        options = {"max_predicates": 2, "equality_only": True, "max_removed": "50%", "bound": "none"}
        result = repair(frame, Query("t", "y"), mode="pattern", max_groups=most, **options)
        pairs.append((result.removed if result.status == "reached" else 10**6, smallest_union(frame, most)))
    found, optima = np.array(pairs).T
    assert (found >= optima).all() and (found == optima).mean() >= 0.9 and (optima < 60).sum() > 5


def test_other_methods_refuse_a_union():
    with pytest.raises(InputError, match="cannot take --max-groups"):
        repair(batches(100), Query("t", "y"), mode="pattern", method="exhaustive", max_groups=2)
