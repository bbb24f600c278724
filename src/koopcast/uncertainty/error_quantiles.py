"""Intervals around a point forecast, from its past errors."""

import torch
from torch import Tensor, nn

from koopcast.data.panel import Panel, Windows, sliding
from koopcast.operators.filters import last_known
from koopcast.operators.harmonics import HOUR_BY_SEASON_TERMS, HOUR_TERMS, hour_by_season_terms, outer
from koopcast.operators.ridge import EXCLUDING_PENALTY, solve_normal
from koopcast.uncertainty.levels import LEVELS, MEDIAN

_TINY = 1e-6  # keeps a divisor above zero

# The priors. The shape is that of |error| under Student's t(5), at the upper LEVELS, in mean sizes.
_USUAL_SHAPE = torch.tensor([0.2816, 0.5895, 0.9689, 1.5551, 2.1233, 2.7086, 3.5457])
_USUAL_POWERS = torch.tensor([0.3, 0.15])  # the exponent of the volatility, at near and at far leads
_DAYS_FOR_HALF_TRUST = 30  # with this many held-out days, their errors count as much as the priors
# The prior size is at least this times the training errors', so that a few calm held-out weeks cannot narrow the band.
_LEAST_OVER_TRAINING = 1.15

# The size, by lead.
_NEARBY_LEADS = (0.8, 1.25)  # the size is averaged over the leads between these multiples of the lead
_LEAST_WINDOW_SHARE = 0.4  # the size is extrapolated at leads where less than this share of the windows have an actual
GROWTH_WITH_LEAD = 0.15  # an extrapolated size grows as this power of the lead

# The pattern. Its ridge penalties are in hours of errors.
_PATTERN_TERMS = HOUR_BY_SEASON_TERMS + 1  # the last is the holiday flag
_HOUR_PENALTY = 50.0
_SEASON_PENALTY = 300.0
# Errors above and below the forecast get different patterns only on strong evidence. The penalty on the difference is
# this factor times the penalties above, plus this constant.
_SIDE_PENALTY_FACTOR = 4
_SIDE_PENALTY = 300
_LEAST_PATTERN = 0.3
_LARGEST_ERROR = 8  # in mean sizes, so that one extreme day does not set the pattern
# More rows for the pattern, or more samples for the shape, take longer and do not improve the fit.
_MOST_ROWS = 6_000
_MOST_SAMPLES = 20_000

_VOLATILITY_DAYS = 4
_VOLATILITY_RANGE = (0.33, 5)  # as a multiple of the usual
_LARGEST_POWER = 0.8
_VOLATILITY_FADE_DAYS = (7, 28)  # volatility's effect fades out between these leads: it says nothing of next month


class ErrorQuantiles(nn.Module):
    """error = size(lead) x pattern(hour, season, holiday, sign) x volatility^power x a fixed shape.

    Size and shape come from errors that the fit has not seen. The pattern is only relative, so it also draws on
    training errors, which cover more seasons. Near and far leads each have their own pattern, power and shape, and
    `nearness` blends the two for each lead.
    """

    def __init__(self, series: int, day: int, horizon: int) -> None:
        super().__init__()
        self.day, self.horizon = day, horizon
        near = torch.exp(-torch.arange(horizon) / day)
        self.nearness: Tensor = nn.Buffer(torch.stack([near, 1 - near]), persistent=False)
        self.size: Tensor = nn.Buffer(torch.ones(series, horizon))
        # [series, term, near or far, below or above]
        self.pattern: Tensor = nn.Buffer(torch.zeros(series, _PATTERN_TERMS, 2, 2))
        self.usual_volatility: Tensor = nn.Buffer(torch.ones(series))
        self.power: Tensor = nn.Buffer(torch.zeros(2))
        self.volatility_fades: Tensor = nn.Buffer(torch.tensor(True))
        self.shape: Tensor = nn.Buffer(_USUAL_SHAPE.repeat(series, 2, 1))  # of |error|, at the upper LEVELS

    def forward(self, windows: Windows) -> Tensor:
        """Offsets from the point forecast: [series, origin, lead, level]."""
        size = self._size_after_gap(windows) * self._volatility_factor(windows)
        below, above = (size * side for side in self._sides(windows))
        shape = torch.einsum("sgl,gh->shl", self.shape[windows.series], self.nearness)[:, None]
        middle = torch.zeros_like(below)[..., None]
        return torch.cat([-below[..., None] * shape.flip(-1), middle, above[..., None] * shape], dim=-1)

    def upper_size(self, windows: Windows) -> Tensor:
        """[series, origin, lead]: the mean size of an error above the forecast."""
        return self._size_after_gap(windows) * self._volatility_factor(windows) * self._sides(windows)[1]

    def fit(self, seen: tuple[Windows, Tensor], unseen: tuple[Windows, Tensor]) -> Tensor:
        """Fits on training (`seen`) and held-out (`unseen`) windows, each with its errors [series, origin, lead].

        Returns the held-out errors, divided by their expected sizes.
        """
        windows = unseen[0]
        self._fit_pattern([seen, unseen], windows.panel)
        unseen_days = float(windows.origins[-1] - windows.origins[0] + 1) / self.day
        trust = unseen_days / (unseen_days + _DAYS_FOR_HALF_TRUST)

        def without_pattern(batch: Windows, errors: Tensor) -> Tensor:
            below, above = self._sides(batch)
            return errors / torch.where(errors < 0, below, above)

        seen_errors, unseen_errors = without_pattern(*seen), without_pattern(*unseen)
        self._fit_volatility(windows, unseen_errors, trust)
        steady = unseen_errors / self._volatility_factor(windows)
        held_out, trained = self._size_by_lead(steady), self._size_by_lead(seen_errors)
        prior_size = torch.maximum(held_out, _LEAST_OVER_TRAINING * trained)
        self.size = torch.lerp(prior_size, held_out, trust).clamp(min=_TINY)
        standard = steady / held_out.clamp(min=_TINY)[:, None]
        self._fit_shape(standard, trust)
        return standard

    def _pattern(self, panel: Panel, series: Tensor) -> Tensor:
        """[series, time, near or far, below or above]."""
        terms = _pattern_terms(panel)
        result = terms.new_empty(len(series), panel.steps, 4)
        for place in panel.place[series].unique():
            here = panel.place[series] == place
            result[here] = terms[place] @ self.pattern[series[here]].flatten(2)
        return (1 + result).clamp(min=_LEAST_PATTERN).unflatten(-1, (2, 2))

    def _sides(self, windows: Windows) -> list[Tensor]:
        """The pattern for errors below the forecast, and for errors above it. Each is [series, origin, lead]."""
        first = int(windows.origins.min())
        pattern = self._pattern(windows.panel.span(first, int(windows.origins.max()) + self.horizon), windows.series)
        rows = torch.arange(len(pattern), device=pattern.device)

        def ahead(group: int, side: int) -> Tensor:
            values = pattern[..., group, side].contiguous()
            return sliding(values, rows, windows.origins - first, self.horizon, 1.0) * self.nearness[group]

        return [ahead(0, side) + ahead(1, side) for side in (0, 1)]

    def _fit_pattern(self, batches: list[tuple[Windows, Tensor]], panel: Panel) -> None:
        series = len(self.size)
        # Sum the relative errors that fall on each instant, so that the regression has one row an instant.
        totals, counts = torch.zeros(2, 2, 2, series, panel.steps + self.horizon)
        for windows, errors in batches:
            relative = (errors.abs() / self._size_by_lead(errors).clamp(min=_TINY)[:, None]).clamp(max=_LARGEST_ERROR)
            excess = (relative - relative.nanmean((1, 2), keepdim=True)).nan_to_num()
            columns = (windows.origins[:, None] + torch.arange(self.horizon)).flatten()
            density = float(windows.origins[-1] - windows.origins[0] + 1) / len(windows.origins)
            for side, on_side in enumerate((errors < 0, errors >= 0)):
                for group, nearness in enumerate(self.nearness):
                    weight = on_side * (nearness * density / nearness.sum().clamp(min=_TINY))
                    counts[group, side].index_add_(1, columns, weight.flatten(1))
                    totals[group, side].index_add_(1, columns, (weight * excess).flatten(1))
        stride = max(1, panel.steps // _MOST_ROWS) | 1  # odd, so that the rows cover every hour
        hours_per_row = stride * 24 / self.day
        totals, counts = (both[..., : panel.steps : stride] * hours_per_row for both in (totals, counts))
        terms = _pattern_terms(panel)[:, ::stride]
        penalty = torch.full((_PATTERN_TERMS,), _HOUR_PENALTY)
        penalty[HOUR_TERMS:HOUR_BY_SEASON_TERMS] = _SEASON_PENALTY if panel.covers_seasons else EXCLUDING_PENALTY
        side_penalty = _SIDE_PENALTY_FACTOR * penalty + _SIDE_PENALTY
        for place, design in enumerate(terms):
            total, count = (both[:, :, panel.place == place] for both in (totals, counts))
            common = _weighted_fit(design, total.sum(1), count.sum(1), penalty)[:, None]
            by_side = common + _weighted_fit(design, total - count * (common @ design.T), count, side_penalty)
            self.pattern[panel.place == place] = by_side.permute(2, 3, 0, 1)

    def _size_by_lead(self, errors: Tensor) -> Tensor:
        """Mean absolute error as a smooth, rising function of the lead."""
        leads = torch.arange(1, self.horizon + 1)
        totals, counts = errors.abs().nansum(1), (~errors.isnan()).sum(1).to(errors.dtype)
        low = (_NEARBY_LEADS[0] * leads).ceil().long() - 1
        high = (_NEARBY_LEADS[1] * leads).long().clamp(max=self.horizon)

        def nearby(values: Tensor) -> Tensor:
            running = nn.functional.pad(values.double().cumsum(1), (1, 0))
            return (running[:, high] - running[:, low]).to(errors.dtype)

        size = (nearby(totals) / nearby(counts).clamp(min=1)).cummax(1).values
        reach = (counts >= _LEAST_WINDOW_SHARE * counts.amax(1, keepdim=True)).mul(leads).amax(1, keepdim=True)
        size = torch.where(leads > reach, size.gather(1, reach - 1) * (leads / reach) ** GROWTH_WITH_LEAD, size)
        # A series with no errors to go by is taken to miss by its own standard deviation.
        return torch.where(counts.sum(1, keepdim=True) > 0, size, 1.0)

    def _size_after_gap(self, windows: Windows) -> Tensor:
        """[series, origin, lead]. If the last readings are missing, each lead is counted from the last known one."""
        age = last_known(windows.past(7 * self.day))[1][..., -1:]
        leads = (age + torch.arange(self.horizon, device=age.device)).clamp(max=self.horizon - 1)
        return self.size[windows.series][:, None].expand(-1, age.shape[1], -1).gather(2, leads)

    def _volatility(self, windows: Windows) -> Tensor:
        """Recent change that neither the day nor the week before explains, relative to the season's."""
        span = _VOLATILITY_DAYS * self.day
        past = windows.past(span + (7 + 1) * self.day)
        change = past[..., self.day :] - past[..., : -self.day]
        unexplained = (change[..., -span:] - change[..., :span]).abs().nanmean(-1)
        first = max(int(windows.origins.min()) - self.day, 0)
        pattern = self._pattern(windows.panel.span(first, int(windows.origins.max())), windows.series)
        rows = torch.arange(len(pattern), device=pattern.device)
        season = sliding(pattern[:, :, 0].mean(-1), rows, windows.origins - first - self.day, self.day, 1.0)
        return unexplained / season.mean(-1)

    def _log_volatility(self, windows: Windows) -> Tensor:
        ratio = self._volatility(windows) / self.usual_volatility[windows.series, None]
        return ratio.nan_to_num(1.0).clamp(*_VOLATILITY_RANGE).log()

    def _volatility_factor(self, windows: Windows) -> Tensor:
        return torch.exp(self._log_volatility(windows)[..., None] * (self.power @ self._volatility_reach()))

    def _volatility_reach(self) -> Tensor:
        """[near or far, lead]: how much of each power applies."""
        first, last = _VOLATILITY_FADE_DAYS
        days = torch.arange(self.horizon, device=self.nearness.device) / self.day
        return self.nearness * (1 - self.volatility_fades * ((days - first) / (last - first)).clamp(0, 1))

    def _fit_volatility(self, windows: Windows, errors: Tensor, trust: float) -> None:
        self.usual_volatility = self._volatility(windows).nanmean(1).nan_to_num(1.0).clamp(min=_TINY)
        volatility = self._log_volatility(windows)
        volatility = volatility - volatility.mean(1, keepdim=True)
        relative = errors.abs() / self._size_by_lead(errors).clamp(min=_TINY)[:, None]
        excess = (relative - 1).nan_to_num().clamp(max=_LARGEST_ERROR)
        by_group = excess @ nn.functional.normalize(self._volatility_reach(), p=1, dim=1).T
        slope = (by_group * volatility[..., None]).sum((0, 1)) / (volatility.square().sum() + _TINY)
        self.power = torch.lerp(_USUAL_POWERS, slope.clamp(0, _LARGEST_POWER), trust)

    def _fit_shape(self, standard: Tensor, trust: float) -> None:
        coverage = (2 * LEVELS[MEDIAN + 1 :] - 1).to(standard.dtype)
        near = standard[..., : self.day]
        far = standard[..., self.day :] if self.horizon > 2 * self.day else standard
        for group, errors in enumerate((near, far)):
            sizes = errors.abs().flatten(1)
            stride = max(1, sizes.shape[1] // _MOST_SAMPLES) | 1
            measured = sizes[:, ::stride].nanquantile(coverage, dim=1).T
            measured = torch.where(measured.isnan(), _USUAL_SHAPE, measured)
            # Each series' shape is averaged with the panel's.
            self.shape[:, group] = torch.lerp(_USUAL_SHAPE, (measured + measured.mean(0)) / 2, trust)


def _weighted_fit(design: Tensor, totals: Tensor, counts: Tensor, penalty: Tensor) -> Tensor:
    """Ridge regression of totals / counts [..., time] on one design [time, term], weighted by the counts."""
    gram = (counts @ outer(design, design)).unflatten(-1, (design.shape[1], -1))
    return solve_normal(gram, (totals @ design)[..., None], penalty)[..., 0]


def _pattern_terms(panel: Panel) -> Tensor:
    """[place, time, term]."""
    return torch.cat([hour_by_season_terms(panel.calendar.days), panel.calendar.is_holiday[..., None]], dim=-1)
