"""For weighting: how far the arms differ in each confounder, without the weights, with them, and after the deletion."""

from typing import NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.estimators.fit import Fit
from subcure_spark.report.figures import cut
from subcure_spark.report.split import Split

SHOWN = 15


class Imbalance(NamedTuple):
    """Differences of the treated and the control mean, in standard deviations."""

    name: str
    unweighted: float
    before: float
    after: float
    rows: int  # in the category, or in all


def sum_balance(before: Fit, after: Fit, split: Split) -> np.ndarray:
    """By arm: Z's totals under the three weightings, its squares, and its totals by row."""
    rows, size = split.rows, len(split.rows)
    removed, kept = (np.bincount(side.in_rows, side.copies, size) for side in split.sides)
    first, last = (np.asarray(fit.arm_weights(rows)) for fit in (before, after))
    sums = []
    for arm in (rows.arm, 1 - rows.arm):
        mass = rows.weighted(arm * (removed + kept))
        lines = [mass, mass * first, rows.weighted(arm * kept) * last, mass, arm * (removed + kept)]
        sums.append(rows.totals(np.array(lines)))
        sums[-1][3, : len(rows.dense)] = np.square(rows.dense) @ mass
    return np.array(sums)


def imbalances(sums: np.ndarray, encoding: Encoding) -> list[Imbalance]:
    """The worst first. The standard deviation is the two arms' own without the weights, pooled."""
    means = sums[:, :4] / sums[:, :4, :1]
    spreads = np.sqrt(np.maximum(means[:, 3] - means[:, 0] ** 2, 0).mean(axis=0))
    names = [column.name for column in encoding.numeric]
    names += [f"{factor.name} = {cut(str(level))}" for factor in encoding.categorical for level in factor.levels]
    rows = sums[:, 4].sum(axis=0)
    rows[: 1 + len(encoding.numeric)] = rows[0]
    plain, before, after = ((means[0, :3] - means[1, :3]) / np.maximum(spreads, 1e-7)).round(6).tolist()
    found = [
        Imbalance(name, plain[j], before[j], after[j], round(rows[j]))
        for j, name in enumerate(names, 1)
        if spreads[j] > 1e-7
    ]
    return sorted(found, key=lambda each: -max(abs(each.before), abs(each.after)))
