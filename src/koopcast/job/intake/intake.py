"""One pass over a job's sources."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config, durations
from koopcast.config.durations import DAY
from koopcast.config.names import as_names
from koopcast.data.forecast_request import STALE_DAYS
from koopcast.data.history_length import SILENT_DAYS
from koopcast.data.load_data import LoadData, Rival
from koopcast.data.places import Place
from koopcast.data.weather_records import WeatherRecords
from koopcast.errors import KoopcastError
from koopcast.job.causes import Cause, surviving
from koopcast.job.intake import weather as new_weather
from koopcast.job.intake.feeds import Bookmark, Feed
from koopcast.job.intake.readings import joined_readings, laid_over, read_readings, remembered_settings, until_issue
from koopcast.job.intake.whole_tables import WholeTables
from koopcast.job.settings import JobSettings
from koopcast.job.store.description import Description
from koopcast.job.store.frames import changed_values
from koopcast.job.store.store import Store
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.events import read_events
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.sources import OpenedTables
from koopcast.reading.read import with_covariates
from koopcast.reading.remembered import RIVAL_COLUMN, SOURCE_KEYS, WEATHER_VARIABLES, suited_to
from koopcast.reading.rival import name_of, names_a_table, rival_column
from koopcast.reading.stages import ReaderOptions, rival_of
from koopcast.reading.table import Findings, ReadSettings
from koopcast.weather.need import WeatherNeed
from koopcast.weather.providers import provider_named

BOOKMARKS = "bookmarks.json"
_RECENT_SECONDS = 84 * 86400  # a run loads this much of the store: a little more than the default model holds
_LONGEST_WEATHER_FORECAST = 17 * DAY


@dataclass(frozen=True)
class Bookmarks:
    settings: str = ""  # a digest of the settings that the sources were read with
    sources: dict[str, Bookmark] = field(default_factory=dict)  # by key


class Intake:
    """Call `take_readings`, then any of the other `take_` methods. Nothing is written until `keep`.

    `load` then holds the new data over the store's: its last weeks, or all of it if `is_whole`.
    """

    issue: pd.Timestamp
    load: LoadData
    bookmarks: Bookmarks

    def __init__(self, config: Config, store: Store, is_whole: bool = False) -> None:
        self.config, self.settings, self.store = config, JobSettings.of(config), store
        self.causes: list[Cause] = []
        self.notes: list[str] = []
        self.data = {key: value for key, value in config["data"].items() if value is not None}
        provider = provider_named(self.data.get("weather"))
        self.covariates = as_names(self.data.get("covariates")) or (provider.usual_variables if provider else ())
        self.weather_has_own_dates = bool(store.description and store.description.weather_has_own_dates)
        self._tables = WholeTables(store, self.data, self.causes)
        self._set_aside: list[LoadData] = []
        self._load_tables: list[OpenedTables] = []
        end = store.inputs.readings.last_time()
        self._first = None if is_whole or end is None else end - _RECENT_SECONDS
        self._stored = self._from_store()

    def take_readings(self, issue_of: Callable[[LoadData], pd.Timestamp]) -> None:
        """`issue_of` gives the time of issue, from the newest readings that there are. Later ones are left for later."""
        self._metadata = self._tables.read("metadata", self._checked_metadata)
        self._events = self._tables.read("events", self._checked_events)
        self._start_bookmarks()
        feed, pieces = self._new_readings()
        newest = [one for one in (self._stored, *pieces) if one is not None]
        self.issue = issue_of(max(newest, key=lambda one: one.instant(one.known_steps)))
        self._reach_back(min(piece.steps.first for piece in pieces) if pieces else None)
        load, failures = self._stored and self._with_events(self._stored), len(self.causes)
        for piece in pieces:
            with surviving(self.causes, "The new readings are not used."):
                load = self._joined(load, until_issue(piece, self.issue, self._reach), feed)
        if load is None or not load.known_steps:
            first = f" The first is at {newest[0].label(newest[0].first_known)}." if newest else ""
            raise KoopcastError(f"There are no readings from before the time of issue.{first}")
        self.load = self._with_events(load)
        if pieces and not any(cause.series is None and cause.widens for cause in self.causes[failures:]):
            is_all_taken = all(piece.instant(piece.known_steps) <= self.issue for piece in pieces)
            self.bookmarks.sources["path"] = feed.bookmark(self._read_until(), is_all_taken)

    def take_weather(self, need: Callable[[LoadData], WeatherNeed]) -> None:
        """Takes `data.future` and `data.weather`. `need` says what to fetch, if the weather is a provider's."""
        for key in (key for key in ("future", "weather") if key in self.data):
            with surviving(self.causes, f"data.{key} is not used, and what it gave earlier stands in."):
                self._take_covariates(key, need)

    def take_rival(self) -> None:
        if (source := self.data.get("rival")) is None:
            self.load = replace(self.load, rival=None)
            return
        with surviving(self.causes, "data.rival is not used.", widens=False):
            for rival in self._new_rivals(str(source)):
                self._reach_back(rival.forecast.steps.first)
                forecast, held = until_issue(rival.forecast, self.issue + self._reach, 0 * DAY), self.load.rival
                forecast = laid_over(held.forecast, forecast) if held else forecast
                self.load = replace(self.load, rival=Rival(rival.name, forecast))

    def keep(self) -> None:
        """Writes what is new to the store. The bookmarks are written later, with the forecast's record."""
        self.store.inputs.keep(self._stored, self._without_expired(self.load), self._set_aside)
        self._tables.keep()
        self.store.describe(Description.of(self.load, self.store.description, self.weather_has_own_dates))

    def load_since(self, first: int | None) -> LoadData:
        """`load`, reaching back to the time `first` at least. None is for all that the store holds."""
        self._reach_back(-(2**40) if first is None else first)
        return self.load

    @property
    def counts(self) -> dict[str, int]:
        """How many readings are new, and how many correct earlier ones."""
        old = self._stored.laid_on(self.load) if self._stored else np.full(self.load.values.shape, np.nan)
        is_changed = ~np.isnan(self.load.values) & (self.load.values != old)
        corrections = int((is_changed & ~np.isnan(old)).sum())
        return {"new_readings": int(is_changed.sum()) - corrections, "corrections": corrections}

    def read_in_full_next_time(self) -> None:
        self.bookmarks = replace(self.bookmarks, settings="")

    def bookmarks_as_json(self) -> dict[str, Any]:
        return asdict(self.bookmarks)

    # The store's side.

    def _from_store(self) -> LoadData | None:
        if (description := self.store.description) is None:
            return None
        load = self.store.inputs.load(description, self.covariates, self._first)
        has_weather = load is not None and ("weather" in self.data or "future" in self.data)
        weather = self.store.inputs.weather(description, self.covariates, self._first) if has_weather else None
        return load and replace(load, weather=weather)

    def _reach_back(self, first: int | None) -> None:
        """Loads more of the store if need be, so that new data from the time `first` on can be compared with it."""
        if first is None or self._first is None or first >= self._first:
            return
        self._first = first
        self._stored = stored = self._from_store()
        if stored is not None and hasattr(self, "load"):
            load, rivals = self.load, [one for one in (stored.rival, self.load.rival) if one]
            self.load = replace(
                laid_over(stored, load),
                events=load.events,
                weather=load.weather.over(stored.weather)
                if load.weather and stored.weather
                else load.weather or stored.weather,
                rival=Rival(rivals[-1].name, laid_over(rivals[0].forecast, rivals[-1].forecast)) if rivals else None,
            )

    def _without_expired(self, load: LoadData) -> LoadData:
        """Leaves out what the store would delete again at once."""
        first = {kind: span and int((self.issue - span).timestamp()) for kind, span in self.settings.keep.items()}
        if first["weather"] and load.weather:
            load = replace(load, weather=load.weather.since(first["weather"]))
        if first["readings"] and (row := min(load.steps.row(first["readings"]), load.known_steps - 1)) > 0:
            rival = load.rival and load.rival._replace(forecast=_from_time(load.rival.forecast, load.instant(row)))
            load = replace(_from_time(load, load.instant(row)), rival=rival)
        return load

    # The sources' side.

    def _start_bookmarks(self) -> None:
        """Sources are read in full again if their settings have changed, or if part of the store is lost."""
        digest = hashlib.sha256(json.dumps([self.data, self._tables.digest()], default=str).encode()).hexdigest()[:16]
        earlier = self.store.read_state(BOOKMARKS, Bookmarks) or Bookmarks()
        is_current = earlier.settings == digest and self._stored is not None and not self.store.damaged
        # A source that has been read before stays known as such, which lets more of its cells be bad.
        afresh = {key: Bookmark(-(2**33), {}, bookmark.faults) for key, bookmark in earlier.sources.items()}
        self.bookmarks = Bookmarks(digest, earlier.sources if is_current else afresh)

    def _feed(self, key: str, in_full: bool = False) -> Feed:
        earlier, source = self.bookmarks.sources.get(key, Bookmark()), str(self.data[key])
        rows = DatabaseSource.of(source, self.data.get("query") if key == "path" else None)
        if rows and (earlier.read_until or 0) > 0 and not in_full:
            since = pd.Timestamp(earlier.read_until, unit="s") - self.settings.corrections
            time = self.store.description.time_columns if self.store.description and key == "path" else ()
            rows = replace(
                rows, since=since, time=as_names(self.data.get("time") if key == "path" else None) or tuple(time)
            )
        encoding = None if key == "weather" else self.data.get("encoding")
        settings = ReadSettings(encoding=encoding, sheet=self.data.get("sheet") if key == "path" else None)
        return Feed(f"data.{key}", rows or source, earlier, self.causes, self.notes, settings, widens=key != "rival")

    def _new_readings(self) -> tuple[Feed, list[LoadData]]:
        description, feed = self.store.description, self._feed("path")

        def parse(tables: OpenedTables) -> LoadData:
            load = read_readings(tables, self._how_to_read, self._remembered(tables), description)
            self._load_tables.append(tables)
            return load

        if self._stored is None:  # there is nothing to fall back on
            if not (pieces := feed.read(parse)):
                raise KoopcastError(self.causes[-1].text)
            return feed, pieces
        pieces = []
        with surviving(self.causes, "data.path gave no readings."):
            pieces = feed.read(parse)
            is_partial = isinstance(feed.source, DatabaseSource) and feed.source.since is not None
            if is_partial and not set(pieces[0].series) <= set(self._stored.series):
                self._load_tables.clear()
                feed = self._feed("path", in_full=True)  # a new series may come with its whole history
                pieces = feed.read(parse)
        return feed, pieces

    @property
    def _how_to_read(self) -> dict[str, Any]:
        settings = {key: value for key, value in self.data.items() if key not in SOURCE_KEYS}
        return settings | {"covariates": list(self.covariates), "metadata": self._metadata}

    def _remembered(self, tables: OpenedTables) -> dict[str, Any]:
        may_lack_covariates = "weather" in self.data or self._stored is not None
        remembered = remembered_settings(self.store.description, self.covariates if may_lack_covariates else ())
        return remembered | ({RIVAL_COLUMN: column} if (column := rival_column(tables, self.data.get("rival"))) else {})

    def _joined(self, held: LoadData | None, new: LoadData, feed: Feed) -> LoadData:
        load, off_scale, set_aside = joined_readings(held, new)
        self.notes += load.notes
        if off_scale and set_aside:
            self._set_aside.append(set_aside)
            text = f"Some readings are on another scale, and are set aside: {off_scale.finding}. {off_scale.advice}"
            feed.report(Cause(text, tuple(off_scale.reasons)), changed_values(None, set_aside, "value"))
        return load

    def _read_until(self) -> int:
        """Where the readings end, in the series that lags the most and has not ended."""
        load = self.load
        is_known = ~np.isnan(load.values[:, max(load.known_steps - SILENT_DAYS * load.day, 0) : load.known_steps])
        lag = int(is_known[:, ::-1].argmax(axis=1).max())
        return int(load.instant(load.known_steps - lag).timestamp())

    @property
    def _reach(self) -> pd.Timedelta:
        """How far past the issue covariates are kept: as far as a later forecast could need them, if their feed stops."""
        horizon = durations.parse(self.config["horizon"], "horizon")
        wanted = (self.config["days"][1] + 1) * DAY if self.config["days"] else horizon
        wanted = pd.Timedelta(hours=wanted) if isinstance(wanted, int) else wanted  # a step is an hour at most
        return pd.Timedelta(min(max(wanted + STALE_DAYS * DAY, _LONGEST_WEATHER_FORECAST), 400 * DAY))

    def _take_covariates(self, key: str, need: Callable[[LoadData], WeatherNeed]) -> None:
        is_fetched = key == "weather" and provider_named(self.data[key]) is not None
        if is_fetched and self.load.weather is None:
            self.load_since(None)  # the weather of the whole history is still to be fetched
        held, feed = self.load.weather, self._feed(key)
        arguments = self._remembered(OpenedTables()) | self._how_to_read | {"weather_url": self.data.get("weather_url")}
        arguments |= {WEATHER_NEED: need, WEATHER_VARIABLES: held.variables if held else ()}

        def parse(source: OpenedTables | str) -> LoadData:
            return with_covariates(self.load, arguments | {key: source})

        is_all_taken = True
        for read in [parse(self.data[key])] if is_fetched else feed.read(parse):
            self.notes += read.notes
            if key == "future":
                reach = (self.issue + self._reach - read.start) // read.step
                read_ahead = read.rows(0, max(min(reach, read.steps.size), self.load.steps.size))
                self.load = replace(self.load, values=read_ahead.values, covariates=read_ahead.covariates)
                is_all_taken &= reach >= read.steps.size
            if read.weather:
                since = feed.source.since if isinstance(feed.source, DatabaseSource) else None
                self._join_weather(
                    read.weather if since is None else new_weather.issued_since(read.weather, int(since.timestamp())),
                    feed,
                )
                is_all_taken &= not new_weather.has_later_weather(read.weather, self.issue)
        self.bookmarks.sources[key] = feed.bookmark(self._read_until(), is_all_taken)

    def _join_weather(self, new: WeatherRecords, feed: Feed) -> None:
        self.weather_has_own_dates = new.is_as_issued
        new = new_weather.as_known_at(new, self.load.weather, self.issue, self._reach)
        times = [
            time
            for record in new.records.values()
            for time in (record.first, *(one.issued for one in record.issues[:1]))
        ]
        if not np.isfinite(min(times)):
            return
        self._reach_back(int(min(times)))
        weather, errors = new_weather.joined_records(self.load.weather, new)
        self.causes += [Cause(f"Part of {feed.key} is not used. {error}") for error in errors[:3]]
        variables = tuple(name for name in self.covariates if name in weather.variables)
        self.load = replace(self.load, weather=replace(weather, variables=variables))

    def _new_rivals(self, source: str) -> list[Rival]:
        def parse(load_tables: OpenedTables, rival: object) -> Rival:
            arguments = (
                suited_to(load_tables[0], self._remembered(load_tables))
                if load_tables
                else self._remembered(load_tables)
            )
            return rival_of(
                self.load, load_tables, arguments | self._how_to_read | {"rival": rival}, Findings(), ReaderOptions()
            )

        if in_columns := [tables for tables in self._load_tables if rival_column(tables, source)]:
            return [parse(tables, source) for tables in in_columns]
        description = self.store.description
        if (
            not (self._load_tables or names_a_table(source))
            and description
            and RIVAL_COLUMN in description.read_settings
        ):
            return []  # it is a column of the load's table, which gave nothing new
        feed = self._feed("rival")
        rivals = feed.read(lambda tables: parse(OpenedTables(), tables))
        is_all_taken = all(one.forecast.instant(one.forecast.known_steps) <= self.issue + self._reach for one in rivals)
        self.bookmarks.sources["rival"] = feed.bookmark(self._read_until(), is_all_taken)
        return [one._replace(name=name_of(source) or one.name) if one.name == "rival" else one for one in rivals]

    def _checked_metadata(self, tables: OpenedTables) -> None:
        metadata, series = (
            Metadata(tables, Place(self.data.get("timezone"))),
            self._stored.series if self._stored else (),
        )
        for name in series:
            metadata.place(name)
        metadata.tree(series, False, Findings())

    def _checked_events(self, tables: OpenedTables) -> None:
        if self._stored is not None:
            read_events(tables, self._stored.read_settings, self._stored)

    def _with_events(self, load: LoadData) -> LoadData:
        if self._events is None:
            return replace(load, events=None)
        return replace(load, events=read_events(self._events, load.read_settings, load))


def _from_time(load: LoadData, first: pd.Timestamp) -> LoadData:
    row = int(np.clip((first - load.start) // load.step, 0, load.steps.size - 1))
    return load.rows(row, load.steps.size)
