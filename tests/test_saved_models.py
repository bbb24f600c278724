import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from saved_models import FOLDER

import koopcast
from koopcast.inference.fitted import BUILT_IN

ARCHIVES = sorted(FOLDER.glob("*/*.zip"))


@pytest.mark.parametrize("archive", ARCHIVES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_model_opens_and_repeats_its_forecast(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    forecast = koopcast.Forecaster.load(tmp_path).predict()
    expected = pd.read_csv(tmp_path / "expected.csv").loc[:, "forecast":]
    assert np.allclose(forecast.to_frame().loc[:, "forecast":], expected, rtol=1e-3)
    assert np.isfinite(forecast.paths(16)).all()


def test_every_kind_has_one():
    manifests = [json.loads(zipfile.Path(archive, "model.json").read_text()) for archive in ARCHIVES]
    assert {manifest["chunks"][0]["kind"] for manifest in manifests} == set(BUILT_IN)
