"""Alerts on limits, their scores, and the season's peak days."""

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame, weather_and_load

import koopcast

FRAME = load_frame(days=70, series=2, noise=0.05)
LIMITS = pd.DataFrame({"series": ["s0", "s1", "total"], "upper": [140, 900, 400], "lower": [None, 150, None]})


def test_an_alert_is_the_share_of_the_paths_that_pass_the_limit(tmp_path):
    fitted(FRAME, "linear", "7d", limits=LIMITS).save(tmp_path)
    forecast = koopcast.Forecaster.load(tmp_path).predict()
    paths, alerts, expected = forecast.paths().reshape(2, -1, 7, 24), forecast.alerts(), []
    for name, side, is_past in (
        ("s0", "upper", paths[0] > 140),
        ("s1", "lower", paths[1] < 150),
        ("total", "upper", paths.sum(0) > 400),
    ):
        for day, date in enumerate(forecast.timestamps[::24].strftime("%F")):
            expected.append([name, date, side, is_past[:, day].any(axis=1).mean(), is_past[:, day].sum(axis=1).mean()])
    listed = alerts[["series", "date", "limit", "chance", "hours"]].to_numpy().tolist()
    assert sorted(listed) == sorted(row for row in expected if row[3] > 0.05) and 6 < len(listed) < len(expected)
    assert alerts["chance"].is_monotonic_decreasing
    hours = alerts.groupby("limit")["time"].agg(lambda times: times.dt.hour.median())
    assert 11 <= hours["upper"] <= 16 and 2 <= hours["lower"] <= 7
    with pytest.raises(koopcast.KoopcastError, match="no limits"):
        fitted(FRAME, "seasonal_naive").predict().alerts()


def test_a_backtests_alert_scores_are_those_of_its_forecasts_made_one_by_one():
    limits, first, chances = pd.DataFrame({"upper": [135]}), 24 * 56, []
    forecaster = koopcast.Forecaster("seasonal_naive", horizon="1d")
    load = koopcast.read(FRAME[["s0"]], limits=limits)
    scores = koopcast.backtest(forecaster, load, start=FRAME.index[first], stride="1d").metrics["alerts"]
    forecaster.fit(FRAME[["s0"]].iloc[:first])
    for origin in range(first, len(FRAME), 24):
        chances += forecaster.predict(FRAME[["s0"]].iloc[:origin]).peaks(135)["chance_above_threshold"].tolist()
    passed, chances = FRAME["s0"].resample("1D").max() > 135, np.array(chances)
    lately, passed = passed.rolling(28).mean().shift().iloc[56:], passed.iloc[56:].to_numpy()
    assert (scores["days"], scores["passed"]) == (14, passed.sum()) and 0 < passed.sum() < 14
    assert scores["brier"] == pytest.approx(((chances - passed) ** 2).mean(), abs=1e-6)
    assert scores["brier_last_four_weeks"] == pytest.approx(((lately - passed) ** 2).mean())
    listed = scores["by_cut"][0]
    assert (listed["precision"], listed["recall"]) == pytest.approx(
        (passed[chances > 0.05].mean(), (chances[passed] > 0.05).mean())
    )
    assert sum(row["days"] * (row["passed"] or 0) for row in scores["reliability"]) == pytest.approx(passed.sum())


def season(count, first, last):
    return {"count": count, "from": first, "to": last}


def test_a_peak_day_must_beat_the_peaks_so_far_and_those_to_come():
    frame = weather_and_load(days=67)  # from 4 January to Thursday 11 March
    frame.iloc[-24:, 0] = np.nan
    frame.iloc[-24:, 1] = frame["temperature"].groupby(frame.index.hour).quantile(0.85).to_numpy()
    forecast = fitted(frame, horizon="1d", covariates="temperature").predict()

    def chance(*settings):
        with pytest.warns(UserWarning, match="knows no seasons"):
            return forecast.peaks(peak_days=season(*settings))["chance_in_top"].item()

    # On the season's last day, it is the chance of passing the third highest peak so far.
    third = frame["s0"].loc["2021-02-25":].resample("1D").max().nlargest(3).iloc[-1]
    assert chance(3, "02-25", "03-11") == forecast.peaks(third)["chance_above_threshold"].item()
    # On its first day, a warm day is likely among the top 8 of 20 days, and unlikely to top 100.
    assert chance(8, "03-11", "03-30") > 0.8 and chance(1, "03-11", "06-18") < 0.15
    assert forecast.peaks(peak_days=season(5, "06-01", "09-30"))["chance_in_top"].item() == 0


def test_the_chances_of_a_whole_season_add_up_to_its_count_for_each_series_and_the_total():
    forecast = fitted(FRAME, "linear", "7d").predict()
    with pytest.warns(UserWarning, match="knows no seasons"):
        peaks = forecast.peaks(peak_days=season(2, "03-16", "03-20"))
    assert peaks.groupby("series")["chance_in_top"].sum().to_dict() == {"s0": 2, "s1": 2, "total": 2}


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_saved_model_keeps_the_seasons_readings_or_says_that_it_lacks_them(is_kept, tmp_path):
    frame, winter = load_frame(days=90, start="2020-11-01", noise=0.005), season(1, "11-01", "01-30")
    frame.loc["2020-11-02":"2020-11-06"] *= 1.15
    koopcast.Forecaster("linear", horizon="1d", peak_days=winter if is_kept else None).fit(frame).save(tmp_path)
    with pytest.warns(UserWarning) as caught:
        chance = koopcast.Forecaster.load(tmp_path).predict().peaks(peak_days=winter)["chance_in_top"].item()
    assert any("lacks up to" in str(one.message) for one in caught) != is_kept and (chance == 0 or not is_kept)


def test_blank_rows_in_the_limits_and_the_adjustments_are_passed_over(tmp_path):
    (tmp_path / "limits.csv").write_text("series,upper\ns0,5\n \n,\ns1,6\n\n\n")
    (tmp_path / "adjustments.csv").write_text("start,end,add,series\n,,,\n2021-01-05,,1,s0\n\n")
    tables = {key: tmp_path / f"{key}.csv" for key in ("limits", "adjustments")}
    load = koopcast.read(load_frame(days=3, series=2), **tables)
    assert load.limits == {"s0": (5, None), "s1": (6, None)} and len(load.adjustments) == 1
