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
from koopcast.forecasting.distribution import Distribution, SeriesGroup
from koopcast.forecasting.fitted_chunk import FittedChunk
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.forecasting.task import Task
from koopcast.uncertainty.levels import LEVELS

# How a fallback's reason starts when the fault is the model's, and not the data's.
FIT_FAILED, NOT_FINITE = "the fit failed", "the model's forecast was not finite"
_SILENT_DAYS = 14  # with no reading for so long, a series has ended


@dataclass(frozen=True)
class FittedModel:
    config: Config
    task: Task
    chunks: list[FittedChunk]
    left_out: dict[str, str]  # the series that were not fitted, and why
    warnings: tuple[str, ...] = ()  # from the fit itself; they are not saved

    @cached_property
    def context(self) -> int:
        """How many steps before its origin a forecast reads."""
        return max(chunk.context for chunk in self.chunks)

    @property
    def fitted_horizon(self) -> int:
        """In steps. The task's may since have been shortened."""
        return self.chunks[0].predictor.shape.horizon

    def shortened(self, horizon: Duration) -> Self:
        """Forecasts fewer leads than the model was fitted for."""
        step = timedelta(seconds=self.task.step_seconds)
        if (steps := to_steps(horizon, step, "horizon")) > self.task.horizon:
            raise KoopcastError(
                f"horizon={horizon} is beyond the {describe(self.task.horizon * step)} that this model was "
                "fitted for. Train again with the longer horizon."
            )
        return replace(self, task=replace(self.task, horizon=steps))

    def cleaned_context(self, load: LoadData, origin: int) -> tuple[LoadData, pd.DataFrame]:
        """The readings from `origin` on are cut off before anything else is done."""
        return Cleaner(**self.config["cleaning"])(load.rows(origin - self.context, origin))

    def forecast(self, load: LoadData, origin: int) -> Distribution:
        """`load` conforms to the task. A model that keeps learning should be `caught_up` to the origin."""
        past, changes = self.cleaned_context(load, origin)
        return self.forecast_from(past, changes, load.rows(origin, origin + self.fitted_horizon).covariates)

    def forecast_from(self, past: LoadData, changes: pd.DataFrame, covariates_ahead: np.ndarray) -> Distribution:
        """`past` is the cleaned context, which ends at the origin. The covariates span `fitted_horizon`."""
        horizon, status = self.task.horizon, self._status(past)
        lacking = self.task.lacking_covariates(past, covariates_ahead, (status["status"] == "ok").to_numpy())
        for row, reason in lacking.items():
            status.loc[row, ["status", "reason"]] = "fallback", reason

        at_levels, groups = np.full((len(past.series), horizon, len(LEVELS)), np.nan), []
        unlearned: dict[str, list[str]] = {}
        for chunk in self.chunks:
            rows = past.positions(chunk.series)
            ahead = covariates_ahead if len(covariates_ahead) == 1 else covariates_ahead[rows]
            chunk, windows = chunk.having_learned(chunk.windows(past.take(rows), ahead))
            quantiles = chunk.quantiles(windows)[:, :horizon]
            wanted, finite = status["status"].to_numpy()[rows] == "ok", np.isfinite(quantiles).all(axis=(1, 2))
            status.loc[rows[wanted & ~finite], ["status", "reason"]] = "fallback", NOT_FINITE
            used = wanted & finite
            at_levels[rows[used]] = quantiles[used]
            scores, parts = partial(chunk.predictor.scores, windows), partial(chunk.parts, windows)
            groups.append(SeriesGroup(rows[used], used, scores, parts))
            for at, column in np.argwhere(chunk.unlearned(ahead[:, :horizon]) & used[:, None]):
                unlearned.setdefault(past.covariate_names[column], []).append(chunk.series[at])
        if len(rest := np.flatnonzero(status["status"] == "fallback")):
            at_levels[rest] = fallback.fallback_quantiles(past.values[rest], past.day, horizon)
            scores = partial(fallback.fallback_scores, len(rest), past.day, horizon)
            groups.append(SeriesGroup(rest, np.ones(len(rest), dtype=bool), scores, None))

        status.insert(2, "model", status["status"].map({"ok": self.config["name"], "fallback": fallback.NAME}))
        signed = np.isin(past.series, self.task.signed) | (past.values < 0).any(axis=1)
        forecast = Distribution(past, changes, status, at_levels, np.where(signed, -np.inf, 0.0), groups, self.config)
        return _noting_covariates(forecast, [past.series[row] for row in lacking], unlearned)

    def held_out_forecasts(self, measured: LoadData) -> PastForecasts:
        """Those that the fit kept, beside the readings of `measured`."""
        first = self.chunks[0].held_out
        points = np.full((len(measured.series), *first.forecast.shape[1:]), np.nan, dtype=np.float32)
        for chunk in self.chunks:
            points[measured.positions(chunk.series)] = chunk.held_out.forecast
        return PastForecasts.of(measured, first.rows(measured), points[..., : self.task.horizon])

    def _status(self, past: LoadData) -> pd.DataFrame:
        known = ~np.isnan(past.values)
        silent, counts = known[:, ::-1].argmax(axis=1), known.sum(axis=1)
        in_a_chunk = {name for chunk in self.chunks for name in chunk.series}
        rows: list[tuple[str, str, str | None]] = []
        for name, silence, count in zip(past.series, silent.tolist(), counts.tolist(), strict=True):
            if not count or silence >= _SILENT_DAYS * past.day:
                rows.append((name, "skipped", f"no reading in the last {_SILENT_DAYS} days"))
            elif name in in_a_chunk:
                rows.append(
                    (name, "ok", f"its last reading is {describe(silence * past.step)} old" if silence else None)
                )
            elif count < past.day:
                rows.append((name, "skipped", "under a day of readings"))
            else:
                rows.append((name, "fallback", self.left_out.get(name, "new since the fit")))
        return pd.DataFrame(rows, columns=["series", "status", "reason"], dtype=object)


def _noting_covariates(forecast: Distribution, lacking: list[str], unlearned: dict[str, list[str]]) -> Distribution:
    """`lacking` names series, and `unlearned` gives the series for each covariate."""
    if lacking:
        warning = f"Covariates are missing over the horizon for {listing(lacking)}, which got a fallback."
        forecast = forecast.noting(warning, {})
    for covariate, series in unlearned.items():
        forecast = forecast.noting(
            f"The covariate {covariate!r} never varied in the history, so the model has not learned what it does. "
            "The forecast does not allow for its change over the horizon.",
            dict.fromkeys(series, f"the effect of {covariate!r} is not known"),
        )
    return forecast
