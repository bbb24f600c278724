"""`backtest` on a fleet in shards, against the same command in one process."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fleets import PLACE, assert_adds_up, assert_same_scores, flat, meters, metrics_in, table_in, tree_file, written
from manual import undocumented

from koopcast.fleet import backtest

pytestmark = pytest.mark.slow

ROUTINE = "days=1", "backtest.origins=4", "logger=none", PLACE, "engine.workers=1"
NAIVE = "model=seasonal_naive", *ROUTINE


def points_in(folder):
    return table_in(folder, "forecasts").pivot(index=["origin", "timestamp"], columns="series", values="forecast")


def test_the_shards_scores_add_up_to_those_of_one_process(cli):
    table = meters()
    is_absent = (table["meter_id"] < "s2") & (table["timestamp"] >= "2021-02-01 18:00Z")  # the first shard ends early
    Path("limits.csv").write_text("series,upper\ns0,120\ns5,740\n")
    settings = written(table[~is_absent], "data"), "data.limits=limits.csv", "periods=[all]", "paths=2000", *NAIVE
    for out, way in (("shards", "shard=2"), ("whole", "chunk=2")):
        status, printed = cli("backtest", *settings, way, f"out={out}")
        assert status == 0 and ("in 3 shards" in printed) == (out == "shards"), printed
    pd.testing.assert_frame_equal(table_in("shards", "forecasts"), table_in("whole", "forecasts"), rtol=1e-5)
    ours, theirs = metrics_in("shards"), metrics_in("whole")
    assert undocumented("scores.csv", table_in("shards", "scores")) == []
    assert table_in("shards", "scores").set_index("series").to_dict("index") == {
        name: pytest.approx(scores, rel=1e-4) for name, scores in theirs["series"].items()
    }
    assert list(ours["series"]) == ["total"] and ours["series"]["total"]["wape"] < ours["wape"]
    ours, theirs = flat(ours), flat(theirs)
    keys = {key for key in theirs if not key.startswith((".series.", ".seconds"))}
    from_paths = {key for key in keys if key.startswith((".peaks", ".periods", ".alerts"))}
    assert_same_scores(ours, theirs, keys - from_paths, rel=1e-4)
    assert from_paths <= set(ours) and ours[".alerts.days"] == theirs[".alerts.days"]
    assert ours[".peaks.energy_wape"] == pytest.approx(theirs[".peaks.energy_wape"], rel=0.1)
    assert ours[".peaks.total_coverage"] == pytest.approx(theirs[".peaks.total_coverage"], abs=10)


def test_a_tree_adds_up_and_no_forecast_sees_a_later_reading(cli):
    table, tree = meters(), f"data.metadata={tree_file()}"
    table["kw"] *= np.random.default_rng(0).lognormal(0, 0.1, len(table))
    # From this time on, the first meter is stuck and the others double. Cleaning would reach back to before it.
    cut = pd.Timestamp("2021-01-31", tz="UTC")
    table.loc[(table["meter_id"] == "s0") & table["timestamp"].between(cut - pd.Timedelta("2h"), cut, "left"), "kw"] = (
        77
    )
    later = table.assign(
        kw=table["kw"].where(table["timestamp"] < cut, np.where(table["meter_id"] == "s0", 77, 2 * table["kw"]))
    )
    for out, rows in (("plain", table), ("changed", later)):
        status, printed = cli(
            "backtest", written(rows, f"{out} data"), tree, "model=linear", *ROUTINE, "shard=2", f"out={out}"
        )
        assert status == 0, printed
    plain, changed = points_in("plain"), points_in("changed")
    assert_adds_up(plain)
    is_before = plain.index.get_level_values("origin") <= cut.isoformat()
    assert 0 < is_before.mean() < 1
    pd.testing.assert_frame_equal(plain[is_before], changed[is_before])
    assert not np.allclose(plain["system"][~is_before], changed["system"][~is_before], rtol=0.05)

    scores, rows = metrics_in("plain"), table_in("plain", "forecasts")
    assert {level: own["series"] for level, own in scores["levels"].items()} == {"0": 1, "1": 3, "2": 5, "leaves": 6}
    sums = rows.assign(error=(rows["forecast"] - rows["actual"]).abs()).groupby("series")[["error", "actual"]].sum()
    assert scores["wape"] == pytest.approx(100 * (sums["error"] / sums["actual"]).mean(), rel=1e-4)
    assert sums["actual"]["system"] == pytest.approx(sums["actual"].filter(regex=r"s\d").sum())


def test_a_killed_backtest_resumes_and_a_bad_shard_does_not_stop_the_rest(cli, monkeypatch):
    table, begun, forecast = meters(), [], backtest._forecast
    table = table[~table["meter_id"].isin(["s2", "s3"]) | (table["timestamp"] >= "2021-01-27")]  # too short to fit

    def until_the_third(piece, plan):
        begun.append(piece.number)
        if begun == [0, 1, 2]:
            raise KeyboardInterrupt
        return forecast(piece, plan)

    monkeypatch.setattr(backtest, "_forecast", until_the_third)
    command = (
        "backtest",
        written(table, "data"),
        *NAIVE,
        f"data.metadata={tree_file()}",
        "shard=2",
        "format=parquet",
        "out=out",
    )
    assert cli(*command)[0] == 130
    status, printed = cli(*command)
    assert status == 3 and begun == [0, 1, 2, 2] and "starts at 's2' is not scored" in printed
    assert set(pd.read_parquet("out/forecasts.parquet")["series"]) == {"s0", "s1", "s4", "s5"}


@pytest.mark.xdist_group("scaling out")
@pytest.mark.usefixtures("ray_cluster")
def test_ray_gives_the_same_backtest(cli):
    settings = written(meters(), "data"), f"data.metadata={tree_file()}", *NAIVE, "shard=3"
    for engine in ("local", "ray"):
        assert cli("backtest", *settings, f"engine={engine}", f"out={engine}")[0] == 0
    assert Path("ray/forecasts.csv").read_text() == Path("local/forecasts.csv").read_text()
