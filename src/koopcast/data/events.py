"""The user's own events: readings to set aside, extra holidays, and named events such as school terms."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.places import WIDEST_OFFSET, Place, zone
from koopcast.errors import listing, suggestion, warn

EXCLUDE, HOLIDAY = "exclude", "holiday"
_DAY = 86400
_STAMPS_CACHED = 2**16  # a large table repeats a few dates, and parsing or writing each date again is slow


class Event(NamedTuple):
    """An event from `start` up to, but not including, `end`. Times with no zone are on each series' local clock."""

    name: str
    start: pd.Timestamp
    end: pd.Timestamp
    series: str | None  # None for all the series

    def as_text(self) -> list[str | None]:
        return [self.name, _text(self.start, self.start.tz), _text(self.end, self.end.tz), self.series]


class _Spans(NamedTuple):
    """The events of one name, as arrays."""

    times: np.ndarray  # [event, start or end], in seconds from 1970
    is_local: np.ndarray  # [event]: whether its times are on each series' local clock, and not in UTC
    owners: np.ndarray  # [event]: its series' position in `owner_names`; -1 for all series
    owner_names: pd.Index

    def by_place(
        self, series: Sequence[str], places: Sequence[Place], chosen: np.ndarray | bool = True
    ) -> Iterator[tuple[Place, list[int], np.ndarray, np.ndarray]]:
        """Yields each place, the rows of its series, and the rows and UTC times of the `chosen` events there.

        An event's row is that of its series in `series`, or -1 if the event is for all the series.
        """
        row_of_owner = np.full(len(self.owner_names) + 1, -1)
        row_of_owner[self.owner_names.get_indexer(pd.Index(series, dtype=object))] = np.arange(len(series))
        row_of_owner[-1] = -1
        events = np.flatnonzero(chosen & ((self.owners < 0) | (row_of_owner[self.owners] >= 0)))
        rows = row_of_owner[self.owners[events]]
        rows_by_place: dict[Place, list[int]] = {}
        for row, place in enumerate(places if len(events) else ()):
            rows_by_place.setdefault(place, []).append(row)
        for place, place_rows in rows_by_place.items():
            is_here = np.isin(rows, [-1, *place_rows])
            times, is_local = self.times[events[is_here]], self.is_local[events[is_here]]
            times[is_local] = _in_utc(times[is_local], place)
            yield place, place_rows, rows[is_here], times


class Events(tuple[Event, ...]):
    """Events with an index, which is built once however many chunks and origins look them up."""

    @classmethod
    def of(cls, events: Iterable[Event]) -> "Events":
        return events if isinstance(events, Events) else cls(events)

    @cached_property
    def by_name(self) -> dict[str, _Spans]:
        groups: dict[str, list[Event]] = {}
        for event in self:
            groups.setdefault(event.name, []).append(event)
        return {name: _spans(events) for name, events in groups.items()}

    def during(self, name: str, series: Sequence[str], places: Sequence[Place], edges: range) -> np.ndarray:
        """[1 or series, time]: whether an event of this name touches each step that starts at one of `edges`."""
        mask = np.zeros((1, len(edges)), dtype=bool)
        if (spans := self.by_name.get(name)) is None:
            return mask
        starts, ends = spans.times.T
        may_touch = (starts - WIDEST_OFFSET < edges.stop) & (ends + WIDEST_OFFSET > edges.start)
        for _, place_rows, rows, times in spans.by_place(series, places, may_touch):
            mask = mask if len(mask) == len(series) else np.zeros((len(series), len(edges)), dtype=bool)
            steps = np.column_stack([times[:, 0], times[:, 1] + edges.step - 1]) - edges.start
            steps = (steps // edges.step).clip(0, len(edges))
            for_all = np.zeros(len(edges), dtype=bool)
            for row, first, stop in zip(rows.tolist(), *steps.T.tolist(), strict=True):
                target = for_all if row < 0 else mask[row]
                target[first:stop] = True
            if for_all.any():
                mask[place_rows] |= for_all
        return mask[:1] if (mask == mask[:1]).all() else mask

    def holiday_days(self) -> int:
        """About how many days `own_holidays` would hold. A series with its own also holds the shared holidays."""
        if (spans := self.by_name.get(HOLIDAY)) is None:
            return 0
        days = np.diff(spans.times)[:, 0] // _DAY + 1
        return int(days.sum() + days[spans.owners < 0].sum() * len(spans.owner_names))

    def digest_parts(self) -> Iterator[bytes]:
        """Bytes that identify the events, for hashing."""
        for name, spans in self.by_name.items():
            yield repr([name, spans.owner_names.tolist()]).encode()
            yield from (array.tobytes() for array in (spans.times, spans.is_local, spans.owners))


def named_events(events: Iterable[Event]) -> list[str]:
    """The names of the events whose effect a model has to learn: all except `exclude` and `holiday`."""
    return sorted(Events.of(events).by_name.keys() - {EXCLUDE, HOLIDAY})


def own_holidays(events: Iterable[Event], series: Sequence[str], places: Sequence[Place]) -> list[frozenset[int]]:
    """For each series, the local days that its `holiday` events touch, counted from 1970."""
    holidays = [frozenset[int]()] * len(series)
    spans = Events.of(events).by_name.get(HOLIDAY)
    for place, place_rows, rows, times in spans.by_place(series, places) if spans else ():
        days_by_row: dict[int, set[int]] = {}
        first_and_last_days = _on_clock(times - [0, 1], place) // _DAY
        for row, (first, last) in zip(rows.tolist(), first_and_last_days.tolist(), strict=True):
            days_by_row.setdefault(row, set()).update(range(first, last + 1))
        for_all = frozenset(days_by_row.get(-1, ()))
        for row in place_rows:
            holidays[row] = for_all | days_by_row[row] if row in days_by_row else for_all
    return holidays


def _spans(events: list[Event]) -> _Spans:
    nanoseconds = np.array([[event.start.value for event in events], [event.end.value for event in events]]).T
    owners, names = pd.factorize(np.array([event.series for event in events], dtype=object))
    is_local = np.array([event.start.tz is None for event in events])
    return _Spans(nanoseconds // 10**9, is_local, owners, pd.Index(names, dtype=object))


def _in_utc(wall: np.ndarray, place: Place) -> np.ndarray:
    """As `Place.instant`, for an array of seconds."""
    if place.timezone is None:
        return wall
    stamps, is_first = pd.DatetimeIndex(wall.ravel().astype("datetime64[s]")), np.ones(wall.size, dtype=bool)
    instants = stamps.tz_localize(zone(place.timezone), ambiguous=is_first, nonexistent="shift_forward")
    return instants.as_unit("s").asi8.reshape(wall.shape)


def _on_clock(utc: np.ndarray, place: Place) -> np.ndarray:
    """The place's wall-clock times for an array of UTC times, both in seconds from 1970."""
    instants = pd.DatetimeIndex(utc.ravel().astype("datetime64[s]"), tz="UTC")
    return place.wall_clock(instants).as_unit("s").asi8.reshape(utc.shape)


@lru_cache(maxsize=_STAMPS_CACHED)
def _text(stamp: pd.Timestamp, _zone: object) -> str:
    """The zone is part of the cache's key, since the same instant in two zones compares as equal."""
    return stamp.isoformat()


def warn_of_unknown_series(events: Sequence[Event], series: Sequence[str]) -> None:
    if unknown := sorted({event.series for event in events if event.series} - set(series)):
        warn(f"data.events names {listing(unknown)}, which the data lacks.{suggestion(unknown[0], series)}")
