"""Chooses a run's model, forecasts with it, and fits a new one when that is called for."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import DAY, describe, to_steps
from koopcast.data.forecast_request import STALE_DAYS, FleetClock, ForecastRequest
from koopcast.data.history_length import SHORTEST_HISTORY, reason_too_short
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import KoopcastError, is_out_of_memory, listing, warn
from koopcast.fitting.history import with_its_tree
from koopcast.job import refit_policy
from koopcast.job.causes import Cause, explained
from koopcast.job.forecasting import brought_up_to_date, causes_within, fallback_forecast, model_forecast
from koopcast.job.intake.intake import Intake
from koopcast.job.outputs import RunForecast
from koopcast.job.recent_runs import RecentRuns, freshness_of, late_weather
from koopcast.job.refit import NewFit, fit_at, with_only_covariates, without_unknown_covariates
from koopcast.job.refit_policy import FitRecord
from koopcast.job.store.files import name_of_time
from koopcast.job.store.store import Store
from koopcast.job.verdict import Incumbent, verdict_on
from koopcast.job.versions import Version, Versions
from koopcast.monitoring import drift
from koopcast.prediction.forecast_source import ForecastSource
from koopcast.prediction.online_learning import CORRECTABLE_DAYS
from koopcast.report.forecast.report import AS_ISSUED, HELD_OUT
from koopcast.report.forecast.weather_notes import weather_notes
from koopcast.runtime.engines import running_on
from koopcast.runtime.workspace import Workspace, log_folder, logs_to_mlflow
from koopcast.scoring.past_forecasts import PastForecasts
from koopcast.updating.held_history import to_hold
from koopcast.weather import error_fits

_ALL_HISTORY_DAYS = 100 * 365
_WEATHER_ERRORS = "weather_errors.json"  # the fitted covariances of the weather's errors; each serves for a week


@contextmanager
def reusing_weather_errors(store: Store, state: dict[str, Any]) -> Iterator[None]:
    """Lets the block use the store's fits of the weather's errors, and puts those that it used in `state`."""
    with error_fits.reusing(store.read_state(_WEATHER_ERRORS, error_fits.Fits) or {}) as covariances:
        yield
    state[_WEATHER_ERRORS] = {key: asdict(one) for key, one in covariances.items()}


class Modelling:
    """Call `forecast`, then `reason_to_fit`, and then `after_refit` if there is a reason."""

    def __init__(self, config: Config, store: Store, intake: Intake, fleet: FleetClock | None = None) -> None:
        self.fleet = fleet  # if the store is one shard's
        self.config, self.store, self.intake, self.issue = config, store, intake, intake.issue
        self.versions = Versions(store.models, config, store.damaged)
        self.has_issued = store.record.newest() is not None
        self.recent_runs = RecentRuns(store.record, self.issue, (config["days"] or [0])[0] * DAY)
        self.refit: dict[str, Any] | None = None  # the record of this run's fit
        self._in_use: Version | None = None  # the first model that could take in the store's data
        self._is_newly_damaged = False
        self._usable = without_unknown_covariates(intake.load, self.issue)
        self._settings = refit_policy.settings_digest(config, self._usable)

    def forecast(self) -> RunForecast:
        """By the pinned model or the newest; failing that by an earlier one; and failing that by the fallback."""
        causes: list[Cause] = []
        if (checkpoint := self.config["checkpoint"]) is not None:
            try:
                return self._forecast_by(self.versions.open_pinned(checkpoint), causes)
            except Exception as error:
                if not self.has_issued:
                    raise
                causes.append(Cause(f"The model in checkpoint cannot be used. {explained(error)}"))
        last = self.versions.last_taken
        if last and last.outcome == "damaged":
            causes.append(Cause(f"The newest model, {last.version}, is damaged, and has not yet been replaced."))
        reasons: set[str] = set()
        for fit in (fit for fit in self.versions.taken if fit is last or self.versions.is_kept(fit)):
            try:
                version = self.versions.open(fit.version)
            except KoopcastError as error:
                self.versions.mark_damaged(fit, str(error))
                self._is_newly_damaged = True
                causes.append(Cause(f"A model cannot be opened, so an earlier one or the fallback is used. {error}"))
                continue
            try:
                return self._forecast_by(version, causes)
            except Exception as error:
                if (why := explained(error)) in reasons:  # the earlier models would fail in the same way
                    break
                reasons.add(why)
                causes.append(Cause(f"The model cannot forecast, so an earlier one or the fallback is used. {why}"))
        if not causes:
            short = "" if self._has_enough_history() else f" A fit needs {describe(SHORTEST_HISTORY)} of readings."
            causes.append(Cause(f"The job has no model yet, so the fallback is used.{short}"))
        return self._made(fallback_forecast(self.config, self.intake.load, self.issue, self.fleet), None, None, causes)

    def reason_to_fit(self, made: RunForecast) -> str | None:
        """Why this run should fit a model; None if it should not. `made` is the result of `forecast`."""
        last, load = self.versions.last_taken, self.intake.load
        is_waiting = self.has_issued and refit_policy.is_waiting(self.versions.fits, self._settings, self.issue)
        if is_waiting and self.config["checkpoint"] is None:
            setback = self.versions.fits[-1]
            warn(f"The last refit is not in use ({setback.outcome}), and will be tried again. {setback.why}")
        if self.config["checkpoint"] is not None or is_waiting or not self._has_enough_history():
            return None
        if last is None:
            return "The job has no model yet."
        # If this run has found a damaged model, the next run fits again, so that this forecast is not delayed. Nor is
        # there a refit on stale readings, since the new fit would be no better.
        if self._is_newly_damaged or self.issue - load.instant(load.known_steps) > STALE_DAYS * DAY:
            return None
        if last.outcome == "damaged":
            return "The newest model is damaged."
        if last.settings != self._settings:
            return "The job's settings or covariates have changed."
        if self._in_use is None or self._in_use.name != last.version:
            return "The newest model does not suit the data."
        since_fit = self.recent_runs.since_fit(made.forecast, last.version)
        period, fitted = self.intake.settings.refit, self._in_use.fitted
        return refit_policy.reason_to_refit(period, pd.Timestamp(last.issued), fitted, made.forecast, since_fit)

    def after_refit(self, made: RunForecast, reason: str) -> RunForecast:
        """The forecast by a new fit; or `made`, if that fit fails or is rejected."""
        name = name_of_time(int(self.issue.timestamp()))
        fit = FitRecord(self.issue.isoformat(), name, reason, "unfinished", "The run was stopped.", self._settings)
        try:
            self.versions.record(fit)
            fit, new_forecast = self._fitted_and_judged(fit)
            self.versions.record(fit)
        except Exception as error:
            if not self.has_issued:  # a first fit is more likely to fail by a mistake in the settings
                raise
            fit, new_forecast = replace(fit, outcome="failed", why=explained(error)), None
            with suppress(KoopcastError):
                self.versions.record(fit)
        self.refit = {key: value for key, value in asdict(fit).items() if key not in ("issued", "settings")}
        if new_forecast is not None:
            return new_forecast
        verb = "failed" if fit.outcome == "failed" else "was rejected, since corrupt readings may have spoiled it"
        return replace(made, causes=[*made.causes, Cause(f"The refit {verb}. {fit.why}", widens=False)])

    def _fitted_and_judged(self, fit: FitRecord) -> tuple[FitRecord, RunForecast | None]:
        config = self.config | {"issued": self.issue.isoformat()}
        load, history = self.intake.load, config["history"]
        days = math.inf if history is None else to_steps(history, load.step, "history") / load.day
        load = self.intake.load_since(load.instant(load.known_steps) - days * DAY if days < _ALL_HISTORY_DAYS else None)
        load = with_its_tree(config, with_only_covariates(load, self._usable.covariate_names))
        with running_on(config["engine"]):
            new = self._fit(config, load, fit.version)
            setbacks = refit_policy.setbacks_in_a_row(self.versions.fits, self._settings)
            verdict = verdict_on(new, self._incumbent(), setbacks, self.issue)
            self.versions.save_new(fit.version, new, load, verdict.is_taken)
            if not verdict.is_taken:
                return replace(fit, outcome="rejected", why=verdict.why), None
            warn(*new.fitted.warnings)
            version = Version(fit.version, new.fitted, to_hold(new.fitted, load))
            forecast, source = self._model_forecast(version)
        return replace(fit, outcome="taken", why=verdict.why), self._made(forecast, source, version, [])

    def _fit(self, config: Config, load: LoadData, name: str) -> NewFit:
        """A fit that fails is tried again with no logger, since the logger's store may be what has failed."""
        window = ForecastRequest.of(config, load.step).as_of(load, self.issue)
        logs = log_folder(self.store.out, config)
        # Each fit's log has its own folder, except in MLflow, whose one store holds them all.
        workspace = Workspace(
            logs
            if logs_to_mlflow(config)
            else logs / "fits" / self.store.models.relative_to(self.store.out / "models") / name,
            self.store.folder / ".unfinished",
        )
        try:
            new = fit_at(config, load, window, workspace)
        except Exception as error:
            if not config["logger"] or is_out_of_memory(error):
                raise
            new = fit_at(config, load, window, replace(workspace, log_dir=None))
            warn(f"The fit is not logged. {explained(error)}")
        workspace.clear()
        return new

    def _incumbent(self) -> Incumbent | None:
        if (in_use := self._in_use) is None:
            return None
        is_alike = any(fit.version == in_use.name and fit.settings == self._settings for fit in self.versions.fits)
        return Incumbent(in_use.fitted, self.versions.held_out_errors(in_use.name), is_alike)

    def _forecast_by(self, version: Version, causes: list[Cause]) -> RunForecast:
        version = brought_up_to_date(version, self.intake.load_since(_correctable_from(version.held)))
        self._in_use = self._in_use or version
        try:
            self.versions.save(version)
        except KoopcastError as error:  # the next run takes the same readings in again from the store
            warn(str(error))
        return self._made(*self._model_forecast(version), version, causes)

    def _model_forecast(self, version: Version) -> tuple[Distribution, ForecastSource]:
        ages = self.recent_runs.usual_ages("readings_until")
        return model_forecast(version, self.config, self.issue, ages, self.fleet)

    def _made(
        self, forecast: Distribution, source: ForecastSource | None, version: Version | None, causes: list[Cause]
    ) -> RunForecast:
        """The forecast with all that the run knows of it. `source` and `version` are None for the fallback."""
        fitted = version.fitted if version else None
        freshness = freshness_of(forecast, fitted, version.held.weather if version else None)
        causes = [*causes, *late_weather(forecast, freshness, self.recent_runs.usual_ages("weather_issued"))]
        notes = []
        if version and fitted:
            causes += causes_within(forecast, fitted)
            known = {*self._usable.covariate_names, *fitted.task.covariates}
            if unused := [name for name in self.intake.covariates if name not in known]:
                text = f"The model does not use {listing(unused)} yet, since the job has under two weeks of its values."
                causes.append(Cause(text))
            forecast = drift.noting_drift(forecast, self.recent_runs.since_fit(forecast, version.name))
            notes = weather_notes(forecast, fitted.task)
        if scored := self.recent_runs.scored(forecast):
            past, remark = scored[0].past_forecasts, AS_ISSUED
        elif version and fitted:
            past, remark = drift.held_out_forecasts(fitted, version.held, forecast), HELD_OUT
        else:
            past, remark = PastForecasts.none(forecast.past), ""
        return RunForecast(forecast, source, version and version.name, freshness, causes, past, remark, notes, scored)

    def _has_enough_history(self) -> bool:
        load = self.intake.load
        longest = load.values[(~np.isnan(load.values)).sum(axis=1).argmax()]
        is_long = (load.known_steps - load.first_known) * load.step >= SHORTEST_HISTORY
        return bool(self.versions.last_taken) or (is_long and not reason_too_short(longest, load))


def _correctable_from(held: LoadData) -> pd.Timestamp:
    """A model needs the store's data from this time on, if it is to learn again from any correction."""
    return held.instant(held.known_steps) - CORRECTABLE_DAYS * DAY
