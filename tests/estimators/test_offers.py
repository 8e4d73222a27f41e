"""Least squares gives the same answers without its offers, as a plain model of estimating equations."""

import pytest
from references import QUERY, ols, study

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.estimators.general.linear_solver import LinearSolver
from subcure_spark.estimators.model import Equations, Model
from subcure_spark.spec.options import ESTIMATORS, Listed


class Linear(Model):
    roles = Model.roles | {"errors"}
    in_outcome_units = is_linear = True
    solver = LinearSolver

    def equations(self, rows, fitted, effect):
        t = rows.treated
        r = rows.outcome - fitted - effect * t
        return Equations([r, t * r], {(0, 0): -1.0, (0, 1): -t, (1, 0): -t, (1, 1): -t * t}, {0: 1.0, 1: t})


@pytest.mark.parametrize("query", [QUERY, Query("t", "y")])
@pytest.mark.parametrize("options", [{}, {"method": "clustered"}, {"mode": "pattern", "max_predicates": 1}], ids=str)
def test_the_defaults_give_the_same_repair_and_no_proof(query, options, monkeypatch):
    frame = study(120)
    target = Target.at_most(ols(frame, query)[0] - 0.05)
    expected = repair(frame, query, target, **options)
    monkeypatch.setitem(ESTIMATORS, "ols", Listed("OLS", f"{__name__}.Linear"))
    result = repair(frame, query, target, **options)
    assert (result.status, result.removed, result.lower_bound) == ("reached", expected.removed, None)
    assert (result.ate_after, result.se_after) == pytest.approx((expected.ate_after, expected.se_after))
    assert expected.lower_bound and result.curve[-1]["ate"] == pytest.approx(ols(result.kept_rows, query)[0])


def test_an_approximate_update_that_is_not_offered_is_refused(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "ols", Listed("OLS", f"{__name__}.Linear"))
    with pytest.raises(InputError, match="no approximate update"):
        repair(study(120), QUERY, method="clustered", update="approx")
