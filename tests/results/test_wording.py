import pytest
from references import QUERY, study

from subcure_spark import repair
from subcure_spark.results.record import Record
from subcure_spark.results.summary import proof
from subcure_spark.results.wording import number, places_for


@pytest.mark.parametrize(
    ("before", "after", "epsilon", "written"),
    [(13237.2, 8334.1, 100, "8,334"), (0.13, 0.00991, 0.01, "0.010"), (-6.23, 0.00011, None, "0.00011")],
)
def test_an_effect_shows_its_sign_and_its_change(before, after, epsilon, written):
    assert number(after, places_for(before, after, 1.0, epsilon)) == written


def test_a_bound_below_the_repair_is_said_plainly():
    record = {"status": "reached", "removed": 23_340, "rows": 254_654, "lower_bound": 8_063, "pattern": None}
    record["units"] = None
    assert proof(record) == "It is proven that meeting the target takes at least 8,063 rows."


def test_the_schema_lists_the_keys_of_a_result():
    assert set(repair(study(), QUERY).to_dict()) == Record.__required_keys__
