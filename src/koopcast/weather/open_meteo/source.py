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
from koopcast.weather.variables import bare, kind_of

NAME = "open-meteo"
USUAL_VARIABLES = ("temperature_2m",)
_PLAIN_NAMES = {
    "temperature": "temperature_2m",
    "humidity": "relative_humidity_2m",
    "irradiance": "shortwave_radiation",
    "wind_speed": "wind_speed_10m",
}
_MOST_SITES = 100
_DECIMALS = 1  # of a degree, which is about the size of the weather models' cells


@dataclass(frozen=True)
class OpenMeteoSource:
    """What is fetched for one load. The load keeps it, so that more can be fetched; a saved model never does."""

    url: str | None
    coverage: Coverage
    need: WeatherNeed
    own_names: dict[str, str]  # the user's name for each of the service's variables
    stations: dict[str, tuple[str, ...]]  # by series

    @classmethod
    def of(
        cls, load: LoadData, named: dict[str, tuple[str, ...]], url: str | None, need: WeatherNeed | None = None
    ) -> Self:
        check_has_zone(load)
        in_table = ~np.isnan(load.covariates).all(axis=(0, 1))
        names = [name for name, has in zip(load.covariate_names, in_table, strict=True) if kind_of(name) or not has]
        own_names = {_PLAIN_NAMES.get(bare(name).casefold(), bare(name)): bare(name) for name in names}
        positions, stations = _sites(load, named)
        coverage = Coverage(positions, tuple(own_names), load.start, load.instant(load.known_steps))
        return cls(url, coverage, need or WeatherNeed.usual(coverage.end), own_names, stations)

    def tables(self) -> list[pd.DataFrame]:
        """A later table's values take the place of an earlier one's."""
        now, coverage, need = pd.Timestamp.now("UTC"), self.coverage, self.need
        requests = [*coverage.forecasts(now), *coverage.observations(need, now), *coverage.earlier_runs(need, now)]
        answers = Service(self.url).answers(requests, need.is_for_scoring)
        observed, forecasts, issued_at = [], [], {}
        for request, (frame, fetched_at) in answers.items():
            if request.kind == "archive":
                observed.append((request, frame))
            elif request.kind == "forecast":
                # A forecast that is made within a day of the load's end is to use it, even with no `issued`.
                issued = min(fetched_at, coverage.end) if fetched_at < coverage.end + DAY else fetched_at
                observed.append((request, frame[frame["time"] < fetched_at]))
                forecasts.append((request, frame.assign(issued=issued)[frame["time"] >= issued]))
                issued_at[request.station] = issued
        fetched_until = min((one.time for request, one in answers.items() if request.kind == "forecast"), default=now)
        warn_of_missing_observations(observed, coverage.first_observation(need), min(coverage.end, fetched_until))
        return self._tables([*observed, *forecasts, *self._runs(answers, issued_at)])

    def tables_of_earlier_runs(self) -> list[pd.DataFrame]:
        requests = list(self.coverage.earlier_runs(self.need, pd.Timestamp.now("UTC")))
        return self._tables(self._runs(Service(self.url).answers(requests, self.need.is_for_scoring), {}))

    def _runs(
        self, answers: dict[ApiRequest, Fetched], issued_at: dict[str, pd.Timestamp]
    ) -> list[tuple[ApiRequest, pd.DataFrame]]:
        """Those in the need. Any since a station's current forecast was `issued_at` would pass for newer than it."""
        first, last = self.coverage.issues(self.need)
        runs = [(request, frame) for request, (frame, _) in answers.items() if request.kind == "earlier runs"]
        warn_of_missing_runs(runs)

        def wanted(request: ApiRequest, issued: pd.Series) -> pd.Series:
            return issued.between(first, last) & (issued < issued_at.get(request.station, last + DAY))

        return [(request, frame[wanted(request, frame["issued"])]) for request, frame in runs if "issued" in frame]

    def _tables(self, frames: list[tuple[ApiRequest, pd.DataFrame]]) -> list[pd.DataFrame]:
        return [_table(frame, request.station, self.own_names) for request, frame in frames if len(frame)]


def check_has_zone(load: LoadData) -> None:
    if load.start.tz is None:
        raise KoopcastError(f"data.weather={NAME} needs to know the load's clock. Set data.timezone.")


def _sites(load: LoadData, named: dict[str, tuple[str, ...]]) -> tuple[dict[str, Position], dict[str, tuple[str, ...]]]:
    """Each station's longitude and latitude, which are the means of its series'. A series that names none gets one."""
    coordinates = np.full((len(load.series), 2), np.nan) if load.coordinates is None else load.coordinates
    of_station: dict[str, list[np.ndarray]] = {}
    named = dict(named)
    for series, position in zip(load.series, coordinates, strict=True):
        stations = named.setdefault(series, ("{1:.{2}f} {0:.{2}f}".format(*position, _DECIMALS),))
        for station in stations:
            of_station.setdefault(station, []).extend([position] * bool(np.isfinite(position).all()))
    if lacking := [series for series in load.series if not all(map(of_station.get, named[series]))]:
        raise KoopcastError(
            f"data.weather={NAME} needs to know where {listing(lacking, 5)} is. Set data.latitude and data.longitude, "
            "or give those columns in data.metadata."
        )
    if len(of_station) > _MOST_SITES:
        raise KoopcastError(
            f"The series lie in {len(of_station):,} places, and weather is fetched for {_MOST_SITES} at most. Group "
            "them with a station column in data.metadata."
        )
    centres = {station: np.mean(positions, axis=0) for station, positions in of_station.items()}
    return {name: (round((one[0] + 180) % 360 - 180, 2), round(one[1], 2)) for name, one in centres.items()}, named


def _table(frame: pd.DataFrame, station: str, variables: dict[str, str]) -> pd.DataFrame:
    """Its columns get the user's names, and keep their units."""
    names = {header: header.replace(bare(header), variables.get(bare(header), bare(header))) for header in frame}
    return frame.rename(columns=names).assign(station=station)
