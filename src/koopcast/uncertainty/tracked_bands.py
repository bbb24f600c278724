"""Widens or narrows a model's own intervals, so that they hold what they should of its recent errors."""

import torch
from torch import Tensor, nn

from koopcast.uncertainty.levels import BAND, LEVELS
from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch, knot_shares

_COVERAGE = float(LEVELS[BAND[1]] - LEVELS[BAND[0]])
_LOG_FACTORS = torch.arange(-4, 4.1, 0.25)  # the factors on the band whose coverage is counted
_SLOW_DAYS = torch.tensor([12, 12, 12, 12, 20, 35, 50])  # half-lives by knot; long leads give less evidence a day
_FAST_DAYS = 2.5
# In days of evidence: that the panel's bands are right, that a series' are like the panel's, and that the last days
# are like the weeks before.
_PANEL_PRIOR_DAYS, _OWN_PRIOR_DAYS, _FAST_PRIOR_DAYS = 1, 3, 1
_FAST_POWER = 0.5  # a rough few days are followed by only somewhat rougher ones
_LARGEST_ERROR = 4  # in half-widths, so that one wild day does not set the band
_TINY = 1e-9


def in_half_widths(errors: Tensor, offsets: Tensor) -> Tensor:
    """The size of each error, where 1 is at the edge of the 80% band. `offsets` is [..., level]."""
    return errors.abs() / torch.where(errors < 0, -offsets[..., BAND[0]], offsets[..., BAND[1]]).clamp(min=_TINY)


class TrackedBands(nn.Module):
    """The factor is the one that would have held 80% over the last weeks, times how rough the last days were."""

    def __init__(self, series: int) -> None:
        super().__init__()
        # The errors that each factor would have held; then their sizes, and the days of evidence.
        self.slow: Tensor = nn.Buffer(torch.zeros(series, len(KNOT_HOURS), len(_LOG_FACTORS) + 2))
        self.fast: Tensor = nn.Buffer(torch.zeros(series, len(KNOT_HOURS), 2))

    def forward(self, lead_hours: Tensor) -> Tensor:
        """The factor on the intervals: [series, lead]."""
        return (self.log_factors() @ knot_shares(lead_hours).T).exp()

    def log_factors(self) -> Tensor:
        """[series, knot]."""
        logs, days = _LOG_FACTORS.to(self.slow), self.slow[..., -1]
        held = self.slow[..., :-2] / (days[..., None] + _TINY)
        above = (held < _COVERAGE).sum(-1, keepdim=True).clamp(1, len(logs) - 1)
        low, high = held.gather(-1, above - 1), held.gather(-1, above)
        own = torch.lerp(logs[above - 1], logs[above], ((_COVERAGE - low) / (high - low + _TINY)).clamp(0, 1))[..., 0]
        # Series that share their weather are not independent, so their evidence adds up as its root.
        panel = (own * days).sum(0) / (days.sum(0) + _PANEL_PRIOR_DAYS * len(days) ** 0.5)
        slow = (own * days + _OWN_PRIOR_DAYS * panel) / (days + _OWN_PRIOR_DAYS)
        usual = (self.slow[..., -2] + _TINY) / (days + _TINY)
        lately = (self.fast[..., 0] / usual + _FAST_PRIOR_DAYS) / (self.fast[..., 1] + _FAST_PRIOR_DAYS)
        return slow + _FAST_POWER * lately.log()

    def learn(self, error_batch: ErrorBatch, sizes: Tensor) -> None:
        """`sizes` is [series, forecast], from `in_half_widths` with no factor applied, and NaN at gaps."""
        held = sizes[..., None] <= _LOG_FACTORS.to(sizes).exp()
        totals = torch.stack([sizes.clamp(max=_LARGEST_ERROR).nan_to_num(), ~sizes.isnan()], -1)
        self.slow = error_batch.added(self.slow, torch.cat([held, totals], -1), _SLOW_DAYS[:, None].to(sizes))
        self.fast = error_batch.added(self.fast, totals, _FAST_DAYS)
