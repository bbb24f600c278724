"""Parts and differences, against simulated load whose true parts are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from synthetic import fitted, load_frame

import koopcast

ZONE, DAYS = "America/New_York", 140
FIT = 24 * (DAYS - 9)  # up to Friday 21 May 2021, so the last of the days ahead is before Memorial Day
READING = {"timezone": ZONE, "country": "US", "covariates": ["temperature", "irradiance"]}


def simulated():
    """The frame, and its true parts. The load is a sum, and the sun takes it below zero."""
    frame, random = load_frame(DAYS + 9, zone=ZONE, noise=0.01), np.random.default_rng(3)
    hour, date = frame.index.hour.to_numpy(), frame.index.strftime("%F")
    spells = lfilter([np.sqrt(1 - 0.97**2)], [1, -0.97], random.normal(size=len(frame)))
    temperature = 15 + 4 * np.sin(2 * np.pi * (hour - 9) / 24) + 5 * spells
    clearness = random.uniform(0.1, 1, DAYS + 10)[pd.factorize(date)[0]]
    irradiance = 800 * np.sin(np.pi * (hour - 6) / 12).clip(min=0).round(6) * clearness
    fairs = [*date[24 * 9 : FIT : 24 * 11], "2021-05-19"]
    truth = {"temperature": 2 * temperature, "irradiance": -0.2 * irradiance, "event: fair": 20.0 * date.isin(fairs)}
    truth = pd.DataFrame(truth, frame.index)
    frame = frame.assign(s0=frame["s0"] + truth.sum(axis=1), temperature=temperature, irradiance=irradiance)
    return frame, truth, pd.DataFrame({"start": fairs, "end": fairs, "event": "fair"})


FRAME, TRUTH, FAIRS = simulated()


def until(steps):
    return koopcast.read(FRAME.assign(s0=FRAME["s0"].iloc[:steps]), events=FAIRS, **READING)


def wide(forecast):
    return forecast.parts().pivot(index=["series", "timestamp"], columns="part", values="value").fillna(0)


def assert_adds_up(forecast):
    point = forecast.to_frame().set_index(["series", "timestamp"])["forecast"]
    np.testing.assert_allclose(wide(forecast).sum(axis=1)[point.index], point, rtol=1e-9, atol=1e-9)


@pytest.fixture(scope="module")
def model():
    return koopcast.Forecaster(horizon="9d").fit(until(FIT))


shares_a_fit = pytest.mark.xdist_group("parts")


@shares_a_fit
def test_each_covariate_and_event_gets_its_true_part(model):
    assert_adds_up(forecast := model.predict())
    parts = wide(forecast).loc["s0"]
    truth = TRUTH.loc[parts.index]
    assert parts["irradiance"].sum() == pytest.approx(truth["irradiance"].sum(), rel=0.1)
    assert (parts["irradiance"] - truth["irradiance"]).abs().sum() < 0.2 * truth["irradiance"].abs().sum()
    from_mean = truth["temperature"] - TRUTH["temperature"].iloc[:FIT].mean()
    assert (parts["temperature"] - from_mean).abs().sum() < 0.25 * from_mean.abs().sum()
    is_fair = truth["event: fair"] > 0
    assert (
        parts["event: fair"][is_fair].mean() == pytest.approx(20, rel=0.2) and not parts["event: fair"][~is_fair].any()
    )


@shares_a_fit
def test_the_difference_from_the_like_day_has_its_true_causes(model):
    forecast = model.predict(until(FIT + 24 * 3 + 10))  # Tuesday morning, and Wednesday has a fair
    found = forecast.differences().query("against == 'like day'").set_index("part")
    assert set(zip(found["date"], found["reference"], strict=True)) == {("2021-05-19", "2021-05-18")}
    change = TRUTH.loc["2021-05-19"].sum() - TRUTH.loc["2021-05-18"].sum()
    assert found["energy"][change.index].to_numpy() == pytest.approx(change.to_numpy(), rel=0.2, abs=40)
    ahead = forecast.to_frame().set_index("timestamp")["forecast"]
    today = ahead.combine_first(FRAME["s0"]).loc["2021-05-18"]  # the readings, and then the forecast
    assert found["energy"].sum() == pytest.approx(ahead.loc["2021-05-19"].sum() - today.sum(), rel=1e-5)
    assert found["percent"].sum() == pytest.approx(100 * found["energy"].sum() / today.abs().sum())


@shares_a_fit
def test_the_difference_from_the_previous_forecast_names_the_weather_that_changed(model):
    earlier, warmer = model.predict(until(FIT + 48)), FRAME.assign(s0=FRAME["s0"].iloc[: FIT + 72])
    warmer.iloc[FIT + 72 :, 1] += 3
    later = model.predict(koopcast.read(warmer, events=FAIRS, **READING))
    found = later.differences(earlier).query("against == 'previous forecast'")
    energy = found.set_index("part")["energy"]
    days = [one.to_frame().set_index("timestamp")["forecast"].loc[found["date"].iloc[0]] for one in (later, earlier)]
    assert energy.sum() == pytest.approx(days[0].sum() - days[1].sum(), abs=0.01)
    assert energy["temperature"] == pytest.approx(24 * 2 * 3, rel=0.3)
    # With no earlier forecast given, the model makes that of a day before again.
    again = model.predict(until(FIT + 72))
    replayed, given = (again.differences(*one).query("against == 'previous forecast'") for one in ((), (earlier,)))
    assert len(given) and replayed["energy"].sum() == pytest.approx(given["energy"].sum(), abs=0.5)
    assert set(model.predict().differences()["against"]) == {"like day"}  # it had not been fitted a day before


@pytest.mark.parametrize(
    ("days", "like"),
    [(28, "2021-05-21"), (33, "2021-05-22"), (35, "2021-05-30"), (36, "2021-05-28")],
    ids=["monday", "saturday", "holiday", "after a holiday"],
)
def test_the_like_day_is_the_last_of_its_kind(days, like):
    frame = load_frame(days, start="2021-04-26", zone=ZONE)
    found = fitted(frame, "seasonal_naive", "1d", timezone=ZONE, country="US").predict().differences()
    assert found[["reference", "part"]].to_numpy().tolist() == [[like, "forecast"]]


def test_a_holiday_is_a_part_even_if_the_fit_has_met_none():
    frame = load_frame(days=34, start="2021-04-26", noise=0.005)  # up to the Sunday before Memorial Day
    assert_adds_up(forecast := fitted(frame, country="US").predict())
    holiday = wide(forecast).loc["s0", "holiday"]
    assert holiday.loc["2021-05-31"].mean() < -3 and abs(holiday.loc["2021-05-30"].mean()) < 2


def test_a_parents_parts_are_the_sums_of_its_childrens_and_a_series_with_no_model_has_one():
    frame = load_frame(days=30, series=3)
    frame.iloc[: 24 * 27, 2] = np.nan
    tree = pd.DataFrame({"series": ["s0", "s1", "s2"], "parent": "top"})
    assert_adds_up(forecast := fitted(frame, metadata=tree).predict())
    parts = wide(forecast)
    np.testing.assert_allclose(parts.loc["top"], parts.drop("top").groupby("timestamp").sum(), atol=1e-6)
    names = forecast.parts().groupby("series")["part"].agg(set)
    assert names["s2"] <= {"forecast", "reconciliation"} and {"season", "day", "week"} <= names["s0"]


@shares_a_fit
def test_load_at_normal_weather_has_lost_the_weathers_true_effect(model):
    tables = koopcast.analyze(model)
    days, months = tables["weather_days"].set_index("date"), tables["weather_months"].set_index("month")
    weather = TRUTH[["temperature", "irradiance"]].iloc[:FIT].sum(axis=1)
    truth = (weather - weather.mean()).groupby(weather.index.strftime("%F")).sum()[days.index][days["hours"] == 24]
    assert (days["weather_effect"] - truth).abs().sum() < 0.25 * truth.abs().sum()
    assert np.allclose(days["actual"], days["weather_effect"] + days["at_normal_weather"])
    assert months.loc["2021-02", "actual"] == pytest.approx(FRAME.loc["2021-02", "s0"].sum())
    assert np.polyfit(days["temperature"], days["temperature_effect"], 1)[0] == pytest.approx(2 * 24, rel=0.2)
