"""The curve as a Matplotlib figure, for a paper."""

from typing import TYPE_CHECKING

import numpy as np

from subcure_spark.errors import InputError
from subcure_spark.results import summary
from subcure_spark.results.record import CurvePoint, Record, extent
from subcure_spark.spec.target import Goal, Target

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(record: Record, curve: list[CurvePoint]) -> "Figure":
    try:
        from matplotlib import pyplot, ticker
    except ImportError:
        raise InputError("plot() needs Matplotlib. Install the extra `plot`, or `pip install matplotlib`.") from None

    removed, effect, error = np.array([(p.get("units", p["removed"]), p["ate"], p["se"]) for p in curve], float).T
    figure, axes = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
    pyplot.close(figure)  # or a notebook would show it twice
    is_exact = len(curve) > 2 and all(point["ate_exact"] for point in curve)
    axes.plot(removed, effect, "o-" if is_exact else "o--", markevery=[0, -1], color="black", clip_on=False)
    if record.se_before is not None:  # a lift's interval is not symmetric, so each side is scaled to meet its ends
        ends = np.array([summary.interval(record, "before"), summary.interval(record, "after")]) - effect[[0, -1], None]
        reaches = ends / np.maximum(error[[0, -1], None], 1e-300)
        low, high = (effect + error * np.interp(removed, removed[[0, -1]], side) for side in reaches.T)
        axes.fill_between(removed, low, high, color="0.85", label=f"{summary.confidence(record)} interval")
    goal = Goal.of(Target(**record.target), record.ate_before)  # type: ignore[arg-type]
    for place, edge in enumerate(filter(np.isfinite, (goal.low, goal.high))):
        axes.axhline(edge, color="tab:red", linewidth=1, label=None if place or goal.error_factor else "Target")
    if bound := extent(record)[2]:
        axes.axvline(bound, color="tab:blue", linestyle=":", label=f"Proven to need {bound:,}")
    noun = summary.noun(record)
    axes.set_xlabel(f"{noun[0].upper()}{noun[1:]} {summary.act(record).done}", parse_math=False)
    axes.set_ylabel(summary.effect_noun(record).capitalize())
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    if summary.is_lift(record):
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return figure
