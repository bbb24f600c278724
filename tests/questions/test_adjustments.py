import re
import warnings

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame, wape

import koopcast

FRAME = load_frame(days=42, series=2, noise=0.01)
TREE = pd.DataFrame({"series": ["s0", "s1"], "parent": "top"})


def table(*rows):
    return pd.DataFrame(rows, columns=["start", "end", "add", "scale", "series", "name"])


def quietly(forecaster, *load):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return forecaster.predict(*load)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fitted(FRAME.iloc[: 24 * 33]).save(folder := tmp_path_factory.mktemp("model"))
    return folder


shares_a_fit = pytest.mark.xdist_group("adjustments")


@shares_a_fit
@pytest.mark.parametrize("since", ["2021-02-08", "2021-02-15 12:00"], ids=["a week ago", "tomorrow"])
def test_known_load_counts_once_whether_or_not_it_has_begun(saved, since, tmp_path):
    plain, joined = koopcast.Forecaster.load(saved).predict(FRAME), FRAME.copy()
    joined.loc[since:, "s0"] += 2000  # so large that it could be taken for another unit
    load = koopcast.read(joined, adjustments=table([since, None, 2000, None, "s0", "data centre"]))
    koopcast.Forecaster.load(saved).update(load).save(tmp_path)
    forecast = quietly(koopcast.Forecaster.load(tmp_path))
    added = np.outer([2000, 0], forecast.timestamps >= pd.Timestamp(since, tz="UTC"))
    np.testing.assert_allclose(forecast.quantiles(), plain.quantiles() + added[..., None], rtol=1e-4)
    np.testing.assert_allclose(forecast.paths(), plain.paths() + added[:, None], rtol=1e-3)
    part = forecast.parts().query("part == 'adjustment: data centre'")
    assert set(part["series"]) == {"s0"} and np.allclose(part["value"], added[0])


@shares_a_fit
@pytest.mark.parametrize(
    ("row", "real", "words"),
    [
        (["2021-02-10", None, 20, None], 0, r"start at .* by \+20, and it changed by about [-+]?[01]\."),
        (["2021-02-10", None, 20, None], 60, r"by \+20, and it changed by about \+(59|60|61)"),
        (["2021-02-10", "2021-02-11", 20, None], 20, r"end at .* by -20"),
        (["2021-02-13 16:00", "2021-02-13 19:00", None, 0.8], 0, "start at 2021-02-13T16:00"),
    ],
    ids=["never came", "larger", "went on", "no response"],
)
def test_readings_that_contradict_an_adjustment_are_warned_of(saved, row, real, words):
    frame = FRAME.copy()
    frame.loc["2021-02-10":, "s0"] += real
    with pytest.warns(UserWarning) as caught:
        forecast = koopcast.Forecaster.load(saved).predict(koopcast.read(frame, adjustments=table([*row, "s0", "x"])))
    [text] = [str(one.message) for one in caught if "contradict" in str(one.message)]
    assert re.search(f"contradict the adjustment 'x' for 's0'.*{words}", text), text
    assert "contradict" in forecast.status["reason"][0] and "contradict" not in str(forecast.status["reason"][1])


def test_a_tree_with_a_transfer_and_scales_gets_the_plain_forecast_adjusted_and_adds_up():
    plain = FRAME.assign(top=FRAME.sum(axis=1) + 0.3 * load_frame(days=42, seed=4)["s0"])
    rows = [["2021-02-01", None, 15, None, "s0", "transfer"], ["2021-02-01", None, -15, None, "s1", "transfer"]]
    rows += [["2021-02-05", None, None, 1.2, "s1", "estate"], ["2021-02-09", None, 7, None, "top", "depot"]]
    rows += [["2021-02-15 17:30", "2021-02-15 19:00", None, 0.9, "top", "demand response"]]
    measured = plain.copy()
    measured.loc["2021-02-05":, "s1"] *= 1.2
    measured.loc["2021-02-01":, ["s0", "s1"]] += [15, -15]
    measured["top"] += measured[["s0", "s1"]].sum(axis=1) - FRAME.sum(axis=1)
    measured.loc["2021-02-09":, "top"] += 7
    base = fitted(plain, "linear", "1d", metadata=TREE).predict()
    forecast = quietly(fitted(measured, "linear", "1d", metadata=TREE, adjustments=table(*rows)))
    assert forecast.series == ("s0", "s1", "top", "top (rest)")
    response = np.select([np.arange(24) == 17, np.arange(24) == 18], [0.95, 0.9], 1)
    leaves = base.point[[0, 1, 3]] * response * [[1], [1.2], [1]] + [[15], [-15], [7]]
    np.testing.assert_allclose(forecast.point[[0, 1, 3]], leaves, rtol=1e-3)
    for values in (forecast.point, forecast.paths()):
        np.testing.assert_allclose(values[2], values[[0, 1, 3]].sum(axis=0), rtol=1e-5)
    parts = forecast.parts().query("series == 'top'").groupby("part")["value"].mean()
    assert parts["adjustment: depot"] == pytest.approx(7) and "adjustment: transfer" not in parts


def test_a_backtest_scores_the_adjusted_forecast_against_the_readings_and_a_rival_does_not_count_it_twice():
    frame = FRAME[["s0"]].copy()
    frame.loc["2021-02-09":] += 40
    frame["vendor"] = frame["s0"] * np.random.default_rng(0).normal(1, 0.003, len(frame))
    load = koopcast.read(
        frame, rival="vendor", adjustments=pd.DataFrame({"start": ["2021-02-09"], "end": None, "add": 40})
    )
    with pytest.warns(UserWarning, match="no column named `issued`"):
        rows = koopcast.backtest(
            koopcast.Forecaster(horizon="1d", use_rival=True), load, start="2021-02-09", stride="1d"
        )
    rows = rows.to_frame()
    assert np.allclose(rows["actual"], frame["s0"].loc["2021-02-09":]) and wape(rows["forecast"], rows["actual"]) < 0.6


def test_a_planned_shutdown_is_no_outage_and_an_outage_is_still_one():
    frame = FRAME[["s0"]] + 30
    frame.loc["2021-02-14 12:00":] = 0
    extra = ["2021-01-01", None, 30, None, None, None]
    shutdown = ["2021-02-14 12:00", "2021-02-15 05:00", None, 0, None, None]
    rows = table([extra[0], "2021-02-14 12:00", *extra[2:]], shutdown)
    point = quietly(fitted(frame, "linear", "1d", adjustments=rows)).point[0]
    assert not point[:5].any() and wape(point[5:], FRAME["s0"].loc["2021-02-08"].iloc[5:]) < 5
    with pytest.warns(UserWarning, match="outage"):
        fitted(frame, "linear", "1d", adjustments=table(extra)).predict()
