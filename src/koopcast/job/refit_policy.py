"""When a job fits again. A live run and a backtest of the job both ask here."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import DAY, describe, to_steps
from koopcast.data.adjustments import parents_added_to
from koopcast.data.history_length import SHORTEST_HISTORY, TOO_SHORT
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.monitoring.drift import RecentForecasts
from koopcast.prediction.fitted_model import FittedModel

_KEYS_THAT_FORCE_A_REFIT = ("name", "model", "forcing", "cleaning", "trainer", "horizon", "days", "history", "chunk")
_SLACK = pd.Timedelta("1h")  # a daily run comes an hour early when the clocks go forward
_LONGEST_WAIT_DAYS = 7  # after each fit that is not taken, the wait doubles from one day up to this
_DRIFTED_SHARE = 0.1  # of the series; in a fleet, a few have always drifted
_NEW_SHARE = 0.01  # fewer new series than this wait for the next refit, or a fleet would be refitted every day
_NEW_SERIES_SHARE = 0.95  # where a fit sees only 14 days, a new series may lack a few of their readings
_REPORTING_DAYS = 7  # a series that has been silent for longer may be ending, so no decision rests on it

Outcome = Literal["taken", "rejected", "failed", "unfinished", "damaged"]


@dataclass(frozen=True)
class FitRecord:
    """One attempt to fit. `damaged` is a fit that was taken, and whose files later failed to open."""

    issued: str  # the run that made it, in ISO 8601
    version: str  # its folder in `out/models`
    reason: str  # why it was made
    outcome: Outcome
    why: str  # why it had that outcome
    settings: str  # from `settings_digest`


def settings_digest(config: Config, load: LoadData) -> str:
    """A hash of the settings, the covariates and the tree. When it changes, the job fits again."""
    keys = {key: config[key] for key in _KEYS_THAT_FORCE_A_REFIT if key != "horizon" or not config["days"]}
    # A model holds the season's readings only under `peak_days`, and has a rest only for the parents that needed one.
    added_to = sorted(parents_added_to(load.adjustments, load.tree))
    optional = {"use_rival": config["use_rival"], "peak_days": config["peak_days"], "rests": added_to}
    keys |= {key: value for key, value in optional.items() if value}
    weather = load.weather.variables if load.weather else ()
    described = [keys, load.covariate_names, weather, load.tree and asdict(load.tree)]
    return hashlib.sha256(json.dumps(described, default=str, sort_keys=True).encode()).hexdigest()[:16]


def is_waiting(fits: Sequence[FitRecord], settings: str, issue: pd.Timestamp) -> bool:
    """Whether the job must still wait after a fit that failed, was rejected or was interrupted."""
    if not (setbacks := setbacks_in_a_row(fits, settings)):
        return False
    wait = min(2 ** min(len(setbacks) - 1, 10), _LONGEST_WAIT_DAYS) * DAY
    return bool(issue - pd.Timestamp(setbacks[-1].issued) < wait - _SLACK)


def setbacks_in_a_row(fits: Sequence[FitRecord], settings: str) -> list[FitRecord]:
    """The attempts with these settings since the last that was taken, oldest first."""
    first = max((at + 1 for at, fit in enumerate(fits) if fit.outcome in ("taken", "damaged")), default=0)
    return [fit for fit in fits[first:] if fit.settings == settings]


def reason_to_refit(
    period: pd.Timedelta | None,
    last_fit: pd.Timestamp,
    fitted: FittedModel,
    forecast: Distribution,
    since_fit: RecentForecasts | None,
) -> str | None:
    """Why a sound model should be fitted again; None if it need not be.

    `forecast` is today's by that model, and `since_fit` holds its forecasts of the last days, if it has made enough.
    """
    past = forecast.past
    if period is None or past.steps.stop <= fitted.task.fitted_until:
        return None
    if forecast.window.issue - last_fit >= period - min(_SLACK, period / 4):
        return f"A refit is due every {describe(period)}."
    drifted = [past.series[row] for row in since_fit.drifted(forecast)] if since_fit else []
    if len(drifted) >= _DRIFTED_SHARE * len(past.series):
        return f"Errors have drifted for {listing(drifted, 5)}."
    if len(ready := _new_series_with_history(fitted, past)) >= _NEW_SHARE * len(past.series):
        return f"The new series {listing(ready, 5)} now have enough history."
    return None


def is_reporting(load: LoadData) -> np.ndarray:
    """[series]: whether it has a reading in the load's last week."""
    return ~np.isnan(load.values[:, -_REPORTING_DAYS * load.day :]).all(axis=1)


def _new_series_with_history(fitted: FittedModel, past: LoadData) -> list[str]:
    """The series that were absent or too short at the fit, and that a fit would take now."""
    known = set(fitted.task.series) - {name for name, why in fitted.left_out.items() if why.startswith(TOO_SHORT)}
    history = fitted.config["history"]
    values = past.values[:, -to_steps(history, past.step, "history") if history else 0 :]
    has_enough = (~np.isnan(values)).sum(axis=1) >= min(
        SHORTEST_HISTORY // past.step, _NEW_SERIES_SHARE * values.shape[1]
    )
    is_ready = has_enough & is_reporting(past) & (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
    return [name for name, ready in zip(past.series, is_ready, strict=True) if ready and name not in known]
