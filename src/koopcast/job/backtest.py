"""Backtests a job: on the data that its store has gathered, at its time of day, and with its rules for refits."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import describe
from koopcast.data.forecast_request import ForecastWindow
from koopcast.data.load_data import LoadData
from koopcast.data.places import earliest_zone
from koopcast.data.weather_records import Record
from koopcast.distribution.distribution import Distribution
from koopcast.errors import warn
from koopcast.evaluation.origin_forecasts import as_result, batches, covariates_seen_ahead, inputs_at, joined
from koopcast.evaluation.origins import backtest_need, planned_forecasts
from koopcast.job import refit_policy
from koopcast.job.causes import texts_of
from koopcast.job.intake.intake import Intake
from koopcast.job.recent_runs import for_drift
from koopcast.job.refit import NewFit, fit_at
from koopcast.job.refit_policy import FitRecord
from koopcast.job.store.store import Store
from koopcast.job.verdict import Incumbent, verdict_on
from koopcast.prediction.fitted_model import FittedModel
from koopcast.prediction.online_learning import caught_up
from koopcast.runtime.progress import progress
from koopcast.runtime.workspace import Serialised, Workspace

_RUNS_FOR_USUAL_DELAY = 15
_FORECASTS_KEPT_FOR_DRIFT = 12


def with_the_jobs_timing(config: Config, out: Path) -> Config | None:
    """The config with the job's usual time of day and delay, unless it has its own. None if it has issued nothing."""
    store = Store(out)
    issues, description = store.record.issues()[-_RUNS_FOR_USUAL_DELAY:], store.description or Store(out, 0).description
    if description is None or (runs := store.record.read("runs", issues, ["issued", "origin"])) is None:
        return None
    plan, issued = config["backtest"], pd.DatetimeIndex(runs["issued"])
    if plan["issue_time"] is None:
        clock = earliest_zone(tuple(description.places.values()), issued[-1].tz_localize(None))
        plan = plan | {"issue_time": pd.Series(clock.wall_clock(issued).strftime("%H:%M")).mode()[0]}
    if plan["delay"] is None:
        plan = plan | {"delay": describe((runs["issued"] - runs["origin"]).quantile(0.5, "lower").floor("min"))}
    return config | {"backtest": plan}


def stored_load(config: Config, out: Path) -> LoadData | None:
    """The data of the job's store and of its sources. None for a fleet, whose backtest reads only the sources."""
    if (store := Store(out)).fleet:
        return None
    intake = Intake(config, store, "whole")
    intake.take_readings(lambda load: load.instant(load.known_steps))
    intake.take_weather(partial(backtest_need, config))
    intake.take_rival()
    warn(*texts_of(intake.causes))
    load = intake.load
    if load.weather and not intake.held.weather_has_issue_times:
        # This weather has no `issued` column, so the store has weather forecasts only from the job's first run on. A
        # backtest that starts earlier uses the observed weather.
        first_issue = min(
            (one.issued for record in load.weather.records.values() for one in record.issues[:1]), default=np.inf
        )
        if first_issue > planned_forecasts(config, load)[0].issue.timestamp():
            records = {key: Record(record.observed) for key, record in load.weather.records.items()}
            load = replace(load, weather=replace(load.weather, records=records, is_as_issued=False))
    return load


def with_the_jobs_refits(
    period: pd.Timedelta | None, config: Config, load: LoadData, windows: list[ForecastWindow], workspace: Workspace
) -> list[Serialised]:
    """Forecasts the windows in turn, and before each decides as a run would whether to fit again."""
    replay, results = _Replay(period, config, load, windows[0], workspace), list[Serialised]()
    with progress("Origins", len(windows)) as advance:
        while len(results) < len(windows):
            for forecast in replay.forecasts(windows[len(results) :]):
                new = replay.fit_if_due(forecast)
                if new is not None:
                    [forecast] = replay.forecasts([forecast.window])
                replay.remember(forecast)
                results.append(as_result([forecast], load, [new.history.changes] if new else [], replay.pop_warnings()))
                advance()
                if new is not None:
                    break  # the rest of the batch was forecast by the old model
    return [*results, as_result([], load, [replay.first_changes], [])]


class _Replay:
    """A job's models and recent forecasts, in memory."""

    fitted: FittedModel
    recent: list[tuple[pd.Timestamp, int, np.ndarray]]  # the issue, origin and fan of each forecast by `fitted`

    def __init__(
        self, period: pd.Timedelta | None, config: Config, load: LoadData, first: ForecastWindow, workspace: Workspace
    ) -> None:
        self.period, self.config, self.load, self.workspace = period, config, load, workspace
        self.covariates_ahead = covariates_seen_ahead(load)
        self.setbacks: list[FitRecord] = []
        self.warnings: list[str] = []
        first_fit = fit_at(config, load, first, workspace)
        self.first_changes = first_fit.history.changes
        self._take(first_fit, first.issue)

    def forecasts(self, windows: list[ForecastWindow]) -> list[Distribution]:
        """The forecasts of the first windows: as many as can be made together."""
        batch = batches(windows[:64], self.fitted, self.load)[0]
        self.fitted = fitted = caught_up(self.fitted, self.load, batch[0].origin)
        return fitted.forecasts([inputs_at(fitted, self.load, self.covariates_ahead, window) for window in batch])

    def fit_if_due(self, today: Distribution) -> NewFit | None:
        """The new fit, if one was due and is taken."""
        issue, since_fit = today.window.issue, None
        if refit_policy.is_waiting(self.setbacks, "", issue):
            return None
        if self.recent:
            issues, origins, fans = zip(*self.recent, strict=True)
            since_fit = for_drift(
                today, issues, np.array(origins) - self.load.row(today.past.start), joined(list(fans))
            )
        if not (reason := refit_policy.reason_to_refit(self.period, self.last_fit, self.fitted, today, since_fit)):
            return None
        workspace = self.workspace.within(f"origin-{today.window.origin}", logs=False)
        new = fit_at(self.config, self.load, today.window, workspace)
        verdict = verdict_on(new, Incumbent(self.fitted, self.held_out_errors), self.setbacks, issue)
        if not verdict.is_taken:
            self.setbacks.append(FitRecord(issue.isoformat(), "", reason, "rejected", verdict.why, ""))
            self.warnings.append(f"The refit at {self.load.label(today.window.origin)} was rejected. {verdict.why}")
            return None
        self._take(new, issue)
        return new

    def remember(self, forecast: Distribution) -> None:
        entry = forecast.window.issue, forecast.window.origin, forecast.fan([0.1, 0.5, 0.9])[:, None]
        self.recent = [*self.recent[-_FORECASTS_KEPT_FOR_DRIFT:], entry]

    def pop_warnings(self) -> list[str]:
        found, self.warnings = self.warnings, []
        return found

    def _take(self, new: NewFit, issue: pd.Timestamp) -> None:
        self.fitted, self.held_out_errors, self.last_fit, self.setbacks = new.fitted, new.held_out_errors, issue, []
        self.recent = []
        self.warnings += new.fitted.warnings
