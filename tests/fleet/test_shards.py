"""`train`, `update` and `forecast` on a fleet in shards, against the same commands in one process."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fleets import HISTORY_DAYS, PLACE, days_of, meters, points_in, table_in, written

import koopcast
from koopcast.fleet import forecast, train
from koopcast.fleet.routing import TOP, Router

NAIVE = "model=seasonal_naive", "horizon=1d", "logger=none", PLACE
SHARDS = "shard=2", "engine.workers=1"


def shards_in(folder):
    return json.loads((Path(folder) / "model/model.json").read_text())["fleet"]["shards"]


@pytest.fixture
def trained(cli):
    assert cli("train", written(days_of(meters()), "history"), *NAIVE, *SHARDS, "out=fleet")[0] == 0
    return "checkpoint=fleet/model", "engine.workers=1"


def next_day(table=None):
    return written(days_of(meters() if table is None else table, HISTORY_DAYS, HISTORY_DAYS + 1), "day")


def test_every_name_has_one_shard_and_the_shards_are_even():
    names = [f"m{number}" for number in np.random.default_rng(0).integers(10**6, size=1000)]
    router = Router.dividing(set(names), 64, ["Feeder"])
    sizes = np.bincount(router(set(names)))
    assert sizes.max() <= 64 and sizes.min() >= sizes.max() - 1
    assert router([name.upper() + " " for name in names]).tolist() == router(names).tolist()
    assert router(["", max(names), "feeder"]).tolist() == [0, len(sizes) - 1, TOP]
    newcomers = np.bincount(router(f"n{number}" for number in range(1600)))
    assert len(newcomers) == len(sizes) and newcomers.max() < 2 * newcomers.min()


def test_shards_on_two_processes_forecast_as_chunks_in_one_do_after_a_week_of_updates(cli):
    history, week = written(days_of(meters(count=4)), "history"), written(days_of(meters(count=4), 21, 29), "week")
    for out, way in (("shards", "shard=2"), ("whole", "chunk=2")):
        assert cli("train", history, "days=1", "logger=none", PLACE, way, "engine.workers=2", f"out={out}")[0] == 0
        status, printed = cli("update", f"checkpoint={out}/model", week, f"out={out}")
        assert status == 0 and "Took in 768 new reading(s)" in printed
        assert cli("forecast", f"checkpoint={out}/model", "parts=true", "paths=1000", f"out={out}")[0] == 0
    assert len(shards_in("shards")) == 2
    for name in ("forecast", "parts", "status"):
        pd.testing.assert_frame_equal(table_in("shards", name), table_in("whole", name), rtol=1e-4, atol=1e-3)
    for name in ("total", "peaks"):  # their paths are drawn with other random numbers
        ours, theirs = (table_in(out, name).drop(columns="peak_time", errors="ignore") for out in ("shards", "whole"))
        pd.testing.assert_frame_equal(ours, theirs, rtol=0.01)
    joined = koopcast.Forecaster.load("shards/model").predict().to_frame()
    assert np.allclose(joined["forecast"], table_in("shards")["forecast"], rtol=1e-5)


@pytest.mark.parametrize("layout", ["by meter", "subfolders by meter", "subfolders by day", "database"])
def test_any_layout_gives_the_same_forecast(cli, layout):
    table = days_of(meters())
    source, ids = "data.path=data", ["data.series=meter_id"] * (layout == "by meter")
    if layout == "by meter":
        written(table.sample(frac=1, random_state=0), "data", by="meter_id")
    elif layout == "database":
        with closing(sqlite3.connect("meters.db")) as connection:
            table.assign(timestamp=table["timestamp"].astype(str)).to_sql("readings", connection, index=False)
        source = "data.path=sqlite:///meters.db#readings"
    else:
        table = table.assign(day=table["timestamp"].dt.strftime("%F")) if "day" in layout else table
        table.to_parquet("data", partition_cols=["day" if "day" in layout else "meter_id"], index=False)
    last_week = days_of(meters(), 14, 15).pivot(index="timestamp", columns="meter_id", values="kw")
    for way in (SHARDS, ()):
        status, printed = cli("forecast", source, *ids, *NAIVE, *way, "out=out")
        assert status == 0 and ("in 3 shards" in printed) == bool(way), printed
        assert np.allclose(points_in("out"), last_week, rtol=1e-5)


def test_a_tree_adds_up_across_shards_with_a_measured_feeder_and_weather(cli):
    table = meters()
    parents = {f"s{at}": "north" if at % 2 else "south" for at in range(5)} | {"s5": "system"}
    pd.Series(parents | {"north": "system", "south": "system"}, name="parent").to_csv("tree.csv", index_label="series")
    north = table[table["meter_id"].isin(["s1", "s3"])].groupby("timestamp", as_index=False)["kw"].sum()
    table = pd.concat([table, north.assign(meter_id="north", kw=1.1 * north["kw"])])
    hours = pd.date_range("2021-01-04", periods=40 * 24, freq="1h", tz="UTC", name="timestamp")
    pd.Series(10 + np.random.default_rng(0).normal(size=len(hours)), hours, name="temperature").to_csv("weather.csv")
    weather = "data.weather=weather.csv", "data.covariates=[temperature]"
    Path("limits.csv").write_text("series,upper\nsystem,1\ns4,2\ns0,1e6\n")
    history = written(days_of(table), "history"), "data.metadata=tree.csv", "data.limits=limits.csv"
    assert cli("train", *history, *weather, *NAIVE, *SHARDS, "out=out")[0] == 0
    assert cli("update", "checkpoint=out/model", next_day(table), *weather, "out=out")[0] == 0
    status, printed = cli("forecast", "checkpoint=out/model", "out=out")
    assert status == 0, printed

    points = points_in("out")
    children = {"north": ["s1", "s3", "north (rest)"], "south": ["s0", "s2", "s4"], "system": ["north", "south", "s5"]}
    assert set(points) == {"system", *(name for names in children.values() for name in names)}
    for parent, names in children.items():
        assert np.allclose(points[parent], points[names].sum(axis=1), rtol=1e-12)
    assert np.allclose(points["north"], days_of(north, 15, 16)["kw"] * 1.1, rtol=1e-3)
    assert np.allclose(table_in("out", "total")["forecast"], points["system"], rtol=1e-12)
    assert set(table_in("out", "alerts")["series"]) == {"system", "s4"}
    assert table_in("out", "status").set_index("series")["parent"]["s3"] == "north"
    joined = koopcast.Forecaster.load("out/model").predict().to_frame()
    assert np.allclose(joined.pivot(index="timestamp", columns="series", values="forecast"), points, rtol=1e-3)


def test_meters_share_their_parents_shift_and_none_goes_below_zero(cli):
    table = days_of(meters())
    table = table.assign(kw=table["kw"] * np.random.default_rng(0).lognormal(0, 1, len(table)))
    pd.Series("feeder", table["meter_id"].unique(), name="parent").to_csv("tree.csv", index_label="series")
    settings = written(table, "data"), "data.metadata=tree.csv", "model=linear", "horizon=1d", "logger=none", PLACE
    assert cli("forecast", *settings, *SHARDS, "out=out")[0] == 0
    points, medians = points_in("out"), table_in("out").pivot(index="timestamp", columns="series", values="q0.5")
    assert np.allclose(points.pop("feeder"), points.sum(axis=1), rtol=1e-12) and (points >= 0).all(axis=None)
    assert not np.allclose(points, medians[points.columns], rtol=0.01)


def test_an_update_opens_and_writes_only_the_shards_that_have_new_readings(cli, trained):
    before = shards_in("fleet")
    for name in set(before[0]["files"]) - set(before[2]["files"]):
        Path("fleet/model", name).write_text("damaged")
    days_of(meters(), 21, 22).query("meter_id == 's5'").to_csv("day.csv", index=False)
    assert cli("update", *trained, "data.path=day.csv", "out=fleet")[0] == 0
    assert [old == new for old, new in zip(before, shards_in("fleet"), strict=True)] == [True, True, False]


def test_a_late_shard_is_forecast_for_the_same_hours(cli, trained):
    assert cli("forecast", *trained, next_day(meters().query("meter_id >= 's2'")), "out=out")[0] == 0
    points, total = points_in("out"), table_in("out", "total")
    assert points.shape == (24, 6) and points.notna().all(axis=None) and points.index[0].startswith("2021-01-26T00")
    assert np.allclose(total["forecast"], points.sum(axis=1), rtol=0.02)
    assert shards_in("fleet")[1]["read_until"] == shards_in("fleet")[0]["read_until"]


def test_a_damaged_shard_and_an_unreadable_file_do_not_stop_the_rest(cli, trained):
    Path("fleet/model", shards_in("fleet")[1]["files"][0]).write_text("damaged")
    day = next_day()
    Path("day/cut short.parquet").write_text("PAR1")
    status, printed = cli("update", *trained, day, "out=fleet")
    assert status == 3 and "Took in 96 new" in printed and "'s2' has not taken" in printed and "cut short" in printed
    status, printed = cli("forecast", *trained, "out=out")
    assert status == 3 and list(points_in("out")) == ["s0", "s1", "s4", "s5"] and "is damaged" in printed
    assert "starts at &#x27;s2&#x27; have no forecast" in Path("out/report.html").read_text()


def test_a_forecast_starts_again_if_an_update_replaces_the_model_meanwhile(cli, trained, monkeypatch):
    assert cli("update", *trained, next_day(), "out=newer")[0] == 0
    waiting, forecast_shard = ["newer/model"], forecast.forecast_shard

    def after_the_update(task, *shared):
        if task.number == 1 and waiting:
            shutil.rmtree("fleet/model")
            shutil.move(waiting.pop(), "fleet/model")
        return forecast_shard(task, *shared)

    monkeypatch.setattr(forecast, "forecast_shard", after_the_update)
    assert cli("forecast", *trained, "out=out")[0] == 0
    assert points_in("out").shape == (24, 6) and points_in("out").index[0].startswith("2021-01-26T00")


def test_a_killed_fit_resumes_and_leaves_the_old_model_until_then(cli, trained, monkeypatch):
    old, fitted, fit = Path("fleet/model/model.json").read_text(), [], train._fit

    def until_the_third(piece, *shared):
        fitted.append(piece.number)
        if fitted == [0, 1, 2]:
            raise KeyboardInterrupt
        return fit(piece, *shared)

    monkeypatch.setattr(train, "_fit", until_the_third)
    command = "train", written(days_of(meters(), 0, 25), "longer"), *NAIVE, *SHARDS, "out=fleet"
    assert cli(*command)[0] == 130 and Path("fleet/model/model.json").read_text() == old
    assert cli(*command)[0] == 0 and fitted == [0, 1, 2, 2]
    named = {name for shard in shards_in("fleet") for name in shard["files"]}
    assert {file.name for file in Path("fleet/model").iterdir()} == {"model.json", *named}


def test_parquet_tables_hold_what_the_csv_tables_do(cli, trained):
    assert cli("forecast", *trained, "threshold={s5:600}", "out=csv")[0] == 0
    for _ in range(2):  # the second run replaces the first one's folders
        assert cli("forecast", *trained, "threshold={s5:600}", "format=parquet", "out=parquet")[0] == 0
    assert len(list(Path("parquet/forecast.parquet").iterdir())) == 3 and not list(Path("parquet").glob("*.csv"))
    for name, time in (("forecast", "timestamp"), ("total", "timestamp"), ("peaks", "peak_time")):
        ours, text = pd.read_parquet(f"parquet/{name}.parquet"), table_in("csv", name)
        text[time] = pd.to_datetime(text[time]).dt.as_unit("us")
        pd.testing.assert_frame_equal(ours, text, check_dtype=False, rtol=1e-6)
    assert ours.dropna(subset="chance_above_threshold")["series"].tolist() == ["s5"]


@pytest.mark.parametrize(
    ("setting", "named"), [("data.limits=limits.csv", "'s33'"), ("threshold={s33:1}", "'s33'"), ("horizon=9d", "9d")]
)
def test_a_mistake_in_the_settings_ends_the_run(cli, trained, setting, named):
    Path("limits.csv").write_text("series,upper\ns33,1\n")
    status, printed = cli("forecast", *trained, setting, "out=out")
    assert status == 2 and named in printed and not Path("out/forecast.csv").exists()


def test_work_that_needs_every_series_runs_in_one_process_and_says_so(cli, trained):
    days_of(meters(), 21, 22).pivot(index="timestamp", columns="meter_id", values="kw").to_csv("wide.csv")
    status, printed = cli("forecast", *trained, "data.path=wide.csv", "out=out")
    assert status == 0 and "in one process" in printed and points_in("out").shape == (24, 6)


def test_an_update_into_another_folder_is_whole(cli, trained):
    assert cli("update", *trained, next_day(meters().query("meter_id == 's5'")), "out=copy")[0] == 0
    shutil.rmtree("fleet")
    assert cli("forecast", "checkpoint=copy/model", "engine.workers=1", "out=out")[0] == 0
    assert points_in("out").shape == (24, 6)


@pytest.mark.xdist_group("scaling out")
@pytest.mark.usefixtures("ray_cluster")
def test_ray_gives_the_same_files(cli):
    history, day = written(days_of(meters()), "history"), next_day()
    for engine in ("local", "ray"):
        assert cli("train", history, *NAIVE, "shard=3", f"engine={engine}", f"out={engine}")[0] == 0
        assert cli("update", f"checkpoint={engine}/model", day, f"engine={engine}", f"out={engine}")[0] == 0
        assert cli("forecast", f"checkpoint={engine}/model", f"engine={engine}", f"out={engine}")[0] == 0
    for name in ("forecast.csv", "peaks.csv", "total.csv"):
        assert Path("ray", name).read_text() == Path("local", name).read_text()


@pytest.mark.parametrize("has_tree", [False, True])
def test_zones_stations_and_side_tables_reach_their_own_shards(cli, has_tree):
    names = [f"s{at}" for at in range(6)]
    metadata = {"timezone": ["Europe/London"] * 3 + ["Europe/Athens"] * 3, "station": ["a", "a", "b", "b", "c", "c"]}
    metadata |= {"parent": ["north"] * 3 + ["south"] * 3} if has_tree else {}
    pd.DataFrame(metadata, names).to_csv("meters.csv", index_label="series")
    hours = pd.date_range("2021-01-04", periods=40 * 24, freq="1h", tz="UTC", name="timestamp")
    weather = pd.DataFrame(10 + np.random.default_rng(0).normal(size=(len(hours), 3)), hours, list("abc"))
    weather.melt(ignore_index=False, var_name="station", value_name="temperature").to_csv("weather.csv")
    Path("events.csv").write_text("start,end,event,series\n2021-01-10,2021-01-10,exclude,s4\n")
    Path("adjustments.csv").write_text("start,end,add,series\n2021-01-27,,500,s3\n")
    Path("limits.csv").write_text("series,upper\ns3,700\ntotal,1\n")
    data = ["data.metadata=meters.csv", "data.weather=weather.csv", "data.covariates=[temperature]"]
    tables = [f"data.{key}={key}.csv" for key in (["events"] if has_tree else ["events", "adjustments", "limits"])]
    asked = ["periods=[all]", *([] if has_tree else ["scenarios={hot:{temperature:3}}"])]
    history, day = written(days_of(meters()), "history"), next_day()
    for out, way in (("shards", "shard=2"), ("whole", "chunk=2")):
        common = "engine.workers=1", f"out={out}"
        assert (
            cli("train", history, *data, *tables, "model=seasonal_naive", "days=1", "logger=none", way, *common)[0] == 0
        )
        assert cli("update", f"checkpoint={out}/model", day, *data[1:], *common)[0] == 0
        status, printed = cli("forecast", f"checkpoint={out}/model", *asked, *common)
        assert status == 0 and "one process" not in printed, printed
    koopcast.Forecaster.load("shards/model").save("joined")
    assert cli("forecast", "checkpoint=joined", "out=again")[0] == 0
    for out in ("shards", "again"):
        ours, theirs = (table_in(one).set_index(["series", "timestamp"])["q0.5"] for one in (out, "whole"))
        assert set(ours.index) == set(theirs.index)
        assert np.allclose(ours, theirs[ours.index], rtol=1e-4)
        assert np.allclose(table_in(out, "total")["forecast"], table_in("whole", "total")["forecast"], rtol=0.05)
    for name in ("periods", *([] if has_tree else ["scenarios", "alerts"])):
        assert set(table_in("shards", name)["series"]) == set(table_in("whole", name)["series"])


def test_readings_with_no_zone_and_a_new_meter(cli):
    table = meters().assign(timestamp=lambda table: table["timestamp"].dt.tz_localize(None))
    table[table["timestamp"] < "2021-01-25"].query("meter_id != 's3'").to_parquet("history.parquet")
    table[table["timestamp"] < "2021-01-26"].to_parquet("later.parquet")
    assert (
        cli("train", "data.path=history.parquet", "model=pretrained", "horizon=1d", "logger=none", *SHARDS, "out=out")[
            0
        ]
        == 0
    )
    assert cli("update", "checkpoint=out/model", "data.path=later.parquet", "engine.workers=1", "out=out")[0] == 0
    assert cli("forecast", "checkpoint=out/model", "format=parquet", "engine.workers=1", "out=out")[0] == 0
    status = pd.read_parquet("out/status.parquet").set_index("series")
    assert (status["status"] == "ok").all() and "new since the fit" in status["reason"]["s3"]
    assert pd.read_parquet("out/forecast.parquet")["timestamp"].min() == pd.Timestamp("2021-01-26")


def test_a_forecast_for_some_series_opens_only_their_shards(cli, trained):
    assert cli("forecast", *trained, "out=all")[0] == 0
    shards = shards_in("fleet")
    for name in set(shards[1]["files"]) - {*shards[0]["files"], *shards[2]["files"]}:
        Path("fleet/model", name).unlink()
    assert cli("forecast", *trained, "only=[s1,s4]", "out=some")[0] == 0
    pd.testing.assert_frame_equal(points_in("some"), points_in("all")[["s1", "s4"]])
    assert table_in("some", "status")["series"].tolist() == ["s1", "s4"] and not Path("some/total.csv").exists()
    assert re.findall("<option>(.*?)</option>", Path("some/report.html").read_text()) == ["s4", "s1"]
    status, printed = cli("forecast", *trained, "only=s44", "out=some")
    assert status == 2 and "Did you mean 's4'?" in printed


def test_an_update_divides_a_model_that_has_no_shards_and_keeps_those_of_one_that_has(cli):
    Path("limits.csv").write_text("series,upper\ns3,1\ntotal,1\n")
    assert (
        cli("train", written(days_of(meters()), "history"), "data.limits=limits.csv", *NAIVE, "chunk=1", "out=whole")[0]
        == 0
    )
    assert cli("update", "checkpoint=whole/model", day := next_day(), *SHARDS, "out=fleet")[0] == 0
    assert cli("update", "checkpoint=whole/model", day, "out=whole")[0] == 0
    days_of(meters(), 22, 23).pivot(index="timestamp", columns="meter_id", values="kw").to_csv("wide.csv")
    for out in ("fleet", "whole"):
        assert cli("update", f"checkpoint={out}/model", "data.path=wide.csv", f"out={out}")[0] == 0
        assert cli("forecast", f"checkpoint={out}/model", "engine.workers=1", f"out={out}")[0] == 0
    assert [shard["first"] for shard in shards_in("fleet")] == ["s0", "s2", "s4"]
    pd.testing.assert_frame_equal(table_in("fleet"), table_in("whole"))
    assert set(table_in("fleet", "alerts")["series"]) == {"s3", "total"}
