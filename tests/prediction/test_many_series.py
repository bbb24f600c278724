"""Many series, some of them troubled, and daily use of a saved model."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, fitted, load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.models.forced_koopman.model import ForcedKoopman
from koopcast.monitoring.monitored_forecast import monitored_forecast

pytestmark = pytest.mark.slow


def troubled():
    frame = load_frame(days=60, series=9).set_axis(
        ["good", "late", "short", "newborn", "empty", "constant", "ended", "stale", "also good"], axis=1
    )
    frame.iloc[:1050, 1] = frame.iloc[:-100, 2] = frame.iloc[:-5, 3] = frame.iloc[-400:, 6] = frame.iloc[-30:, 7] = (
        np.nan
    )
    return frame.assign(empty=np.nan, constant=4.0)


def test_every_series_gets_a_stated_outcome(cli, tmp_path):
    troubled().to_csv(tmp_path / "load.csv")
    status, printed = cli("forecast", "data.path=load.csv", "chunk=2", "out=o", *QUICK)
    assert status == 0 and "2 series got a fallback, 3 series skipped" in printed
    outcome = pd.read_csv(tmp_path / "o/status.csv", index_col="series")
    assert outcome["status"].tolist() == [
        "ok",
        "ok",
        "fallback",
        "skipped",
        "skipped",
        "fallback",
        "skipped",
        "ok",
        "ok",
    ]
    assert outcome["reason"][["short", "constant", "stale"]].tolist() == [
        "only 4.2d of readings",
        "constant",
        "its last reading is 30h old",
    ]
    table = pd.read_csv(tmp_path / "o/forecast.csv").groupby("series", sort=False)
    assert table.size().to_dict() == dict.fromkeys(outcome.query("status != 'skipped'").index, 168)
    assert table["forecast"].mean().to_numpy() == pytest.approx(troubled().mean()[table.size().index], rel=0.06)


def test_a_backtest_goes_on_without_them(cli, tmp_path):
    troubled().to_csv(tmp_path / "load.csv")
    assert cli("backtest", "data.path=load.csv", "horizon=1d", "chunk=3", "out=o", *QUICK)[0] == 0
    assert pd.read_csv(tmp_path / "o/forecasts.csv")["forecast"].notna().all()
    assert {"empty", "short"} <= set(pd.read_csv(tmp_path / "o/status.csv")["series"])


def test_a_series_that_breaks_the_fit_is_isolated(monkeypatch):
    start = ForcedKoopman.start

    def fragile(model, data):
        if (data.scaler.knee == 0).any():
            raise FloatingPointError("unlucky")
        start(model, data)

    monkeypatch.setattr(ForcedKoopman, "start", fragile)
    frame = load_frame(days=21, series=5)
    status = fitted(frame.assign(s3=frame["s3"] - 400)).predict().status
    assert status["status"].tolist() == ["ok", "ok", "ok", "fallback", "ok"]
    assert "unlucky" in status["reason"][3]
    with pytest.raises(KoopcastError, match="unlucky"):
        fitted(frame[["s0", "s1"]] - 400)


def test_series_may_come_and_go_after_the_fit():
    frame = load_frame(days=30, series=4)
    model = fitted(frame.iloc[:-24, :3], "seasonal_naive")
    forecast = model.predict(frame[["s3", "s2", "s0"]])
    assert forecast.status[["series", "status"]].values.tolist() == [
        ["s3", "fallback"],
        ["s2", "ok"],
        ["s0", "ok"],
        ["s1", "skipped"],
    ]
    assert np.allclose(forecast.point, frame[["s3", "s2", "s0"]].iloc[-168:-120].T)
    assert forecast.paths(20).mean(axis=(1, 2)) == pytest.approx(forecast.point.mean(axis=1), rel=0.05)


def test_chunks_share_their_weather():
    frame = load_frame(days=60, noise=0.05)
    twins = pd.concat({f"s{at}": frame["s0"] * (1 + at) for at in range(4)}, axis=1)
    paths = fitted(twins, "seasonal_naive", overrides=["chunk=2"]).predict().paths(300)
    assert np.corrcoef(paths[0, :, 9], paths[3, :, 9])[0, 1] > 0.95


def test_data_that_does_not_match_is_refused_by_name():
    frame = load_frame(days=30).assign(temperature=5.0)
    model = fitted(frame, "seasonal_naive", covariates=["temperature"])
    for data, cause in (
        (koopcast.read(load_frame(step="30min")), "30min steps"),
        (frame, "needs the covariates 'temperature'"),
        (
            koopcast.read(frame.rename(columns={"s0": "other"}), covariates=["temperature"]),
            "lacks the model's series 's0'",
        ),
    ):
        with pytest.raises(KoopcastError, match=cause):
            model.predict(data)


def test_a_past_gap_in_a_covariate_does_not_stop_daily_use():
    frame = load_frame(days=40).assign(temperature=5.0)
    model = fitted(frame.iloc[:-240], "seasonal_naive", covariates=["temperature"])
    frame.iloc[-48:, 0] = frame.iloc[-100, 1] = np.nan
    assert model.predict(koopcast.read(frame, covariates=["temperature"])).point.shape == (1, 48)


@pytest.mark.parametrize(("name", "hours", "level"), [("linear", 200, 2), ("forced_koopman", 45, 3)])
def test_drift_is_warned_of_only_when_it_happens(name, hours, level):
    """The default's intervals widen within days, and then there is nothing to warn of."""
    frame = load_frame(days=70, series=2)
    model = fitted(frame.iloc[:-240], name)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model.predict(frame).status["reason"].isna().all()
    frame.iloc[-hours:, 1] = load_frame(days=70, noise=0.2, seed=1)["s0"].iloc[-hours:] * level
    with pytest.warns(UserWarning, match="drifted far from the calibration for 's1',"):
        assert model.predict(frame).status["reason"].notna().tolist() == [False, True]


@pytest.mark.parametrize("new_days", [0, 20])
def test_a_daily_forecast_cleans_each_reading_once_and_only_the_recent_ones(cli, tmp_path, monkeypatch, new_days):
    frame = load_frame(days=200)
    fitted(frame.iloc[: len(frame) - 24 * new_days], "seasonal_naive", horizon="7d").save(tmp_path / "model")
    frame.to_csv(tmp_path / "load.csv")
    cleaned, clean = [], Cleaner.__call__
    monkeypatch.setattr(Cleaner, "__call__", lambda self, load: cleaned.extend(load.timestamps) or clean(self, load))
    # As for a fleet. With parts, the forecast of a day earlier is made again, from the readings as they were then.
    assert cli("forecast", "data.path=load.csv", "checkpoint=model", "parts=false")[0] == 0
    assert 28 * 24 < len(cleaned) == len(set(cleaned)) < 70 * 24


def test_a_replay_never_reads_a_value_that_cleaning_made_up():
    frame = load_frame(days=40)
    model = fitted(frame.iloc[:-240], "linear", horizon="1d", overrides=["cleaning=paper"])._fitted()[0]
    frame.iloc[-25] = np.nan  # the paper's rules fill it from the next reading, which is the last replay's first target

    def last_replay(next_reading):
        frame.iloc[-24] = next_reading
        load = koopcast.read(frame)
        return monitored_forecast(model, load)[1].past_forecasts.forecast[0, -1]

    assert np.array_equal(last_replay(80), last_replay(85))


def test_daily_use_imports_no_lightning_and_help_no_torch(tmp_path, load_file):
    fitted(pd.read_csv(load_file)).save(tmp_path / "model")
    program = (
        "import sys; from koopcast.cli.main import main\n"
        "assert main(['--help']) == 0 and 'torch' not in sys.modules\n"
        "assert main(['forecast', 'checkpoint=model', 'data.path=load.csv']) == 0\n"
        "assert main(['forecast', 'checkpoint=model', 'data.path=load.csv']) == 0\n"
        "assert not {'lightning', 'matplotlib', 'scipy', 'sklearn'} & set(sys.modules)\n"
        "from koopcast.models.catalog import PREDICTORS, predictor_class\n"
        "assert all(map(predictor_class, PREDICTORS)) and 'lightning' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert len(list((tmp_path / "runs").iterdir())) == 2


def test_a_failure_that_no_one_series_explains_is_reported(monkeypatch):
    start = ForcedKoopman.start

    def fragile(model, data):
        if data.shape.series == 4:
            raise FloatingPointError("unlucky")
        start(model, data)

    monkeypatch.setattr(ForcedKoopman, "start", fragile)
    with pytest.warns(UserWarning, match="4 series together failed with FloatingPointError: unlucky"):
        assert set(fitted(load_frame(days=21, series=4)).predict().status["status"]) == {"ok"}


def test_one_series_missing_covariate_costs_only_that_series():
    table = load_frame(days=23, series=3).stack().rename("load").rename_axis(["timestamp", "series"]).reset_index()
    table["temperature"] = np.random.default_rng(0).normal(size=len(table))
    table.loc[len(table) - 3 * 48 :, "load"] = np.nan
    table.loc[len(table) - 3 * 48 + 1 :: 3, "temperature"] = np.nan
    with pytest.warns(UserWarning, match="missing over the horizon for 's1',"):
        status = fitted(table, "linear", covariates=["temperature"]).predict().status
    assert status["status"].tolist() == ["ok", "fallback", "ok"]
    assert status["reason"][1] == "the covariates 'temperature' are missing at 2021-01-25T00:00:00+00:00"


@pytest.mark.parametrize("past", [0.0, np.nan])
def test_a_covariate_that_varies_only_in_the_future_is_warned_of(past, tmp_path):
    frame = load_frame(days=23).assign(shutdown=past)
    frame.iloc[-48:] = np.nan, 0
    frame.iloc[-24:, 1] = 1
    fitted(frame, covariates=["shutdown"]).save(tmp_path)
    with pytest.warns(UserWarning, match="'shutdown' never varied"):
        status = koopcast.Forecaster.load(tmp_path).predict().status
    assert status["reason"][0] == "the effect of 'shutdown' is not known"
    frame.iloc[100:124, 1], frame.iloc[:100, 1] = 1, 0
    assert fitted(frame, covariates=["shutdown"]).predict().status["reason"].isna().all()


def test_chunks_of_different_sizes_may_keep_different_numbers_of_held_out_days(monkeypatch):
    monkeypatch.setattr("koopcast.fitting.held_out._DAILY_FORECASTS_OF_ALL_SERIES", 12)
    frame = load_frame(days=60, series=5)
    model = koopcast.Forecaster("seasonal_naive", days=1, overrides=["chunk=3"]).fit(frame)._fitted()[0]
    assert [len(chunk.held_out.origin_seconds) for chunk in model.chunks] == [4, 6]
    held_out = model.held_out_forecasts(koopcast.read(frame))
    assert held_out.forecast.shape[:2] == (5, 4) and held_out.wape() == pytest.approx(held_out.naive_wape(), rel=1e-3)
