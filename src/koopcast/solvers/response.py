"""Fits the persistent modes and the known forcing."""

import torch
from torch import Tensor

from koopcast.data.datamodule import spread_out
from koopcast.data.panel import Panel
from koopcast.operators.ridge import solve_normal
from koopcast.predictors.response import Response

_MOST_ROWS = 30_000
_ROUGH_ROWS = 5_000
_PERSISTENCES = torch.tensor([0.0, 0.3, 0.55, 0.8])  # few, so that series can share their Gram matrices
_SHRINKAGE = 0.5  # the noise's weight against the priors, per unit of its mean size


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
    half_life = min(4 * 365, 2 * panel.steps / day)
    recency = 0.5 ** (age_days / half_life)
    hours_per_row = (panel.steps - day) / len(rows) * 24 / day
    recency *= hours_per_row / recency[-len(rows) // 2 :].mean()
    few = spread_out(0, len(rows), _ROUGH_ROWS)

    left_over = torch.full_like(panel.load, torch.nan)
    for drivers in response.drivers(panel):
        if len(rows) == panel.steps - day:
            columns, prior = response.design(drivers, slice(None))
            today, yesterday = columns[day:], columns[:-day]
        else:
            today, prior = response.design(drivers, rows)
            yesterday = response.design(drivers, rows - day).columns
        now, before = panel.load[drivers.series][:, rows], panel.load[drivers.series][:, rows - day]

        rough = _SharedRidge(today[few], recency[few] * len(rows) / len(few), now[:, few], (0.3 / prior).square())
        weights = rough.solve(now[:, few])
        error, earlier_error = now - weights @ today.T, before - weights @ yesterday.T
        measured = (error * earlier_error).nansum(1) / (earlier_error.square().nansum(1) + 1e-9)
        persistence = _PERSISTENCES[(measured[:, None] - _PERSISTENCES).abs().argmin(1)]
        noise = (error - persistence[:, None] * earlier_error).abs().nanmean(1).nan_to_num(1.0).clamp(min=1e-3)

        settings, group = torch.stack([persistence, noise.log2().round()], 1).unique(dim=0, return_inverse=True)
        for at, (share, noise_exponent) in enumerate(settings.tolist()):
            alike = group == at
            inputs = torch.add(today, yesterday, alpha=-share)
            targets = now[alike] - share * before[alike] if share else now[alike]
            solver = _SharedRidge(inputs, recency, targets, (_SHRINKAGE * 2**noise_exponent / prior).square())
            weights[alike] = solver.solve(targets)
            limit = 1.2 * noise[alike, None]
            for _ in range(3):  # Huber's loss, by refitting to clipped errors
                fitted = weights[alike] @ inputs.T
                weights[alike] = solver.solve(fitted + (targets - fitted).clamp(-limit, limit))

        latest = (now - weights @ today.T)[:, age_days <= 3 * 365]
        weights[:, 0] += latest.nanmedian(1).values.nan_to_num()
        response.weights[drivers.series] = weights
        left_over[drivers.series[:, None], rows] = now - weights @ today.T
    response.tones.fit(left_over, panel.first_step, day)


def expected_drift(panel: Panel) -> float:
    """The slow drift to allow for, as a share of the residual variance. With no seasons, it includes them."""
    return 0.25 if panel.covers_seasons else 1.5


class _SharedRidge:
    """One design for many series. A series with gaps takes their rows out of the shared Gram matrix."""

    def __init__(self, columns: Tensor, weights: Tensor, targets: Tensor, penalty: Tensor) -> None:
        self.weighted, self.penalty = columns * weights[:, None], penalty
        self.gram = self.weighted.T @ columns
        self.own_grams = {}
        for at in targets.isnan().any(1).nonzero()[:, 0].tolist():
            gaps = targets[at].isnan()
            if 2 * gaps.sum() < len(gaps):
                self.own_grams[at] = self.gram - self.weighted[gaps].T @ columns[gaps]
            else:
                self.own_grams[at] = self.weighted[~gaps].T @ columns[~gaps]

    def solve(self, targets: Tensor) -> Tensor:
        """[series, row] to [series, column]."""
        moments = targets.nan_to_num() @ self.weighted
        coefficients = solve_normal(self.gram, moments.T, self.penalty).T.contiguous()
        for at, gram in self.own_grams.items():
            coefficients[at] = solve_normal(gram, moments[at, :, None], self.penalty)[:, 0]
        return coefficients
