"""Kinds of invented load and generation. Each is [time], with values of the order of 1."""

import numpy as np

from koopcast.data.simulation.signals import Signals


def grid_or_building(signals: Signals) -> np.ndarray:
    """Load from work and home life, which varies with the seasons, the weather and noise."""
    random, log_uniform, time_of_day = signals.random, signals.log_uniform, signals.time_of_day
    # The daily profiles of work, with a dip for lunch, and of home life, with an evening peak.
    edge = log_uniform(0.2, 2.5)
    work = signals.plateau(random.uniform(5, 9.5), random.uniform(16, 22), edge) * (1 + 0.1 * signals.daily_shape(8))
    work *= 1 - random.uniform(0, 0.3) * signals.plateau(12, 13, edge / 3)
    life = signals.plateau(random.uniform(6, 10), random.uniform(21.5, 24), 2)
    life += random.random() * signals.plateau(17.5, 21.5, 1.5)
    night_shift = int(random.uniform(0, 5) * signals.day / 24)
    absence = _shop_closures(signals) if signals.chance(0.2) else _absence(signals)
    working = signals.smoothed(np.roll(1 - absence[signals.date], night_shift), log_uniform(0.3, 4))
    log_load = log_uniform(0.08, 0.5) * life[time_of_day]
    log_load += log_uniform(0.06, 0.8) * working * (work[time_of_day] + log_uniform(0.05, 0.8))
    for _ in range(2):  # the daily profile changes with the seasons
        log_load += log_uniform(0.01, 0.08) * signals.season() * (random.normal() + signals.daily_shape(5)[time_of_day])

    temperature = signals.season() * random.uniform(0.5, 1.6)
    temperature += 0.55 * signals.noise(log_uniform(30, 100), log_uniform(3, 15))
    sensitivity = log_uniform(0.004, 0.2)
    for heating_or_cooling in (-1, 1):
        need = np.logaddexp(0, 3 * (heating_or_cooling * temperature - random.uniform(-0.3, 1))) / 3
        log_load += sensitivity * random.random() * need * (1 + 0.35 * signals.daily_shape(3) + 0.4 * life)[time_of_day]

    habit_days = log_uniform(1, 30)
    # The noise is daily shapes whose strength drifts from day to day, plus noise over hours, days and months.
    habits = (np.interp(signals.clock, np.arange(signals.dates), signals.noise_by_date(habit_days)) for _ in range(4))
    noise = 0.4 * sum(signals.daily_shape(6)[time_of_day] * habit for habit in habits)
    over_hours = log_uniform(0.2, 1) * signals.noise(log_uniform(0.2, 3))
    over_days = log_uniform(0.2, 1) * signals.noise(log_uniform(8, 60), 1)
    noise += over_hours + over_days
    noise += log_uniform(0.2, 3) * signals.noise(log_uniform(300, 3000))
    return np.exp(log_load + log_uniform(0.004, 0.07) * noise)


def home(signals: Signals) -> np.ndarray:
    """A base load, and appliances that start at random, by habit, unless everyone is away."""
    random, log_uniform = signals.random, signals.log_uniform
    present = np.ones(signals.steps)
    for trip in signals.spells(log_uniform(30, 200), 1, 16):
        present[trip] = 0.03
    load = 0.3 * np.exp(0.15 * signals.noise(1) + 0.15 * signals.noise(400))
    awake = signals.plateau(random.uniform(6, 9), random.uniform(22, 24), 1) + 0.05
    for _ in range(4):
        habits = awake * np.exp(signals.daily_shape(5) + 0.6 * np.stack([signals.daily_shape(), signals.daily_shape()]))
        rate = (habits / habits.mean())[signals.day_off.astype(int)[signals.date], signals.time_of_day]
        seasonal = log_uniform(0.1, 1) * signals.season()
        drift = log_uniform(0.1, 0.8) * signals.noise(log_uniform(10, 150))
        rate *= np.exp(seasonal + drift)
        load += log_uniform(0.2, 2) * _appliance(signals, log_uniform(0.02, 0.4) * rate * present, log_uniform(0.4, 3))
    return load


def plant(signals: Signals) -> np.ndarray:
    """Machines on timetables, which run on some days and not on others."""
    random, log_uniform = signals.random, signals.log_uniform
    load = np.full(signals.steps, log_uniform(0.03, 0.6))
    absence = _absence(signals)
    noise_size = log_uniform(0.005, 0.4)
    for _ in range(random.integers(1, 4)):
        start = random.uniform(5, 10) if signals.chance(0.8) else random.uniform(0, 24)
        hours, edge = log_uniform(1, 16), log_uniform(0.03, 0.4)
        shifts = np.stack(
            [signals.plateau(start, start + hours * share, edge) for share in (1, random.uniform(0.5, 1))]
        )
        shifts *= (1 - random.random() * signals.plateau(12, 13, edge)) * (1 + 0.15 * signals.daily_shape(12))
        idleness = absence * signals.chance(0.85) + log_uniform(0.02, 0.4) * signals.noise_by_date(log_uniform(0.3, 4))
        runs = idleness < 0.6
        if signals.chance(0.3):
            runs &= np.resize(random.random(7) < random.uniform(0.2, 0.9), signals.dates)
        # On some days the shift is the short one.
        short = (signals.noise_by_date(log_uniform(0.5, 10)) > random.uniform(0, 3)).astype(int)
        size = log_uniform(0.3, 2) * runs * np.exp(0.7 * noise_size * signals.noise_by_date(log_uniform(0.5, 10)))
        load += size[signals.date] * shifts[short[signals.date], signals.time_of_day]
    return load * np.exp(noise_size * signals.noise(log_uniform(0.1, 2)))


def solar(signals: Signals) -> np.ndarray:
    """Solar generation: the height of the sun, dimmed by random clouds."""
    random, log_uniform = signals.random, signals.log_uniform
    latitude, declination = np.radians(random.uniform(15, 56)), 0.41 * signals.season()
    from_noon = 2 * np.pi * (signals.clock - random.uniform(11.5, 13.5) / 24)
    height = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(from_noon)
    clear = (
        random.uniform(-0.3, 1.8)
        + 1.5 * signals.noise(log_uniform(10, 40), 1)
        + log_uniform(0.1, 0.8) * signals.noise(0.7)
    )
    return height.clip(0) ** 1.2 * (0.1 + 0.9 / (1 + np.exp(-clear)))


def wind(signals: Signals) -> np.ndarray:
    """Wind generation: noise passed through an S-shaped power curve."""
    return 1 / (1 + np.exp(1.3 - 2 * signals.noise(signals.log_uniform(12, 35), 0.7) - 0.25 * signals.noise(0.4)))


def _absence(signals: Signals) -> np.ndarray:
    """[date]: how far work stops, from about 0 on a working day to about 1 on a Sunday."""
    random, new_year = signals.random, signals.new_year
    away = _holiday_absence(signals)
    is_between_days_off = ~signals.day_off & np.roll(signals.day_off, 1) & np.roll(signals.day_off, -1)
    away += is_between_days_off * random.uniform(0, 0.5)
    if signals.chance(0.7):  # a break at the end of the year
        keeps_christmas = (signals.holiday_kind[new_year == -7] != 0).any()
        first = -8 if keeps_christmas else random.integers(-4, 0)
        last = random.integers(0, 6)
        away += ((new_year >= first) & (new_year <= last)) * random.uniform(0.1, 0.9) * np.clip(1.2 - away, 0, 1)
    if signals.chance(0.3):  # a yearly break that no calendar lists
        from_middle = (new_year - random.integers(-180, 180)) / signals.log_uniform(2, 20)
        away += random.uniform(0.3, 1.2) * np.exp(-(from_middle**2))
    weekend = signals.weekend * np.where(np.roll(signals.weekend, -1), random.uniform(0.3, 1), 1)
    weekly = np.maximum(weekend, np.resize(np.abs(random.normal(0, 0.05, 7)), signals.dates))
    return np.maximum(weekly, away) + 0.25 * np.minimum(weekly, away)


def _shop_closures(signals: Signals) -> np.ndarray:
    """[date]: the absence at a shop, which closes only on a few holidays, most often at the year's end."""
    closed = np.resize(signals.random.normal(0, signals.log_uniform(0.01, 0.1), 7), signals.dates)
    for kind in np.unique(signals.holiday_kind[signals.holiday_kind != 0]):
        days = signals.holiday_kind == kind
        if signals.chance(0.9 if np.isin(signals.new_year[days], (-7, 0)).any() else 0.15):
            closed[days] = signals.random.uniform(0.6, 1.1)
    return closed


def _holiday_absence(signals: Signals) -> np.ndarray:
    """[date]: the absence on and near holidays.

    A few holidays are hardly observed. A major holiday, which often lasts for days, affects the weeks around it too.
    """
    random = signals.random
    reach = 20  # the days on each side of a holiday that it can affect
    offsets = np.arange(-reach, reach + 1)
    away = np.zeros(signals.dates)
    usual_depth = random.uniform(0.6, 1.1)
    for kind in np.unique(signals.holiday_kind[signals.holiday_kind != 0]):
        days = signals.holiday_kind == kind
        is_major = signals.chance(0.5 if np.convolve(days, np.ones(3)).max() == 3 else 0.04)
        depth = usual_depth * random.uniform(0.75, 1.2) if signals.chance(0.85) else random.uniform(0, 0.4)
        before, after = (signals.log_uniform(2, 8) if is_major else signals.log_uniform(0.2, 0.6) for _ in range(2))
        fading = np.exp(-np.abs(offsets) / np.where(offsets > 0, before, after))
        around = np.lib.stride_tricks.sliding_window_view(np.pad(days, reach), len(offsets)) * fading
        away = np.maximum(away, around.max(1) * depth * (random.uniform(1, 2.5) if is_major else 1))
    return away


def _appliance(signals: Signals, starts_an_hour: np.ndarray, hours: float) -> np.ndarray:
    """[time]: the load of an appliance that starts at random, and runs for about `hours` each time."""
    random = signals.random
    starts = np.flatnonzero(random.random(signals.steps) < starts_an_hour * 24 / signals.day)
    lengths = random.lognormal(np.log(hours * signals.day / 24), 0.5, len(starts))
    power = random.lognormal(0, 0.35, len(starts)) * np.minimum(lengths, 1)
    on, off = (
        np.bincount(switch_steps, power, signals.steps)
        for switch_steps in (starts, starts + np.ceil(lengths).astype(int))
    )
    return (on - off[: signals.steps]).cumsum()
