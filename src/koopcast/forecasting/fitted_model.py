"""A fitted model for any number of series. One series' trouble never stops the others."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import Duration, describe, to_steps
from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, listing
from koopcast.forecasting import fallback
from koopcast.forecasting.distribution import Block, Distribution
from koopcast.forecasting.fitted_chunk import Fitted
from koopcast.forecasting.task import Task
from koopcast.uncertainty.levels import LEVELS

# How a fallback's reason starts when the fault is the model's, and not the data's.
FIT_FAILED, NOT_FINITE = "the fit failed", "the model's forecast was not finite"
_SILENT_DAYS = 14  # with no reading for so long, a series has ended


@dataclass(frozen=True)
class Fleet:
    config: Config
    task: Task
    chunks: list[Fitted]
    left_out: dict[str, str]  # the series that were not fitted, and why
    warnings: tuple[str, ...] = ()  # from the fit itself; they are not saved

    @cached_property
    def context(self) -> int:
        return max(chunk.context for chunk in self.chunks)

    def shortened(self, horizon: Duration) -> Self:
        """Forecasts fewer leads than the model was fitted for."""
        step = timedelta(seconds=self.task.step_seconds)
        if (steps := to_steps(horizon, step, "horizon")) > self.task.horizon:
            raise KoopcastError(
                f"horizon={horizon} is beyond the {describe(self.task.horizon * step)} that this model was "
                "fitted for. Train again with the longer horizon."
            )
        return replace(self, task=replace(self.task, horizon=steps))

    def forecast(self, load: LoadData, origin: int) -> Distribution:
        """`load` conforms to the task. Its readings from `origin` on are cut off before anything else is done."""
        horizon, day = self.task.horizon, load.day
        past, changes = Cleaner(**self.config["cleaning"])(load.rows(origin - self.context, origin))
        status = self._status(past)
        active = (status["status"] != "skipped").to_numpy()
        lacking = self.task.lacking_covariates(load, origin, (status["status"] == "ok").to_numpy())
        for row, reason in lacking.items():
            status.loc[row, ["status", "reason"]] = "fallback", reason
        unlearned: dict[str, list[str]] = {}
        grid, blocks = np.full((len(load.series), horizon, len(LEVELS)), np.nan), []
        modelled = np.zeros(len(grid), dtype=bool)
        for chunk in self.chunks:
            rows = load.positions(chunk.series)
            ahead = load.rows(origin, origin + chunk.predictor.shape.horizon).take(rows).covariates
            windows = chunk.windows(past.take(rows), ahead)
            quantiles = chunk.quantiles(windows)[:, :horizon]
            sound = np.isfinite(quantiles).all(axis=(1, 2))
            wanted = status["status"].to_numpy()[rows] == "ok"
            status.loc[rows[wanted & ~sound], ["status", "reason"]] = "fallback", NOT_FINITE
            used = wanted & sound
            for at, column in np.argwhere(chunk.unlearned(ahead[:, :horizon]) & used[:, None]):
                unlearned.setdefault(load.covariate_names[column], []).append(chunk.series[at])
            grid[rows[used]], modelled[rows[used]] = quantiles[used], True
            blocks.append(
                Block(rows[used], used, partial(chunk.predictor.scores, windows), partial(chunk.parts, windows))
            )
        if len(rest := np.flatnonzero(active & ~modelled)):
            grid[rest] = fallback.fallback_quantiles(past.values[rest], day, horizon)
            scores = partial(fallback.fallback_scores, len(rest), day, horizon)
            blocks.append(Block(rest, np.ones(len(rest), dtype=bool), scores, None))
        status["model"] = status["status"].map({"ok": self.config["name"], "fallback": fallback.NAME})
        signed = np.isin(load.series, self.task.signed) | (past.values < 0).any(axis=1)
        columns = ["series", "status", "model", "reason"]
        floor = np.where(signed, -np.inf, 0.0)
        forecast = Distribution(past, changes, status[columns], grid, floor, blocks, self.config)
        if lacking:
            names = listing(load.series[row] for row in lacking)
            forecast = forecast.noting(
                f"Covariates are missing over the horizon for {names}, which got a fallback.", {}
            )
        for covariate, series in unlearned.items():
            forecast = forecast.noting(
                f"The covariate {covariate!r} never varied in the history, so the model has not learned what it does. "
                "The forecast does not allow for its change over the horizon.",
                dict.fromkeys(series, f"the effect of {covariate!r} is not known"),
            )
        return forecast

    def _status(self, past: LoadData) -> pd.DataFrame:
        known = ~np.isnan(past.values)
        silent, counts = known[:, ::-1].argmax(axis=1), known.sum(axis=1)
        fitted = {name for chunk in self.chunks for name in chunk.series}
        rows: list[tuple[str, str, str | None]] = []
        for name, silence, count in zip(past.series, silent.tolist(), counts.tolist(), strict=True):
            if not count or silence >= _SILENT_DAYS * past.day:
                rows.append((name, "skipped", f"no reading in the last {_SILENT_DAYS} days"))
            elif name in fitted:
                rows.append(
                    (name, "ok", f"its last reading is {describe(silence * past.step)} old" if silence else None)
                )
            elif count < past.day:
                rows.append((name, "skipped", "under a day of readings"))
            else:
                rows.append((name, "fallback", self.left_out.get(name, "new since the fit")))
        return pd.DataFrame(rows, columns=["series", "status", "reason"], dtype=object)
