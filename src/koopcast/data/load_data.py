"""Load on a regular grid of instants."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY, describe
from koopcast.data.adjustments import Adjustment, Effects, effects_of
from koopcast.data.events import Event, Events
from koopcast.data.places import Place
from koopcast.data.provenance import Provenance
from koopcast.data.register_ends import RegisterEnds
from koopcast.data.steps import Steps
from koopcast.data.tree import Tree
from koopcast.data.units import ENERGY, REGISTER, measure_of
from koopcast.data.weather_records import Site, WeatherRecords
from koopcast.errors import KoopcastError

# The keys in the `attrs` of `to_frame()`, which hold `Provenance.read_settings` and `Provenance.has_inferences`.
READ_WITH = "koopcast.read_with"
HAS_INFERENCES = "koopcast.interpreted"
_TIME_UNIT = pd.date_range("2000-01-01", periods=1).unit  # the resolution that the installed pandas gives to stamps


class Rival(NamedTuple):
    """Someone else's forecast. Its series have the load's names, and its steps lie on the load's grid."""

    name: str
    forecast: "LoadData"  # the newest value of each step
    issues: pd.DataFrame | None = None  # as data/rival.py describes; None if nothing is known of when it was issued
    is_dated: bool = False  # whether its own table gave the times of issue


class LoadLimits(NamedTuple):
    """The load past which one series is at risk. None for no limit on that side."""

    upper: float | None
    lower: float | None


@dataclass(frozen=True, eq=False, repr=False)
class LoadData:
    """One or more load series, as `koopcast.read` returns them.

    Attributes
    ----------
    series : tuple of str
        The series' names.
    timestamps : DatetimeIndex of shape (steps,)
        The start of each interval, in UTC where the zone is known. `to_frame` gives local time.
    step : Timedelta
        The length of an interval.
    values : ndarray of shape (series, steps)
        The load, with NaN at gaps. Steps after the last reading are there for covariates that are known ahead.
    unit : str or None
        Such as ``"MW"``, if it is known.
    measure : {"power", "energy", "register"} or None
        What the readings were; None if nothing tells, and power is assumed. A register's `values` are its gains.
    notes : tuple of str
        What the reader assumed.
    """

    series: tuple[str, ...]
    places: tuple[Place, ...]  # [series]
    start: pd.Timestamp  # in UTC where the zone is known
    step: pd.Timedelta
    values: np.ndarray  # [series, time]
    covariate_names: tuple[str, ...]
    covariates: np.ndarray  # [1 or series, time, covariate]
    provenance: Provenance = field(default_factory=Provenance)
    unit: str | None = None
    coordinates: np.ndarray | None = None  # [series, longitude or latitude]
    events: tuple[Event, ...] | None = None  # None if no table of events was given
    rival: Rival | None = None
    weather: WeatherRecords | None = None  # `with_weather` fills in covariates from these records
    tree: Tree | None = None  # None unless the metadata gives parents
    measure: str | None = None
    register_ends: RegisterEnds = field(default_factory=dict)
    covariate_units: dict[str, str] = field(default_factory=dict)  # by covariate, if its header states a unit
    rival_input: pd.DataFrame | None = None  # the rival's values that a model may use, from data/rival_checks.py
    # Like `events`, each of these is None if no such table was given.
    adjustments: tuple[Adjustment, ...] | None = None
    limits: dict[str, LoadLimits] | None = None  # by series

    def __post_init__(self) -> None:
        if self.events:
            object.__setattr__(self, "events", Events.of(self.events))

    @property
    def is_energy(self) -> bool:
        """Whether each value is its interval's energy."""
        return (self.measure or measure_of(self.unit)) in (ENERGY, REGISTER)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader assumed."""
        return self.provenance.notes

    @property
    def stated_units(self) -> dict[str, str]:
        """`covariate_units`, with those of weather that was joined later."""
        return self.covariate_units | (self.weather.units if self.weather else {})

    @property
    def side_tables(self) -> dict[str, Any]:
        """The user's tables that are given whole, by field."""
        return {"events": self.events, "adjustments": self.adjustments, "limits": self.limits}

    def effects_of_adjustments(self) -> Effects | None:
        """None if no adjustment touches these rows."""
        return effects_of(self.adjustments or (), self.series, self.places, self.steps, self.tree)

    @property
    def read_settings(self) -> dict[str, Any]:
        """The settings that the load was read with, which a model remembers for later data."""
        return self.provenance.read_settings

    @cached_property
    def timestamps(self) -> pd.DatetimeIndex:
        return pd.date_range(self.start, periods=self.values.shape[1], freq=self.step, unit=_TIME_UNIT)

    @property
    def first_known(self) -> int:
        """The row of the first reading."""
        return int((~np.isnan(self.values)).any(axis=0).argmax())

    @cached_property
    def known_steps(self) -> int:
        """Rows up to and including the last reading."""
        known = np.flatnonzero(~np.isnan(self.values).all(axis=0))
        return int(known[-1]) + 1 if len(known) else 0

    @property
    def day(self) -> int:
        """Steps in a day."""
        return int(DAY // self.step)

    @property
    def first_step(self) -> int:
        """Steps from 1970 to the first row."""
        return int(self.start.timestamp() // self.step.total_seconds())

    @property
    def steps(self) -> Steps:
        return Steps(int(self.start.timestamp()), int(self.step.total_seconds()), self.values.shape[1])

    def with_weather(self, sites: Sequence[Site], by: float = math.inf) -> Self:
        """Fills in the covariates from the weather at each series' site, as it was known at the time `by`."""
        if (weather := self.weather) is None:
            return self
        steps, site_rows = self.steps, {site: position for position, site in enumerate(dict.fromkeys(sites))}
        known = np.full((len(site_rows), steps.size, len(self.covariate_names)), np.nan)
        for name in weather.variables:
            column = self.covariate_names.index(name)
            known[..., column] = [weather.best_known(site, name, steps, by) for site in site_rows]
        known = known if len(site_rows) == 1 else known[[site_rows[site] for site in sites]]
        return replace(self, covariates=np.where(np.isnan(self.covariates), known, self.covariates), weather=None)

    def digest(self) -> str:
        """A hash of all that a forecast could depend on."""
        described = [self.series, self.places, self.start, self.step, self.unit, self.measure, self.tree]
        described += [self.adjustments, self.limits]
        digest = hashlib.sha256(repr([described, self.weather and self.weather.digest()]).encode())
        for part in Events.of(self.events or ()).digest_parts():
            digest.update(part)
        rival = () if self.rival is None else (self.rival.forecast.values, self.rival.forecast.steps.starts[:1])
        if self.rival and self.rival.issues is not None:
            rival = (*rival, self.rival.issues[["issued", "value"]].to_numpy(dtype=float))
        for array in (self.values, self.covariates, *rival):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    def instant(self, row: int) -> pd.Timestamp:
        """The start of the row's interval."""
        return self.start + int(row) * self.step

    def label(self, row: int) -> str:
        """The row's timestamp as text, in the first series' local time."""
        return str(self.places[0].iso(pd.DatetimeIndex([self.instant(row)]))[0])

    def row(self, timestamp: object, key: str = "timestamp") -> int:
        """The row of a timestamp. A timestamp without an offset is read on the data's local clock."""
        try:
            instant = pd.Timestamp(str(timestamp))
            if instant.tz is None and self.start.tz is not None:
                if len({place.timezone for place in self.places}) > 1:
                    raise ValueError("the series are in several zones, so it needs an offset such as Z")
                instant = instant.tz_localize(self.places[0].local(self.timestamps[:1]).tz)
            elif instant.tz is not None and self.start.tz is None:
                raise ValueError("it has an offset and the data has no zone; set data.timezone")
            row, rest = divmod(instant - self.start, self.step)
        except Exception as error:  # pandas 2 raises pytz's own classes at a clock change
            raise KoopcastError(f"Cannot use {key}={timestamp}: {error}.") from None
        if rest:
            raise KoopcastError(
                f"{key}={timestamp} falls between the data's steps. The one before is {self.label(row)}."
            )
        return int(row)

    def rows(self, first: int, stop: int) -> Self:
        """Rows `first` to `stop`, empty where they reach outside the data."""
        return replace(
            self,
            provenance=self.provenance.for_part(),
            start=self.instant(first),
            values=_padded(self.values, first, stop),
            covariates=_padded(self.covariates, first, stop),
        )

    def until(self, stop: int) -> Self:
        """Drops the readings from row `stop` on.

        The covariates stay, except later observations of weather that has dated forecasts to take their place.
        """
        if stop >= self.known_steps:
            return self
        is_later, covariates = np.arange(self.values.shape[1]) >= stop, self.covariates
        if self.weather and self.weather.is_as_issued:
            covariates = np.where(
                is_later[:, None] & np.isin(self.covariate_names, self.weather.variables), np.nan, covariates
            )
        return replace(self, values=np.where(is_later, np.nan, self.values), covariates=covariates)

    def without_future(self, names: Sequence[str]) -> Self:
        """Drops these covariates' values after the last reading, so that newer weather can take their place."""
        is_future = np.arange(self.values.shape[1]) >= self.known_steps
        is_dropped = is_future[:, None] & np.isin(self.covariate_names, names)
        return replace(self, covariates=np.where(is_dropped, np.nan, self.covariates))

    def during(self, name: str) -> np.ndarray:
        """[1 or series, time]: whether an event of this name touches each step."""
        first, length, size = self.steps
        edges = range(first, first + size * length, length)
        return Events.of(self.events or ()).during(name, self.series, self.places, edges)

    def has_met(self, name: str) -> np.ndarray:
        """[series]: whether the series has readings both during an event of this name and outside such events."""
        known, during = ~np.isnan(self.values), self.during(name)
        return (known & during).any(axis=1) & (known & ~during).any(axis=1)

    def laid_on(self, other: "LoadData") -> np.ndarray:
        """This load's values for the series and steps of `other`, which is on the same grid. NaN where absent."""
        first = (other.start - self.start) // self.step
        values = _padded(self.values, first, first + other.values.shape[1])
        rows = np.array([self._positions.get(name, -1) for name in other.series])
        return np.where(rows[:, None] >= 0, values[rows], np.nan)

    def positions(self, names: Sequence[str]) -> np.ndarray:
        """The position of each named series."""
        return np.array([self._positions[name] for name in names], dtype=np.int64)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.series)}

    def with_empty(self, places: dict[str, Place]) -> Self:
        """Adds these series, with no readings."""

        def longer(array: np.ndarray) -> np.ndarray:
            return np.concatenate([array, np.full((len(places), *array.shape[1:]), np.nan)])

        return replace(
            self,
            series=(*self.series, *places),
            places=(*self.places, *places.values()),
            values=longer(self.values),
            covariates=self.covariates if len(self.covariates) == 1 else longer(self.covariates),
            coordinates=None if self.coordinates is None else longer(self.coordinates),
        )

    def take(self, positions: Sequence[int] | np.ndarray) -> Self:
        """The series at these positions."""
        chosen = list(positions)
        return replace(
            self,
            provenance=self.provenance.for_part(),
            series=tuple(self.series[position] for position in chosen),
            places=tuple(self.places[position] for position in chosen),
            values=self.values[chosen],
            coordinates=None if self.coordinates is None else self.coordinates[chosen],
            covariates=self.covariates if len(self.covariates) == 1 else self.covariates[chosen],
        )

    def to_frame(self) -> pd.DataFrame:
        """A long table: `series, timestamp, load`, then the covariates."""
        table = self.table(as_text=False)
        table.attrs[READ_WITH] = dict(self.read_settings)
        table.attrs[HAS_INFERENCES] = self.provenance.has_inferences
        return table

    def table(self, as_text: bool) -> pd.DataFrame:
        """The table of `to_frame`. With `as_text`, its timestamps are local ISO text."""
        if self.weather:
            return self.with_weather([self.weather.equal_weight_site(name) for name in self.series]).table(as_text)
        columns = {
            "series": np.repeat(np.array(self.series, dtype=object), self.values.shape[1]),
            "timestamp": stamp_column(self.places, self.timestamps, as_text),
            "load": self.values.ravel(),
        }
        for position, name in enumerate(self.covariate_names):
            header = f"{name}_covariate" if name in columns else name
            columns[header] = np.broadcast_to(self.covariates[..., position], self.values.shape).ravel()
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        gaps = int(np.isnan(self.values[:, : self.known_steps]).sum())
        names = repr(self.series[0]) if len(self.series) == 1 else f"{len(self.series)} series"
        return f"{names}, every {describe(self.step)} from {self.label(0)} to {self.label(self.known_steps - 1)}" + (
            f", {gaps:,} missing" if gaps else ""
        )


def tables_in_force(held: LoadData, new: LoadData) -> dict[str, Any]:
    """Each side table of `new`, or that of `held` where `new` was given none."""
    return {key: held.side_tables[key] if table is None else table for key, table in new.side_tables.items()}


def without_side_tables(load: LoadData) -> LoadData:
    return replace(load, **dict.fromkeys(load.side_tables))  # type: ignore[arg-type]


def stamp_column(places: Sequence[Place], instants: pd.DatetimeIndex, as_text: bool) -> np.ndarray | pd.Index:
    """`instants` once for each place: as local ISO text, or as datetimes (in UTC if zones differ)."""
    if as_text:
        texts = {place: place.iso(instants) for place in set(places)}
        return np.concatenate([texts[place] for place in places])
    if len({place.timezone for place in places}) == 1:
        instants = places[0].local(instants)
    return instants[np.tile(np.arange(len(instants)), len(places))]


def _padded(array: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Rows `first` to `stop` of the time axis, with NaN for those outside the array."""
    if first >= 0 and stop <= array.shape[1]:
        return array[:, first:stop]
    padded = np.full((array.shape[0], stop - first, *array.shape[2:]), np.nan)
    low, high = max(first, 0), min(stop, array.shape[1])
    if low < high:
        padded[:, low - first : high - first] = array[:, low:high]
    return padded
