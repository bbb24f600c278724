"""Chooses the leads at which a training batch is scored."""

import torch
from torch import Tensor

from koopcast.models.pretrained.like_days import LONGEST_LEAD_DAYS

_LEADS = 16  # from each origin; more would add little, since neighbouring leads have similar errors
_SPAN_DAYS = 2  # a batch's leads lie within this many days, since each target day takes extra time
_NEAR_SHARE = 0.72  # the share of the batches whose leads start at the origin


def first_lead_day(horizon_days: int = LONGEST_LEAD_DAYS) -> int:
    """The random day on which a batch's leads start: usually 0, and otherwise log-uniform."""
    near, position = torch.rand(2).tolist()
    latest = min(horizon_days, LONGEST_LEAD_DAYS) - _SPAN_DAYS
    return 0 if near < _NEAR_SHARE or latest < 1 else min(int(_SPAN_DAYS * (latest / _SPAN_DAYS) ** position), latest)


def training_leads(origins: Tensor, day: int, first_day: int, horizon: int | None = None) -> Tensor:
    """[origin, target]: evenly spaced leads, with a pseudo-random shift that depends only on the origin."""
    shift = (origins[:, None] * 7919 % 1009) / 1009
    span = _SPAN_DAYS * day if horizon is None else min(_SPAN_DAYS * day, horizon)
    return first_day * day + ((torch.arange(_LEADS, device=origins.device) + shift) * span / _LEADS).long()


def last_target_day(first_day: int) -> int:
    """The last day that can hold a target, counted from the origin's day and allowing for a clock change."""
    return first_day + _SPAN_DAYS + 1
