import runpy
from dataclasses import fields, replace
from pathlib import Path

import pytest
from references import QUERY, study

from subcure_spark import repair
from subcure_spark.results.record import Record
from subcure_spark.results.summary import proof
from subcure_spark.results.wording import number, places_for

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("before", "after", "epsilon", "written"),
    [(13237.2, 8334.1, 100, "8,334"), (0.13, 0.00991, 0.01, "0.010"), (-6.23, 0.00011, None, "0.00011")],
)
def test_an_effect_shows_its_sign_and_its_change(before, after, epsilon, written):
    assert number(after, places_for(before, after, 1.0, epsilon)) == written


def test_a_bound_below_the_repair_is_said_plainly():
    record = replace(repair(study(), QUERY)._record, removed=23_340, rows=254_654, lower_bound=8_063)
    assert proof(record) == "It is proven that meeting the target takes at least 8,063 rows."


def test_the_manual_lists_the_options_and_the_keys_of_a_result():
    keys = [item.name for item in fields(Record)]
    assert list(repair(study(), QUERY).to_dict()) == [key for key in keys if key != "joint"]
    for page, text in runpy.run_path(str(DOCS / "site/tables.py"))["pages"]():
        assert page.read_text("utf-8") == text, "Run docs/site/tables.py"
