"""One suite for every entry in conf/model."""

from functools import cache

import numpy as np
import pytest
from synthetic import MODELS, QUICK, fitted, load_frame

import koopcast

EACH_MODEL = [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in MODELS]
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("model", EACH_MODEL)]
FRAME = load_frame(days=30, series=2)
PAST = FRAME.iloc[: 24 * 24]


@cache
def usual(model):
    return fitted(PAST, model, country="US")


def test_no_look_ahead(model):
    changed = FRAME.copy()
    changed.iloc[len(PAST) :] = np.random.default_rng(1).uniform(-1e4, 1e4, changed.iloc[len(PAST) :].shape)
    forecaster = koopcast.Forecaster(model, horizon="2d", overrides=QUICK)
    table = koopcast.backtest(
        forecaster, koopcast.read(changed, country="US"), start=FRAME.index[len(PAST)], origins=1
    ).to_frame()
    honest = usual(model).predict().to_frame()
    # A separate fit that never had the future, so this also shows that a seed fixes the result.
    assert np.array_equal(table.loc[:, "forecast":], honest.loc[:, "forecast":].astype(np.float32))


def test_quantiles_are_finite_and_ordered(model):
    forecast = usual(model).predict()
    quantiles = forecast.quantiles([0.001, 0.05, 0.33, 0.5, 0.9, 0.999])
    assert set(forecast.status["status"]) == {"ok"}
    assert quantiles.shape == (2, 48, 6)
    assert np.isfinite(quantiles).all()
    assert (np.diff(quantiles) >= 0).all()
    assert (quantiles[..., -1] > quantiles[..., 0]).all()
    assert np.allclose(quantiles[..., 3], forecast.point)


def test_paths_are_seeded_and_follow_the_quantiles(model):
    forecast = usual(model).predict()
    paths = forecast.paths(400)
    low, high = np.moveaxis(forecast.quantiles([0.1, 0.9])[:, None], -1, 0)
    assert ((low <= paths) & (paths <= high)).mean() == pytest.approx(0.8, abs=0.04)
    assert np.array_equal(paths, forecast.paths(400))
    assert not np.array_equal(paths, forecast.paths(400, seed=1))


def test_saved_model_repeats_its_forecast_and_takes_newer_data(model, tmp_path):
    usual(model).save(tmp_path)
    loaded = koopcast.Forecaster.load(tmp_path)
    assert loaded.predict().to_frame().equals(usual(model).predict().to_frame())
    assert np.array_equal(loaded.predict().paths(4), usual(model).predict().paths(4))
    newer = loaded.predict(FRAME)
    assert newer.timestamps[0] == FRAME.index[-1] + FRAME.index.freq
    assert np.array_equal(newer.point, usual(model).predict(FRAME).point)


def test_constant_series(model):
    forecast = fitted(PAST.assign(s0=7.5, s1=0.0), model).predict()
    assert set(forecast.status["status"]) == {"ok"}
    assert np.allclose(forecast.quantiles()[0], 7.5, rtol=1e-5)
    assert np.allclose(forecast.quantiles()[1], 0, atol=1e-6)


def test_gaps_in_the_history_and_at_the_origin_beside_a_flat_series(model):
    gappy = PAST.assign(s0=np.where(np.arange(len(PAST)) == 30, 7.6, 7.5))
    gappy.iloc[100:150] = np.nan
    gappy.iloc[-5:, 1] = np.nan
    forecast = fitted(gappy, model).predict()
    flat, live = forecast.point
    assert set(forecast.status["status"]) == {"ok"} and np.allclose(flat, 7.5, rtol=0.03)
    assert 0.3 * PAST["s1"].min() < live.min() and live.max() < 3 * PAST["s1"].max()
