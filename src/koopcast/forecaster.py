"""The facade: fit, predict, save, load."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from koopcast import durations, storage
from koopcast.config import Config, composed
from koopcast.data.cleaning.cleaner import Cleaner, for_scoring
from koopcast.data.load_data import LoadData
from koopcast.durations import Duration
from koopcast.errors import KoopcastError, whole_number
from koopcast.fitted import Fitted
from koopcast.forecast import Forecast, checked_levels
from koopcast.task import Task
from koopcast.track import Track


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
        self._configure(config | {key: value for key, value in given.items() if value is not None})

    @classmethod
    def _from_config(cls, config: Config) -> Self:
        forecaster = cls.__new__(cls)
        forecaster._configure(config)
        return forecaster

    def _configure(self, config: Config) -> None:
        self._config = config | {
            "seed": whole_number(config["seed"], "seed", least=0),
            "quantiles": sorted(set(checked_levels(config["quantiles"]))),
        }
        for key in ("horizon", "history") if config["history"] is not None else ("horizon",):
            parsed = durations.parse(config[key], key)
            if not isinstance(config[key], str):
                self._config[key] = (
                    f"{parsed.total_seconds() / 60:.10g}min" if isinstance(parsed, timedelta) else parsed
                )
        self._cleaner = Cleaner(**config["cleaning"])
        self._result: tuple[Task, Fitted] | None = None
        self._load: LoadData | None = None

    def fit(self, load: LoadData | pd.DataFrame, *, log_dir: str | Path | None = None) -> Self:
        """Fits on `load` up to its last reading. With `log_dir`, writes a TensorBoard log there."""
        from koopcast.training.fit import fit

        load = as_load(load)
        history, self._changes = self._cleaner(self._history(load))
        task = Task.of(history, self._config["horizon"])
        self._result = (
            task,
            fit(self._config, history, task.horizon, None if log_dir is None else Path(log_dir)),
        )
        self._load = load
        return self

    def predict(self, load: LoadData | pd.DataFrame | None = None, *, origin: object = None) -> Forecast:
        """Forecasts from `load`, or from the data that was fitted. Nothing is refitted.

        `origin` is the first timestamp to forecast. By default it follows the last reading.
        """
        task, _ = self._fit_result()
        load = task.conform(as_load(self._load if load is None else load))
        row = load.known_steps if origin is None else load.row(origin, "origin")
        if origin is not None and load.instant(row).timestamp() < task.fitted_until:
            raise KoopcastError(f"The fit saw load from after origin={origin}. To test on the past, use backtest.")
        return self._predict_at(load, row)

    def save(self, folder: str | Path) -> None:
        """Writes the model, with the last weeks of load so that `predict()` works after loading."""
        task, fitted = self._fit_result()
        assert self._load is not None
        end = self._load.known_steps
        recent = self._load.rows(max(end - fitted.context, 0), end + task.horizon)
        storage.save(Path(folder).expanduser(), storage.Saved(self._config, task, fitted, recent))

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """Opens a saved model. Nothing is unpickled, and no code is imported on the folder's word."""
        saved = storage.load(Path(folder).expanduser())
        forecaster = cls._from_config(saved.config)
        forecaster._result, forecaster._load = (saved.task, saved.fitted), saved.recent
        return forecaster

    @property
    def _name(self) -> str:
        return str(self._config["name"])

    def _track(self, load: LoadData) -> Track:
        """The fit's held-out forecasts beside `load`."""
        task, fitted = self._fit_result()
        return fitted.record.against(self._scored(task.conform(load)))

    def _scored(self, load: LoadData) -> LoadData:
        """The readings that forecasts are scored against."""
        return for_scoring(self._config["cleaning"])(load)[0]

    def _shorten(self, horizon: Duration) -> None:
        """Forecasts fewer leads than the model was fitted for."""
        task, fitted = self._fit_result()
        step = timedelta(seconds=task.step_seconds)
        if (steps := durations.to_steps(horizon, step, "horizon")) > task.horizon:
            raise KoopcastError(
                f"horizon={horizon} is beyond the {durations.describe(task.horizon * step)} that this model was "
                "fitted for. Train again with the longer horizon."
            )
        self._result = replace(task, horizon=steps), fitted

    def _history(self, load: LoadData) -> LoadData:
        """The rows that a fit may use."""
        end, limit = load.known_steps, self._config["history"]
        first = int((~np.isnan(load.values)).any(axis=0).argmax())
        if limit is not None:
            first = max(first, end - durations.to_steps(limit, load.step, "history"))
        return load.rows(first, end)

    def _predict_at(self, load: LoadData, origin: int) -> Forecast:
        """`load` conforms to the task. Its readings from `origin` on are not looked at."""
        task, fitted = self._fit_result()
        task.check_covariates_ahead(load, origin)
        history, changes = self._cleaner(load.rows(origin - fitted.context, origin))
        recent = history.values
        if (silent := np.isnan(recent).all(axis=1)).any():
            raise KoopcastError(
                f"{load.series[silent.argmax()]!r} has no reading in the "
                f"{durations.describe(fitted.context * load.step)} before {load.label(origin)}. Give newer data."
            )
        windows = fitted.windows(history, load.rows(origin, origin + fitted.predictor.shape.horizon).covariates)
        floor = np.where(np.array(task.never_negative) & ~(recent < 0).any(axis=1), 0.0, -np.inf)
        levels, scores = tuple(self._config["quantiles"]), partial(fitted.predictor.scores, windows)
        return Forecast(
            history, changes, fitted.quantiles(windows)[:, : task.horizon], floor, levels, scores, self._config["seed"]
        )

    def _fit_result(self) -> tuple[Task, Fitted]:
        if self._result is None:
            raise KoopcastError("This Forecaster is not fitted. Call fit(), or open one with Forecaster.load().")
        return self._result


def as_load(load: object) -> LoadData:
    if isinstance(load, LoadData):
        return load
    if not isinstance(load, pd.DataFrame | pd.Series):
        raise KoopcastError(f"Expected a DataFrame or the result of koopcast.read(), not {type(load).__name__}.")
    from koopcast.data.reader import read

    return read(load)
