"""The ways in which errors are clustered: `A`, `A,B` for two ways, and `A^B` for one of their combinations."""

from collections.abc import Sequence

from subcure_spark.errors import InputError
from subcure_spark.spec.names import matching_columns


def cluster_ways(given: Sequence[str], columns: Sequence[str]) -> list[list[str]]:
    """The names in each way, as they were typed. A column that has the very name wins."""

    def split(text: str, sign: str) -> list[str]:
        parts = [part.strip() for part in str(text).split(sign)]
        return [text] if not all(parts) or matching_columns(str(text), columns) else parts

    ways = [split(way, "^") for text in given for way in split(text, ",")]
    if len(ways) > 2:
        raise InputError(f"Errors can be clustered in one way or in two, not in {len(ways)}. A^B combines two columns.")
    return ways
