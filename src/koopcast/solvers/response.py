"""Fits the persistent modes and the known forcing."""

import torch
from torch import Tensor

from koopcast.data.datamodule import spread_out
from koopcast.data.panel import Panel
from koopcast.operators.ridge import ridge, solve_normal
from koopcast.predictors.response import Response

_MOST_ROWS = 30_000
_VALUES_AT_ONCE = 16_000_000
_SHRINKAGE = 0.4  # the noise's weight against the priors, in units of its standard deviation


@torch.no_grad()
def solve_response(response: Response, panel: Panel) -> None:
    """Robust ridge regression on day-over-day quasi-differences (Cochrane and Orcutt).

    Weather lasts for days. Subtracting the share of yesterday that persists stops a warm week from being
    taken for the effect of the holiday that fell in it. Older rows count less, as load drifts.
    """
    day = panel.day
    response.seasonal.fill_(panel.covers_seasons)
    rows = spread_out(day, panel.steps, _MOST_ROWS)
    age_days = (panel.steps - rows) / day
    half_life = min(4 * 365, panel.steps / day * (2 if panel.covers_seasons else 0.5))
    recency = 0.5 ** (age_days / half_life)
    hours_per_row = (panel.steps - day) / len(rows) * 24 / day
    recency *= hours_per_row / recency[-len(rows) // 2 :].mean()

    for drivers in response.drivers(panel):
        if len(rows) == panel.steps - day:
            columns, prior = response.design(drivers, slice(None))
            today, yesterday = columns[day:], columns[:-day]
        else:
            today, prior = response.design(drivers, rows)
            yesterday = response.design(drivers, rows - day).columns
        gram = (today * recency[:, None]).T @ today
        for series in drivers.series.split(max(_VALUES_AT_ONCE // today.numel(), 1)):
            now, before = panel.load[series][:, rows], panel.load[series][:, rows - day]
            weights = _rough_fit(today, now, recency, gram, prior)
            error, earlier_error = now - weights @ today.T, before - weights @ yesterday.T
            persistence = (error * earlier_error).nansum(1) / (earlier_error.square().nansum(1) + 1e-9)
            persistence = persistence.clamp(0, 0.8)[:, None]

            size = (error - persistence * earlier_error).abs()
            typical = size.nanmean(1, keepdim=True).nan_to_num(1.0).clamp(min=1e-3)
            # One step of reweighting towards least absolute error. A row with no yesterday stands alone.
            robust = (typical / size.clamp(min=0.7 * typical)).nan_to_num(0.3) * ~now.isnan() * recency
            persistence = persistence * ~before.isnan()
            inputs = torch.addcmul(today, -persistence[..., None], yesterday)
            targets = (now - persistence * before.nan_to_num()).nan_to_num()
            penalty = (_SHRINKAGE * 1.3 * typical / prior).square()
            weights = ridge(inputs, targets[..., None], penalty, robust)[..., 0]

            latest = (now - weights @ today.T)[:, age_days <= 3 * 365]
            weights[:, 0] += latest.nanmedian(1).values.nan_to_num()
            response.weights[series] = weights


def _rough_fit(columns: Tensor, load: Tensor, recency: Tensor, gram: Tensor, prior: Tensor) -> Tensor:
    """Plain ridge. Series without gaps share one Gram matrix; the others take their gaps' rows out of it."""
    penalty = (0.3 / prior).square()
    moments = (load.nan_to_num() * recency) @ columns
    weights = solve_normal(gram, moments.T, penalty).T.contiguous()
    for at in load.isnan().any(1).nonzero()[:, 0]:
        gaps = load[at].isnan()
        lost = (columns[gaps] * recency[gaps, None]).T @ columns[gaps]
        weights[at] = solve_normal(gram - lost, moments[at, :, None], penalty)[:, 0]
    return weights
