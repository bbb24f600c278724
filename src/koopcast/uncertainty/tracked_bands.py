"""Widens or narrows a model's own intervals, so that the 80% band would have covered 80% of recent readings."""

import torch
from torch import Tensor, nn

from koopcast.uncertainty.levels import BAND, LEVELS
from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch, knot_shares

_COVERAGE = float(LEVELS[BAND[1]] - LEVELS[BAND[0]])
_LOG_FACTORS = torch.arange(-4, 4.1, 0.25)  # the logs of the candidate factors, whose coverage is counted
_SLOW_DAYS = torch.tensor([12, 12, 12, 12, 20, 35, 50])  # half-lives by knot; long leads give less evidence a day
_FAST_DAYS = 2.5  # the half-life of the sums that measure the last few days' errors
# The strength of each prior belief, in days of evidence.
_PANEL_PRIOR_DAYS = 1  # that the panel's bands need no change
_OWN_PRIOR_DAYS = 3  # that a series needs the same factor as the panel
_FAST_PRIOR_DAYS = 1  # that the last few days are like the weeks before
_FAST_POWER = 0.5  # below 1, since a few days of large errors are followed by errors that are only somewhat larger
_LARGEST_ERROR = 4  # in half-widths, so that one extreme day does not set the band
_TINY = 1e-9


def in_half_widths(errors: Tensor, offsets: Tensor) -> Tensor:
    """The size of each error, where 1 is at the edge of the 80% band. `offsets` is [..., level]."""
    return errors.abs() / torch.where(errors < 0, -offsets[..., BAND[0]], offsets[..., BAND[1]]).clamp(min=_TINY)


class TrackedBands(nn.Module):
    """factor = (the factor that would have covered 80% in the last weeks) * sqrt(recent error size / usual size)."""

    def __init__(self, series: int) -> None:
        super().__init__()
        # [series, knot, value]. The values in `slow` are how many errors each candidate factor would have covered, the
        # errors' total size, and the days of evidence. `fast` has only the last two.
        self.slow: Tensor = nn.Buffer(torch.zeros(series, len(KNOT_HOURS), len(_LOG_FACTORS) + 2))
        self.fast: Tensor = nn.Buffer(torch.zeros(series, len(KNOT_HOURS), 2))

    def forward(self, lead_hours: Tensor) -> Tensor:
        """The factor on the intervals: [series, lead]."""
        return (self.log_factors() @ knot_shares(lead_hours).T).exp()

    def log_factors(self) -> Tensor:
        """[series, knot]: the log of the factor."""
        logs, days = _LOG_FACTORS.to(self.slow), self.slow[..., -1]
        covered = self.slow[..., :-2] / (days[..., None] + _TINY)
        # Interpolate between the two candidates whose coverage lies on either side of 80%.
        above = (covered < _COVERAGE).sum(-1, keepdim=True).clamp(1, len(logs) - 1)
        low, high = covered.gather(-1, above - 1), covered.gather(-1, above)
        own = torch.lerp(logs[above - 1], logs[above], ((_COVERAGE - low) / (high - low + _TINY)).clamp(0, 1))[..., 0]
        # Series that share their weather are not independent, so their evidence grows as the root of their count.
        panel = (own * days).sum(0) / (days.sum(0) + _PANEL_PRIOR_DAYS * len(days) ** 0.5)
        slow = (own * days + _OWN_PRIOR_DAYS * panel) / (days + _OWN_PRIOR_DAYS)
        usual = (self.slow[..., -2] + _TINY) / (days + _TINY)
        lately = (self.fast[..., 0] / usual + _FAST_PRIOR_DAYS) / (self.fast[..., 1] + _FAST_PRIOR_DAYS)
        return slow + _FAST_POWER * lately.log()

    def recent_over_usual(self) -> Tensor:
        """[series]: the last few days' errors in half-widths of the band, over the panel's usual errors."""
        fast, slow = self.fast.sum(1), self.slow[..., -2:].sum(1)
        usual = (slow[:, 0] / (slow[:, 1] + _TINY)).median()
        return fast[:, 0] / (fast[:, 1] + _TINY) / (usual + _TINY)

    def learn(self, error_batch: ErrorBatch, sizes: Tensor) -> None:
        """`sizes` is [series, hindcast], from `in_half_widths` with no factor applied, and NaN at gaps."""
        covered = sizes[..., None] <= _LOG_FACTORS.to(sizes).exp()
        totals = torch.stack([sizes.clamp(max=_LARGEST_ERROR).nan_to_num(), ~sizes.isnan()], -1)
        self.slow = error_batch.added(self.slow, torch.cat([covered, totals], -1), _SLOW_DAYS[:, None].to(sizes))
        self.fast = error_batch.added(self.fast, totals, _FAST_DAYS)
