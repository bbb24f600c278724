"""Fits the persistent modes and the known forcing."""

import torch
from torch import Tensor

from koopcast.data.datamodule import spread_out
from koopcast.data.panel import Panel
from koopcast.models.forced_koopman.response import Drivers, Response
from koopcast.operators.harmonics import side_by_side
from koopcast.operators.ridge import solve_normal

_MOST_ROWS = 30_000
_ROUGH_ROWS = 3_000
_PERSISTENCES = torch.tensor([0.0, 0.3, 0.55, 0.8])  # few, so that series can share their Gram matrices
_SHRINKAGE = 0.5  # the noise's weight against the priors, per unit of its mean size


@torch.no_grad()
def solve_response(response: Response, panel: Panel, fitted_steps: int) -> Tensor:
    """Fits on the panel's first `fitted_steps`, and returns the response over all of it."""
    fitted = panel.span(0, fitted_steps)
    response.seasonal.fill_(fitted.covers_seasons)
    response.tones.weights.zero_()
    for drivers in response.drivers(fitted):
        response.weights[drivers.series] = _weights(response, drivers, fitted.load[drivers.series], panel.day)
    values = response(panel)
    response.tones.fit(fitted.load - values[:, :fitted_steps], panel.first_step, panel.day)
    return values + response.tones(panel.first_step, panel.steps)


def _weights(response: Response, drivers: Drivers, load: Tensor, day: int) -> Tensor:
    """Robust ridge regression on day-over-day quasi-differences (Cochrane and Orcutt).

    Weather lasts for days. Subtracting the share of yesterday that persists stops a warm week from being
    taken for the effect of the holiday that fell in it. Older rows count less, as load drifts.
    """
    steps = load.shape[1]
    rows = spread_out(day, steps, _MOST_ROWS)
    age_days, hours_per_row = (steps - rows) / day, (steps - day) / len(rows) * 24 / day
    recency = 0.5 ** (age_days / min(4 * 365, 2 * steps / day))
    recency *= hours_per_row / recency[-len(rows) // 2 :].mean()
    few = spread_out(0, len(rows), _ROUGH_ROWS)
    needed = torch.arange(steps) if len(rows) == steps - day else torch.cat([rows - day, rows])
    everyday = response.everyday_terms(drivers, needed)
    dense, (columns, prior) = (
        len(everyday.prior),
        side_by_side([everyday, response.holiday_terms(drivers.calendar[needed])]),
    )
    today, yesterday = columns[-len(rows) :], columns[: len(rows)]
    now, before = load[:, rows], load[:, rows - day]

    rough = _SharedRidge(today[few], dense, recency[few] * len(rows) / len(few), now[:, few], (0.3 / prior).square())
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
        solver = _SharedRidge(inputs, dense, recency, targets, (_SHRINKAGE * 2**noise_exponent / prior).square())
        weights[alike] = solver.solve(targets)
        limit = 1.2 * noise[alike, None]
        for _ in range(2):  # Huber's loss, by refitting to clipped errors
            fitted = weights[alike] @ inputs.T
            weights[alike] = solver.solve(fitted + (targets - fitted).clamp(-limit, limit))

    latest = (now - weights @ today.T)[:, age_days <= 3 * 365]
    weights[:, 0] += latest.nanmedian(1).values.nan_to_num()
    return weights


def expected_drift(panel: Panel) -> float:
    """The slow drift to allow for, as a share of the residual variance. With no seasons, it includes them."""
    return 0.25 if panel.covers_seasons else 1.5


class _SharedRidge:
    """One design for many series. A series with gaps takes their rows out of the shared Gram matrix."""

    def __init__(self, columns: Tensor, dense: int, weights: Tensor, targets: Tensor, penalty: Tensor) -> None:
        """Columns past the first `dense` are zero in most rows."""
        self.columns, self.weights, self.penalty = columns, weights, penalty
        self.gram = columns.new_zeros(columns.shape[1], columns.shape[1])
        self.gram[:dense, :dense] = (columns[:, :dense] * weights[:, None]).T @ columns[:, :dense]
        rare = columns[:, dense:].any(1)
        self.gram[dense:] = (columns[rare, dense:] * weights[rare, None]).T @ columns[rare]
        self.gram[:dense, dense:] = self.gram[dense:, :dense].T
        self.own_grams = {}
        for at in targets.isnan().any(1).nonzero()[:, 0].tolist():
            gaps = targets[at].isnan()
            if 2 * gaps.sum() < len(gaps):
                self.own_grams[at] = self.gram - self._gram_of(gaps)
            else:
                self.own_grams[at] = self._gram_of(~gaps)

    def solve(self, targets: Tensor) -> Tensor:
        """[series, row] to [series, column]."""
        moments = (targets.nan_to_num() * self.weights) @ self.columns
        coefficients = solve_normal(self.gram, moments.T, self.penalty).T.contiguous()
        for at, gram in self.own_grams.items():
            coefficients[at] = solve_normal(gram, moments[at, :, None], self.penalty)[:, 0]
        return coefficients

    def _gram_of(self, rows: Tensor) -> Tensor:
        return (self.columns[rows] * self.weights[rows, None]).T @ self.columns[rows]
