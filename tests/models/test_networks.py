import pytest
import torch
from synthetic import load_frame

import koopcast
from koopcast.data.panel import Shape
from koopcast.models.networks.tcn_predictor import TCNPredictor

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("model", ["lstm", "tcn"])
def test_networks_learn_to_beat_last_week(model):
    forecaster = koopcast.Forecaster(model, horizon="1d", overrides=["model.epochs=5", "model.hidden=32"])
    scores = koopcast.backtest(forecaster, load_frame(days=150, series=2, noise=0.05), origins=30).metrics
    assert scores["wape"] < 0.85 * scores["wape_last_week"]
    assert 68 < scores["coverage"] < 92


@pytest.mark.parametrize("patches", [1, 2, 7, 32, 42, 63])
def test_tcn_sees_its_whole_context(patches):
    network = TCNPredictor(Shape(1, 24, 24, 1000, 0), context=4 * patches, patch=4, hidden=8)
    tokens = torch.randn(1, patches, network.token_size, requires_grad=True)
    network.encode(tokens).sum().backward()
    assert (tokens.grad.abs().sum(-1) > 0).all()
