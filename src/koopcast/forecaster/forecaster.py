"""The public class that fits, predicts, updates, saves and loads."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import pandas as pd

from koopcast.config import Config, composed
from koopcast.config.checks import checked_config, warn_of_unused
from koopcast.config.durations import Duration
from koopcast.config.forecast_keys import refuse_days_with_horizon
from koopcast.config.overrides import key_of
from koopcast.config.questions import check_scenario_covariates
from koopcast.data.forecast_request import Days, Issued
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, warn
from koopcast.fitting.history import prepare_history, with_its_tree
from koopcast.forecaster.forecast import Forecast
from koopcast.monitoring.monitored_forecast import monitored_forecast
from koopcast.prediction.fitted_model import FittedModel
from koopcast.questions.answers import Answers
from koopcast.reading.as_load import as_load
from koopcast.reading.fetched_weather import with_earlier_runs
from koopcast.runtime.engines import running_on, without_ray
from koopcast.runtime.workspace import Workspace
from koopcast.saving import storage
from koopcast.saving.refitting import check_can_refit
from koopcast.updating.later_data import read_later_data
from koopcast.updating.update import to_forecast_from, updated
from koopcast.weather.forecast_need import forecast_need


class Forecaster:
    """A model with its settings: `fit` it, `predict`, `update` it, and `save` or `load` it.

    A duration is text such as ``"36h"``, ``"14d"`` or ``"8w"``, a timedelta, or a whole number of steps.

    Parameters
    ----------
    model : str, default="forced_koopman"
        A model of koopcast's, as ``koopcast --help`` lists them, or one in `config_dir`.
    horizon : duration, default=None
        How far ahead to forecast. None for the config's, which is seven days.
    days : int or (int, int), default=None
        In place of `horizon`, the whole local days wanted, counted from the day of issue: 1 is tomorrow, and (1, 7) a
        week from tomorrow.
    issued : str or Timestamp, default=None
        When the forecast is made, or ``"now"``. Later readings are not used. None for where the readings end.
    history : duration, default=None
        How much of the past a fit may use. None for all of it.
    seed : int, default=None
        The same seed, data and thread count give the same result. None for the config's, which is 0.
    quantiles : sequence of float, default=None
        The levels of the quantile columns, between 0 and 1. None for 0.05, 0.1, 0.2 ... 0.9, 0.95.
    periods : str or sequence of str, default=None
        Any of ``"week"``, ``"month"``, ``"year"`` and ``"all"``, for `Forecast.periods` and for a backtest to score.
    overrides : sequence of str, default=()
        Any other keys, as on the command line, such as ``["model.hidden=64", "cleaning=none"]``.
    config_dir : str or Path, default=None
        A folder of your own configs, with a model's file at ``model/NAME.yaml``.
    use_rival : bool, default=None
        True blends the model's forecast with the `rival` that the load was read with. None for the config's, False.
    scenarios : mapping, default=None
        For `Forecast.scenarios`: changes to the covariates ahead, by name, as in ``{"hot": {"temperature": 3}}``.
    peak_days : mapping, default=None
        For `Forecast.peaks`, as in ``{"count": 5, "from": "06-01", "to": "09-30"}``. A model that has it also keeps
        the season's readings when it is saved or updated.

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
        days: Days | None = None,
        issued: Issued | None = None,
        history: Duration | None = None,
        seed: int | None = None,
        quantiles: Sequence[float] | None = None,
        periods: str | Sequence[str] | None = None,
        overrides: Sequence[str] = (),
        config_dir: str | Path | None = None,
        use_rival: bool | None = None,
        scenarios: Mapping[str, Mapping[str, Any]] | None = None,
        peak_days: Mapping[str, Any] | None = None,
    ) -> None:
        overrides = [overrides] if isinstance(overrides, str) else overrides
        config = composed([f"model={model}", *overrides], [config_dir] if config_dir else [])
        given: Config = {"horizon": horizon, "history": history, "seed": seed, "quantiles": quantiles}
        given |= {"days": days, "issued": issued, "periods": periods, "use_rival": use_rival}
        self._config = checked_config(config | _given(**given, scenarios=scenarios, peak_days=peak_days))
        refuse_days_with_horizon(self._config["days"], horizon is not None or "horizon" in map(key_of, overrides))
        warn_of_unused(overrides, ("data.path", "out", "checkpoint", "models", "pretraining"), "Forecaster", config)
        self._is_from_a_file = self._is_updated = False
        self._revisions: storage.Revisions = {}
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
        from koopcast.fitting.panel import fit_panel

        config = self._settings_to_fit()
        load = with_its_tree(config, with_earlier_runs(self._load_to_fit(load), partial(forecast_need, config)))
        check_scenario_covariates(config["scenarios"], load.covariate_names)
        workspace = Workspace(None if log_dir is None else Path(log_dir))
        fitted = fit_panel(config, prepare_history(config, load), workspace)
        self._state = fitted, load.until(fitted.fit_end(load))
        self._is_updated, self._revisions = False, {}
        warn(*fitted.warnings)
        return self

    def update(self, load: LoadData | pd.DataFrame) -> Self:
        """Takes in new readings, and corrections to recent ones, with no refit. It warns of any gap.

        The default model learns again from corrections to the last two weeks. If this fails, nothing has changed.

        Parameters
        ----------
        load : LoadData or DataFrame
            Any number of readings, and any covariates ahead. A DataFrame is read as the fit's data was.

        Returns
        -------
        Forecaster
            Itself.
        """
        fitted, held = self._fitted()
        with running_on(without_ray(self._config["engine"])):
            self._state = updated(fitted, held, self._later_load(load, fitted.task.covariates))[:2]
        self._is_updated = True
        return self

    def predict(
        self, load: LoadData | pd.DataFrame | None = None, *, days: Days | None = None, issued: Issued | None = None
    ) -> Forecast:
        """Forecasts the horizon, or the days wanted. Nothing is refitted, and the forecaster is not changed.

        It warns if the latest days look like an outage, or if its errors have drifted far from its intervals.

        Parameters
        ----------
        load : LoadData or DataFrame, default=None
            Newer readings, which are joined to those that the model holds, and any covariates over the horizon. A
            DataFrame is read as the fit's data was, except for `metadata`. None for the data that it holds.
        days : int or (int, int), default=None
            Other days than the forecaster's, within its horizon.
        issued : str or Timestamp, default=None
            Another time of issue than the forecaster's.

        Returns
        -------
        Forecast
        """
        fitted, held = self._fitted()
        fitted = fitted.asked_for(**_given(days=days, issued=issued))
        fitted, load = (
            (fitted, held)
            if load is None
            else to_forecast_from(fitted, held, self._later_load(load, fitted.task.weather))
        )
        with running_on(without_ray(self._config["engine"])):
            load = with_earlier_runs(load, partial(forecast_need, fitted.config))
            forecast, _, source = monitored_forecast(fitted, load)
        warn(*forecast.warnings)
        return Forecast(Answers(forecast, source))

    def save(self, folder: str | Path) -> None:
        """Writes the model, with the last weeks of load so that `predict()` works after loading.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. A model that it holds is replaced in one step, and other files are left alone.

        Raises
        ------
        KoopcastError
            If this model has been updated, and someone else has saved to `folder` since this one was loaded from it
            or saved to it. Nothing is written, so that their readings are not lost.
        """
        expected = self._revisions if self._is_updated else None
        self._revisions = {**self._revisions, **storage.save(Path(folder).expanduser(), *self._fitted(), expected)}

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Opens a saved model. Nothing is unpickled, and the files cannot choose code, a file, a URL or hardware.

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
        fitted, held, forecaster._revisions = storage.load(Path(folder).expanduser())
        forecaster._state = fitted, held
        # The saved `data.*` keys are not the caller's own, so they apply only where they suit a later table.
        forecaster._config = fitted.config | {"data": dict.fromkeys(fitted.config["data"]), "had_data_path": False}
        forecaster._config["is_from_a_saved_model"] = True
        forecaster._is_from_a_file, forecaster._is_updated = True, False
        return forecaster

    def _settings_to_fit(self) -> Config:
        if self._is_from_a_file:
            check_can_refit(self._config["model"])
        return self._config

    def _load_to_fit(self, load: LoadData | pd.DataFrame) -> LoadData:
        """A model that was opened from a folder reads a DataFrame as its earlier data was read."""
        remembered = self._fitted()[0].task.read_settings if self._is_from_a_file else {}
        return as_load(load, self._config["data"], remembered)

    def _later_load(self, load: LoadData | pd.DataFrame, optional: Sequence[str]) -> LoadData:
        """Later data, read as the fit's was and checked against the model. It may lack the `optional` covariates."""
        return read_later_data(self._fitted()[0].task, partial(as_load, load, self._config["data"]), optional)

    def _fitted(self) -> tuple[FittedModel, LoadData]:
        if self._state is None:
            raise KoopcastError("This Forecaster is not fitted. Call fit(), or open one with Forecaster.load().")
        return self._state


def _given(**arguments: object) -> Config:
    return {key: value for key, value in arguments.items() if value is not None}
