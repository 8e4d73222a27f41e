"""The tables and questions, and one timed run of a method on them."""

import functools
import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks import data
from benchmarks.census import synthetic_census
from subcure_spark import Query, Target, repair

ROW_METHODS = ("auto", "clustered", "single-update")


@dataclass(frozen=True)
class Run:
    effect: float
    reached: bool
    removed: frozenset[int]
    seconds: float

    @property
    def size(self) -> float:
        """NaN if the target was missed."""
        return len(self.removed) if self.reached else math.nan


@dataclass(frozen=True)
class Study:
    name: str
    table: pd.DataFrame
    query: Query
    target: Target

    @property
    def columns(self) -> list[str]:
        return [self.query.treatment, self.query.outcome, *self.query.confounders]

    def on(self, table: pd.DataFrame) -> "Study":
        return replace(self, table=table)

    def run(self, **options: Any) -> Run:
        """Without a lower bound, which the paper does not compute."""
        arrow = pa.Table.from_pandas(self.table.assign(id=self.table.index), preserve_index=False)
        started = time.perf_counter()
        result = repair(arrow, self.query, self.target, id="id", bound="none", engine="local", **options)
        seconds = time.perf_counter() - started
        removed = frozenset(result.removed_rows["id"].to_pylist())
        return Run(result.ate_after, result.status != "not_found", removed, seconds)

    def effect(self) -> float:
        """OLS by NumPy alone. Every column of these studies is a number."""
        design = self.table[[self.query.treatment, *self.query.confounders]].assign(intercept=1).to_numpy(float)
        return float(np.linalg.lstsq(design, self.table[self.query.outcome].to_numpy(float), rcond=None)[0][0])


@functools.cache
def german() -> Study:
    return _study("German Credit", pd.read_csv(data.required_file("german_credit.csv")), data.GERMAN)


@functools.cache
def stack_overflow() -> Study:
    return _study("Stack Overflow", pd.read_csv(data.required_file("stackoverflow.csv")), data.STACK_OVERFLOW)


@functools.cache
def census() -> Study:
    return _study("Synthetic census", synthetic_census().drop(columns="id"), data.CENSUS)


def _study(name: str, table: pd.DataFrame, question: data.Question) -> Study:
    return Study(name, table, question.query, question.target)


def planted(clean: int, noisy: int, seed: int) -> Study:
    """A synthetic table plus rows that inflate its effect. The target is the clean rows' effect, or less."""
    random, rows = np.random.default_rng([seed, clean, noisy]), clean + noisy
    table = pd.DataFrame(random.normal(size=(rows, 3)), columns=["a", "b", "c"])
    table["t"] = (table["a"] + random.logistic(size=rows) > 0).astype(int)
    table.loc[:3, "t"] = [0, 1, 0, 1]
    table["y"] = table["t"] + table["a"] + 0.5 * table["b"] - table["c"] + random.normal(size=rows)
    table["y"] += (table.index >= clean) * (2 * table["t"] - 1) * random.uniform(1, 4, rows)
    study = Study("Planted rows", table, Query("t", "y", ["a", "b", "c"]), Target.flip_sign())
    return replace(study, target=Target.at_most(study.on(table[:clean]).effect()))
