"""The fragility curve and the event study as SVG from leather, and small drawings. report.css has the colours."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import leather
import numpy as np
from numpy.typing import ArrayLike

from subcure_spark.io.write.history import PastRun
from subcure_spark.report.figures import figure, steady
from subcure_spark.results.reading import is_unusual, ratio
from subcure_spark.results.record import CurvePoint, EventPoint, Record, extent
from subcure_spark.results.summary import interval_words, shown
from subcure_spark.spec.options import ALL_CLEAR
from subcure_spark.spec.target import Goal


class _Scale(leather.Scale):
    """A linear scale that ends where the data does, with round ticks no closer than `least`."""

    def __init__(self, low: float, high: float, most_ticks: int, least: float = 0.0, percentage: bool = False) -> None:
        self.low, self.high, self.percentage = low, high, percentage
        rough = max(steady((high - low) / most_ticks), least)
        power = 10.0 ** math.floor(math.log10(rough))
        self.step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)

    def contains(self, value: float) -> bool:
        return True

    def project(self, value: float, start: float, stop: float) -> float:
        share = (min(max(value, self.low), self.high) - self.low) / (self.high - self.low)
        return round(steady(start + (stop - start) * share), 1) + 0.0

    def ticks(self) -> list[float]:
        return [i * self.step for i in range(math.ceil(self.low / self.step), math.floor(self.high / self.step) + 1)]

    def format_tick(self, value: float, *_: int) -> str:
        return figure(value, 11 if 1e-6 <= abs(value) < 1e15 else 3, self.percentage)


class _Mark(leather.Shape):
    """A polygon, a polyline or dots, styled by class. The page has the legend, as text."""

    def __init__(self, tag: str, style: str) -> None:
        self.tag, self.style = tag, style

    def validate_series(self, series: leather.Series) -> None:
        pass

    def legend_to_svg(self, series: leather.Series, palette: object) -> list[ET.Element]:
        return []

    def to_svg(
        self, width: float, height: float, x: _Scale, y: _Scale, series: leather.Series, palette: object
    ) -> ET.Element:
        places = [(x.project(datum.x, 0, width), y.project(datum.y, height, 0)) for datum in series.data()]
        if self.tag != "circle":
            points = " ".join(f"{across},{down}" for across, down in places)
            return ET.Element(self.tag, {"class": self.style, "fill": "none", "stroke": "gray", "points": points})
        dots = ET.Element("g", {"class": self.style})
        dots.extend([ET.Element("circle", cx=str(across), cy=str(down), r="4.5") for across, down in places])
        return dots


def fragility_chart(
    curve: list[CurvePoint],
    goal: Goal,
    ratios: list[float],
    reach: float,
    bound: int | None,
    noun: str,
    done: str,
    is_lift: bool,
    width: int,
    height: int,
) -> str:
    """`reach` is the interval's half-width in standard errors. A significance goal's edge moves with the error.

    `ratios` has, for both ends, the error of the test over that of the effect. For a lift the two differ.
    """
    removed, effect, error = np.array([(p.get("units", p["removed"]), p["ate"], p["se"]) for p in curve], float).T
    error = error * np.interp(removed, removed[[0, -1]], ratios)
    low, high = effect - reach * error, effect + reach * error
    floor, ceiling = goal.low - goal.error_factor * error, goal.high - goal.error_factor * error
    seen = np.concatenate([low, high, np.clip(effect, floor, ceiling)])
    margin = 0.1 * (np.ptp(seen) or abs(effect[0]) or 1.0)
    bottom, top, last = float(seen.min() - margin), float(seen.max() + margin), removed[-1]

    chart = leather.Chart()
    chart.set_x_scale(_Scale(0, last * 1.02, width // 90, least=1))
    chart.set_y_scale(_Scale(bottom, top, 7, percentage=is_lift))
    chart.add_x_axis(name=f"{noun[0].upper()}{noun[1:]} {done}")
    chart.add_y_axis(name="Lift" if is_lift else "Effect")

    draw = partial(_draw, chart)
    if bound and bound > 1:
        edge = min(bound - 1, last)
        draw("polygon", "ruled-out", [0, edge, edge, 0], [bottom, bottom, top, top])
    around = np.r_[removed, removed[::-1]]
    draw("polygon", "interval", around, np.r_[low, high[::-1]])
    draw("polygon", "target", around, np.clip(np.r_[floor, ceiling[::-1]], bottom, top))
    exact = all(point["ate_exact"] for point in curve)
    draw("polyline", "effect" if exact else "effect approximate", removed, effect)
    draw("circle", "ends", removed[[0, -1]], effect[[0, -1]])

    start, end = (figure(value, percentage=is_lift) for value in effect[[0, -1]])
    label = f"The effect goes from {start} to {end} as {last:,.0f} {noun} are {done}."
    return _svg(chart, label, width, height)


def event_chart(points: list[EventPoint], reach: float, width: int, height: int) -> str:
    times, *values = np.array(
        [(p["period"], p["before"], p["after"], p["se_before"], p["se_after"]) for p in points], float
    ).T
    lines, reaches = np.array(values[:2]), reach * np.nan_to_num(values[2:])
    low, high = min(np.nanmin(lines - reaches), 0), max(np.nanmax(lines + reaches), 0)
    margin, beside = 0.1 * (high - low or 1.0), 0.04 * (np.ptp(times) or 1.0)
    chart, (first, last) = leather.Chart(), (times[0] - beside, times[-1] + beside)
    chart.set_x_scale(_Scale(first, last, width // 70, least=np.diff(times).min(initial=np.ptp(times) or 1.0)))
    chart.set_y_scale(_Scale(low - margin, high + margin, 7))
    chart.add_x_axis(name="Time since adoption")
    chart.add_y_axis(name="Effect")
    start = times[times < 0].max(initial=2 * first) / 2
    _draw(chart, "polygon", "ruled-out", [first, start, start, first], np.repeat([low - margin, high + margin], 2))
    for style, line, half in zip(("", " after"), lines, reaches, strict=True):
        if (known := ~np.isnan(line)).any():
            ends = np.r_[(line - half)[known], (line + half)[known][::-1]]
            _draw(chart, "polygon", f"interval{style}", np.r_[times[known], times[known][::-1]], ends)
            _draw(chart, "polyline", f"effect{style}", times[known], line[known])
            _draw(chart, "circle", f"ends{style}", times[known], line[known])
    return _svg(chart, "The effect by the time since adoption, before and after the deletion.", width, height)


def _draw(chart: leather.Chart, tag: str, style: str, across: ArrayLike, down: ArrayLike) -> None:
    chart.add_series(leather.Series(np.column_stack([across, down]).tolist()), _Mark(tag, style))


def _svg(chart: leather.Chart, label: str, width: int, height: int) -> str:
    inset = round(leather.theme.margin * width) - 10  # leather's blank border
    view = f"{inset} {inset + 14} {width - 2 * inset} {height - 2 * inset - 6}"
    svg = ET.Element("svg", {"viewBox": view, "role": "img", "aria-label": label})
    svg.append(chart.to_svg_group(width, height))
    return ET.tostring(svg, encoding="unicode")


def gauge(record: Record, reach: float | None = None) -> str:
    """HTML, or nothing without a share. It ends at `reach` times the typical size, or a little past what it shows."""
    if ratio(record) is None or not (typical := record.typical_removed) or not (span := record.typical_range):
        return ""
    sizes = extent(record)[0], span[0], typical, span[1]
    end = reach * typical if reach else 1.1 * max(sizes[0], min(span[1], 3 * typical))
    repair, low, middle, high = (100 * min(size / end, 1) for size in sizes)
    return (
        f'<div class="track" aria-hidden="true"><span style="left: {low:.1f}%; width: {high - low:.1f}%"></span>'
        f'<i class="{"low" * is_unusual(record)}" style="width: {repair:.1f}%"></i>'
        f'<b style="left: {middle:.1f}%"></b></div>'
    )


class Side(NamedTuple):
    name: str
    rows: int
    effect: str
    interval: str
    drawn: str  # HTML


def driver_sides(record: Record) -> list[Side]:
    """The effect on all rows, inside the driver and outside it, on one scale."""
    if (driver := record.driver) is None:
        return []
    known: dict[str, Any] = vars(record) | driver
    sizes = {"before": record.rows, "inside": driver["rows"], "after": record.rows - driver["rows"]}
    figures = {when: [known[f"{name}_{when}"] for name in ("low", "ate", "high")] for when in sizes}
    seen = [0.0, *(value for own in figures.values() for value in own if value is not None)]
    scale, sides = _Scale(min(seen), max(seen), 1), []
    for name, (when, (low, effect, high)) in zip(("All", "In the group", "The others"), figures.items(), strict=True):
        if effect is None:
            sides.append(Side(name, sizes[when], "", "not identified", ""))
            continue
        values = 0.0, -math.inf if low is None else low, effect, math.inf if high is None else high
        zero, left, middle, right = (scale.project(value, 4, 96) for value in values)
        drawn = (
            f'<div class="track" aria-hidden="true"><span style="left: {left}%; width: {right - left:.1f}%"></span>'
            f'<b style="left: {zero}%"></b><u style="left: {middle}%"></u></div>'
        )
        sides.append(Side(name, sizes[when], shown(record, effect), interval_words(record, low, high), drawn))
    return sides


def history_chart(record: Record, runs: Sequence[PastRun]) -> str:
    """A claim's effect with two standard errors on each side, by run. A dot's colour is its verdict's."""
    ends = [(run.effect - 2 * run.error, run.effect + 2 * run.error) for run in runs]
    low, high = min(0.0, *(end[0] for end in ends)), max(0.0, *(end[1] for end in ends))
    down = partial(_Scale(low, high if high > low else low + 1, 1).project, start=54, stop=6)
    step = min(32.0, 488 / max(len(runs) - 1, 1))
    label = f"The effect and the verdict of the last {len(runs)} runs"
    svg = ET.Element("svg", {"class": "runs", "viewBox": "0 0 500 60", "role": "img", "aria-label": label})
    ET.SubElement(svg, "path", {"class": "zero", "d": f"M0 {down(0.0)}h{12 + step * (len(runs) - 1):.1f}"})
    for place, (run, (bottom, top)) in enumerate(zip(runs, ends, strict=True)):
        across, style = f"{6 + step * place:.1f}", "clear" if run.verdict in ALL_CLEAR else "found"
        style = "unsure" if run.verdict in (None, "not-significant") else style
        mark = ET.SubElement(svg, "g", {"class": style})
        said = f"{run.finished_at:%Y-%m-%d %H:%M} UTC: {shown(record, run.effect)}, {run.verdict or 'no verdict'}"
        ET.SubElement(mark, "title").text = said
        ET.SubElement(mark, "path", d=f"M{across} {down(bottom)}V{down(top)}")
        ET.SubElement(mark, "circle", cx=across, cy=str(down(run.effect)), r="3.5")
    return ET.tostring(svg, encoding="unicode")
