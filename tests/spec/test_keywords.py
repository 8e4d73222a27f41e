"""The keywords of `repair`: what an editor sees, what the docstrings explain, and the target's."""

import inspect
import re
from dataclasses import fields

import mypy.api
import pytest
from references import QUERY, ols, study

from subcure_spark import ClaimsError, InputError, Query, Result, Target, repair, repair_many
from subcure_spark.results.record import Record
from subcure_spark.spec.options import Options, Output
from subcure_spark.spec.read_options import ReadOptions
from subcure_spark.spec.target import TargetOptions

FRAME = study(120)
FIELDS = {item.name: item for kind in (TargetOptions, Options, Output, ReadOptions) for item in fields(kind)}


def explained(thing, section):
    entries = inspect.getdoc(thing).partition(f"\n{section}:\n")[2].partition("\n\n")[0]
    return re.findall(r"^    (\w+): \S", entries, re.MULTILINE)


def target_of(result):
    return Target(**result.target)


@pytest.mark.parametrize("function", [repair, repair_many])
def test_every_option_is_a_keyword_with_its_default_and_its_explanation(function):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in FIELDS} == {name: item.default for name, item in FIELDS.items()}
    assert sorted(explained(function, "Args") + explained(function, "Keyword Args")) == sorted(parameters)


def test_every_field_of_a_query_is_explained():
    assert explained(Query, "Attributes") == [item.name for item in fields(Query)]


def test_every_key_of_a_result_is_explained():
    assert explained(Result, "Attributes") == [item.name for item in fields(Record)]


def test_a_type_checker_knows_the_keywords_and_the_keys(tmp_path):
    calls = {
        'repair(1, Query("t", "y"), out=Path("a"), max_removed=5, missing=[-9], bound="none").ate_after + 1': False,
        'repair_many(1, {}, jointly=True, goal="reverse")["a"].removed + 1': False,
        'repair(1, Query("t", "y"), bound="loose")': True,
        'repair(1, Query("t", "y"), gaol="reverse")': True,
        'repair(1, Query("t", "y")).ate_afterwards': True,
    }
    (tmp_path / "use.py").write_text("\n".join(["from pathlib import Path; from subcure_spark import *", *calls]))
    said = mypy.api.run([str(tmp_path / "use.py"), "subcure_spark"])[0]
    assert [f"use.py:{line}: error" in said for line, _ in enumerate(calls, 2)] == list(calls.values())


@pytest.mark.parametrize(
    ("keywords", "target"),
    [
        ({"goal": "flip-sign"}, Target.flip_sign()),
        ({"goal": "lose-significance", "alpha": 0.01}, Target.lose_significance(0.01)),
        ({"goal": "reverse"}, Target.reverse()),
        ({"at_most": 0.1}, Target.at_most(0.1)),
        ({"at_least": 2, "goal": None}, Target.at_least(2)),
        ({"target": 0, "epsilon": 0.05}, Target.near(0, 0.05)),
    ],
)
def test_a_target_may_be_given_by_keywords(keywords, target):
    result = repair(FRAME, QUERY, bound="none", **keywords)
    assert target_of(result) == target and result.ate_after == pytest.approx(ols(result.kept_rows)[0])
    assert result.removed == repair(FRAME, QUERY, target, bound="none").removed > 0


def test_a_lift_takes_percentages_as_keywords():
    frame, lift = FRAME.assign(y=FRAME.y + 20), Query("t", "y", effect="lift")
    assert target_of(repair(frame, lift, "1%", epsilon="0.5%")) == Target.near(0.01, 0.005)
    with pytest.raises(InputError, match="only for --effect lift"):
        repair(frame, QUERY, at_most="1%")


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"target": Target.flip_sign(), "goal": "reverse"}, "either the Target or goal="),
        ({"target": Target.reverse(), "alpha": 0.1}, "either the Target or alpha="),
        ({"goal": "reverse", "at_most": 0}, "each set the target"),
        ({"goal": "lose_significance"}, "one of 'flip-sign', 'lose-significance'"),
        ({"alpha": 0.1}, "--alpha needs --goal"),
        ({"target": 0}, "--epsilon go together"),
        ({"target": "reverse"}, r"Call repair\("),
        ({"target": Target.reverse}, r"Call repair\("),
        ({"gaol": "reverse"}, "Did you mean 'goal'"),
        ({"weights": "x"}, r"Query\(..., weights="),
        ({"json": True}, "to_json"),
        ({"config": "audit.toml"}, "belongs to the command line"),
    ],
)
def test_no_keyword_is_ignored(keywords, words):
    with pytest.raises(InputError, match=words):
        repair(FRAME, QUERY, **keywords)


@pytest.mark.parametrize(
    ("defaults", "own", "target"),
    [
        ({"goal": "reverse", "alpha": 0.1}, {}, Target.reverse(0.1)),
        ({"goal": "reverse", "alpha": 0.1}, {"goal": "lose-significance"}, Target.lose_significance(0.1)),
        ({"goal": "reverse", "alpha": 0.1}, {"target": Target.at_most(0)}, Target.at_most(0)),
        ({"target": 0, "epsilon": 0.1}, {"target": 0.2}, Target.near(0.2, 0.1)),
        ({"target": 0, "epsilon": 0.1}, {"target": Target.reverse()}, Target.reverse()),
        ({"target": Target.reverse()}, {"at_most": 0}, Target.at_most(0)),
        ({"target": Target.reverse()}, {"target": None}, Target.flip_sign()),
    ],
)
def test_a_claims_target_replaces_the_default_one(defaults, own, target):
    results = repair_many(FRAME, {"a": own}, query=QUERY, bound="none", max_removed=1, **defaults)
    assert target_of(results["a"]) == target


def test_a_claim_with_two_targets_fails_alone():
    claims = {"good": {}, "bad": {"goal": "reverse", "at_most": 0}}
    with pytest.raises(ClaimsError, match="each set the target") as raised:
        repair_many(FRAME, claims, query=QUERY, bound="none")
    assert list(raised.value.results.to_frame().index) == ["good"]
