"""Whether a new fit should replace the model in use.

The new fit cannot be judged on recent days alone: if those readings are corrupt, it has learned the corruption, and
wins. So it is also held to the errors of the last fit, and tried on days from before that fit.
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
from koopcast.job.refit_policy import FitRecord
from koopcast.prediction.fitted_model import FittedModel
from koopcast.scoring import metrics
from koopcast.updating.later_data import conformed

# These limits are wide, because the error of a sound fit varies much from month to month. docs/jobs.md says how often
# sound fits are rejected.
_ERRATIC_RATIO = 3.0  # of the held-out error, to the last fit's
_WORSE_RATIO = 1.6  # of the CRPS, to that of the model in use on the same days
_MARGIN = 0.5  # points of WAPE or CRPS that are added to each limit, since an error may be near zero
_SPOILED_SHARE = 0.1  # of the series; in a fleet, a few fail a test by chance
_LONGEST_DOUBT = pd.Timedelta(
    weeks=8
)  # after rejections for this long the load has really changed, and only recent days count
_DAYS_TRIED = 6  # in each period
_SERIES_DAYS_TRIED = 3000  # a fleet needs fewer days for each series


class Verdict(NamedTuple):
    is_taken: bool
    why: str


def verdict_on(
    new: NewFit,
    incumbent: tuple[FittedModel, Mapping[str, float]] | None,
    setbacks: Sequence[FitRecord],
    issue: pd.Timestamp,
) -> Verdict:
    """`incumbent` is the model in use, with its own fit's held-out errors; None if it cannot be compared.

    `setbacks` are the attempts since that model's fit.
    """
    if incumbent is None:
        return Verdict(True, "There was no model with the same settings to compare it with.")
    in_use, its_errors = incumbent
    rejections = [pd.Timestamp(fit.issued) for fit in setbacks if fit.outcome == "rejected"]
    has_lasted = bool(rejections) and issue - rejections[0] >= _LONGEST_DOUBT
    load = new.history.load
    names = np.array(load.series, dtype=object)
    now, before = (
        np.array([errors.get(name, np.nan) for name in names]) for errors in (new.held_out_errors, its_errors)
    )
    recent, recent_in_use = (_crps(model, new, load.steps.size) for model in (new.fitted, in_use))
    tests = {
        "On the last days its CRPS was {:.1f}%, and that of the model in use {:.1f}%": (
            recent,
            recent_in_use,
            _WORSE_RATIO,
        )
    }
    if not has_lasted:
        earlier, earlier_in_use = (_crps(model, new, in_use.fit_end(load)) for model in (new.fitted, in_use))
        # A fit that is far better now may be worse on earlier days because the load has changed.
        earlier[recent_in_use > _WORSE_RATIO * recent + _MARGIN] = np.nan
        tests |= {
            "It missed its held-out days by {:.1f}%, where the last fit missed its own by {:.1f}%": (
                now,
                before,
                _ERRATIC_RATIO,
            ),
            "On days before the last fit its CRPS was {:.1f}%, and that of the model in use {:.1f}%": (
                earlier,
                earlier_in_use,
                _WORSE_RATIO,
            ),
        }
    failures = {words: ours > ratio * theirs + _MARGIN for words, (ours, theirs, ratio) in tests.items()}
    is_spoiled = np.any(list(failures.values()), axis=0)
    if is_spoiled.sum() >= max(_SPOILED_SHARE * np.isfinite(recent + recent_in_use).sum(), 1):
        words = max(failures, key=lambda words: failures[words].sum())
        ours, theirs = (scores[failures[words]].mean() for scores in tests[words][:2])
        return Verdict(False, f"{words.format(ours, theirs)}, for {listing(names[failures[words]], 5)}.")
    is_compared = np.isfinite(recent + recent_in_use)
    if not is_compared.any():
        return Verdict(True, "The model in use has no forecast of the last days to compare with it.")
    scores = recent[is_compared].mean(), recent_in_use[is_compared].mean()
    return Verdict(
        True, "It passed every check. On the last days its CRPS was {:.1f}%, against {:.1f}%.".format(*scores)
    )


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
