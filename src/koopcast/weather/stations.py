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

_PICKS = 8  # the weights are shares of up to so many
_FEW_SERIES, _PICKS_FOR_MANY = 40, 2  # series with the same weights share a solve, so a fleet gets few kinds
_LEAST_GAIN = 0.002  # a pick must lower the error by this share
_MOST_ROWS = 3000
_AVERAGE_HOURS = (0.1, 12)
_HINGES = (-0.6, 0.6)


def chosen_sites(load: LoadData, by: float) -> list[Site]:
    """By greedy selection with replacement: each round adds the station that most lowers a small regression's error."""
    weather = load.weather
    assert weather is not None
    sites = [weather.even_site(name) for name in load.series]
    several = [at for at, site in enumerate(sites) if len(site) > 1]
    if not several:
        return sites
    judge = _Judge(load, weather, by)
    picked: dict[int, tuple[str, ...]] = dict.fromkeys(several, ())
    errors = np.full(len(sites), np.inf)
    best = dict(picked)
    for _ in range(_PICKS if len(several) <= _FEW_SERIES else _PICKS_FOR_MANY):
        trials: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for at, stations in picked.items():
            for station, _ in sites[at]:
                trials[tuple(sorted((*stations, station)))].append(at)
        lowest = np.full(len(sites), np.inf)
        for stations, series in trials.items():
            for at, error in zip(series, judge.errors(stations, series), strict=True):
                if error < lowest[at]:
                    lowest[at], picked[at] = error, stations
        for at in np.flatnonzero(lowest < (1 - _LEAST_GAIN) * errors).tolist():
            errors[at], best[at] = lowest[at], picked[at]
    for at, stations in best.items():
        sites[at] = tuple((name, count / len(stations)) for name, count in Counter(stations).items()) or sites[at]
    return sites


class _Judge:
    def __init__(self, load: LoadData, weather: WeatherRecords, by: float) -> None:
        rows = slice(None, None, max(1, load.steps.size // _MOST_ROWS) | 1)  # odd, so that it meets every hour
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
            each = [weather.best_known(((station, 1),), name, load.steps, by) for name in weather.variables]
            values = torch.from_numpy(np.stack([bridged(one, load.day) for one in each]))
            half_lives = [hours * load.day / 24 for hours in _AVERAGE_HOURS]
            self.averages[station] = exponential_averages(values, half_lives).flatten(0, 1).T[rows].float()

    def errors(self, stations: tuple[str, ...], series: list[int]) -> list[float]:
        values = torch.stack([self.averages[station] for station in stations]).nanmean(0)
        values = ((values - values.mean(0)) / values.std(0)).nan_to_num(0, 0, 0)
        bent = [(values - knot).relu() for knot in _HINGES]
        inputs, load = (
            torch.cat([self.calendar, outer(torch.cat([values, *bent], 1), self.daily)], 1),
            self.load[series].T,
        )
        left = load - inputs @ ridge(inputs, load.nan_to_num(), 1.0)
        return left.square().nanmean(0).sqrt().tolist()
