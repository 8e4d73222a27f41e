"""A repair drawn as a bar, beside the yardstick's range as a band and its middle as a line."""

from subcure_spark.results.reading import is_unusual, ratio
from subcure_spark.results.schema import Record, extent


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
