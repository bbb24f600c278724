"""Peaks, totals, the forecast's parts, and Nixtla's frames."""

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, fitted, load_frame

import koopcast


def test_peaks_agree_with_the_paths_across_a_clock_change():
    forecast = fitted(
        load_frame(days=36, start="2021-10-01", zone="America/New_York", step="30min"), horizon="3d"
    ).predict()
    peaks = forecast.peaks(threshold=112).set_index("date")
    paths = pd.DataFrame(forecast.paths()[0].T, forecast.timestamps.tz_convert("America/New_York"))
    days = paths.groupby(paths.index.strftime("%Y-%m-%d"))
    assert peaks["hours"].tolist() == [24, 25, 23]
    assert np.allclose(peaks["peak"], days.max().median(axis=1), rtol=1e-4)
    assert np.allclose(peaks["energy"], days.sum().median(axis=1) / 2, rtol=1e-4)
    assert np.allclose(peaks["chance_above_threshold"], (days.max() > 112).mean(axis=1))
    assert set(peaks["peak_time"].dt.hour) <= {12, 13, 14}


def test_a_total_is_wider_when_its_series_move_together():
    apart = load_frame(days=90, series=6, noise=0.05) / np.arange(1, 7)
    together = apart.assign(**dict.fromkeys(apart, apart["s0"]))
    widths = []
    for frame in (apart, together):
        total = fitted(frame, overrides=["paths=400"]).predict().peaks().query("series == 'total'").iloc[-1]
        widths.append(total["energy_high"] - total["energy_low"])
    assert widths[1] / widths[0] == pytest.approx(6**0.5, rel=0.3)


def test_backtests_score_peaks_and_totals():
    forecaster = koopcast.Forecaster(horizon="3d", overrides=QUICK)
    scores = koopcast.backtest(forecaster, load_frame(days=400, series=3, noise=0.05), origins=40).metrics["peaks"]
    assert all(70 < value < 90 for name, value in scores.items() if name.endswith("coverage")), scores
    assert 1 < scores["peak_wape"] < 5
    assert 0.5 < scores["peak_time_error_hours"] < 2.5


def test_the_parts_add_up_to_the_forecast():
    forecast = fitted(load_frame(days=47), horizon="4d", country="US").predict()
    parts = forecast.parts().pivot(index="timestamp", columns="part", values="value")
    assert np.allclose(parts.sum(axis=1), forecast.point[0])
    assert np.ptp(parts["day"]) == pytest.approx(55, abs=8)
    assert parts["week"][:48].mean() < -5 < 0 < parts["week"][48:].mean()  # a weekend, then working days


def test_nixtla_frames_go_in_and_come_out():
    wide = load_frame(days=21, series=2, zone=None)
    frame = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y").assign(static=1.5)
    forecast = koopcast.Forecaster("seasonal_naive", horizon=3).fit(frame).predict()
    table = forecast.to_nixtla(levels=[80])
    assert list(table) == ["unique_id", "ds", "koopcast", "koopcast-lo-80", "koopcast-hi-80"]
    assert table["ds"].dtype == frame["ds"].dtype
    assert np.allclose(table["koopcast"], wide.iloc[-168:-165].T.to_numpy().ravel())
    assert np.allclose(table["koopcast-hi-80"], forecast.to_frame()["q0.9"])
