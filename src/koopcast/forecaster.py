"""The facade: fit, predict, save, load."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import pandas as pd

from koopcast.config import Config, composed, foreign_targets
from koopcast.data.load_data import LoadData
from koopcast.data.reader import as_load
from koopcast.durations import Duration
from koopcast.errors import KoopcastError, listing
from koopcast.forecast import Forecast
from koopcast.inference import recent, storage
from koopcast.inference.fleet import Fleet
from koopcast.runtime.engines import running_on
from koopcast.runtime.workspace import Workspace
from koopcast.settings import checked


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
        self._foreign_code: list[str] = []
        self._state: tuple[Fleet, LoadData] | None = None

    def fit(self, load: LoadData | pd.DataFrame, *, log_dir: str | Path | None = None) -> Self:
        """Fits on `load` up to its last reading. With `log_dir`, writes a TensorBoard log there."""
        from koopcast.training.fleet import fit_fleet

        load = as_load(load)
        self._state = (
            fit_fleet(self._settings_to_fit(), load, Workspace(None if log_dir is None else Path(log_dir)))[0],
            load,
        )
        return self

    def predict(self, load: LoadData | pd.DataFrame | None = None) -> Forecast:
        """Forecasts from the last reading of `load`, or of the data that was fitted. Nothing is refitted.

        Warns if errors since the fit have drifted far from its intervals.
        """
        fleet, fitted_load = self._fitted()
        load = fleet.task.conform(fitted_load if load is None else as_load(load))
        with running_on(self._config["engine"] | {"kind": "local"}):
            distribution = fleet.forecast(load, load.known_steps)
            surprise = recent.recent_track(fleet, load)[1] if recent.has_new_days(fleet, load) else None
            if reasons := recent.drifted(load, surprise):
                warnings.warn(recent.drift_warning(reasons), stacklevel=2)
        return Forecast(distribution.noting(reasons))

    def save(self, folder: str | Path) -> None:
        """Writes the model, with the last weeks of load so that `predict()` works after loading."""
        storage.save(Path(folder).expanduser(), *self._fitted())

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Opens a saved model. Nothing is unpickled, and no code is imported on the folder's word."""
        forecaster = cls.__new__(cls)
        forecaster._state = storage.load(Path(folder).expanduser())
        forecaster._config = forecaster._state[0].config | {"engine": {"kind": "local", "threads": None}}
        forecaster._foreign_code = foreign_targets(forecaster._config)
        return forecaster

    def _settings_to_fit(self) -> Config:
        if self._foreign_code:
            raise KoopcastError(
                f"Fitting would run {listing(self._foreign_code)} on a saved folder's word. To fit again, make a "
                "new Forecaster with your config_dir."
            )
        return self._config

    def _fitted(self) -> tuple[Fleet, LoadData]:
        if self._state is None:
            raise KoopcastError("This Forecaster is not fitted. Call fit(), or open one with Forecaster.load().")
        return self._state
