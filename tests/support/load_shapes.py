"""Weekly patterns of many shapes, for property tests."""

import numpy as np
import pandas as pd


def _shifts(random, hours, days):
    start, length = random.integers(4, 14), random.integers(2, 10)
    return (hours >= start) & (hours < start + length) & (days < random.choice([5, 6, 7]))


def _spikes(random, hours, days):
    return np.isin(np.arange(len(hours)), random.choice(len(hours), random.integers(1, 12)))


def _smooth(random, hours, days):
    return np.sin(2 * np.pi * (hours - random.uniform(0, 24)) / 24) - 0.5 * (days >= 5)


SHAPES = {
    "idling": lambda *week: np.where(_shifts(*week), 5, 1e-6),
    "on and off": lambda *week: np.where(_shifts(*week), 5, 0),
    "standby": lambda *week: np.where(_shifts(*week), 5, 0.1),
    "one day a week": lambda random, hours, days: np.where(days == random.integers(7), 40, 1),
    "spiky": lambda *week: 1 + 30 * _spikes(*week),
    "spikes from nothing": lambda *week: 1e-4 + 30 * _spikes(*week),
    "dips": lambda *week: 10 - 10 * _spikes(*week),
    "signed": _smooth,
    "exporting": lambda *week: np.where(_shifts(*week), -80, -1e-3),
    "tiny": lambda *week: 1e-15 * (_smooth(*week) + 1),
    "huge": lambda *week: 1e15 * (_smooth(*week) + 2),
    "ragged": lambda random, hours, days: random.lognormal(0, 1.5, len(hours)),
}


def weekly_frame(weeks, step="1h", noise=0.02, seed=0):
    """A series of each shape: one week repeated, with noise in proportion to the load."""
    random = np.random.default_rng(seed)
    week = pd.date_range("2021-01-04", "2021-01-11", freq=step, inclusive="left")
    hours, days = (week.hour + week.minute / 60).to_numpy(), week.day_of_week.to_numpy()
    index = pd.date_range(week[0], periods=weeks * len(week), freq=step, name="timestamp")
    frame = pd.DataFrame({name: np.tile(shape(random, hours, days), weeks) for name, shape in SHAPES.items()}, index)
    return frame * (1 + noise * random.normal(size=frame.shape))
