"""Fits the hourly regression, on forecasts from every day of the history."""

from dataclasses import replace

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import GOLDEN_FRACTION, Panel, Windows
from koopcast.models.forced_koopman.hourly_regression import PAST_DAYS, HourlyRegression, groups_of, regression_terms
from koopcast.operators.ridge import solve_normal

_MOST_DAYS = 4 * 365  # older days count too little to be worth their time
_HALF_LIFE_DAYS = 700
# Most origins are at the time of day when the history ends, as the user's are likely to be. The others pass through all
# times of day, so that the weights hold there too.
_DAYS_PER_MOVING_ORIGIN = 3
_MOVING_WEIGHT = 0.15
_NEXT_HOUR_SHARE = 0.5  # each hour's regression also learns from the hours beside it
# The ridge penalty, in days, for each unit of the baseline's mean error. It draws each hour's weights towards those
# of a regression on all the hours, which has this many times the penalty.
_PENALTY, _POOLED_PENALTY_FACTOR = 2.0, 9
_HUBER_LIMITS = (4.0, 2.0)  # for each pass, in mean sizes of the errors before it
_LEAST_SIZE = 1e-3  # in standard deviations of the load


@torch.no_grad()
def solve_hourly(regression: HourlyRegression, panel: Panel, stops: list[int]) -> list[Tensor]:
    """For each of the `stops`, the weights that the readings before that column give. The panel is a prepared one."""
    day, hour, groups = panel.day, panel.day // 24, regression.weights.shape[1]
    fixed = torch.arange(panel.steps - day, PAST_DAYS * day, -day)[:_MOST_DAYS]
    moving = fixed[::_DAYS_PER_MOVING_ORIGIN]
    moving = moving - (torch.arange(len(moving)) * GOLDEN_FRACTION % 1 * day).long()
    origins = torch.cat([fixed, moving])
    weights = 0.5 ** ((panel.steps - origins) / day / _HALF_LIFE_DAYS)
    weights[len(fixed) :] *= _MOVING_WEIGHT
    # One lead in each hour, at a step that varies with the origin.
    rows, hours = torch.arange(len(origins))[:, None], torch.arange(groups)
    leads = hours * hour + (rows + hours) % hour
    solved = []
    for series in range(len(panel.load)):
        days = LocalDays(Windows(_one_series(panel, series), torch.tensor([0]), origins, groups * hour), leads)
        terms, baseline = regression_terms(days)
        errors = days.at_targets(days.windows.panel.load, torch.nan) - baseline
        # [group, origin, ...]. Each origin has one target in each group, except at a clock change.
        columns, targets = (
            terms.new_zeros(groups, len(origins), terms.shape[2] + 1),
            torch.full((groups, len(origins)), panel.steps),
        )
        columns[groups_of(days), rows] = torch.cat([terms, errors.nan_to_num()[..., None]], -1)
        targets[groups_of(days), rows] = (origins[:, None] + leads).masked_fill(errors.isnan(), panel.steps)
        solved.append(_robust_weights(columns, [weights * (targets < stop) for stop in stops]))
    return [torch.stack(by_series) for by_series in zip(*solved, strict=True)]


def _one_series(panel: Panel, series: int) -> Panel:
    row, place = slice(series, series + 1), int(panel.place[series])
    derived = {
        name: signal[row] if len(signal) == len(panel.load) else signal for name, signal in panel.derived.items()
    }
    calendar = panel.calendar[place : place + 1]
    return replace(panel, load=panel.load[row], calendar=calendar, place=panel.place[row] * 0, derived=derived)


def _robust_weights(columns: Tensor, row_weights: list[Tensor]) -> list[Tensor]:
    """Regresses the last of the `columns` [group, origin, column] on the others, once for each set of row weights.

    Each set holds the rows of the one before. Only the rows that it adds are multiplied out again.
    """
    first, errors = row_weights[0], columns[..., -1]
    penalty = _PENALTY * _mean_size(errors, first)
    for limit in _HUBER_LIMITS:
        huber = 1 / (errors.abs() / (limit * _mean_size(errors, first))).clamp(min=1)
        sums = (columns * (first * huber)[..., None]).mT @ columns
        solutions = [_pooled_ridge(sums, penalty)]
        errors = columns[..., -1] - (solutions[0][:, None] @ columns[..., :-1].mT)[:, 0]
    for weights in row_weights[1:]:
        added = ((weights - first) > 0).any(0)
        new = columns[:, added]
        solutions.append(_pooled_ridge(sums + (new * ((weights - first) * huber)[:, added, None]).mT @ new, penalty))
    return solutions


def _mean_size(errors: Tensor, weights: Tensor) -> float:
    return max(float((errors.abs() * weights).sum() / (weights.sum() + 1e-9)), _LEAST_SIZE)


def _pooled_ridge(sums: Tensor, penalty: float) -> Tensor:
    """[group, term], from each group's sums of products [group, column, column]."""
    by_day = sums.unflatten(0, (-1, 24))
    pooled = by_day.sum(1, keepdim=True)
    prior = solve_normal(pooled[..., :-1, :-1], pooled[..., :-1, -1:], _POOLED_PENALTY_FACTOR * penalty)
    near = by_day + _NEXT_HOUR_SHARE * (by_day.roll(1, 1) + by_day.roll(-1, 1))
    return solve_normal(near[..., :-1, :-1], near[..., :-1, -1:] + penalty * prior, penalty).flatten(0, 1)[..., 0]
