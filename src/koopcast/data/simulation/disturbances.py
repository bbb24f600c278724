"""Disturbances to load: new levels and habits, closures, generation behind the meter, faults and gaps."""

import numpy as np
import pandas as pd

from koopcast.data.simulation.loads import solar, wind
from koopcast.data.simulation.signals import Signals


def disturbed(load: np.ndarray, signals: Signals, generates: bool = True) -> np.ndarray:
    """A copy of the load in which each kind of disturbance occurs by chance, so some loads have none.

    `generates` allows solar and wind generation that no weather explains.
    """
    random, log_uniform = signals.random, signals.log_uniform
    week = 7 * signals.day
    load = load.copy()
    size = np.nanmean(np.abs(load))
    # The typical change from one week to the next, as a share of the load. It sets the size of some disturbances.
    volatility = np.nanmean(np.abs(load[week:] - load[:-week])) / size + 0.005
    if signals.chance(0.5):
        _change_regime(load, signals, volatility)
    if signals.chance(0.45):
        _close(load, signals)
    if signals.chance(0.12):
        _repeat_a_day(load, signals, volatility)
    if signals.chance(0.08):  # the timetable moves by an hour
        for spell in signals.spells(150, 20, 150):
            load[spell] = np.roll(load[spell], random.choice([-1, 1]) * signals.day // 24)
    if generates and signals.chance(0.17):
        load -= size * log_uniform(0.1, 4) * solar(signals)
    if generates and signals.chance(0.05):
        load -= size * log_uniform(0.1, 4) * wind(signals)
    if signals.chance(0.2):
        load += size * volatility * log_uniform(0.1, 1) * signals.noise(log_uniform(0.1, 2))
    if signals.chance(0.15):
        for fault in signals.spells(60, 0.02, 2):
            load[fault] *= random.choice([0, 0.5, 1.5])
    if signals.chance(0.3):
        for gap in signals.spells(log_uniform(8, 80), 0.03, 8):
            load[gap] = np.nan
    return load


def _base_load(load: np.ndarray, signals: Signals) -> np.ndarray:
    """[time]: the lowest load of the past week."""
    return pd.Series(load).rolling(7 * signals.day, min_periods=1).min().to_numpy()


def _change_regime(load: np.ndarray, signals: Signals, volatility: float) -> None:
    """Shifts the load for weeks or months, suddenly or gradually. Working hours may change most, as in a lockdown."""
    random, log_uniform, base = signals.random, signals.log_uniform, _base_load(load, signals)
    for spell in signals.spells(log_uniform(60, 300), 15, 200):
        days = np.arange(spell.stop - spell.start) / signals.day
        strength = np.minimum(days / log_uniform(0.05, 20), 1)
        if signals.chance(0.5):  # the change fades out again
            strength *= np.clip((days[-1] - days) / log_uniform(5, 100), 0, 1)
        depth = min(volatility * log_uniform(1, 9), 0.7) * (-1 if signals.chance(0.65) else 1)
        depth *= 1 + random.uniform(0, 0.6) * signals.daily_shape()[signals.time_of_day[spell]]
        if signals.chance(0.4):  # the change falls mostly on the load above the base load
            load[spell] += (load[spell] - base[spell]) * strength * np.clip(2.5 * depth, -0.95, 2)
            depth /= 2
        load[spell] *= np.exp(strength * depth)


def _close(load: np.ndarray, signals: Signals) -> None:
    """Adds closures. Most last for a day, and a closure that has lasted longer is likely to go on."""
    random, base = signals.random, _base_load(load, signals)
    for date in random.integers(signals.dates, size=random.poisson(signals.dates / signals.log_uniform(20, 120))):
        days = 1 if signals.chance(0.85) else signals.log_uniform(2, 90)
        spell = slice(*np.searchsorted(signals.clock, np.array([date, date + int(days)]) + random.uniform(-0.1, 0.2)))
        closed = base[spell] * random.uniform(0.6, 1.05) + (load[spell] - base[spell]) * random.uniform(0, 0.6)
        load[spell] = closed * (random.uniform(0, 0.3) if signals.chance(0.15) else 1)


def _repeat_a_day(load: np.ndarray, signals: Signals, volatility: float) -> None:
    """Repeats one day for a while, as when a site works through its weekends, or its readings are estimated."""
    for spell in signals.spells(120, 7, 90):
        if (copied_start := spell.start - signals.day * signals.random.integers(1, 8)) >= 0:
            noise = signals.log_uniform(0.01, 1) * volatility * signals.noise(signals.log_uniform(0.3, 10))[spell]
            load[spell] = np.resize(load[copied_start : copied_start + signals.day], spell.stop - spell.start) * (
                1 + noise
            )
