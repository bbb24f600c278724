"""A window's covariates in the form that the network reads: hourly, over the past days and the days ahead."""

from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import NEAR_DAYS
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput


class Forcing(NamedTuple):
    """Windows that have the same origin, covariates and calendar share one "site", so that they are lifted once."""

    covariates: Tensor  # [site, column, day, hour]: as `CovariateRoles` gives them. A column that is absent is NaN.
    day_off: Tensor  # [site, day]
    site: Tensor  # [window]
    fitted_effect: Tensor  # [window, day, hour]: the weather's effect by a regression on years of load; 0 if none
    log_slope: Tensor  # [window]: as in `Panel`

    @classmethod
    def of(
        cls, days: LocalDays, history: NetworkInput, covariates: Tensor, fitted_effect: Tensor | None, context: int
    ) -> Self:
        """`covariates` is [row, time, column], with the panel's rows, and `fitted_effect` is [series, time]."""
        windows, panel, origins = days.windows, days.windows.panel, len(days.windows.origins)
        calendar = history.calendar
        day_count = calendar.new_year.shape[1]
        labels = panel.place[windows.series] * len(covariates) + panel.covariate_rows[windows.series]
        distinct, group = labels.unique(return_inverse=True)
        first = torch.zeros_like(distinct).scatter_reduce(
            0, group, torch.arange(len(group), device=group.device), "amin", include_self=False
        )
        site_days = LocalDays(replace(windows, series=windows.series[first]), days.leads)
        rows = panel.covariate_rows[windows.series[first]]
        day_off = (calendar.weekends | calendar.holidays)[..., NEAR_DAYS].unflatten(0, (-1, origins))
        effect = history.hourly.new_zeros(len(history.hourly), day_count, 24)
        if fitted_effect is not None:
            effect = days.hourly_means(fitted_effect, windows.series, PAST_DAYS, day_count, context)
        return cls(
            site_days.hourly_means(covariates, rows, PAST_DAYS, day_count, context).permute(0, 3, 1, 2),
            day_off[first].flatten(0, 1),
            (group[:, None] * origins + torch.arange(origins, device=group.device)).flatten(),
            effect,
            panel.log_slope[windows.series].repeat_interleave(origins),
        )

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        columns, sites, shifted = max(part.covariates.shape[1] for part in parts), 0, []
        for part in parts:
            padding = (0, 0, 0, 0, 0, columns - part.covariates.shape[1])
            covariates = nn.functional.pad(part.covariates, padding, value=torch.nan)
            shifted.append(part._replace(covariates=covariates, site=part.site + sites))
            sites += len(covariates)
        return cls._make(map(torch.cat, zip(*shifted, strict=True)))
