"""A failing feed degrades the forecast, and never stops it."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jobs import LOAD, TEMPERATURE, SmallJob, assert_degraded, issue, readings, weather
from synthetic import load_frame, weather_and_load

import koopcast

pytestmark = pytest.mark.slow

HTML = "<!DOCTYPE html><html><body>503</body></html>"


def as_long(load):
    return load.melt(var_name="feeder", value_name="load", ignore_index=False)


@pytest.mark.parametrize(
    ("file", "content", "words"),
    [
        ("weather.csv", "", "data.weather is not used"),
        ("weather.csv", HTML, "it is a web page"),
        ("weather.csv", None, "No data file"),
        ("weather.csv", weather(1).to_csv(), "weather is late"),
        ("weather.csv", weather(2).eval("temperature = temperature * 1.8 + 32").to_csv(), "Fahrenheit"),
        ("load.csv", "", "data.path gave no readings"),
        ("load.csv", "\x00\x01\x02garbage", "data.path gave no readings"),
        ("load.csv", readings(1).to_csv(), "stale"),
        ("load.csv", (1000 * readings(2)).to_csv(), "on another scale"),
        ("load.csv", readings(2).resample("2h").mean().to_csv(), "their step is 2h"),
        ("load.csv", readings(2).set_axis(["a", "b"], axis=1).to_csv(), "lacks the model"),
    ],
    ids=range(11),
)
def test_a_bad_feed_gives_a_wider_forecast_and_costs_the_other_feed_nothing(started, file, content, words):
    sound, job = started("sound", with_weather=True), started(with_weather=True)
    sound.morning(2)
    job.feed(2)
    (job.folder / file).unlink() if content is None else (job.folder / file).write_text(content)
    assert_degraded(job, job.run(2), words)
    assert job.latest()["timestamp"].equals(sound.latest()["timestamp"]) and (job.width > sound.width).all()
    other = "readings" if file == "weather.csv" else "weather_issued"
    pd.testing.assert_frame_equal(job.table(other), sound.table(other))
    assert job.morning(3).status == sound.morning(3).status == 0
    pd.testing.assert_frame_equal(job.latest(), sound.latest())
    assert job.table("runs")["degraded"].tolist() == [False, False, True, False]


def test_with_no_weather_for_days_the_climate_stands_in_and_the_band_grows(started):
    job, widths = started(with_weather=True), []
    for morning in (2, 8):
        job.feed(morning, readings(morning, days=9))
        (job.folder / "weather.csv").write_text("")
        run = job.run(morning)
        widths.append(job.width["s0"])
    assert run.status == 3 and "return to normal" in " ".join(run.causes) and widths[1] > widths[0]
    assert set(job.latest("status.csv")["status"]) == {"ok"}


def test_weather_that_has_not_changed_is_not_taken_for_a_new_forecast(tmp_path):
    now, job = pd.Timestamp.now("UTC").floor("h"), SmallJob(tmp_path, with_weather=True)
    both = weather_and_load(days=45).shift(freq=now - pd.Timestamp("2021-02-13T00:00Z"))
    both[["s0"]].to_csv(tmp_path / "load.csv")
    both[["temperature"]].to_csv(tmp_path / "weather.csv")
    hours = [-48, -24, 0]
    statuses = []
    for hour in hours:
        if hour < 0:  # on the last morning the file is not replaced
            (both[["temperature"]] + hour / 100).to_csv(tmp_path / "weather.csv")
        statuses.append(koopcast.Job(job.file).run(now + pd.Timedelta(hours=hour)).status)
    assert statuses == [0, 0, 3] and "weather is late" in job.account["causes"][0]
    assert job.table("weather_issued")["issued"].nunique() == 2


def test_weather_in_another_unit_is_refused_whatever_the_shape_of_its_first_day(started):
    job, observed = started(with_weather=True), []
    for morning, shift in ((1, 0), (2, 273.15), (3, 0)):
        job.feed(morning)
        table = weather(morning)
        # A day that mirrors the one before looks like a lost sign, unless it is compared with itself.
        is_mirrored = (table.index >= issue(-1)) & (table.index < issue(0))
        table["temperature"] = table["temperature"].mask(is_mirrored, 2 * TEMPERATURE.mean() - table["temperature"])
        table.assign(temperature=table["temperature"] + shift).to_csv(job.folder / "weather.csv")
        assert job.run(morning).status == (3 if shift else 0)
        observed.append(job.table("weather_observed")["value"].max())
    assert max(observed) < 60


def test_bad_observations_neither_replace_good_ones_nor_keep_later_ones_out(started):
    job = started(with_weather=True)
    before = job.table("weather_observed")
    job.feed(2)
    table = weather(2, days=5)
    is_bad = table["issued"].isna() & (table.index >= issue(-1) + pd.Timedelta("12h"))
    table.assign(temperature=table["temperature"] + 273.15 * is_bad).to_csv(job.folder / "weather.csv")
    job.run(2)
    pd.testing.assert_frame_equal(job.table("weather_observed")[: len(before)], before)
    job.feed(3)
    weather(3, days=1).to_csv(job.folder / "weather.csv")
    assert "is not used" not in " ".join(job.run(3).causes)
    assert job.table("weather_observed")["timestamp"].max() > issue(2)


def test_weather_that_fails_on_the_first_run_is_fitted_with_once_it_comes(tmp_path):
    job = SmallJob(tmp_path, with_weather=True)
    job.feed(0)
    (tmp_path / "weather.csv").write_text(HTML)
    assert_degraded(job, job.run(0), "does not use")
    job.feed(1)
    weather(1, days=99).to_csv(tmp_path / "weather.csv")
    assert job.run(1).status == 0 and "covariates have changed" in job.account["refit"]["reason"]


@pytest.mark.parametrize("keys", [{}, {"days": None, "horizon": "2d"}], ids=["days", "horizon"])
def test_with_no_readings_the_model_goes_as_far_as_it_can_and_then_the_fallback(started, keys):
    job = started(**keys)
    steps, width = len(job.latest()), job.width
    for morning, status in ((4, "ok"), (9, "fallback"), (25, "fallback")):
        run = job.run(morning)
        assert_degraded(job, run, "stale" if status == "ok" else "the model reaches only")
        assert set(job.latest("status.csv")["status"]) == {status} and len(job.latest()) == steps
        assert pd.Timestamp(job.latest()["timestamp"][0]) >= issue(morning) and (job.width > width).all()
        width = job.width
    assert job.morning(26, load=readings(26, days=30)).status == 0


def spoiled(kind):
    """Morning 2's readings, in which only s1 has a fault."""
    load, last = readings(2), readings(2).index[-3:]
    if kind == "text":
        return load.assign(s1=load["s1"].astype(object).mask(load.index.isin(last), "#ERR"))
    if kind == "unit":
        return load.assign(s1=load["s1"].mask(load.index >= issue(1), 1000 * load["s1"]))
    if kind == "absent":
        return load[["s0"]]
    extra = as_long(load.loc[last, ["s1"]] + 1)
    extra = {"clash": extra, "off the grid": extra.shift(freq="7min"), "misdated": extra.shift(freq="9000D")[:1]}[kind]
    return pd.concat([as_long(load), extra])


@pytest.mark.parametrize("kind", ["text", "unit", "absent", "clash", "off the grid", "misdated"])
def test_one_bad_series_costs_the_others_nothing(started, kind):
    sound, job = started("sound"), started()
    sound.morning(2)
    assert job.morning(2, load=spoiled(kind)).status == 3
    kept, expected = job.kept_load(), sound.kept_load()
    pd.testing.assert_series_equal(kept["s0"], expected["s0"])
    assert ((kept["s1"] == expected["s1"]) | kept["s1"].isna()).all()
    pd.testing.assert_frame_equal(job.latest()[:24], sound.latest()[:24])
    if kind == "unit":
        assert job.table("set_aside")["value"].tolist() == spoiled(kind)["s1"][issue(1) :].tolist()
    if kind in ("unit", "absent"):
        assert job.latest("status.csv")["degraded"].tolist() == [False, True]


def test_a_bad_row_that_stays_in_the_source_degrades_one_run(started):
    job, load = started(), LOAD.astype(object)
    load.loc[issue(1), "s1"] = "oops"
    assert [job.morning(morning, load=readings(morning, 9, load)).status for morning in (2, 3)] == [3, 0]
    assert "As on the last run" in " ".join(job.account["notes"])


@pytest.mark.parametrize("value", [0, -9999])
def test_a_fault_does_not_replace_a_sound_reading(started, value):
    job, load = started(), readings(2)
    load.iloc[:40] = value
    assert job.morning(2, load=load).status == 3
    np.testing.assert_array_equal(job.kept_load(), readings(2, days=99))


def test_a_feed_that_is_always_three_days_late_is_stale_only_when_it_is_later(tmp_path):
    job = SmallJob(tmp_path)
    runs = [job.morning(morning, load=readings(given, days=99)) for morning, given in ((3, 0), (4, 1), (5, 1))]
    assert [run.status for run in runs] == [3, 0, 3]


def test_a_misdated_reading_does_not_stretch_the_history(started):
    job = started(refit="2d")
    assert job.morning(2, load=pd.concat([readings(2), readings(2)[:1].shift(freq="-300D")])).status == 0
    assert job.account["refit"]["outcome"] == "taken"


def test_a_stated_unit_is_converted(tmp_path):
    job = SmallJob(tmp_path, model="seasonal_naive")
    job.morning(0, load=as_long(readings(0)).rename(columns={"load": "load_MW"}))
    assert job.morning(1, load=as_long(1000 * readings(1)).rename(columns={"load": "load_kW"})).status == 0
    np.testing.assert_allclose(job.kept_load(), readings(1, days=99))


def test_one_station_that_fails_costs_the_other_nothing(tmp_path):
    (tmp_path / "places.csv").write_text("series,station\ns0,north\ns1,south\n")
    job = SmallJob(tmp_path, with_weather=True, data={"metadata": "places.csv"})
    for morning, stations in enumerate([("north", "south"), ("north", "south"), ("north",)]):
        job.feed(morning)
        pd.concat([weather(morning).assign(station=name) for name in stations]).to_csv(tmp_path / "weather.csv")
        run = job.run(morning)
    assert_degraded(job, run, "weather is late")
    assert job.latest("status.csv")["degraded"].tolist() == [False, True]


def test_tables_that_fail_are_replaced_by_their_last_good_copy(tmp_path):
    (tmp_path / "events.csv").write_text(f"start,end,event\n{issue(-2):%F},{issue(-1):%F},exclude\n")
    (tmp_path / "tree.csv").write_text("series,parent\ns0,all\ns1,all\n")
    (1.02 * LOAD).to_csv(tmp_path / "vendor.csv")
    job = SmallJob(tmp_path, data={"events": "events.csv", "metadata": "tree.csv", "rival": "vendor.csv"})
    job.morning(0)
    for name, content in (("events.csv", ""), ("tree.csv", HTML), ("vendor.csv", HTML)):
        (tmp_path / name).write_text(content)
    run = job.morning(1)
    assert [cause.split()[0] for cause in run.causes] == ["data.metadata", "data.events", "data.rival"]
    assert job.account["refit"] is None and set(job.latest("cleaning.csv")["reason"]) == {"excluded"}
    totals = job.latest().groupby("series")["forecast"].sum()
    assert totals["all"] == pytest.approx(totals["s0"] + totals["s1"])
    assert job.run(12).status == 3 and set(job.latest()["series"]) == {"s0", "s1", "all"}  # by the fallback


def test_covariates_in_the_loads_own_table_are_kept_ahead(tmp_path):
    job = SmallJob(tmp_path, data={"covariates": ["temperature"]})
    for morning in (0, 1):
        job.morning(
            morning,
            load=readings(morning).join(
                TEMPERATURE[issue(morning - 3 if morning else -99) : issue(morning + 4)], how="outer"
            ),
        )
    (tmp_path / "load.csv").write_text("")
    assert job.run(2).status == 3 and set(job.latest("status.csv")["status"]) == {"ok"}


def test_a_short_history_gets_the_fallback_until_it_can_be_fitted(tmp_path):
    job = SmallJob(tmp_path)
    assert_degraded(job, job.morning(0, load=readings(1, days=13)), "no model yet")
    assert job.morning(3).status == 0 and job.account["model"] == "linear"


def test_a_damaged_file_of_the_store_is_set_aside(started):
    job = started(with_weather=True)
    for pattern in ("readings/2021-01.parquet", "forecasts/*/*", "bookmarks.json"):
        next((job.out / "store").glob(pattern)).write_bytes(b"PAR1 broken")
    assert_degraded(job, job.morning(2), "files are damaged")
    assert job.morning(3, load=readings(3, days=99)).status == 0 and len(job.table("forecasts")) == 3 * 48
    np.testing.assert_array_equal(job.kept_load(), readings(3, days=99))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("failure", [Killed, OSError(28, "No space left on device")], ids=["kill", "full disk"])
def test_a_run_that_stops_at_any_write_is_made_good_by_its_retry(started, monkeypatch, failure):
    keys = {"model": "seasonal_naive", "publish": "sqlite:///out.db", "refit": "2d"}
    replace, writes = Path.replace, []

    def failing_from(number):
        def failing(path, target):
            writes.append(target)
            if len(writes) > number:
                raise failure
            return replace(path, target)

        writes.clear()
        monkeypatch.setattr(Path, "replace", failing)

    failing_from(np.inf)
    sound = started("sound", **keys)
    writes.clear()
    sound.morning(2)
    # Of the many files of one output folder, the first stands for all.
    folders = [(Path(target).parent.name, Path(target).suffix) for target in writes]
    numbers = sorted({folders.index(folder) for folder in folders})
    for number in numbers if failure is Killed else numbers[::3]:
        job = started(str(number), **keys)
        failing_from(number)
        with suppress(Killed, koopcast.KoopcastError):
            job.morning(2)
        assert len(job.latest()) == 48 and job.latest()["timestamp"][0][:10] in (f"{issue(2):%F}", f"{issue(3):%F}")
        failing_from(np.inf)
        assert job.run(2).status in (0, 3)
        np.testing.assert_array_equal(job.kept_load(), sound.kept_load())
        recorded = job.table("forecasts")
        published = pd.read_sql(
            "select forecast from koopcast_forecasts order by issued, series, timestamp",
            f"sqlite:///{job.folder}/out.db",
        )
        assert len(recorded) == 3 * 48 and published["forecast"].tolist() == recorded["forecast"].tolist()
        np.testing.assert_allclose(job.latest()["q0.9"], recorded["q0.9"][-48:], rtol=1e-6)


def test_three_weeks_of_mornings_with_every_fault(tmp_path, monkeypatch):
    """The short form of `scripts/benchmarks/unattended.py`, with real kills and real processes side by side."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts/benchmarks")
    from mornings import FAULTS, Utility, as_issued, issue_times

    load = load_frame(days=70, series=2).melt(var_name="series", value_name="load", ignore_index=False).reset_index()
    observed = weather_and_load(days=75)["temperature"].round(1).reset_index().assign(station="airport")
    utility = Utility(tmp_path, load, as_issued(observed), ("model=linear", "refit=1w", "logger=none"))
    shuffled = np.random.default_rng(0).permutation([*FAULTS, *[None] * 2]).tolist()
    faults = dict(zip(issue_times("2021-02-15", len(shuffled) + 3), [None, None, *shuffled, None], strict=True))
    statuses = {
        when: utility.morning(when, fault, 6 if at else None) for at, (when, fault) in enumerate(faults.items())
    }
    assert not any((findings := utility.findings(faults, statuses)).values()), findings
    assert statuses[max(faults)] == [0]


def test_a_report_that_cannot_be_drawn_does_not_cost_the_forecast(started, monkeypatch):
    job = started()
    monkeypatch.setattr("koopcast.report.forecast.report.tree_section", lambda _: 1 / 0)
    assert_degraded(job, job.run(2), "stale")
    assert "could not be drawn" in (job.out / "latest/report.html").read_text() and len(job.latest()) == 48
