"""Totals by unit, of which only those of the leading units come to the driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from subcure_spark.design.encoding import Encoding
from subcure_spark.design.rows import Rows
from subcure_spark.engine.by_key import NO_KEYS, ByKey, Reducing
from subcure_spark.engine.hashing import find
from subcure_spark.engine.ranking import leading_any
from subcure_spark.engine.scan import Block
from subcure_spark.engine.sums import total
from subcure_spark.spec.limits import LIMITS

Rankings = Callable[[ByKey], Sequence[np.ndarray]]  # -inf leaves a unit out


class Leaders(NamedTuple):
    """`units` are some of the table's `members`. The `summary` covers all."""

    units: ByKey
    members: int
    summary: Any


@dataclass(frozen=True)
class UnitScan:
    """It keeps the best `sizes[j]` units of ranking j and the `wanted` ones, or all where they are not many.

    `lines` gives each unit's sums, in the order of the keys. Only the first `kept_lines` outlast the `summary`.
    """

    encoding: Encoding
    lines: Callable[[Rows], np.ndarray]
    rankings: Rankings
    sizes: Sequence[int]
    wanted: np.ndarray = field(default_factory=lambda: NO_KEYS.keys)
    kept_lines: int | None = None
    summary: Callable[[ByKey], Any] | None = None
    many: int = field(default_factory=lambda: LIMITS.many_keys)

    @property
    def kernel(self) -> Reducing[Leaders]:
        return Reducing(str(self.encoding.unit), self.encoding.columns, self._of_block, self._reduced, self._combined)

    def of_rows(self, rows: Rows) -> Leaders:
        """For a table that is all in memory."""
        return self._reduced(self._totals(rows))

    def _of_block(self, block: Block) -> ByKey:
        return self._totals(block.derive(self.encoding))

    def _totals(self, rows: Rows) -> ByKey:
        return ByKey.of_keys(rows.by_unit().keys, *self.lines(rows))

    def _reduced(self, units: ByKey) -> Leaders:
        kept = ByKey.of_keys(units.keys, *units.sums[: self.kept_lines])
        return self._combined([Leaders(kept, len(units.keys), self.summary(units) if self.summary else 0)])

    def _combined(self, parts: list[Leaders]) -> Leaders:
        units, count = ByKey.total([part.units for part in parts]), sum(part.members for part in parts)
        if count > self.many:
            kept = leading_any(self.rankings(units), self.sizes, len(units.keys))
            kept[find(self.wanted, units.keys)[0]] = True
            units = units.take(kept)
        return Leaders(units, count, total([part.summary for part in parts]))
