"""A quick stand-in for the default model's response to weather, so that pretraining can learn how far to trust one."""

import torch
from torch import Tensor

from koopcast.data.panel import Panel
from koopcast.operators.filters import exponential_averages
from koopcast.operators.harmonics import YEAR_DAYS, harmonics, outer
from koopcast.operators.ridge import ridge

_HALF_LIFE_HOURS = (0.3, 2, 8, 36)
_HINGE = 0.5  # in standard deviations
_MIXTURES = 80
_ROWS = 4000
_PERSISTENCE = 0.55  # of the error, from one day to the next
_PENALTY = 10.0


def fitted_effect(panel: Panel, fitted_steps: int, generator: torch.Generator) -> Tensor:
    """[series, time]: the covariates' effect, by a ridge regression on the first `fitted_steps`.

    The panel has one row of covariates, in which a column that is absent is NaN.
    """
    values = panel.covariates[0][:, ~panel.covariates[0, 0].isnan()].T
    values = (values - values.mean(1, keepdim=True)) / (values.std(1, keepdim=True) + 1e-6)
    averages = exponential_averages(values, [hours * panel.day / 24 for hours in _HALF_LIFE_HOURS]).flatten(0, 1).T
    calendar = panel.calendar[0]
    daily, day_off = harmonics(calendar.days, 6, averages.dtype), calendar.day_off[:, None].to(averages.dtype)
    annual = harmonics(calendar.days / YEAR_DAYS, 1, averages.dtype) * (fitted_steps > 330 * panel.day)
    inputs = torch.cat([averages, 1.4 * daily[:, :2], day_off, annual / 2, torch.full_like(day_off, 2)], 1)
    mixing = torch.randn(inputs.shape[1], _MIXTURES, generator=generator) * 1.6 / inputs.shape[1] ** 0.5
    curves = torch.cat([averages, (averages - _HINGE).relu(), (-averages - _HINGE).relu()], 1)
    weather = torch.cat(
        [
            curves,
            outer(curves, daily[:, :2]) / 2,
            outer(curves[:, ::2], daily[:, 2:4]) / 3,
            (inputs @ mixing).tanh() / 2,
        ],
        1,
    )

    rows = torch.randint(panel.day, fitted_steps, (_ROWS,), generator=generator)

    def columns(rows: Tensor) -> Tensor:
        shape = torch.nn.functional.pad(daily[rows], (1, 0), value=1.0)
        terms = [shape, day_off[rows] * shape, outer(annual[rows], shape[:, :5])]
        return torch.cat([weather[rows], 5 * torch.cat(terms, 1)], 1)

    design = columns(rows) - _PERSISTENCE * columns(rows - panel.day)
    targets = (panel.load[:, rows] - _PERSISTENCE * panel.load[:, rows - panel.day]).T.clamp(-4, 4)
    weights = torch.zeros(design.shape[1], len(panel.load))
    for _ in range(2):  # the second pass fills gaps with the first fit, and clips its errors
        errors = (targets - design @ weights).nan_to_num()
        limit = 2.5 * errors.abs().mean(0)
        weights = ridge(design, design @ weights + errors.clamp(-limit * 2, limit * 2), _PENALTY)
    return (weather @ weights[: weather.shape[1]]).T
