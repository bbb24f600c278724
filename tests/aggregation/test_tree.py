import json

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, fitted, load_frame, wape

import koopcast
from koopcast.errors import KoopcastWarning

PARENTS = {"s0": "east", "s1": "east", "s2": "west", "s3": "west", "east": "grid", "west": "grid", "s4": "grid"}


def metadata(parents=PARENTS):
    return pd.DataFrame({"series": list(parents), "parent": list(parents.values())})


def network(days=35):
    """West has a meter of its own, which also reads losses."""
    frame = load_frame(days, series=5)
    return frame.assign(west=1.04 * (frame["s2"] + frame["s3"]) + 10)


def largest_gap(forecast, values):
    """Between a parent and the sum of its children, as a share of the parent."""
    own, status = dict(zip(forecast.series, values, strict=True)), forecast.status.query("status != 'skipped'")
    families = status.groupby("parent")["series"].agg(list).items()
    return max(np.abs(sum(own[name] for name in names) / own[parent] - 1).max() for parent, names in families)


@pytest.fixture(scope="module")
def forecaster():
    return fitted(network(37)[:-48], overrides=["chunk=3"], metadata=metadata())


def test_the_forecast_and_every_path_add_up_across_chunks(forecaster):
    forecast = forecaster.predict()

    assert set(forecast.series) == {*PARENTS, "grid", "west (rest)"}
    assert largest_gap(forecast, forecast.point) < 1e-12
    assert largest_gap(forecast, forecast.paths(5)) < 1e-12


def test_each_node_has_its_own_quantiles_and_its_paths_follow_them(forecaster):
    forecast = forecaster.predict()
    widths = dict(zip(forecast.series, np.diff(forecast.quantiles([0.1, 0.9])).mean(axis=(1, 2)), strict=True))
    of_paths = np.diff(np.quantile(forecast.paths(512), [0.1, 0.9], axis=1), axis=0).mean(axis=(0, 2))

    assert widths["grid"] < 0.8 * sum(widths[f"s{at}"] for at in range(5))
    assert np.allclose(of_paths[:-1], list(widths.values())[:-1], rtol=0.3)
    assert of_paths[forecast.series.index("grid")] == pytest.approx(widths["grid"], rel=0.02)


def test_a_measured_parent_keeps_its_losses(forecaster):
    forecast, later = forecaster.predict(), network(37)[-48:]
    point = dict(zip(forecast.series, forecast.point, strict=True))

    assert wape(point["west"], later["west"]) < 3
    assert wape(point["west (rest)"], later["west"] - later["s2"] - later["s3"]) < 5


def test_a_parent_that_equals_its_children_has_no_rest():
    frame = load_frame(21, series=2).round(2)
    tree = metadata({"s0": "Both", "s1": "both"})

    forecast = fitted(frame.assign(both=frame.sum(axis=1)), "seasonal_naive", metadata=tree).predict()

    assert forecast.series == ("s0", "s1", "both")


def test_a_saved_tree_updates_without_its_metadata(forecaster, tmp_path):
    forecaster.save(tmp_path)
    opened, later = koopcast.Forecaster.load(tmp_path), network(37)
    assert np.array_equal(opened.predict().point, forecaster.predict().point)

    opened.update(later[-48:])

    forecast = opened.predict()
    assert largest_gap(forecast, forecast.point) < 1e-12
    assert np.allclose(forecast.point, forecaster.predict(later).point, rtol=1e-4)


def test_a_skipped_child_is_named_in_each_parent_that_lacks_it():
    frame = network(56)
    frame.iloc[-24 * 20 :, [0, 2]] = np.nan

    with pytest.warns(KoopcastWarning, match="'s0', 's2' have no forecast"):
        forecast = fitted(frame, "seasonal_naive", metadata=metadata()).predict()

    reasons, point = (
        forecast.status.set_index("series")["reason"],
        dict(zip(forecast.series, forecast.point, strict=True)),
    )
    assert "'s0'" in reasons["east"] and "'s0'" in reasons["grid"] and pd.isna(reasons["west"])
    assert wape(point["west"], frame["west"][-168:-120]) < 4  # its rest has taken up s2
    assert largest_gap(forecast, forecast.point) < 1e-12


def test_the_medians_of_spiky_meters_do_not_drag_their_feeder_down():
    random, frame = np.random.default_rng(0), load_frame(44, series=40)
    frame = frame / frame.mean() + 5 * (random.random(frame.shape) < 0.2)

    forecast = fitted(frame[:-48], "pretrained", metadata=metadata(dict.fromkeys(frame, "feeder"))).predict()

    truth, medians = frame[-48:].sum(axis=1).mean(), forecast.quantiles([0.5])[:-1].sum(axis=0).mean()
    assert medians < 0.7 * truth and forecast.point[-1].mean() > 0.92 * truth


def test_later_readings_change_nothing():
    def forecasts(frame):
        forecaster = koopcast.Forecaster("linear", horizon="1d", overrides=QUICK)
        load = koopcast.read(frame, metadata=metadata())
        table = koopcast.backtest(forecaster, load, start="2021-02-01", stride="1d", origins=2).to_frame()
        return table.drop(columns="actual")

    changed = network()
    changed.loc["2021-02-02":] *= [3, 1, 0.5, 1, np.nan, 9]

    pd.testing.assert_frame_equal(forecasts(network()), forecasts(changed))


@pytest.mark.parametrize(
    ("parents", "cause"),
    [
        ({"s0": "a", "a": "b", "b": "a"}, "cycle: 'a' -> 'b' -> 'a'"),
        ({"s0": "s0"}, "cycle"),
        ({"s0": "a", "s11": "a"}, "'s11', which the data lacks"),
    ],
)
def test_a_bad_tree_exits_with_status_2(cli, load_file, parents, cause):
    metadata(parents).to_csv("tree.csv", index=False)

    status, printed = cli("forecast", f"data.path={load_file}", "data.metadata=tree.csv")

    assert status == 2 and cause in printed


def test_the_commands_show_every_node(cli, tmp_path):
    network().to_csv("load.csv")
    metadata().to_csv("tree.csv", index=False)
    common = ("data.path=load.csv", "data.metadata=tree.csv", "model=seasonal_naive", "horizon=1d", "out=out")

    assert cli("forecast", *common)[0] == 0
    table, total = pd.read_csv("out/forecast.csv").groupby("series")["forecast"].sum(), pd.read_csv("out/total.csv")
    assert table["grid"] == pytest.approx(table[["east", "west", "s4"]].sum(), rel=1e-12)
    assert total["forecast"].sum() == pytest.approx(table["grid"], rel=1e-12)
    assert "How does the network add up?" in (tmp_path / "out/report.html").read_text()

    assert cli("backtest", *common, "backtest.origins=2")[0] == 0
    scores = json.loads((tmp_path / "out/metrics.json").read_text())
    assert {level: one["series"] for level, one in scores["levels"].items()} == {"0": 1, "1": 3, "2": 4, "leaves": 5}
    assert scores["levels"]["0"]["wape"] == scores["series"]["grid"]["wape"] < 5


def means(forecast):
    """By series: the forecast, and the ends of its band."""
    values = np.dstack([forecast.point, forecast.quantiles([0.1, 0.9])]).mean(axis=1)
    return pd.DataFrame(values, forecast.series, ["forecast", "low", "high"])


def assert_sound(forecast, **expected):
    table = means(forecast).drop("west (rest)", errors="ignore")
    assert table["forecast"].between(table["low"], table["high"]).all(), table
    assert table["forecast"][list(expected)].tolist() == pytest.approx(list(expected.values()), rel=0.1, abs=25)


@pytest.mark.filterwarnings("ignore::koopcast.errors.KoopcastWarning")
@pytest.mark.parametrize("kind", ["a silent parent", "a closed child", "a new child"])
def test_one_nodes_trouble_leaves_the_others_alone(kind):
    frame, expected = network(49), {"s0": 102, "s1": 204, "s3": 408, "west": 750, "grid": 1570}
    if kind == "a silent parent":
        frame.loc["2021-02-05":, "west"] = np.nan
    elif kind == "a closed child":
        frame.loc["2021-02-11":, "west"] -= 1.04 * frame["s2"]
        frame.loc["2021-02-11":, "s2"], expected = np.nan, expected | {"s2": 0, "west": 434, "grid": 1250}
    else:
        frame.loc[:"2021-02-17", "s1"] = np.nan

    assert_sound(fitted(frame, "pretrained", "1d", metadata=metadata()).predict(), **expected)


@pytest.mark.parametrize(("owner", "s0"), [("s1", 102), ("east", 20)])
def test_an_event_reaches_the_nodes_above_and_below(owner, s0):
    frame, days = network(49), ["2021-01-12", "2021-01-21", "2021-02-03", "2021-02-12", "2021-02-22"]
    frame.loc[frame.index.strftime("%F").isin(days), ["s1"] if owner == "s1" else ["s0", "s1"]] *= 0.2
    events = pd.DataFrame({"start": days, "end": days, "event": "shutdown", "series": owner})

    forecast = fitted(frame, horizon="1d", metadata=metadata(), events=events).predict()

    assert_sound(forecast, s0=s0, s1=41, east=s0 + 41, s4=510)


def test_a_series_outside_the_tree_stays_out_of_the_total():
    frame = load_frame(21, series=2)
    forecast = fitted(
        frame.assign(Total=frame.sum(axis=1)), "seasonal_naive", metadata=metadata({"s0": "a", "s1": "a"})
    )

    with pytest.warns(KoopcastWarning, match="outside the tree: 'Total'"):
        peaks = forecast.predict().peaks(threshold={"total": 1})

    assert peaks.dropna(subset="chance_above_threshold")["series"].unique().tolist() == ["a"]


def test_a_slip_in_a_parents_name_gets_a_warning_and_a_choice_of_columns_cuts_the_tree():
    with pytest.warns(KoopcastWarning, match="Did you mean 'east'"):
        koopcast.read(network(2), metadata=metadata(PARENTS | {"s1": "eastt"}))
    chosen = koopcast.read(network(2), metadata=metadata(), target=["s0", "s1"])
    assert chosen.tree.parents == {"s0": "east", "s1": "east", "east": "grid"}
