"""Small panels of simulated load."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.config.durations import DAY
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place
from koopcast.data.simulation.disturbances import disturbed
from koopcast.data.simulation.loads import grid_or_building, home, plant
from koopcast.data.simulation.responses import generation, other_driver, with_demand_for_weather, with_response_to
from koopcast.data.simulation.signals import Signals
from koopcast.data.simulation.weather import Weather, borrowed, is_usable
from koopcast.data.standard_weather import CLEAR_SKY, IRRADIANCE, TEMPERATURE, VARIABLES

_SERIES = 8  # in a panel
_DAYS = 400  # the length of a panel
_DAYS_WITH_WEATHER = 560  # longer, so that a regression can be fitted on its first part
# Each step, and each kind of load, with the probability that it is drawn.
_STEPS = {"1h": 0.7, "30min": 0.1, "15min": 0.17, "10min": 0.03}
_KINDS = {grid_or_building: 0.68, home: 0.14, plant: 0.18}
_COUNTRIES = (
    "AR AT AU-NSW BE BR CA-ON CL CN CO CZ DE DK ES FI FR GB-ENG GR HU ID IL IN IT JP KR MX MY NL NO NZ PL PT SA SE TH "
    "TR TW US VN ZA"
)
_WITHOUT_COUNTRY = 0.2  # the share of panels whose holidays the model is not told, as when a user gives no country
_LEAST_DAYS = 10  # a real series needs about this many days of readings to be used
# The probability that the model is given each standard variable, and that it is given some other covariate.
_GIVEN = (0.92, 0.3, 0.33, 0.25, 0.33, 0.2)
_GIVEN_ANOTHER = 0.2
_SAME_WEATHER_DEGREES = 0.3  # two series share a station if their temperatures differ by less than this on average
_OWN_WEATHER = 0.85  # the share of the altered panels that keep their own weather, if they have any


def invented(random: np.random.Generator, records: list[np.ndarray] | None = None) -> LoadData:
    """A panel of invented grids, buildings, homes and plants, all in one country.

    With `records`, the load follows weather, and the panel has covariates: the standard variables, and one other.
    Each record is hourly weather [time, variable]. If the list is empty, the weather is invented.
    """
    place, step = Place(None, str(random.choice(_COUNTRIES.split()))), _random_step(random)
    start = pd.Timestamp(2008, 1, 1) + int(random.integers(4000)) * DAY
    days = _DAYS if records is None else _DAYS_WITH_WEATHER
    signals = Signals(place, pd.date_range(start, periods=days * DAY // step, freq=step), DAY // step, random)
    kinds = random.choice(len(_KINDS), _SERIES, p=list(_KINDS.values()))
    loads = [list(_KINDS)[kind](signals) for kind in kinds]
    if records is None:
        return _panel([disturbed(load, signals) for load in loads], None, signals, place, start, step)
    return _panel(*_in_weather(loads, borrowed(records, signals), False, signals), signals, place, start, step)


def altered(real: LoadData, random: np.random.Generator, records: list[np.ndarray] | None = None) -> LoadData:
    """A panel of weighted sums of a few real series from one place, over part of their history, at a random step.

    `records` are as in `invented`. Any covariates of `real` start with the standard variables.
    """
    step, days = _random_step(random), _DAYS if records is None else _DAYS_WITH_WEATHER
    real = part_of(real, days, random, same_weather=records is not None)
    if not real.series:
        return invented(random, records)
    values, place = real.values / np.nanmean(np.abs(real.values), 1, keepdims=True), real.places[0]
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
    if records is None:
        return _panel([disturbed(load, signals) for load in loads], None, signals, place, real.start, step)
    own = real.covariates[0, :, : len(VARIABLES)]
    if keeps_own := own.size > 0 and is_usable(own[:, TEMPERATURE]) and signals.chance(_OWN_WEATHER):
        middles = (np.arange(signals.steps) + 0.5) * len(own) / signals.steps - 0.5
        record = np.stack([np.interp(middles, np.arange(len(own)), values) for values in own.T], -1)
    else:
        record = borrowed(records, signals)
    return _panel(*_in_weather(loads, record, keeps_own, signals), signals, place, real.start, step)


def excerpt(real: LoadData, random: np.random.Generator) -> LoadData | None:
    """A few real series that share their weather, as they are, with a random choice of their covariates."""
    real = part_of(real, _DAYS_WITH_WEATHER, random, same_weather=True)
    if not real.series:
        return None
    real = real.take(random.permutation(len(real.series))[:_SERIES])
    is_usable_column = np.array([is_usable(values) for values in real.covariates[0].T])
    is_given = is_usable_column & (random.random(len(is_usable_column)) < 0.6)
    is_given[TEMPERATURE] = is_usable_column[TEMPERATURE]
    return replace(real, covariates=np.where(is_given, real.covariates, np.nan)) if is_given.any() else None


def part_of(real: LoadData, days: int, random: np.random.Generator, same_weather: bool) -> LoadData:
    """A random span of those series that have enough readings in it, and the place of a random one of them."""
    first = int(random.integers(max(real.known_steps - days * real.day, 0) + 1))
    real = real.rows(first, min(first + days * real.day, real.known_steps))
    week = 7 * real.day
    usable = (~np.isnan(real.values[:, week:] + real.values[:, :-week])).sum(1) >= (_LEAST_DAYS - 7) * real.day
    usable &= np.nansum(np.abs(real.values), 1) > 0
    if usable.any():
        chosen = random.choice(np.flatnonzero(usable))
        usable &= [place == real.places[chosen] for place in real.places]
        if same_weather and len(real.covariates) > 1:
            apart = np.nan_to_num(real.covariates[..., TEMPERATURE] - real.covariates[chosen, :, TEMPERATURE])
            usable &= np.abs(apart).mean(1) < _SAME_WEATHER_DEGREES
            real = replace(real, covariates=np.fmax.reduce(real.covariates[usable], keepdims=True))
    return real.take(np.flatnonzero(usable))


def _in_weather(
    loads: list[np.ndarray], record: np.ndarray, is_their_own: bool, signals: Signals
) -> tuple[list[np.ndarray], np.ndarray]:
    """The loads as the weather and the disturbances change them, and the covariates [time, column] that are given."""
    weather, driver = Weather.completed(record, signals), other_driver(signals)
    has_driver, changed = signals.chance(_GIVEN_ANOTHER), []
    for load in loads:
        local = weather.nearby(signals, signals.log_uniform(0.25, 2))
        if not is_their_own or signals.chance(0.25):
            load = with_demand_for_weather(load, local, signals)
        if has_driver:
            load = with_response_to(driver, load, signals)
        size = np.nanmean(np.abs(load))
        changed.append(disturbed(load, signals, generates=False) - size * generation(local, signals))
    is_given = signals.random.random(len(VARIABLES)) < _GIVEN
    is_given[TEMPERATURE] |= not (is_given[:CLEAR_SKY].any() or has_driver)
    table = weather.table()
    if not has_driver and signals.chance(0.1):  # a variable comes under a name that nobody recognises
        column = signals.random.integers(CLEAR_SKY)
        driver, has_driver = (table[:, column] - table[:, column].mean()) / (table[:, column].std() + 1e-9), True
        is_given[column] = False
    table[:, IRRADIANCE] *= signals.log_uniform(0.8, 1.25)
    return changed, np.where([*is_given, has_driver], np.column_stack([table, driver]), np.nan)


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


def _panel(
    loads: list[np.ndarray],
    covariates: np.ndarray | None,
    signals: Signals,
    place: Place,
    start: pd.Timestamp,
    step: pd.Timedelta,
) -> LoadData:
    values = np.stack(loads)
    values = values[np.isfinite(values).any(1)]
    places = (replace(place, country=None) if signals.chance(_WITHOUT_COUNTRY) else place,) * len(values)
    names = tuple(f"simulated {number}" for number in range(len(values)))
    if covariates is None:
        return LoadData(names, places, start, step, values, (), np.zeros((1, signals.steps, 0)))
    return LoadData(names, places, start, step, values, (*VARIABLES, "other"), covariates[None])
