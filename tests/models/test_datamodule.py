import numpy as np
import pytest
import torch
from synthetic import load_frame

import koopcast
from koopcast.data.scaling import Scaler
from koopcast.models.datamodule import WindowDataModule


def module(frame):
    return WindowDataModule(koopcast.read(frame), horizon=48, batch_size=64, batches_per_epoch=50, seed=0)


def test_no_target_is_in_both_splits():
    frame = load_frame(days=30)
    frame["s0"] = np.arange(len(frame)) - 10.0  # each value names its own row
    data = module(frame)
    train, validation = (
        torch.cat([windows.target().flatten() for windows in loader])
        for loader in (data.train_dataloader(), data.val_dataloader())
    )
    assert train[~train.isnan()].max() < validation[~validation.isnan()].min()


def test_scaling_sees_the_training_span_only():
    frame = load_frame(days=30)
    changed = frame.copy()
    changed.iloc[480:] *= -50
    assert torch.equal(module(frame).train_panel.load, module(changed).train_panel.load)


def test_windows_index_one_copy_of_the_load():
    data = module(load_frame(days=30, series=3))
    windows = next(iter(data.train_dataloader()))
    assert windows.panel.load.data_ptr() == data.panel.load.data_ptr()
    series, origin = windows.series[1], windows.origins[2]
    assert torch.equal(windows.past(24)[1, 2], data.panel.load[series, origin - 24 : origin])


@pytest.mark.parametrize("shift", [0, -100])
def test_scaling_round_trips_values_that_it_never_saw(shift):
    scaler = Scaler.fit(koopcast.read(load_frame(days=20) + shift), 300)
    values = np.array([[-500, 0, 1e-3, 60, 100, 5000]])
    assert (scaler.knee[0] > 0) == (shift == 0)
    assert np.allclose(scaler.unscale(scaler.scale(values)), values)
