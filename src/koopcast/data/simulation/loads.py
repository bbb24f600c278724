"""Kinds of invented load and generation, each of about unit size."""

import numpy as np

from koopcast.data.simulation.signals import Signals


def grid_or_building(signals: Signals) -> np.ndarray:
    """Work and home life, moved by the seasons, the weather and noise."""
    random, between, at = signals.random, signals.between, signals.time_of_day
    edge = between(0.2, 2.5)
    work = signals.plateau(random.uniform(5, 9.5), random.uniform(16, 22), edge) * (1 + 0.1 * signals.shape(8))
    work *= 1 - random.uniform(0, 0.3) * signals.plateau(12, 13, edge / 3)
    life = signals.plateau(random.uniform(6, 10), random.uniform(21.5, 24), 2)
    life += random.random() * signals.plateau(17.5, 21.5, 1.5)
    night_shift = int(random.uniform(0, 5) * signals.day / 24)
    absence = _shop_closures(signals) if signals.chance(0.2) else _absence(signals)
    working = signals.smoothed(np.roll(1 - absence[signals.date], night_shift), between(0.3, 4))
    log = between(0.08, 0.5) * life[at] + between(0.06, 0.8) * working * (work[at] + between(0.05, 0.8))
    for _ in range(2):
        log += between(0.01, 0.08) * signals.season() * (random.normal() + signals.shape(5)[at])

    temperature = signals.season() * random.uniform(0.5, 1.6) + 0.55 * signals.noise(between(30, 100), between(3, 15))
    sensitivity = between(0.004, 0.2)
    for heating_or_cooling in (-1, 1):
        need = np.logaddexp(0, 3 * (heating_or_cooling * temperature - random.uniform(-0.3, 1))) / 3
        log += sensitivity * random.random() * need * (1 + 0.35 * signals.shape(3) + 0.4 * life)[at]

    habits_last = between(1, 30)
    habits = (np.interp(signals.clock, np.arange(signals.dates), signals.noise_by_date(habits_last)) for _ in range(4))
    noise = 0.4 * sum(signals.shape(6)[at] * habit for habit in habits)
    noise += between(0.2, 1) * signals.noise(between(0.2, 3)) + between(0.2, 1) * signals.noise(between(8, 60), 1)
    noise += between(0.2, 3) * signals.noise(between(300, 3000))
    return np.exp(log + between(0.004, 0.07) * noise)


def home(signals: Signals) -> np.ndarray:
    """A base load, and appliances that start at random, by habit, unless everyone is away."""
    random, between = signals.random, signals.between
    present = np.ones(signals.steps)
    for trip in signals.spells(between(30, 200), 1, 16):
        present[trip] = 0.03
    load = 0.3 * np.exp(0.15 * signals.noise(1) + 0.15 * signals.noise(400))
    awake = signals.plateau(random.uniform(6, 9), random.uniform(22, 24), 1) + 0.05
    for _ in range(4):
        habits = awake * np.exp(signals.shape(5) + 0.6 * np.stack([signals.shape(), signals.shape()]))
        rate = (habits / habits.mean())[signals.day_off.astype(int)[signals.date], signals.time_of_day]
        rate *= np.exp(between(0.1, 1) * signals.season() + between(0.1, 0.8) * signals.noise(between(10, 150)))
        load += between(0.2, 2) * _appliance(signals, between(0.02, 0.4) * rate * present, between(0.4, 3))
    return load


def plant(signals: Signals) -> np.ndarray:
    """Machines on timetables, which run on some days and not on others."""
    random, between = signals.random, signals.between
    load, absence, noise = np.full(signals.steps, between(0.03, 0.6)), _absence(signals), between(0.005, 0.4)
    for _ in range(random.integers(1, 4)):
        start = random.uniform(5, 10) if signals.chance(0.8) else random.uniform(0, 24)
        hours, edge = between(1, 16), between(0.03, 0.4)
        shifts = np.stack(
            [signals.plateau(start, start + hours * share, edge) for share in (1, random.uniform(0.5, 1))]
        )
        shifts *= (1 - random.random() * signals.plateau(12, 13, edge)) * (1 + 0.15 * signals.shape(12))
        runs = absence * signals.chance(0.85) + between(0.02, 0.4) * signals.noise_by_date(between(0.3, 4)) < 0.6
        if signals.chance(0.3):
            runs &= np.resize(random.random(7) < random.uniform(0.2, 0.9), signals.dates)
        short = (signals.noise_by_date(between(0.5, 10)) > random.uniform(0, 3)).astype(int)
        size = between(0.3, 2) * runs * np.exp(0.7 * noise * signals.noise_by_date(between(0.5, 10)))
        load += size[signals.date] * shifts[short[signals.date], signals.time_of_day]
    return load * np.exp(noise * signals.noise(between(0.1, 2)))


def solar(signals: Signals) -> np.ndarray:
    random, between = signals.random, signals.between
    latitude, declination = np.radians(random.uniform(15, 56)), 0.41 * signals.season()
    from_noon = 2 * np.pi * (signals.clock - random.uniform(11.5, 13.5) / 24)
    height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(from_noon)
    clear = random.uniform(-0.3, 1.8) + 1.5 * signals.noise(between(10, 40), 1) + between(0.1, 0.8) * signals.noise(0.7)
    return height.clip(0) ** 1.2 * (0.1 + 0.9 / (1 + np.exp(-clear)))


def wind(signals: Signals) -> np.ndarray:
    return 1 / (1 + np.exp(1.3 - 2 * signals.noise(signals.between(12, 35), 0.7) - 0.25 * signals.noise(0.4)))


def _absence(signals: Signals) -> np.ndarray:
    """By date: 0 on a working day, and 1 on a Sunday."""
    random, new_year = signals.random, signals.new_year
    away = _holiday_absence(signals)
    away += (~signals.day_off & np.roll(signals.day_off, 1) & np.roll(signals.day_off, -1)) * random.uniform(0, 0.5)
    if signals.chance(0.7):
        keeps_christmas = (signals.holiday_kind[new_year == -7] != 0).any()
        first, last = -8 if keeps_christmas else random.integers(-4, 0), random.integers(0, 6)
        away += ((new_year >= first) & (new_year <= last)) * random.uniform(0.1, 0.9) * np.clip(1.2 - away, 0, 1)
    if signals.chance(0.3):  # a yearly break that no calendar lists
        from_middle = (new_year - random.integers(-180, 180)) / signals.between(2, 20)
        away += random.uniform(0.3, 1.2) * np.exp(-(from_middle**2))
    weekend = signals.weekend * np.where(np.roll(signals.weekend, -1), random.uniform(0.3, 1), 1)
    weekly = np.maximum(weekend, np.resize(np.abs(random.normal(0, 0.05, 7)), signals.dates))
    return np.maximum(weekly, away) + 0.25 * np.minimum(weekly, away)


def _shop_closures(signals: Signals) -> np.ndarray:
    """By date: open all week, and closed on a few holidays alone, of which the likeliest are at the year's end."""
    closed = np.resize(signals.random.normal(0, signals.between(0.01, 0.1), 7), signals.dates)
    for kind in np.unique(signals.holiday_kind[signals.holiday_kind != 0]):
        days = signals.holiday_kind == kind
        if signals.chance(0.9 if np.isin(signals.new_year[days], (-7, 0)).any() else 0.15):
            closed[days] = signals.random.uniform(0.6, 1.1)
    return closed


def _holiday_absence(signals: Signals) -> np.ndarray:
    """A few holidays are hardly kept. A great one, which often lasts for days, empties the weeks around it."""
    random, reach = signals.random, 20
    away, usual, offsets = np.zeros(signals.dates), random.uniform(0.6, 1.1), np.arange(-reach, reach + 1)
    for kind in np.unique(signals.holiday_kind[signals.holiday_kind != 0]):
        days = signals.holiday_kind == kind
        great = signals.chance(0.5 if np.convolve(days, np.ones(3)).max() == 3 else 0.04)
        depth = usual * random.uniform(0.75, 1.2) if signals.chance(0.85) else random.uniform(0, 0.4)
        before, after = (signals.between(2, 8) if great else signals.between(0.2, 0.6) for _ in range(2))
        fading = np.exp(-np.abs(offsets) / np.where(offsets > 0, before, after))
        around = np.lib.stride_tricks.sliding_window_view(np.pad(days, reach), len(offsets)) * fading
        away = np.maximum(away, around.max(1) * depth * (random.uniform(1, 2.5) if great else 1))
    return away


def _appliance(signals: Signals, starts_an_hour: np.ndarray, hours: float) -> np.ndarray:
    random = signals.random
    starts = np.flatnonzero(random.random(signals.steps) < starts_an_hour * 24 / signals.day)
    lengths = random.lognormal(np.log(hours * signals.day / 24), 0.5, len(starts))
    power = random.lognormal(0, 0.35, len(starts)) * np.minimum(lengths, 1)
    on, off = (np.bincount(at, power, signals.steps) for at in (starts, starts + np.ceil(lengths).astype(int)))
    return (on - off[: signals.steps]).cumsum()
