"""The forecast for a series that has no fitted model. It needs a day of readings, and no fit."""

import numpy as np
import torch

from koopcast.operators.filters import repeat_through_gaps
from koopcast.uncertainty.copula import Copula, RandomStreams
from koopcast.uncertainty.levels import LEVELS

NAME = "last week repeated"
_CHANGE_PER_SCALE = 1.1  # a logistic's mean size is 1.39 scales, so this widens the band a quarter, for far leads
_UNMEASURED_ERROR = 0.25  # as a share of the load, when there is not even a day to compare


def fallback_quantiles(past: np.ndarray, day: int, horizon: int) -> np.ndarray:
    """Last week, or failing that the last day, with logistic errors sized by the daily and weekly changes."""
    load = torch.tensor(past)
    filled = repeat_through_gaps(torch.cat([load, load.new_full((len(load), horizon), torch.nan)], dim=1), day)
    daily, weekly = ((load[:, lag:] - load[:, :-lag]).abs().nanmean(1) for lag in (day, 7 * day))
    error = torch.fmax(daily, weekly)
    error = torch.where(error.isnan(), _UNMEASURED_ERROR * load.abs().nanmean(1), error)
    return (filled[:, -horizon:, None] + error[:, None, None] * torch.logit(LEVELS) / _CHANGE_PER_SCALE).numpy()


def fallback_scores(series: int, day: int, horizon: int, count: int, streams: RandomStreams) -> torch.Tensor:
    copula = Copula(series, horizon)
    copula.autocorrelation = torch.exp(-torch.arange(horizon) / day).repeat(series, 1)
    return copula(count, streams)
