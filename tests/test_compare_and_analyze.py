import runpy

import numba
import pandas as pd
import pytest
import torch
from numba.core import caching
from synthetic import QUICK, load_frame

from koopcast.decompose import sifting
from koopcast.models.forced_koopman.model import ForcedKoopman
from koopcast.models.forced_koopman.predictor import ForcedKoopmanPredictor


def test_compare_ranks_bounds_the_gaps_and_survives_a_failure(cli, tmp_path):
    load_frame(days=90, noise=0.05).to_csv(tmp_path / "load.csv")
    models = "models=[seasonal_naive,'seasonal_naive model.period=99w',forced_koopman]"
    status, printed = cli("compare", "data.path=load.csv", models, "horizon=1d", "backtest.origins=24", "out=o", *QUICK)
    board = pd.read_csv(tmp_path / "o/leaderboard.csv")
    assert status == 0 and "99w failed: Too little history" in printed
    assert list(board["model"][:2]) == ["forced_koopman", "seasonal_naive"]
    assert 0 < board["gap_low"][1] < board["gap"][1] < board["gap_high"][1]
    assert board["gap"][1] == pytest.approx(board["wape"][1] - board["wape"][0])
    assert list(board["error"].notna()) == [False, False, True]


@pytest.mark.parametrize(
    "settings", [["models=[dmd,nope]"], ["models=[dmd]", "model.hidden=3"], ["models=['dmd horizon=3']"]]
)
def test_compare_refuses_mistakes_before_any_work(cli, load_file, settings):
    status, printed = cli("compare", "data.path=load.csv", *settings)
    assert status == 2 and "Read" not in printed


@pytest.mark.parametrize("model", ["forced_koopman", "forced_dmd", "dmd_published"])
def test_analyze_finds_the_day_and_names_the_holiday(cli, tmp_path, model):
    frame = load_frame(days=70, start="2021-06-07")
    frame.loc["2021-07-05"] *= 0.7
    frame.to_csv(tmp_path / "load.csv")
    assert cli("analyze", "data.path=load.csv", "data.country=US", f"model={model}", "out=o", *QUICK)[0] == 0
    strongest = pd.read_csv(tmp_path / "o/modes.csv").iloc[0]
    assert strongest["period_hours"] == pytest.approx(24, abs=0.05)
    assert strongest["amplitude"] == pytest.approx(24, abs=2)
    assert pd.read_csv(tmp_path / "o/unusual_days.csv").iloc[0][["date", "holiday"]].tolist() == [
        "2021-07-05",
        "Independence Day",
    ]
    found = pd.read_csv(tmp_path / "o/eigenvalues.csv")
    assert found["period_hours"].between(23.9, 24.1).groupby(found["window_end"]).any().all()


def test_the_dylewsky_experiment_runs(cli, tmp_path):
    load_frame(days=60).to_csv(tmp_path / "load.csv")
    assert cli("experiment=dylewsky", "data.path=load.csv", "backtest.origins=1", "horizon=1d", "out=o", *QUICK)[0] == 0
    board = pd.read_csv(tmp_path / "o/leaderboard.csv")
    assert len(board) == 8 and board["wape"].notna().all()


@pytest.mark.parametrize("fault", ["fit", "forecast"])
def test_compare_does_not_rank_a_fallback_as_the_model(cli, tmp_path, monkeypatch, fault):
    start = ForcedKoopman.start

    def fragile(model, data):
        if fault == "fit" and (data.scaler.knee == 0).any():
            raise FloatingPointError("unlucky")
        start(model, data)

    def not_finite(predictor, windows):
        return torch.full((len(windows.series), 1, windows.horizon, 15), torch.nan)

    monkeypatch.setattr(ForcedKoopman, "start", fragile)
    if fault == "forecast":
        monkeypatch.setattr(ForcedKoopmanPredictor, "quantiles", not_finite)
    frame = load_frame(days=24, series=2)
    frame.assign(s1=frame["s1"] - 200, flat=3.0).to_csv(tmp_path / "load.csv")
    status, printed = cli("compare", "data.path=load.csv", "horizon=1d", "backtest.origins=2", "out=o", *QUICK)
    board = pd.read_csv(tmp_path / "o/leaderboard.csv", index_col="model")
    assert status == 0 and "forced_koopman failed" in printed and "'s1'" in board["error"]["forced_koopman"]
    assert board["wape"].notna().to_dict() == {"seasonal_naive": True, "forced_koopman": False}
    fallbacks = pd.read_csv(tmp_path / "o/status.csv").groupby("compared")["series"].agg(set)
    assert fallbacks["seasonal_naive"] == {"flat"} and fallbacks["forced_koopman"] >= {"flat", "s1"}


def test_decomposing_needs_no_writable_cache(monkeypatch):
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", [])  # as when no folder can be written to
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(load_frame)
    assert runpy.run_path(sifting.__file__)["first_modes"].py_func
