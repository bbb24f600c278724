import numpy as np
import pytest
import torch
from statsmodels.tsa.arima.model import ARIMA
from synthetic import fitted, load_frame, wape

import koopcast
from koopcast.models.baselines.egpr_predictor import shrinkage_intensity


def test_seasonal_naive_repeats_the_last_week_and_reaches_back_over_gaps():
    frame = load_frame(days=28)
    expected = frame["s0"].to_numpy()[-168:].copy()
    expected[10] = frame["s0"].iloc[-326]
    frame.iloc[-158] = np.nan
    point = fitted(frame, "seasonal_naive", horizon="10d").predict().point[0]
    assert np.allclose(point, np.resize(expected, 240), rtol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_arima_matches_statsmodels():
    frame = load_frame(days=28) - 100
    ours = fitted(frame, "arima", horizon=12, overrides=["model.order=[3,1,1]"])
    predictor = ours._fitted()[0].chunks[0].predictor
    peer = ARIMA(frame["s0"].to_numpy(), order=(3, 1, 1), concentrate_scale=True)
    theirs = peer.filter(torch.cat([predictor.ar[0], predictor.ma[0]]).tolist())
    assert np.allclose(ours.predict().point[0], theirs.forecast(12), atol=1e-2)
    assert theirs.llf > peer.fit().llf - 1


@pytest.mark.parametrize(("model", "bound"), [("gpr", 5), ("egpr", 3.5)])
def test_gp_rivals_find_the_cycle(model, bound):
    frame = load_frame(days=35)
    point = koopcast.Forecaster(model).fit(frame.iloc[:-168]).predict().point[0]
    assert wape(point, frame["s0"].iloc[-168:]) < bound


def test_shrinkage_follows_its_formula():
    data = np.random.default_rng(0).normal(size=(12, 30)) * np.arange(30)
    sample = data.T @ data / 12
    squared, trace = np.trace(sample @ sample), np.trace(sample)
    expected = (10 / 12 * squared + trace**2) / (14 * (squared - trace**2 / 30))
    assert shrinkage_intensity(torch.tensor(data))[0] == pytest.approx(expected)
