"""Weighs a series' stations by how well their weather explains its past load."""

from collections import Counter, defaultdict

import numpy as np
import torch

from koopcast.data.gaps import bridged
from koopcast.data.load_data import LoadData
from koopcast.data.weather_records import Site, WeatherRecords
from koopcast.operators.filters import exponential_averages
from koopcast.operators.harmonics import YEAR_DAYS, harmonic_terms, outer
from koopcast.operators.ridge import ridge

_PICKS = 8  # rounds of selection; a station's weight is its share of the picks
_FEW_SERIES = 40  # with more series than this to choose for, there are fewer rounds
_PICKS_FOR_MANY = 2  # series with the same weights share a solve, so a fleet should get few different blends
_LEAST_GAIN = 0.002  # a pick must lower the error by this share
_MOST_ROWS = 3000  # a longer history is thinned to about this many rows
_AVERAGE_HOURS = (0.1, 12)  # half-lives of the weather's moving averages, which are the regression's inputs
_HINGES = (-0.6, 0.6)  # where the load's response to the weather may bend, in standard deviations from the mean


def chosen_sites(load: LoadData, as_of: float) -> list[Site]:
    """Each series' site, by greedy selection with replacement.

    Each round adds the station that most lowers the error of a small regression of the load.
    """
    weather = load.weather
    assert weather is not None
    sites = [weather.equal_weight_site(name) for name in load.series]
    undecided = [row for row, site in enumerate(sites) if len(site) > 1]
    if not undecided:
        return sites
    scorer = _BlendScorer(load, weather, as_of)
    picked: dict[int, tuple[str, ...]] = dict.fromkeys(undecided, ())
    errors = np.full(len(sites), np.inf)
    best = dict(picked)
    for _ in range(_PICKS if len(undecided) <= _FEW_SERIES else _PICKS_FOR_MANY):
        trials: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for row, stations in picked.items():
            for station, _ in sites[row]:
                trials[tuple(sorted((*stations, station)))].append(row)
        lowest = np.full(len(sites), np.inf)
        for stations, series in trials.items():
            for row, error in zip(series, scorer.errors(stations, series), strict=True):
                if error < lowest[row]:
                    lowest[row], picked[row] = error, stations
        for row in np.flatnonzero(lowest < (1 - _LEAST_GAIN) * errors).tolist():
            errors[row], best[row] = lowest[row], picked[row]
    for row, stations in best.items():
        sites[row] = tuple((name, count / len(stations)) for name, count in Counter(stations).items()) or sites[row]
    return sites


class _BlendScorer:
    """Scores a blend of stations by a ridge regression of the load on the calendar and on the blend's weather."""

    def __init__(self, load: LoadData, weather: WeatherRecords, as_of: float) -> None:
        rows = slice(None, None, max(1, load.steps.size // _MOST_ROWS) | 1)  # odd, to fall on every hour of the day
        days = torch.from_numpy(load.steps.starts[rows] / 86400)
        self.daily = harmonic_terms(days, 1).columns
        weekdays = torch.nn.functional.one_hot((days.floor().long() % 7), 7).float()
        seasons = harmonic_terms(days / YEAR_DAYS, 1).columns
        trend = torch.linspace(-1, 1, len(days))[:, None]
        self.calendar = torch.cat([harmonic_terms(days, 6).columns, outer(weekdays, self.daily), seasons, trend], 1)
        self.load = torch.from_numpy(load.values[:, rows]).float()
        self.load = self.load - self.load.nanmean(1, keepdim=True)
        self.averages = {}
        for station in weather.stations:
            known = [weather.best_known(((station, 1),), name, load.steps, as_of) for name in weather.variables]
            values = torch.from_numpy(np.stack([bridged(variable, load.day) for variable in known]))
            half_lives = [hours * load.day / 24 for hours in _AVERAGE_HOURS]
            self.averages[station] = exponential_averages(values, half_lives).flatten(0, 1).T[rows].float()

    def errors(self, stations: tuple[str, ...], series: list[int]) -> list[float]:
        """The regression's root mean squared error for each of `series`, with the mean weather of `stations`."""
        values = torch.stack([self.averages[station] for station in stations]).nanmean(0)
        values = ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0)
        bent = [(values - knot).relu() for knot in _HINGES]
        inputs = torch.cat([self.calendar, outer(torch.cat([values, *bent], 1), self.daily)], 1)
        load = self.load[series].T
        residuals = load - inputs @ ridge(inputs, load.nan_to_num(), 1.0)
        return residuals.square().nanmean(0).sqrt().tolist()
