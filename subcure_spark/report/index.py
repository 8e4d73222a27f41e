"""The page that lists several claims, with the rows and units that their repairs have in common."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from subcure_spark.engine.hashing import combine
from subcure_spark.engine.identity import KeySelection, fetch_selected, key_columns, key_counts
from subcure_spark.engine.scan import Table, contiguous
from subcure_spark.engine.values import kind_of
from subcure_spark.io.write.history import PastRuns
from subcure_spark.report.charts import gauge, history_chart
from subcure_spark.report.figures import SMALLEST_GROUP, cell_texts
from subcure_spark.report.page import asset, html_document, source_name, template, unnamed
from subcure_spark.results import reading, summary
from subcure_spark.results.overview import Audited, outcome, ranked
from subcure_spark.results.reading import noun
from subcure_spark.results.record import Record, doubts, extent
from subcure_spark.results.wording import percent
from subcure_spark.version import TOOL, VERSION

LISTED = 10
NAMING_COLUMNS = 6  # that describe a row without an id
MOST_COMPARED = 5_000_000  # rows or units of all repairs together


class SavedRepair(NamedTuple):
    name: str
    record: Record
    rows: Callable[[], Table]
    hidden: bool


class Pair(NamedTuple):
    first: str
    second: str
    shared: int
    smaller: int  # the size of the smaller repair


class Member(NamedTuple):
    label: str
    claims: list[str]


@dataclass(frozen=True)
class Overlap:
    """Among the repairs that delete one kind of thing. `shared` counts those that are in two or more."""

    things: str
    compared: int
    too_large: list[str]
    shared: int
    pairs: list[Pair]
    members: list[Member]


def overlaps(repairs: Sequence[SavedRepair]) -> list[Overlap]:
    """One for rows, and one for each unit column. A pattern's rows are no choice of their own, so they are left out."""
    kinds: dict[str | None, list[SavedRepair]] = {}
    for repair in repairs:
        if repair.record.status == "reached" and not repair.record.pattern:
            kinds.setdefault(repair.record.settings["unit"], []).append(repair)
    return [_overlap(unit, found) for unit, found in kinds.items() if len(found) > 1]


def _overlap(unit: str | None, candidates: list[SavedRepair]) -> Overlap:
    from scipy.sparse import csr_matrix

    by_size = sorted(candidates, key=lambda repair: extent(repair.record)[0])
    running = np.cumsum([extent(repair.record)[0] for repair in by_size])
    too_large = [repair.name for repair, total in zip(by_size[1:], running[1:], strict=True) if total > MOST_COMPARED]
    repairs = [repair for repair in candidates if repair.name not in too_large]
    ids = {repair.record.settings["id"] for repair in repairs}
    naming = unit or (ids.pop() if len(ids) == 1 else None)
    keys, things = zip(*(_things(repair.rows(), naming, unit is None) for repair in repairs), strict=True)
    sizes, owners = [len(each) for each in things], np.repeat(np.arange(len(repairs)), [len(each) for each in things])
    _, first, places = np.unique(np.concatenate(things), return_index=True, return_inverse=True)
    membership = csr_matrix((np.ones(len(places), np.int32), (places, owners)))
    counts, common = np.diff(membership.indptr), (membership.T @ membership).toarray()

    hidden = any(repair.hidden for repair in repairs)
    pairs = [
        Pair(repairs[a].name, repairs[b].name, int(common[a, b]), min(sizes[a], sizes[b]))
        for a, b in np.argwhere(np.triu(common, 1) >= (SMALLEST_GROUP if hidden else 1))
    ]
    members, all_keys = [], np.concatenate(keys)
    for place in () if hidden else np.argsort(-counts, kind="stable")[: min(LISTED, np.count_nonzero(counts > 1))]:
        holders = [repairs[owner] for owner in sorted(membership[place].indices)]
        members.append(Member(_label(holders[0], naming, all_keys[first[place]]), [each.name for each in holders]))
    pairs = sorted(pairs, key=lambda pair: (-pair.shared / pair.smaller, -pair.shared))[:LISTED]
    return Overlap(noun(repairs[0].record), len(repairs), too_large, int(np.count_nonzero(counts > 1)), pairs, members)


def _things(rows: Table, naming: str | None, with_copies: bool) -> tuple[np.ndarray, np.ndarray]:
    """The key of each deleted row or unit, and a hash that also tells the copies of a row apart."""
    keys, copies = rows.scan(key_counts(key_columns(naming, rows.schema.names)))
    keys = np.repeat(keys, copies) if with_copies else keys
    number = np.arange(len(keys)) - np.searchsorted(keys, keys)
    return keys, combine([keys, number.astype(np.uint64)], len(keys))


def _label(repair: SavedRepair, naming: str | None, key: np.uint64) -> str:
    rows, ordered = repair.rows(), dict.fromkeys(term["column"] for term in repair.record.terms)
    plain = [name for name in ordered if name in rows.schema.names and kind_of(rows.schema.field(name).type) != "other"]
    shown = pa.schema([rows.schema.field(name) for name in ([naming] if naming else plain[:NAMING_COLUMNS])])
    if not shown.names:  # the model has only computed columns
        return "a row"
    selection = KeySelection(key_columns(naming, rows.schema.names), np.array([key]), np.ones(1, np.int64))
    row = rows.scan(fetch_selected(selection, shown)).rows
    return ", ".join(f"{name} = {cell_texts(contiguous(row[name]))[0] or 'missing'}" for name in shown.names)


def index_page(
    claims: Sequence[Audited],
    failures: Mapping[str, str],
    overlaps: Sequence[Overlap],
    warnings: Sequence[str],
    hide_rows: bool,
    past: PastRuns,
) -> str:
    count = len(claims) + len(failures)
    title = f"Audit of {count:,} claim{'s' * (count != 1)}"
    runs = [(name, record, past.get((name, record.query["outcome"]), [])) for name, record in claims]
    body = template("index.html").render(
        title=title,
        claims=[Audited(name, unnamed(record) if hide_rows else record) for name, record in ranked(claims)],
        past={name: history_chart(record, own) for name, record, own in runs if len(own) > 1},
        doubts=doubts,
        failures=failures,
        overlaps=overlaps,
        warnings=warnings,
        hide_rows=hide_rows,
        doubted=sum(bool(doubts(claim.record)) for claim in claims),
        source=source_name(claims[0].record) if claims else "",
        made_by=f"{TOOL} {VERSION}",
        css=asset("report.css") + asset("index.css"),
        words=summary,
        joint=claims[0].record if claims and claims[0].record.joint else None,
        reading=reading,
        outcome=outcome,
        gauge=gauge,
        as_percent=percent,
        link=lambda name: f"./{quote(name, safe='')}/report.html",
    )
    return html_document(title, body)
