"""Whole local days, as of a time of issue."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, load_frame

import koopcast
from koopcast import KoopcastError

pytestmark = pytest.mark.xdist_group("days")

ZONE = "America/New_York"
FRAME = load_frame(days=30, start="2021-10-01", zone=ZONE)


def naive(frame=FRAME, reading=None, **settings):
    return koopcast.Forecaster("seasonal_naive", **settings).fit(koopcast.read(frame, **reading or {}))


@cache
def default():
    return koopcast.Forecaster(days=1, overrides=QUICK).fit(load_frame(days=30, series=2, noise=0.05))


@pytest.mark.parametrize(
    ("zone", "date", "hours"),
    [
        (ZONE, "2021-11-07", 25),
        (ZONE, "2021-03-14", 23),
        ("America/Sao_Paulo", "2017-10-15", 23),  # it has no midnight
        ("America/Havana", "2021-11-07", 25),  # and this has two
        ("Asia/Kolkata", "2021-06-01", 24),  # whose days start within an hourly step
        (None, "2021-11-07", 24),
    ],
)
@pytest.mark.parametrize("stale_hours", [9, 14, 82])
def test_tomorrow_is_one_whole_local_day_however_stale_the_readings(zone, date, hours, stale_hours):
    frame = load_frame(days=24, start=pd.Timestamp(date) - pd.Timedelta("21D"))
    frame = frame.tz_convert(zone)
    issue = pd.Timestamp(date) - pd.Timedelta("15h")
    known = frame[frame.index < issue.tz_localize(zone) - pd.Timedelta(hours=stale_hours)]
    forecast = naive(known, days=1).predict(issued=issue)
    expected = frame.index[frame.index.strftime("%Y-%m-%d") == date]
    assert len(expected) == hours and list(forecast.to_frame()["timestamp"]) == list(expected)
    assert np.allclose(forecast.point[0], frame["s0"].shift(168)[expected], rtol=1e-4)
    assert forecast.paths(4).shape == (1, 4, hours) and len(forecast.to_nixtla()) == len(forecast.timestamps) == hours
    assert forecast.peaks()[["date", "hours"]].to_numpy().tolist() == [[date, hours]]


def test_each_series_gets_the_days_of_its_own_zone():
    zones = {"s0": ZONE, "s1": "Asia/Tokyo", "s2": ZONE}
    metadata = pd.DataFrame({"series": zones.keys(), "timezone": zones.values()})
    model = naive(load_frame(days=30, series=3), {"metadata": metadata}, days=(1, 2))
    forecast = model.predict(issued="2021-02-03T16:00Z")  # already the 4th in Tokyo
    for series, rows in forecast.to_frame().groupby("series"):
        local = pd.date_range("2021-02-05" if series == "s1" else "2021-02-04", periods=48, freq="h", tz=zones[series])
        assert list(rows["timestamp"]) == list(local)
    peaks = forecast.peaks().groupby("series")
    assert peaks["date"].first().to_dict() == dict.fromkeys(("s0", "s2", "total"), "2021-02-04") | {"s1": "2021-02-05"}
    assert (peaks["hours"].sum() == 48).all()


def test_the_band_widens_with_the_age_of_the_readings():
    frame = load_frame(days=36, series=2, noise=0.05)

    def widths(readings):
        low, high = default().predict(readings, days=0, issued=frame.index[35 * 24]).quantiles([0.1, 0.9]).T
        return (high - low)[:2].mean(axis=0)

    one_stale = frame.iloc[: 35 * 24].assign(s0=frame["s0"].iloc[: 32 * 24])
    fresh, stale = widths(frame.iloc[: 35 * 24]), widths(frame.iloc[: 32 * 24])
    with pytest.warns(UserWarning, match="gap in 's0'"):
        assert stale.sum() > 1.2 * fresh.sum() and widths(one_stale)[0] > 1.2 * fresh[0]


def test_readings_after_the_issue_reach_neither_the_fit_nor_the_forecast(tmp_path):
    spoiled = FRAME.assign(s0=FRAME["s0"].mask(FRAME.index >= "2021-10-25 09:00", 3 * FRAME["s0"]))
    model = koopcast.Forecaster(days=1, issued="2021-10-25T09:30", overrides=QUICK)
    table = model.fit(spoiled).predict().to_frame()
    assert table.equals(model.fit(FRAME).predict().to_frame()) and table.equals(model.predict(spoiled).to_frame())
    model.save(tmp_path)
    assert table.equals(koopcast.Forecaster.load(tmp_path).predict().to_frame())


def test_a_horizon_counts_from_the_issue_and_today_is_what_is_left_of_it():
    frame = FRAME[:"2021-10-25 05:00"]
    stamps = naive(frame, horizon="6h", issued="2021-10-26T09:00").predict().to_frame()["timestamp"]
    assert list(stamps) == list(FRAME["2021-10-26 09:00":"2021-10-26 14:00"].index)
    assert list(naive(frame).predict(days=0).to_frame()["timestamp"].dt.hour) == list(range(6, 24))


def test_now_is_the_present():
    today = pd.Timestamp.now("UTC").normalize()
    forecast = naive(load_frame(days=20, start=today - pd.Timedelta("22D")), days=1).predict(issued="now")
    assert forecast.timestamps[0] - pd.Timedelta("1D") in (today, pd.Timestamp.now("UTC").normalize())


@pytest.mark.parametrize(
    ("settings", "asked", "message"),
    [
        ({"days": 1, "horizon": "2d"}, {}, "Leave out one"),
        ({"days": 1, "overrides": ["horizon=7d"]}, {}, "Leave out one"),
        *(({"days": days}, {}, "as in days=1") for days in (-1, 1.5, "1", [7, 1], [1, 3, 7], [], True, 999)),
        ({"days": 60}, {}, "Ask for nearer days"),
        ({"days": 1, "issued": "2022-10-01"}, {}, "give newer data"),
        ({"days": 1}, {"days": 2}, "Train again with days=2"),
        ({"horizon": "1d"}, {"days": 1}, "train again with horizon=2d"),
        ({"days": 1}, {"issued": "2021-11-09"}, "Give newer readings"),
        ({"days": 1}, {"issued": "2021-10-20"}, "has learned from"),
        ({"issued": "2021-09-01"}, {}, "before the first reading"),
        ({"issued": "03/04/2021"}, {}, "Write it like"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_with_the_fix(settings, asked, message):
    with pytest.raises(KoopcastError, match=message):
        naive(**settings).predict(**asked)


def test_a_present_time_needs_the_zone_of_the_data():
    with pytest.raises(KoopcastError, match=r"Set data\.timezone"):
        naive(FRAME.tz_localize(None), days=1).predict(issued="now")
