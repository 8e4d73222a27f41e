"""Two comparisons for a repair: deleting rows at random, and KonFound."""

import math

from subcure_spark.report.figures import figure
from subcure_spark.results.schema import Record
from subcure_spark.results.summary import interval, is_lift
from subcure_spark.results.wording import rows


def random_spread(record: Record) -> float:
    """The standard deviation of the effect over random deletions of k rows: se * sqrt(k / (n - k)), to first order."""
    return record.se_before * math.sqrt(record.removed / (record.rows - record.removed))


def random_deletion(record: Record) -> str:
    independent_rows = record.clusters_before is None and record.units is None
    if not independent_rows or not (spread := random_spread(record)):
        return ""
    moved = abs(record.ate_after - record.ate_before)
    usual, chosen = figure(spread, 2, is_lift(record)), figure(moved, 3, is_lift(record))
    return (
        f"Deleting {rows(record.removed)} at random would typically move the effect by about {usual}, "
        f"up or down (one standard deviation, approximated from the standard error). The chosen deletion moves it by "
        f"{chosen}, about {figure(moved / spread, 2)} times as far. A search that looks for the worst rows "
        "will beat chance on any table, so this is a scale and not a test."
    )


def konfound(record: Record) -> str:
    """Frank et al. (2013): the bias that separates the estimate from the threshold of significance."""
    alpha = record.target["alpha"] or 0.05
    size = abs(effect := record.ate_before)
    threshold = abs(effect - interval(record, "before")[effect < 0])  # as far as the interval reaches toward zero
    level, shown = f"at the {100 * alpha:g}% level", figure(threshold, 3, is_lift(record))
    if not 0 < threshold < math.inf:
        return ""
    if size <= threshold:
        return (
            f"The estimate is not significant {level}, so there is no inference to invalidate. "
            f"Its size falls {1 - size / threshold:.1%} short of the threshold, {shown}."
        )
    bias = 1 - threshold / size
    return (
        f"{bias:.1%} of the estimate would have to be bias for it to lose significance {level}. That is like "
        f"replacing about {rows(round(bias * record.rows))} with rows in which the treatment has no effect. "
        "KonFound replaces average rows, whereas a repair deletes chosen ones, so the two counts can lie far apart."
    )
