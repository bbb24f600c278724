import numpy as np
import pytest
import torch
from synthetic import QUICK, fitted, load_frame
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopcast


@torch.no_grad()
@pytest.mark.parametrize("model", ["dmd_published", "forced_dmd"])
def test_the_forcing_reproduces_the_training_signal(model):
    frame = load_frame(days=40)
    result = fitted(frame, model)._fitted()[0].chunks[0]
    predictor = result.predictor
    signal, matrix = (
        result.panel(koopcast.read(frame)).load[:, None].double(),
        predictor.system.matrix().double(),
    )
    forcing = predictor.observe(signal, matrix).forcing
    state, rebuilt = signal[..., : predictor.delays], []
    for kick in forcing.unbind(2):
        state = torch.cat([state[..., kick.shape[-1] :], state @ matrix + kick], dim=-1)
        rebuilt.append(state[..., -predictor.kick :])
    assert forcing.abs().mean() > 0.01
    assert torch.allclose(torch.cat(rebuilt, dim=-1), signal[..., predictor.delays :], atol=1e-8)


@pytest.mark.parametrize("model", ["dmd", "dmd_published", "forced_dmd", "forced_koopman"])
def test_a_period_off_the_calendar_is_extrapolated(model):
    frame = load_frame(days=47)
    hours = np.arange(len(frame))
    frame["s0"] = (
        20 * np.sin(hours * 2 * np.pi / 24)
        + 10 * np.sin(hours * 2 * np.pi / 31.3)
        + np.random.default_rng(0).normal(size=len(frame))
    )
    point = fitted(frame.iloc[:-96], model, horizon="4d").predict().point[0]
    assert np.abs(point - frame["s0"].iloc[-96:]).mean() < 2


@pytest.mark.parametrize(
    "entry",
    [
        "forced_dmd",
        "forced_dmd model.kick=6h forcing.approximation=inducing forcing.exact_limit=40",
        "forced_koopman forcing=gp",
    ],
)
def test_forcing_beats_unforced_dmd(entry):
    def error(model, *settings):
        forecaster = koopcast.Forecaster(model, horizon="6h", overrides=[*QUICK, *settings])
        return koopcast.backtest(forecaster, load_frame(days=70, noise=0.08), origins=40).metrics["wape"]

    assert error(*entry.split()) < 0.8 * error("dmd")


def test_the_forcing_takes_covariates():
    frame = load_frame(days=100, noise=0.005)
    frame["temperature"] = np.repeat(np.random.default_rng(0).normal(size=100), 24)
    frame["s0"] *= np.exp(0.1 * frame["temperature"])

    def error(**reading):
        forecaster = koopcast.Forecaster("forced_dmd", horizon="1d", overrides=QUICK)
        return koopcast.backtest(forecaster, koopcast.read(frame, **reading), origins=20).metrics["wape"]

    assert error(covariates=["temperature"]) < 0.7 * error()


def test_gp_hyperparameters_are_trained_and_logged(tmp_path):
    koopcast.Forecaster("forced_dmd").fit(load_frame(), log_dir=tmp_path)
    log = EventAccumulator(str(tmp_path / "version_0")).Reload()
    first, last = (log.Scalars("train/loss")[at].value for at in (0, -1))
    assert last < first
    assert len({event.value for event in log.Scalars("gp/lengthscale")}) > 1
