"""A job with sound feeds: its store, its record, and its outputs."""

import json
import shutil

import duckdb
import numpy as np
import pandas as pd
import pytest
from jobs import LOAD, TEMPERATURE, ZONE, SmallJob, issue, readings
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.runtime.locks import locked

pytestmark = pytest.mark.slow


def test_a_run_gives_what_update_and_forecast_give(started):
    job = started(with_weather=True)
    by_hand = koopcast.Forecaster.load(next((job.out / "models").glob("2*")))
    assert job.morning(2).status == 0
    data = {"timezone": ZONE, "weather": job.folder / "weather.csv", "covariates": "temperature"}
    expected = by_hand.update(koopcast.read(job.folder / "load.csv", **data)).predict(issued=issue(2)).to_frame()
    np.testing.assert_allclose(job.latest().iloc[:, 2:], expected.iloc[:, 2:], rtol=1e-6)


def test_the_store_holds_each_reading_and_issue_once_for_pandas_and_duckdb(started):
    job = started(with_weather=True)
    corrected = readings(2)
    corrected.iloc[3, 0], corrected.iloc[4, 1] = 123.456, np.nan
    job.morning(2, load=corrected)
    expected = readings(2, days=99)
    expected.loc[corrected.index[3], "s0"] = 123.456
    np.testing.assert_array_equal(job.kept_load(), expected)
    assert (job.account["new_readings"], job.account["corrections"]) == (48, 1)
    assert not job.table("weather_issued").duplicated(["station", "variable", "issued", "timestamp"]).any()
    query = (
        f"select count(*), count(distinct issued), count(distinct version) from '{job.out}/store/forecasts/*/*.parquet'"
    )
    assert duckdb.sql(query).fetchall() == [(3 * 48, 3, 1)]
    last = job.table("forecasts").iloc[-1]
    assert (last["issued"] - last["readings_until"], last["issued"] - last["weather_issued"]) == (
        pd.Timedelta("1h"),
        pd.Timedelta("9h"),
    )


def test_repeating_a_run_changes_nothing_and_a_forecast_is_never_changed(started):
    job = started(with_weather=True, publish="sqlite:///out.db")
    job.morning(2)
    before, published = job.files(), (job.folder / "out.db").read_bytes()
    assert job.run(2).status == job.run(0).status == 0
    assert job.files() == before and (job.folder / "out.db").read_bytes() == published
    job.morning(2, load=readings(2) + 5)
    changed = {path.parent.name for path, content in job.files().items() if before.get(path) != content}
    assert changed == {"readings", "replaced"}
    with pytest.raises(KoopcastError, match="already issued a later forecast"):
        koopcast.Job(job.file).run(issue(1) - pd.Timedelta("1h"))
    with pytest.raises(KoopcastError, match="lies in the future"):
        koopcast.Job(job.file).run("2090-01-01")


def test_nothing_after_the_issue_is_used_or_kept(started):
    forecasts = []
    for name, factor in (("true", 1), ("altered", 3)):
        job = started(name)
        job.morning(2, load=LOAD.mul(np.where(LOAD.index >= issue(2), factor, 1), axis=0))
        assert job.kept_load().index[-1] == issue(2) - pd.Timedelta("1h")
        forecasts.append(job.latest())
    pd.testing.assert_frame_equal(*forecasts)


def test_weather_with_no_dates_is_kept_as_issued_and_a_refit_learns_its_errors(tmp_path):
    job = SmallJob(tmp_path, with_weather=True, refit="9d")
    for morning in range(10):
        job.feed(morning)
        given = TEMPERATURE[issue(morning) - pd.Timedelta(days=3 if morning else 99) : issue(morning + 3)]
        (given + 4 * (given.index >= issue(morning))).to_csv(tmp_path / "weather.csv")  # the provider runs warm
        assert job.run(morning).status == 0
    assert list(job.table("weather_issued")["issued"].unique()) == list(map(issue, range(10)))
    assert job.account["refit"]["outcome"] == "taken" and "9 earlier issues" in " ".join(job.account["notes"])
    errors = job.table("forecasts").query("series == 's0'").set_index("timestamp").join(LOAD.tz_convert("UTC"))
    bias = (errors["forecast"] - errors["s0"]).groupby(errors["issued"]).mean()
    assert abs(bias.iloc[-1]) < 0.5 * bias.iloc[0]


def test_a_job_with_no_issued_goes_by_the_clock_unless_its_data_is_old(cli, tmp_path):
    now = pd.Timestamp.now("UTC")
    job = SmallJob(tmp_path / "live")
    job.feed(0, load_frame(days=30, start=(now - pd.Timedelta(days=30, hours=2)).floor("h")))
    assert cli("run", "job=live/grid.yaml")[0] == 0
    assert pd.Timedelta(0) <= pd.Timestamp(job.account["issued"]) - now.floor("s") < pd.Timedelta("10min")
    status, printed = cli("run", "job=live/grid.yaml", f"issued={(now + pd.Timedelta(days=2)).isoformat()}")
    assert status == 2 and "lies in the future" in printed
    pd.read_csv(job.folder / "load.csv").eval("timestamp = timestamp.str.slice(0, 19)").to_csv("local.csv", index=False)
    status, printed = cli("run", "data.path=local.csv", "out=no_zone")
    assert status == 2 and "Set data.timezone" in printed
    old = SmallJob(tmp_path / "old")
    old.feed(0)
    status, printed = cli("run", "job=old/grid.yaml")
    assert status == 0 and "issued where they end" in printed
    assert pd.Timestamp(old.account["issued"]) == issue(0) - pd.Timedelta("1h")


def test_a_folder_is_read_file_by_file_once(tmp_path, monkeypatch):
    job = SmallJob(tmp_path, data={"path": "drop"})
    (tmp_path / "drop").mkdir()
    opened, open_file_of = [], koopcast.job.intake.feeds.open_file_of
    monkeypatch.setattr(
        "koopcast.job.intake.feeds.open_file_of",
        lambda root, path, *more: opened.append(path.name) or open_file_of(root, path, *more),
    )
    for morning in range(5):
        readings(morning, days=1).to_csv(tmp_path / f"drop/{morning}.csv")
        if morning == 3:
            (tmp_path / "drop/junk.csv").write_text("<html><body>Session expired</body></html>")
        assert job.run(morning).status == (3 if morning == 3 else 0)
    assert opened[-3:] == ["3.csv", "junk.csv", "4.csv"]
    np.testing.assert_array_equal(job.kept_load(), readings(4, days=99))


def test_a_folders_old_files_undo_no_correction_and_a_bad_one_is_reported_once(tmp_path):
    job = SmallJob(tmp_path, data={"path": "drop"}, model="seasonal_naive")
    (tmp_path / "drop").mkdir()
    files = [
        readings(0),
        readings(1, days=1),
        readings(2, days=2) + 1,
        readings(3, 1).shift(freq="-30min"),
        readings(4, 2),
    ]
    statuses = []
    for morning, load in enumerate(files):
        load.to_csv(tmp_path / f"drop/{morning}.csv")
        (tmp_path / f"drop/{min(morning, 1)}.csv").touch()
        statuses.append(job.run(morning).status)
    assert statuses == [0, 0, 0, 3, 0]
    np.testing.assert_allclose(job.kept_load().loc[files[2].index], files[2])


@pytest.mark.parametrize("resample", ["1h", None], ids=["on request", "after a change of step"])
def test_an_interval_that_two_files_share_is_resampled_whole(tmp_path, resample):
    job, fine = (
        SmallJob(tmp_path, data={"path": "drop", "resample": resample}, model="seasonal_naive"),
        LOAD.resample("15min").ffill(),
    )
    (tmp_path / "drop").mkdir()
    for morning in range(4):
        first, stop = (issue(day) - pd.Timedelta("30min") for day in (morning - 1 if morning else -99, morning))
        feed = fine if resample or morning else LOAD
        feed[(feed.index >= first) & (feed.index < stop)].to_csv(tmp_path / f"drop/{morning}.csv")
        job.run(morning)
    np.testing.assert_allclose(job.kept_load(), readings(3, days=99))


def test_keep_deletes_old_data_but_not_what_waits_to_be_published(tmp_path):
    job = SmallJob(
        tmp_path, model="seasonal_naive", refit="1d", keep={"readings": "30d", "forecasts": "2d", "models": 2}
    )
    for morning in range(6):
        job.morning(morning, *(["publish=sqlite:////nowhere/out.db"] if morning == 5 else []))
    assert job.kept_load().index[0] >= issue(0) - pd.Timedelta(days=31)
    assert list(job.table("runs")["issued"]) == list(map(issue, (2, 3, 4, 5)))
    job.morning(6)
    assert job.table("forecasts")["issued"].min() == issue(4)
    assert len(list((job.out / "models").glob("2*"))) == 2 and len(job.fits) == 7


def test_a_second_run_is_turned_away_and_other_folders_are_safe(started, cli, tmp_path):
    job = started()
    with locked(job.out / "store/.running", ""):
        status, printed = cli("run", f"job={job.file}", f"issued={issue(2).isoformat()}")
    assert status == 2 and "Another run" in printed
    (tmp_path / "mine/latest").mkdir(parents=True)
    status, printed = cli("run", f"job={job.file}", "out=mine")
    assert status == 2 and "not part of a job's store" in printed


@pytest.mark.parametrize("has_links", [True, False])
def test_a_store_can_be_copied_with_its_links_followed(started, tmp_path, monkeypatch, has_links):
    shutil.copytree(started().folder, tmp_path / "copy")
    if not has_links:
        monkeypatch.setattr("pathlib.Path.symlink_to", lambda *_, **__: (_ for _ in ()).throw(OSError()))
    job = SmallJob(tmp_path / "copy")
    assert [job.morning(morning).status for morning in (2, 3)] == [0, 0]
    assert job.account["issued"] == issue(3).isoformat() and (job.out / "latest").is_symlink() == has_links
    assert len(job.table("runs")) == 4


def test_a_store_from_a_newer_release_is_refused_untouched(started):
    job = started()
    manifest = job.out / "store/store.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 99, "more": 1}))
    before = job.files()
    with pytest.raises(KoopcastError, match=r"format 99.*Upgrade"):
        job.run(2)
    assert job.files() == before


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("refit=often", "not a positive duration"),
        ("refit=7", "with its unit"),
        ("keep.readings=2d", "14d or more"),
        ("keep.models=0", "at least 1"),
        ("publish=out.db", "must be a database's URL"),
        ("data.path=null", "needs its readings"),
        ("data.path=absent.csv", "No data file"),
        ("data.events=absent.csv", "No data file"),
        ("issued=2020-01-01", "before the first reading"),
        ("checkpoint=absent", "No saved model"),
        ("model.ridge=-1", "ridge"),
    ],
)
def test_a_mistake_on_the_first_run_issues_nothing(cli, tmp_path, setting, message):
    SmallJob(tmp_path).feed(0)
    status, printed = cli("run", "job=grid.yaml", setting)
    assert status == 2 and message in printed and not (tmp_path / "grid/latest").exists()


def test_an_ensemble_at_its_own_step_is_kept_for_quarter_hourly_load_across_a_clock_change(tmp_path):
    load = load_frame(days=34, step="15min", start="2021-09-30", zone=ZONE)
    temperature = TEMPERATURE.shift(freq=load.index[0] - TEMPERATURE.index[0])[::3]
    job = SmallJob(tmp_path, with_weather=True, sums=[])
    for day in ("29", "30", "31"):
        now = pd.Timestamp(f"2021-10-{day} 09:00", tz=ZONE)
        ahead = temperature[now : now + pd.Timedelta(days=3)].to_frame()
        members = [(ahead + spread).assign(member=f"m{spread}") for spread in (-2, 0, 2)]
        pd.concat([temperature[:now][:-1].to_frame(), *members]).to_csv(tmp_path / "weather.csv")
        load[:now].tz_localize(None).to_csv(tmp_path / "load.csv")
        assert koopcast.Job(job.file).run(now).status == 0 and "its members" in " ".join(job.account["notes"])
    assert job.table("forecasts").groupby("issued").size().tolist() == [96, 100, 96]
    assert job.table("weather_issued").groupby("issued")["member"].nunique().tolist() == [3, 3, 3]
    np.testing.assert_allclose(job.kept_load(), load[:now][:-1])
