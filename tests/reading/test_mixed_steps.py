"""Data whose step changes, within a file or after a fit."""

import numpy as np
import pandas as pd
import pytest
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError

QUARTERS = load_frame(days=24, step="15min")["s0"]


def at_step(step, unit, stamp="start"):
    values = QUARTERS.resample(step).agg("sum" if unit == "kWh" else "mean").rename(unit)
    return values.shift(freq=step) if stamp == "end" else values


@pytest.mark.parametrize("unit", ["kW", "kWh"])
@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize(("first", "hours"), [("1h", 48), ("1h", 570), ("15min", 500)])
def test_an_hour_fills_its_quarters(unit, stamp, first, hours):
    hourly, fine = at_step("1h", unit, stamp), at_step("15min", unit, stamp)
    is_hourly = (np.arange(len(fine)) < 4 * hours) == (first == "1h")
    load = koopcast.read(pd.concat([hourly[is_hourly[::4]], fine[~is_hourly]]).sort_index(), stamp=stamp)
    assert (load.start, load.step) == (QUARTERS.index[0], pd.Timedelta("15min"))
    assert np.allclose(load.values[0], np.where(is_hourly, np.repeat(at_step("1h", "kW"), 4), QUARTERS))


@pytest.mark.parametrize(
    ("summed", "header", "advice"), [("kWh", "load", "measure=energy"), ("kW", "kWh", "measure=power")]
)
def test_sizes_that_contradict_the_measure_are_refused(summed, header, advice):
    with pytest.raises(KoopcastError, match=advice):
        koopcast.read(pd.concat([at_step("1h", summed)[:48], QUARTERS[192:]]).rename(header))


@pytest.mark.parametrize("unit", ["kW", "kWh"])
@pytest.mark.parametrize(("fitted", "later"), [("1h", "15min"), ("15min", "1h")])
def test_a_saved_model_survives_a_change_of_step(tmp_path, unit, fitted, later):
    change = QUARTERS.index[-192]
    old, new = at_step(fitted, unit), at_step(later, unit)
    koopcast.Forecaster("seasonal_naive", horizon="7d").fit(old[old.index < change].to_frame()).save(tmp_path / "model")
    model = koopcast.Forecaster.load(tmp_path / "model").update(new[new.index >= change].to_frame())
    forecast = model.predict().to_frame().set_index("timestamp")["forecast"]
    assert len(forecast) == len(old) * 7 // 24
    assert np.allclose(forecast.resample("1h").mean()[-48:], old.resample("1h").mean()[-48:], rtol=0.01)
