"""Which values of one weather variable are judged bad."""

import numpy as np
import pytest
from scipy.signal import lfilter

from koopcast.weather.checks.faults import Fault, find_faults
from koopcast.weather.checks.physical_limits import quantity_of
from koopcast.weather.checks.usual_day import UNKNOWN_DAY, UsualDays

HOURS = np.arange(58 * 24)
TIMES, LAST_DAY, NOON = 3600 * HOURS, slice(-24, None), -12
SPELLS = lfilter([0.22], [1, -0.975], np.random.default_rng(0).normal(size=len(HOURS)))
CYCLE = -np.cos(2 * np.pi * HOURS / 24)
WEATHER = {
    "temperature": 12 + 4 * CYCLE + 2 * SPELLS,
    "dew_point": 6 + CYCLE + 3 * SPELLS,
    "humidity": (75 - 15 * CYCLE + 10 * SPELLS).clip(max=100),
    "irradiance": 700 * CYCLE.clip(min=0) * (0.8 + 0.05 * SPELLS),
    "cloud_cover": (50 + 60 * SPELLS).clip(0, 100),
    "wind_speed": np.abs(4 + CYCLE + 2 * SPELLS),
    "pressure": 1012 + 7 * SPELLS,
    "rain": (SPELLS - 0.8).clip(min=0),
}
OTHER_UNITS = [
    ("temperature", 1.8, 32),
    ("temperature", 1, 273.15),
    ("temperature", 10, 0),
    ("humidity", 0.01, 0),
    ("irradiance", 0.001, 0),
    ("irradiance", 3600, 0),
    ("wind_speed", 3.6, 0),
    ("pressure", 100, 0),
    ("pressure", 0.02953, 0),
]


def judged(name, values, times=TIMES, unit=None, season=None):
    usual = UsualDays.of(times, values).at(times, times[-1] - 86400, UNKNOWN_DAY)
    return find_faults(times, values, quantity_of(name), unit, usual, season)


def changed(values, where, new):
    values = values.copy()
    values[where] = new
    return values


@pytest.mark.parametrize(("name", "factor", "offset"), [*((name, 1, 0) for name in WEATHER), *OTHER_UNITS])
def test_good_weather_passes_in_any_unit_and_a_code_does_not(name, factor, offset):
    values = factor * WEATHER[name] + offset
    assert not judged(name, values).any()
    faults = judged(name, changed(values, NOON, -999 * max(factor, 1)))
    assert np.flatnonzero(faults).tolist() == [len(values) + NOON]


@pytest.mark.parametrize(
    ("name", "where", "value", "fault"),
    [
        ("temperature", LAST_DAY, -99, Fault.IMPOSSIBLE),
        ("temperature", LAST_DAY, 0, Fault.STUCK),
        ("temperature", LAST_DAY, 12.5, Fault.STUCK),
        ("temperature", NOON, -60, Fault.UNUSUAL),
        ("temperature", NOON, -5, Fault.JUMP),
        ("temperature", LAST_DAY, -WEATHER["temperature"][LAST_DAY], Fault.JUMP),
        ("dew_point", NOON, 55, Fault.UNUSUAL),
        ("humidity", NOON, 150, Fault.IMPOSSIBLE),
        ("humidity", LAST_DAY, 0, Fault.STUCK),
        ("irradiance", -23, 999.9, Fault.UNUSUAL),
        ("irradiance", slice(-31, None), 0, Fault.STUCK),
        ("cloud_cover", NOON, 255, Fault.IMPOSSIBLE),
        ("wind_speed", NOON, 99.9, Fault.JUMP),
        ("wind_speed", LAST_DAY, 3, Fault.STUCK),
        ("pressure", NOON, 0, Fault.IMPOSSIBLE),
        ("rain", NOON, 999.9, Fault.IMPOSSIBLE),
    ],
)
def test_each_fault_is_found_and_nothing_else(name, where, value, fault):
    faults = judged(name, changed(WEATHER[name], where, value))
    assert np.all(faults[where] == fault) and not changed(faults, where, 0).any()


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("temperature", -28 * np.linspace(0, 1, 48)),  # a record cold spell
        ("temperature", 22 * np.linspace(0, 1, 48)),  # a heat dome
        ("temperature", np.append(np.linspace(0, 18, 40), np.zeros(8))),  # heat that a sea breeze ends in an hour
        ("temperature", np.repeat([0, -12], 24)),  # a sharp front
        ("wind_speed", 55 * np.sin(np.linspace(0, np.pi, 48))),  # a hurricane
        ("pressure", -90 * np.sin(np.linspace(0, np.pi, 48))),
    ],
)
def test_real_extremes_pass(name, added):
    assert not judged(name, changed(WEATHER[name], slice(-48, None), WEATHER[name][-48:] + added)).any()


@pytest.mark.parametrize(("name", "value"), [("humidity", 100), ("cloud_cover", 100), ("cloud_cover", 0), ("rain", 0)])
def test_fog_overcast_and_dry_spells_are_not_stuck(name, value):
    assert not judged(name, changed(WEATHER[name], slice(-120, None), value)).any()


def test_the_season_decides_where_it_is_known():
    def season(normal, spread):
        return lambda times: (np.full(len(times), normal), np.full(len(times), spread))

    cold, colder = (WEATHER["temperature"] - drop * (HOURS - HOURS[-48]).clip(min=0) / 47 for drop in (27, 42))
    assert not judged("temperature", cold).any() and judged("temperature", cold, season=season(14, 2)).any()
    assert judged("temperature", colder).any() and not judged("temperature", colder, season=season(0, 8)).any()


def test_weeks_of_bad_values_do_not_spoil_later_judgements():
    values = changed(changed(WEATHER["temperature"], slice(20 * 24, 55 * 24), -99), NOON, -60)
    assert np.array_equal(judged("temperature", values) > 0, values < -50)


def test_a_bad_value_takes_its_interpolated_neighbours_with_it():
    times = np.arange(0, TIMES[-1], 900)
    good, bad = (
        np.interp(times, TIMES, one) for one in (WEATHER["temperature"], changed(WEATHER["temperature"], NOON, -60))
    )
    assert np.array_equal(judged("temperature", bad, times) > 0, good != bad)


def test_daily_figures_and_columns_that_are_not_the_weather_are_left_alone():
    assert not judged("temperature_max", WEATHER["temperature"][::24].round().repeat(24)).any()
    assert not judged("wind_speed", SPELLS).any()  # standardised
    assert not any(map(quantity_of, ["wind_direction", "wind_mw", "solar", "temperature_anomaly", "price"]))
