"""Random signals on one place's clock."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from koopcast.data.calendar import SavedCalendar, calendar_arrays
from koopcast.data.places import Place


class Signals:
    """Draws random signals. A signal is [time], unless its docstring says [date] or [time of day]."""

    def __init__(self, place: Place, instants: pd.DatetimeIndex, day: int, random: np.random.Generator) -> None:
        calendar = calendar_arrays(place, instants, SavedCalendar())
        self.random = random
        self.day = day  # the number of steps in a day
        self.steps = len(instants)
        self.clock = calendar["days"] - np.floor(calendar["days"][0])  # [time]: days since the first local midnight
        self.date = self.clock.astype(int)  # [time]: the number of the date, from 0
        self.time_of_day = np.rint(self.clock % 1 * day).astype(int) % day  # [time]: steps since midnight
        self.dates = int(self.date[-1]) + 1  # the number of dates
        first_steps = np.searchsorted(self.date, np.arange(self.dates))
        # The rest are [date].
        self.holiday_kind = calendar["holiday"][first_steps, 0]  # 0 for no holiday
        self.weekend = calendar["weekend"][first_steps]
        self.day_off = self.weekend | (self.holiday_kind != 0)
        self.new_year = calendar["new_year"][first_steps]  # days since the nearest 1 January, so Christmas is -7

    def log_uniform(self, low: float, high: float) -> float:
        """A random number between `low` and `high`, whose logarithm is uniformly distributed."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, probability: float) -> bool:
        """True with the given probability."""
        return bool(self.random.random() < probability)

    def smoothed(self, signal: np.ndarray, hours: float) -> np.ndarray:
        """The signal's exponential moving average, with a time constant of `hours`."""
        decay = np.exp(-24 / self.day / hours)
        return lfilter([1 - decay], [1, -decay], signal)

    def noise(self, *correlation_hours: float) -> np.ndarray:
        """Gaussian noise that is smoothed with each time constant in turn, and then scaled to unit variance."""
        noise = self.random.standard_normal(self.steps)
        for hours in correlation_hours:
            noise = self.smoothed(noise, hours)
        return noise / noise.std()

    def noise_by_date(self, correlation_days: float) -> np.ndarray:
        """[date]: AR(1) noise of unit variance, with a time constant of `correlation_days`."""
        noise = lfilter([1], [1, -np.exp(-1 / correlation_days)], self.random.standard_normal(self.dates))
        return noise / noise.std()

    def season(self) -> np.ndarray:
        """An annual cosine wave with a random phase."""
        return np.cos(2 * np.pi * (self.clock / 365.2425 + self.random.random()))

    def daily_shape(self, harmonics: int = 4) -> np.ndarray:
        """[time of day]: a smooth random curve with a mean of zero."""
        orders = np.arange(1, harmonics + 1)[:, None]
        angles = 2 * np.pi * (orders * np.arange(self.day) / self.day + self.random.random((harmonics, 1)))
        return (self.random.standard_normal((harmonics, 1)) / orders * np.cos(angles)).sum(0)

    def plateau(self, start_hour: float, stop_hour: float, edge_hours: float) -> np.ndarray:
        """[time of day]: 1 between the two hours and 0 outside them, with edges smoothed over about `edge_hours`."""
        from_middle = (np.arange(self.day) * 24 / self.day - (start_hour + stop_hour) / 2 + 12) % 24 - 12
        return 0.5 + 0.5 * np.tanh(((stop_hour - start_hour) / 2 - np.abs(from_middle)) / edge_hours)

    def spells(self, every_days: float, shortest_days: float, longest_days: float) -> list[slice]:
        """Random stretches of time, which start once in `every_days` on average and may overlap."""
        starts = self.random.integers(0, self.steps, self.random.poisson(self.dates / every_days)).tolist()
        lengths = (max(int(self.log_uniform(shortest_days, longest_days) * self.day), 1) for _ in starts)
        return [slice(start, min(start + length, self.steps)) for start, length in zip(starts, lengths, strict=True)]
