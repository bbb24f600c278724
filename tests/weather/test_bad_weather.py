"""Bad weather is set aside and named, however it arrives."""

import copy
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, issued_daily, wape, weather_and_load

import koopcast
from koopcast.errors import KoopcastWarning

pytestmark = [pytest.mark.xdist_group("bad_weather"), pytest.mark.filterwarnings("error::UserWarning")]

FRAME = weather_and_load(days=36)
LOAD, TEMPERATURE, FIT = FRAME[["s0"]], FRAME["temperature"], 30 * 24
TOMORROW, WANTED = slice(FIT + 24, FIT + 48), slice(24, 48)
FAULTS = {
    "-99": (TOMORROW, -99),
    "0": (TOMORROW, 0),
    "-60": (FIT + 36, -60),
    "-999": (TOMORROW, -999),
    "999.9": (FIT + 36, 999.9),
}


def spoiled(where, value, stop=FIT + 48):
    temperature = TEMPERATURE.iloc[:stop].copy()
    temperature.iloc[where] = value
    return temperature.to_frame()


def read(weather, way="weather", stop=FIT, first=0):
    load = LOAD.iloc[first:stop]
    if way == "table":
        return koopcast.read(weather.join(load), covariates="temperature")
    if way == "future":
        return koopcast.read(load.join(weather), covariates="temperature", future=weather.iloc[stop:])
    return koopcast.read(load, weather=weather, covariates="temperature")


def forecaster():
    return koopcast.Forecaster("linear", horizon="2d", overrides=[*QUICK, "paths=16"])


@cache
def model(way="weather"):
    return forecaster().fit(read(TEMPERATURE.iloc[:FIT].to_frame(), "weather" if way == "weather" else "table"))


@cache
def good(way="weather"):
    return model(way).predict(read(TEMPERATURE.iloc[: FIT + 48].to_frame(), way))


def with_warnings(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return action(), " ".join(str(one.message) for one in caught if one.category is KoopcastWarning)


def width(forecast):
    return np.diff(forecast.quantiles([0.1, 0.9])[0, WANTED]).mean()


@pytest.mark.parametrize("way", ["weather", "future", "table"])
@pytest.mark.parametrize("value", FAULTS)
def test_a_bad_forecast_is_named_and_replaced_and_the_band_is_wider(way, value):
    forecast, said = with_warnings(lambda: model(way).predict(read(spoiled(*FAULTS[value]), way)))
    for text in (said, forecast.status["reason"][0]):
        assert "'temperature'" in text and "2021-02-04T" in text and f"where {value} " in text
    assert wape(forecast.point, good(way).point) < 6 and width(forecast) > width(good(way))


def test_a_day_that_is_blank_within_a_forecast_widens_the_band():
    forecast = model().predict(read(spoiled(slice(FIT + 20, FIT + 46), np.nan)))
    assert width(forecast) > 1.02 * width(good())


def test_an_earlier_issue_takes_the_place_of_a_bad_one():
    table = issued_daily(TEMPERATURE.iloc[: FIT + 48], hours=72)
    table = table[table["issued"].isna() & (table.index < FRAME.index[FIT]) | (table["issued"] <= FRAME.index[FIT])]
    is_latest = (table["issued"] == FRAME.index[FIT]).to_numpy()
    bad = table.assign(temperature=table["temperature"].mask(is_latest, -99))
    forecast, said = with_warnings(lambda: model().predict(read(bad)))
    assert "in the issue of 2021-02-03T00:00" in said and "runs out" not in said
    assert wape(forecast.point, model().predict(read(table[~is_latest])).point) < 1
    assert width(forecast) > width(model().predict(read(table)))


def test_one_bad_member_is_dropped():
    def ensemble(first):
        ahead = TEMPERATURE.iloc[FIT : FIT + 48].to_frame()
        members = [first(ahead), *(ahead + shift for shift in np.linspace(-1, 1, 7))]
        return read(
            pd.concat([TEMPERATURE.iloc[:FIT].to_frame(), *(one.assign(member=at) for at, one in enumerate(members))])
        )

    whole = model().predict(ensemble(lambda ahead: ahead))
    forecast, said = with_warnings(lambda: model().predict(ensemble(lambda ahead: 0 * ahead)))
    assert "1 member(s)" in said and wape(forecast.point, whole.point) < 0.5 and width(forecast) > width(whole)


def test_the_other_stations_stand_in_for_a_bad_one():
    def stations(second):
        return read(pd.concat({"a": fine + 0.1, "b": second, "c": fine - 0.1}, names=["station"]).reset_index())

    fine = TEMPERATURE.iloc[: FIT + 48].to_frame()
    fitted = forecaster().fit(stations(fine))
    fitted._state = replace(fitted._state[0], task=replace(fitted._state[0].task, stations={})), fitted._state[1]
    whole = fitted.predict()
    forecast, said = with_warnings(lambda: fitted.predict(stations(spoiled(slice(FIT - 48, None), 0))))
    assert "at station 'b'" in said and "'a'" not in said
    assert wape(forecast.point, whole.point) < 0.5 and width(forecast) > width(whole)


@pytest.mark.parametrize("way", ["weather", "table"])
def test_a_fit_does_not_learn_from_bad_weather(way):
    load = read(spoiled([100, 101, 400], -99), way)
    fitted, said = with_warnings(lambda: forecaster().fit(load))
    assert "2021-01-08T04:00" in said and "2021-01-20T16:00" in said
    assert wape(fitted.predict().point, good(way).point) < 0.2


@pytest.mark.parametrize("value", [-99, -999])
def test_an_update_names_bad_weather_once_and_a_correction_mends_it(value, tmp_path):
    bad, fine = (one.iloc[FIT - 24 :] for one in (spoiled(TOMORROW, value), TEMPERATURE.iloc[: FIT + 48].to_frame()))
    updated, said = with_warnings(lambda: copy.copy(model()).update(read(bad, first=FIT - 24)))
    assert f"where {value} " in said
    updated.update(read(bad, first=FIT - 24)).save(tmp_path)
    updated = koopcast.Forecaster.load(tmp_path)
    assert f"where {value} " in with_warnings(updated.predict)[0].status["reason"][0]
    assert np.allclose(updated.update(read(fine, first=FIT - 24)).predict().point, good().point)


def test_a_backtest_finds_a_stuck_sensor_only_once_it_could_have():
    def forecasts(stuck_hours):
        table = issued_daily(TEMPERATURE)
        first = FRAME.index[FIT + 16]
        is_stuck = (
            table["issued"].isna() & (table.index >= first) & (table.index < first + pd.Timedelta(hours=stuck_hours))
        )
        load = read(table.assign(temperature=table["temperature"].mask(is_stuck, TEMPERATURE[first])), stop=None)
        plan = {"start": FRAME.index[FIT + 24], "stride": "1d", "origins": 2}
        result, said = with_warnings(lambda: koopcast.backtest(forecaster(), load, **plan))
        return result.to_frame().loc[:, "forecast":], said

    (brief, quiet), (long, said) = forecasts(8), forecasts(32)
    assert not quiet and "is stuck" in said and brief[:48].equals(long[:48])


def test_with_no_good_weather_left_the_series_gets_a_fallback():
    forecast, said = with_warnings(lambda: model("table").predict(read(spoiled(slice(None), 0), "table")))
    assert "is stuck" in said and list(forecast.status["status"]) == ["fallback"]


def test_a_model_that_saved_nothing_for_the_checks_still_gets_them():
    older, (fitted, held) = copy.copy(model()), model()._fitted()
    older._state = replace(fitted, task=replace(fitted.task, usual_weather={})), held
    with pytest.warns(KoopcastWarning, match="where -60 is far outside"):
        older.predict(read(spoiled(FIT + 36, -60)))


def test_the_commands_name_bad_weather_and_only_real_gaps(cli, tmp_path):
    model().save(tmp_path / "model")
    LOAD.iloc[:FIT].to_csv(tmp_path / "load.csv")
    spoiled(FIT + 36, -60).to_csv(tmp_path / "all.csv")
    spoiled(FIT + 36, -60).iloc[FIT - 6 :].to_csv(tmp_path / "short.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        status, printed = cli("forecast", "checkpoint=model", "data.weather=short.csv", "out=o")
    assert status == 0 and "gaps of up to" not in printed
    assert all(
        "where -60 " in text
        for text in (printed, *((tmp_path / "o" / name).read_text() for name in ("status.csv", "report.html")))
    )
    assert (
        "where -60 " in cli("inspect", "data.path=load.csv", "data.weather=all.csv", "data.covariates=temperature")[1]
    )


def test_a_gap_between_the_models_weather_and_the_new_is_reported():
    with pytest.warns(KoopcastWarning, match="weather leaves a gap of 2d from 2021-02-03"):
        copy.copy(model()).update(read(TEMPERATURE.iloc[FIT + 48 :].to_frame(), first=FIT, stop=FIT + 72))
