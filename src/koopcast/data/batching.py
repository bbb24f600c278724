"""Joins windows on separate panels into one batch."""

from collections.abc import Sequence
from dataclasses import fields, replace

import torch
from torch import Tensor

from koopcast.data.panel import Calendar, Windows


def in_one_panel(batches: Sequence[Windows], context: int) -> Windows:
    """The batches' windows on one panel: their panels end to end, padded so that no window reads a neighbouring panel.

    The panels must have the same series and signals. The result's `first_step` has no meaning.
    """
    columns, inside, days_outside, origins = [], [], [], []
    unpadded_steps = padded_steps = 0  # of the panels so far
    for windows in batches:
        panel = windows.panel
        before = max(context + panel.day - int(windows.origins.min()), 0)
        padded = torch.arange(-before, max(panel.steps, int(windows.origins.max()) + windows.horizon) + panel.day)
        nearest = padded.clamp(0, panel.steps - 1)
        columns.append(unpadded_steps + nearest)
        inside.append(padded == nearest)
        days_outside.append((padded - nearest).double() / panel.day)
        origins.append(padded_steps + before + windows.origins)
        unpadded_steps += panel.steps
        padded_steps += len(padded)
    taken, is_outside = torch.cat(columns), ~torch.cat(inside)
    panels = [windows.panel for windows in batches]

    def joined(signals: list[Tensor], fill: float | None = None) -> Tensor:
        """One signal from each panel, end to end. The padding holds `fill`, or else repeats the nearest value."""
        rows = max(len(signal) for signal in signals)
        values = torch.cat([signal.expand(rows, *signal.shape[1:]) for signal in signals], 1).index_select(1, taken)
        return values if fill is None else values.masked_fill_(is_outside.view(-1, *[1] * (values.ndim - 2)), fill)

    calendar = Calendar(
        *(joined([getattr(panel.calendar, field.name) for panel in panels]) for field in fields(Calendar))
    )
    covariates = joined([panel.by_series(panel.covariates) for panel in panels])
    whole = replace(
        panels[0],
        load=joined([panel.load for panel in panels], torch.nan),
        covariates=covariates,
        covariate_rows=torch.arange(len(panels[0].load)) % len(covariates),
        calendar=replace(calendar, days=calendar.days + torch.cat(days_outside)),
        derived={name: joined([panel.derived[name] for panel in panels], 0.0) for name in panels[0].derived},
        rival=None,
    )
    return replace(batches[0], panel=whole, origins=torch.cat(origins))
