"""Weather for simulated load. It comes from a real record, and the variables that the record lacks are invented."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from koopcast.data.simulation.signals import Signals
from koopcast.data.standard_weather import IRRADIANCE, TEMPERATURE, USUAL_WIND, VARIABLES
from koopcast.data.sun import clear_sky

_WARMEST_AFTER_NOON_HOURS = 2.7
_WARMEST_AFTER_SOLSTICE_DAYS = 28
_YEAR = 365.2425
_TILT = 0.41  # of the Earth's axis, in radians
_MOST_MISSING = 0.05  # a record's variable is used only if it lacks less than this share of its values


class Weather(NamedTuple):
    """Each field is [time]. The first six are the standard variables, in their order and their units."""

    temperature: np.ndarray
    dew_point: np.ndarray
    irradiance: np.ndarray
    cloud: np.ndarray
    wind: np.ndarray
    clear_sky: np.ndarray
    hour_angle: np.ndarray  # the sun's, in radians from noon

    @classmethod
    def completed(cls, record: np.ndarray, signals: Signals) -> Self:
        """From a record [time, variable] on the steps of `signals`, in which any variable may be NaN."""
        random, log_uniform, days = signals.random, signals.log_uniform, np.arange(signals.steps) / signals.day
        temperature, dew_point, irradiance, cloud, wind = (_filled(values) for values in record.T[:-1])
        if temperature is None:
            temperature = _invented_temperature(signals)
        hour_angle = 2 * np.pi * (days - _noon(temperature, irradiance, days))
        solstice = _peak(temperature, days / _YEAR) - _WARMEST_AFTER_SOLSTICE_DAYS / _YEAR
        declination = _TILT * np.cos(2 * np.pi * (days / _YEAR - solstice))
        latitude = np.radians(np.clip(68 - 1.6 * temperature.mean() + random.normal(0, 3), 3, 61))
        height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        clear = clear_sky(height)
        if cloud is None and irradiance is not None:
            clearness = (signals.smoothed(irradiance, 2) + 5) / (signals.smoothed(clear, 2) + 10)
            cloud = np.clip(1.4 * (1 - clearness) + 0.1 * signals.noise(3), 0, 1)
        if cloud is None:  # clear days have the widest swings of temperature
            swing = np.roll(
                signals.smoothed(np.abs(np.gradient(signals.smoothed(temperature, 1))), 16), -signals.day // 2
            )
            noise = signals.noise(log_uniform(8, 30), 1) - 0.8 * (swing - swing.mean()) / (swing.std() + 1e-9)
            cloud = expit(random.uniform(-1.5, 1.2) + log_uniform(1.3, 3) * noise + 0.5 * signals.noise(1))
        if irradiance is None:
            thickness = expit(random.uniform(0.3, 1.6) + log_uniform(0.3, 1.2) * signals.noise(log_uniform(3, 20), 1))
            irradiance = clear * (1 - thickness * cloud.clip(0, 1) ** random.uniform(1, 3))
        if dew_point is None:
            dryness = log_uniform(3, 14) * np.exp(0.4 * signals.noise(30, 4)) * (1.3 - cloud / 2)
            dew_point = np.minimum(np.minimum(signals.smoothed(temperature, 20) - dryness, temperature), 27)
        if wind is None:
            wind = np.hypot(*(signals.noise(log_uniform(10, 40), 1) + random.normal(0, 0.5) for _ in range(2)))
            wind = (wind + 0.25) * (1 + random.uniform(0, 0.35) * np.cos(hour_angle - 0.6))
        return cls(
            temperature, dew_point, irradiance, cloud, wind * USUAL_WIND / (wind.mean() + 1e-9), clear, hour_angle
        )

    def nearby(self, signals: Signals, distance: float) -> Self:
        """The weather at a place that is not the station. A `distance` of 1 is usual for a town and its airport."""
        delay = round(signals.random.normal(0, 0.5 * distance) * signals.day / 24)
        error = distance * (0.7 * signals.noise(20, 3) + 0.4 * signals.noise(2))
        clearness = np.clip((self.irradiance + 1) / (self.clear_sky + 1), 0, 1)
        patchy = distance * (0.03 + clearness * (1 - clearness)) * signals.noise(signals.log_uniform(0.5, 5))
        return self._replace(
            temperature=np.roll(self.temperature, delay) + error,
            irradiance=(self.irradiance + 0.55 * patchy * self.clear_sky).clip(0),
            wind=(np.roll(self.wind, delay) * np.exp(0.18 * distance * signals.noise(5, 1))),
        )

    def table(self) -> np.ndarray:
        """[time, variable]."""
        return np.stack(self[: len(VARIABLES)], -1)


def borrowed(records: list[np.ndarray], signals: Signals) -> np.ndarray:
    """[time, variable]: a random stretch of one of the hourly records, with its noon near that of the local clock.

    With no records, it is all NaN. Its seasons are not those of the calendar, which the network knows nothing of.
    """
    if not records:
        return np.full((signals.steps, len(VARIABLES)), np.nan)
    random = signals.random
    record = records[random.integers(len(records))]
    record = record[: len(record) // 24 * 24]
    hours = np.arange(len(record))
    temperature = _filled(record[:, TEMPERATURE])
    assert temperature is not None
    noon = 24 * _noon(temperature, _filled(record[:, IRRADIANCE]), hours / 24)
    start = 24 * (random.integers(len(record) // 24) + signals.clock[0]) + noon - random.uniform(11.3, 13.3)
    wanted = (start + np.arange(signals.steps) * 24 / signals.day) % len(record)
    return np.stack([np.interp(wanted, hours, values) for values in record.T], -1)


def is_usable(values: np.ndarray) -> bool:
    """Whether one variable of a record has enough values, and they vary."""
    return bool(np.isnan(values).mean() < _MOST_MISSING and np.nanstd(values) > 0)


def _filled(values: np.ndarray) -> np.ndarray | None:
    if not is_usable(values):
        return None
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _peak(values: np.ndarray, cycles: np.ndarray) -> float:
    """When the values' first harmonic peaks, as a share of a cycle."""
    centred, angles = values - values.mean(), 2 * np.pi * cycles
    return float(np.arctan2(centred @ np.sin(angles), centred @ np.cos(angles)) / (2 * np.pi))


def _noon(temperature: np.ndarray, irradiance: np.ndarray | None, days: np.ndarray) -> float:
    """The time of solar noon, in days from the first step."""
    return _peak(temperature, days) - _WARMEST_AFTER_NOON_HOURS / 24 if irradiance is None else _peak(irradiance, days)


def _invented_temperature(signals: Signals) -> np.ndarray:
    mean = signals.random.uniform(3, 27)
    seasons = (29 - mean) * signals.random.uniform(0.3, 0.7) * signals.season()
    fronts = (34 - mean) * signals.random.uniform(0.08, 0.16) * signals.noise(signals.log_uniform(30, 90), 8)
    swing = signals.random.uniform(2, 6) * np.exp(0.35 * signals.noise(20, 4))
    return mean + seasons + fronts + swing * np.cos(2 * np.pi * (signals.clock - 15 / 24)) + 0.4 * signals.noise(1.5)
