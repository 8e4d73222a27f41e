"""The first pass: missing values, levels, the values that a model allows, and a bounded sample of its columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.engine.hashing import hash_rows, mix, tally, value_words
from subcure_spark.engine.scan import Block, Scan
from subcure_spark.engine.values import Level, as_floats, decoded, factorise, is_present, shown_texts
from subcure_spark.errors import InputError
from subcure_spark.spec.limits import LIMITS

SHARE = "0 or 1, or a share between them"
MOST_COLUMNS = 2_000
MOST_LABELS = 10_000
LARGEST_VALUE = 1e60  # fourth powers must stay finite
SAMPLE_VALUES = 500_000
_WHOLE_UP_TO = {16: 2**11, 32: 2**24, 64: 2**53}  # by the bits of a floating-point type


class Domain(NamedTuple):
    column: str
    kind: str
    label: str
    advice: str

    def check(self, values: np.ndarray) -> None:
        is_wrong = (values < 0) | (values > 1) if self.kind == SHARE else values < 0
        if len(wrong := values[values <= 0 if self.kind == "positive" else is_wrong]):
            raise InputError(
                f"The {self.label} {self.column!r} holds {wrong[0]:g}, but it must be {self.kind}. {self.advice}"
            )


Domains = Sequence[Domain]


class Among(Protocol):
    """A block recipe that marks the rows which the question is about."""

    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def cause(self) -> str:
        """Under which the other rows are counted."""

    def __call__(self, block: Block) -> np.ndarray: ...


@dataclass(frozen=True)
class Complete:
    """A block recipe: which rows have a value in every one of these columns, and a weight other than zero."""

    columns: tuple[str, ...]
    weights: str | None = None
    among: Among | None = None

    def __call__(self, block: Block) -> np.ndarray:
        complete = self.wanted(block)
        for name in self.columns:
            if block[name].null_count or not pa.types.is_integer(block[name].type):
                complete &= block.converted(name, is_present)
        return complete if self.weights is None else complete & (as_floats(block[self.weights]) != 0)

    def wanted(self, block: Block) -> np.ndarray:
        return np.ones(block.size, bool) if self.among is None else block.derive(self.among).copy()

    def exclusions(self, block: Block, names: Sequence[str]) -> tuple[Counter[str], Counter[str]]:
        """The wanted rows that miss a value in each of these columns, and the rows that go for another cause."""
        wanted, excluded = self.wanted(block), Counter[str]()
        if self.among is not None:
            excluded[self.among.cause] = block.size - int(wanted.sum())
        if self.weights is not None:
            excluded["weightless"] = int(replace(self, weights=None)(block).sum() - self(block).sum())
        present = ((name, block.converted(name, is_present)) for name in names)
        return Counter({name: int(np.count_nonzero(wanted > own)) for name, own in present}), excluded


@dataclass(frozen=True)
class Profile:
    """`levels`, `extremes` and `sample` cover the complete rows. The sample is the distinct rows of lowest hash."""

    rows: int
    complete: int
    missing: Counter[str]
    levels: dict[str, Counter[Level]]
    sample: pa.Table
    sample_hashes: np.ndarray
    sample_counts: np.ndarray
    extremes: dict[str, tuple[float, float]]  # of each number, and of the hashes of each key
    excluded: Counter[str]  # rows by cause, other than a missing value

    @property
    def sample_is_whole(self) -> bool:
        return self.sample_counts.sum() == self.complete

    @property
    def sample_rate(self) -> float:
        """The share of the distinct rows that the sample holds."""
        return 1.0 if self.sample_is_whole else float(self.sample_hashes[-1]) / 2.0**64


class FirstPass:
    """A kernel. `discrete` columns have their levels counted, and `numeric` ones must be finite."""

    def __init__(
        self,
        discrete: Sequence[str],
        numeric: Sequence[str],
        treatment: str | None = None,
        keys: Sequence[str] = (),
        weights: str | None = None,
        among: Among | None = None,
        domains: Sequence[Domain] = (),
        with_sample: bool = True,
        dummies: Sequence[str] = (),
    ) -> None:
        self.dummies = dummies
        self.discrete, self.numeric, self.treatment, self.keys = discrete, numeric, treatment, keys
        self.columns = tuple(dict.fromkeys([*discrete, *numeric, *keys, *(among.columns if among else ())]))
        self.complete, self.domains = Complete(self.columns, weights, among), domains
        self.sample_size = min(LIMITS.sample_cells, SAMPLE_VALUES // len(self.columns)) * with_sample

    def __call__(self, block: Block) -> Profile:
        complete, (missing, excluded) = block, self.complete.exclusions(block, self.columns)
        if missing.total() or excluded.total():
            complete = block.take(np.flatnonzero(self.complete(block)), self.columns)
        extremes = {name: _key_extremes(name, complete[name]) for name in self.keys}
        extremes |= {name: _finite(name, *complete.converted(name, _extremes)) for name in self.numeric}
        for domain in self.domains:
            domain.check(as_floats(complete[domain.column]))
        levels = {name: self._count_levels(name, *complete.converted(name, _counted)) for name in self.discrete}
        hashes = hash_rows(complete, self.columns) if self.sample_size else np.zeros(0, np.uint64)
        positions, counts = self._lowest(hashes, np.ones(len(hashes), np.int64))
        chosen = complete.take(positions, self.columns)
        sample = pa.table({name: decoded(chosen[name]) for name in self.columns})
        return Profile(
            block.size, complete.size, missing, levels, sample, hashes[positions], counts, extremes, excluded
        )

    def merge(self, parts: list[Profile]) -> Profile:
        levels: dict[str, Counter[Level]] = {name: Counter() for name in self.discrete}
        for name, counts in levels.items():
            for part in parts:
                counts.update(part.levels[name])
            self._check_levels(name, len(counts))
        hashes = np.concatenate([part.sample_hashes for part in parts])
        positions, copies = self._lowest(hashes, np.concatenate([part.sample_counts for part in parts]))
        return Profile(
            rows=sum(part.rows for part in parts),
            complete=sum(part.complete for part in parts),
            missing=sum((part.missing for part in parts), Counter()),
            levels=levels,
            sample=pa.concat_tables([part.sample for part in parts]).take(positions),
            sample_hashes=hashes[positions],
            sample_counts=copies,
            extremes={
                name: (min(part.extremes[name][0] for part in parts), max(part.extremes[name][1] for part in parts))
                for name in parts[0].extremes
            },
            excluded=sum((part.excluded for part in parts), Counter()),
        )

    def _lowest(self, hashes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Only the lowest hashes are sorted, unless too few of those are distinct."""
        enough = self.sample_size * 9 // 8
        if len(hashes) > 2 * enough:
            low = np.flatnonzero(hashes <= np.partition(hashes, enough)[enough])
            positions, copies = tally(hashes[low], counts[low])
            if len(positions) >= self.sample_size:
                return low[positions[: self.sample_size]], copies[: self.sample_size]
        positions, counts = tally(hashes, counts)
        return positions[: self.sample_size], counts[: self.sample_size]

    def _count_levels(self, name: str, values: pa.Array, counts: np.ndarray) -> Counter[Level]:
        used = np.flatnonzero(counts)
        self._check_levels(name, len(used))
        levels: Counter[Level] = Counter()
        for value, count in zip(values.take(used).to_pylist(), counts[used].tolist(), strict=True):
            levels[value] += count
        return levels

    def _check_levels(self, name: str, count: int) -> None:
        if count > MOST_COLUMNS and name == self.treatment:
            raise InputError(
                f"The treatment {name!r} has more than {MOST_COLUMNS:,} different values. "
                "It must name two arms: make a 0/1 column from it. If it is a dose, add --continuous."
            )
        if count > MOST_COLUMNS and name in self.dummies:
            raise InputError(
                f"This effect needs a coefficient for each level of the fixed effect {name!r}, which has more than "
                f"{MOST_COLUMNS:,}. Audit --effect coefficient, or a Poisson model's lift without interactions."
            )
        if count > MOST_COLUMNS:
            raise InputError(
                f"Column {name!r} has more than {MOST_COLUMNS:,} categories, the limit for encoded columns. "
                "To adjust for all of them, name it in --fixed-effects instead. If it holds numbers, store them as "
                "numbers. If it is a key or free text, leave it out."
            )


def count_labels(columns: Sequence[str]) -> Scan[dict[str, Counter[str]]]:
    """The labels of each text column that has no more than `MOST_LABELS`."""

    def counts(block: Block) -> dict[str, Counter[str]]:
        counted = {name: pc.value_counts(decoded(block[name]).drop_null()) for name in columns}
        return {
            name: Counter(dict(zip(shown_texts(found.field(0)), found.field(1).to_pylist(), strict=True)))
            for name, found in counted.items()
            if len(found) <= MOST_LABELS
        }

    def merge(parts: list[dict[str, Counter[str]]]) -> dict[str, Counter[str]]:
        known = (name for name in columns if all(name in part for part in parts))
        totals = {name: sum((part[name] for part in parts), Counter[str]()) for name in known}
        return {name: labels for name, labels in totals.items() if len(labels) <= MOST_LABELS}

    return Scan(columns, counts, merge)


def check_rows(rows: int, complete: int, excluded: Counter[str], missing: Counter[str]) -> None:
    if not rows:
        raise InputError("The table is empty: it has no rows to analyse. Check the input, and --where if given.")
    if not complete and excluded["weightless"]:
        raise InputError("Every complete row has a weight of zero, so none is left to analyse. Check --weights.")
    if not complete:
        counts = ", ".join(f"{name!r} in {count:,}" for name, count in missing.most_common(5) if count)
        raise InputError(
            f"None of the {rows:,} rows is complete. Missing values: {counts}. "
            "Fill them in, or leave such a confounder out."
        )


def _counted(array: pa.Array) -> tuple[pa.Array, np.ndarray]:
    codes, values = factorise(array)
    return values, np.bincount(codes, minlength=len(values))


def _extremes(array: pa.Array) -> tuple[float, float]:
    values = as_floats(array)
    return float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))


def _finite(name: str, low: float, high: float) -> tuple[float, float]:
    if max(high, -low) > LARGEST_VALUE:
        value = high if high >= -low else low
        kind = "an infinite value" if np.isinf(value) else f"a value beyond {LARGEST_VALUE:g}"
        raise InputError(
            f"Column {name!r} holds {kind} ({value:g}). "
            "Correct it, or make it a missing value so that its row is excluded."
        )
    return low, high


def check_key(name: str, array: pa.Array) -> None:
    stored = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if not pa.types.is_floating(stored):
        return
    sizes = np.abs(as_floats(array))
    if sizes.max(initial=0, where=np.isfinite(sizes)) > _WHOLE_UP_TO[stored.bit_width]:
        raise InputError(
            f"Column {name!r} holds ids as floating-point numbers that are too long to keep every digit, so different "
            "ids may have become one. Load it again as integers or text."
        )


def _key_extremes(name: str, array: pa.Array) -> tuple[float, float]:
    check_key(name, array)
    hashes = mix(value_words(array)).astype(float)
    return float(hashes.min(initial=np.inf)), float(hashes.max(initial=-np.inf))
