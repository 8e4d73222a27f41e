"""An estimator that offers nothing beyond what it must still runs everywhere, and claims nothing."""

import pytest
from references import QUERY, ols, study

from subcure_spark import InputError, Query, Target, repair
from subcure_spark.estimators import registry
from subcure_spark.estimators.interface import EstimatorOf
from subcure_spark.estimators.linear.ols import Ols
from subcure_spark.spec.options import ESTIMATORS

OPTIONAL = ("proof", "group_update", "subset_screen", "update", "kept_digits", "retreat", "exact_from_sums")
Bare = type("Bare", (Ols,), {name: getattr(EstimatorOf, name) for name in OPTIONAL})


def test_every_name_has_an_estimator():
    assert list(ESTIMATORS) == list(registry._ESTIMATORS)


@pytest.mark.parametrize("query", [QUERY, Query("t", "y")])
@pytest.mark.parametrize("options", [{}, {"method": "clustered"}, {"mode": "pattern", "max_predicates": 1}], ids=str)
def test_the_defaults_give_the_same_repair_and_no_proof(query, options, monkeypatch):
    frame = study(120)
    target = Target.at_most(ols(frame, query)[0] - 0.05)
    expected = repair(frame, query, target, **options)
    monkeypatch.setitem(registry._ESTIMATORS, "ols", Bare)
    result = repair(frame, query, target, **options)
    assert (result.status, result.removed, result.lower_bound) == ("reached", expected.removed, None)
    assert expected.lower_bound and result.curve[-1]["ate"] == pytest.approx(ols(result.kept_rows, query)[0])


def test_an_approximate_update_that_is_not_offered_is_refused(monkeypatch):
    monkeypatch.setitem(registry._ESTIMATORS, "ols", Bare)
    with pytest.raises(InputError, match="no approximate update"):
        repair(study(120), QUERY, method="clustered", update="approx")
