"""A panel's total holds each load once."""

import numpy as np
import pandas as pd
import pytest
from synthetic import fitted, load_frame

import koopcast
from koopcast.aggregation.totals import total_contents

ZONES = load_frame(days=28, series=6, noise=0.05)
GRID, NOISE = ZONES.sum(axis=1), np.random.default_rng(0).normal(size=len(ZONES))
NORTH, SOUTH = ZONES.iloc[:, :2].sum(axis=1), ZONES.iloc[:, 2:].sum(axis=1)
GAP = ~np.isin(np.arange(len(ZONES)), range(600, 608))


def contents(frame):
    load = koopcast.read(frame, target=list(frame))
    return total_contents(load, np.arange(len(load.series)), None)


@pytest.mark.parametrize(
    "sums",
    [
        {},
        {"grid": GRID},
        {"grid": GRID.where(GAP)},
        {"grid": GRID * 1.01},
        {"grid": GRID * (1.05 + 0.004 * NOISE)},
        {"north": NORTH},
        {"north": NORTH.where(GAP), "south": SOUTH * 1.02},
        {"grid": GRID * 1.02, "north": NORTH, "south": SOUTH},
        {"grid": GRID, "north": GRID - ZONES["s0"], "south": ZONES["s0"]},
    ],
    ids=[
        "none",
        "exact",
        "gap",
        "losses",
        "noisy losses",
        "one region",
        "regions",
        "regions and grid",
        "a region of one zone",
    ],
)
def test_sums_are_found(sums):
    found = contents(ZONES.assign(s1=ZONES["s1"].where(np.roll(GAP, 30)), **sums))
    assert (found.sums, found.unclear) == (list(sums), [])
    assert found.included.tolist() == [True] * 6 + [False] * len(sums)


@pytest.mark.parametrize("lately", [np.nan, 0])
def test_a_sum_is_found_though_a_part_has_lately_failed(lately):
    frame = ZONES.assign(grid=GRID)
    frame.iloc[-13 * 24 :, 5] = lately
    assert contents(frame).sums == ["grid"]


def test_a_constant_can_be_a_part():
    assert contents(ZONES.assign(pumps=70.0, north=ZONES["s0"] + 70)).sums == ["north"]


def test_a_noisy_match_with_all_the_others_is_unclear():
    assert contents(ZONES.assign(grid=GRID * (1.02 + 0.025 * NOISE))).unclear == ["grid"]


def test_a_net_sum_is_found_though_it_is_not_the_largest():
    frame = pd.DataFrame({"used": ZONES["s4"], "made": -ZONES["s2"]})
    assert contents(frame.assign(net=frame.sum(axis=1))).sums == ["net"]


def test_layers_are_found_in_a_panel_with_more_series_than_rows():
    meters = load_frame(days=14, series=600)
    feeders = meters.T.groupby(np.arange(600) % 12).sum().T.add_prefix("feeder")
    assert contents(meters).included.all()
    assert contents(pd.concat([meters, feeders, meters.sum(axis=1).rename("all")], axis=1)).sums == [*feeders, "all"]


@pytest.mark.parametrize("noise", [0.002, 0.02])
def test_series_that_add_up_by_chance_are_not_sums(noise):
    assert contents(load_frame(days=28, series=3, noise=noise)).included.all()  # about 100, 200 and 300


def test_the_total_counts_each_load_once_and_says_what_it_holds(cli, tmp_path):
    ZONES.assign(grid=GRID.where(GAP) * 1.01, north=NORTH, south=SOUTH).to_csv(tmp_path / "load.csv")
    status, printed = cli("forecast", "data.path=load.csv", "model=seasonal_naive", "out=o")
    said = "The total holds 6 of the 9 series. Left out as a sum of others: 'grid', 'north', 'south'."
    assert status == 0 and said in printed
    assert "The total holds 6 of the 9 series" in (tmp_path / "o/report.html").read_text()
    assert pd.read_csv(tmp_path / "o/total.csv")["forecast"].mean() == pytest.approx(GRID.mean(), rel=0.02)


def test_where_it_is_unclear_there_is_no_total_until_the_user_says(cli, tmp_path):
    frame = ZONES.assign(Total=GRID + 600 + 100 * NOISE)
    frame.to_csv(tmp_path / "load.csv")
    command = ("forecast", "data.path=load.csv", "model=seasonal_naive", "out=o")
    for advice, expected in (("sums=[Total]", GRID), ("sums=[]", frame.sum(axis=1))):
        assert cli(*command, advice)[0] == 0
        assert pd.read_csv(tmp_path / "o/total.csv")["forecast"].mean() == pytest.approx(expected.mean(), rel=0.02)
        status, printed = cli(*command)
        assert status == 0 and "Warning: There is no total" in printed and advice in printed
        assert not (tmp_path / "o/total.csv").exists()
    with pytest.warns(UserWarning, match="There is no total"):
        assert set(fitted(frame, "seasonal_naive").predict().peaks()["series"]) == set(frame)
    status, printed = cli(*command, "sums=[totl]")
    assert status == 2 and "sums names 'totl'" in printed


def test_a_backtest_scores_the_total_of_the_parts():
    frame = load_frame(days=90, series=4, noise=0.05)
    forecaster = koopcast.Forecaster("seasonal_naive", horizon="1d")
    scores = koopcast.backtest(forecaster, frame.assign(grid=1.01 * frame.sum(axis=1)), origins=20).metrics
    assert 65 < scores["peaks"]["total_coverage"] < 95
