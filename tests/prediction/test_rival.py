"""`use_rival`: someone else's forecast as an input."""

import warnings

import numpy as np
import pandas as pd
import pytest
from synthetic import load_frame, wape

import koopcast

DAY = pd.Timedelta("1D")
LOAD = load_frame(days=80, noise=0.08)["s0"]
ORIGIN = LOAD.index[70 * 24]


def rival_with(error, bias=0.0, seed=5):
    """It knows the load, except for its own lasting errors and a bias that follows the time of day."""
    errors = load_frame(80, noise=error, seed=seed)["s0"] / load_frame(80, noise=0)["s0"]
    return (LOAD * errors * (1 + bias * (1 + np.cos(2 * np.pi * LOAD.index.hour / 24)))).rename("forecast")


def dated(rival, hours_before=14):
    return rival.to_frame().assign(issued=rival.index.floor("1D") - pd.Timedelta(hours=hours_before))


def read(rival, until=ORIGIN):
    return koopcast.read(LOAD[LOAD.index < until], rival=pd.DataFrame(rival))


def forecaster(use_rival=True, model="forced_koopman"):
    return koopcast.Forecaster(model, horizon="1d", use_rival=use_rival, overrides=["paths=16"])


def predicted(model, load):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.predict(load), " ".join(str(warning.message) for warning in caught)


GOOD = rival_with(0.02, bias=0.05)


@pytest.fixture(scope="module")
def model():
    """A model keeps the rival's values, so this one gets none for the days ahead."""
    return forecaster().fit(read(dated(GOOD[GOOD.index < ORIGIN])))


@pytest.fixture(scope="module")
def alone():
    return forecaster(False).fit(read(dated(GOOD))).predict().point


@pytest.mark.filterwarnings("ignore:The rival's forecast of")
@pytest.mark.parametrize(
    ("rival", "most"),
    [(GOOD, 0.6), (rival_with(0.08), 0.92), (rival_with(0.005), 1.05), (rival_with(0.4), 1.02)],
    ids=["biased", "as good as the model", "nearly exact", "poor"],
)
def test_the_blend_beats_or_matches_the_better_of_the_two(rival, most):
    load, plan = read(dated(rival), LOAD.index[-1]), {"start": LOAD.index[56 * 24], "stride": "1d", "origins": 22}
    own, blend = (koopcast.backtest(forecaster(use), load, **plan).metrics for use in (False, True))
    assert blend["wape"] < most * min(own["wape"], blend["rival"]["wape"])
    assert 68 < blend["coverage"] < 92


def test_a_rival_changes_nothing_unless_it_is_asked_for(alone):
    assert np.array_equal(forecaster(False).fit(koopcast.read(LOAD[LOAD.index < ORIGIN])).predict().point, alone)


def test_a_value_counts_only_from_its_time_of_issue(model):
    def with_the_truth_issued_at(time):
        truth = LOAD.rename("forecast").to_frame().assign(issued=time)[ORIGIN:]
        return model.predict(read(pd.concat([dated(GOOD), truth]))).point

    usual = model.predict(read(dated(GOOD))).point
    assert np.array_equal(with_the_truth_issued_at(ORIGIN + pd.Timedelta("1min")), usual)
    assert not np.allclose(with_the_truth_issued_at(ORIGIN - pd.Timedelta("1min")), usual, rtol=0.01)


def test_values_that_were_revised_afterwards_teach_nothing(model):
    usual = model.predict(read(dated(GOOD))).point
    revised = LOAD.rename("forecast").to_frame().assign(issued=LOAD.index.floor("1D") + DAY)
    assert np.allclose(forecaster().fit(read(pd.concat([dated(GOOD), revised]))).predict().point, usual)


def test_with_no_times_of_issue_the_assumption_is_stated_and_later_days_go_without():
    with pytest.warns(UserWarning, match="known from the start of the day before"):
        blend = koopcast.Forecaster(horizon="3d", use_rival=True).fit(read(GOOD))
    own = koopcast.Forecaster(horizon="3d").fit(read(GOOD))
    is_same = np.isclose(blend.predict().point, own.predict().point)[0].reshape(3, 24)
    assert is_same.all(axis=1).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("spoiled", "named"),
    [
        (lambda day: day * np.nan, "missing"),
        (lambda day: day * 1000, "wild"),
        (lambda day: day * 0, "wild"),
        (lambda day: day * 0 + day.mean(), "stuck"),
        (lambda day: GOOD.shift(24)[day.index], "repeats the day before"),
    ],
)
def test_a_bad_rival_is_dropped_for_that_day_with_a_warning(model, alone, spoiled, named):
    rival = GOOD.copy()
    rival[ORIGIN:] = spoiled(rival[ORIGIN:])
    forecast, warned = predicted(model, read(dated(rival)))
    assert f"The rival's forecast of {ORIGIN:%Y-%m-%d} is not used" in warned and named in warned
    assert np.allclose(forecast.point, alone, rtol=1e-5)


def test_a_rival_that_has_stopped_issuing_is_stale(model):
    table, later = dated(GOOD), ORIGIN + 4 * DAY
    table["issued"] = table["issued"].clip(upper=ORIGIN)
    assert not predicted(model, read(table, ORIGIN + DAY))[1]
    forecast, warned = predicted(model, read(table, later))
    own = forecaster(False).fit(read(table)).predict(read(table, later))
    assert "no new issue" in warned and np.allclose(forecast.point, own.point, rtol=1e-5)


def test_a_saved_and_updated_model_gives_the_backtests_forecast(model, tmp_path):
    later = ORIGIN + 8 * DAY
    model.save(tmp_path / "model")
    updated = koopcast.Forecaster.load(tmp_path / "model").update(read(dated(GOOD), later))
    updated.save(tmp_path / "model")
    forecast = koopcast.Forecaster.load(tmp_path / "model").predict()
    tested = koopcast.backtest(forecaster(), read(dated(GOOD), LOAD.index[-1]), start=ORIGIN, stride="8d", origins=2)
    assert np.allclose(forecast.point[0], tested.to_frame()["forecast"][-24:], rtol=1e-4)
    assert wape(forecast.point[0], LOAD[later:][:24]) < 2.5


def test_the_commands_use_a_rival_and_name_mistakes(cli, tmp_path, alone):
    LOAD[LOAD.index < ORIGIN].to_csv(tmp_path / "load.csv")
    dated(GOOD).to_csv(tmp_path / "vendor.csv")
    given = "data.path=load.csv", "horizon=1d"
    assert cli("forecast", *given, "data.rival=vendor.csv", "use_rival=true", "out=a")[0] == 0
    blend, actual = pd.read_csv(tmp_path / "a/forecast.csv")["forecast"], LOAD[ORIGIN:][:24]
    assert wape(blend.to_numpy(), actual) < 0.7 * wape(alone[0], actual)
    assert cli("forecast", "checkpoint=a/model", "use_rival=false", "out=b")[0] == 0
    assert np.allclose(pd.read_csv(tmp_path / "b/forecast.csv")["forecast"], alone[0], rtol=1e-3)
    for setting, message in (
        ("use_rival=true", "needs the rival's forecast"),
        ("use_rival=vendor.csv", "true or false"),
    ):
        status, printed = cli("forecast", *given, setting)
        assert status == 2 and message in printed
    status, printed = cli("forecast", *given, "data.rival=vendor.csv", "use_rival=true", "model=seasonal_naive")
    assert status == 0 and "cannot use a rival" in printed
