"""Whether a new fit should replace the model in use.

The new fit cannot be judged on recent days alone: if those readings are corrupt, it has learned the corruption, and
wins. So there are two more checks. Its held-out error is compared with that of the last fit, and both models forecast
some days from before the last fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from koopcast.data.forecast_request import ForecastRequest
from koopcast.data.gaps import interpolated
from koopcast.data.history_length import SHORTEST_HISTORY
from koopcast.errors import listing
from koopcast.evaluation.result import DECILES
from koopcast.job.refit import NewFit
from koopcast.job.refit_policy import FitRecord, is_reporting
from koopcast.prediction.fitted_model import FittedModel
from koopcast.scoring import metrics
from koopcast.updating.later_data import conformed

# These limits lie just above what sound fits reach, whose errors vary much from month to month.
_MAX_HELD_OUT_RATIO = 2.5  # the new fit's held-out error, over the last fit's
_MAX_CRPS_RATIO = 1.3  # the new fit's CRPS, over that of the model in use on the same days
_FAR_BETTER_RATIO = 2  # a new fit is far better if the model in use has this many times its CRPS
_KEYS_THAT_MUST_MATCH = ("name", "model", "days", "horizon")  # or the errors cannot be compared
_MARGIN = 0.5  # points of WAPE or CRPS that are added to each limit, since an error may be near zero
_SPOILED_SHARE = 0.1  # of the series; in a fleet, a few fail a test by chance
# After rejections for this long, the load has really changed, and only the recent days count.
_LONGEST_REJECTION_PERIOD = pd.Timedelta(weeks=8)
_DAYS_TRIED = 6  # in each period
_SERIES_DAYS_TRIED = 3000  # a fleet needs fewer days for each series


class Verdict(NamedTuple):
    is_taken: bool
    why: str


class Check(NamedTuple):
    """One comparison of errors. Each array is [series], with NaN where there is nothing to compare."""

    wording: str  # with a place for each of the two errors
    new: np.ndarray
    in_use: np.ndarray
    most_ratio: float

    @property
    def is_compared(self) -> np.ndarray:
        return np.isfinite(self.new + self.in_use)

    @property
    def fails(self) -> np.ndarray:
        return self.new > self.most_ratio * self.in_use + _MARGIN

    def in_words(self, chosen: np.ndarray) -> str:
        return self.wording.format(self.new[chosen].mean(), self.in_use[chosen].mean())


class Incumbent(NamedTuple):
    """The model in use."""

    fitted: FittedModel
    held_out_errors: Mapping[str, float]  # by series, from when it was fitted
    has_same_settings: bool = True  # if not, it cannot forecast from the new fit's history


def verdict_on(new: NewFit, incumbent: Incumbent | None, setbacks: Sequence[FitRecord], issue: pd.Timestamp) -> Verdict:
    """`setbacks` are the attempts since the last fit that was taken."""
    if incumbent is None or any(
        new.fitted.config[key] != incumbent.fitted.config[key] for key in _KEYS_THAT_MUST_MATCH
    ):
        return Verdict(True, "There was no model of its kind to compare it with.")
    rejections = [pd.Timestamp(fit.issued) for fit in setbacks if fit.outcome == "rejected"]
    recent, *others = checks_of(new, incumbent)
    checks = [recent] if rejections and issue - rejections[0] >= _LONGEST_REJECTION_PERIOD else [recent, *others]
    is_compared = np.any([one.is_compared for one in checks], axis=0)
    if not (is_spoiled := np.any([one.fails for one in checks], axis=0)).any():
        figures = [f"{one.in_words(one.is_compared)}." for one in checks[:2] if one.is_compared.any()]
        return Verdict(True, " ".join(["It passed every check.", *figures]))
    worst = max(checks, key=lambda check: check.fails.sum())
    finding = f"{worst.in_words(worst.fails)}, for {listing(np.array(new.history.load.series)[worst.fails], 5)}."
    if is_spoiled.sum() >= _SPOILED_SHARE * is_compared.sum():
        return Verdict(False, finding)
    return Verdict(True, f"It failed a check for only {is_spoiled.sum():,} of {is_compared.sum():,} series. {finding}")


def checks_of(new: NewFit, incumbent: Incumbent) -> list[Check]:
    """The check on the last days, and then the two that look back to the last fit."""
    load, compared = new.history.load, "its CRPS was {:.1f}%, and that of the model in use {:.1f}%"
    in_use, its_errors, has_same_settings = incumbent
    recent, earlier = np.full((2, 2, len(load.series)), np.nan)
    for scores, stop in ((recent, load.steps.size), (earlier, in_use.fit_end(load))) if has_same_settings else ():
        scores[:] = [_crps(model, new, stop) for model in (new.fitted, in_use)]
    # A fit that is far better now may be worse on earlier days because the load has changed.
    earlier[0][recent[1] > _FAR_BETTER_RATIO * recent[0] + _MARGIN] = np.nan
    held_out = [
        np.array([errors.get(name, np.nan) for name in load.series]) for errors in (new.held_out_errors, its_errors)
    ]
    for errors in (recent[0], earlier[0], held_out[0]):
        errors[~is_reporting(load)] = np.nan  # a series with no reading in the last week is not judged
    erratic = "It missed its held-out days by {:.1f}%, where the last fit missed its own by {:.1f}%"
    return [
        Check(f"On the last days {compared}", recent[0], recent[1], _MAX_CRPS_RATIO),
        Check(erratic, held_out[0], held_out[1], _MAX_HELD_OUT_RATIO),
        Check(f"On days before the last fit {compared}", earlier[0], earlier[1], _MAX_CRPS_RATIO),
    ]


def _crps(model: FittedModel, new: NewFit, stop: int) -> np.ndarray:
    """[series]: the CRPS of the model's forecasts of the days before row `stop`. NaN for a series that it lacks."""
    history = new.history.load
    load = conformed(model.task, replace(history, covariates=interpolated(history.covariates)), ())
    day, count = load.day, int(np.clip(_SERIES_DAYS_TRIED // len(history.series), 1, _DAYS_TRIED))
    horizon = min(day, model.task.horizon, new.fitted.task.horizon)
    origins = [origin for origin in range(stop - count * day, stop, day) if origin * load.step >= SHORTEST_HISTORY]
    if not origins:
        return np.full(len(history.series), np.nan)
    deciles, actual = [], []
    for origin in origins:
        cleaned = load.rows(origin - model.context, origin), new.history.changes[:0]
        inputs = model.inputs(load, ForecastRequest(None, horizon).at(load, origin), cleaned)
        [forecast] = model.forecasts([inputs], learning=False)
        is_ours = (forecast.status["status"] == "ok").to_numpy()[:, None, None]
        deciles.append(np.where(is_ours, forecast.quantiles(DECILES), np.nan))
        actual.append(load.values[:, origin : origin + horizon])
    return metrics.crps(np.stack(deciles, axis=1), np.stack(actual, axis=1))[: len(history.series)]
