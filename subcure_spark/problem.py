"""One audit's table, model and goal: all that a search needs."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from subcure_spark.errors import InputError
from subcure_spark.estimators.base import SETTLED, Estimator, Fit, Measure, Stalls, Summary, Sums
from subcure_spark.estimators.basis import Basis
from subcure_spark.estimators.conditioning import ImpreciseError
from subcure_spark.estimators.fresh import UnsettledError, fit_rows, settle
from subcure_spark.estimators.ipw import Ipw, IpwFit, is_separated
from subcure_spark.estimators.ols import Ols
from subcure_spark.names import listing
from subcure_spark.options import Options
from subcure_spark.query import Query, bind, model_columns
from subcure_spark.refit import Answer, KeptSums
from subcure_spark.tables.encoding import (
    Encoding,
    build_encoding,
    label_warnings,
    profile_scan,
    with_declared_codes,
)
from subcure_spark.tables.fingerprint import Digest, Fingerprint
from subcure_spark.tables.identity import KeySelection, key_columns
from subcure_spark.tables.ids import IdScan, check_ids
from subcure_spark.tables.profile import Profile
from subcure_spark.tables.rows import Rows
from subcure_spark.tables.scan import Block, Selection, Table, Together
from subcure_spark.target import Goal, Target, first_tolerance


@dataclass
class Problem:
    """`start` is a fit of the full table with an exact effect. `before` also has the exact standard error."""

    table: Table
    query: Query
    target: Target
    options: Options
    profile: Profile
    fingerprint: Digest
    encoding: Encoding
    sample: Rows  # some distinct rows chosen by hash, with their copies as weights
    estimator: Estimator
    start: Fit
    goal: Goal
    started: float
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return self.profile.complete

    @property
    def most_removed(self) -> int:
        return min(self.options.most_removed(self.rows), self.rows - 2)

    @property
    def unit(self) -> float:
        """The order of magnitude of one row's influence."""
        return self.encoding.outcome.scale / self.rows

    @property
    def key_columns(self) -> tuple[str, ...]:
        return key_columns(self.options.id, self.table.schema.names)

    @property
    def before(self) -> Fit:
        """Costs a pass, unless a search has replaced `start` with a settled fit."""
        if self.start.drift >= SETTLED:
            with _refusing(self.encoding, self.estimator):
                fit = settle(self.estimator, self.start, _whole(self.table, self.encoding, "refitting"))
            self.start = _identified(fit, self.encoding)
        return self.start

    def unchanged(self) -> Answer:
        return Answer(KeySelection.nothing(), Digest(0, 0), self.before)

    def confirm(self, selection: Selection, guess: Fit) -> Answer | None:
        """Refit the full table without the selected rows. None if the effect is then not identified."""
        removed = []

        def measure(summary: Summary) -> Sums:
            sums, digest = self.table.scan(KeptSums(self.encoding, summary, selection), "refitting")
            removed.append(digest)
            return sums

        fit = self.refit(guess, measure)
        return None if fit is None else Answer(selection, removed[-1], fit)

    def refit(self, guess: Fit, measure: Measure) -> Fit | None:
        """The settled fit after a deletion. One that cannot be computed is no repair."""
        try:
            return settle(self.estimator, guess, measure)
        except (ImpreciseError, UnsettledError):
            self.estimator.stalls.note()
            return None

    def better(self, best: Answer | None, other: Answer | None) -> Answer | None:
        """Meeting the goal comes first, then fewer rows. Among misses, the closer one wins."""
        if best is None or other is None:
            return best or other
        return min(best, other, key=lambda a: (abs(self.goal.gap(self.goal.statistic(a.fit))), a.removed.rows))

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def out_of_time(self) -> bool:
        limit = self.options.time_limit
        if limit is None or time.monotonic() - self.started < limit:
            return False
        self.warn(f"The time limit of {limit:g} s cut the work short. A longer run may find a better answer.")
        return True


def fingerprint_columns(query: Query, id_column: str | None, columns: list[str]) -> tuple[str, ...]:
    """What must be the same for a repair to hold: each row's key and its part in the model."""
    return tuple(dict.fromkeys([*key_columns(id_column, columns), *model_columns(query)]))


def prepare(table: Table, query: Query, target: Target, options: Options, started: float) -> Problem:
    """Check the question against the table, and fit the model."""
    query, id_column = bind(query, options.id, table.schema.names)
    query, options = with_declared_codes(query, table.schema), replace(options, id=id_column)
    table.watch(model_columns(query))
    kernels: list[Any] = [
        profile_scan(query, table.schema),
        Fingerprint(fingerprint_columns(query, id_column, table.schema.names)),
        *([] if id_column is None else [IdScan((id_column,))]),
    ]
    profile, fingerprint, *ids = table.scan(Together(*kernels), "reading the columns")
    encoding = build_encoding(query, profile)
    if id_column is not None:
        check_ids(table, id_column, ids[0])
    sample = encoding(Block.of(profile.sample)).weighted(profile.sample_counts).collapsed()
    stalls = Stalls(math.inf if options.time_limit is None else started + options.time_limit)
    estimator, start = _first_fit(table, encoding, sample, profile.sample_is_whole, options, stalls)
    goal = Goal.of(target, start.effect, first_tolerance(start.effect, encoding.outcome.scale))
    warnings = [*options.without_effect(), *label_warnings(profile)]
    return Problem(
        table,
        query,
        target,
        options,
        profile,
        fingerprint,
        encoding,
        sample,
        estimator,
        start,
        goal,
        started,
        warnings,
    )


def _first_fit(
    table: Table, encoding: Encoding, sample: Rows, whole: bool, options: Options, stalls: Stalls
) -> tuple[Estimator, Fit]:
    measure, ols = _whole(table, encoding, "fitting the model"), Ols(Basis.of(encoding))
    fit = fit_rows(ols, sample)
    if options.estimator == "ols" or fit is None:  # what a sample identifies, the table identifies too
        with _refusing(encoding, ols):
            anchor = ols.origin() if fit is None else fit if whole else replace(fit, count=0)
            fit = settle(ols, anchor, measure, exactly=False)
    fit = _identified(fit, encoding)
    if options.estimator == "ols":
        return Ols(fit.basis, stalls), fit
    ipw = replace(Ipw.of(encoding, options.penalty), stalls=stalls)
    if ipw.penalty is None:
        ipw = replace(ipw, basis=fit.basis)
    with _refusing(encoding, ipw):
        fit = settle(ipw, _first_guess(ipw, sample, whole), measure)
    assert isinstance(fit, IpwFit) and fit.sums is not None
    return replace(ipw, basis=fit.basis, separable=is_separated(fit.sums)), fit


def _first_guess(ipw: Ipw, sample: Rows, whole: bool) -> Fit:
    """An anchor for the full table. A level may be separated in a sample alone, so that fit is shrunk."""
    shrunk = replace(ipw, floor=ipw.floor if whole else 0.1, stalls=Stalls(ipw.stalls.deadline))
    guess = fit_rows(shrunk, sample, with_error=False) or ipw.origin()
    return guess if whole else replace(guess, count=0)


def _whole(table: Table, encoding: Encoding, purpose: str) -> Measure:
    return lambda summary: table.scan(KeptSums(encoding, summary, None), purpose)[0]


def _identified(fit: Fit | None, encoding: Encoding) -> Fit:
    if fit is None:
        raise InputError(
            f"The confounders ({listing(encoding.columns[2:])}) determine the treatment {encoding.treatment!r}, so "
            "its effect cannot be told from theirs. Leave out the one that copies it or is a key."
        )
    return fit


@contextmanager
def _refusing(encoding: Encoding, estimator: Estimator) -> Iterator[None]:
    """Put a failed fit of the full table into the user's words."""
    try:
        yield
    except ImpreciseError as failure:
        names = listing(encoding.confounders_in(failure.mix))
        raise InputError(
            f"The confounders {names} are so nearly collinear, or hold such wild values, that 64-bit numbers cannot "
            "tell what sets them apart from rounding. Leave one out, make missing-value codes missing, or subtract a "
            "typical value before you take powers or products."
        ) from None
    except UnsettledError as failure:
        if estimator.linear:
            raise InputError(
                "The regression does not settle in 64-bit numbers. "
                f"Look for wild values in {listing(encoding.columns[1:])}."
            ) from None
        late = estimator.stalls.out_of_time(failure.passes)
        raise InputError(
            f"The propensity model did not converge in {failure.passes} passes{', and the time limit is over' * late}. "
            f"Look for wild values in {listing(encoding.columns[2:])}, set --penalty, or use --estimator ols."
        ) from None
