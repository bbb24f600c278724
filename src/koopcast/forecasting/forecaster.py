"""The facade: fit, predict, save, load."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import pandas as pd

from koopcast.config import Config, composed
from koopcast.config.durations import Duration
from koopcast.data.load_data import LoadData
from koopcast.data.reading.as_load import as_load
from koopcast.errors import KoopcastError, listing, warn
from koopcast.forecasting import drift
from koopcast.forecasting.fitted_model import FittedModel
from koopcast.forecasting.forecast import Forecast
from koopcast.forecasting.history import prepare_history
from koopcast.forecasting.saving import storage
from koopcast.forecasting.settings import checked, warn_of_unused
from koopcast.models.catalog import foreign_code
from koopcast.runtime.engines import in_this_process, running_on
from koopcast.runtime.workspace import Workspace

_TRAINER_TEXT_KEYS = ("accelerator", "devices", "strategy", "precision", "gradient_clip_algorithm", "max_time")


class Forecaster:
    """A model with its settings: `fit` it, `predict`, and `save` or `load` it.

    A duration is text such as ``"36h"``, ``"14d"`` or ``"8w"``, a timedelta, or a whole number of steps.

    Parameters
    ----------
    model : str, default="forced_koopman"
        A model of koopcast's, as ``koopcast --help`` lists them, or one in `config_dir`.
    horizon : duration, default=None
        How far ahead to forecast. None for the config's, which is seven days.
    history : duration, default=None
        How much of the past a fit may use. None for all of it.
    seed : int, default=None
        The same seed, data and thread count give the same result. None for the config's, which is 0.
    quantiles : sequence of float, default=None
        The levels of the quantile columns, between 0 and 1. None for 0.05, 0.1, 0.2 ... 0.9, 0.95.
    overrides : sequence of str, default=()
        Any other keys, as on the command line, such as ``["model.hidden=64", "cleaning=none"]``.
    config_dir : str or Path, default=None
        A folder of your own configs, with a model's file at ``model/NAME.yaml``.

    Examples
    --------
    >>> load = koopcast.read("load.csv", timezone="America/New_York", country="US")
    >>> koopcast.Forecaster(horizon="2d").fit(load).predict().to_frame()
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
        warn_of_unused(overrides, ("data.path", "out", "checkpoint", "models", "pretraining"), "Forecaster", config)
        self._is_from_a_file = False
        self._state: tuple[FittedModel, LoadData] | None = None

    def fit(self, load: LoadData | pd.DataFrame, *, log_dir: str | Path | None = None) -> Self:
        """Fits on `load`, up to its last reading.

        Parameters
        ----------
        load : LoadData or DataFrame
            At least 14 days, at a step from 5 minutes to an hour. A DataFrame is read with the `data.*` overrides.
        log_dir : str or Path, default=None
            Where to write a TensorBoard log. None for no log.

        Returns
        -------
        Forecaster
            Itself.
        """
        from koopcast.forecasting.fitting.panel import fit_panel

        config, load = self._settings_to_fit(), self._load_to_fit(load)
        workspace = Workspace(None if log_dir is None else Path(log_dir))
        fitted = fit_panel(config, prepare_history(config, load), workspace)
        self._state = fitted, load
        warn(*fitted.warnings)
        return self

    def predict(self, load: LoadData | pd.DataFrame | None = None) -> Forecast:
        """Forecasts the horizon after the last reading. Nothing is refitted.

        It warns if the errors since the fit have drifted far from its intervals.

        Parameters
        ----------
        load : LoadData or DataFrame, default=None
            The latest eight weeks or more, and any covariates over the horizon. A DataFrame is read as the fit's data
            was, bar `metadata`. None for the fit's own data.

        Returns
        -------
        Forecast
        """
        fitted, fitted_load = self._fitted()
        load = fitted_load if load is None else as_load(load, self._config["data"], fitted.task.read_settings)
        load = fitted.task.conform(load)
        with running_on(in_this_process(self._config)["engine"]):
            forecast, _ = drift.forecast_and_replays(fitted, load)
        warn(*forecast.warnings)
        return Forecast(forecast)

    def save(self, folder: str | Path) -> None:
        """Writes the model, with the last weeks of load so that `predict()` works after loading.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. A model that it holds is replaced in one step, and other files are left alone.
        """
        storage.save(Path(folder).expanduser(), *self._fitted())

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Opens a saved model. Nothing is unpickled, and no code that the files name is imported.

        Parameters
        ----------
        folder : str or Path
            One that `save` wrote, or the ``model`` folder of a command's output, from this release or an earlier one.

        Returns
        -------
        Forecaster
            Ready to `predict`.
        """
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
                f"Fitting would run {listing(foreign)}, which the saved model names. To fit again, make a "
                "new Forecaster with your config_dir."
            )
        trainer = {
            key: value
            for key, value in self._config["trainer"].items()
            if key in _TRAINER_TEXT_KEYS or isinstance(value, int | float | None)
        }
        return checked(self._config | {"trainer": trainer, "logger": self._config["logger"] and composed([])["logger"]})

    def _load_to_fit(self, load: LoadData | pd.DataFrame) -> LoadData:
        """How its data was read is one of a saved model's settings."""
        remembered = self._fitted()[0].task.read_settings if self._is_from_a_file else {}
        return as_load(load, self._config["data"], remembered)

    def _fitted(self) -> tuple[FittedModel, LoadData]:
        if self._state is None:
            raise KoopcastError("This Forecaster is not fitted. Call fit(), or open one with Forecaster.load().")
        return self._state
