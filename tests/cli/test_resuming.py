import functools

import pytest
from synthetic import load_frame

from koopcast.models.model import Model
from koopcast.prediction.fitted_model import FittedModel


@pytest.fixture
def counted(monkeypatch):
    """Counts a method's calls, and interrupts the run at one of them."""

    def patch(owner, name, interrupt_at):
        calls, method = [], getattr(owner, name)

        @functools.wraps(method)
        def counting(self, *arguments, **keywords):
            calls.append(name)
            if len(calls) == interrupt_at:
                raise KeyboardInterrupt
            return method(self, *arguments, **keywords)

        monkeypatch.setattr(owner, name, counting)
        return calls

    return patch


def test_training_resumes_from_its_last_epoch(cli, load_file, tmp_path, counted):
    command = ("forecast", "data.path=load.csv", "model=lstm", "model.epochs=4", "model.batches_per_epoch=3")
    assert cli(*command, "out=unbroken")[0] == 0
    steps = counted(Model, "training_step", interrupt_at=8)
    assert cli(*command, "out=resumed")[0] == 130
    assert not (tmp_path / "resumed/model").exists()
    assert cli(*command, "out=resumed")[0] == 0
    assert len(steps) == 8 + 6
    assert (tmp_path / "resumed/forecast.csv").read_text() == (tmp_path / "unbroken/forecast.csv").read_text()
    assert not (tmp_path / "resumed/.unfinished").exists()


@pytest.mark.parametrize("refit", ["false", "true"])
def test_a_backtest_resumes_from_its_finished_origins(cli, load_file, tmp_path, counted, refit):
    command = (
        "backtest",
        "data.path=load.csv",
        "model=seasonal_naive",
        "horizon=1d",
        "backtest.origins=6",
        f"backtest.refit={refit}",
    )
    assert cli(*command, "out=unbroken")[0] == 0
    forecasts, fits = counted(FittedModel, "forecasts", interrupt_at=5), counted(Model, "start", interrupt_at=0)
    assert cli(*command, "out=resumed")[0] == 130
    assert cli(*command, "out=resumed")[0] == 0
    assert (len(forecasts), len(fits)) == (5 + 2, 6 if refit == "true" else 1)
    assert (tmp_path / "resumed/forecasts.csv").read_text() == (tmp_path / "unbroken/forecasts.csv").read_text()


def test_work_on_other_data_is_not_reused(cli, load_file, counted):
    command = ("backtest", "data.path=load.csv", "model=seasonal_naive", "horizon=1d", "backtest.origins=3", "out=o")
    forecasts = counted(FittedModel, "forecasts", interrupt_at=3)
    assert cli(*command)[0] == 130
    load_frame(days=35, series=2, seed=1).to_csv(load_file)
    assert cli(*command)[0] == 0
    assert len(forecasts) == 3 + 3


@pytest.mark.parametrize("change", ["paths=32", "periods=[week]"])
def test_work_with_other_settings_is_not_reused(cli, load_file, counted, change):
    command = ("backtest", "data.path=load.csv", "model=seasonal_naive", "horizon=1d", "backtest.origins=3", "out=o")
    forecasts = counted(FittedModel, "forecasts", interrupt_at=3)
    assert cli(*command)[0] == 130
    assert cli(*command, change)[0] == 0
    assert len(forecasts) == 3 + 3
