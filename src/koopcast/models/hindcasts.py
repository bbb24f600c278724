"""Chooses the hindcasts that a model learns from: forecasts made from past origins, once their actuals are known.

The origins follow a fixed schedule. So what a model learns depends only on the readings, and not on when anyone asked
it for a forecast.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import GOLDEN_FRACTION, Panel, Shape, Windows
from koopcast.uncertainty.recent_errors import ErrorBatch, knot_position

# An origin's reach is the longest lead that is forecast from it.
_USUAL_REACH_DAYS = 3
LONGEST_REACH_DAYS = 14
_PERIODS_PER_LONG_REACH = 2  # errors at long leads overlap, so one origin in this many periods is enough for them
_LEADS_PER_ORIGIN, _LEADS_IN_A_LARGE_PANEL = 24, 12
_LEAD_OFFSET_HOURS = 3  # leads are evenly spaced in sqrt(lead + this), so that short leads are sampled more densely
_ERROR_CORRELATION_HOURS = 3  # errors closer than this count as one sample
_LEAST_PAST_DAYS = 7  # of the panel, before the earliest origin
_RECENT_DAYS = 14
_LEAST_KNOWN_DAYS = 4  # an origin counts only if it has this many days of readings within the recent days
# The period in days, by the most series that it applies to. A large panel gets its evidence from its many series, so it
# can save time with fewer origins.
_PERIOD_DAYS = {2: 1, 100: 2, math.inf: 5}


class Hindcasts(NamedTuple):
    """The hindcasts of one learning step. A "hindcast" axis runs through the targets of each origin in turn."""

    windows: Windows
    leads: Tensor  # [origin, target], in steps
    error_batch: ErrorBatch

    def actuals(self) -> Tensor:
        """[series, hindcast]: the readings. NaN where too few readings came before the origin for a fair forecast."""
        load, origins, day = self.windows.panel.load, self.windows.origins, self.windows.panel.day
        known_so_far = (~load.isnan()).cumsum(1)
        before_recent = (origins - _RECENT_DAYS * day - 1).clamp(min=0)
        recently_known = known_so_far[:, origins - 1] - known_so_far[:, before_recent]
        actual = load[:, origins[:, None] + self.leads]
        return actual.masked_fill(recently_known[..., None] < _LEAST_KNOWN_DAYS * day, torch.nan).flatten(1)


class HindcastSchedule(nn.Module):
    """Where the origins lie, and how far learning has come.

    Each period has two origins. The fixed origin is at the time of day when the fit's data ended, as the user's own
    origins are likely to be. The moving origin passes through all times of day.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.day, self.reach = shape.day, min(shape.horizon, LONGEST_REACH_DAYS * shape.day)
        period_days = next(days for most_series, days in _PERIOD_DAYS.items() if shape.series <= most_series)
        self.period: Tensor = nn.Buffer(torch.tensor(period_days * shape.day))
        self.leads_per_origin: Tensor = nn.Buffer(
            torch.tensor(_LEADS_IN_A_LARGE_PANEL if shape.is_large else _LEADS_PER_ORIGIN)
        )
        # Between the weekly steps, a forecast learns from only this many of each period's two origins.
        self.origins_between_steps: Tensor = nn.Buffer(torch.tensor(1))
        # Both are in steps from 1970. The anchor is the end of the fit's data, from which the periods are counted.
        self.anchor: Tensor = nn.Buffer(torch.tensor(0))
        self.learned_until: Tensor = nn.Buffer(torch.tensor(0))

    def advance(self, windows: Windows, is_step: bool) -> Hindcasts | None:
        """Moves `learned_until` to the windows' origin, and returns any hindcasts whose targets lie in between.

        If the windows' horizon is short, the hindcasts leave out the long leads, which take more time. `is_step`
        is false for learning between the weekly steps.
        """
        panel, hour, usual_reach = windows.panel, self.day // 24, _USUAL_REACH_DAYS * self.day
        longest_reach = self.reach if windows.horizon > usual_reach else min(self.reach, usual_reach)
        first, stop = int(self.learned_until) - panel.first_step, int(windows.origins[0])  # the new columns
        per_period = 2 if is_step else int(self.origins_between_steps)
        if stop <= first:
            return None
        self.learned_until = torch.tensor(panel.first_step + stop)
        origins, reach, jitter = self._origins(panel, first, stop, longest_reach, per_period)
        if not len(origins):
            return None

        # Divide each origin's leads that fall on the new columns into bins, and take one lead from each bin.
        first_lead, stop_lead = (first - origins).clamp(min=0), torch.minimum(stop - origins, reach)
        low, high = ((steps / hour + _LEAD_OFFSET_HOURS).double().sqrt() for steps in (first_lead, stop_lead))
        fractions = torch.linspace(0, 1, int(self.leads_per_origin) + 1).double()
        edge_hours = torch.lerp(low, high, fractions).square() - _LEAD_OFFSET_HOURS
        position_in_bin = (jitter + torch.arange(int(self.leads_per_origin)) * GOLDEN_FRACTION) % 1
        lead_hours = torch.lerp(edge_hours[:, :-1], edge_hours[:, 1:], position_in_bin)
        leads = (lead_hours * hour).long().clamp(first_lead, stop_lead - 1)

        # Origins that are closer together than a day, or than half the lead, have overlapping errors, which count less.
        origin_spacing = self.period * torch.where(leads < usual_reach, 1 / per_period, _PERIODS_PER_LONG_REACH)
        independence = (origin_spacing / (leads / 2).clamp(min=self.day)).clamp(max=1)
        error_batch = ErrorBatch(
            lead_hours=leads.flatten() / hour,
            age_days=(stop - origins - leads).flatten() / self.day,
            evidence=(knot_position(edge_hours.clamp(min=0)).diff() * independence).flatten().float(),
            hours=(edge_hours.diff().clamp(max=_ERROR_CORRELATION_HOURS) * independence).flatten().float(),
            elapsed_days=(stop - first) / self.day,
        )
        return Hindcasts(Windows.at(panel, origins[:, 0], longest_reach), leads, error_batch)

    def _origins(
        self, panel: Panel, first: int, stop: int, longest_reach: int, per_period: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The origins that have targets in columns `first` to `stop`, their reaches, and a jitter for their leads.

        Each is [origin, 1]. The jitter lies between 0 and 1, and is always the same for the same origin.
        """
        anchor, period = int(self.anchor) - panel.first_step, int(self.period)
        earliest = max(first - longest_reach, _LEAST_PAST_DAYS * self.day)
        periods = torch.arange((earliest - anchor) // period, (max(stop, earliest) - anchor) // period + 1)
        phase = periods.double() * GOLDEN_FRACTION % 1
        fixed = anchor + periods * period
        moving = fixed + (phase * period).long()
        origins, jitter = torch.cat([fixed, moving]), torch.cat([phase, 7 * phase % 1])
        # Only moving origins get the long reach.
        is_long = torch.cat([torch.zeros_like(periods, dtype=torch.bool), periods % _PERIODS_PER_LONG_REACH == 0])
        reach = torch.where(is_long, longest_reach, min(longest_reach, _USUAL_REACH_DAYS * self.day))
        kept = (origins >= earliest) & (origins < stop) & (origins + reach > first)
        kept[per_period * len(periods) :] = False
        return origins[kept, None], reach[kept, None], jitter[kept, None]
