import re
import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from report_cases import QUERY, Page, ols, page, table

from subcure_spark import Query, Target, repair
from subcure_spark.io.folders import SIGNATURE
from subcure_spark.report.page import random_spread
from subcure_spark.results.summary import proof, repair_words


def number(text):
    return float(text.replace(",", "").strip("%† "))


def saved(result, folder, **options):
    result.save(folder / "out", overwrite=True, **options)
    return (folder / "out" / "report.html").read_text(encoding="utf-8")


def test_the_verdict_comes_first_and_the_file_stands_alone(tmp_path):
    result = repair(table(), QUERY, id="id")
    html = saved(result, tmp_path)
    shown = Page(html)
    assert SIGNATURE in html and len(html) < 100_000
    places = [shown.text.index(text) for text in (result.findings[0]["text"], repair_words(result), proof(result))]
    assert places == sorted(places) and places[0] < 100
    assert f"fewer than {result.lower_bound} rows cannot meet the target" in shown.text
    assert {value for _, tag in shown.tags for key, value in tag.items() if key in ("src", "href")} == {"data:,"}
    assert "url(" not in html and "@import" not in html and "<script" not in html


def test_styles_do_not_leak_into_a_notebook():
    html = repair(table(), QUERY)._repr_html_()
    css = re.sub(r"/\*.*?\*/|@media[^{]*\{", "", re.search(r"<style>(.*)</style>", html, re.S)[1])
    selectors = [selector.strip() for rule in re.findall(r"([^{}]+)\{", css) for selector in rule.split(",")]
    assert selectors and all(selector.startswith(".subcure-report") for selector in selectors)
    assert html.startswith('<div class="subcure-report') and "<body" not in html


@pytest.mark.parametrize("mode", ["rows", "pattern"])
def test_names_and_values_stay_text(tmp_path, mode):
    evil = '</title><script>alert("{{7*7}}")</script>'
    frame = table(effect=0)
    frame["y"] += 9 * frame["t"] * (frame["id"] < 60)
    frame["<b id=column>"] = np.where(frame["id"] < 60, evil, "plain")
    frame = frame.rename(columns={"y": "<img src=y>", "t": evil})
    query, only = Query(evil, "<img src=y>", ["x"]), {"pattern_columns": ["<b id=column>"]} if mode == "pattern" else {}
    shown = Page(saved(repair(frame, query, Target.at_most(0.4), id="id", mode=mode, **only), tmp_path))
    assert not [tag for tag, attributes in shown.tags if tag in ("script", "img") or "id" in attributes]
    assert f"<b id=column> is “{evil}”" in shown.text


def test_the_comparison_agrees_with_pandas():
    frame = table(1500)
    frame["device"] = np.where((frame["y"] - frame["x"] > 2) & (frame["id"] % 4 > 0), "tablet", "phone")
    frame["spend"] = (100 + 20 * (frame["y"] - frame["x"]).abs()).mask(frame["id"] % 7 == 0)
    frame.loc[:199, "x"] = np.nan
    frame.loc[:199, "device"] = "tablet"
    result = repair(frame, QUERY, id="id")
    removed, rest, shown = result.removed_rows, result.kept_rows.dropna(subset="x"), page(result)

    for cell, side in zip(shown.row("device is “tablet”")[1:], (removed, rest), strict=False):
        assert number(cell) == pytest.approx(100 * (side["device"] == "tablet").mean(), abs=0.051)
    a, b = removed["spend"], rest["spend"]
    expected = [a.mean(), b.mean(), (a.mean() - b.mean()) / np.sqrt((a.var(ddof=0) + b.var(ddof=0)) / 2)]
    assert list(map(number, shown.row("spend, mean")[1:])) == pytest.approx(expected, rel=0.005, abs=0.005)
    assert f"Treated: {removed['t'].sum()} removed, {rest['t'].sum()} kept" in shown.text

    treated = [side["y"][side["t"] == 1] for side in (removed, rest)]
    assert list(map(number, shown.row("Mean")[1:])) == pytest.approx([y.mean() for y in treated], rel=0.005)
    label, *cells = next(row for row in shown.rows if " to under " in row[0] and row[1] != "0%")
    low, high = map(number, label.split(" to under "))
    shares = [100 * y.between(low, high, "left").mean() for y in treated]
    assert list(map(number, cells)) == pytest.approx(shares, abs=0.051)
    sizes = [abs(number(row[3])) for row in shown.rows if re.match(r"\w+( is |, mean)", row[0])]
    assert len(sizes) > 1 and sizes == sorted(sizes, reverse=True)


def test_the_first_row_shown_moves_the_effect_most():
    frame = table()
    result = repair(frame, QUERY, id="id")
    shifts = {row: ols(frame.drop(row))[0] - result.ate_before for row in result.removed_rows.index}
    shown = page(result)
    shift, key, *_ = shown.rows[shown.rows.index(shown.row("Shift")) + 1]
    assert int(key) == min(shifts, key=shifts.get)
    assert number(shift) == pytest.approx(min(shifts.values()), rel=0.005)


def test_copies_that_stay_count_among_the_rest(limits):
    limits(block_rows=9)
    frame = pd.DataFrame({"t": [1] * 40 + [0] * 30, "y": [10] * 20 + [0] * 20 + [2] * 30})
    frame["shop"] = np.where(frame["y"] == 10, "a", "b")
    shown = page(repair(frame.sample(frac=1, random_state=0), Query("t", "y")))
    assert "Treated: 15 removed, 25 kept" in shown.text
    assert shown.row("shop is “a”")[1:3] == ["100%", "9.1%"]
    assert shown.rows[-1][1:] == ["15 ×", "1", "10", "a"]


def with_fault(kind):
    frame = table(1000, effect=0.1 if kind else 0.5)
    treated = frame.index[frame["t"] == 1]
    if kind == "code":
        frame.loc[treated[:3], "y"] = 999
    if kind == "heap":
        frame.loc[treated[:30], "y"] = 25
    if kind == "duplicates":
        frame = pd.concat([frame, *[frame.loc[treated].query("x < 0").nlargest(8, "y")] * 4], ignore_index=True)
    return frame.assign(id=frame.index)


SIGNS = {
    "code": "A possible code: y is 999 in 3 of",
    "heap": "A repeated extreme: y is 25 in 30",
    "duplicates": "Duplicates:",
}


@pytest.mark.parametrize("kind", [None, *SIGNS])
def test_a_planted_fault_is_named_and_no_other(kind):
    text = page(repair(with_fault(kind), QUERY, id="id")).text
    assert [name for name, sign in SIGNS.items() if sign.split(":")[0] + ":" in text] == ([kind] if kind else [])
    assert SIGNS.get(kind, "no duplicates, repeated extreme value or code") in text


def test_equal_rows_are_no_fault_where_columns_take_few_values():
    frame = table(3000)
    frame = frame.assign(x=frame["x"].round().clip(-1, 1), y=(frame["y"] > 0.5).astype(int))
    assert "no duplicates, repeated extreme value or code" in page(repair(frame, QUERY, id="id")).text


def test_hide_rows_shows_no_value_of_a_row(tmp_path):
    frame = table().assign(id=lambda f: f["id"] + 7_654_000, name=lambda f: [f"person{i}" for i in f.index])
    frame["town"] = "city"
    pair = frame.index[frame["t"] == 1][:2]
    frame.loc[pair, ["y", "town"]] = 9999.0, "hamlet"
    secrets = ["7654", "person", "hamlet", "9999"]
    open_result, hidden = repair(frame, QUERY, id="id"), repair(frame, QUERY, id="id", hide_rows=True)
    assert [secret for secret in secrets if secret in page(open_result).text] == ["7654", "9999"]  # the model's own
    for html in (hidden._repr_html_(), saved(hidden, tmp_path), saved(open_result, tmp_path, hide_rows=True)):
        assert not [secret for secret in secrets if secret in Page(html).text]
        assert "Their outcome" in html


def test_hide_rows_does_not_describe_a_tiny_repair():
    frame = table(effect=-0.5)
    frame.loc[frame.index[frame["t"] == 1][0], "y"] = 4321.0
    result = repair(frame, QUERY, hide_rows=True)
    assert result.removed == 1
    assert "4,321" not in page(result).text and "Their outcome" not in page(result).text


def test_a_pattern_is_shown_in_words_and_sql_with_its_runners_up():
    frame = table(effect=0).assign(age=lambda f: f["id"] % 50, shop=lambda f: f["id"] % 3)
    frame["y"] += 6 * frame["t"] * (frame["age"] >= 45)
    result = repair(frame, QUERY, Target.at_most(0.4), id="id", mode="pattern", pattern_columns=["age", "shop"])
    shown = page(result)
    assert "All rows in which age is" in shown.text and result.pattern["sql"] in shown.text
    assert result.search["runners_up"]
    for other in result.search["runners_up"]:
        assert [f"{other['removed']:,}"] in [row[1:2] for row in shown.rows if row[0].endswith(other["sql"])]


def test_runs_without_a_repair_say_so():
    missed = page(repair(table(), QUERY, Target.at_most(-5), max_removed=10)).text
    assert "No deletion of at most 10 rows" in missed and "Who was removed" not in missed
    result = repair(table(), QUERY, Target.at_least(0))
    passes, met = result.passes, page(result)
    assert "already meets the target" in met.text and "svg" not in dict(met.tags)
    assert result.passes == passes and [point["removed"] for point in result.curve] == [0]


def test_random_deletion_agrees_with_a_simulation():
    frame, random = table(400), np.random.default_rng(1)
    result = repair(frame, QUERY)
    effects = [ols(frame.drop(random.choice(400, result.removed, replace=False)))[0] for _ in range(200)]
    assert random_spread(result) == pytest.approx(np.std(effects), rel=0.15)


@pytest.mark.parametrize("effect", [0.5, 0.03])
def test_konfound(effect):
    frame = table(effect=effect)
    estimate, error = ols(frame)
    ratio = abs(estimate) / (1.959964 * error)
    expected = f"{1 - 1 / ratio:.1%} of the estimate" if effect == 0.5 else f"falls {1 - ratio:.1%} short"
    assert expected in page(repair(frame, QUERY)).text


def awkward(rows=400):
    frame = table(rows)
    high = ((frame["y"] - frame["x"]) * (2 * frame["t"] - 1) > 1.5).to_numpy()
    columns = {
        "day": [date(2020, 1 + 6 * h, 1 + i % 28) for i, h in enumerate(high.tolist())],
        "at": pa.array(np.arange(rows) * 10**9, pa.timestamp("us", "UTC")),
        "price": pa.array([Decimal(i % 9) / 4 for i in range(rows)], pa.decimal128(9, 2)),
        "flag": pa.array(high, mask=np.arange(rows) % 5 == 0),
        "ratio": np.where(high, np.inf, 1e300 * (np.arange(rows) % 3)),
        "comment": [f"free text {i} " * 40 for i in range(rows)],
        "tags": [[i, None] for i in range(rows)],
        "point": [{"a": i} for i in range(rows)],
        "blob": [b"\xff"] * rows,
        "empty": pa.nulls(rows, pa.string()),
    }
    return pa.table({**{name: frame[name].tolist() for name in frame}, **columns})


def test_awkward_columns_are_compared_or_listed():
    result = repair(awkward(), QUERY, id="id")
    shown, mean_day = page(result), pd.to_datetime(result.removed_rows["day"].to_pylist()).mean()
    assert shown.row("day, mean")[1] == str(mean_day.date()) and shown.row("flag is true")
    assert "too many columns): 'comment', 'tags', 'point', 'blob'." in shown.text


def test_a_wide_table_makes_a_small_page():
    frame = table(200)
    extra = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 400))).add_prefix("c")
    html = repair(pd.concat([frame, extra], axis=1), QUERY, id="id")._repr_html_()
    assert len(html) < 100_000 and "and 195 more" in html


def with_copies():
    frame = table(1500).drop(columns="id")
    return pa.Table.from_pandas(frame.assign(x=frame["x"].round(), y=frame["y"].round()), preserve_index=False)


@pytest.mark.parametrize("make", [awkward, with_copies])
def test_the_page_does_not_depend_on_blocks_or_order(limits, make):
    data = make()
    expected = repair(data, QUERY)._repr_html_()
    limits(block_rows=37)
    assert repair(data.take(np.random.default_rng(0).permutation(len(data))), QUERY)._repr_html_() == expected


def test_spark_gives_the_same_page_without_another_pass(spark, tmp_path):
    from subcure_spark.engine.spark.arrow import frame_from_arrow

    data = pa.concat_tables([awkward(200)] * 3)
    result = repair(frame_from_arrow(spark, data).repartition(3), QUERY, bound="none")
    passes = result.passes
    assert result._repr_html_() == repair(data, QUERY, bound="none")._repr_html_()
    result.save(tmp_path / "out")
    assert result.passes == passes  # the scan for drivers has made the report's pass


def test_the_page_imports_no_heavy_library():
    code = "import sys, subcure_spark.report.page; print({'pandas', 'scipy', 'sklearn'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
