"""Random signals on one place's clock."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from koopcast.data.calendar import SavedCalendar, calendar_arrays
from koopcast.data.places import Place


class Signals:
    """A signal is [time], unless it is said to be by date or by time of day."""

    def __init__(self, place: Place, instants: pd.DatetimeIndex, day: int, random: np.random.Generator) -> None:
        calendar = calendar_arrays(place, instants, SavedCalendar())
        self.random, self.day, self.steps = random, day, len(instants)
        self.clock = calendar["days"] - np.floor(calendar["days"][0])  # in days
        self.date = self.clock.astype(int)
        self.time_of_day = np.rint(self.clock % 1 * day).astype(int) % day
        self.dates = int(self.date[-1]) + 1
        first = np.searchsorted(self.date, np.arange(self.dates))
        # These are by date.
        self.holiday_kind, self.weekend = calendar["holiday"][first, 0], calendar["weekend"][first]
        self.day_off, self.new_year = self.weekend | (self.holiday_kind != 0), calendar["new_year"][first]

    def between(self, low: float, high: float) -> float:
        """Evenly in its log."""
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, share: float) -> bool:
        return bool(self.random.random() < share)

    def smoothed(self, signal: np.ndarray, hours: float) -> np.ndarray:
        kept = np.exp(-24 / self.day / hours)
        return lfilter([1 - kept], [1, -kept], signal)

    def noise(self, *memory_hours: float) -> np.ndarray:
        """Of unit variance, and smoothed over each of these in turn."""
        noise = self.random.standard_normal(self.steps)
        for hours in memory_hours:
            noise = self.smoothed(noise, hours)
        return noise / noise.std()

    def noise_by_date(self, memory_days: float) -> np.ndarray:
        noise = lfilter([1], [1, -np.exp(-1 / memory_days)], self.random.standard_normal(self.dates))
        return noise / noise.std()

    def season(self) -> np.ndarray:
        """An annual wave, in any phase."""
        return np.cos(2 * np.pi * (self.clock / 365.2425 + self.random.random()))

    def shape(self, harmonics: int = 4) -> np.ndarray:
        """By time of day: a smooth curve about zero."""
        orders = np.arange(1, harmonics + 1)[:, None]
        angles = 2 * np.pi * (orders * np.arange(self.day) / self.day + self.random.random((harmonics, 1)))
        return (self.random.standard_normal((harmonics, 1)) / orders * np.cos(angles)).sum(0)

    def plateau(self, start_hour: float, stop_hour: float, edge_hours: float) -> np.ndarray:
        """By time of day: 1 between the two hours, and 0 outside them."""
        from_middle = (np.arange(self.day) * 24 / self.day - (start_hour + stop_hour) / 2 + 12) % 24 - 12
        return 0.5 + 0.5 * np.tanh(((stop_hour - start_hour) / 2 - np.abs(from_middle)) / edge_hours)

    def spells(self, every_days: float, shortest_days: float, longest_days: float) -> list[slice]:
        starts = self.random.integers(0, self.steps, self.random.poisson(self.dates / every_days)).tolist()
        lengths = (max(int(self.between(shortest_days, longest_days) * self.day), 1) for _ in starts)
        return [slice(start, min(start + length, self.steps)) for start, length in zip(starts, lengths, strict=True)]
