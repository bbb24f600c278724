"""Forecasts on weather as it was issued: its error, its members, its end, and its stations."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from synthetic import QUICK, fitted, issued_daily, wape, weather_and_load

import koopcast
from koopcast.data.sun import clear_sky, sine_of_elevation
from koopcast.weather.error_gp import WeatherGP
from koopcast.weather.fitted_weather import FittedWeather

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("weather")]

FRAME = weather_and_load(days=62)
LOAD, TEMPERATURE, FIT = FRAME[["s0"]], FRAME["temperature"], 44 * 24
ISSUES = issued_daily(TEMPERATURE, error=1.5, bias=3)


def read(stop, weather, first=0):
    return koopcast.read(LOAD.iloc[first:stop], weather=weather, covariates="temperature")


@cache
def _model():
    return koopcast.Forecaster(horizon="7d", overrides=QUICK).fit(read(FIT, TEMPERATURE.iloc[:FIT].to_frame()))


def forecast(load, hours=48):
    model = copy.copy(_model())
    model._state = model._state[0].asked_for(horizon=hours), model._state[1]
    return model.predict(load)


def width(forecast):
    low, high = forecast.quantiles([0.1, 0.9])[0].T
    return high - low


def exact(stop=FIT, hours=48):
    frame = FRAME.iloc[: stop + hours].assign(s0=LOAD["s0"].iloc[:stop])
    return forecast(koopcast.read(frame, covariates="temperature"), hours)


def backtested(weather, origins=16, model="forced_koopman"):
    forecaster = koopcast.Forecaster(model, horizon="2d", overrides=[*QUICK, "paths=16"])
    return koopcast.backtest(forecaster, read(None, weather), start=FRAME.index[FIT], stride="1d", origins=origins)


@cache
def as_issued():
    return backtested(ISSUES)


def test_a_bias_is_corrected_and_the_band_holds_what_it_should():
    scores = as_issued().metrics
    assert scores["weather"] == "as issued" and abs(scores["bias"]) < 1  # uncorrected, it would be 4
    assert scores["wape"] < 2.2 and 70 < scores["coverage"] < 90


def resolved_errors(weather, hours, is_basic=False):
    """The corrected temperature's errors [origin, lead], and their samples [origin, sample, lead]."""
    names = [name for name in weather if name != "issued"]
    load = koopcast.read(LOAD, weather=weather, covariates=names)
    fitted_weather, errors, samples = FittedWeather(load.series, {}, {}, None, is_basic), [], []
    for origin in range(FIT, len(LOAD) - hours, 24):
        ahead = fitted_weather.resolved(load.rows(0, origin + hours), origin, hours, LOAD.index[origin], 0, True).ahead
        errors.append(TEMPERATURE.to_numpy()[origin : origin + hours] - ahead.covariates[0, :hours, 0])
        samples.append(ahead.changes[:, 0, :, 0])
    return np.array(errors), np.array(samples)


@pytest.mark.parametrize("fault", ["a bias that flips after a day", "noise in each issue", "too warm under cloud"])
def test_the_correction_learns_from_the_lead_from_older_issues_and_from_other_variables(fault):
    weather = issued_daily(TEMPERATURE, error=2 if "noise" in fault else 0.3, hours=96)
    lead_hours = (weather.index - weather["issued"]).dt.total_seconds().to_numpy() / 3600
    if "bias" in fault:
        weather["temperature"] += np.nan_to_num(2 * np.tanh((lead_hours - 30) / 10))
    if "cloud" in fault:
        cloud = (
            (50 + 6 * (weather_and_load(days=62, seed=3)["temperature"] - 17)).clip(0, 100)[weather.index].to_numpy()
        )
        weather = weather.assign(cloud=cloud, temperature=weather["temperature"] + (lead_hours >= 0) * cloud / 20)
    basic, full = (resolved_errors(weather, 72, is_basic)[0].std() for is_basic in (True, False))
    assert full < 0.88 * basic


def test_an_error_that_grows_with_the_lead_moves_whole_days():
    weather, random = issued_daily(TEMPERATURE, error=0.4, hours=144), np.random.default_rng(0)
    days_ahead = (weather.index - weather["issued"]).dt.total_seconds().fillna(0).to_numpy() / 86400
    weather["temperature"] += 0.5 * days_ahead * random.normal(size=99)[pd.factorize(weather["issued"])[0]]
    last_day = resolved_errors(weather, 120)[1][..., -24:]
    assert last_day.mean(axis=2).std() > 0.85 * last_day.std()


def test_nothing_issued_or_observed_later_reaches_a_forecast():
    cut, spoiled = FRAME.index[FIT + 48], ISSUES.copy()
    spoiled.loc[(spoiled["issued"] > cut) | (spoiled["issued"].isna() & (spoiled.index >= cut)), "temperature"] += 2
    honest, other = (backtested(weather, 4).to_frame() for weather in (ISSUES, spoiled))
    assert (honest.loc[:, "forecast":] == other.loc[:, "forecast":]).all(axis=1).equals(honest["origin"] <= cut)


def test_daily_updates_with_weather_equal_the_backtest(tmp_path):
    def known(stop, first=0):
        times = ISSUES["issued"].fillna(ISSUES.index.to_series() + pd.Timedelta("1s"))
        return read(
            stop,
            ISSUES[
                (times > FRAME.index[first]).to_numpy() & (times <= FRAME.index[stop]).to_numpy()
                | (first == 0) & (times == FRAME.index[0]).to_numpy()
            ],
            first,
        )

    model = koopcast.Forecaster(horizon="2d", overrides=QUICK).fit(known(FIT))
    for stop in range(FIT + 72, FIT + 10 * 24, 72):
        model.update(known(stop, stop - 72)).save(tmp_path)
        model = koopcast.Forecaster.load(tmp_path)
    live, table = model.predict().to_frame().loc[:, "forecast":], as_issued().to_frame()
    assert np.allclose(live, table[table["origin"] == FRAME.index[stop]][live.columns], rtol=1e-4)


def test_a_typical_error_widens_the_band_where_the_load_is_sensitive():
    uncertain, ahead = forecast(read(FIT, TEMPERATURE.iloc[: FIT + 48].to_frame())), TEMPERATURE.iloc[FIT : FIT + 48]
    growth = width(uncertain) / width(exact())
    assert wape(uncertain.point, exact().point) < 0.5 and growth.min() >= 0.999
    assert growth[ahead > ahead.quantile(0.7)].mean() > 1.2 * growth[ahead < ahead.quantile(0.2)].mean()
    low, high = np.quantile(uncertain.paths(960)[0], [0.1, 0.9], axis=0)
    assert np.allclose(high - low, width(uncertain), rtol=0.2)
    assert uncertain.paths(960)[0].sum(axis=1).std() > 1.3 * exact().paths(960)[0].sum(axis=1).std()


def test_forecasts_with_no_time_of_issue_are_verified_as_updates_come():
    model = copy.copy(_model())
    for stop in range(FIT + 24, FIT + 13 * 24, 24):
        weather = TEMPERATURE.iloc[stop - 24 : stop + 48] + np.repeat([0, 3], [24, 48])
        model.update(read(stop, weather.to_frame(), stop - 24))
    with pytest.warns(UserWarning, match="runs out"):
        learned = model.predict().point[0, :48]
    untaught, best = (
        forecast(read(stop, pd.concat([TEMPERATURE.iloc[: stop - 24], weather]).to_frame())),
        exact(stop).point[0],
    )
    assert wape(learned, best) < 0.3 * wape(untaught.point[0], best)


def test_members_serve_in_place_of_the_typical_error():
    def with_spread(spread):
        ahead = TEMPERATURE.iloc[FIT : FIT + 48]
        members = [
            (ahead + spread * shift).to_frame().assign(member=at) for at, shift in enumerate(np.linspace(-1, 1, 8))
        ]
        return width(forecast(read(FIT, pd.concat([TEMPERATURE.iloc[:FIT].to_frame(), *members])))).mean()

    assert with_spread(0.01) == pytest.approx(width(exact()).mean(), rel=0.01) and with_spread(6) > 2 * with_spread(1)


@pytest.mark.parametrize("source", ["weather", "trailing rows"])
def test_when_the_weather_runs_out_the_forecast_goes_on_and_says_so(source):
    frame = FRAME.iloc[: FIT + 48].assign(s0=LOAD["s0"].iloc[:FIT])
    frame.iloc[FIT + 9, 1] = np.nan
    load = read(FIT, frame[["temperature"]]) if source == "weather" else koopcast.read(frame, covariates="temperature")
    with pytest.warns(UserWarning, match=r"runs out at 2021-02-19T00:00:00\+00:00"):
        result = forecast(load, 168)
    ratio, days = result.point[0] / exact(hours=168).point[0], width(result).reshape(7, 24).mean(axis=1)
    assert np.abs(ratio[:48] - 1).max() < 0.02 and np.abs(np.diff(ratio[44:52])).max() < 0.03
    assert days[4:].mean() > 1.5 * days[:2].mean()


@pytest.mark.parametrize("name", ["linear", "lstm"])
def test_any_model_takes_weather_as_issued(name):
    def mean_width(error):
        table = backtested(issued_daily(TEMPERATURE, error), 2, name).to_frame()
        return (table["q0.9"] - table["q0.1"]).mean()

    assert mean_width(4) > (1.3 if name == "linear" else 1) * mean_width(0.1)


def test_stations_are_weighed_by_how_well_they_explain_the_load(tmp_path):
    each = {name: weather_and_load(days=40, seed=seed)["temperature"] for seed, name in enumerate("abc")}
    base = weather_and_load(days=40)["s0"] / (1 + 0.02 * (each["a"] - 15).clip(lower=0))
    felt = {"near": each["b"], "between": (each["a"] + each["c"]) / 2, "named": each["b"], "choice": each["c"]}
    load = pd.DataFrame({name: base * (1 + 0.02 * one) for name, one in felt.items()}).iloc[:-48]
    weather = pd.concat(each, names=["station"]).reset_index()
    metadata = pd.DataFrame({"series": ["named", "choice"], "station": ["a", "a; c"]})
    fitted(load, "linear", weather=weather, covariates="temperature", metadata=metadata, timezone="UTC").save(tmp_path)
    model = koopcast.Forecaster.load(tmp_path)
    expected = {"near": {"b": 1}, "between": {"a": 0.5, "c": 0.5}, "named": {"a": 1}, "choice": {"c": 1}}
    assert model._fitted()[0].task.stations == expected
    later = koopcast.read(load.iloc[-24:], weather=weather, covariates="temperature")
    assert np.array_equal(model.predict(later).point, model.predict().point)


def test_coordinates_let_the_model_follow_the_sun():
    frame = weather_and_load(days=58)
    seconds = (frame.index - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy() + 1800
    frame["s0"] -= 0.3 * clear_sky(sine_of_elevation(seconds, 10, 55))
    given, actual = frame.assign(s0=frame["s0"].iloc[:-168]), frame["s0"].iloc[-168:]
    errors = [
        wape(fitted(given, horizon="7d", covariates="temperature", **place).predict().point[0], actual)
        for place in ({}, {"latitude": 55, "longitude": 10})
    ]
    assert errors[1] < 0.8 * errors[0]


def test_the_gp_recovers_how_errors_last_and_move_together():
    hours, random = torch.arange(48).double(), torch.Generator().manual_seed(0)
    apart = 3**0.5 * (hours[:, None] - hours).abs() / 2.5
    over_time, across = (1 + apart) * torch.exp(-apart), torch.tensor([[1, -0.7], [-0.7, 1]]).double()
    root = torch.linalg.cholesky(torch.kron(over_time, across) + 1e-6 * torch.eye(96))
    gp = WeatherGP(2)
    gp.fit(hours[::2], (torch.randn(150, 96, generator=random).double() @ root.T).view(150, 48, 2)[:, ::2])
    for ours, gpytorchs in zip(gp.covariance().matrices(hours), gp.matrices(hours), strict=True):
        torch.testing.assert_close(ours, gpytorchs)
    draws = gp.covariance().sample(hours, 4000, random)
    assert float((draws[..., 0] * draws[..., 1]).mean()) == pytest.approx(-0.7, abs=0.1)
    for lag in (2, 6, 24):
        assert float((draws[:, lag:] * draws[:, :-lag]).mean()) == pytest.approx(float(over_time[0, lag]), abs=0.1)


def test_the_commands_say_what_weather_they_used(cli, tmp_path):
    LOAD.iloc[:FIT].to_csv(tmp_path / "load.csv")
    TEMPERATURE.iloc[: FIT + 24].to_csv(tmp_path / "weather.csv")
    (TEMPERATURE.iloc[FIT : FIT + 72] * 1.8 + 32).to_csv(tmp_path / "fahrenheit.csv")
    TEMPERATURE.iloc[FIT : FIT + 72].to_csv(tmp_path / "newer.csv")
    keys = (
        "data.path=load.csv",
        "data.weather=weather.csv",
        "data.covariates=temperature",
        "model=linear",
        "horizon=2d",
    )
    status, printed = cli("backtest", *keys, "backtest.origins=1", "out=b")
    assert status == 0 and all(
        "used observed weather" in text for text in (printed, (tmp_path / "b/report.html").read_text())
    )
    status, printed = cli("forecast", *keys, "out=f")
    assert status == 0 and "going by a typical error" in printed and "runs out" in printed
    status, printed = cli("forecast", "checkpoint=f/model", "data.weather=newer.csv", "out=g")
    assert status == 0 and "runs out" not in printed
    assert cli("forecast", "checkpoint=f/model", "data.weather=fahrenheit.csv", "out=g")[0] == 2


def test_coarse_weather_goes_on_rising_through_the_origin():
    weather = pd.DataFrame({"temperature": np.arange(len(FRAME)) / 100}, FRAME.index).iloc[: FIT + 60 : 6]
    outlook = (
        fitted(LOAD.iloc[: FIT + 1], "linear", weather=weather, covariates="temperature")
        .predict()
        ._distribution.weather_scenarios
    )
    assert np.allclose(outlook.covariates[0, :48, 0], np.arange(FIT + 1, FIT + 49) / 100, atol=1e-4)


def test_the_newest_future_is_used_and_leaves_the_past_alone():
    past, ahead = FRAME.iloc[:FIT], FRAME[["temperature"]].iloc[FIT - 48 : FIT + 48]
    with_future = fitted(past, "linear", covariates="temperature", future=ahead)
    with_weather = fitted(
        past[["s0"]], "linear", covariates="temperature", weather=FRAME[["temperature"]].iloc[: FIT + 48]
    )
    with_future.update(read(FIT, ahead.iloc[48:] + 3, FIT - 24))
    with_weather._config["data"]["future"] = ahead + 3
    for model in (with_future, with_weather.update(LOAD.iloc[FIT - 24 : FIT])):
        forecast = model.predict()._distribution
        assert np.allclose(forecast.past.covariates[0, -48:, 0], ahead["temperature"].iloc[:48])
        assert np.allclose(
            forecast.weather_scenarios.covariates[0, :, 0], ahead["temperature"].iloc[48:] + 3, atol=1e-4
        )


def test_an_update_in_other_units_is_refused():
    with pytest.raises(koopcast.KoopcastError, match="Fahrenheit"):
        copy.copy(_model()).update(read(FIT + 24, 32 + 1.8 * FRAME[["temperature"]].iloc[FIT : FIT + 72], FIT))
