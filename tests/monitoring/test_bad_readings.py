"""New readings in another unit, at zero, stuck or stale."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, load_frame, wape

import koopcast
from koopcast.errors import KoopcastError, KoopcastWarning
from koopcast.monitoring.scale_changes import may_have_changed, scale_change

pytestmark = pytest.mark.xdist_group("bad_readings")

FILES = Path(__file__).parent
FRAME, FIT = load_frame(days=34, series=2), 28 * 24
NEW = FRAME.iloc[FIT : FIT + 72]
HOURS, RANDOM = np.arange(31 * 24), np.random.default_rng(0)
STANDBY = RANDOM.uniform(0.005, 0.009, len(HOURS))
CHARGING = (HOURS % 24 < 5) & (HOURS // 24 % 3 == 0)
SHAPES = {
    "feeder": FRAME["s0"].to_numpy()[: len(HOURS)],
    "home": RANDOM.lognormal(-1, 1, len(HOURS)),
    "charger": 7.2 * CHARGING,
    "charger with standby": np.where(CHARGING, 7.2, STANDBY),
    "solar net load": 1 + 2 * np.cos(2 * np.pi * HOURS / 24) + RANDOM.normal(0, 0.3, len(HOURS)),
}


@cache
def _fitted(name):
    return koopcast.Forecaster(name, days=1, overrides=QUICK).fit(FRAME.iloc[:FIT])


def fresh(name="linear"):
    return copy.copy(_fitted(name))


def found(earlier, new):
    change = scale_change(earlier, new, 24) if may_have_changed(earlier[None], new[None])[0] else None
    return change.is_changed if change else np.zeros(len(new), dtype=bool)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("factor", [1e3, 1e-3, 1e6])
def test_another_unit_is_found_in_any_shape_of_load(shape, factor):
    earlier, new = SHAPES[shape][:FIT], SHAPES[shape][FIT:]
    earlier, new = (earlier, np.tile(new, 2)) if shape == "charger" else (earlier, new)  # two nights of charging
    assert not found(earlier, new).any()
    assert found(earlier, factor * new)[np.abs(new) > 0.003].all()  # a smaller reading is a usual one in either unit


@pytest.mark.parametrize(
    ("earlier", "new"),
    [
        (np.zeros(FIT), np.full(24, 7.2)),  # a charger's first night
        (STANDBY[:FIT], RANDOM.uniform(5, 9, 24)),  # a meter wakes, at just 1,000 times its standby draw
        (SHAPES["charger with standby"][:FIT], STANDBY[:72]),  # a charger is not used
        (SHAPES["charger"][:FIT], STANDBY[:72]),  # its meter begins to show the standby draw
        (SHAPES["solar net load"][:FIT], np.array([0.002, -0.001, 0.001])),
        (SHAPES["feeder"][:FIT], 10 * SHAPES["feeder"][FIT:]),
        (SHAPES["feeder"][:FIT], np.zeros(24)),
    ],
)
def test_real_changes_are_not_taken_for_another_unit(earlier, new):
    assert not found(earlier, new).any()


@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_one_series_that_changes_unit_in_mid_file_costs_the_others_nothing(factor):
    bad, blank = NEW.copy(), NEW.copy()
    bad.iloc[48:, 1] *= factor
    blank.iloc[48:, 1] = np.nan
    expected = fresh().predict(blank).point
    with pytest.warns(KoopcastWarning, match=r"in 's1', 24 reading\(s\) from 2021-02-03T00:00"):
        assert np.array_equal(fresh().update(bad).predict().point, expected)
    with pytest.warns(KoopcastWarning, match="not on the model's scale"):
        forecast = fresh().predict(bad)
    assert np.array_equal(forecast.point, expected)
    assert forecast.status["reason"][0] is None and "set aside" in forecast.status["reason"][1]


@pytest.mark.parametrize("name", ["forced_koopman", "linear"])
@pytest.mark.parametrize("factor", [1e3, 1e-3])
def test_the_advice_for_a_real_change_works(name, factor, tmp_path):
    with pytest.raises(KoopcastError, match="exclude the earlier readings") as refusal:
        fresh(name).update(factor * NEW[["s0"]])
    (tmp_path / "events.csv").write_text(str(refusal.value).split("\n", 1)[1])
    later = FRAME.iloc[FIT:] * [factor, 1]
    model = fresh(name).update(koopcast.read(later.iloc[:72], events=tmp_path / "events.csv")).update(later.iloc[72:96])
    forecast = model.predict()
    assert wape(forecast.point[0], later["s0"].iloc[120:144]) < 15
    assert list(forecast.status["status"]) == ["fallback", "ok"]
    assert wape(forecast.point[1], fresh(name).predict(FRAME.iloc[: FIT + 96]).point[1]) < 1


def test_the_routine_files(cli, tmp_path):
    keys = ("data.timezone=Europe/Berlin", "days=1", "model=linear", *QUICK)
    assert cli("train", f"data.path={FILES / 'routine_fit.csv'}", *keys, "out=m")[0] == 0
    for command in ("update", "forecast"):
        status, printed = cli(command, "checkpoint=m/model", f"data.path={FILES / 'routine_new_in_watts.csv'}", "out=o")
        assert status == 2 and "about 1,000 times the model's" in printed
    assert cli("update", "checkpoint=m/model", f"data.path={FILES / 'routine_new_zeros.csv'}", "out=m")[0] == 0
    status, printed = cli("forecast", "checkpoint=m/model", "out=o")
    assert status == 0
    for text in (printed, *((tmp_path / "o" / name).read_text() for name in ("status.csv", "report.html"))):
        assert "outage" in text and "the last 3d of readings are all zero" in text


def test_stuck_readings_get_a_warning():
    with pytest.warns(KoopcastWarning, match=r"In 's1'.*outage.*\(stuck\)"):
        forecast = fresh().predict(NEW.assign(s1=NEW["s1"].iloc[0]))
    assert forecast.status["reason"][0] is None


def test_stale_readings_are_named_everywhere(cli, tmp_path):
    fresh().save(tmp_path / "model")
    status, printed = cli("forecast", "checkpoint=model", "issued=2021-02-04T09:00Z", "out=o")
    report = (tmp_path / "o/report.html").read_text()
    assert status == 0 and "up to date" not in report
    assert all(
        "stale" in text and "3.4d old" in text for text in (printed, report, (tmp_path / "o/status.csv").read_text())
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_readings_are_stale_sooner_for_a_model_that_usually_gets_them_fresh():
    assert fresh().predict(issued="2021-02-02T09:00Z").status["reason"].isna().all()
    model = koopcast.Forecaster("seasonal_naive", days=1, issued="2021-02-01T09:00Z").fit(FRAME.iloc[:FIT])
    assert model.predict(issued="2021-02-01T15:00Z").status["reason"].isna().all()
    with pytest.warns(KoopcastWarning, match="33h old, and this model usually gets them 9h old"):
        model.predict(issued="2021-02-02T09:00Z")


def test_updates_teach_the_model_how_old_its_readings_usually_are(tmp_path):
    now = pd.Timestamp.now("UTC").floor("1h")
    frame = FRAME.set_axis(FRAME.index + (now - FRAME.index[-1] - pd.Timedelta("3h")))
    koopcast.Forecaster("seasonal_naive", days=1).fit(frame.iloc[:-24]).update(frame.iloc[-24:]).save(tmp_path)
    with pytest.warns(KoopcastWarning, match="usually gets them [23]h old"):
        koopcast.Forecaster.load(tmp_path).predict(issued=now + pd.Timedelta("1D"))


def test_one_series_that_lags_the_others_by_days_is_stale():
    with pytest.warns(KoopcastWarning, match="The readings of 's1' are stale: up to 3d old"):
        fresh().predict(NEW[["s0"]])
