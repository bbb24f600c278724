"""How simulated load responds to its weather: heating, cooling, lighting, chargers, rooftop solar and wind."""

import numpy as np
from scipy.special import expit

from koopcast.data.simulation.signals import Signals
from koopcast.data.simulation.weather import Weather


def with_demand_for_weather(load: np.ndarray, weather: Weather, signals: Signals) -> np.ndarray:
    """The load, plus each kind of demand by chance. Some loads get none, or too little to see."""
    log_uniform, size = signals.log_uniform, np.nanmean(np.abs(load))
    activity = _activity(load, signals)
    # Thermostats and habits are as erratic as the rest of the load is.
    erratic = min(np.nanmean(np.abs(load[7 * signals.day :] - load[: -7 * signals.day])) / size, 0.5)
    demand = np.zeros(signals.steps)
    if signals.chance(0.6):
        demand += log_uniform(0.003, 0.07) * _heating(weather, activity, signals)
    if signals.chance(0.65):
        demand += log_uniform(0.005, 0.1) * _cooling(weather, activity, signals)
    if signals.chance(0.4):
        demand += log_uniform(0.02, 0.2) * activity * np.exp(-weather.irradiance / log_uniform(30, 250))
    if signals.chance(0.08):
        demand += log_uniform(0.05, 0.8) * _chargers(weather, signals)
    demand *= np.exp(erratic * log_uniform(0.3, 2) * signals.noise(log_uniform(0.5, 8)))
    demand *= np.exp(log_uniform(0.02, 0.2) * signals.noise(log_uniform(200, 2000)))
    return load + size * demand


def generation(weather: Weather, signals: Signals) -> np.ndarray:
    """Generation behind the meter, by chance, as a multiple of the mean load."""
    output = np.zeros(signals.steps)
    if signals.chance(0.33):
        output += signals.log_uniform(0.1, 6) * _solar(weather, signals)
    if signals.chance(0.1):
        output += signals.log_uniform(0.15, 6) * _wind(weather, signals)
    return output


def other_driver(signals: Signals) -> np.ndarray:
    """A covariate that is not weather, such as a price, the number of visitors, or a 0/1 mark of events."""
    log_uniform = signals.log_uniform
    if signals.chance(0.35):
        marks = np.zeros(signals.steps)
        for spell in signals.spells(log_uniform(4, 40), 0.1, 4):
            marks[spell] = 1
        return marks
    driver = signals.noise(log_uniform(3, 100), log_uniform(0.5, 5))
    if signals.chance(0.3):  # one value a day
        driver = signals.noise_by_date(log_uniform(0.3, 5))[signals.date]
    driver = driver + log_uniform(0.05, 2) * signals.daily_shape()[signals.time_of_day]
    return (driver - driver.mean()) / driver.std()


def with_response_to(driver: np.ndarray, load: np.ndarray, signals: Signals) -> np.ndarray:
    """The load, changed by a random response to `other_driver`. Half the loads do not respond."""
    if signals.chance(0.5):
        return load
    random = signals.random
    response = signals.smoothed(driver, signals.log_uniform(0.05, 4))
    response = np.logaddexp(response, random.uniform(-3, 0.5)) if signals.chance(0.4) else response
    response *= _activity(load, signals) if signals.chance(0.5) else 1
    change = np.nanmean(np.abs(load[7 * signals.day :] - load[: -7 * signals.day]))
    return load + random.choice([-1, 1]) * signals.log_uniform(0.2, 4) * change * (response - response.mean())


def _activity(load: np.ndarray, signals: Signals) -> np.ndarray:
    """[time]: how far the site is in use, with a mean of 1. It follows the load's usual day, of either kind."""
    cell = signals.day_off[signals.date] * signals.day + signals.time_of_day
    known = ~np.isnan(load)
    usual = np.bincount(cell, np.nan_to_num(load)) / np.bincount(cell, known).clip(1)
    share = np.clip((usual - usual.min()) / (np.ptp(usual) + 1e-9), 0, 1)[cell] + signals.log_uniform(0.05, 4)
    return share / share.mean()


def _felt_temperature(weather: Weather, signals: Signals) -> np.ndarray:
    """The temperature that a building responds to: delayed by its mass, and raised by the sun."""
    random, log_uniform = signals.random, signals.log_uniform
    mass = random.uniform(0.05, 0.75)
    felt = (1 - mass) * signals.smoothed(weather.temperature, log_uniform(0.3, 4))
    felt += mass * signals.smoothed(weather.temperature, log_uniform(6, 70))
    return felt + log_uniform(0.0005, 0.008) * signals.smoothed(weather.irradiance, log_uniform(0.5, 8))


def _above(degrees: np.ndarray, width: float) -> np.ndarray:
    """The positive part, rounded over `width` degrees since thermostats differ."""
    return width * np.logaddexp(0, degrees / width)


def _heating(weather: Weather, activity: np.ndarray, signals: Signals) -> np.ndarray:
    """In degrees of need."""
    random, log_uniform = signals.random, signals.log_uniform
    felt = _felt_temperature(weather, signals)
    need = _above(random.uniform(10, 18) + 0.15 * (felt.mean() - 14) - felt, log_uniform(0.7, 3.5))
    need *= 1 + log_uniform(0.003, 0.07) * (signals.smoothed(weather.wind, 2) - weather.wind.mean())
    if signals.chance(0.45):  # a heat pump loses efficiency in the cold, and then a resistance heater helps it
        need *= np.clip(3.5 / (3 + 0.08 * (weather.temperature - 5)).clip(1.2), 0.6, 3)
        need += random.uniform(0, 1) * _above(random.uniform(-10, 2) - felt, 1.5)
    elif signals.chance(0.3):
        need = _saturated(need, log_uniform(10, 35))
    mornings_and_evenings = signals.plateau(random.uniform(5, 7), 9, 1) + signals.plateau(17, random.uniform(21, 23), 1)
    timetable = 1 + log_uniform(0.05, 2.5) * mornings_and_evenings
    if signals.chance(0.1):  # storage heaters
        timetable = 1 + log_uniform(0.5, 5) * signals.plateau(random.uniform(-2, 1), random.uniform(5, 7), 0.4)
    return need * activity ** random.random() * (timetable / timetable.mean())[signals.time_of_day]


def _cooling(weather: Weather, activity: np.ndarray, signals: Signals) -> np.ndarray:
    """In degrees of need. Air conditioners run flat out on the hottest days, so it levels off."""
    random, log_uniform = signals.random, signals.log_uniform
    felt = _felt_temperature(weather, signals)
    felt += log_uniform(0.03, 0.5) * _above(signals.smoothed(weather.dew_point, 3) - random.uniform(10, 18), 2)
    threshold = random.uniform(12, 24) + 0.2 * (felt.mean() - 16)
    need = _above(felt - threshold, log_uniform(0.8, 3.5))
    if signals.chance(0.45):  # in homes, more units are switched on as it gets hotter
        need *= 0.2 + 2.5 * expit((felt - threshold - random.uniform(3, 9)) / 2.5)
    timetable = 1 + log_uniform(0.05, 3) * signals.plateau(random.uniform(10, 15), random.uniform(19, 23), 2)
    need = _saturated(need, log_uniform(14, 50))
    return need * activity ** random.uniform(0, 1.3) * (timetable / timetable.mean())[signals.time_of_day]


def _saturated(need: np.ndarray, most: float) -> np.ndarray:
    return most * np.tanh(need / most)


def _chargers(weather: Weather, signals: Signals) -> np.ndarray:
    """Cars that are plugged in at about the same time each day. They need more energy after a cold day."""
    random, cars = signals.random, signals.log_uniform(3, 300)
    start = random.choice([7.5, 17.5, 23.0]) + random.normal(0, 0.5)
    charging = signals.plateau(start, start + random.uniform(2.5, 6), signals.log_uniform(0.3, 2))[signals.time_of_day]
    charging *= np.where(signals.day_off, random.uniform(0.3, 1), 1)[signals.date]
    cold = _above(12 - signals.smoothed(weather.temperature, 12), 3)
    return charging * (1 + random.uniform(0.01, 0.03) * cold) * np.exp(signals.noise(2) / cars**0.5)


def _solar(weather: Weather, signals: Signals) -> np.ndarray:
    """As a share of the panels' rating."""
    random = signals.random
    clearness = np.clip(weather.irradiance / (weather.clear_sky + 30), 0, 1)
    # Direct sunlight depends on which way the panels face, and a tilt lifts the output of a low sun.
    facing = 1 + random.normal(0, 0.2) * np.sin(weather.hour_angle)
    lift = (750 / (weather.clear_sky + 150)) ** random.uniform(-0.15, 0.6)
    light = weather.irradiance / 1000 * (1 + clearness * (facing * lift - 1))
    output = light * (1 - 0.004 * (weather.temperature + 28 * light - 25))
    if signals.chance(0.3):  # the inverter's limit
        output = np.minimum(output, np.quantile(output, random.uniform(0.9, 0.99)))
    return output * np.exp(signals.log_uniform(0.01, 0.4) * np.arange(signals.steps) / signals.day / 365)


def _wind(weather: Weather, signals: Signals) -> np.ndarray:
    """As a share of the turbines' rating. At their height, the wind drops less at night than near the ground."""
    random = signals.random
    speed = signals.smoothed(weather.wind, signals.log_uniform(0.1, 2)) / weather.wind.mean()
    speed *= 1 - random.uniform(0, 0.2) * np.cos(weather.hour_angle - 0.6)
    return expit((speed - random.uniform(1, 1.6)) / signals.log_uniform(0.17, 0.4))
