import warnings
from dataclasses import replace

import holidays
import numpy as np
import pandas as pd
import pytest
import torch
from load_shapes import weekly_frame
from scipy.signal import lfilter
from synthetic import QUICK, fitted, load_frame, wape

import koopcast

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("step", ["5min", "30min", "1h"])
def test_three_weeks_give_two_weeks_ahead(step):
    frame = load_frame(days=35, step=step)
    split = len(frame) * 21 // 35
    forecast = fitted(frame.iloc[:split], horizon="14d").predict()
    assert wape(forecast.point[0], frame["s0"].iloc[split:]) < 2.6  # the noise alone costs 1.6


def test_twenty_years_of_growth():
    frame = load_frame(days=7307, start="2001-01-01")
    frame["s0"] *= 1.04 ** (np.arange(len(frame)) / 8766)
    assert wape(fitted(frame.iloc[:-168], horizon="7d").predict().point[0], frame["s0"].iloc[-168:]) < 2.6


@pytest.mark.parametrize(
    ("weeks", "step", "noise"), [(3, "1h", 0.02), (4, "1h", 0), (7, "15min", 0.02), (12, "30min", 0), (60, "1h", 0.02)]
)
def test_any_clean_weekly_pattern_is_forecast_about_as_well_as_by_last_week(weeks, step, noise):
    frame = weekly_frame(weeks, step, noise, seed=weeks)
    frame, week = frame.iloc[:, :: 1 + weeks // 50 * 2], len(frame) // weeks  # a year of every shape is slow
    forecast = fitted(frame.iloc[:-week], horizon="7d", target=list(frame)).predict()
    for name, point in zip(frame, forecast.point, strict=True):
        last_week, actual = frame[name].to_numpy()[-2 * week :].reshape(2, -1)
        assert wape(point, actual) < 1.25 * max(wape(last_week, actual), 113 * noise) + 0.5, name


@pytest.mark.parametrize(
    ("model", "days_fitted"), [("forced_koopman", 56), ("seasonal_naive", 56), ("seasonal_naive", 28)]
)
@pytest.mark.filterwarnings("ignore:Errors have drifted")
def test_a_load_that_idled_and_then_began_to_run(model, days_fitted):
    frame = load_frame(days=56) * 1e-8
    frame.loc[(frame.index >= frame.index[39 * 24]) & (frame.index.hour < 8)] = 5.0
    point = fitted(frame.iloc[: 24 * days_fitted], model, horizon="1d").predict(frame).point[0]
    assert np.allclose(point, frame["s0"].iloc[-24:], atol=0.25)


def test_a_timetable_keeps_its_local_hours_across_a_clock_change():
    index = pd.date_range("2021-02-01", "2021-03-18", freq="1h", tz="America/New_York", name="timestamp")
    frame = pd.DataFrame({"pump": np.where((index.hour == 6) & (index.day_of_week == 1), 30.0, 1.0)}, index)
    point = fitted(frame.iloc[:-168], horizon="7d").predict().point[0]
    assert np.allclose(point, frame["pump"].iloc[-168:], rtol=0.01)


@pytest.mark.parametrize("forcing", ["linear", "gp"])
def test_one_year_of_history_gives_an_honest_band(forcing):
    frame = load_frame(days=460, series=2 if forcing == "linear" else 1, noise=0.03)
    years = np.arange(len(frame)) / 8766
    frame = frame.mul(np.exp(0.2 * np.cos(2 * np.pi * years) + 0.1 * np.cos(4 * np.pi * years)), axis=0)
    forecaster = koopcast.Forecaster(horizon="14d", overrides=[*QUICK, f"forcing={forcing}", "paths=16"])
    scores = koopcast.backtest(forecaster, frame, start=frame.index[365 * 24], stride="173h").metrics
    assert 75 < scores["coverage"] < 85


def test_net_load_goes_negative():
    frame = load_frame(days=44) - 100
    point = fitted(frame.iloc[:-48]).predict().point[0]
    assert point.min() < -15
    assert np.abs(point - frame["s0"].iloc[-48:]).mean() < 3


def test_phase_follows_the_local_clock_across_a_change():
    frame = load_frame(days=47, start="2021-02-01", zone="America/New_York", noise=0.002)
    forecast = fitted(frame.iloc[:-168], horizon="7d").predict()
    assert wape(forecast.point[0], frame["s0"].iloc[-168:]) < 1  # an hour's slip would cost 5


def test_holidays_are_learned():
    frame = load_frame(days=543, start="2021-01-08")  # ends with 4 July 2022
    frame.loc[np.isin(frame.index.date, list(holidays.US(years=[2021, 2022])))] *= 0.8
    errors = [
        wape(fitted(frame.iloc[:-24], horizon="1d", country=country).predict().point[0], frame["s0"].iloc[-24:])
        for country in ("US", None)
    ]
    assert errors[0] < 5 < 15 < errors[1]


def test_heating_and_cooling_are_learned_from_a_covariate():
    frame = load_frame(days=94, noise=0.005)
    temperature = 18 + 8 * np.log(load_frame(days=94, noise=1, seed=3)["s0"] / 100)
    frame = frame.assign(s0=frame["s0"] * (1 + 0.02 * (temperature - 18).abs()), temperature=temperature)
    past = frame.assign(s0=frame["s0"].iloc[:-96])
    informed = fitted(past, horizon="4d", covariates=["temperature"]).predict().point[0]
    assert wape(informed, frame["s0"].iloc[-96:]) < 0.4 * wape(
        fitted(past, horizon="4d").predict().point[0], frame["s0"].iloc[-96:]
    )


def test_intervals_are_calibrated_and_the_error_is_near_the_best_possible():
    forecaster = koopcast.Forecaster(horizon="1d", overrides=QUICK)
    scores = koopcast.backtest(forecaster, load_frame(days=300, series=6, noise=0.05), origins=40).metrics
    best = 100 * 0.05 * np.sqrt(2 / np.pi) * np.sqrt(1 - 0.81 ** np.arange(1, 25)).mean()
    assert 0.9 * best < scores["wape"] < 1.12 * best
    assert 75 < scores["coverage"] < 85


def test_a_neighbour_that_leads_is_used():
    frame = load_frame(days=240, series=2, noise=0.1)
    weather = frame["s0"] / load_frame(days=240, noise=0)["s0"]
    frame["s1"] = load_frame(days=240, seed=5)["s0"] * weather.shift(12).fillna(1)

    def error(modes):
        forecaster = koopcast.Forecaster(horizon="6h", overrides=["model.epochs=0", f"model.neighbour_modes={modes}"])
        return koopcast.backtest(forecaster, frame, origins=30).metrics["series"]["s1"]["wape"]

    assert error(2) < 0.85 * error(0)


def test_paths_move_together_over_leads_and_series():
    frame = load_frame(days=90, series=3, noise=0.05)
    frame["s1"] = frame["s0"] * 2
    paths = fitted(frame).predict().paths(4000)
    correlation = np.corrcoef([paths[0, :, 30], paths[0, :, 31], paths[1, :, 30], paths[2, :, 30]])[0]
    assert correlation[1] == pytest.approx(0.9, abs=0.07)
    assert correlation[2] > 0.95
    assert abs(correlation[3]) < 0.3


def test_a_day_closed_is_not_carried_forward_but_a_lasting_fall_is():
    frame = load_frame(days=44)
    model = fitted(frame.iloc[:-240], horizon="1d", overrides=["cleaning=none"])
    for days, level in ((1, 1.0), (9, 0.5)):
        past = frame.iloc[:-24].copy()
        past.iloc[-24 * days :] *= 0.5
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it rightly warns of drift
            ratio = model.predict(past).point.mean() / frame["s0"].iloc[-24:].mean()
        assert ratio == pytest.approx(level, abs=0.12)


def test_fine_tuning_learns_this_loads_own_habit():
    frame = load_frame(days=200, noise=0.004)
    level = lfilter([1], [1, 0.9], np.random.default_rng(0).normal(size=200))  # a high day is followed by a low one
    frame["s0"] *= 1 + 0.02 * np.repeat(level, 24)

    def error(*overrides):
        forecaster = koopcast.Forecaster("pretrained", horizon="1d", overrides=[*overrides, "paths=16"])
        return koopcast.backtest(forecaster, frame, stride="1d", origins=20).metrics["wape"]

    assert error("trainer.max_epochs=3", "model.batch_size=16", "model.learning_rate=0.005") < 0.7 * error()


def test_harmful_fine_tuning_is_discarded():
    frame = load_frame(days=170)
    wrecked = fitted(frame, overrides=["model.learning_rate=10"]).predict().point
    assert np.allclose(wrecked, fitted(frame, overrides=["model.epochs=0"]).predict().point, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:Errors have drifted")
def test_a_new_level_holds_past_the_networks_reach():
    frame = load_frame(days=150, noise=0.01)
    frame.iloc[70 * 24 :] *= 1.5
    forecast = fitted(frame.iloc[: 65 * 24], horizon="50d").predict(frame.iloc[: 100 * 24])
    assert wape(forecast.point[0, -168:], frame["s0"].iloc[-168:]) < 4
    assert (np.diff(forecast.quantiles()) > 0).all()


def test_the_linear_system_is_differentiable_in_input_and_parameters():
    chunk = fitted(load_frame(days=21), horizon=3)._fitted()[0].chunks[0]
    system, windows = (
        chunk.predictor.linear.double(),
        chunk.windows(koopcast.read(load_frame(days=21)), np.zeros((1, 3, 0)), 3),
    )
    panel = replace(windows.panel, load=windows.panel.load.double(), covariates=windows.panel.covariates.double())
    fitted_weights = system.response.weights.detach()
    inputs = (panel.load[:, -7:-3], fitted_weights[:, :3], system.transient.variances.detach().log())
    del system.response.weights, system.transient.variances

    def forecast(latest, weights, log_variances):
        system.response.weights = torch.cat([weights, fitted_weights[:, 3:]], 1)
        system.transient.variances = log_variances.exp()
        values = torch.cat([panel.load[:, :-7], latest, panel.load[:, -3:]], dim=1)
        return system(replace(windows, panel=system.split(replace(panel, load=values))))

    assert torch.autograd.gradcheck(forecast, [one.clone().requires_grad_() for one in inputs], eps=1e-4, atol=1e-4)


def test_forecast_has_the_right_rows_across_a_clock_change():
    frame = load_frame(days=36, start="2021-10-01", zone="America/New_York")
    stamps = fitted(frame, horizon="3d").predict().to_frame()["timestamp"]
    assert (stamps.diff().dropna() == pd.Timedelta("1h")).all()
    assert (stamps.dt.day == 7).sum() == 25
