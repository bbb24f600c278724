"""Simulated loads that switch on and off at times that no timetable gives."""

import numpy as np
import pandas as pd


def _night_charger(random, days):
    return [(24 * day + 1, 5, 7.2) for day in range(days) if random.random() < 0.4]


def _evening_charger(random, days):
    used = [day for day in range(days) if random.random() < 0.45]
    return [(24 * day + random.normal(20, 1.5), random.uniform(2, 7), 11) for day in used]


def _public_charger(random, days):
    """Short visits, each at the power that its car can take."""
    starts = 24 * random.integers(0, days, 3 * days) + random.uniform(7, 21, 3 * days)
    return [(start, random.uniform(0.3, 1), random.uniform(30, 150)) for start in starts]


def _pump(random, days):
    """It refills a tank, whatever the time of day."""
    starts = np.cumsum(random.uniform(7, 16, 4 * days))
    return [(start, random.uniform(2.5, 5), 45) for start in starts]


def _batch_plant(random, days):
    used = [day for day in range(days) if day % 7 < 5 and random.random() < 0.7]
    return [(24 * day + random.choice([6, 7, 8]), random.uniform(6, 11), random.normal(400, 20)) for day in used]


def _kiln(random, days):
    """Each firing lasts over a day."""
    starts = 24 * np.cumsum(random.integers(3, 6, days)) + 8
    return [(start, 34, 900) for start in starts]


# What gives each one's runs as (start in hours, hours, power); and its idle load.
KINDS = {
    "night charger": (_night_charger, 0.02),
    "evening charger": (_evening_charger, 0.05),
    "public charger": (_public_charger, 0.3),
    "pump": (_pump, 0.5),
    "batch plant": (_batch_plant, 30),
    "kiln": (_kiln, 40),
}


def on_off_load(kind, days, step="1h", seed=0):
    """From a Monday. A run that covers part of a step gives part of its power, and readings have 3% noise."""
    random, (runs_of, idle) = np.random.default_rng(seed), KINDS[kind]
    minutes = np.full(days * 1440, float(idle))
    for start, hours, power in runs_of(random, days):
        minutes[round(60 * start) : round(60 * (start + hours))] += power
    load = pd.Series(minutes, pd.date_range("2024-01-01", periods=len(minutes), freq="1min")).resample(step).mean()
    return (load * random.normal(1, 0.03, len(load))).rename_axis("timestamp").rename(kind)


def shares_outside(forecasts):
    """How often a backtest's actuals lie under q0.05 and over q0.95, at the times of day when the load may be on."""
    actual, hour = forecasts["actual"], forecasts["timestamp"].dt.hour
    may_be_on = (actual > actual.max() / 5).groupby(hour).transform("mean") > 0.05
    return (actual < forecasts["q0.05"])[may_be_on].mean(), (actual > forecasts["q0.95"])[may_be_on].mean()
