"""Forcing that is known ahead, as regression terms: holidays and covariates."""

import torch
from torch import Tensor

from koopcast.operators.filters import exponential_averages
from koopcast.operators.harmonics import Terms, plain_terms

_HALF_LIFE_HOURS = (0.1, 1, 3, 8, 24, 72)  # of each covariate's moving averages
FAST_AVERAGES = 3  # the first of those, which forget within hours
_HINGES = (-1.0, -0.3, 0.3, 1.0, 1.8)  # where the response may bend, in standard deviations from the covariate's mean
YEAR_END_DAYS = 14  # the year-end terms are zero at this many days from 1 January, and beyond
_YEAR_END_SPANS = ((-11, -8), (-8, 1), (1, 4), (4, 8), (8, YEAR_END_DAYS))  # days from 1 January
_HOLIDAY_AT_WEEKEND = 0.7  # the share of a holiday's effect that an ordinary weekend already has

# Each effect has a shape over the day. Its ORDER is the highest daily harmonic in that shape, and its PRIOR is the
# prior standard deviation of the shape's weights.
HOLIDAY_ORDER = 8
_HOLIDAY_PRIOR = 0.1
_KIND_ORDER = 4  # each kind of holiday comes only once a year, so it gets less freedom
_ADJACENT_DAY_ORDER = 1  # for the day before a holiday and the day after
_KIND_PRIOR = 0.03
_YEAR_END_ORDER = 2
_YEAR_END_PRIOR = 0.025
COVARIATE_ORDER = 3
_COVARIATE_PRIOR = 0.04
_MODULATED_PRIOR = 0.3  # as a share of `_COVARIATE_PRIOR`
_FLAG_ORDER = 8
_FLAG_PRIOR = 0.2
_WEEKEND_FLAG_ORDER = 4
_WEEKEND_FLAG_PRIOR = 0.1


def holiday_terms(holiday: Tensor, kinds: Tensor, weekend: Tensor, daily: Terms) -> list[Terms]:
    """One daily shape for all holidays, and smaller shapes for each kind of holiday and the days before and after it.

    `holiday` is [time, 3]: the kind of holiday today, tomorrow and yesterday. `daily` holds the daily harmonics.
    """
    weekend = weekend[:, None].to(daily.columns.dtype)
    today, tomorrow, yesterday = (
        (holiday[:, column, None] == kinds) * (1 - _HOLIDAY_AT_WEEKEND * weekend) for column in range(3)
    )
    return [
        plain_terms((holiday[:, :1] != 0) * (1 - weekend), _HOLIDAY_PRIOR).times(daily.up_to(HOLIDAY_ORDER)),
        plain_terms(today, _KIND_PRIOR).times(daily.up_to(_KIND_ORDER)),
        plain_terms(torch.cat([tomorrow, yesterday], dim=1), _KIND_PRIOR).times(daily.up_to(_ADJACENT_DAY_ORDER)),
    ]


def year_end_terms(new_year: Tensor, weekend: Tensor, daily: Terms) -> Terms:
    """Daily shapes for the working days from before Christmas to mid-January, when many people are away.

    `new_year` is the number of days since the nearest 1 January.
    """
    spans = [(new_year >= first) & (new_year < stop) & ~weekend for first, stop in _YEAR_END_SPANS]
    in_span = plain_terms(torch.stack(spans, dim=1).to(daily.columns.dtype), _YEAR_END_PRIOR)
    return in_span.times(daily.up_to(_YEAR_END_ORDER))


def covariate_averages(covariates: Tensor, day: int) -> Tensor:
    """Moving averages [time, covariate, average] of `covariates` [time, covariate].

    Buildings store heat, so their load responds to the weather of the last hours and days.
    """
    if not covariates.shape[1]:
        return covariates.new_zeros(*covariates.shape, len(_HALF_LIFE_HOURS))
    return exponential_averages(covariates.T, [hours * day / 24 for hours in _HALF_LIFE_HOURS]).permute(2, 0, 1)


def covariate_terms(moving_averages: Tensor, daily: Terms, modulators: Tensor) -> list[Terms]:
    """A piecewise linear response to each moving average, which varies with the hour and with `modulators`."""
    averages = moving_averages.flatten(1)
    hinges = [(averages - knot if knot > 0 else knot - averages).clamp(min=0) for knot in _HINGES]
    response = plain_terms(torch.cat([averages, *hinges], dim=1), _COVARIATE_PRIOR / moving_averages.shape[1] ** 0.5)
    return [response.times(daily.up_to(COVARIATE_ORDER)), response.times(plain_terms(modulators, _MODULATED_PRIOR))]


def flag_terms(flags: Tensor, weekend: Tensor, daily: Terms) -> list[Terms]:
    """A daily shape for each 0/1 covariate on working days, and another at weekends."""
    return [
        plain_terms(flags * ~weekend[:, None], _FLAG_PRIOR).times(daily.up_to(_FLAG_ORDER)),
        plain_terms(flags * weekend[:, None], _WEEKEND_FLAG_PRIOR).times(daily.up_to(_WEEKEND_FLAG_ORDER)),
    ]
