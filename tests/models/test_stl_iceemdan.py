import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, load_frame

import koopcast

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("learner", ["linear", "elm", "svr", "tcn"])
def test_each_learner_forecasts_the_parts(learner, tmp_path):
    frame = load_frame(days=50, noise=0.05)
    settings = [f"model.learner={learner}", "model.examples=100", "model.trials=4", "trainer.max_epochs=2"]
    forecaster = koopcast.Forecaster("stl_iceemdan", horizon="12h", overrides=settings).fit(frame.iloc[:-12])
    assert np.abs(forecaster.predict().point[0] / frame["s0"].iloc[-12:] - 1).mean() < 0.08
    forecaster.save(tmp_path)
    assert np.array_equal(koopcast.Forecaster.load(tmp_path).predict().point, forecaster.predict().point)


def test_analysis_and_the_yang_experiment(cli, tmp_path):
    load_frame(days=24).to_csv(tmp_path / "load.csv")
    assert cli("analyze", "data.path=load.csv", "model=stl_iceemdan", "horizon=1d", "out=a")[0] == 0
    parts = pd.read_csv(tmp_path / "a/parts.csv")
    assert np.allclose(parts.loc[:, "trend":].sum(axis=1), parts["load"])
    assert pd.read_csv(tmp_path / "a/intrinsic_modes.csv")["mic"].between(0, 1).all()
    assert cli("compare", "experiment=yang", "data.path=load.csv", "backtest.origins=2", "out=c", *QUICK)[0] == 0
    assert (
        pd.read_csv(tmp_path / "c/leaderboard.csv")[["rmse", "mae", "mape", "largest_relative_error"]]
        .notna()
        .sum()
        .eq(5)
        .all()
    )
