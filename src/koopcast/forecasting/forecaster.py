"""The facade: fit, predict, save, load."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import pandas as pd

from koopcast.config import Config, composed, defaults
from koopcast.config.durations import Duration
from koopcast.data.load_data import LoadData
from koopcast.data.reading.inputs import as_load
from koopcast.errors import KoopcastError, listing, warn
from koopcast.forecasting import drift as recent
from koopcast.forecasting.fitted_model import Fleet
from koopcast.forecasting.forecast import Forecast
from koopcast.forecasting.saving import storage
from koopcast.forecasting.settings import checked, warn_of_unused
from koopcast.models.catalog import foreign_code
from koopcast.runtime.engines import running_on
from koopcast.runtime.workspace import Workspace

_TRAINER_TEXT_KEYS = ("accelerator", "devices", "strategy", "precision", "gradient_clip_algorithm", "max_time")


class Forecaster:
    """A model with its settings.

    `model` names an entry of `conf/model`. Arguments left as None take the config's defaults.
    `overrides` sets any other key as the command line would, such as `["model.hidden=64"]`, and
    `config_dir` adds a folder of your own configs.
    """

    def __init__(
        self,
        model: str = "forced_koopman",
        *,
        horizon: Duration | None = None,
        history: Duration | None = None,
        seed: int | None = None,
        quantiles: Sequence[float] | None = None,
        overrides: Sequence[str] = (),
        config_dir: str | Path | None = None,
    ) -> None:
        overrides = [overrides] if isinstance(overrides, str) else overrides
        config = composed([f"model={model}", *overrides], [config_dir] if config_dir else [])
        given = {"horizon": horizon, "history": history, "seed": seed, "quantiles": quantiles}
        self._config = checked(config | {key: value for key, value in given.items() if value is not None})
        warn_of_unused(overrides, ("data.path", "out", "checkpoint", "models"), "Forecaster", config)
        self._is_from_a_file = False
        self._state: tuple[Fleet, LoadData] | None = None

    def fit(self, load: LoadData | pd.DataFrame, *, log_dir: str | Path | None = None) -> Self:
        """Fits on `load` up to its last reading. With `log_dir`, writes a TensorBoard log there."""
        from koopcast.forecasting.fitting.panel import fit_fleet

        load = as_load(load, self._config["data"])
        self._state = (
            fit_fleet(self._settings_to_fit(), load, Workspace(None if log_dir is None else Path(log_dir)))[0],
            load,
        )
        warn(*self._state[0].warnings)
        return self

    def predict(self, load: LoadData | pd.DataFrame | None = None) -> Forecast:
        """Forecasts from the last reading of `load`, or of the data that was fitted. Nothing is refitted.

        Warns if errors since the fit have drifted far from its intervals.
        """
        fleet, fitted_load = self._fitted()
        load = fitted_load if load is None else as_load(load, self._config["data"], fleet.task.reading)
        load = fleet.task.conform(load)
        with running_on(self._config["engine"] | {"kind": "local"}):
            distribution = fleet.forecast(load, load.known_steps)
            surprise = recent.recent_track(fleet, load)[1] if recent.has_new_days(fleet, load) else None
        distribution = recent.noting_drift(distribution, surprise)
        warn(*distribution.warnings)
        return Forecast(distribution)

    def save(self, folder: str | Path) -> None:
        """Writes the model, with the last weeks of load so that `predict()` works after loading."""
        storage.save(Path(folder).expanduser(), *self._fitted())

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Opens a saved model. Nothing is unpickled, and no code is imported on the folder's word."""
        forecaster = cls.__new__(cls)
        forecaster._state = storage.load(Path(folder).expanduser())
        saved = forecaster._state[0].config
        forecaster._config = saved | {
            "data": dict.fromkeys(saved["data"]),
            "engine": {"kind": "local", "threads": None},
            "backtest": {"start": None, "stride": None, "origins": None, "refit": False},
        }
        forecaster._is_from_a_file = True
        return forecaster

    def _settings_to_fit(self) -> Config:
        """A saved folder chooses how one of our models is fitted. It never chooses code to run, or where to write."""
        if not self._is_from_a_file:
            return self._config
        if foreign := foreign_code(self._config["model"]):
            raise KoopcastError(
                f"Fitting would run {listing(foreign)} on a saved folder's word. To fit again, make a "
                "new Forecaster with your config_dir."
            )
        trainer = {
            key: value
            for key, value in self._config["trainer"].items()
            if key in _TRAINER_TEXT_KEYS or isinstance(value, int | float | None)
        }
        return checked(self._config | {"trainer": trainer, "logger": self._config["logger"] and defaults()["logger"]})

    def _fitted(self) -> tuple[Fleet, LoadData]:
        if self._state is None:
            raise KoopcastError("This Forecaster is not fitted. Call fit(), or open one with Forecaster.load().")
        return self._state
