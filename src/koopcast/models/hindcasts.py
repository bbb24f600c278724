"""The practice forecasts that a model learns from. They are made again from past origins once their actuals are in.

So what it learns depends on the readings alone, and not on when anyone asked it for a forecast.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import GOLDEN_TURN, Panel, Shape, Windows
from koopcast.uncertainty.recent_errors import ErrorBatch, knot_position

_USUAL_REACH_DAYS, LONGEST_REACH_DAYS = 3, 14
_PERIODS_FOR_A_LONG_ONE = 2  # long leads overlap, so few origins need reach them
_LEADS = 24  # from each origin
_SPARSER_AFTER_HOURS = 3  # leads are evenly spaced in the root of their length plus this
_ALIKE_HOURS = 3  # errors within so long say much the same
_LEAST_PAST_DAYS = 7
_LEAST_KNOWN_DAYS, _OF_THE_LAST_DAYS = 4, 14
_PERIOD_DAYS = {6: 1, 100: 2, math.inf: 4}  # for up to so many series


def hindcast_period(shape: Shape) -> int:
    """The days between pairs of origins. A large panel learns from its breadth, which saves time."""
    return next(days for most, days in _PERIOD_DAYS.items() if shape.series <= most)


class Hindcasts(NamedTuple):
    windows: Windows
    leads: Tensor  # [origin, target]
    error_batch: ErrorBatch

    def actuals(self) -> Tensor:
        """[series, forecast]. NaN where the origin had too few readings before it for an error to say much."""
        load, origins, day = self.windows.panel.load, self.windows.origins, self.windows.panel.day
        known = (~load.isnan()).cumsum(1)
        recent = known[:, origins - 1] - known[:, (origins - _OF_THE_LAST_DAYS * day - 1).clamp(min=0)]
        actual = load[:, origins[:, None] + self.leads]
        return actual.masked_fill(recent[..., None] < _LEAST_KNOWN_DAYS * day, torch.nan).flatten(1)


class HindcastSchedule(nn.Module):
    """Each period has two origins. One is at the time of day when the fit's data ended, as the user's are likely to
    be. The other moves through all times of day.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.day, self.reach = shape.day, min(shape.horizon, LONGEST_REACH_DAYS * shape.day)
        self.period: Tensor = nn.Buffer(torch.tensor(hindcast_period(shape) * shape.day))
        # These two count steps from 1970.
        self.anchor: Tensor = nn.Buffer(torch.tensor(0))
        self.learned_until: Tensor = nn.Buffer(torch.tensor(0))

    def advance(self, windows: Windows) -> Hindcasts | None:
        """Moves on to the windows' origin. Returns the forecasts with targets in the columns that it passed, if any.

        For a short horizon they leave out the long leads, which take more time.
        """
        panel, stop, usual = windows.panel, int(windows.origins[0]), _USUAL_REACH_DAYS * self.day
        furthest = self.reach if windows.horizon > usual else min(self.reach, usual)
        first, hour = int(self.learned_until) - panel.first_step, self.day // 24
        if stop <= first:
            return None
        self.learned_until = torch.tensor(panel.first_step + stop)
        origins, reach, turns = self._origins(panel, first, stop, furthest)
        if not len(origins):
            return None
        shortest, longest = (first - origins).clamp(min=0), torch.minimum(stop - origins, reach)
        low, high = ((steps / hour + _SPARSER_AFTER_HOURS).double().sqrt() for steps in (shortest, longest))
        edges = torch.lerp(low, high, torch.linspace(0, 1, _LEADS + 1).double()).square() - _SPARSER_AFTER_HOURS
        within = (turns + torch.arange(_LEADS) * GOLDEN_TURN) % 1
        leads = (torch.lerp(edges[:, :-1], edges[:, 1:], within) * hour).long().clamp(shortest, longest - 1)

        # The errors of origins that are closer together than half the lead overlap.
        spacing = self.period * torch.where(leads < _USUAL_REACH_DAYS * self.day, 1 / 2, _PERIODS_FOR_A_LONG_ONE)
        independence = (spacing / (leads / 2).clamp(min=self.day)).clamp(max=1)
        error_batch = ErrorBatch(
            lead_hours=leads.flatten() / hour,
            age_days=(stop - origins - leads).flatten() / self.day,
            evidence=(knot_position(edges.clamp(min=0)).diff() * independence).flatten().float(),
            hours=(edges.diff().clamp(max=_ALIKE_HOURS) * independence).flatten().float(),
            elapsed_days=(stop - first) / self.day,
        )
        return Hindcasts(Windows.at(panel, origins[:, 0], furthest), leads, error_batch)

    def _origins(self, panel: Panel, first: int, stop: int, furthest: int) -> tuple[Tensor, Tensor, Tensor]:
        """Those that reach these columns, how far each reaches, and a number from 0 to 1 for each: [origin, 1]."""
        anchor, period = int(self.anchor) - panel.first_step, int(self.period)
        earliest = max(first - furthest, _LEAST_PAST_DAYS * self.day)
        numbers = torch.arange((earliest - anchor) // period, (max(stop, earliest) - anchor) // period + 1)
        fixed, turns = anchor + numbers * period, numbers.double() * GOLDEN_TURN % 1
        origins = torch.cat([fixed, fixed + (turns * period).long()])
        long = torch.cat([torch.zeros_like(numbers, dtype=torch.bool), numbers % _PERIODS_FOR_A_LONG_ONE == 0])
        reach = torch.where(long, furthest, min(furthest, _USUAL_REACH_DAYS * self.day))
        wanted = (origins >= earliest) & (origins < stop) & (origins + reach > first)
        return origins[wanted, None], reach[wanted, None], torch.cat([turns, 7 * turns % 1])[wanted, None]
