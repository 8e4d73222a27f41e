"""The outcomes of several audits."""

from html import escape
from typing import TYPE_CHECKING

from subcure_spark.pipeline.result import Result, record_of
from subcure_spark.results.overview import Audited, overview, overview_parts
from subcure_spark.results.schema import Record, Status

if TYPE_CHECKING:
    import pandas as pd

_DTYPES: dict[object, str] = {int: "int64", int | None: "Int64", float: "float64", float | None: "float64"}
_DTYPES |= dict.fromkeys([str, str | None, Status], "object") | {bool: "bool"}
_SCALARS = {key: _DTYPES[kind] for key, kind in Record.__annotations__.items() if kind in _DTYPES}
_OF_UNITS = {"unit": "column", "units_count": "count", "units_removed": "removed", "units_lower_bound": "lower_bound"}


class Results(dict[str, Result]):
    """What `repair_many` returns: a dict of each claim's `Result`, by the claim's name.

    `print` and a notebook show one line for each claim, the most fragile first.
    """

    def to_frame(self) -> "pd.DataFrame":
        """One row for each claim, in the order given, with the claim's name as the index.

        The columns are those attributes of a `Result` that hold one value. If a claim deletes units, there
        are four more: `unit`, `units_count`, `units_removed` and `units_lower_bound`. Its `removed` still counts rows,
        so compare its `typical_removed` with `units_removed`.
        """
        import pandas as pd

        columns = {key: ([getattr(result, key) for result in self.values()], kind) for key, kind in _SCALARS.items()}
        if any(units := [result.units for result in self.values()]):
            for name, key in _OF_UNITS.items():
                columns[name] = ([own and dict(own)[key] for own in units], "object" if name == "unit" else "Int64")
        index = pd.Index(list(self), name="claim")
        return pd.DataFrame({name: pd.Series(values, index, kind) for name, (values, kind) in columns.items()})

    def __repr__(self) -> str:
        return overview(claims) if (claims := self._audited()) else super().__repr__()

    def _repr_html_(self) -> str | None:
        if not (claims := self._audited()):
            return None
        above, (header, *lines), below = overview_parts(claims)

        def tagged(tag: str, texts: list[str]) -> str:
            return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)

        head, body = tagged("th", header), "".join(f"<tr>{tagged('td', line)}</tr>" for line in lines)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{tagged("p", above)}{table}{tagged("p", below)}</div>'

    def _audited(self) -> list[Audited]:
        """Empty once the caller has stored other things here, as any dict allows."""
        if not all(isinstance(name, str) and isinstance(result, Result) for name, result in self.items()):
            return []
        return [Audited(name, record_of(result), "") for name, result in self.items()]
