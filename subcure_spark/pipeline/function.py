"""Audit a function: find its items, call it, search, and answer with figures that it returned."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pyarrow as pa

from subcure_spark.design.basis import Basis
from subcure_spark.design.encoding import Encoding, Numeric
from subcure_spark.design.first_pass import FirstPass, check_rows
from subcure_spark.engine.hashing import checksum, distinct, hash_rows, value_words
from subcure_spark.engine.identity import (
    Digest,
    KeySelection,
    check_ids,
    fetch_if_small,
    fingerprint,
    key_columns,
    key_counts,
    on_selected,
    summarise_ids,
)
from subcure_spark.engine.local import LocalTable
from subcure_spark.engine.scan import EVERY_COPY, Arrays, Block, Selection, Table, keeping, named
from subcure_spark.engine.values import Derived, sources_of
from subcure_spark.errors import InputError
from subcure_spark.estimators.fit import Budget
from subcure_spark.estimators.model import Model
from subcure_spark.estimators.shifted import Returned, Shifted, ShiftFit
from subcure_spark.io.places import local_path
from subcure_spark.io.read.opening import Input, is_spark_frame
from subcure_spark.io.read.source import Source
from subcure_spark.pipeline.binding import fingerprint_columns, unit_in
from subcure_spark.pipeline.metrics import fit_metric
from subcure_spark.problem.analysis import Analysis, Lines, Refitted
from subcure_spark.problem.calls import Calls, Job, OutOfCallsError, without_rows
from subcure_spark.problem.metric import Metric
from subcure_spark.problem.statement import Answer, Problem, RemovedUnits
from subcure_spark.results.record import SearchRecord
from subcure_spark.search.functions.probing import Prober, features
from subcure_spark.search.functions.trials import Trials
from subcure_spark.search.ranked import RankedSearch, search_analysis
from subcure_spark.search.units.scoring import UnitSelection, name_units
from subcure_spark.spec.claim import Claim, ColumnRoles
from subcure_spark.spec.names import find_column
from subcure_spark.spec.query import FunctionQuery, Query
from subcure_spark.spec.target import Goal, first_tolerance, needs_error

MOST_CALLS = 1_000
TRIED_SINGLY, TRIED_IN_ALL = 0.5, 0.9  # of the calls may go to all single items, and to all smaller sets
UNPROVEN = "only trying every smaller set proves anything about a function"


def open_for_function(given: Input, engine: str, claim: Claim) -> tuple[Source, bool]:
    """Also whether Spark is used. Only a Spark frame stays there."""
    if is_spark_frame(given.data) and engine != "local":
        if cast(FunctionQuery, claim.query).guide is None:
            raise InputError(
                "A function of a Spark frame needs a guide: Query.from_function(..., guide=Query(...)). If the table "
                "fits in memory, pass a pandas frame, and --engine spark makes the calls on the executors."
            )
        return given.open(engine, None, claim.reading, claim.needs)[1], True
    is_remote = isinstance(given.data, str | os.PathLike) and local_path(os.fspath(given.data)) is None
    source = given.open(engine if is_remote else "local", None, claim.reading, claim.needs)[1]
    if is_remote:
        everything = KeySelection((), hash_rows(Block({}, 1), ()), np.array([EVERY_COPY]))
        if (found := source.table.scan(fetch_if_small(everything, source.table.schema), "fetching the table")) is None:
            raise InputError(
                f"{source.place} is too large for a function of a pandas frame. Pass a Spark frame and a guide."
            )
        source = replace(source, table=LocalTable(found.rows), original=None, restore=None, aliases=source.places())
    return source, is_remote or engine == "spark"


@dataclass(frozen=True)
class _Hashed:
    """The computation of a row's key, or of nothing but zeros. Its other `sources` count as the model's columns."""

    key: tuple[str, ...]
    sources: tuple[str, ...]

    def __call__(self, block: Block) -> pa.Array:
        return pa.array(hash_rows(block, self.key).view(np.int64) * bool(self.key))


def _items_of(source: Source, claim: Claim, started: float) -> tuple[Problem, list[str]]:
    """A problem with no model, whose cells are the rows' keys, and the columns that the function reads."""
    table, query, given = source.table, cast(FunctionQuery, claim.query), claim.settings
    find = partial(find_column, columns=table.schema.names)
    key, unit = given.id and find(given.id, role="id"), unit_in(table.schema, given.unit)
    saved = given.save_columns and tuple(find(name, role="saved column") for name in given.save_columns)
    read = [find(name, role="function's column") for name in query.columns or table.schema.names]
    options, keys = replace(given, id=key, unit=unit, save_columns=saved), key_columns(key, table.schema.names)
    stored = fingerprint_columns([*read, *sources_of(filter(None, [unit]))], key, table.schema.names)
    reserved = read if query.columns else []  # from patterns, since any of them may be the outcome
    if (guide := query.guide) is not None:
        needs = ColumnRoles.of(guide, None).roles(table.schema.names)
        reserved = [
            name for name, reading in needs.items() if reading in ("treatment", "outcome") or name == guide.treatment
        ]
    zero = Derived("\0zero", _Hashed((), () if given.pattern_columns else tuple(reserved)), pa.int64())
    row = Derived("\0row", _Hashed(keys, (*keys, *(read if query.columns else ()))), pa.int64())
    units = [] if unit is None else [unit]
    encoding = Encoding((zero, row, *units), zero, 1, Numeric(zero, 0.0, 1.0), (), (), fixed_effects=(row,), unit=unit)
    kernel = named(
        profile=FirstPass((), [zero], keys=units), digest=fingerprint(stored), ids=summarise_ids(key) if key else None
    )
    found = table.scan(kernel, "reading the columns")
    check_rows(found.profile.rows, found.profile.complete, found.profile.excluded, found.profile.missing)
    if key:
        check_ids(table, key, found.ids)
    budget = Budget(math.inf if options.time_limit is None else started + options.time_limit)
    first = Returned(basis=Basis.of(encoding), drift=0.0)
    start = ShiftFit.of(first, first.basis, found.profile.complete, is_total=True)
    estimator = Shifted(Model(), encoding, first.basis, budget=budget, start=start, whole=np.ones(3))
    sample = encoding(
        Block.of(pa.table({name: table.schema.empty_table()[name] for name in sources_of(encoding.columns)}))
    )
    goal = Goal.of(claim.target, 0.0)
    problem = Problem(
        table,
        Query(zero, zero),
        claim.target,
        options,
        found.profile,
        found.digest,
        encoding,
        sample,
        estimator,
        first,
        goal,
        started,
    )
    return replace(problem, stored=source.stored), read


class _Items:
    """From the keys of deleted items to a selection, and in memory to the rows' positions. Copies go first to last."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.unit = problem, problem.encoding.unit
        self.rows, self.keys = np.zeros(0, np.intp), np.zeros(0, np.uint64)
        if isinstance(table := problem.table, LocalTable):
            self.block = Block.of(table.data)
            self.rows = problem.encoding.positions(self.block)
            own = value_words(self.block[self.unit]) if self.unit else hash_rows(self.block, problem.key_columns)
            self.rows = self.rows[np.argsort(own[self.rows], kind="stable")]
            self.keys = own[self.rows]

    def selection(self, keys: np.ndarray) -> Selection:
        keys, counts = np.unique(keys, return_counts=True)
        if self.unit is not None:
            return UnitSelection(self.unit, keys, self.problem.encoding.complete)
        return KeySelection(
            self.problem.key_columns, keys, counts if self.problem.options.id is None else counts * 0 + EVERY_COPY
        )

    def positions(self, keys: np.ndarray) -> np.ndarray:
        keys, counts = np.unique(keys, return_counts=True)
        starts = np.searchsorted(self.keys, keys)
        counts = np.searchsorted(self.keys, keys, "right") - starts if self.unit else counts
        return self.rows[np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())]

    def keys_of(self, selection: Selection) -> np.ndarray:
        """Of one that takes rows with all their copies."""
        keys, counts = self.problem.table.scan(on_selected(selection, key_counts(self.problem.key_columns)))
        return np.repeat(keys, counts)

    def digest(self, selection: Selection) -> Digest:
        encoding = self.problem.encoding.raw

        def cells(block: Block) -> Arrays:
            quota = selection(block).quota[encoding.positions(block)]
            return block.derive(encoding).cell[quota > 0], np.ones(np.count_nonzero(quota), np.int64), quota[quota > 0]

        found, copies, quota = self.problem.table.scan(
            keeping([*encoding.columns, *selection.columns], cells, distinct)
        )
        copies = np.minimum(copies, quota)
        return Digest(int(copies.sum()), checksum(found * copies.view(np.uint64)))


class _Groups(Analysis):
    """A function, as the search for a pattern sees it. `gains` has the rows' shifts by their keys."""

    is_total, unproven = True, UNPROVEN

    def __init__(self, items: _Items, trials: Trials, lines: Lines) -> None:
        self.rows, self.trials, self.first = items, trials, Refitted(trials.first, lines)
        self.stand_in(items.problem)

    def refit(self, gone: Selection, near: Refitted) -> Refitted | None:
        with suppress(OutOfCallsError):
            if fit := self.trials.fits([self.rows.keys_of(gone)])[0]:
                return Refitted(fit, near.lines)
        return None


def _lines(shifts: np.ndarray) -> np.ndarray:
    return np.array([shifts, shifts, 0 * shifts, np.ones(len(shifts)), np.ones(len(shifts)), -shifts])


def _learnt(key: tuple[str, ...], keys: np.ndarray, shifts: np.ndarray, block: Block) -> np.ndarray:
    return _lines(shifts[np.searchsorted(keys, hash_rows(block, key))])


def _guided(guide: Problem, scale: float, block: Block) -> np.ndarray:
    shifts = np.zeros(block.size)
    shifts[guide.encoding.positions(block)] = guide.before.shifts(block.derive(guide.encoding), guide.goal.error_factor)
    return _lines(scale * shifts)


def audit_function(source: Source, claim: Claim, started: float) -> tuple[Problem, Answer]:
    """The stand-in that has the function's rows, and the answer."""
    query, (problem, read) = cast(FunctionQuery, claim.query), _items_of(source, claim, started)
    items, options = _Items(problem), problem.options
    guide = fit_metric(source, None, modelled, started) if (modelled := claim.of_its_model) else None
    calls, is_in_memory = _calls_of(query, source, items, read), problem.table.engine == "local"
    with ExitStack() as stack:
        session = source.session() if options.engine == "spark" else None
        effect, error = calls.start(stack, session, may_move=is_in_memory)
        if math.isnan(error) and needs_error(claim.target):
            raise InputError(
                "A target for significance needs a standard error. Let the function return (estimate, error)."
            )
        first = replace(cast(Returned, problem.before), effect=effect, error=error)
        scale = abs(effect) or abs(claim.target.value or 0) or 1.0
        problem = replace(problem, before=first, encoding=replace(problem.encoding, effect_scale=scale))
        items.problem = problem = problem.aiming(first_tolerance(effect, scale) * 1e-3)
        search = _Search(items, calls, guide, read)
        answer = search.pattern() if options.mode == "pattern" and not problem.goal.met(first) else search.items()
    failed, notes = calls.failures.total(), [*answer.notes, *calls.notes]
    warnings = [
        *answer.warnings,
        *["The search was interrupted. This is the best that it had found."] * search.was_interrupted,
    ]
    if failed:
        cause = calls.failures.most_common(1)[0][0]
        warnings.append(f"The function failed in {failed:,} of {calls.made:,} calls, most often with {cause}.")
    if not calls.left:
        notes.append(f"All {calls.made:,} calls were used. A higher --max-calls may find a smaller repair.")
    notes.append(
        "There is no yardstick, scan for drivers or check of the model, as those need to look inside the analysis."
    )
    if options.bound == "none":
        answer = replace(answer, lower_bound=None, unproven="--bound is none")
    details = cast(SearchRecord, {**(answer.details or {}), "calls": calls.made})
    return problem, replace(answer, details=details, notes=tuple(notes), warnings=tuple(warnings))


def _calls_of(query: FunctionQuery, source: Source, items: _Items, read: list[str]) -> Calls:
    options, most = items.problem.options, items.problem.options.max_calls or MOST_CALLS
    if items.problem.table.engine == "spark":
        job = Job(query.function, lambda selection: source.restored(source.origin.kept(selection)))
        return Calls(job, items.selection, most, items.problem.out_of_time)
    frame = source.restored(source.origin.kept(KeySelection.nothing()))
    if source.origin.engine == "spark" or source.place is not None:
        frame = cast(LocalTable, source.table).data.to_pandas()
    if query.columns is not None:
        wanted, names = (
            {*read, options.id, *sources_of(filter(None, [options.unit]))},
            frame.column_names if isinstance(frame, pa.Table) else frame.columns,
        )
        names = [name for name in names if str(name) in wanted]
        frame = frame.select(names) if isinstance(frame, pa.Table) else frame[names]
    return Calls(Job(query.function, partial(without_rows, frame)), items.positions, most, items.problem.out_of_time)


class _Search:
    def __init__(self, items: _Items, calls: Calls, guide: Metric | None, read: list[str]) -> None:
        self.rows, self.guide, self.problem, self.was_interrupted = items, guide, items.problem, False
        problem, self.ranked = self.problem, guide and RankedSearch(guide)
        self.keys, self.places = (
            np.unique(items.keys, return_inverse=True) if items.unit else (items.keys, np.arange(len(items.keys)))
        )
        self.count = len(self.keys) or (self.ranked.count if self.ranked and items.unit else problem.rows)
        most = min(problem.options.most_removed(self.count), self.count - 1)
        self.trials = Trials(calls, cast(Returned, problem.before), problem.goal, most, problem.noun())
        self.read = [name for name in read if name not in (problem.options.id, items.unit)]
        self.scale = 1.0  # from the guide's units to the function's
        if guide and guide.first.fit.effect * problem.before.effect > 0:
            self.scale = problem.before.effect / guide.first.fit.effect

    def _prober(self, more: Sequence[str] = ()) -> Prober:
        items, columns = self.rows, list(dict.fromkeys([*self.read, *more]))
        table = features(items.block.take(items.rows, columns), columns, self.places)
        return Prober(self.trials, self.keys, table, self.problem.options.seed, is_alike=not items.unit)

    @contextmanager
    def _until_stopped(self) -> Iterator[None]:
        try:
            yield
        except OutOfCallsError:
            pass
        except KeyboardInterrupt:
            self.was_interrupted = True

    def pattern(self) -> Answer:
        trials, lines = self.trials, cast(Lines | None, None)
        if self.guide:
            lines = partial(_guided, replace(self.guide.items, table=cast(Table, None), true_fit=None), self.scale)
        else:
            prober = self._prober()
            with self._until_stopped():
                prober.survey(trials.calls.left * 2 // 3)
            lines = partial(_learnt, self.problem.key_columns, self.keys, trials.sign * prober.gains[prober.kinds])
        with self._until_stopped():
            return search_analysis(_Groups(self.rows, trials, lines))
        return self.problem.unchanged()

    def items(self) -> Answer:
        trials, calls, bound = self.trials, self.trials.calls, int(not self.trials.is_met)
        with self._until_stopped():
            keys = self.keys
            if bound and 0 < len(keys) <= TRIED_SINGLY * calls.left:
                keys = keys[
                    np.argsort(-np.nan_to_num(trials.progress(list(keys[:, None])), nan=-np.inf), kind="stable")
                ]
                bound += not trials.is_met
            while (
                bound > 1
                and not trials.is_met
                and bound <= trials.most
                and math.comb(len(keys), bound) <= TRIED_IN_ALL * calls.left
            ):
                trials.try_every_set(keys, bound)
                bound += not trials.is_met
            if not trials.is_met and bound <= trials.most and self.ranked:
                size = self.ranked.size_for(trials.sign, trials.needed / self.scale)
                trials.follow(partial(self.ranked.order, trials.sign), min(size, trials.most))
            elif not trials.is_met and bound <= trials.most:
                self._prober().search()
        return self._answer(bound)

    def _answer(self, bound: int) -> Answer:
        trials, problem, selection = self.trials, self.problem, self.rows.selection(self.trials.best)
        unproven = UNPROVEN if bound == 1 and (len(trials.best) > 1 or not trials.is_met) else None
        answer = Answer(selection, self.rows.digest(selection), trials.fit, details={"most_removed": trials.most})
        answer = replace(answer, lower_bound=None if unproven else bound, unproven=unproven)
        if not isinstance(selection, UnitSelection):
            return answer
        kernel = named(
            names=name_units(selection.column, selection.keys),
            sizes=on_selected(
                selection,
                keeping(
                    [selection.column],
                    lambda block: (value_words(block[selection.column]), np.ones(block.size, np.int64)),
                    distinct,
                ),
            ),
        )
        found, singles = (
            problem.table.scan(kernel, "naming the removed units"),
            map(trials.calls.known, selection.keys[:, None]),
        )
        shifts = pa.array([own and own[0] - trials.first.effect for own in singles], pa.float64())
        removed = pa.table(
            {"unit": found.names[1], "rows": found.sizes[1], "shift": shifts, "exact": shifts.is_valid()}
        )
        return replace(
            answer, units=RemovedUnits(self.count, removed.take(np.searchsorted(selection.keys, trials.best)), None)
        )
