"""The live record, against a backtest of the same job and against sums by hand."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from jobs import LOAD, TEMPERATURE, SmallJob, issue, readings
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopcast
from koopcast.config import flattened

pytestmark = pytest.mark.slow

TREE = "series,parent\ns0,all\ns1,all\n"
CASES = {
    "the default, with weather and a rival": {
        "model": "forced_koopman",
        "with_weather": True,
        "data": {"rival": "vendor.csv"},
    },
    "a rival as an input": {"model": "pretrained", "use_rival": True, "data": {"rival": "vendor.csv"}},
    "a tree, over a horizon": {"days": None, "horizon": "2d", "periods": ["all"], "data": {"metadata": "tree.csv"}},
    "a jump in the load": {"refit": "4w"},
    "weather with no dates": {"with_weather": True},
}


@pytest.mark.parametrize("case", CASES)
def test_score_gives_what_a_backtest_of_the_job_gives(cli, tmp_path, case):
    job, mornings = SmallJob(tmp_path, **{"refit": "5d"} | CASES[case]), 7
    (tmp_path / "tree.csv").write_text(TREE)
    (1.02 * LOAD).to_csv(tmp_path / "vendor.csv")
    load = LOAD.mul(np.where((LOAD.index > issue(1)) & ("jump" in case), 1.3, 1), axis=0)
    for morning in range(mornings):
        job.feed(morning, readings(morning, load=load))
        if "no dates" in case:
            given = TEMPERATURE[issue(morning - 3 if morning else -99) : issue(morning + 3)]
            (given + (1 + morning % 2) * (given.index >= issue(morning))).to_csv(tmp_path / "weather.csv")
        job.run(morning)
    assert len(job.fits) >= 2
    readings(mornings + 2, days=4, load=load).to_csv(tmp_path / "load.csv")  # no run has taken these actuals in
    assert cli("score", "job=grid.yaml")[0] == 0
    first_day = issue(1 if job.keys["days"] else 0)
    status, printed = cli(
        "backtest", "job=grid.yaml", f"backtest.start={first_day:%F}", f"backtest.origins={mornings}", "out=trial"
    )
    assert status == 0 and "issued at 09:00, with a delay of 1h" in printed and "no use of" not in printed, printed
    live, tested = (
        dict(flattened(json.loads((folder / "metrics.json").read_text())))
        for folder in (job.out / "score", tmp_path / "trial")
    )
    for key in tested.keys() - {"seconds"}:
        is_number = isinstance(tested[key], float)
        assert live[key] == (pytest.approx(tested[key], rel=1e-4, abs=1e-4) if is_number else tested[key]), key


def test_the_record_is_scored_as_issued_with_degraded_runs_marked(started, cli):
    job = started()
    with pytest.raises(koopcast.KoopcastError, match="has actuals yet"):
        koopcast.Job(job.file, [f"issued={issue(0).isoformat()}", "score.last=1h"]).score()
    job.run(2)
    job.morning(3)
    job.morning(5)
    before = job.files()
    scores = koopcast.Job(job.file).score().metrics
    assert all(path.parent.name == "score" for path, _ in job.files().items() - before.items())
    rows = job.table("forecasts").merge(
        LOAD.melt(var_name="series", ignore_index=False).tz_convert("UTC").reset_index()
    )
    rows = rows[rows["timestamp"] < issue(5) - pd.Timedelta("1h")].assign(
        error=lambda rows: (rows["forecast"] - rows["value"]).abs()
    )

    def wape(rows):
        sums = rows.groupby("series")[["error", "value"]].sum()
        return 100 * (sums["error"] / sums["value"]).mean()

    assert scores["wape"] == pytest.approx(wape(rows), rel=1e-4)
    assert scores["wape"] == pytest.approx(job.account["lately"]["wape"], rel=1e-4)
    assert [run["degraded"] for run in scores["runs"]] == [0, 0, 1, 0] and "stale" in scores["runs"][2]["causes"][0]
    assert scores["by_health"]["degraded"]["wape"] == pytest.approx(wape(rows[rows["degraded"]]), rel=1e-4)
    assert list(scores["by_day"]) == [f"{issue(morning):%F}" for morning in range(4)]
    assert "Which runs were degraded?" in (job.out / "score/report.html").read_text()
    assert "as they were issued" in (job.out / "latest/report.html").read_text()
    assert cli("score", f"job={job.file}", "out=elsewhere")[0] == 2


def test_a_job_that_runs_often_is_judged_by_one_run_a_day(tmp_path):
    job = SmallJob(tmp_path, model="seasonal_naive")
    for hours in range(0, 60, 6):
        job.feed(hours // 24)
        assert koopcast.Job(job.file).run(issue(0) + pd.Timedelta(hours=hours)).status == 0  # readings come once a day
    chosen = koopcast.job.store.store.Store(job.out).record.daily(int((issue(2) + pd.Timedelta("6h")).timestamp()), 14)
    expected = [issue(0) + pd.Timedelta("6h"), issue(1) + pd.Timedelta("6h")]
    assert chosen == [when.timestamp() for when in expected]


@pytest.mark.parametrize("logger", ["tensorboard", "csv", "mlflow"])
def test_fits_and_live_scores_go_to_the_logger(tmp_path, monkeypatch, logger):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.chdir(tmp_path)
    job = SmallJob(tmp_path, logger=logger)
    assert [job.morning(morning).status for morning in range(5)] == [0] * 5 and not job.account["warnings"]
    if logger == "tensorboard":
        logged = [
            event.value for event in EventAccumulator(str(job.out / "tensorboard/live")).Reload().Scalars("live/wape")
        ]
    elif logger == "csv":
        logged = pd.read_csv(job.out / "logs/live/metrics.csv")["live/wape"].tolist()
        assert "validation/wape" in pd.read_csv(next(job.out.glob("logs/fits/*/*/metrics.csv")))
    else:
        from mlflow import MlflowClient

        client = MlflowClient(f"sqlite:///{job.out}/mlflow/mlflow.db")
        live, fit = client.search_runs([client.get_experiment_by_name("koopcast").experiment_id])
        assert "validation/wape" in fit.data.metrics and not list(tmp_path.glob("ml*"))
        logged = [metric.value for metric in client.get_metric_history(live.info.run_id, "live/wape")]
        assert "MLFLOW_TRACKING_URI" not in os.environ
    assert logged == pytest.approx(
        [run["wape"] for run in koopcast.Job(job.file).score().metrics["runs"][:3]], rel=1e-4
    )


def test_a_logger_that_fails_costs_neither_the_fit_nor_the_forecast(tmp_path):
    job = SmallJob(tmp_path, logger="csv")
    job.out.mkdir()
    (job.out / "logs").write_text("a file where the folder should be")
    assert [job.morning(morning).status for morning in range(3)] == [0] * 3 and job.account["model"] == "linear"
