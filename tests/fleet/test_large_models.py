"""What changes when a panel is large: pooled learning, a small saved model, and new meters."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from synthetic import fitted, load_frame, wape

import koopcast
from koopcast.errors import KoopcastWarning
from koopcast.operators.transient import TransientOperator

FIT = 21 * 24


@pytest.fixture(scope="module")
def fleet():
    frame = load_frame(days=36, series=12)
    with (
        mock.patch("koopcast.prediction.forecast_task.FLEET_SERIES", 10),
        mock.patch("koopcast.data.panel._MOST_SERIES_UNPOOLED", 10),
    ):
        return frame, fitted(frame.iloc[:FIT])


def files_in(folder):
    return {file.name: file.stat().st_size for file in Path(folder).iterdir()}


def test_a_days_update_writes_only_the_last_week_and_forecasts_as_if_never_saved(fleet, tmp_path):
    frame, model = fleet
    model.save(tmp_path)
    before, day = files_in(tmp_path), frame.iloc[FIT : FIT + 24]
    koopcast.Forecaster.load(tmp_path).update(koopcast.read(day)).save(tmp_path)
    assert sum(size for name, size in files_in(tmp_path).items() if name not in before) < 12 * 7 * 24 * 4
    later = koopcast.Forecaster.load(tmp_path).update(koopcast.read(frame.iloc[FIT : FIT + 8 * 24]))
    expected = model.predict(koopcast.read(frame.iloc[: FIT + 8 * 24])).point
    assert np.allclose(later.predict().point, expected, rtol=1e-5)
    assert wape(expected, frame.iloc[FIT + 8 * 24 :][:48].T) < 3


def test_a_fleet_finds_drift_in_what_its_weekly_step_has_learned(fleet):
    frame, model = fleet
    frame = frame.iloc[: FIT + 14 * 24].copy()
    frame.iloc[-4 * 24 :, 3] *= np.repeat([1.3, 0.7, 1.3, 0.7], 24)
    with pytest.warns(KoopcastWarning, match="drifted far from the calibration for 's3', so"):
        model.predict(koopcast.read(frame))


def test_a_new_meter_gets_the_network_once_it_has_two_weeks(fleet):
    frame, model = fleet
    frame = frame.assign(older=frame["s1"][FIT - 14 * 24 :] * 7, newer=frame["s1"][FIT - 5 * 24 :])
    forecast = model.predict(koopcast.read(frame.iloc[:FIT]))
    status = forecast.status.set_index("series").loc[["older", "newer"], ["status", "model"]]
    assert status.to_numpy().tolist() == [["ok", "pretrained"], ["fallback", "last week repeated"]]
    rows = forecast.to_frame().query("series == 'older'")
    assert wape(rows["forecast"], frame["older"][FIT:][:48]) < 3 and (rows["q0.9"] > rows["q0.1"]).all()
    assert "older" in set(forecast.peaks()["series"])


def test_series_in_one_group_are_forecast_as_by_their_own_solves():
    torch.manual_seed(0)
    noise = torch.randn(16, 600)
    deviation, operator = torch.cat([noise[:8], noise[8:].cumsum(1) / 10]), TransientOperator(16, 24, 96, 12)
    operator.fit(deviation, groups=2)
    assert len(operator.variances[:8].unique(dim=0)) == len(operator.variances[8:].unique(dim=0)) == 1
    past = deviation[:, None, -96:]
    with torch.no_grad():
        shared = operator(past)
    assert torch.allclose(shared, operator(past), atol=1e-4)  # with gradients, each series has its own solve
    assert shared[:8].abs().max() < 0.5 and torch.allclose(shared[8:, 0, 0], deviation[8:, -1], atol=0.3)
