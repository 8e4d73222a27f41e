"""Two views of a block of subjects with their lists of events: one row for each event, and each subject's sums."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subcure_spark.design.first_pass import Complete
from subcure_spark.engine.identity import shares_gone
from subcure_spark.engine.scan import Block, Selection
from subcure_spark.engine.values import as_floats, is_present, sources_of
from subcure_spark.spec.claim import EVENT


@dataclass(frozen=True)
class Events:
    """`own` are the columns that are the events', where the subjects have one of the same name too.

    The `summed` ones are the outcome, and a denominator of the events.
    """

    on: str
    own: frozenset[str]
    summed: tuple[str, ...]
    aggregate: str

    def stored(self, wanted: Sequence[str]) -> list[str]:
        return [EVENT + name if name in self.own else name for name in (*self.summed, *wanted)]

    def __call__(self, subjects: Block) -> "EventBlock":
        """A block recipe for all the events."""
        lengths = pc.list_value_length(subjects[EVENT + self.summed[0]]).to_numpy()
        return EventBlock(self, subjects, np.repeat(np.arange(subjects.size), lengths), None)

    def amounts(self, events: Block) -> np.ndarray:
        """A block recipe for what each event adds to each sum. One that misses a value has NaN in all."""
        first, *others = (events[name] for name in self.summed)
        values = np.where(is_present(first), 1.0, np.nan) if self.aggregate == "count" else as_floats(first)
        values = np.abs(np.sign(values)) if self.aggregate == "any" else values
        amounts = np.array([values, *map(as_floats, others)])
        return np.where(np.isnan(amounts).any(axis=0), np.nan, amounts) if others else amounts


class EventBlock(Block):
    """Events with the columns of their `owners`, by place among the `subjects`. `places` are among all events."""

    def __init__(self, events: Events, subjects: Block, owners: np.ndarray, places: np.ndarray | None) -> None:
        super().__init__(_Flat(events, subjects, owners, places), len(owners), (events.on, *subjects.whole))
        self.subjects, self.owners, self.places = subjects, owners, places


class _Flat(Mapping[str, pa.Array]):
    def __init__(self, events: Events, subjects: Block, owners: np.ndarray, places: np.ndarray | None) -> None:
        self.events, self.subjects, self.owners, self.places = events, subjects, owners, places
        self.known: dict[str, pa.Array] = {}

    def __getitem__(self, name: str) -> pa.Array:
        if name not in self.known:
            stored = self.events.stored([name])[-1]
            if stored.startswith(EVENT):
                values = self.subjects[stored].flatten()
                self.known[name] = values if self.places is None else values.take(self.places)
            else:
                self.known[name] = self.subjects[name].take(self.owners)
        return self.known[name]

    def __contains__(self, name: object) -> bool:
        return self.events.stored([str(name)])[-1] in self.subjects

    def __iter__(self) -> Iterator[str]:
        return iter(self.known)

    def __len__(self) -> int:
        return len(self.known)


@dataclass(frozen=True, eq=False)
class Summed:
    """The subjects, with the sums of the events that are not `gone`."""

    events: Events
    gone: Selection | None = None

    @property
    def slot(self) -> str | None:
        return "summed" if self.gone else None

    def reads(self, wanted: Sequence[str]) -> list[str]:
        plain = (name for name in wanted if name not in self.events.summed)
        return [*plain, *self.events.stored(sources_of(self.gone.columns) if self.gone else ())]

    def kept_amounts(self, subjects: Block) -> np.ndarray:
        events = subjects.derive(self.events)
        amounts = np.nan_to_num(events.derive(self.events.amounts), posinf=np.inf, neginf=-np.inf)
        return amounts if self.gone is None else amounts * (1 - shares_gone(self.gone, events))

    def __call__(self, subjects: Block) -> Block:
        owners = subjects.derive(self.events).owners
        sums = [np.bincount(owners, line, subjects.size).astype(float) for line in self.kept_amounts(subjects)]
        if self.events.aggregate != "sum":  # shares of copies add up to whole numbers
            sums[0] = np.rint(sums[0]).clip(max=1 if self.events.aggregate == "any" else None)
        return subjects.with_columns(dict(zip(self.events.summed, map(pa.array, sums), strict=True)))


@dataclass(frozen=True, eq=False)
class Analysed:
    """The events that have their values, of the subjects that are `complete`. It `also` reads what their lines need."""

    summed: Summed
    complete: Complete
    also: tuple[str, ...]

    def reads(self, wanted: Sequence[str]) -> list[str]:
        return [*self.summed.events.stored(wanted), *self.summed.reads(self.also)]

    def __call__(self, subjects: Block) -> Block:
        layout = self.summed.events
        events, is_complete = subjects.derive(layout), subjects.derive(self.summed).derive(self.complete)
        wanted = is_complete[events.owners] & ~np.isnan(events.derive(layout.amounts)[0])
        return events if wanted.all() else EventBlock(layout, subjects, events.owners[wanted], np.flatnonzero(wanted))


@dataclass(frozen=True)
class Counted:
    """The computation of a column that is 1 for each event."""

    sources: tuple[str, ...]

    def __call__(self, block: Block) -> pa.Array:
        return pa.array(np.ones(block.size))
