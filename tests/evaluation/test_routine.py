"""Backtests of a daily routine, a rival's score, and the diagnosis."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, load_frame, wape

import koopcast
from koopcast import KoopcastError
from koopcast.models.model import Model

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("routine")]

ZONE = "America/New_York"
FRAME = load_frame(days=50, start="2021-10-08", zone=ZONE, noise=0.04)
ROUTINE = {"issue_time": "09:00", "delay": "9h", "start": "2021-11-02"}


def backtested(frame=FRAME, model="seasonal_naive", days=1, reading=None, **plan):
    forecaster = koopcast.Forecaster(model, days=days, overrides=[*QUICK, "paths=16"])
    return koopcast.backtest(forecaster, koopcast.read(frame, **reading or {}), **ROUTINE | plan)


@cache
def of_the_default():
    return backtested(model="forced_koopman", origins=12).to_frame()


def test_each_day_is_scored_once_and_whole_through_a_clock_change():
    result = backtested()
    table, days = result.to_frame(), FRAME["2021-11-02":"2021-11-25"]
    assert list(table["timestamp"]) == list(days.index) and (table["issued"].dt.strftime("%H:%M") == "09:00").all()
    assert (table["issued"] - table["origin"] == pd.Timedelta("9h")).all()
    assert (table["timestamp"].dt.date - table["issued"].dt.date == pd.Timedelta("1D")).all()
    last_week = FRAME["s0"].shift(168)[days.index]
    assert result.metrics["wape"] == pytest.approx(wape(last_week, days["s0"]), rel=1e-4)
    assert result.metrics["wape_last_week"] == pytest.approx(result.metrics["wape"], rel=1e-4)
    assert list(result.metrics["leads"]) == ["day 1"] and result.metrics["horizon_steps"] == 25


def test_the_backtest_is_what_the_daily_commands_would_have_given():
    days = list(of_the_default().groupby("issued"))
    known = days[0][1]["origin"].iloc[0]
    model = koopcast.Forecaster(days=1, overrides=QUICK).fit(FRAME[FRAME.index < known])
    for issued, rows in days[1::2]:
        model.update(FRAME[(FRAME.index >= known) & (FRAME.index < (known := rows["origin"].iloc[0]))])
        live = model.predict(issued=issued).to_frame().loc[:, "forecast":]
        assert np.allclose(live, rows[live.columns], rtol=1e-5)


def test_no_reading_newer_than_the_delay_reaches_a_forecast():
    honest, cut = of_the_default(), pd.Timestamp("2021-11-10", tz=ZONE)
    spoiled = FRAME.assign(s0=FRAME["s0"].mask(FRAME.index >= cut, 1.2 * FRAME["s0"]))
    same = (
        backtested(spoiled, "forced_koopman", origins=12).to_frame().loc[:, "forecast":] == honest.loc[:, "forecast":]
    )
    assert same.all(axis=1).equals(honest["origin"] <= cut)


def test_a_refit_comes_as_often_as_asked(monkeypatch):
    histories, start = [], Model.start
    monkeypatch.setattr(Model, "start", lambda self, data: histories.append(data.shape.history) or start(self, data))
    assert backtested(refit="7d", origins=15).metrics["origins"] == 15
    assert histories == [24 * 24, 31 * 24 + 1, 38 * 24 + 1]


def test_several_days_are_scored_by_day_and_a_horizon_counts_from_the_issue():
    result = backtested(days=(1, 3), stride="7d", delay="2d")
    table = result.to_frame()
    third = table[table["timestamp"].dt.date - table["issued"].dt.date == pd.Timedelta("3D")]
    assert list(result.metrics["leads"]) == ["day 1", "day 2", "day 3", "days 1-3"]
    assert result.metrics["leads"]["day 3"]["wape"] == pytest.approx(wape(third["forecast"], third["actual"]), rel=1e-4)
    table = koopcast.backtest(koopcast.Forecaster("seasonal_naive", horizon="3h"), FRAME, **ROUTINE).to_frame()
    assert set(table["timestamp"].dt.hour) == {9, 10, 11} and set(table["lead"]) == {10, 11, 12}


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ({"issue_time": "9 am"}, "like 09:00"),
        ({"issue_time": 600}, "in quotes"),
        ({"delay": "-1h"}, "positive duration"),
        ({"delay": "3y"}, "shorter one"),
        ({"stride": "36h"}, "whole days"),
        ({"stride": "spread"}, "whole days"),
        ({"start": "2021-10-10"}, "Choose from 2021-10-23 to 2021-11-25"),
        ({"start": "soon"}, "Cannot use backtest.start"),
        ({"origins": 99}, "room for 24"),
        ({"refit": "weekly"}, "a duration like 7d"),
    ],
)
def test_a_routine_that_cannot_be_followed_is_refused(plan, message):
    with pytest.raises(KoopcastError, match=message):
        backtested(**plan)


def test_the_diagnosis_agrees_with_the_table():
    own = pd.DataFrame({"start": ["2021-11-16"], "end": ["2021-11-17"], "event": ["holiday"]})
    result = backtested(reading={"country": "US", "events": own})
    table, scores = result.to_frame().set_index("timestamp"), result.metrics
    holiday = table.index.day.isin([11, 16, 17, 25])
    groups = [
        (scores, table),
        (scores["by_hour"]["1"], table[table.index.hour == 1]),
        (scores["by_month"]["Nov"], table),
        (scores["by_day_type"]["weekend"], table[table.index.day_of_week >= 5]),
        (scores["by_day_type"]["holiday"], table[holiday]),
        (scores["by_holiday"]["Thanksgiving Day"], table.loc["2021-11-25"]),
        (scores["by_holiday"]["Your own holidays"], table.loc["2021-11-16":"2021-11-17"]),
    ]
    for found, rows in groups:
        errors = 100 * (rows["forecast"] - rows["actual"]) / rows["actual"].sum()
        expected = errors.abs().sum(), errors.sum(), 100 * rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean()
        assert (found["wape"], found["bias"], found["coverage"]) == pytest.approx(expected, abs=1e-4)
    by_day = (table["forecast"] - table["actual"]).abs().groupby(table.index.day).sum()
    assert [2 + day.origin for day in result._evaluation.diagnosis.worst_days(3)] == list(by_day.nlargest(3).index)


@pytest.mark.parametrize("form", ["column", "long column", "wide file", "long file", "finer file"])
def test_a_rival_is_scored_on_the_same_steps(form, tmp_path):
    frame = load_frame(days=50, series=1 if form in ("column", "finer file") else 2, start="2021-10-08", zone=ZONE)
    theirs = 1.01 * frame
    theirs.loc["2021-11-10":"2021-11-15"] = np.nan
    long = pd.concat({"load": frame.stack(), "operator": theirs.stack()}, axis=1).rename_axis(["timestamp", "series"])
    files = {
        "wide file": theirs,
        "long file": long["operator"].rename("forecast"),
        "finer file": theirs.resample("30min").ffill(),
    }
    if form in files:
        files[form].to_csv(rival := tmp_path / "operator.csv")
    else:
        frame, rival = long if "long" in form else frame.assign(operator=theirs["s0"]), "operator"
    result = backtested(frame, reading={"rival": rival, "timezone": ZONE})
    scores, shared = result.metrics["rival"], result.to_frame().dropna(subset="operator").groupby("series")
    ours = np.mean([wape(rows["forecast"], rows["actual"]) for _, rows in shared])
    assert scores["name"] == "operator" and list(result.metrics["series"]) == list(theirs)
    assert (scores["wape"], scores["bias"], scores["our_wape"]) == pytest.approx((1, 1, ours), rel=1e-4)
    assert (
        scores["gap_low"] < scores["gap"] == pytest.approx(1 - ours, rel=1e-4)
        and scores["gap"] < scores["gap_high"] < 0
    )
    assert scores["share"] == pytest.approx(75, abs=0.1)


@pytest.mark.parametrize(
    ("rival", "message"),
    [
        ("operatr", "neither a column of the load nor a file. Did you mean 'operator'"),
        (FRAME.resample("2h").mean(), "Set data.resample=2h"),
        (FRAME.assign(theirs=1.0, temperature_forecast=2.0), "is the load itself"),
        (FRAME.assign(series="s1"), "has 's1', and the load has 's0'"),
        (load_frame(series=2).add_prefix("x"), "a column for each"),
    ],
)
def test_a_rival_that_does_not_match_is_refused(rival, message):
    with pytest.raises(KoopcastError, match=message):
        koopcast.read(FRAME.assign(operator=1.0), target="s0", rival=rival)


def test_the_commands_score_the_rival_and_report_on_the_routine(cli, tmp_path):
    FRAME.assign(**{"<b>theirs": 1.01 * FRAME["s0"]}).to_csv(tmp_path / "load.csv")
    keys = ["data.path=load.csv", f"data.timezone={ZONE}", "data.rival=<b>theirs", "days=1", "backtest.refit=14d"]
    keys += [f"backtest.{key}={value}" for key, value in ROUTINE.items()]
    status, printed = cli("backtest", "model=seasonal_naive", "out=b", *keys)
    assert status == 0 and re.search("<b>theirs missed by 1.00%.*favours <b>theirs", printed)
    assert cli("compare", "models=[seasonal_naive,linear]", "out=c", *keys)[0] == 0
    board = pd.read_csv(tmp_path / "c/leaderboard.csv", index_col="model")
    rival = json.loads((tmp_path / "b/metrics.json").read_text())["rival"]
    assert board.index[0] == "<b>theirs" and board.loc["seasonal_naive", "gap_low"] == pytest.approx(-rival["gap_high"])
    for folder, heading in (("b", "Which days were the worst?"), ("c", "What did they forecast?")):
        page = (tmp_path / folder / "report.html").read_text().partition("</main>")[0]
        assert heading in page and "<b>" not in page
    assert cli("backtest", "horizon=2d", *keys)[0] == 2


def test_every_series_can_be_chosen_and_only_troubled_ones_need_a_look(cli, tmp_path):
    frame = load_frame(days=21, series=54)
    frame.iloc[-30:, 3] = np.nan
    frame.to_csv(tmp_path / "load.csv")
    assert cli("forecast", "data.path=load.csv", "model=seasonal_naive", "days=1", "sums=[]", "out=o")[0] == 0
    page = (tmp_path / "o/report.html").read_text()
    options = re.findall("<option>(.*?)</option>", page.partition("</main>")[0])
    assert options[:3] == ["total", "s3", "s53"] and sorted(options[1:]) == sorted(frame)
    columns = json.loads(re.search(r'class="series-table">.*?<script[^>]*>(.*?)</script>', page)[1])["columns"]
    assert [name for name, note in zip(columns["name"], columns["note"], strict=True) if note] == ["s3"]
