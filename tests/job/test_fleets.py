"""`run` and `score` for a job that works by shard, against the same job in one process."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from fleets import assert_adds_up, assert_same_scores, flat, tree_file
from jobs import LOAD, ZONE, SmallJob, issue, readings
from synthetic import load_frame

import koopcast
from koopcast.job.sharded import cycle

pytestmark = pytest.mark.slow

METERS = load_frame(days=75, series=6, zone=ZONE).round(3)


class FleetJob(SmallJob):
    """Its feed is a folder that gains a long Parquet file each morning."""

    def __init__(self, folder, data=None, **keys):
        keys = {"model": "seasonal_naive", "shard": 2, "engine": {"workers": 1}} | keys
        super().__init__(folder, data={"path": "feed", **(data or {})}, **keys)
        (folder / "feed").mkdir(exist_ok=True)

    def feed(self, morning, load=None):
        super().feed(morning)
        long_table(morning, METERS if load is None else load).to_parquet(self.folder / f"feed/{morning:02}.parquet")

    def points(self):
        return self.latest().pivot(index="timestamp", columns="series", values="forecast")

    def recorded(self):
        return self.table("forecasts").set_index(["issued", "series", "timestamp"])["forecast"].sort_index()

    def scores(self):
        return koopcast.Job(self.file).score()


def long_table(morning, load=METERS):
    return (
        readings(morning, load=load)
        .melt(ignore_index=False, var_name="meter_id", value_name="kw")
        .dropna()
        .reset_index()
    )


def test_a_job_in_shards_issues_records_publishes_and_scores_as_one_process_does(tmp_path):
    keys = {"with_weather": True, "publish": "sqlite:///published.db", "model": "linear"}
    ours, theirs = FleetJob(tmp_path / "shards", **keys), FleetJob(tmp_path / "whole", **keys, shard=None, chunk=2)
    for job in (ours, theirs):
        runs = [job.morning(morning) for morning in range(4)]
        assert [run.causes for run in runs] == [()] * 4
    assert len(list((ours.out / "models").glob("0*/fits.json"))) == 3
    pd.testing.assert_frame_equal(ours.latest(), theirs.latest(), rtol=1e-4)
    pd.testing.assert_frame_equal(ours.latest("total.csv"), theirs.latest("total.csv"), rtol=0.02)
    pd.testing.assert_series_equal(ours.recorded(), theirs.recorded(), rtol=1e-4)
    pd.testing.assert_frame_equal(ours.kept_load(), theirs.kept_load())
    assert len(ours.table("runs")) == 4 and len(ours.table("totals")) == len(theirs.table("totals"))
    same = ("issued", "status", "series", "new_readings", "corrections", "readings_until", "weather_issued", "forecast")
    assert set(ours.account) >= set(theirs.account)
    assert [ours.account[key] for key in same] == [theirs.account[key] for key in same]
    assert ours.account["lately"] == pytest.approx(theirs.account["lately"], rel=1e-3)
    with closing(sqlite3.connect(ours.folder / "published.db")) as connection:
        counts = connection.execute("select count(*), sum(forecast) from koopcast_forecasts").fetchone()
        assert counts == pytest.approx((4 * 6 * 24, ours.recorded().sum()))

    files = ours.files()
    assert "already issued" in ours.run(3)._summary[0] and ours.files() == files
    for job in (ours, theirs):
        job.feed(4)
    scored, expected = ours.scores(), theirs.scores()
    assert {path: content for path, content in ours.files().items() if "score" not in path.parts} == files
    assert np.allclose(scored.to_frame()["actual"], expected.to_frame()["actual"], equal_nan=True)
    scored, expected = flat(scored.metrics), flat(expected.metrics)
    keys = [key for key in expected if not key.startswith((".series.", ".seconds", ".peaks")) and "version" not in key]
    assert_same_scores(scored, expected, keys, rel=1e-2, abs=1e-3)
    assert scored[".series.total.wape"] < scored[".wape"]


def test_a_tree_adds_up_in_the_tables_and_the_record_and_its_refit_follows_the_issue(tmp_path):
    job = FleetJob(tmp_path, data={"metadata": tree_file(tmp_path).name}, model="linear", refit="2d", with_weather=True)
    load = METERS.assign(north=1.1 * (METERS["s1"] + METERS["s3"]))
    versions = []
    for morning in range(4):
        assert job.morning(morning, load=load).causes == ()
        assert_adds_up(job.points())
        assert "<option>north</option>" in (job.out / "latest/report.html").read_text()
        versions.append(job.table("forecasts").sort_values("issued").groupby("series")["version"].last())
        assert job.account["shards_fitted"] == {0: {"taken": 3}, 2: {"taken": 4}}.get(morning, {})
    assert versions[0].equals(versions[2]) and (versions[3] > versions[2]).all()
    assert_adds_up(job.recorded().unstack("series"))
    assert np.allclose(job.recorded().unstack("series").iloc[-24:], job.points())
    assert set(job.table("readings")["series"]) == set(METERS)
    scores = job.scores().metrics
    assert {level: own["series"] for level, own in scores["levels"].items()} == {"0": 1, "1": 3, "2": 5, "leaves": 6}
    assert 0 < scores["series"]["north"]["wape"] < 5 and 0 < scores["levels"]["0"]["wape"] < 5


def test_meters_join_and_a_whole_shard_leaves(tmp_path):
    job, load = FleetJob(tmp_path), METERS.assign(t9=LOAD["s0"])
    load.loc[load.index < issue(0), "t9"] = np.nan
    load.loc[load.index > issue(-13), ["s0", "s1"]] = np.nan
    for morning in (0, 2):
        run = job.morning(morning, load=load)
    assert run.causes == () and job.account["series"] == {"ok": 4, "fallback": 1, "skipped": 2}
    assert np.allclose(job.latest("total.csv")["forecast"], job.points().sum(axis=1), rtol=0.03)
    assert job.scores().metrics["series"]["total"]["wape"] < 15  # the first run still forecast those that left


@pytest.mark.parametrize("has_tree", [False, True])
def test_a_failed_shard_and_a_bad_file_cost_the_others_nothing_and_no_reading_is_lost(tmp_path, has_tree):
    job = FleetJob(tmp_path, data={"metadata": tree_file(tmp_path).name} if has_tree else {})
    job.morning(0)
    sound = (manifest := job.out / "store/shards/00001/store.json").read_text()
    manifest.write_text("damaged")
    (job.folder / "feed/cut short.parquet").write_text("PAR1")
    run = job.morning(1)
    assert run.status == 3 and "starts at 's2' has no forecast" in run.causes[1] and "cut short" in run.causes[0]
    assert set(job.points()) == {"s0", "s1", "s4", "s5", *(["north", "south", "system"] * has_tree)}
    assert "has no forecast" in (job.out / "latest/report.html").read_text()
    with pytest.warns(UserWarning) as caught:
        assert job.scores().metrics["series"] == {}
    assert "No sum of the meters is scored" in str([str(one.message) for one in caught])
    manifest.write_text(sound)
    (job.folder / "feed/cut short.parquet").unlink()
    assert job.morning(5).causes == ()
    assert job.kept_load().loc[issue(0) : issue(1) - pd.Timedelta("2h")].notna().all(axis=None)
    scores = job.scores().metrics
    assert scores["origins"] == 2 and scores["series"]["system" if has_tree else "total"]["wape"] < 5


def test_a_killed_run_issues_nothing_and_the_next_one_resumes(tmp_path, monkeypatch):
    job, run_shard = FleetJob(tmp_path), cycle.run_shard

    def until_the_third(part, issue):
        if part.number == 2:
            raise KeyboardInterrupt
        return run_shard(part, issue)

    for morning in (0, 1):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(cycle, "run_shard", until_the_third)
            job.morning(morning)
        assert len(list((job.out / "store/forecasts").rglob("*.parquet"))) == 3 * morning
        assert job.run(morning).status == 0 and job.points().shape == (24, 6)
        assert job.account["shards_fitted"] == ({} if morning else {"taken": 1})
    assert len(job.recorded()) == 2 * 6 * 24


def test_a_dead_feed_degrades_the_run_and_a_setting_that_needs_one_process_is_refused(tmp_path):
    job = FleetJob(tmp_path)
    job.morning(0)
    assert job.run(1).status == 3 and job.points().shape == (24, 6)
    assert job.run(9).status == 3 and set(job.latest("status.csv")["status"]) == {"fallback"}
    with pytest.raises(koopcast.KoopcastError, match="peak_days is set"):
        job.run(10, "peak_days={count:5,from:06-01,to:09-30}")


@pytest.mark.xdist_group("scaling out")
@pytest.mark.usefixtures("ray_cluster")
def test_ray_gives_the_same_run_and_scores(tmp_path):
    jobs = [FleetJob(tmp_path / "local", shard=3), FleetJob(tmp_path / "ray", shard=3, engine="ray")]
    for job in jobs:
        assert [job.morning(morning).status for morning in (0, 2)] == [0, 0]
    for name in ("forecast.csv", "total.csv"):
        pd.testing.assert_frame_equal(jobs[0].latest(name), jobs[1].latest(name), check_exact=True)
    assert jobs[0].scores().metrics["wape"] == jobs[1].scores().metrics["wape"]


def test_a_meter_that_joins_a_feeder_raises_it_and_leaves_the_other_meters_alone(tmp_path):
    job = FleetJob(tmp_path, data={"metadata": (tree := tree_file(tmp_path)).name})
    job.morning(0)
    tree.write_text(tree.read_text() + "a0,north\nz9,east\neast,system\n")
    load = METERS.assign(**dict.fromkeys(["a0", "z9"], METERS["s1"].where(METERS.index > issue(0))))
    assert [job.morning(morning, load=load).causes for morning in (1, 2)] == [(), ()]
    points, medians = job.points(), job.latest().pivot(index="timestamp", columns="series", values="q0.5")
    assert np.allclose(points["north"], points[["a0", "s1", "s3"]].sum(axis=1))
    assert np.allclose(points[["s1", "s3"]], medians[["s1", "s3"]], rtol=0.03)


def test_a_stray_file_and_a_parents_bad_cell_cost_only_themselves(tmp_path):
    job, load = (
        FleetJob(tmp_path, data={"metadata": tree_file(tmp_path).name}),
        METERS.assign(north=1.1 * (METERS["s1"] + METERS["s3"])),
    )
    job.morning(0, load=load)
    (tmp_path / "feed/00 error.csv").write_text("error,message\n500,try later\n")
    day = long_table(1, load).astype({"kw": object})
    day.loc[day.index[-5], "kw"] = "ERR?"
    day.to_csv(tmp_path / "feed/01.csv", index=False)
    run = job.run(1)
    assert len(run.causes) == 2 and "00 error.csv" in run.causes[0] and "ERR?" in run.causes[1]
    assert job.account["new_readings"] == 6 * 24
    assert_adds_up(job.points())
    assert job.morning(2, load=load).causes == ()


def test_a_repeated_issue_changes_no_forecast_and_the_backtest_keeps_the_jobs_hours(tmp_path, cli):
    job = FleetJob(tmp_path / "job")
    job.morning(0)
    job.morning(2, load=METERS.drop(columns="s5"))
    forecasts = job.recorded()
    assert job.run(0).status == 0 and job.morning(2).status == 3
    assert job.recorded().equals(forecasts) and job.kept_load().notna().all(axis=None)
    assert cli("backtest", f"job={job.file}", "backtest.origins=2", "out=test")[0] == 0
    assert set(pd.read_csv("test/forecasts.csv")["origin"].str[11:16]) == {"08:00"}
