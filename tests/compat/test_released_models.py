import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from saved_models import FOLDER, PINNED, later_forecast, pinned_forecasts
from synthetic import load_frame

import koopcast
from koopcast.models.catalog import PREDICTORS, predictor_kind

pytestmark = pytest.mark.slow

ARCHIVES = sorted(FOLDER.glob("format*/*.zip"))
# The earliest archives have their forecasts in CSV tables. The others hold arrays, and the newer data behind them.
WITH_ARRAYS = [archive for archive in ARCHIVES if zipfile.Path(archive, PINNED).exists()]
WITH_TABLES = [archive for archive in ARCHIVES if archive not in WITH_ARRAYS]
# Three weeks of plain load cannot fit these again.
NEED_OTHER_DATA = ("default_months_ahead", "default_register", "default_rival")


def for_each(archives):
    ids = [f"{path.parent.name}/{path.stem}" for path in archives]
    return pytest.mark.parametrize("archive", archives, ids=ids, indirect=True)


@pytest.fixture
def archive(request, tmp_path):
    """Each saved model, unpacked into `tmp_path`."""
    shutil.unpack_archive(request.param, tmp_path)
    return request.param


@for_each(WITH_ARRAYS)
def test_a_released_model_gives_its_pinned_forecasts_before_and_after_an_update(archive, tmp_path):
    forecasts = pinned_forecasts(tmp_path)
    with np.load(tmp_path / PINNED) as pinned:
        for name, expected in pinned.items():
            tolerance = 1e-2 if name.endswith("paths") else 1e-4  # rounding can swap two ranks of an ensemble
            near_zero = 0.1 * tolerance * np.abs(expected).mean()
            np.testing.assert_allclose(forecasts[name], expected, tolerance, near_zero, err_msg=name, strict=True)


@for_each(WITH_TABLES)
def test_a_released_model_opens_and_repeats_its_forecast(archive, tmp_path):
    forecast = koopcast.Forecaster.load(tmp_path).predict()
    expected = pd.read_csv(tmp_path / "expected.csv").loc[:, "forecast":]
    assert np.allclose(forecast.to_frame().loc[:, "forecast":], expected, rtol=1e-4)
    assert np.allclose(
        forecast.parts().groupby(["series", "timestamp"], sort=False)["value"].sum(), expected["forecast"], rtol=1e-4
    )


@for_each(WITH_TABLES)
def test_a_released_model_forecasts_from_newer_data_as_it_did(archive, tmp_path):
    expected = pd.read_csv(archive.with_name("later.csv"), index_col="model").loc[archive.stem]
    table = later_forecast(tmp_path)
    assert np.allclose(table[["forecast", "q0.1", "q0.9"]], expected[["forecast", "q0.1", "q0.9"]], rtol=1e-4)
    assert np.allclose(table["path"], expected["path"], rtol=1e-2)  # rounding can swap two ranks of an ensemble


@for_each([archive for archive in ARCHIVES if archive.stem not in NEED_OTHER_DATA])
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


@pytest.mark.parametrize("way", ["read", "frame", "command"])
def test_a_format_1_model_goes_on_getting_the_reading_that_it_learned(cli, tmp_path, way):
    shutil.unpack_archive(FOLDER / "format1/seasonal_naive.zip", tmp_path / "old")
    fine = load_frame(days=21, series=2, step="15min", start="2021-01-11", zone="America/New_York").round()
    long = fine.melt(var_name="series", value_name="kWh", ignore_index=False)
    model = koopcast.Forecaster.load(tmp_path / "old")
    averaged = model.predict(koopcast.read(fine.resample("1h").mean())).point
    if way == "command":
        long.to_csv(tmp_path / "new.csv")
        assert "Refit it" in cli("update", "checkpoint=old", "data.path=new.csv", "data.resample=1h", "out=u")[1]
        assert "Refit it" in cli("forecast", "checkpoint=u/model", "data.path=new.csv", "data.resample=1h", "out=o")[1]
        assert np.allclose(pd.read_csv(tmp_path / "o/forecast.csv")["forecast"], averaged.ravel())
    elif way == "read":
        with pytest.warns(UserWarning, match="Refit it"):
            assert np.allclose(model.predict(koopcast.read(long, resample="1h")).point, averaged)
        assert model.fit(koopcast.read(long, resample="1h")).predict().point.mean() > 3 * averaged.mean()
    else:
        with pytest.raises(koopcast.KoopcastError, match="older model"):
            model.predict(koopcast.read(long, resample="1h").to_frame())


def test_a_format_1_model_keeps_its_cleaning(tmp_path):
    shutil.unpack_archive(FOLDER / "format1/seasonal_naive.zip", tmp_path)
    frame = load_frame(days=21, series=2, start="2021-01-11", zone="America/New_York")
    frame.iloc[-24 * 7 :: -48, 0] = 1500
    old = koopcast.Forecaster.load(tmp_path)
    assert old.predict(frame).point.max() < 500 < old.fit(frame).predict().point.max()
