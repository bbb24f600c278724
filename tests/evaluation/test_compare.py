import pandas as pd
import pytest
import torch
from synthetic import QUICK, load_frame

from koopcast.models.forced_koopman.model import ForcedKoopman
from koopcast.models.forced_koopman.predictor import ForcedKoopmanPredictor

pytestmark = pytest.mark.slow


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

    def not_finite(predictor, member_forecasts, windows):
        return torch.full((len(windows.series), 1, windows.horizon, 15), torch.nan)

    monkeypatch.setattr(ForcedKoopman, "start", fragile)
    if fault == "forecast":
        monkeypatch.setattr(ForcedKoopmanPredictor, "quantiles_from", not_finite)
    frame = load_frame(days=24, series=2)
    frame.assign(s1=frame["s1"] - 200, flat=3.0).to_csv(tmp_path / "load.csv")
    status, printed = cli("compare", "data.path=load.csv", "horizon=1d", "backtest.origins=2", "out=o", *QUICK)
    board = pd.read_csv(tmp_path / "o/leaderboard.csv", index_col="model")
    assert status == 0 and "forced_koopman failed" in printed and "'s1'" in board["error"]["forced_koopman"]
    assert board["wape"].notna().to_dict() == {"seasonal_naive": True, "forced_koopman": False}
    fallbacks = pd.read_csv(tmp_path / "o/status.csv").groupby("compared")["series"].agg(set)
    assert fallbacks["seasonal_naive"] == {"flat"} and fallbacks["forced_koopman"] >= {"flat", "s1"}
