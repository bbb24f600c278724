"""The leads that a training batch scores."""

import torch
from torch import Tensor

from koopcast.models.pretrained.like_days import LONGEST_LEAD_DAYS

_LEADS = 16  # from each origin; neighbouring ones teach much the same
_SPAN_DAYS = 2  # a batch's leads lie within so many days, since each target day has a cost of its own
_NEAR_SHARE = 0.72  # of the batches, whose span starts at the origin


def first_lead_day(horizon_days: int = LONGEST_LEAD_DAYS) -> int:
    """At random: mostly 0, and otherwise evenly in its log."""
    near, position = torch.rand(2).tolist()
    latest = min(horizon_days, LONGEST_LEAD_DAYS) - _SPAN_DAYS
    return 0 if near < _NEAR_SHARE or latest < 1 else min(int(_SPAN_DAYS * (latest / _SPAN_DAYS) ** position), latest)


def some_leads(origins: Tensor, day: int, first_day: int, horizon: int | None = None) -> Tensor:
    """[origin, target]: evenly spread, and shifted by an amount that each origin fixes."""
    shift = (origins[:, None] * 7919 % 1009) / 1009
    span = _SPAN_DAYS * day if horizon is None else min(_SPAN_DAYS * day, horizon)
    return first_day * day + ((torch.arange(_LEADS, device=origins.device) + shift) * span / _LEADS).long()


def last_target_day(first_day: int) -> int:
    """Counted from the origin's day, and allowing for a clock change."""
    return first_day + _SPAN_DAYS + 1
