"""One pass over a job's sources."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config, durations
from koopcast.config.durations import DAY
from koopcast.config.names import as_names
from koopcast.config.questions import check_scenario_covariates
from koopcast.data.cleaning import cleaner
from koopcast.data.forecast_request import STALE_DAYS
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData, Rival, without_side_tables
from koopcast.data.named_series import without_unknown_series
from koopcast.data.places import Place
from koopcast.data.rival import latest_on, table_of
from koopcast.data.weather_records import WeatherRecords
from koopcast.errors import KoopcastError
from koopcast.job.causes import Cause, surviving
from koopcast.job.intake import weather as new_weather
from koopcast.job.intake.feeds import Feed
from koopcast.job.intake.held_data import HeldData, HeldSpan, rival_over
from koopcast.job.intake.readings import (
    joined_readings,
    laid_over,
    read_readings,
    remembered_settings,
    until_issue,
    with_covariates_of,
    without_misdated,
)
from koopcast.job.intake.sources import Delivery, Sources
from koopcast.job.intake.whole_tables import WholeTables
from koopcast.job.settings import JobSettings
from koopcast.job.store.frames import changed_values
from koopcast.job.store.store import Store
from koopcast.monitoring.other_unit import off_scale
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.formats.sources import OpenedTables
from koopcast.reading.provenance import with_provenance
from koopcast.reading.read import with_covariates
from koopcast.reading.remembered import RIVAL_COLUMN, SOURCE_KEYS, USUAL_STATIONS, WEATHER_VARIABLES
from koopcast.reading.rival import name_of, names_a_table, rival_column
from koopcast.reading.side_tables import READERS, with_side_tables
from koopcast.reading.stages import ReaderOptions, rival_of
from koopcast.reading.table import Findings
from koopcast.weather.forecast_need import forecast_need, update_need
from koopcast.weather.need import WeatherNeed
from koopcast.weather.providers import provider_named

_REVISED_DAYS = 7  # a provider replaces its first estimates of the weather within about this many days
_LONGEST_WEATHER_FORECAST = 17 * DAY
_LONGEST_REACH = 400 * DAY  # more than the longest horizon


class Intake:
    """Call `take_readings`, and then any of the other `take_` methods. Nothing is written until `keep`.

    `load` then holds the stored data with the new. It covers the `span` or more. A shard gets a `delivery`.
    """

    issue: pd.Timestamp

    def __init__(
        self, config: Config, store: Store, span: HeldSpan = "recent", delivery: Delivery | None = None
    ) -> None:
        self.settings = JobSettings.of(config)
        self.causes: list[Cause] = []
        self.notes: list[str] = []
        self.unfinished: set[str] = set()  # the keys of the sources that have more for a later run
        self.store, self._config, self._reach = store, config, _reach(config)
        self._cleaner = cleaner.for_scoring(config["cleaning"])
        data, provider = config["data"], provider_named(config["data"]["weather"])
        if delivery:
            unread = (key for key in SOURCE_KEYS if not (provider and key.startswith("weather")))
            data = data | dict.fromkeys(unread) | delivery.tables | delivery.reading
        self._data = data = {key: value for key, value in data.items() if value is not None}
        self.covariates = as_names(data.get("covariates")) or (provider.usual_variables if provider else ())
        check_scenario_covariates(config["scenarios"], self.covariates)
        self.held = HeldData(store, self.covariates, "weather" in data or "future" in data, span)
        self._tables = WholeTables(store, data, self.causes)
        self._metadata = self._tables.read("metadata", self._check_metadata)
        self._side_tables = {key: self._tables.read(key, partial(self._check_side_table, key)) for key in READERS}
        self.sources = Sources(
            store, data, self._tables.hashes, self.settings.corrections, self.causes, self.notes, delivery
        )
        self._load_tables: list[OpenedTables] = []  # those that were read, which may hold the rival too

    @property
    def load(self) -> LoadData:
        assert self.held.load is not None
        return self.held.load

    def load_since(self, first: pd.Timestamp | None) -> LoadData:
        """`load`, reaching back to `first` at least. None is for all that the store holds."""
        self.held.reach_back(None if first is None else int(first.timestamp()))
        return self.load

    @property
    def read_until(self) -> int:
        """The end of the readings of the series that is furthest behind, and has not ended. In seconds from 1970."""
        load = self.load
        is_known = ~np.isnan(load.values[:, max(load.known_steps - SILENT_DAYS * load.day, 0) : load.known_steps])
        return int(load.instant(load.known_steps - int(is_known[:, ::-1].argmax(axis=1).max())).timestamp())

    def newest_readings(self) -> LoadData:
        """The stored readings and the new ones, unchecked. Call it in place of `take_readings`."""
        known = [one for one in (self.held.stored, *self._new_readings()[1]) if one is not None]
        return reduce(
            laid_over, (one for one in known if (one.step, one.start.tz) == (known[0].step, known[0].start.tz))
        )

    def need_of_a_run(self, load: LoadData) -> WeatherNeed:
        """What to fetch from a weather provider: at first the whole history, and later what the store lacks."""
        config, held = self._config | {"issued": self.issue.isoformat()}, self.load
        if held.weather is None:
            return forecast_need(config, load)
        observed_until = min(record.observed.starts.max(initial=0) for record in held.weather.records.values())
        first = min(held.steps.row(observed_until), held.known_steps - 1) - _REVISED_DAYS * held.day
        return update_need(config, held.rows(max(first, 0), held.steps.size), load)

    def take_readings(self, issue_of: Callable[[LoadData], pd.Timestamp]) -> None:
        """`issue_of` gives the time of issue, from the load with the newest readings. Later readings are not taken."""
        feed, pieces = self._new_readings()
        known = [one for one in (self.held.stored, *pieces) if one is not None]
        self.issue = issue_of(max(known, key=lambda one: one.instant(one.known_steps).timestamp()))
        if pieces:
            self.held.reach_back(min(piece.steps.first for piece in pieces))
        load = self.held.load and self._with_side_tables(self.held.load)
        for piece in pieces:
            with surviving(self.causes, f"The new readings from {piece.label(piece.first_known)} on are not used."):
                load = self._joined(load, until_issue(piece, self.issue, self._reach), feed)
        if load is None or not load.known_steps:
            first = known[0].label(known[0].first_known)
            raise KoopcastError(f"The time of issue is before the first reading, at {first}. Give a later time.")
        self.held.load = self._without_unknown_series(self._with_side_tables(load))
        if pieces:
            self._mark(feed, all(piece.instant(piece.known_steps) <= self.issue for piece in pieces))

    def take_weather(self, need: Callable[[LoadData], WeatherNeed]) -> None:
        """Takes `data.future` and `data.weather`. `need` says what to fetch, if the weather is a provider's."""
        for key in (key for key in ("future", "weather") if key in self._data):
            with surviving(self.causes, f"data.{key} is not used, so the job uses the values from earlier runs."):
                self._take_covariates(key, need)

    def take_rival(self) -> None:
        if "rival" not in self._data:
            self.held.load = replace(self.load, rival=None)
            return
        with surviving(self.causes, "data.rival is not used.", widens=False):
            for rival in self._new_rivals(str(self._data["rival"])):
                forecast, issues = rival.forecast, rival.issues
                self.held.reach_back(forecast.steps.first)
                if (held := self.load.rival) and (found := off_scale(held.forecast, forecast, 0, {})):
                    self.causes.append(Cause(f"Part of data.rival is on another scale: {found.finding}.", widens=False))
                    forecast = found.rest
                forecast = until_issue(forecast, self.issue + self._reach, 0 * DAY)
                if issues is not None:
                    issues = issues[issues["issued"] <= self.issue.timestamp()]
                    issues = issues.merge(table_of(forecast)[["series", "time"]])
                    forecast = replace(forecast, values=latest_on(issues, forecast))
                rival = rival_over(self.load.rival, rival._replace(forecast=forecast, issues=issues), self.issue)
                self.held.load = replace(self.load, rival=rival)

    def keep(self) -> None:
        """Writes what is new to the store. The bookmarks of `sources` are written later, with the run's record."""
        self._tables.keep()
        self.held.keep(self.settings)

    def _new_readings(self) -> tuple[Feed, list[LoadData]]:
        feed, stored, pieces = self.sources.feed("path"), self.held.stored, list[LoadData]()

        def parse(tables: OpenedTables) -> LoadData:
            load = read_readings(tables, self._given, self._remembered(tables), self.store.description)
            self._load_tables.append(tables)
            return load

        if stored is None:  # there is nothing to fall back on
            if not (pieces := feed.read(parse)):
                raise KoopcastError(self.causes[-1].text if self.causes else "There are no readings yet.")
            return feed, pieces
        with surviving(self.causes, "data.path gave no readings."):
            pieces = feed.read(parse)
            if feed.since is not None and _has_a_newcomer(pieces[0], stored, feed.since):
                feed = self.sources.feed("path", in_full=True)  # it may have brought readings from before the window
                pieces = feed.read(parse)
        return feed, pieces

    def _joined(self, held: LoadData | None, new: LoadData, feed: Feed) -> LoadData:
        load, refusals = joined_readings(held, new, self._cleaner)
        load = without_misdated(load)
        self.notes += load.notes
        for text, readings in refusals:
            self.held.set_aside.append(readings)
            rows = changed_values(None, readings, "value")
            feed.report(Cause(text, tuple(rows["series"].unique())), rows)
        return load

    def _take_covariates(self, key: str, need: Callable[[LoadData], WeatherNeed]) -> None:
        is_fetched = key == "weather" and provider_named(self._data[key]) is not None
        if is_fetched and self.load.weather is None:
            self.load_since(None)  # the weather of the whole history is still to be fetched
        held, feed, is_all_taken = self.load.weather, self.sources.feed(key), True
        arguments = (
            self._remembered() | self._given | {"weather_url": self._data.get("weather_url"), WEATHER_NEED: need}
        )
        arguments |= {WEATHER_VARIABLES: held.variables, USUAL_STATIONS: held.stations} if held else {}

        def parse(source: OpenedTables | str) -> LoadData:
            return with_covariates(self.load, arguments | {key: source})

        for read in [parse(self._data[key])] if is_fetched else feed.read(parse):
            self.notes += read.notes
            self.held.load = with_provenance(self.load, read_settings=read.read_settings)
            if key == "future":
                is_all_taken &= read.instant(read.steps.size) <= self.issue + self._reach
                self.held.load = with_covariates_of(self.load, until_issue(read, self.issue, self._reach))
            if read.weather:
                is_all_taken &= not new_weather.has_later_weather(read.weather, self.issue)
                self._join_weather(new_weather.issued_since(read.weather, feed.since), key)
        self._mark(feed, is_all_taken)

    def _join_weather(self, new: WeatherRecords, key: str) -> None:
        self.held.weather_has_issue_times = new.is_as_issued
        new = new_weather.as_known_at(new, self.load.weather, self.issue, self._reach)
        if (first := new_weather.first_time(new)) is None:
            return
        self.held.reach_back(first)
        weather, errors = new_weather.joined_records(self.load.weather, new)
        self.causes += [Cause(f"Part of data.{key} is not used. {error}") for error in errors[:3]]
        variables = tuple(name for name in self.covariates if name in weather.variables)
        self.held.load = replace(self.load, weather=replace(weather, variables=variables))

    def _new_rivals(self, source: str) -> list[Rival]:
        def parse(load_tables: OpenedTables, rival: object) -> Rival:
            arguments = self._remembered() | self._given | {"rival": rival}
            return rival_of(self.load, load_tables, arguments, Findings(), ReaderOptions())

        if with_the_column := [tables for tables in self._load_tables if rival_column(tables, source)]:
            return [parse(tables, source) for tables in with_the_column]
        if not names_a_table(source) and RIVAL_COLUMN in self.load.read_settings:
            if self._load_tables:
                raise KoopcastError(f"The new readings have no column {source!r}.")
            return []
        feed = self.sources.feed("rival")
        rivals = feed.read(lambda tables: parse(OpenedTables(), tables))
        self._mark(feed, all(map(self._is_all_taken, rivals)))
        return [one._replace(name=name_of(source) or one.name) if one.name == "rival" else one for one in rivals]

    def _is_all_taken(self, rival: Rival) -> bool:
        """Whether a later run would find nothing more in the same table."""
        is_within_reach = rival.forecast.instant(rival.forecast.known_steps) <= self.issue + self._reach
        return is_within_reach and (rival.issues is None or rival.issues["issued"].max() <= self.issue.timestamp())

    def _mark(self, feed: Feed, is_all_taken: bool) -> None:
        self.sources.bookmarks[feed.key] = feed.bookmark(self.read_until, is_all_taken)
        self.unfinished |= set() if is_all_taken else {feed.key}

    @property
    def _given(self) -> dict[str, Any]:
        """The user's settings for how to read a table."""
        settings = {key: value for key, value in self._data.items() if key not in SOURCE_KEYS}
        return settings | {"covariates": list(self.covariates), "metadata": self._metadata}

    def _remembered(self, load_tables: OpenedTables | None = None) -> dict[str, Any]:
        may_lack_covariates = "weather" in self._data or self.held.stored is not None
        remembered = remembered_settings(self.store.description, self.covariates if may_lack_covariates else ())
        column = rival_column(load_tables or [], self._data.get("rival"))
        return remembered | ({RIVAL_COLUMN: column} if column else {})

    def _check_metadata(self, tables: OpenedTables) -> None:
        metadata = Metadata(tables, Place(self._data.get("timezone")))
        series = self.held.stored.series if self.held.stored else ()
        for name in series:
            metadata.place(name)
        metadata.tree(series, False, Findings())

    def _check_side_table(self, key: str, tables: OpenedTables) -> None:
        if (stored := self.held.stored) is not None:
            READERS[key](tables, stored.read_settings, stored)

    def _with_side_tables(self, load: LoadData) -> LoadData:
        return with_side_tables(without_side_tables(load), self._side_tables, load.read_settings)

    def _without_unknown_series(self, load: LoadData) -> LoadData:
        """A row for an unknown series stops a first run. Later, it costs only that row, and degrades the run."""
        load, faults = without_unknown_series(load)
        if faults and self.store.description is None:
            raise KoopcastError(faults[0])
        self.causes += [Cause(f"{fault} Until then, they are not used.", widens=False) for fault in faults]
        return load


def _has_a_newcomer(new: LoadData, stored: LoadData, since: pd.Timestamp) -> bool:
    """Whether a series has readings in `new`, and none in the store from `since` on: it is new, or has come back."""
    recent = stored.values[:, max(stored.steps.row(since.timestamp()), 0) :]
    return not set(compress(new.series, ~np.isnan(new.values).all(axis=1))) <= set(
        compress(stored.series, ~np.isnan(recent).all(axis=1))
    )


def _reach(config: Config) -> pd.Timedelta:
    """How far past an issue covariates are kept: as far as a later forecast may need them, if their feed stops."""
    wanted = (config["days"][1] + 1) * DAY if config["days"] else durations.parse(config["horizon"], "horizon")
    days = wanted / 24 if isinstance(wanted, int) else wanted / DAY  # a step is an hour at most
    return pd.Timedelta(max(min(days + STALE_DAYS, _LONGEST_REACH / DAY) * DAY, _LONGEST_WEATHER_FORECAST))
