"""The terms that the network adds up, taken from "like days": the past days that resemble a day ahead.

A head is one way of weighting the past days for a target day. Eight heads are fixed rules, and the rest are learned.
Each head gives a profile, which is the weighted mean of the past days. It also gives gaps: how the latest hours differ
from the hours that came equally long before its like days.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from koopcast.models.pretrained.context import CALENDAR_FEATURES, Context, MaskedValues
from koopcast.models.pretrained.network_input import PAST_DAYS
from koopcast.operators.harmonics import harmonics

LONGEST_LEAD_DAYS = 15  # the longest that the network was trained on; longer leads are treated as this one
FIXED_HEADS = 8
TARGET_DAY_FEATURES = CALENDAR_FEATURES + 2
PAIR_FEATURES = 5
STEP_FEATURES = 13
GAP_SPANS = 4  # the last reading, and the last 3, 8 and 24 hours
# The least weight of a past day. Arithmetic on smaller numbers is slow, and any known day can then fill a gap.
LEAST_WEIGHT = 1e-12


def step_terms(heads: int) -> int:
    """The number of `Evidence.step_terms`."""
    return 2 * heads + 13


def day_terms(heads: int) -> int:
    """The number of `Evidence.day_terms`."""
    return 2 * heads + 3


class Evidence(NamedTuple):
    """Terms are departures from the baseline, which the forecast adds up. Features only help to set their gates."""

    baseline: Tensor  # [window, target]
    gaps: Tensor  # [window, target day, head and span]: how the latest hours differ from those before the like days
    day_terms: Tensor  # [window, target day, term]
    step_terms: Tensor  # [window, target, term]
    step_features: Tensor  # [window, target, feature]


class LikeDays:
    """Compares the past days with each target day. The target days run from the first target's to the last one's."""

    def __init__(self, context: Context) -> None:
        self.context, history = context, context.history
        target_day = (history.ahead / 24).long()
        first, last = int(target_day.min()), int(target_day.max())
        self.days_ahead = torch.arange(first, last + 1, device=target_day.device)
        self.columns = slice(PAST_DAYS - 1 + first, PAST_DAYS + last)  # the target days, among the context's days
        windows = torch.arange(len(target_day), device=target_day.device)[:, None]
        self._target_row = windows * len(self.days_ahead) + target_day - first
        self.same_weekday = (context.age.long() + self.days_ahead[:, None]) % 7 == 0
        self.same_kind = context.day_off[:, self.columns, None] == context.day_off[:, None, :PAST_DAYS]

    def target_day_features(self) -> Tensor:
        """[window, target day, feature]: the calendar and the lead."""
        lead = (self.days_ahead + 1 - self.context.history.now[:, None] / 24).clamp(max=LONGEST_LEAD_DAYS)
        leads = torch.stack([(lead + 0.3).log(), (-lead).exp()], -1)
        return torch.cat([self.context.calendar_features[:, self.columns], leads], -1)

    def pair_features(self) -> Tensor:
        """[window, target day, feature, past day]: how alike each past day and target day are."""
        context = self.context
        lead_up = torch.arange(PAST_DAYS, device=self.days_ahead.device) - self.days_ahead[:, None]
        unlikeness = torch.where(lead_up >= 0, context.unlikeness[:, lead_up.clamp(min=0)], 0.5)
        both_rest = context.day_of_rest[:, self.columns, None] & context.day_of_rest[:, None, :PAST_DAYS]
        pairs = (self.same_weekday, self.same_kind, both_rest, unlikeness, -context.age / 10)
        return torch.stack(torch.broadcast_tensors(*pairs), 2)

    def log_prior(self) -> Tensor:
        """[window, target day, past day]: a fixed score that is added to every learned head's scores."""
        return 1.5 * self.same_kind - self.context.age / 20 - 20.0 * (self.context.coverage == 0)[:, None]

    def fixed_weights(self) -> Tensor:
        """[window, target day, head, past day]. The first head gives the baseline."""
        context, age = self.context, self.context.age
        rest = context.day_of_rest[:, None, :PAST_DAYS]
        ordinary = self.same_weekday & ~context.holiday[:, None, :PAST_DAYS]
        like, unlike = torch.where(context.holiday[:, self.columns, None], rest, ordinary), ~self.same_kind
        # There are two kinds of day: working days and days off. For a holiday, "the same weekday" means Sundays and
        # holidays.
        logs = (
            1.3 * like - 4.0 * unlike - age / 9,  # recent days of the same kind, above all the same weekday
            -4.0 * unlike - age / 35,  # all days of the same kind
            -12.0 * unlike - 3 * age,  # the latest days; a day of the other kind counts as four days older
            -3 * age,  # the latest day
            -age / 5,  # recent days
            -25.0 * ~self.same_weekday - 0.6 * age,  # a week before
            -12.0 * ~like - age / 25,  # the same weekday
            -12.0 * ~rest - age / 15,  # Sundays and holidays
        )
        return torch.stack(torch.broadcast_tensors(*logs), 2).clamp(min=-27).exp()

    def evidence(self, weights: Tensor) -> Evidence:
        """`weights` is [window, target day, head, past day], with the fixed heads first."""
        context, history = self.context, self.context.history
        profiles = self._at_targets(_weighted_means(weights, context.at_times), history.time_of)
        baseline, hour = profiles[..., :1], (history.ahead % 24).long()
        day_off = self.at_target_days(context.day_off[:, self.columns, None])[..., 0].long()
        windows = torch.arange(len(hour), device=hour.device)[:, None]
        levels = [
            profiles[..., 1:],
            self._at_targets(self._smoothed(_weighted_means(weights[:, :, :3], context.hourly)), hour),
            context.quartiles()[windows, day_off, history.time_of],
            context.week_range()[windows, history.time_of],
            context.relative(history.last[:, -1])[:, None, None].expand_as(baseline),
        ]
        by_hour, gaps = self._gaps(weights)
        same_hour = self._at_targets(by_hour, (hour - history.now.long()[:, None]) % 24)
        return Evidence(
            baseline[..., 0],
            gaps.flatten(2),
            torch.cat([gaps[..., 0], gaps[..., -1], gaps[..., 0, 1:-1], torch.ones_like(gaps[..., 0, :1])], -1),
            torch.cat([(torch.cat(levels, -1) - baseline).nan_to_num(), same_hour], -1),
            self._step_features(weights, hour),
        )

    def at_target_days(self, values: Tensor) -> Tensor:
        """[window, target day, ...] to [window, target, ...]."""
        return values.flatten(0, 1).index_select(0, self._target_row.flatten()).unflatten(0, self._target_row.shape)

    def _at_targets(self, values: Tensor, times: Tensor) -> Tensor:
        """[window, target day, head, time] to [window, target, head]."""
        rows = self._target_row * values.shape[3] + times
        return values.mT.flatten(0, 2).index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def _gaps(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The latest hours, minus the hours that came equally long before the like days.

        Returns [window, target day, head, hour] for the last 24 hours, and [window, target day, head, span].
        """
        context, device = self.context, weights.device
        followed_by = torch.arange(PAST_DAYS, device=device) + self.days_ahead[:, None]
        usable = (followed_by < PAST_DAYS) & (context.age > 0)
        weights = weights.gather(3, followed_by.clamp(max=PAST_DAYS - 1)[:, None].expand_as(weights)) * usable[:, None]
        pairs = zip(context.up_to_now, context.last, strict=True)
        lead_ups = MaskedValues(*(torch.cat([hours, last[..., None]], -1) for hours, last in pairs))
        gaps = -_weighted_means(weights, lead_ups.minus(lead_ups.days(-1)))
        spans = torch.arange(24, device=device)[:, None] >= 24 - torch.tensor([3, 8, 24], device=device)
        spans = spans * context.up_to_now.known[:, -1, :, None]
        means = gaps[..., :24].flatten(1, 2) @ (spans / spans.sum(1, keepdim=True).clamp(min=1))
        return gaps[..., :24], torch.cat([gaps[..., 24:], means.view(*gaps.shape[:3], -1)], -1)

    @staticmethod
    def _smoothed(profiles: Tensor) -> Tensor:
        """Variants of the baseline's day: smoothed, shifted, its mean, its minimum, and nearer the latest like day."""
        baseline, hours = profiles[:, :, 0], torch.arange(24, device=profiles.device)
        apart = ((hours[:, None] - hours + 12) % 24 - 12).abs()

        def smooth(values: Tensor, reach: int) -> Tensor:
            return values @ ((reach + 1 - apart).clamp(min=0).to(values.dtype) / (reach + 1) ** 2)

        views = (
            smooth(baseline, 1),
            smooth(baseline, 4),
            baseline.roll(1, -1),
            baseline.roll(-1, -1),
            baseline.mean(-1, keepdim=True),
            baseline.amin(-1, keepdim=True),
            baseline + smooth(profiles[:, :, 2] - baseline, 2),
        )
        return torch.stack(torch.broadcast_tensors(*views), 2)

    def _step_features(self, weights: Tensor, hour: Tensor) -> Tensor:
        """[window, target, feature]: the like days' scatter at the target's hour, the time of day, and the lead."""
        context, history = self.context, self.context.history
        sizes = MaskedValues(context.residual.values.abs(), context.residual.known)
        scatter = self._at_targets(_weighted_means(weights[:, :, :2], sizes), hour)
        lead = (history.ahead - history.now[:, None]).clamp(max=24 * LONGEST_LEAD_DAYS)
        leads = [(lead + 0.5).log() / 2 - 1.5, *((-lead / hours).exp() for hours in (2, 8, 30)), lead % 24 / 24]
        return torch.cat(
            [(scatter + 0.1).log(), harmonics(history.ahead / 24, 3, lead.dtype), torch.stack(leads, -1)], -1
        )


def _weighted_means(weights: Tensor, days: MaskedValues) -> Tensor:
    """Weighted means over the days that are known at each time: [window, target day, head, time]."""
    totals, shares = (weights.flatten(1, 2) @ part for part in days)
    return (totals / (shares + LEAST_WEIGHT / 10)).unflatten(1, weights.shape[1:3])
