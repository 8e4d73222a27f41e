"""A role that is declared on `Query` reaches everything that derives from the roles."""

from dataclasses import dataclass

import pytest
from references import QUERY, ols, study

from subcure_spark import InputError, Query, repair
from subcure_spark.estimators.models.regression import Regression
from subcure_spark.spec.claim import ColumnRoles
from subcure_spark.spec.fields import build
from subcure_spark.spec.query import Role, role


@dataclass(frozen=True)
class WithFollowUp(Query):
    follow_up: str | None = role(Role("follow-up", "numbers", "outcome", in_patterns=False), "days at risk")


FRAME = study().assign(days=lambda f: (1.0 + f.id % 5).where(f.id > 2))
ASKED = WithFollowUp("t", "y", QUERY.confounders, follow_up="DAYS")


@pytest.fixture
def honoured(monkeypatch):
    monkeypatch.setattr(Regression, "roles", Regression.roles | {"follow_up"})


def test_it_is_an_option_and_a_need_of_the_reader():
    query = build(WithFollowUp, {"treatment": "t", "outcome": "y", "confounders": "x,group,flag", "follow_up": "DAYS"})
    assert query == ASKED and ColumnRoles.of(query, None).roles(["days", "id"]) == {"days": "outcome"}


def test_an_estimator_that_does_not_know_it_refuses_it():
    with pytest.raises(InputError, match="--estimator ols cannot take --follow-up"):
        repair(FRAME, ASKED)


def test_unset_it_changes_no_record_or_fingerprint():
    plain, unset = (repair(FRAME, kind("t", "y", ["x"]), id="id") for kind in (Query, WithFollowUp))
    assert (unset.query, unset.fingerprints) == (plain.query, plain.fingerprints)


@pytest.mark.parametrize("confounders", [[], QUERY.confounders])
def test_set_it_is_bound_checked_recorded_and_voids_every_proof(honoured, confounders):
    result = repair(FRAME, WithFollowUp("t", "y", confounders, follow_up="DAYS"), id="id")
    plain = Query("t", "y", confounders)
    assert (result.query["follow_up"], result.rows_excluded, result.lower_bound) == ("days", 3, None)
    assert result.ate_before == pytest.approx(ols(FRAME[3:], plain)[0]) and result.terms[-1]["role"] == "follow-up"
    assert result.fingerprints != repair(FRAME, plain, id="id").fingerprints


def test_its_type_and_its_place_in_patterns_hold(honoured):
    with pytest.raises(InputError, match="The follow-up 'group' holds text"):
        repair(FRAME, WithFollowUp("t", "y", follow_up="group"))
    assert "days" not in repair(FRAME, ASKED, mode="pattern", max_predicates=1).search["pattern_columns"]
