"""The transient operator, which forecasts the load's deviation at every lead from its recent values."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.operators.delay import block_means, phase_means
from koopcast.operators.filters import fast_fft_size
from koopcast.operators.ridge import solve_normal

# The delay coordinates are the means between consecutive lags in these two lists, and the mean cycles below.
_STEP_EDGES = [0, 1, 2, 3, 4, 6, 9, 18]
_HOUR_EDGES = [*range(29), *range(30, 52, 2), 60, 72, 96, 120, 144, 156, 164, 168, 172, 192, 336, 672, 1344]
_MEAN_SHAPES = ((1, 48, 3), (1, 48, 12), (7, 42, 4))  # (days in the cycle, most bins, half-life in cycles)

# The modes, by their lifetimes in hours. A higher sharpness allows finer detail within the day or the week.
_DECAY_HOURS = (0.5, 3, 12, 48, 168, 1500)
_SMOOTH_DECAY_HOURS = (4, 24)
_DAILY_SHAPE_HOURS = (24, 72, 240, 1500)
_DAILY_SHARPNESSES = (1, 4, 16)
_WEEKLY_SHAPE_HOURS = 1000
_WEEKLY_SHARPNESS = 100

_SLOW_LEVEL = len(_DECAY_HOURS)  # the row of the slowest decay in `mode_covariances`
_SLOW_SHAPES = slice(-1 - len(_DAILY_SHARPNESSES), -1)  # the rows of the slowest daily shapes
_SLOW_SHAPE_SHARE = 0.05  # the minimum variance of those shapes, as a share of the slowest decay's minimum

_FIRST_VARIANCE = 0.05  # at the start, the modes share a variance of about 1 equally
_FITTED_DAYS = 3 * 365  # older history is ignored
_ALL_SERIES = slice(None)
_JITTER = 1e-6  # keeps covariance matrices invertible, and the periodogram positive
_SERIES_AT_ONCE = 16  # series whose covariance matrices are held in memory together
_FEW_WINDOWS = 16  # up to this many windows, `apply_to` does not build the operator's matrix
_LEAST_GROUP_SIZE = 4  # series that share their variances, on average, for one solve for each group to pay
_GROUPING_PASSES = 10
_FEWER_FOR_GROUPS = 3  # a fit in groups needs only rough shares, so it makes this many times fewer iterations


class _Solved(NamedTuple):
    matrices: Tensor  # [group, coordinate, lead]
    group: Tensor  # [series]


class TransientOperator(nn.Module):
    """The best linear forecast of a sum of decaying modes, each driven by its own white noise.

    Mode k has autocovariance `variances[k] * mode_covariances[k]`. With delay coordinates x and future y,
    the forecast is Cov(y, x) Cov(x, x)^-1 x. About twenty variances fix the whole operator, so three weeks
    of data suffice, and the horizon may be longer than any window seen.
    """

    def __init__(self, series: int, day: int, context: int, horizon: int) -> None:
        super().__init__()
        self.day = day
        basis, state_moments, lead_moments = _moments(day, context, horizon)
        self.basis: Tensor = nn.Buffer(basis, persistent=False)
        self.state_moments: Tensor = nn.Buffer(state_moments, persistent=False)
        self.lead_moments: Tensor = nn.Buffer(lead_moments, persistent=False)
        self.variances = nn.Parameter(torch.full((series, len(state_moments)), _FIRST_VARIANCE))
        self._solved: _Solved | None = None  # cached by `fit`, because fitting uses it often; not saved

    def coordinates(self, past: Tensor) -> Tensor:
        """The delay coordinates x of `past` [..., context]: [..., coordinate].

        They are means over short spans of the last day and over longer spans before it, and the mean shapes of the day
        and the week.
        """
        return past @ self.basis

    def matrix(self) -> Tensor:
        """The operator Cov(x, x)^-1 Cov(x, y): [series, coordinate, lead]."""
        if self._solved is not None and not torch.is_grad_enabled():
            return self._solved.matrices[self._solved.group]
        return self._matrices(_ALL_SERIES)

    def apply_to(self, coordinates: Tensor, series: Tensor | slice = _ALL_SERIES, horizon: int | None = None) -> Tensor:
        """The forecast [series, window, lead] from delay coordinates [series, window, coordinate]."""
        if not (self.variances.requires_grad and torch.is_grad_enabled()) and (shared := self._shared(horizon)):
            forecast = coordinates.new_empty(*coordinates.shape[:2], shared.matrices[..., :horizon].shape[2])
            for group, matrix in enumerate(shared.matrices):
                is_member = shared.group[series] == group
                forecast[is_member] = coordinates[is_member] @ matrix[:, :horizon]
            return forecast
        if self._solved is not None or coordinates.shape[1] > _FEW_WINDOWS:
            return coordinates @ self.matrix()[series, :, :horizon]
        # With few windows, one solve for each window is cheaper than one solve for each lead.
        solved = (
            solve_normal(gram, coordinates[rows].mT.double(), _JITTER).mT @ moment
            for rows, gram, moment in self._systems(series, horizon)
        )
        return torch.cat(list(solved)).to(coordinates.dtype)

    def forward(self, past: Tensor) -> Tensor:
        """The forecast [series, window, lead] from the past deviation [series, window, context]."""
        return self.apply_to(self.coordinates(past))

    def _matrices(self, series: Tensor | slice, horizon: int | None = None) -> Tensor:
        solved = [solve_normal(gram, moment, _JITTER) for _, gram, moment in self._systems(series, horizon)]
        return torch.cat(solved).to(self.basis.dtype)

    def _shared(self, horizon: int | None = None) -> _Solved | None:
        """The operators of the groups of series that have the same variances. None if few series share theirs."""
        distinct, group = self.variances.detach().unique(dim=0, return_inverse=True)
        if _LEAST_GROUP_SIZE * len(distinct) > len(group):
            return None
        members = torch.zeros_like(group[: len(distinct)]).scatter(0, group, torch.arange(len(group)).to(group))
        return self._solved or _Solved(self._matrices(members, horizon), group)

    def _systems(
        self, series: Tensor | slice = _ALL_SERIES, horizon: int | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yields a slice of the chosen series, and their Cov(x, x) and Cov(x, y), for a few series at a time."""
        chosen = self.variances[series]
        state_moments = self.state_moments.double()
        lead_moments = self.lead_moments[..., :horizon].double()
        for first in range(0, len(chosen), _SERIES_AT_ONCE):
            rows = slice(first, first + _SERIES_AT_ONCE)
            variances = chosen[rows].double()
            yield rows, torch.tensordot(variances, state_moments, 1), torch.tensordot(variances, lead_moments, 1)

    @torch.no_grad()
    def fit(self, deviation: Tensor, slow_share: float = 0.0, iterations: int = 60, groups: int | None = None) -> None:
        """Fits the variances to `deviation` [series, time], by multiplicative updates of Whittle's likelihood.

        Residuals of a fit understate the slow change that the future will hold, so the slowest modes
        get at least the share `slow_share` of the variance. With `groups`, series with like variances share them, so
        that a large panel needs only that many solves.
        """
        deviation = deviation[:, -_FITTED_DAYS * self.day :].double()
        steps = deviation.shape[1]
        lags = torch.arange(steps, device=deviation.device)
        tapered = mode_covariances(lags * 24 / self.day) * (1 - lags / steps)
        # Each mode's expected periodogram, which includes the spectral leakage of a short record.
        spectra = (2 * torch.fft.rfft(tapered).real - tapered[:, :1]).clamp(min=1e-12)
        power = torch.fft.rfft(deviation).abs().square() / steps + _JITTER
        variances = torch.full_like(self.variances, _FIRST_VARIANCE, dtype=torch.float64)
        for _ in range(iterations if groups is None else iterations // _FEWER_FOR_GROUPS):
            precision = 1 / (variances @ spectra)
            variances = variances * ((power * precision.square()) @ spectra.T) / (precision @ spectra.T)
        least_shares = torch.zeros_like(variances[0])
        least_shares[_SLOW_LEVEL], least_shares[_SLOW_SHAPES] = slow_share, _SLOW_SHAPE_SHARE * slow_share
        variances = variances.maximum(deviation.square().mean(1, keepdim=True) * least_shares + 1e-12)
        self.variances.copy_(variances if groups is None else _group_means(variances, groups))
        self._solved = None  # or the result of an earlier fit would be used
        self._solved = self._shared() or _Solved(self._matrices(_ALL_SERIES), torch.arange(len(variances)))


def _group_means(variances: Tensor, groups: int) -> Tensor:
    """[series, mode]: the mean shares of the variance in each series' group, by k-means on the shares' roots."""
    shares = variances / variances.sum(1, keepdim=True)
    points = shares.sqrt()
    centres = points[shares[:, 0].argsort()[torch.linspace(0, len(points) - 1, groups).long()]]
    for _ in range(_GROUPING_PASSES):
        is_member = nn.functional.one_hot(torch.cdist(points, centres).argmin(1), groups).to(points)
        weights = (is_member / is_member.sum(0).clamp(min=1)).T
        centres = weights @ points
    return is_member @ (weights @ shares)


def mode_covariances(hours: Tensor) -> Tensor:
    """Each mode's autocovariance at lags of `hours`: [mode, lag].

    The modes are white noise, decays that last from hours to months, and decaying daily and weekly shapes.
    """
    hours = hours.abs().double()
    daily, weekly = (2 * torch.sin(math.pi * hours / period).square() for period in (24, 168))
    covariances = torch.stack(
        [
            (hours == 0).double(),
            *(torch.exp(-hours / life) for life in _DECAY_HOURS),
            *((1 + hours / life) * torch.exp(-hours / life) for life in _SMOOTH_DECAY_HOURS),
            *(torch.exp(-hours / life - sharp * daily) for life in _DAILY_SHAPE_HOURS for sharp in _DAILY_SHARPNESSES),
            torch.exp(-hours / _WEEKLY_SHAPE_HOURS - _WEEKLY_SHARPNESS * weekly),
        ]
    )
    return covariances * (covariances > 1e-30)  # subnormal numbers are slow


@lru_cache(maxsize=4)
def _moments(day: int, context: int, horizon: int) -> tuple[Tensor, Tensor, Tensor]:
    """The delay basis, and each mode's Cov(x, x) and Cov(x, y)."""
    hour = day // 24
    edges = [*_STEP_EDGES, *(hour * edge for edge in _HOUR_EDGES)]
    shapes = [(days * day, min(days * day, bins), half_life) for days, bins, half_life in _MEAN_SHAPES]
    basis = torch.cat([block_means(edges, context), *(phase_means(*shape, context) for shape in shapes)], dim=1)

    size = fast_fft_size(2 * (context + horizon))
    lags = torch.arange(size)
    basis_spectrum = torch.fft.rfft(basis.T.double(), size)
    state_moments, lead_moments = [], []
    for covariance in mode_covariances(torch.minimum(lags, size - lags) / hour):
        covariance_with_steps = torch.fft.irfft(basis_spectrum * torch.fft.rfft(covariance))
        state_moments.append(covariance_with_steps[:, :context] @ basis.double())
        lead_moments.append(covariance_with_steps[:, context : context + horizon].clone())
    return basis, torch.stack(state_moments).contiguous(), torch.stack(lead_moments).contiguous()
