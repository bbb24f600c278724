import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

from koopcast.operators.filters import bridge, exponential_averages
from koopcast.operators.ridge import ridge
from koopcast.operators.transient import TransientOperator


def test_one_decaying_mode_gives_its_closed_form():
    operator = TransientOperator(1, day=24, context=336, horizon=48)
    operator.variances.data = torch.eye(len(operator.state_moments))[None, 3]  # a life of 12 hours
    past = torch.randn(1, 5, 336, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(operator(past), past[..., -1:] * torch.exp(-torch.arange(1, 49) / 12), atol=1e-3)


def test_fit_finds_the_best_forecast_of_an_autoregression():
    signal = torch.tensor(lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=20_000))).float()
    operator = TransientOperator(1, day=24, context=336, horizon=6)
    operator.fit(signal[None])
    past = signal.unfold(0, 336, 50)[None]
    best = past[..., -1:] * 0.9 ** torch.arange(1, 7)
    assert (operator(past) - best).std() < 0.12 * best.std()


def test_exponential_average_matches_pandas():
    signal = np.random.default_rng(0).normal(size=200)
    assert np.allclose(exponential_averages(torch.tensor(signal), [7.5])[0], pd.Series(signal).ewm(halflife=7.5).mean())


def test_bridge_keeps_readings_and_uses_only_the_past():
    for seed in range(10):
        generator = torch.Generator().manual_seed(seed)
        signal = torch.randn(2, 100, generator=generator)
        signal[torch.rand(2, 100, generator=generator) < 0.3] = torch.nan
        bridged = bridge(signal, 24)
        assert bridged.isfinite().all()
        assert torch.equal(bridged[~signal.isnan()], signal[~signal.isnan()])
        assert torch.allclose(bridge(signal[:, :61], 24), bridged[:, :61])


def test_weighted_ridge_matches_augmented_least_squares():
    random = np.random.default_rng(0)
    inputs, targets, weights = (
        random.normal(size=(30, 4)),
        random.normal(size=(30, 2)),
        random.uniform(size=(30, 1)),
    )
    expected = np.linalg.lstsq(
        np.vstack([inputs * weights, 3 * np.eye(4)]),
        np.vstack([targets * weights, np.zeros((4, 2))]),
        rcond=None,
    )[0]
    assert np.allclose(
        ridge(torch.tensor(inputs), torch.tensor(targets), 9.0, torch.tensor(weights[:, 0] ** 2)), expected
    )
