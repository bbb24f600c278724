"""The forecast for a series that has no fitted model. It needs a day of readings, and no fit."""

import numpy as np
import torch

from koopcast.operators.filters import repeat_through_gaps
from koopcast.uncertainty.copula import Copula, RandomStreams
from koopcast.uncertainty.levels import LEVELS

NAME = "last week repeated"
# The mean size of a logistic error is 1.39 times its scale. A smaller divisor widens the band by a quarter, to allow
# for the far leads.
_CHANGE_PER_SCALE = 1.1
_UNMEASURED_ERROR = 0.25  # as a share of the load, when there is not even a day to compare


def fallback_quantiles(past: np.ndarray, day: int, horizon: int) -> np.ndarray:
    """[series, lead, level]: last week repeated, or the last day if there is no week.

    The errors are logistic, and as large as the load's changes from day to day or week to week.
    """
    load = torch.tensor(past)
    filled = repeat_through_gaps(torch.cat([load, load.new_full((len(load), horizon), torch.nan)], dim=1), day)
    daily, weekly = ((load[:, lag:] - load[:, :-lag]).abs().nanmean(1) for lag in (day, 7 * day))
    error = torch.fmax(daily, weekly)
    error = torch.where(error.isnan(), _UNMEASURED_ERROR * load.abs().nanmean(1), error)
    return (filled[:, -horizon:, None] + error[:, None, None] * torch.logit(LEVELS) / _CHANGE_PER_SCALE).numpy()


def fallback_scores(series: int, day: int, horizon: int, count: int, streams: RandomStreams) -> torch.Tensor:
    """Standard normal scores [series, path, lead], whose correlation fades over about a day."""
    copula = Copula(series, horizon)
    copula.autocorrelation = torch.exp(-torch.arange(horizon) / day).repeat(series, 1)
    return copula(count, streams)
