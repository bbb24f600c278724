"""Fits the response m."""

from collections import defaultdict

import torch
from torch import Tensor

from koopcast.data.panel import Panel
from koopcast.models.datamodule import evenly_spaced
from koopcast.models.forced_koopman.plan import Stage
from koopcast.models.forced_koopman.response import Response, SeriesInputs
from koopcast.operators.harmonics import concatenate_terms
from koopcast.operators.ridge import normal_solver, weighted_gram

_MOST_ROWS = 20_000  # more rows take longer and do not improve the fit
_MOST_FIRST_ROWS = 7_000  # in a solve that only serves to choose settings, and to start the online state
# A first, rough fit only measures the noise and its persistence from one day to the next.
_ROUGH_ROWS = 3_000
_ROUGH_NOISE = 0.3  # the noise that it assumes, in standard deviations of the load
_PERSISTENCES = torch.tensor([0.0, 0.3, 0.55, 0.8])  # a short list, so that series can share their Gram matrices
_SHRINKAGE = 0.5  # a term's ridge penalty is (this * the noise's mean size / the term's prior) squared
_LEAST_NOISE = 1e-3  # in standard deviations of the load
_HUBER_LIMIT = 1.0  # errors are clipped at this many mean sizes of the noise
_HUBER_PASSES = 2  # the number of refits with clipped errors
_LONGEST_HALF_LIFE_DAYS = 4 * 365  # of a row's weight; a short history uses twice its own length
_LEVEL_DAYS = 3 * 365  # the constant is set so that the median error over this many of the latest days is zero
# The least share of z's variance that the slowest modes get. With no seasons fitted, they must follow the seasons too.
_SLOW_SHARE = 0.25
_SLOW_SHARE_WITHOUT_SEASONS = 1.5


@torch.no_grad()
def solve_response(response: Response, panel: Panel, stage: Stage) -> dict[str, Tensor]:
    """Fits on the stage's steps, and returns `Response.with_effects` for the whole panel."""
    fitted = panel.span(0, stage.steps)
    response.seasonal.fill_(stage.seasonal)
    response.tones.weights.zero_()
    most_rows = _MOST_ROWS if stage.steps == panel.steps else _MOST_FIRST_ROWS
    for group in response.groups(fitted):
        response.weights[group.series] = _weights(response, group, fitted.load[group.series], panel.day, most_rows)
    values = response.with_effects(panel)
    response.tones.fit(fitted.load - values["response"][:, : stage.steps], panel.first_step, panel.day)
    return values | {"response": values["response"] + response.tones(panel.first_step, panel.steps)}


def _weights(response: Response, group: SeriesInputs, load: Tensor, day: int, most_rows: int) -> Tensor:
    """[series, term], by robust ridge regression on day-over-day quasi-differences (Cochrane and Orcutt).

    Weather lasts for days. Subtracting the share of yesterday that persists stops a warm week from being
    taken for the effect of the holiday that fell in it. Older rows count less, as load drifts.
    """
    steps = load.shape[1]
    rows = evenly_spaced(day, steps, most_rows)
    age_days, hours_per_row = (steps - rows) / day, (steps - day) / len(rows) * 24 / day
    recency = 0.5 ** (age_days / min(_LONGEST_HALF_LIFE_DAYS, 2 * steps / day))
    recency *= hours_per_row / recency[-len(rows) // 2 :].mean()
    rough_rows = evenly_spaced(0, len(rows), _ROUGH_ROWS)
    needed = torch.arange(steps) if len(rows) == steps - day else torch.cat([rows - day, rows])
    everyday = response.dense_terms(group, needed)
    columns, prior, _ = concatenate_terms([everyday, response.rare_day_terms(group.calendar[needed])])
    dense = len(everyday.prior)
    today, yesterday = columns[-len(rows) :], columns[: len(rows)]
    now, before = load[:, rows], load[:, rows - day]

    # The rough fit gives each series' persistence, and the size of its noise.
    rough = _SharedRidge(
        today[rough_rows],
        dense,
        recency[rough_rows] * len(rows) / len(rough_rows),
        now[:, rough_rows],
        (_ROUGH_NOISE / prior).square(),
    )
    weights = rough.solve(now[:, rough_rows])
    error, earlier_error = now - weights @ today.T, before - weights @ yesterday.T
    measured = (error * earlier_error).nansum(1) / (earlier_error.square().nansum(1) + 1e-9)
    persistence = _PERSISTENCES[(measured[:, None] - _PERSISTENCES).abs().argmin(1)]
    noise = (error - persistence[:, None] * earlier_error).abs().nanmean(1).nan_to_num(1.0).clamp(min=_LEAST_NOISE)

    # Series with the same persistence and about the same noise share one solver.
    settings, setting_of = torch.stack([persistence, noise.log2().round()], 1).unique(dim=0, return_inverse=True)
    for setting, (share, noise_exponent) in enumerate(settings.tolist()):
        alike = setting_of == setting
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
    """Ridge regression of many series on the same columns. A series' gaps are taken out of the shared Gram matrix."""

    def __init__(self, columns: Tensor, dense: int, weights: Tensor, targets: Tensor, penalty: Tensor) -> None:
        """Columns past the first `dense` are zero in most rows."""
        self.columns, self.weights = columns, weights
        gram = columns.new_zeros(columns.shape[1], columns.shape[1])
        gram[:dense, :dense] = weighted_gram(columns[:, :dense], weights)
        rare = columns[:, dense:].any(1)
        gram[dense:] = (columns[rare, dense:] * weights[rare, None]).T @ columns[rare]
        gram[:dense, dense:] = gram[dense:, :dense].T
        self.gram, self.penalty, self.gaps = gram, penalty, targets.isnan()
        # Series with the same gaps share a solver too.
        self.series_by_gaps: dict[bytes, list[int]] = defaultdict(list)
        for series, gaps in enumerate(self.gaps.numpy()):
            self.series_by_gaps[gaps.tobytes()].append(series)

    def solve(self, targets: Tensor, huber_limit: Tensor | None = None) -> Tensor:
        """[series, row] to [series, column]. With a limit for each series, it minimises Huber's loss."""
        coefficients = targets.new_empty(len(targets), len(self.gram))
        for series in self.series_by_gaps.values():
            solver = normal_solver(self._gram_without(self.gaps[series[0]]), self.penalty)
            clipped_targets = targets[series]
            for passes_left in range(0 if huber_limit is None else _HUBER_PASSES, -1, -1):
                coefficients[series] = solver(((clipped_targets.nan_to_num() * self.weights) @ self.columns).T).T
                if huber_limit is not None and passes_left:  # the next pass fits the errors as clipped
                    fitted, limit = coefficients[series] @ self.columns.T, huber_limit[series]
                    clipped_targets = fitted + (targets[series] - fitted).clamp(-limit, limit)
        return coefficients

    def _gram_without(self, gaps: Tensor) -> Tensor:
        """The Gram matrix of the known rows. It is found from the gaps or from the known rows, whichever are fewer."""
        if 2 * gaps.sum() < len(gaps):
            return self.gram - weighted_gram(self.columns[gaps], self.weights[gaps])
        return weighted_gram(self.columns[~gaps], self.weights[~gaps])
