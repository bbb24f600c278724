"""The questions on the command line and in a job, with the report that shows their answers."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from jobs import LOAD, SmallJob, assert_degraded, issue, readings

import koopcast

pytestmark = pytest.mark.slow

HEADER = "start,end,add,scale,series\n"


@pytest.mark.parametrize(
    ("key", "content", "words"),
    [
        ("data.adjustments", f"{HEADER}2021-02-01,,5,,s9", "names 's9', which the data lacks"),
        ("data.adjustments", f"{HEADER}2021-02-03,2021-02-01,5,,s0", "before it starts.*Swap"),
        ("data.adjustments", f"{HEADER}2021-02-01,,5,1.1,s0", "row 2 of .* both add and scale. Empty one"),
        ("data.adjustments", f"{HEADER}2021-02-01,,,,s0", "neither add nor scale"),
        ("data.adjustments", f"{HEADER}2021-02-01,,,-0.1,s0", "a cut of a tenth is 0.9"),
        ("data.adjustments", f"{HEADER}2021-02-01,,lots,,s0", "'lots' in 'add'"),
        ("data.adjustments", f"{HEADER}soon,,5,,s0", "lacks a start"),
        ("data.adjustments", "start,end,mw\n2021-02-01,,5", "needs a column 'add' or 'scale'"),
        ("data.adjustments", "start,end,add,feeder\n2021-02-01,,5,s9", "no column 'series'"),
        ("data.adjustments", f"{HEADER}2021-02-01,,5,,top", "only the sum of its children. Name the child"),
        ("data.limits", "series,upper,lower\ns9,5,", "names 's9', which the data lacks"),
        ("data.limits", "series,upper,lower\ns0,5,6", "lower limit 6 is above the upper limit 5. Swap"),
        ("data.limits", "series,upper\ns0,5\ns0,6", "a second set of limits"),
        ("data.limits", "upper\n5", "names no series"),
        ("scenarios", "{hot:{temperature:3}}", "does not use. Name it in data.covariates"),
        ("scenarios", "{hot:{s0:{add:3,scale:2}}}", "both add and scale"),
        ("scenarios", "{hot:3}", "must name the covariates"),
        ("scenarios", "{hot:{s0:warm}}", "must be a number"),
        ("peak_days", "{count:5}", "needs count, from and to"),
        ("peak_days", "{count:5,from:13-01,to:09-30}", "a month and a day"),
        ("peak_days", "{count:5,from:06-01,to:06-03}", "the season's 3 days"),
    ],
)
def test_bad_input_is_refused_with_its_fix(cli, load_file, key, content, words):
    (load_file.parent / "table.csv").write_text(content)
    (load_file.parent / "tree.csv").write_text("series,parent\ns0,top\ns1,top\n")
    setting = f"{key}={'table.csv' if key.startswith('data.') else content}"
    status, printed = cli("forecast", "data.path=load.csv", "data.metadata=tree.csv", setting, "out=out")
    assert status == 2 and re.search(words, printed) and not (load_file.parent / "out/model").exists(), printed


def test_a_saved_model_takes_the_tables_later_and_a_later_forecast_removes_stale_ones(cli, load_file):
    folder = load_file.parent
    (folder / "limits.csv").write_text("series,upper,lower\ns0,140,\n")
    (folder / "new.csv").write_text(f"{HEADER}2021-02-08,,50,,s0\n")
    assert cli("train", "data.path=load.csv", "model=linear", "horizon=1d", "logger=none", "out=fit")[0] == 0
    status, printed = cli(
        "forecast", "checkpoint=fit/model", "data.limits=limits.csv", "data.adjustments=new.csv", "out=out"
    )
    assert status == 0 and "'s0' has a 100% chance of passing its upper limit of 140" in printed
    page = (folder / "out/report.html").read_text().partition("<footer>")[0]
    text = re.sub(r"<script.*?</script>", "", page)
    assert "without them" in text and "upper limit, 140" in page and not re.search(r"\dT\d\d:\d\d", text)
    assert cli("forecast", "checkpoint=fit/model", "parts=false", "out=out")[0] == 0
    assert not {"alerts.csv", "parts.csv", "differences.csv"} & {file.name for file in (folder / "out").iterdir()}


def test_a_job_answers_every_question_and_records_the_forecast_with_and_without_adjustments(tmp_path):
    tables = {"adjustments": "adjustments.csv", "limits": "limits.csv", "metadata": "tree.csv"}
    keys = {"scenarios": {"hot": {"temperature": 3}}, "peak_days": {"count": 3, "from": "02-01", "to": "02-28"}}
    job = SmallJob(tmp_path, with_weather=True, data=tables, days=[1, 2], model="forced_koopman", **keys)
    (tmp_path / "tree.csv").write_text("series,parent\ns0,top\ns1,top\n")
    (tmp_path / "adjustments.csv").write_text(f"{HEADER}{issue(1):%F},,30,,s0\n")
    (tmp_path / "limits.csv").write_text("series,upper,lower\ns0,175,\ntop,,230\n")
    load = LOAD.assign(s0=LOAD["s0"] + 30 * (LOAD.index >= issue(1).normalize()))
    assert [job.morning(morning, load=readings(morning, load=load)).status for morning in range(3)] == [0, 0, 0]

    forecast, record = job.latest(), job.table("forecasts")
    added = (record["forecast"] - record["unadjusted"]).groupby(record["series"]).mean()
    assert added.to_dict() == pytest.approx({"s0": 30, "s1": 0, "top": 30})
    sums = job.latest("parts.csv").groupby(["series", "timestamp"], sort=False)["value"].sum()
    assert np.allclose(sums, forecast["forecast"]) and "chance_in_top" in job.latest("peaks.csv")
    assert job.latest("scenarios.csv")["forecast"].sum() > forecast["forecast"].sum()
    assert job.account["alerts"] == len(job.latest("alerts.csv")) > 0

    tomorrow = record[
        (record["series"] == "top") & (record["timestamp"].dt.tz_convert(issue(3).tz).dt.date == issue(3).date())
    ]
    change = job.latest("differences.csv").query("series == 'top' and against == 'previous forecast'")
    assert change["energy"].sum() == pytest.approx(
        tomorrow.groupby("issued")["forecast"].sum().diff().iloc[-1], abs=0.01
    )
    assert "temperature" in set(change["part"]) and "previous forecast" in (job.out / "latest/report.html").read_text()

    (tmp_path / "limits.csv").write_text("series,upper,lower\ns0,175,\ngone,5,\n")
    assert_degraded(job, job.morning(3, load=readings(3, load=load)), "data.limits names")
    assert set(job.latest("alerts.csv")["series"]) <= {"s0"}
    scores = koopcast.Job(job.file).score().metrics["alerts"]
    assert scores["days"] == 6 and 0 <= scores["brier"] < 1
    assert "How good were the alerts?" in (job.out / "score/report.html").read_text()


def test_a_panels_table_holds_every_series_with_its_parent_and_keeps_names_as_text(cli, load_file):
    odd = "</script><b>s1"
    pd.read_csv(load_file).rename(columns={"s1": odd}).to_csv(load_file, index=False)
    pd.DataFrame({"series": ["s0", odd], "parent": "top"}).to_csv(load_file.parent / "tree.csv", index=False)
    pd.DataFrame({"series": [odd], "upper": 10}).to_csv(load_file.parent / "limits.csv", index=False)
    keys = ("data.metadata=tree.csv", "data.limits=limits.csv", "model=seasonal_naive", "days=1", "out=out")
    assert cli("forecast", "data.path=load.csv", *keys)[0] == 0
    page = (load_file.parent / "out/report.html").read_text()
    columns = json.loads(re.search(r'class="series-table">.*?<script[^>]*>(.*?)</script>', page)[1])["columns"]
    assert odd not in page and columns["name"] == ["s0", odd, "top"]
    assert (columns["parent"], columns["risk"], columns["pane"]) == ([2, 2, -1], [None, 1, None], [2, 1, 0])


def test_a_job_issues_its_forecast_even_if_a_further_question_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("koopcast.questions.answers.chances_in_top", lambda *_: 1 / 0)
    job = SmallJob(tmp_path, model="seasonal_naive", peak_days={"count": 3, "from": "02-01", "to": "02-28"})
    assert_degraded(job, job.morning(0), "peak days are left out")
    assert len(job.latest()) == len(job.table("forecasts")) == 48
