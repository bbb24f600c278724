"""The store's tables of readings, covariates, weather and the rival's forecast."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.data import limits
from koopcast.data.load_data import LoadData
from koopcast.data.provenance import Provenance
from koopcast.data.rival import rival_from
from koopcast.data.weather_records import WeatherRecords
from koopcast.job.store import frames
from koopcast.job.store.description import Description
from koopcast.job.store.files import seconds_of, times_of
from koopcast.job.store.monthly import MonthlyTable


class Inputs:
    def __init__(self, folder_of: Callable[[str], Path], damaged: set[Path]) -> None:
        def table(name: str, *key: str) -> MonthlyTable:
            return MonthlyTable(folder_of(name), key[-1], key, damaged)

        self.readings = table("readings", "series", "timestamp")
        self.set_aside = table("set_aside", "series", "timestamp")
        self.replaced = table("replaced", "series", "value", "timestamp")  # the readings that were corrected
        self.covariates = table("covariates", "series", "variable", "timestamp")
        self.rival = table("rival", "series", "issued", "timestamp")
        self.observations = table("weather_observed", "station", "variable", "timestamp")
        self.issues = table("weather_issued", "station", "variable", "issued")

    def load(self, description: Description, covariates: Sequence[str], first: int | None) -> LoadData | None:
        """The readings from the time `first` on, with their covariates and the rival. None if there are none."""
        if (readings := self.readings.read(first)) is None:
            return None
        known, rival = self.covariates.read(first) if covariates else None, self.rival.read(first)
        start, step = int(seconds_of(readings["timestamp"]).min()), description.step_seconds
        last = max(int(seconds_of(table["timestamp"]).max()) for table in (readings, known, rival) if table is not None)
        shape = len(description.places), (last - start) // step + 1
        limits.check_size(
            "The store", shape[0] * shape[1], limits.MOST_CELLS, "cells", "Set history, or keep.readings."
        )
        grid = LoadData(
            tuple(description.places),
            tuple(description.places.values()),
            times_of([start], description.is_zoned)[0],
            pd.Timedelta(seconds=step),
            np.broadcast_to(np.nan, shape),
            (),
            np.empty((1, shape[1], 0)),
            Provenance(read_settings=description.read_settings),
            description.unit,
            measure=description.measure,
        )
        name, issues = description.rival, None if rival is None else frames.rival_issues(rival)
        return replace(
            grid,
            values=frames.values_on(readings, "load", grid),
            covariate_names=tuple(covariates),
            covariates=frames.covariates_on(known, covariates, grid),
            coordinates=description.coordinate_array(),
            rival=rival_from(name, issues, description.rival_is_dated, grid) if name and issues is not None else None,
            covariate_units=description.covariate_units,
            tree=description.tree,
            register_ends=description.register_ends,
        )

    def weather(self, description: Description, covariates: Sequence[str], first: int | None) -> WeatherRecords | None:
        """What was observed or issued from the time `first` on, of those covariates that are weather."""
        found = frames.records_of(self.observations.read(first), self.issues.read(first)) if covariates else {}
        stations = dict.fromkeys([*description.stations, *(station for station, _ in found)])
        records = {
            (station, name): found[station, name]
            for station in stations
            for name in covariates
            if (station, name) in found
        }
        if not records:
            return None
        variables = tuple(name for name in covariates if any((station, name) in records for station in stations))
        named, stated = description.named_stations, description.covariate_units
        units = {name: stated[name] for name in variables if name in stated}
        return WeatherRecords(variables, records, description.step_seconds, named, units, is_as_issued=True)

    def keep(self, before: LoadData | None, after: LoadData, set_aside: Sequence[LoadData]) -> None:
        """Writes what `after` has that `before` does not. `before` is the store's own data, over the same span."""
        old = before.laid_on(after) if before else np.full(after.values.shape, np.nan)
        replaced = replace(after, values=np.where(np.isnan(after.values) | (after.values == old), np.nan, old))
        changes = [
            (self.replaced, frames.changed_values(None, replaced, "value")),
            (self.readings, frames.changed_values(before, after, "load")),
            (self.covariates, frames.changed_covariates(before, after)),
        ]
        for readings in set_aside:
            kept = frames.values_on(self.set_aside.read(readings.steps.first), "value", readings)
            changes.append((self.set_aside, frames.changed_values(replace(readings, values=kept), readings, "value")))
        if after.rival:
            changes.append((self.rival, frames.changed_rival(before.rival if before else None, after.rival)))
        if after.weather:
            old_weather, is_zoned = before.weather if before else None, after.start.tz is not None
            changes.append((self.observations, frames.changed_observations(old_weather, after.weather, is_zoned)))
            changes.append((self.issues, frames.changed_issues(old_weather, after.weather, is_zoned)))
        for table, rows in changes:
            if len(rows):
                table.merge(rows)

    def drop_before(self, readings: pd.Timestamp | None, weather: pd.Timestamp | None) -> None:
        """Deletes the months that end by these times. None deletes nothing."""
        of_readings = (self.readings, self.set_aside, self.replaced, self.covariates, self.rival)
        for time, tables in ((readings, of_readings), (weather, (self.observations, self.issues))):
            for table in tables:
                if time is not None:
                    table.drop_before(int(time.timestamp()))
