import json

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame

from koopcast.errors import KoopcastError


@pytest.fixture(scope="module")
def forecast():
    """From Wednesday 24 February to 4 April, over the clock change of 28 March."""
    frame = load_frame(days=141, start="2020-10-07", zone="Europe/Paris")
    return fitted(frame.loc[:"2021-02-23"], "seasonal_naive", "40d", timezone="Europe/Paris").predict()


def test_periods_follow_the_local_calendar_and_partial_ones_are_marked(forecast):
    table = forecast.periods(["week", "month", "year", "all"])
    rows = {period: own[["date", "hours", "partial"]].to_numpy().tolist() for period, own in table.groupby("period")}

    assert list(table.columns) == [*forecast.peaks().columns, "period", "partial"]
    assert rows["month"] == [["2021-02-24", 120, True], ["2021-03-01", 743, False], ["2021-04-01", 97, True]]
    assert rows["week"][:2] == [["2021-02-24", 120, True], ["2021-03-01", 168, False]]
    assert rows["week"][4] == ["2021-03-22", 167, False]
    assert (rows["year"], rows["all"]) == ([["2021-02-24", 960, True]], [["2021-02-24", 960, False]])


def test_a_month_is_what_its_paths_say(forecast):
    is_march = forecast.timestamps.tz_convert("Europe/Paris").month == 3
    paths = forecast.paths()[0][:, is_march]
    limit = np.quantile(paths.max(axis=1), 0.75)

    march = forecast.periods("month", threshold=limit).iloc[1]

    for name, samples in (("peak", paths.max(axis=1)), ("energy", paths.sum(axis=1))):
        assert np.allclose(
            march[[f"{name}_low", name, f"{name}_high"]].tolist(), np.quantile(samples, [0.1, 0.5, 0.9]), 2e-3
        )
    assert march["chance_above_threshold"] == pytest.approx(0.25)
    local = march["peak_time"].tz_convert("Europe/Paris")
    assert local.month == 3 and local.day_of_week < 5 and 11 <= local.hour <= 17


def test_an_unknown_period_is_refused(forecast):
    with pytest.raises(KoopcastError, match="week"):
        forecast.periods(["fortnight"])


def test_the_commands_write_and_score_them(cli, tmp_path):
    (frame := load_frame(days=70)).to_csv("load.csv")
    common = ("data.path=load.csv", "model=seasonal_naive", "horizon=10d", "periods=[week]", "out=out")

    assert cli("forecast", *common)[0] == 0
    assert pd.read_csv("out/periods.csv")["partial"].tolist() == [False, True]
    assert "Week of 15 Mar 2021" in (tmp_path / "out/report.html").read_text()
    assert cli("backtest", *common, "backtest.start=2021-03-01", "backtest.origins=1")[0] == 0

    scores = json.loads((tmp_path / "out/metrics.json").read_text())["periods"]["week"]
    week, line = frame["2021-03-01":"2021-03-07"]["s0"].sum(), pd.read_csv("out/forecasts.csv")["forecast"][:168].sum()
    assert scores["count"] == 1 and scores["energy_wape"] == pytest.approx(100 * abs(line / week - 1), abs=0.15)
