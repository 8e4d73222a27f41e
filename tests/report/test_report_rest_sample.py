import numpy as np
import pandas as pd
import pytest
from report_cases import QUERY, page, table

from subcure_spark import Target, repair


@pytest.fixture
def planted(limits):
    """Sixty copies of one wild row, from one device and with a code, in a table that counts as large."""
    limits(rest_rows=2000, fewest_rest_rows=2000, duplicate_rows=2000)
    frame = table(12_000, effect=0)
    frame["device"] = np.where(frame.id % 4, "phone", "kiosk")
    frame["age"] = 20 + frame.id % 47
    wild = frame[frame.t == 1][:1].assign(y=200.0, device="kiosk", age=999)
    return pd.concat([frame, *[wild] * 60], ignore_index=True).assign(id=lambda f: f.index, line=lambda f: f.id + 5)


def test_a_sample_of_the_rest_finds_the_same_signs_and_says_that_it_is_one(planted):
    seen = page(repair(planted.drop(columns="line"), QUERY, Target.at_most(0.08), id="id", bound="none"))
    _, removed, rest, _ = seen.row("device")
    assert removed == "100%" and float(rest.rstrip("%")) == pytest.approx(25, abs=3)
    assert "a random sample of" in seen.text and "Duplicates: 98" in seen.text
    assert "age is 999 in" in seen.text and "in 0 of a sample of" in seen.text


def test_the_sample_ignores_row_order_and_leaves_row_numbers_out(planted, limits):
    options = {"target": Target.at_most(0.08), "id": "id", "bound": "none"}
    first = page(repair(planted, QUERY, **options))
    limits(block_rows=700)
    assert page(repair(planted[::-1], QUERY, **options)).text == first.text
    assert "too many columns): 'line'" in first.text


def test_without_an_id_every_row_is_read(planted):
    assert "sample of" not in page(repair(planted, QUERY, Target.at_most(0.08), bound="none")).text
