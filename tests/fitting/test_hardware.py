"""Training on other devices, at other precisions, and under a job scheduler."""

from functools import cache

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from simulated_device import DEVICE, simulated_device
from synthetic import MODELS, fitted, load_frame

import koopcast
from koopcast.config import composed
from koopcast.fitting import gradient
from koopcast.models.model import Model
from koopcast.models.pretrained import fine_tuning

pytestmark = pytest.mark.slow

SMALL_PARTS = "stl_iceemdan model.examples=24 model.trials=2 model.window=3d"
TRAINED = [
    *(name for name in MODELS if "_published" not in name and composed([f"model={name}"])["model"].get("epochs")),
    *("forced_koopman model.epochs=1", "pretrained model.epochs=1", "forced_koopman forcing=gp"),
    "forced_dmd forcing.approximation=inducing forcing.exact_limit=20",
    f"{SMALL_PARTS} model.learner=lstm +model.learner_settings.context=12h",
]
each_trained = pytest.mark.parametrize(
    "entry", [pytest.param(entry, marks=pytest.mark.xdist_group(entry.replace(" ", ","))) for entry in TRAINED]
)
FRAME = load_frame(days=25, series=2).assign(temperature=lambda frame: frame["s0"].shift(3).bfill())
FRAME.iloc[-12:, :2] = FRAME.iloc[200:210, 0] = np.nan


@pytest.fixture(autouse=True)
def fine_tuning_on_any_history(monkeypatch):
    monkeypatch.setattr(fine_tuning, "_DAYS_TO_FINE_TUNE", 0)


def forecast(entry, *overrides):
    model, *settings = entry.split()
    settings += ["trainer.limit_train_batches=2", *overrides]
    if model.startswith("lstm"):  # the simulated device takes an LSTM one step at a time, in Python
        settings += ["model.context=12h", "model.hidden=8"]
    return fitted(FRAME, model, "12h", settings, covariates=["temperature"], country="US").predict()


@cache
def usual_point(entry):
    return forecast(entry).point


def test_the_simulated_device_refuses_what_a_gpu_does():
    with simulated_device():
        moved = torch.arange(3.0).to(DEVICE)
        assert (moved * torch.tensor(2) + moved[torch.tensor([2, 1, 0])]).cpu().tolist() == [2, 3, 4]
        for mistake in (lambda: moved + torch.ones(3), lambda: torch.ones(3)[moved.long()], moved.numpy):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


@each_trained
def test_training_on_another_device_gives_the_same_forecast(entry, monkeypatch):
    """The models that are not listed are presets of these, or have no gradient stage and never leave the CPU."""
    usual, devices, fit, step = usual_point(entry), set(), Trainer.fit, Model.training_step
    with simulated_device() as hardware:
        monkeypatch.setattr(gradient, "_hardware", lambda settings: hardware)

    def fit_on_device(*arguments, **keywords):
        with simulated_device():
            fit(*arguments, **keywords)

    def noting_device(self, windows):
        devices.add(windows.origins.device)
        return step(self, windows)

    monkeypatch.setattr(Trainer, "fit", fit_on_device)
    monkeypatch.setattr(Model, "training_step", noting_device)
    moved = forecast(entry)
    assert devices == {DEVICE} and set(moved.status["status"]) == {"ok"}
    assert np.allclose(moved.point, usual, rtol=0.02)


@each_trained
def test_mixed_precision_with_clipping(entry):
    mixed = forecast(entry, "+trainer.precision=bf16-mixed", "trainer.gradient_clip_val=1000")
    assert set(mixed.status["status"]) == {"ok"}
    assert np.allclose(mixed.point, usual_point(entry), rtol=0.05)


@pytest.mark.parametrize(("precision", "instead"), [("64", "32"), ("bf16-true", "bf16-mixed")])
def test_a_precision_that_would_convert_the_model_gives_way(precision, instead):
    with pytest.warns(UserWarning, match=f"becomes {instead}"):
        point = forecast("forced_koopman model.epochs=1", f"+trainer.precision={precision}").point
    assert np.array_equal(point, forecast("forced_koopman model.epochs=1", f"+trainer.precision={instead}").point)


def test_apples_gpu_gives_way_to_the_cpu(monkeypatch):
    usual = forecast("forced_dmd")
    monkeypatch.setattr(MPSAccelerator, "is_available", lambda: True)
    with pytest.warns(UserWarning, match="Training on the CPU"):
        assert np.array_equal(forecast("forced_dmd", "trainer=gpu").point, usual.point)


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "forecast", "SLURM_PROCID": "2"},
        {"TORCHELASTIC_RUN_ID": "1", "WORLD_SIZE": "4", "RANK": "1", "LOCAL_RANK": "1"},
    ],
    ids=["slurm", "torchrun"],
)
def test_a_schedulers_other_tasks_do_not_matter(monkeypatch, variables):
    usual = forecast("tcn")
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert np.array_equal(forecast("tcn").point, usual.point)


@pytest.mark.parametrize(
    "limit", [["trainer.max_steps=60"], ["model.epochs=1", "+trainer.check_val_every_n_epoch=5"]], ids=str
)
def test_training_that_ends_between_validations_is_kept(limit):
    def error(*overrides):
        forecaster = koopcast.Forecaster("tcn", horizon="1d", overrides=["model.batch_size=8", *overrides])
        return koopcast.backtest(forecaster, load_frame(days=90), origins=8).metrics["wape"]

    assert error(*limit) < 0.8 * error("model.epochs=0")
