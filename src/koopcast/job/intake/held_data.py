"""The part of the store that a run has loaded, with what the run has laid over it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData, Rival
from koopcast.data.rival import issues_of, joined_issues, rival_since
from koopcast.job.intake.readings import laid_over
from koopcast.job.settings import JobSettings
from koopcast.job.store.description import Description
from koopcast.job.store.store import Store

HeldSpan = Literal["last day", "recent", "whole"]
_SECONDS = {"last day": 86400, "recent": 84 * 86400}  # "recent" is a little more than the default model holds


class HeldData:
    """`stored` is what the store has, and `load` is that with the new data. Both are None while the store is empty."""

    def __init__(self, store: Store, covariates: Sequence[str], has_weather: bool, span: HeldSpan) -> None:
        self._store, self._covariates, self._has_weather = store, covariates, has_weather
        end = store.inputs.readings.last_time()
        self._first = None if span == "whole" or end is None else end - _SECONDS[span]
        self.load = self.stored = self._from_store()
        self.set_aside: list[LoadData] = []  # readings on another scale, and corrections that look faulty
        self.weather_has_issue_times = bool(store.description and store.description.weather_has_issue_times)

    def reach_back(self, first: int | None) -> None:
        """Loads the store from the time `first` on, in seconds from 1970, or all of it for None."""
        if self._first is None or (first is not None and first >= self._first):
            return
        self._first = first
        is_unchanged, new = self.load is self.stored, self.load
        self.stored = old = self._from_store()
        if is_unchanged or new is None or old is None:
            self.load = old or new
            return
        weather = new.weather.over(old.weather) if new.weather and old.weather else new.weather or old.weather
        rival = rival_over(old.rival, new.rival, new.instant(new.known_steps)) if new.rival else None
        self.load = replace(laid_over(old, new), weather=weather, rival=rival, **new.side_tables)

    def counts(self) -> dict[str, int]:
        """How many readings are new, and how many correct earlier ones."""
        assert self.load is not None
        old = self.stored.laid_on(self.load) if self.stored else np.full(self.load.values.shape, np.nan)
        is_changed = ~np.isnan(self.load.values) & (self.load.values != old)
        corrections = int((is_changed & ~np.isnan(old)).sum())
        return {"new_readings": int(is_changed.sum()) - corrections, "corrections": corrections}

    def keep(self, settings: JobSettings) -> None:
        """Writes the new data to the store, and deletes data that is older than `keep` allows.

        Age is measured from the newest reading, so that the history is not deleted when a feed stops.
        """
        load = self.load
        assert load is not None
        end, spans = load.instant(load.known_steps), (settings.keep[kind] for kind in ("readings", "weather"))
        readings_from, weather_from = (None if span is None else end - span for span in spans)
        kept = load
        if weather_from is not None and load.weather:
            kept = replace(kept, weather=load.weather.since(int(weather_from.timestamp())))
        if readings_from is not None:
            rival = load.rival and rival_since(load.rival, int(readings_from.timestamp()))
            kept = replace(_since(kept, readings_from), rival=rival)
        self._store.inputs.keep(self.stored, kept, self.set_aside)
        self._store.describe(Description.of(load, self._store.description, self.weather_has_issue_times))
        self._store.inputs.drop_before(readings_from, weather_from)

    def _from_store(self) -> LoadData | None:
        description, inputs = self._store.description, self._store.inputs
        if description is None or (load := inputs.load(description, self._covariates, self._first)) is None:
            return None
        weather = inputs.weather(description, self._covariates, self._first) if self._has_weather else None
        return replace(load, weather=weather)


def rival_over(old: Rival | None, new: Rival, now: pd.Timestamp) -> Rival:
    """`now` is when `new` was read."""
    if old is None:
        return new._replace(issues=issues_of(new))
    issues = joined_issues(issues_of(old), new, int(now.timestamp()))
    return new._replace(forecast=laid_over(old.forecast, new.forecast), issues=issues)


def _since(load: LoadData, first: pd.Timestamp) -> LoadData:
    return load.rows(int(np.clip((first - load.start) // load.step, 0, load.steps.size - 1)), load.steps.size)
