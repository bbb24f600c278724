import shutil

import numpy as np
import pandas as pd
import pytest
from saved_models import FOLDER, later_forecast
from synthetic import load_frame

import koopcast
from koopcast.models.catalog import PREDICTORS, predictor_kind

ARCHIVES = sorted(FOLDER.glob("*/*.zip"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def archive(request, tmp_path):
    """Each saved model, unpacked into `tmp_path`."""
    shutil.unpack_archive(request.param, tmp_path)
    return request.param


def test_a_released_model_opens_and_repeats_its_forecast(archive, tmp_path):
    forecast = koopcast.Forecaster.load(tmp_path).predict()
    expected = pd.read_csv(tmp_path / "expected.csv").loc[:, "forecast":]
    assert np.allclose(forecast.to_frame().loc[:, "forecast":], expected, rtol=1e-4)


def test_a_released_model_forecasts_from_newer_data_as_it_did(archive, tmp_path):
    expected = pd.read_csv(archive.with_name("later.csv"), index_col="model").loc[archive.stem]
    table = later_forecast(tmp_path)
    assert np.allclose(table[["forecast", "q0.1", "q0.9"]], expected[["forecast", "q0.1", "q0.9"]], rtol=1e-4)
    assert np.allclose(table["path"], expected["path"], rtol=1e-2)  # rounding can swap two ranks of an ensemble


def test_a_released_model_can_be_fitted_again(archive, tmp_path):
    frame = load_frame(days=23, noise=0.005)
    forecast = koopcast.Forecaster.load(tmp_path).fit(frame.iloc[:-48]).predict()
    assert forecast.timestamps[0] == frame.index[-48] and set(forecast.status["status"]) == {"ok"}


def test_every_kind_has_one(tmp_path):
    kinds = set()
    for archive in ARCHIVES:
        shutil.unpack_archive(archive, tmp_path)
        kinds.add(predictor_kind(koopcast.Forecaster.load(tmp_path)._fitted()[0].chunks[0].predictor))
    assert kinds == set(PREDICTORS)
