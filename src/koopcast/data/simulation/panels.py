"""Small panels of simulated load."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.simulation.disturbances import disturbed
from koopcast.data.simulation.loads import grid_or_building, home, plant
from koopcast.data.simulation.signals import Signals

_SERIES = 8  # in a panel
_DAYS = 400  # the length of a panel
# Each step, and each kind of load, with the probability that it is drawn.
_STEPS = {"1h": 0.7, "30min": 0.1, "15min": 0.17, "10min": 0.03}
_KINDS = {grid_or_building: 0.68, home: 0.14, plant: 0.18}
_COUNTRIES = (
    "AR AT AU-NSW BE BR CA-ON CL CN CO CZ DE DK ES FI FR GB-ENG GR HU ID IL IN IT JP KR MX MY NL NO NZ PL PT SA SE TH "
    "TR TW US VN ZA"
)
_WITHOUT_COUNTRY = 0.2  # the share of panels whose holidays the model is not told, as when a user gives no country
_LEAST_DAYS = 10  # a real series needs about this many days of readings to be used


def invented(random: np.random.Generator) -> LoadData:
    """A panel of invented grids, buildings, homes and plants, all in one country."""
    place, step = Place(None, str(random.choice(_COUNTRIES.split()))), _random_step(random)
    start = pd.Timestamp(2008, 1, 1) + int(random.integers(4000)) * DAY
    signals = Signals(place, pd.date_range(start, periods=_DAYS * DAY // step, freq=step), DAY // step, random)
    kinds = random.choice(len(_KINDS), _SERIES, p=list(_KINDS.values()))
    return _disturbed_panel([list(_KINDS)[kind](signals) for kind in kinds], signals, place, start, step)


def altered(real: LoadData, random: np.random.Generator) -> LoadData:
    """A panel of weighted sums of a few real series from one place, over part of their history, at a random step."""
    place, step = real.places[random.integers(len(real.places))], _random_step(random)
    first = int(random.integers(max(real.known_steps - _DAYS * real.day, 0) + 1))
    real = real.rows(first, min(first + _DAYS * real.day, real.known_steps))
    week = 7 * real.day
    usable = (~np.isnan(real.values[:, week:] + real.values[:, :-week])).sum(1) >= (_LEAST_DAYS - 7) * real.day
    usable &= (np.nansum(np.abs(real.values), 1) > 0) & [other == place for other in real.places]
    if not usable.any():
        return invented(random)
    values = real.values[usable] / np.nanmean(np.abs(real.values[usable]), 1, keepdims=True)
    instants = pd.date_range(real.start, periods=values.shape[1] * real.step // step, freq=step)
    signals, loads = Signals(place, instants, DAY // step, random), []
    for _ in range(_SERIES):
        parts = values[random.integers(len(values), size=random.choice([1, 1, 2, 3, 6]))]
        total = random.dirichlet(np.ones(len(parts))) @ parts
        # A gap in any part is a gap in the sum. If that loses half of the readings, one part is used alone.
        has_enough_readings = np.isfinite(total).sum() > np.isfinite(parts[0]).sum() / 2
        load = _at_step(total if has_enough_readings else parts[0], signals)
        if signals.chance(0.3):
            other = grid_or_building(signals)
            load *= (other / other.mean()) ** random.uniform(0.2, 1)
        loads.append(load)
    return _disturbed_panel(loads, signals, place, real.start, step)


def _random_step(random: np.random.Generator) -> pd.Timedelta:
    return pd.Timedelta(str(random.choice(list(_STEPS), p=list(_STEPS.values()))))


def _at_step(load: np.ndarray, signals: Signals) -> np.ndarray:
    """The load at the step of `signals`: averaged to a longer step, or interpolated to a shorter one with noise."""
    ratio = len(load) / signals.steps
    if ratio >= 1:
        edges = (np.arange(signals.steps + 1) * ratio).astype(int)
        return np.add.reduceat(load, edges[:-1]) / np.diff(edges)
    detail = signals.noise(0.2) + 0.5 * signals.random.standard_normal(signals.day)[signals.time_of_day]
    roughness = np.median(np.nan_to_num(np.abs(np.diff(load, 2)))) * signals.log_uniform(0.05, 0.6)
    return np.interp((np.arange(signals.steps) + 0.5) * ratio - 0.5, np.arange(len(load)), load) + roughness * detail


def _disturbed_panel(
    loads: list[np.ndarray], signals: Signals, place: Place, start: pd.Timestamp, step: pd.Timedelta
) -> LoadData:
    values = np.stack([disturbed(load, signals) for load in loads])
    values = values[np.isfinite(values).any(1)]
    places = (replace(place, country=None) if signals.chance(_WITHOUT_COUNTRY) else place,) * len(values)
    names = tuple(f"simulated {number}" for number in range(len(values)))
    return LoadData(names, places, start, step, values, (), np.zeros((1, signals.steps, 0)))
