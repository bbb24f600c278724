"""Fetches weather from Open-Meteo: its archive, its forecast, and its earlier runs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.weather.need import WeatherNeed
from koopcast.weather.open_meteo.missing import warn_of_missing_observations, warn_of_missing_runs
from koopcast.weather.open_meteo.requests import ApiRequest, Coverage, Position
from koopcast.weather.open_meteo.service import Fetched, Service
from koopcast.weather.source import WeatherSource
from koopcast.weather.variables import kind_of, without_unit

NAME = "open-meteo"
_PLAIN_NAMES = {
    "temperature": "temperature_2m",
    "humidity": "relative_humidity_2m",
    "irradiance": "shortwave_radiation",
    "wind_speed": "wind_speed_10m",
}
_MOST_STATIONS = 100
_DECIMALS = 1  # series whose coordinates agree to this many decimals share a station: about a weather model's cell


@dataclass(frozen=True)
class OpenMeteoSource(WeatherSource):
    title = "Open-Meteo"
    credit = "Weather data by Open-Meteo.com (CC BY 4.0)"
    usual_variables = ("temperature_2m",)
    means_end_at_stamps = True

    url: str | None
    coverage: Coverage
    need: WeatherNeed
    user_names: dict[str, str]  # the user's name for each of the service's variables
    stations: dict[str, tuple[str, ...]]  # by series

    @classmethod
    def of(cls, load: LoadData, named: dict[str, tuple[str, ...]], url: str | None, need: WeatherNeed | None) -> Self:
        in_table = ~np.isnan(load.covariates).all(axis=(0, 1))
        names = [
            name for name, is_given in zip(load.covariate_names, in_table, strict=True) if kind_of(name) or not is_given
        ]
        user_names = {
            _PLAIN_NAMES.get(without_unit(name).casefold(), without_unit(name)): without_unit(name) for name in names
        }
        positions, stations = _stations(load, named)
        coverage = Coverage(positions, tuple(user_names), load.start, load.instant(load.known_steps))
        return cls(url, coverage, need or WeatherNeed.usual(coverage.end), user_names, stations)

    @property
    def station_count(self) -> int:
        return len(self.coverage.positions)

    def tables(self) -> list[pd.DataFrame]:
        now, coverage, need = pd.Timestamp.now("UTC"), self.coverage, self.need
        requests = [*coverage.forecasts(now), *coverage.observations(need, now), *coverage.earlier_runs(need, now)]
        answers = Service(self.url).answers(requests, need.is_for_scoring)
        observed, forecasts, issued_at = [], [], {}
        for request, (frame, fetched_at) in answers.items():
            if request.kind == "archive":
                observed.append((request, frame))
            elif request.kind == "forecast":
                # A forecast fetched within a day of the load's end counts as issued by that end, so that a load
                # forecast uses it even if the user sets no `issued`.
                issued = min(fetched_at, coverage.end) if fetched_at < coverage.end + DAY else fetched_at
                observed.append((request, frame[frame["time"] < fetched_at]))
                forecasts.append((request, frame.assign(issued=issued)[frame["time"] >= issued]))
                issued_at[request.station] = issued
        fetched_until = min(
            (answer.time for request, answer in answers.items() if request.kind == "forecast"), default=now
        )
        warn_of_missing_observations(observed, coverage.first_observation(need), min(coverage.end, fetched_until))
        return self._tables([*observed, *forecasts, *self._runs(need, answers, issued_at)])

    def tables_of_earlier_runs(self, need: WeatherNeed) -> list[pd.DataFrame]:
        first_held = self.coverage.issues(self.need)[0]
        if self.coverage.issues(need)[0] >= first_held:
            return []
        need = need._replace(last_issue=min(need.last_issue, first_held - DAY))
        requests = list(self.coverage.earlier_runs(need, pd.Timestamp.now("UTC")))
        return self._tables(self._runs(need, Service(self.url).answers(requests, need.is_for_scoring), {}))

    def _runs(
        self, need: WeatherNeed, answers: dict[ApiRequest, Fetched], issued_at: dict[str, pd.Timestamp]
    ) -> list[tuple[ApiRequest, pd.DataFrame]]:
        """The earlier runs that the need asks for.

        Runs from after a station's current forecast was `issued_at` are left out, or they would pass for newer.
        """
        first, last = self.coverage.issues(need)
        runs = [(request, frame) for request, (frame, _) in answers.items() if request.kind == "earlier runs"]
        warn_of_missing_runs(runs)

        def is_needed(request: ApiRequest, issued: pd.Series) -> pd.Series:
            return issued.between(first, last) & (issued < issued_at.get(request.station, last + DAY))

        return [(request, frame[is_needed(request, frame["issued"])]) for request, frame in runs if "issued" in frame]

    def _tables(self, frames: list[tuple[ApiRequest, pd.DataFrame]]) -> list[pd.DataFrame]:
        return [_table(frame, request.station, self.user_names) for request, frame in frames if len(frame)]


def _stations(
    load: LoadData, named: dict[str, tuple[str, ...]]
) -> tuple[dict[str, Position], dict[str, tuple[str, ...]]]:
    """Each station's position, which is the mean of its series' positions; and each series' stations.

    A series that names no station gets one that is named after its rounded latitude and longitude.
    """
    coordinates = np.full((len(load.series), 2), np.nan) if load.coordinates is None else load.coordinates
    of_station: dict[str, list[np.ndarray]] = {}
    named = dict(named)
    for series, position in zip(load.series, coordinates, strict=True):
        longitude, latitude = position
        for station in named.setdefault(series, (f"{latitude:.{_DECIMALS}f} {longitude:.{_DECIMALS}f}",)):
            positions = of_station.setdefault(station, [])
            if np.isfinite(position).all():
                positions.append(position)
    if lacking := [series for series in load.series if not all(map(of_station.get, named[series]))]:
        raise KoopcastError(
            f"data.weather={NAME} needs to know where {listing(lacking, 5)} is. Set data.latitude and data.longitude, "
            "or give those columns in data.metadata."
        )
    if len(of_station) > _MOST_STATIONS:
        raise KoopcastError(
            f"The series lie in {len(of_station):,} places, and weather is fetched for {_MOST_STATIONS} at most. Group "
            "them with a station column in data.metadata."
        )
    centres = {station: np.mean(positions, axis=0) for station, positions in of_station.items()}
    rounded = {
        station: (round((longitude + 180) % 360 - 180, 2), round(latitude, 2))
        for station, (longitude, latitude) in centres.items()
    }
    return rounded, named


def _table(frame: pd.DataFrame, station: str, variables: dict[str, str]) -> pd.DataFrame:
    """The frame with a `station` column, and with the user's names for the variables. Headers keep their units."""
    names = {
        header: header.replace(without_unit(header), variables.get(without_unit(header), without_unit(header)))
        for header in frame
    }
    return frame.rename(columns=names).assign(station=station)
