import numpy as np
import pandas as pd
import pytest
from on_off_loads import KINDS, on_off_load
from synthetic import fitted, load_frame, wape

import koopcast
from koopcast.config import composed
from koopcast.data.cleaning.cleaner import Cleaner

DEFAULT = composed([])["cleaning"]


def cleaned(frame, **settings):
    load, changes = Cleaner(**DEFAULT | settings)(koopcast.read(frame))
    return load.values[0], changes


@pytest.mark.parametrize(
    ("rows", "fault", "reason"),
    [
        (slice(500, 501), lambda values: -31_990_166, "absurd"),
        (slice(500, 503), lambda values: values * 12, "absurd"),
        (slice(500, 580), lambda values: 0, "dropout"),
        (slice(-3, None), lambda values: 0, "dropout"),
        (slice(500, 530), lambda values: values[0], "stuck"),
        (slice(500, 502), lambda values: values * 0.6, "spike"),
        (slice(-1, None), lambda values: values * 1.8, "spike"),
    ],
)
def test_each_fault_is_set_aside_and_listed(rows, fault, reason):
    frame = load_frame(days=56)
    frame.iloc[rows, 0] = fault(frame["s0"].to_numpy()[rows])
    values, changes = cleaned(frame)
    expected = frame.iloc[rows].iloc[int(reason == "stuck") :]
    assert list(changes["timestamp"]) == list(expected.index)
    assert list(changes["old"]) == list(expected["s0"])
    assert set(changes["reason"]) == {reason}
    assert np.isnan(values).sum() == len(expected)


def test_a_doubled_hour_at_the_clock_change():
    frame = (
        load_frame(days=30, start="2021-10-20", zone="America/New_York").tz_localize(None).groupby("timestamp").sum()
    )
    changes = Cleaner(**DEFAULT)(koopcast.read(frame, timezone="America/New_York"))[1]
    assert changes[["timestamp", "reason"]].values.tolist() == [[pd.Timestamp("2021-11-07T05:00Z"), "doubled_hour"]]


def real_loads(seed):
    load = load_frame(days=56, seed=seed, noise=0.04)["s0"]
    steps, random = np.arange(len(load)), np.random.default_rng(seed)
    open_hours = (load.index.hour >= 8) & (load.index.hour < 18) & (load.index.day_of_week < 5)
    return {
        "heat wave": load * (1 + 0.7 * np.exp(-(((steps - 700) / 30) ** 2))),
        "holiday": load * np.where(steps // 24 == 30, 0.75, 1),
        "shop": load * open_hours,
        "flat at night": load.where(open_hours, 20.0),
        "net load": load - 90,
        "coarse meter": (load / 25).round(),
        "household": load * 0 + 0.2 + random.exponential(size=len(load)) ** 3,
        "new machine": load + 150 * (steps > 900),
        "shut for a day": load * np.select([steps == 700, (steps > 700) & (steps < 724)], [0.3, 0], 1),
        "closed for good": load * (steps < 1100),
    }


@pytest.mark.parametrize("seed", range(5))
def test_real_behaviour_is_left_alone(seed):
    assert [name for name, load in real_loads(seed).items() if len(cleaned(load)[1])] == []


def test_the_papers_rules_follow_their_formulas():
    frame = load_frame(days=21, noise=0) * 0 + 100
    frame.iloc[[32, 200, 199, 201, 368, 369, 450], 0] = [110, 90, 102, 98, 0, np.nan, 150]
    frame.iloc[[99, 100, 101], 0] = [104, 0, 108]
    assert np.isnan(cleaned(frame, rules=["drop"])[0][[100, 368]]).all()
    values, changes = cleaned(frame, rules=["drop", "interpolate", "same_day"])
    assert values[[100, 368, 369]].tolist() == [106, (110 + 90) / 2, (100 + 98) / 2]
    assert changes["reason"].tolist() == ["drop+interpolate", "drop+same_day", "same_day"]
    assert cleaned(frame, rules=["horizontal"])[0][450] == pytest.approx(0.8 * 100 + 0.1 * 112.5 + 0.1 * 112.5)
    assert cleaned(frame, rules=["vertical"])[0][450] == pytest.approx(120)


def test_a_dirty_feed_forecasts_almost_as_well_as_a_clean_one():
    frame = load_frame(days=58, series=12)  # so that no one series' luck decides
    dirty = frame.iloc[:-48].copy()
    dirty.iloc[[300, -1]], dirty.iloc[500:600], dirty.iloc[-30:-20] = 1e7, np.nan, 0
    errors = [wape(fitted(past).predict().point, frame.iloc[-48:].T) for past in (dirty, frame.iloc[:-48])]
    assert errors[0] < 1.2 * errors[1]


@pytest.mark.parametrize("cleaning", ["default", "paper"])
def test_backtests_list_changes_and_score_only_real_readings(cli, tmp_path, cleaning):
    frame = load_frame(days=40).round(2)
    frame.iloc[-30], frame.iloc[-60:-58], frame.iloc[100] = np.nan, 0, 0
    frame.to_csv(path := tmp_path / "load.csv")
    before = path.read_bytes()
    status, printed = cli("backtest", "data.path=load.csv", "model=seasonal_naive", f"cleaning={cleaning}", "out=o")
    actual = pd.read_csv(tmp_path / "o/forecasts.csv", parse_dates=["timestamp"]).set_index("timestamp")["actual"]
    assert actual.dropna().tolist() == frame["s0"][actual.dropna().index].tolist()
    assert np.isnan(actual[frame.index[-30]])
    count = f"changed {len(pd.read_csv(tmp_path / 'o/cleaning.csv'))} reading"
    assert status == 0 and count in printed and count in (tmp_path / "o/report.html").read_text()
    assert path.read_bytes() == before


@pytest.mark.parametrize(("weeks", "set_aside"), [(2, 2), (8, 0)])
def test_a_peak_is_a_habit_only_if_it_comes_most_weeks(weeks, set_aside):
    frame = load_frame(days=56)
    frame.iloc[-20 - 168 * np.arange(weeks)] = 9999
    assert len(Cleaner(**composed([])["cleaning"])(koopcast.read(frame))[1]) == set_aside


@pytest.mark.parametrize("days", [[3, 6, 9, 12, 15, 18], [2, 7, 9, 17, 22], [4, 7, 10]])
def test_peaks_that_recur_are_kept_and_a_glitch_among_them_is_not(days):
    frame, random = load_frame(days=200), np.random.default_rng(0)
    peaks = 24 * np.array(days) + random.integers(19, 21, len(days))
    frame.iloc[peaks, 0], frame.iloc[24 * 8 + 4, 0] = random.uniform(900, 1200, len(days)), 1000
    kept = ~np.isnan(cleaned(frame)[0])
    assert (kept[peaks] == (len(days) > 3)).all() and not kept[24 * 8 + 4]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("days", [21, 56])
def test_an_on_off_load_keeps_its_runs(kind, days):
    for seed in range(4):
        assert cleaned(on_off_load(kind, days, seed=seed))[1].empty


@pytest.mark.parametrize("standby", [0, 0.002, 0.2])
@pytest.mark.parametrize("nights", [[2, 5, 6, 11, 15, 19], [3, 20, 31, 50]])
def test_a_charger_at_its_rated_power_is_neither_stuck_nor_absurd(standby, nights):
    load = load_frame(days=nights[-1] + 2)["s0"]
    load[:] = standby * np.random.default_rng(0).normal(1, 0.05, len(load))
    for at, night in enumerate(nights):
        load.iloc[24 * night + 4 * at + np.arange(5)] = 7.2
    context = koopcast.read(load)
    context = context.rows(len(load) - 56 * 24, len(load))  # as a forecast pads a short history
    assert Cleaner(**DEFAULT)(context)[1].empty


def test_a_code_that_a_feed_often_sends_is_not_taken_for_a_machine():
    frame = load_frame(days=56)
    rows = np.random.default_rng(0).choice(np.arange(0, len(frame), 7), 12, replace=False)[:, None] + np.arange(3)
    frame.iloc[rows.ravel(), 0] = 999_999
    assert np.isnan(cleaned(frame)[0][rows]).all()
