"""Fits the response m."""

from collections import defaultdict

import torch
from torch import Tensor

from koopcast.data.panel import Panel
from koopcast.models.datamodule import evenly_spaced
from koopcast.models.forced_koopman.plan import Stage
from koopcast.models.forced_koopman.response import Response, SeriesInputs
from koopcast.operators.harmonics import side_by_side
from koopcast.operators.ridge import normal_solver, weighted_gram

_MOST_ROWS = 30_000  # more add time and nothing else
_ROUGH_ROWS, _ROUGH_NOISE = 3_000, 0.3  # for a first fit, which only measures the noise and its persistence
_PERSISTENCES = torch.tensor([0.0, 0.3, 0.55, 0.8])  # few, so that series can share their Gram matrices
_SHRINKAGE = 0.5  # the noise's weight against the priors, per unit of its mean size
_LEAST_NOISE = 1e-3  # in standard deviations of the load
_HUBER_LIMIT, _HUBER_PASSES = 1.2, 2  # the limit is in mean sizes of the noise
_LONGEST_HALF_LIFE_DAYS = 4 * 365  # of a row's weight; on a short history, twice its length
_LEVEL_DAYS = 3 * 365  # the level is the median over so many
# The least share of z's variance to give the slowest modes. With no seasons fitted, they stand in for those.
_SLOW_SHARE, _SLOW_SHARE_WITHOUT_SEASONS = 0.25, 1.5


@torch.no_grad()
def solve_response(response: Response, panel: Panel, stage: Stage) -> dict[str, Tensor]:
    """Fits on the stage's steps, and returns `Response.with_effects` for the whole panel."""
    fitted = panel.span(0, stage.steps)
    response.seasonal.fill_(stage.seasonal)
    response.tones.weights.zero_()
    for group in response.groups(fitted):
        response.weights[group.series] = _weights(response, group, fitted.load[group.series], panel.day)
    values = response.with_effects(panel)
    response.tones.fit(fitted.load - values["response"][:, : stage.steps], panel.first_step, panel.day)
    return values | {"response": values["response"] + response.tones(panel.first_step, panel.steps)}


def _weights(response: Response, group: SeriesInputs, load: Tensor, day: int) -> Tensor:
    """Robust ridge regression on day-over-day quasi-differences (Cochrane and Orcutt).

    Weather lasts for days. Subtracting the share of yesterday that persists stops a warm week from being
    taken for the effect of the holiday that fell in it. Older rows count less, as load drifts.
    """
    steps = load.shape[1]
    rows = evenly_spaced(day, steps, _MOST_ROWS)
    age_days, hours_per_row = (steps - rows) / day, (steps - day) / len(rows) * 24 / day
    recency = 0.5 ** (age_days / min(_LONGEST_HALF_LIFE_DAYS, 2 * steps / day))
    recency *= hours_per_row / recency[-len(rows) // 2 :].mean()
    few = evenly_spaced(0, len(rows), _ROUGH_ROWS)
    needed = torch.arange(steps) if len(rows) == steps - day else torch.cat([rows - day, rows])
    everyday = response.dense_terms(group, needed)
    columns, prior = side_by_side([everyday, response.rare_day_terms(group.calendar[needed])])
    dense = len(everyday.prior)
    today, yesterday = columns[-len(rows) :], columns[: len(rows)]
    now, before = load[:, rows], load[:, rows - day]

    rough = _SharedRidge(
        today[few], dense, recency[few] * len(rows) / len(few), now[:, few], (_ROUGH_NOISE / prior).square()
    )
    weights = rough.solve(now[:, few])
    error, earlier_error = now - weights @ today.T, before - weights @ yesterday.T
    measured = (error * earlier_error).nansum(1) / (earlier_error.square().nansum(1) + 1e-9)
    persistence = _PERSISTENCES[(measured[:, None] - _PERSISTENCES).abs().argmin(1)]
    noise = (error - persistence[:, None] * earlier_error).abs().nanmean(1).nan_to_num(1.0).clamp(min=_LEAST_NOISE)

    settings, setting_of = torch.stack([persistence, noise.log2().round()], 1).unique(dim=0, return_inverse=True)
    for at, (share, noise_exponent) in enumerate(settings.tolist()):
        alike = setting_of == at
        inputs = torch.add(today, yesterday, alpha=-share)
        targets = now[alike] - share * before[alike] if share else now[alike]
        solver = _SharedRidge(inputs, dense, recency, targets, (_SHRINKAGE * 2**noise_exponent / prior).square())
        weights[alike] = solver.solve(targets, _HUBER_LIMIT * noise[alike, None])

    latest = (now - weights @ today.T)[:, age_days <= _LEVEL_DAYS]
    weights[:, 0] += latest.nanmedian(1).values.nan_to_num()
    return weights


def slow_variance_share(stage: Stage) -> float:
    return _SLOW_SHARE if stage.seasonal else _SLOW_SHARE_WITHOUT_SEASONS


class _SharedRidge:
    """One design for many series. A series with gaps takes their rows out of the shared Gram matrix."""

    def __init__(self, columns: Tensor, dense: int, weights: Tensor, targets: Tensor, penalty: Tensor) -> None:
        """Columns past the first `dense` are zero in most rows."""
        self.columns, self.weights = columns, weights
        gram = columns.new_zeros(columns.shape[1], columns.shape[1])
        gram[:dense, :dense] = weighted_gram(columns[:, :dense], weights)
        rare = columns[:, dense:].any(1)
        gram[dense:] = (columns[rare, dense:] * weights[rare, None]).T @ columns[rare]
        gram[:dense, dense:] = gram[dense:, :dense].T
        # Series with the same gaps share a solver too.
        self.gram, self.penalty, self.gaps = gram, penalty, targets.isnan()
        self.alike: dict[bytes, list[int]] = defaultdict(list)
        for at, gaps in enumerate(self.gaps.numpy()):
            self.alike[gaps.tobytes()].append(at)

    def solve(self, targets: Tensor, huber_limit: Tensor | None = None) -> Tensor:
        """[series, row] to [series, column]. With a limit for each series, it minimises Huber's loss."""
        coefficients = targets.new_empty(len(targets), len(self.gram))
        for series in self.alike.values():
            solver = normal_solver(self._without(self.gram, self.gaps[series[0]]), self.penalty)
            wanted = targets[series]
            for passes_left in range(0 if huber_limit is None else _HUBER_PASSES, -1, -1):
                coefficients[series] = solver(((wanted.nan_to_num() * self.weights) @ self.columns).T).T
                if huber_limit is not None and passes_left:  # the next pass fits the errors as clipped
                    fitted, limit = coefficients[series] @ self.columns.T, huber_limit[series]
                    wanted = fitted + (targets[series] - fitted).clamp(-limit, limit)
        return coefficients

    def _without(self, gram: Tensor, gaps: Tensor) -> Tensor:
        if 2 * gaps.sum() < len(gaps):
            return gram - weighted_gram(self.columns[gaps], self.weights[gaps])
        return weighted_gram(self.columns[~gaps], self.weights[~gaps])
