"""Forcing that is known ahead, as regression terms: holidays and covariates."""

import torch
from torch import Tensor

from koopcast.operators.filters import exponential_average
from koopcast.operators.harmonics import Terms, plain_terms

_HALF_LIFE_HOURS = (0.1, 1, 3, 8, 24, 72)
_HINGES = (-1.0, -0.3, 0.3, 1.0, 1.8)  # in standard deviations from the covariate's mean
YEAR_END_DAYS = 14
_YEAR_END_SPANS = ((-11, -8), (-8, 1), (1, 4), (4, 8), (8, YEAR_END_DAYS))  # days from 1 January


def holiday_terms(holiday: Tensor, kinds: Tensor, weekend: Tensor, daily: Terms) -> list[Terms]:
    """One shape for all holidays, and a smaller one for each kind and for the days beside it."""
    weekend = weekend[:, None].to(daily.columns.dtype)
    today, tomorrow, yesterday = ((holiday[:, at, None] == kinds) * (1 - 0.7 * weekend) for at in range(3))
    return [
        plain_terms((holiday[:, :1] != 0) * (1 - weekend), 0.1).times(daily.first(17)),
        plain_terms(today, 0.03).times(daily.first(9)),
        plain_terms(torch.cat([tomorrow, yesterday], dim=1), 0.03).times(daily.first(3)),
    ]


def year_end_terms(new_year: Tensor, weekend: Tensor, daily: Terms) -> Terms:
    """Working days from before Christmas to mid-January, when many are away."""
    spans = [(new_year >= first) & (new_year < stop) & ~weekend for first, stop in _YEAR_END_SPANS]
    return plain_terms(torch.stack(spans, dim=1).to(daily.columns.dtype), 0.025).times(daily.first(5))


def thermal_memory(covariates: Tensor, day: int) -> Tensor:
    """[time, covariate] to [time, covariate, average]: buildings answer to the last hours and days."""
    if not covariates.shape[1]:
        return covariates.new_zeros(*covariates.shape, len(_HALF_LIFE_HOURS))
    averages = [exponential_average(covariates.T, hours * day / 24).T for hours in _HALF_LIFE_HOURS]
    return torch.stack(averages, dim=-1)


def response_terms(memory: Tensor, daily: Terms, modulators: Tensor) -> list[Terms]:
    """A piecewise linear response to each average, which varies with the hour and with `modulators`."""
    averages = memory.flatten(1)
    bent = [(averages - knot if knot > 0 else knot - averages).clamp(min=0) for knot in _HINGES]
    response = plain_terms(torch.cat([averages, *bent], dim=1), 0.06 / memory.shape[1] ** 0.5)
    return [response.times(daily.first(7)), response.times(plain_terms(modulators, 0.3))]


def flag_terms(flags: Tensor, weekend: Tensor, daily: Terms) -> list[Terms]:
    """A daily shape for each 0/1 covariate, which may differ at weekends."""
    return [
        plain_terms(flags * ~weekend[:, None], 0.2).times(daily.first(17)),
        plain_terms(flags * weekend[:, None], 0.1).times(daily.first(9)),
    ]
