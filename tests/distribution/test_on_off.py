"""Loads that switch on and off at random."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from on_off_loads import KINDS, on_off_load, shares_outside
from synthetic import QUICK, fitted, load_frame

import koopcast
from koopcast.data.arrays import runs
from koopcast.distribution.resampled_days import REASON

pytestmark = pytest.mark.slow

FILES = Path(__file__).with_name("on_off")


def is_resampled(forecast):
    return [REASON in str(reason) for reason in forecast.status["reason"]]


def test_a_charger_gets_a_band_that_holds_a_night_of_charging(cli, tmp_path):
    status, _ = cli(
        "forecast", f"data.path={FILES}/charger_eight_weeks.csv", "data.timezone=Europe/Berlin", "days=1", "out=o"
    )
    table, peaks = (pd.read_csv(tmp_path / f"o/{name}.csv") for name in ("forecast", "peaks"))
    assert status == 0 and table["q0.95"].round(2).tolist() == [7.2] * 5 + [0] * 19
    assert (peaks["energy_low"][0], peaks["energy_high"][0]) == (0, pytest.approx(36))
    assert REASON in (tmp_path / "o/report.html").read_text()


def test_cleaning_leaves_a_short_history_of_charging_alone(cli, tmp_path):
    cli("forecast", f"data.path={FILES}/charger_three_weeks.csv", "data.timezone=Europe/Berlin", "days=1", "out=o")
    assert pd.read_csv(tmp_path / "o/cleaning.csv").empty
    assert pd.read_csv(tmp_path / "o/peaks.csv")["peak_high"][0] == pytest.approx(7.2)


def test_each_outer_quantile_is_passed_about_as_often_as_it_should_be():
    frame = pd.DataFrame({f"{kind} {seed}": on_off_load(kind, 90, seed=seed) for kind in KINDS for seed in range(3)})
    forecaster = koopcast.Forecaster("pretrained", horizon="1d", overrides=[*QUICK, "paths=16"])
    table = koopcast.backtest(forecaster, frame, start=frame.index[56 * 24], stride="25h").to_frame()
    for kind in KINDS:
        below, above = shares_outside(table[table["series"].str.startswith(kind)])
        assert 0.02 < below < 0.08 and 0.02 < above < 0.08, kind


@pytest.mark.parametrize(("kind", "hours", "power"), [("night charger", 5, 7.2), ("kiln", 34, 900)])
@pytest.mark.parametrize("step", ["1h", "15min"])
def test_each_path_holds_whole_runs(kind, hours, power, step):
    paths = fitted(on_off_load(kind, 56, step), "pretrained", "10d").predict().paths(64)[0] / power
    _, starts, stops = runs(paths > 0.5)
    is_whole = (starts > 0) & (stops < paths.shape[1])
    assert is_whole.sum() > 64 and not ((paths > 0.2) & (paths < 0.8)).any()
    assert set((stops - starts)[is_whole] * pd.Timedelta(step)) == {pd.Timedelta(hours=hours)}


def test_a_run_that_has_begun_is_finished_in_every_path():
    load = on_off_load("night charger", 56)
    two_hours_in = np.flatnonzero(load > 4)[-3]
    paths = fitted(load.iloc[:two_hours_in], "pretrained").predict().paths()[0]
    assert (paths[:, :3] > 6).all() and (paths[:, 3:20] < 1).all()


def test_runs_keep_the_local_clock_and_the_days_off():
    load = on_off_load("batch plant", 66)  # to Wednesday 6 March; the clock changes on Sunday
    forecast = fitted(load, "pretrained", "7d", timezone="America/New_York").predict()
    local, chance = forecast.timestamps.tz_convert("America/New_York"), (forecast.paths(400)[0] > 200).mean(axis=0)
    assert chance[local.day_of_week >= 5].max() < 0.05 and chance[local.hour < 6].max() == 0
    assert chance[(local.day_of_week < 5) & (local.hour == 6)].min() > 0.05


def test_a_load_that_the_model_can_foretell_is_left_to_it():
    frame = load_frame(days=58)
    hour, is_weekday = frame.index.hour, frame.index.day_of_week < 5
    planned = np.repeat(np.random.default_rng(5).random(58) < 0.5, 24)
    frame["timetable"] = 1 + 40 * (is_weekday & (hour >= 6) & (hour < 14))
    frame["by plan"] = 1 + 40 * (planned & (hour >= 6) & (hour < 14))
    frame["at random"] = on_off_load("night charger", 58).to_numpy()
    frame.iloc[-48:] = np.nan
    frame["plan"] = planned.astype(float)
    assert is_resampled(fitted(frame, covariates="plan").predict()) == [False, False, False, True]


def test_a_charger_under_a_feeder_keeps_its_runs_and_the_paths_add_up():
    frame = load_frame(days=56).assign(charger=on_off_load("night charger", 56).to_numpy())
    metadata = pd.DataFrame({"series": list(frame), "parent": "feeder"})
    forecast = fitted(frame, "pretrained", metadata=metadata).predict()
    base, charger, feeder = forecast.paths()
    assert np.allclose(base + charger, feeder, rtol=1e-4)
    assert (charger > 6).any() and not ((charger > 1) & (charger < 6)).any()


def test_other_models_give_their_own_forecast():
    assert is_resampled(fitted(on_off_load("night charger", 56), "seasonal_naive").predict()) == [False]
