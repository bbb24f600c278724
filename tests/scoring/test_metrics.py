import numpy as np
import pytest
from scipy.stats import norm
from synthetic import load_frame

import koopcast
from koopcast.scoring import metrics


def test_wape_by_hand_with_a_gap_and_negative_load():
    assert metrics.wape(np.array([[11.0, 5, -27]]), np.array([[10, np.nan, -30]])) == pytest.approx([10])


def test_crps_of_a_point_is_its_absolute_error():
    actual = np.array([[10.0, 30]])
    assert metrics.crps(np.repeat([[[11.0], [27]]], 9, axis=-1), actual) == pytest.approx([10])


def test_crps_of_normal_deciles_has_its_closed_form():
    actual = 100 + np.random.default_rng(0).normal(size=(1, 100_000))
    scores = norm.ppf(np.arange(1, 10) / 10)
    assert metrics.crps(100 + scores, actual) == pytest.approx([2 * norm.pdf(scores).mean()], rel=0.01)


@pytest.mark.parametrize("refit", [False, True])
def test_backtest_scores_agree_with_its_table(refit):
    frame = load_frame(days=40, series=2)
    forecaster = koopcast.Forecaster("seasonal_naive", horizon="2d")
    result = koopcast.backtest(forecaster, frame, start="2021-02-01", stride="30h", origins=4, refit=refit)
    table = result.to_frame()
    assert list(table["origin"].unique()) == list(frame.index[672:792:30])
    assert np.array_equal(table.query("series == 's1'")["actual"], frame["s1"][table["timestamp"][:192]])
    first_day = table.query("lead <= 24").assign(error=lambda rows: (rows["forecast"] - rows["actual"]).abs())
    sums = first_day.groupby("series")[["error", "actual"]].sum()
    assert result.metrics["leads"]["1-24"]["wape"] == pytest.approx(100 * (sums["error"] / sums["actual"]).mean())
    assert result.metrics["coverage"] == pytest.approx(
        100 * table["actual"].between(table["q0.1"], table["q0.9"]).mean()
    )
