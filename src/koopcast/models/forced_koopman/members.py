"""The names of the members that the default model mixes, and the simple ones' forecasts. predictor.py has the rest."""

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays

# `hourly` needs a long history, so many models lack it.
LEARNED_MEMBERS = ("linear", "network", "online", "hourly")
# These need no fit. They win where a load repeats itself more exactly than a learned member can follow.
SIMPLE_MEMBERS = ("same_weekday", "same_hour")
# Every member axis has this order, in saved models too. The linear member must stay first.
MEMBERS = LEARNED_MEMBERS + SIMPLE_MEMBERS


def members_of(has_hourly: bool) -> tuple[str, ...]:
    return tuple(name for name in MEMBERS if has_hourly or name != "hourly")


def same_time_medians(days: LocalDays) -> dict[str, Tensor]:
    """The simple members' forecasts, each [window, target]. NaN where none of the past readings is known."""

    def median(period_days: int, count: int) -> Tensor:
        return days.same_time(days.windows.panel.load, period_days, count, torch.nan).nanmedian(-1).values

    return {"same_weekday": median(period_days=7, count=3), "same_hour": median(period_days=1, count=7)}
