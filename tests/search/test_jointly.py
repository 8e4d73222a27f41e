"""Every joint repair is refitted by statsmodels or pyfixest, and tiny ones are compared with brute force."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.formula.api as smf
from references import LONG, study

from subcure_spark import ClaimsError, InputError, Query, Target, repair, repair_many
from subcure_spark.cli import entry_points as cli
from subcure_spark.search.programme import Programme


def metrics(rows=600, seed=0):
    frame, rng = study(rows, seed, effect=0.4 if rows < 5000 else 0.1), np.random.default_rng(seed + 1)
    size = 0.3 if rows < 5000 else 0.08
    frame = frame.assign(z=size * frame.t + rng.normal(size=rows), guard=frame.t + frame.y / 2 + rng.normal(size=rows))
    return frame.assign(user=frame.id // 3, shop=frame.id % 40, yes=(frame.z > 0) * 1)


def effect(frame, formula):
    return smf.ols(formula, frame).fit().params["t"]


def claims_of(frame):
    """Two flips, beside an effect that must stay."""
    guard = effect(frame, "guard ~ t + x")
    claims = {name: {"query": Query("t", name, ["x"])} for name in ("y", "z", "guard")}
    claims["guard"]["target"] = Target.near(guard, 0.005)
    return claims, guard


def kept_by(results, frame):
    (gone,) = {frozenset(_pandas(result.removed_rows).id) for result in results.values()}
    assert {result.removed for result in results.values()} == {len(gone)}
    return frame[~frame.id.isin(gone)]


def _pandas(rows):
    return rows.toPandas() if hasattr(rows, "toPandas") else rows.to_pandas() if hasattr(rows, "to_pandas") else rows


@pytest.mark.half_long
@pytest.mark.parametrize(("rows", "unit"), [(600, None), (600, "user"), (60_000, None), (60_000, "user")])
def test_one_deletion_meets_every_target(rows, unit):
    frame = metrics(rows)
    claims, guard = claims_of(frame)
    results = repair_many(frame, claims, jointly=True, id="id", unit=unit)
    kept = kept_by(results, frame)
    after = {name: effect(kept, f"{name} ~ t + x") for name in claims}
    assert {name: result.ate_after for name, result in results.items()} == pytest.approx(after, abs=1e-9)
    assert max(after["y"], after["z"]) <= 1e-8 and abs(after["guard"] - guard) <= 0.005 + 1e-8
    assert {result.status for result in results.values()} == {"reached"}
    joint, alone = results["y"].joint, [repair(frame, Query("t", name, ["x"]), unit=unit) for name in "yz"]
    sizes, bounds = ([(each.units or each.to_dict())[key] for each in alone] for key in ("removed", "lower_bound"))
    assert [claim["alone"] for claim in joint["claims"]] == [*sizes, 0]
    assert max(bounds) == joint["lower_bound"] <= max(sizes) <= joint["removed"] <= 1.3 * sum(sizes)
    assert unit is None or len(frame) - len(kept) == 3 * joint["removed"] == 3 * len(results["z"].removed_units)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_deletion_does_not_depend_on_the_outcomes_units():
    frame, claims = metrics(300), {name: {"query": Query("t", name, ["x"])} for name in "yz"}
    tables = frame, frame.assign(y=frame.y * 1e50, z=frame.z * 1e-50)
    plain, scaled = (repair_many(table, claims, jointly=True)["y"] for table in tables)
    assert scaled.status == "reached" and scaled.removed == plain.removed > 0


def tiny(seed, unit):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": np.arange(24 if unit else 16)}).assign(t=lambda rows: rows.id % 2)
    frame = frame.assign(**{name: 0.2 * frame.t + rng.normal(size=len(frame)) for name in "yzx"})
    return frame.assign(user=rng.permutation(len(frame)) // (2 if unit else 1))


def fewest(frame, signs, most):
    design, outcomes = np.column_stack([frame.t, frame.x, np.ones(len(frame))]), frame[["y", "z"]].to_numpy()
    users = frame.user.to_numpy()
    for size in range(most + 1):
        for gone in combinations(frame.user.unique(), size):
            kept = (users[:, None] != gone).all(axis=1)
            if (np.linalg.lstsq(design[kept], outcomes[kept])[0][0] * signs <= 0).all():
                return size
    return None


@pytest.mark.parametrize("unit", [None, "user"])
@pytest.mark.full_search
def test_tiny_tables_against_brute_force(unit):
    gaps = []
    for seed in range(80 if LONG else 16):
        frame = tiny(seed, unit)
        optimum = fewest(frame, np.sign([effect(frame, f"{name} ~ t + x") for name in "yz"]), 4)
        if optimum is not None:
            claims = {name: {"query": Query("t", name, ["x"])} for name in "yz"}
            result = repair_many(frame, claims, jointly=True, id="id", unit=unit)["y"]
            assert result.status == "reached" and result.joint["lower_bound"] <= optimum <= result.joint["removed"]
            gaps.append(result.joint["removed"] - optimum)
    assert len(gaps) > 5 and max(gaps) <= 1 and np.mean(gaps) <= 0.2


def varied():
    frame = metrics(900)
    frame.loc[::7, "z"] = np.nan
    claims = {
        "effects": {"query": Query("t", "y", ["x"], fixed_effects=["shop"], cluster_by="user")},
        "missing": {"query": Query("t", "z"), "target": Target.lose_significance()},
        "logit": {"query": Query("t", "yes", ["x"], family="logit")},
    }
    return frame, claims


def check_varied(results, kept):
    absorbed = pf.feols("y ~ t + x | shop", kept).coef()["t"]
    plain, logit = smf.ols("z ~ t", kept).fit(cov_type="HC1"), smf.logit("yes ~ t + x", kept).fit(disp=0).params["t"]
    found = [results[name].ate_after for name in ("effects", "missing", "logit")]
    assert found == pytest.approx([absorbed, plain.params["t"], logit], abs=1e-6)
    assert max(absorbed, logit) <= 1e-7 and plain.tvalues["t"] <= 1.96


@pytest.mark.parametrize("options", [{"id": "id"}, {}, {"unit": "user"}])
def test_claims_may_differ_in_model_and_missing_values(options, tmp_path):
    frame, claims = varied()
    frame.to_parquet(source := tmp_path / "in.parquet")
    results = repair_many(source, claims, jointly=True, out=tmp_path / "out", **options)
    check_varied(results, kept := kept_by(results, frame))
    missing = results["missing"]
    assert missing.joint["analysed"] == frame.z.count() - kept.z.count() < missing.removed
    assert f"after {kept.z.count():,} " in " ".join(str(missing).split())
    assert not any("failed" in warning for result in results.values() for warning in result.warnings)
    for name in claims:
        assert cli.main(["apply", str(tmp_path / "out" / name), str(source), f"--out={tmp_path / name}.parquet"]) == 0
        assert sorted(pd.read_parquet(f"{tmp_path / name}.parquet").id) == list(kept.id)


@pytest.mark.half_long
@pytest.mark.parametrize("unit", [None, "user"])
def test_on_spark_claims_may_differ_in_their_filters(spark, unit, tmp_path):
    frame, claims = varied()
    frame.to_parquet(source := tmp_path / "in.parquet")
    claims = {"all": claims["missing"], "some": {"query": Query("t", "y", ["x"]), "where": "shop < 20"}}
    results = repair_many(source, claims, jointly=True, id="id", unit=unit, out=tmp_path / "out")
    kept = kept_by(results, frame)
    assert results["some"].ate_after == pytest.approx(effect(kept[kept.shop < 20], "y ~ t + x"), abs=1e-9)
    assert results["some"].ate_after <= 1e-8 and smf.ols("z ~ t", kept).fit(cov_type="HC1").tvalues["t"] <= 1.96
    assert results["some"].joint["analysed"] < results["some"].removed == len(frame) - results["some"].kept_rows.count()
    words = ["apply", str(tmp_path / "out/some"), str(source), f"--out={tmp_path / 'kept.parquet'}"]
    assert cli.main(words) == 0 and sorted(pd.read_parquet(tmp_path / "kept.parquet").id) == list(kept.id)


def test_copies_of_a_row_go_one_at_a_time():
    frame = metrics(900)[["t", "yes"]].assign(no=lambda rows: (np.arange(900) % 3 < 1 + rows.t) * 1)
    results = repair_many(frame, {name: {"query": Query("t", name)} for name in ("yes", "no")}, jointly=True)
    kept = results["no"].kept_rows
    assert len(kept) == 900 - results["no"].removed and max(effect(kept, "yes ~ t"), effect(kept, "no ~ t")) <= 1e-9


def test_targets_that_conflict_are_named():
    frame = metrics()
    claims, _ = claims_of(frame)
    claims["up"] = {"query": Query("t", "y", ["x"]), "target": Target.at_least(0.3)}
    results = repair_many(frame, claims, jointly=True)
    assert {(result.status, result.removed) for result in results.values()} == {("not_found", 0)}
    assert [claim["name"] for claim in results["z"].joint["claims"] if claim["conflicts"]] == ["y", "up"]
    assert "The targets of 'y', 'up' conflict" in str(results["guard"])


def test_a_limit_holds_for_the_joint_repair():
    claims, _ = claims_of(frame := metrics())
    result = repair_many(frame, claims, jointly=True, max_removed=3)["guard"]
    assert result.status == "not_found" and "Even alone" in str(result) and "proven that no such" in str(result)


def test_nothing_goes_if_every_target_is_met():
    claims = {name: {"query": Query("t", name), "target": Target.at_least(-1)} for name in "yz"}
    results = repair_many(metrics(), claims, jointly=True)
    assert {(result.status, result.removed, result.lower_bound) for result in results.values()} == {
        ("already_met", 0, 0)
    }


@pytest.mark.parametrize(
    ("own", "cause"),
    [({"unit": "user"}, "the same --unit"), ({"id": "id"}, "the same --id"), ({"mode": "pattern"}, "--mode rows")],
)
def test_claims_must_agree_on_what_is_deleted(own, cause):
    with pytest.raises(InputError, match=cause):
        repair_many(metrics(), {"y": {"query": Query("t", "y")}, "z": {"query": Query("t", "z"), **own}}, jointly=True)


def test_one_claim_s_failure_leaves_no_result():
    with pytest.raises(ClaimsError, match="needs every claim") as caught:
        repair_many(metrics(), {name: {"query": Query("t", name)} for name in ("y", "nothing")}, jointly=True)
    assert not caught.value.results and "nothing" in str(caught.value.failures["nothing"])


def test_the_command_writes_an_index_with_each_claim_s_own_repair(tmp_path, capsys):
    metrics().to_csv(source := tmp_path / "in.csv", index=False)
    (config := tmp_path / "claims.toml").write_text(
        'treatment = "t"\n[claims.y]\noutcome = "y"\n[claims."z&z"]\noutcome = "z"'
    )
    assert cli.main(["repair-many", str(source), f"--config={config}", "--jointly", f"--out={tmp_path / 'out'}"]) == 0
    record, index = json.loads((tmp_path / "out/y/result.json").read_text()), (tmp_path / "out/index.html").read_text()
    sentence = f"One deletion of {record['removed']} rows meets the targets of all 2 claims. "
    assert sentence in capsys.readouterr().out and sentence in index
    assert "costs the most" in index and "z&amp;z" in index and "z&z" not in index
    assert all(f"<td>{claim['alone']}</td>" in index for claim in record["joint"]["claims"])


def test_bundles_solve_a_large_programme_as_well_as_single_moves():
    rng = np.random.default_rng(0)
    programme = Programme(
        rng.normal(size=(4, 20_000)), np.array([4000.0, 2500, 10, -5]), np.ones(20_000), np.ones(20_000)
    )
    found, exact = programme.relaxed(), programme._bundled(np.arange(20_000))
    assert exact.cost <= found.cost + 1e-6 <= 1.003 * exact.cost
    assert (programme.gains @ found.amounts >= programme.needs - 1e-5).all()


def test_a_claim_that_never_was_significant_is_not_said_to_lose_it():
    frame = metrics().assign(noise=np.random.default_rng(5).normal(size=600))
    claims = {name: {"query": Query("t", name, ["x"])} for name in ("y", "noise")}
    results = repair_many(frame, claims, goal="lose-significance", jointly=True, bound="none")
    assert smf.ols("noise ~ t + x", frame).fit(cov_type="HC1").pvalues["t"] > 0.05
    assert "it is no longer significant" in str(results["y"]) and "it is still not significant" in str(results["noise"])
