"""When a job fits again, and when it keeps the model that it has."""

import numpy as np
import pandas as pd
import pytest
from jobs import LOAD, ZONE, SmallJob, assert_degraded, issue, readings
from synthetic import fitted

pytestmark = pytest.mark.slow


def outcomes(job):
    return [fit["outcome"] for fit in job.fits]


def test_a_refit_comes_when_due_and_learns_from_the_store(started):
    job, never = started(refit="3d"), started("never", refit="3d")
    never.change(refit=None)
    for morning in (2, 3):
        assert job.morning(morning).status == never.morning(morning).status == 0
    assert [pd.Timestamp(fit["issued"]) for fit in job.fits] == [issue(0), issue(3)] and len(never.fits) == 1
    assert "due every 3d" in job.account["refit"]["reason"] and job.account["version"] == job.fits[-1]["version"]
    fresh = SmallJob(job.folder.with_name("fresh"))
    fresh.morning(3, load=readings(3, days=99))
    pd.testing.assert_frame_equal(job.latest(), fresh.latest())


def test_drift_a_new_series_and_new_settings_each_bring_a_refit(started):
    job, load = started(), LOAD.assign(s1=LOAD["s1"].mask(LOAD.index > issue(1), 1.5 * LOAD["s1"]))
    for morning in range(2, 5):
        job.morning(morning, load=readings(morning, load=load))
    assert "drifted for 's1'" in job.fits[1]["reason"]

    job, load = started("new"), LOAD.assign(s2=LOAD["s0"].mask(LOAD.index < issue(-11)) / 2)
    assert job.morning(2, load=readings(2, 20, load)).status == 0
    assert job.latest("status.csv")["status"].tolist() == ["ok", "ok", "fallback"]
    job.morning(4, load=readings(4, load=load))
    assert "new series 's2'" in job.account["refit"]["reason"] and set(job.latest("status.csv")["status"]) == {"ok"}

    for morning, overrides in enumerate([["days=[1,2]"], ["days=[1,2]", "data.country=DE"]], 5):
        job.feed(morning, readings(morning, load=load))
        assert job.run(morning, *overrides).status == 0 and job.account["refit"]["outcome"] == "taken"
        assert len(job.latest()) == 3 * 48


@pytest.mark.parametrize("model", ["linear", "forced_koopman"])
def test_a_fit_on_corrupt_readings_is_rejected_and_tried_again_once_they_are_mended(started, model):
    job, random = started(model=model, refit="12d"), np.random.default_rng(0)
    corrupt = readings(12, days=12)
    corrupt *= random.uniform(0.3, 1.7, corrupt.shape)
    first = job.account["version"]
    assert_degraded(job, job.morning(12, load=corrupt), "refit was rejected")
    assert outcomes(job) == ["taken", "rejected"] and job.account["version"] == first and "%" in job.fits[1]["why"]
    assert job.morning(13, load=readings(13, days=14)).status == 0 and outcomes(job)[-1] == "taken"


def test_a_fit_that_older_readings_have_spoiled_is_rejected(started):
    job, load = started(refit="2d"), readings(2, days=99)
    load.iloc[: 24 * 22] = np.random.default_rng(0).permuted(load.iloc[: 24 * 22].to_numpy(), axis=0) * 2
    assert_degraded(job, job.morning(2, load=load), "its CRPS was")
    assert len(job.table("replaced")) > 1000


def test_a_lost_record_of_fits_neither_loses_the_model_nor_lets_a_spoiled_fit_in(started):
    job, corrupt = started(), readings(12, days=12)
    (job.out / "models/fits.json").write_text("")
    run = job.morning(12, load=corrupt * np.random.default_rng(0).uniform(0.3, 1.7, corrupt.shape))
    assert_degraded(job, run, "refit was rejected")
    assert outcomes(job) == ["taken", "rejected"] and (job.out / "models" / job.account["version"]).is_dir()


def test_a_series_that_has_ended_brings_no_refit_and_rejects_none(tmp_path):
    job, load = SmallJob(tmp_path, history="28d"), LOAD.assign(s1=LOAD["s1"].mask(LOAD.index > issue(0)))
    for morning in (0, 28, 29):
        assert job.morning(morning, load=readings(morning, 99, load)).status == 0
    assert outcomes(job) == ["taken", "taken"] and job.latest("status.csv")["status"].tolist() == ["ok", "skipped"]


def test_a_refit_that_fails_leaves_the_forecast_and_waits_longer_each_time(started, monkeypatch):
    job, twin = started(refit="2d"), started("twin", refit="2d")
    twin.morning(2, "refit=null")
    monkeypatch.setattr("koopcast.fitting.panel.fit_panel", lambda *_: 1 / 0)
    assert_degraded(job, job.morning(2), "ZeroDivisionError")
    pd.testing.assert_frame_equal(job.latest(), twin.latest())
    assert [job.morning(morning).status for morning in (3, 4, 5)] == [3, 0, 3]
    assert outcomes(job) == ["taken", "failed", "failed", "failed"]


def test_a_refit_that_is_killed_leaves_the_mornings_forecast_standing(started, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    job = started(refit="2d", publish="sqlite:///out.db")
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("koopcast.fitting.panel.fit_panel", killed)
        job.morning(2)
    standing = job.latest()
    assert job.account["issued"] == issue(2).isoformat() and outcomes(job) == ["taken", "unfinished"]
    assert job.morning(3).status == 0 and outcomes(job)[-1] == "taken"
    recorded = job.table("forecasts")
    np.testing.assert_allclose(recorded[recorded["issued"] == issue(2)]["forecast"], standing["forecast"], rtol=1e-6)
    assert len(pd.read_sql("koopcast_runs", f"sqlite:///{job.folder}/out.db")) == 4


@pytest.mark.parametrize("damaged", [1, 2])
def test_a_damaged_model_gives_way_to_an_earlier_one_or_the_fallback(started, damaged):
    job, sound = started(refit="1d"), started("sound", refit="1d")
    for file in sorted(job.out.glob("models/*/*.safetensors"))[-damaged:]:
        file.write_bytes(file.read_bytes()[:100])
    sound.morning(2, "refit=null")
    assert_degraded(job, job.morning(2, "refit=null"), "is damaged")
    assert job.account["version"] == (job.fits[0]["version"] if damaged == 1 else None)
    assert job.width.sum() > sound.width.sum()
    assert job.morning(3, "refit=null").status == 0 and outcomes(job)[-2:] == ["damaged", "taken"]


def test_checkpoint_pins_a_model_of_the_job_or_from_outside(started):
    job = started(refit="1d")
    first = job.fits[0]["version"]
    for morning in (2, 3):
        assert job.morning(morning, f"checkpoint={job.out}/models/{first}", "keep.models=1").status == 0
        assert job.account["version"] == first and len(job.fits) == 2
    fitted(readings(0), "seasonal_naive", "4d", timezone=ZONE).save(job.folder / "mine")
    before = (job.folder / "mine/model.json").read_bytes()
    job.change(checkpoint="mine")
    assert job.morning(4).status == 0 and job.account["model"] == "seasonal_naive"
    assert (job.folder / "mine/model.json").read_bytes() == before
    assert_degraded(job, job.morning(5, "checkpoint=absent"), "checkpoint cannot be used")
