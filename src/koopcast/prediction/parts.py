"""Splits one chunk's forecast, and the days before it, into the effects of the calendar and of each covariate.

The effects are those of the model's linear response (models/forced_koopman/response.py). Each covariate's is measured
from a reference value: darkness for sunshine, 0 for a 0/1 covariate, and the fit's mean for any other.

Only the fast moving averages of sunshine are made dark. The slow ones follow the season, and a fit that has never met a
dark week would only guess at one.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from koopcast.data.panel import Panel, Windows
from koopcast.data.sun import SUN_TERMS, terms_at_night
from koopcast.models.forced_koopman.response import WARM_UP_DAYS, Response
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.weather.variables import kind_of

CALENDAR_PARTS = ("season", "day", "week", "other cycles")
HOLIDAY, SUN, RIVAL = "holiday", "sun", "rival"
EVENT_PREFIX = "event: "


class _Input(NamedTuple):
    """One covariate, or the sun's terms."""

    part: str
    columns: slice  # of the panel's covariates
    reference: Tensor  # scaled
    is_sunshine: bool = False


def response_of(chunk: FittedChunk) -> Response | None:
    """The chunk's linear response. None for a model that has none, and so has no parts."""
    return next((module for module in chunk.predictor.modules() if isinstance(module, Response)), None)


@torch.no_grad()
def chunk_parts(
    chunk: FittedChunk,
    windows: Windows,
    covariates: Sequence[str],
    by_rival: Tensor | None,
    horizon: int,
    past: int,
    wanted: np.ndarray,
) -> dict[str, np.ndarray]:
    """By name, [series, step] in the load's unit, for `past` steps before the origin and `horizon` steps after it.

    What the parts leave of the load is not among them. `by_rival` [series, lead, 2] holds the scaled median before
    and after a rival was blended in. Only the series at the `wanted` positions are sure to be right.
    """
    parts: dict[str, np.ndarray] = {}
    if (response := response_of(chunk)) is not None:
        near = windows.narrowed(past + WARM_UP_DAYS * windows.panel.day, horizon)
        scaled = _response_parts(response, near.panel, _inputs(chunk, covariates))
        terms = [(name, near.gather(values, -past, horizon)[:, 0]) for name, values in scaled]
        rows = torch.from_numpy(wanted) if chunk.predictor.takes_any_window else windows.series
        if (holiday := _holiday_effect(chunk, replace(windows, series=rows))) is not None:
            terms[len(CALENDAR_PARTS)][1][rows, past:] = holiday[:, :horizon]
        # On a log scale the terms multiply. To make them add up, each is given as the change that it makes to the
        # running total.
        totals = chunk.unscaled(torch.stack([values for _, values in terms], -1).double().cumsum(-1), windows)
        for (name, _), values in zip(terms, np.moveaxis(np.diff(totals, prepend=0), -1, 0), strict=True):
            parts[name] = parts.get(name, 0) + values  # a covariate may be named like another part, such as "holiday"
    if by_rival is not None and parts:
        shift = np.diff(chunk.unscaled(by_rival, windows))[..., 0]
        parts[RIVAL] = parts.get(RIVAL, 0) + np.pad(shift, ((0, 0), (past, 0)))
    return parts


def _inputs(chunk: FittedChunk, covariates: Sequence[str]) -> list[_Input]:
    """In the order of the panel's covariates: the declared ones, the named events, and the sun."""
    scaler, inputs = chunk.scaler, []
    for column, name in enumerate([*covariates, *(EVENT_PREFIX + event for event in chunk.calendar.events)]):
        is_sunshine = column < len(covariates) and kind_of(name) == "sunshine"
        reference = -scaler.covariate_mean[column] / scaler.covariate_deviation[column] if is_sunshine else 0.0
        inputs.append(_Input(name, slice(column, column + 1), torch.tensor([float(reference)]), is_sunshine))
    if len(chunk.calendar.sun):
        inputs.append(_Input(SUN, slice(-SUN_TERMS, None), torch.from_numpy(terms_at_night()).float(), True))
    return inputs


def _response_parts(response: Response, panel: Panel, inputs: list[_Input]) -> list[tuple[str, Tensor]]:
    """The scaled parts [series, time] of the response: `CALENDAR_PARTS`, the holidays, and then the inputs."""
    parts = response.parts(panel)
    sunshine, others = ([one for one in inputs if one.is_sunshine == kind] for kind in (True, False))

    def without(removed: Sequence[_Input], at_mean: Sequence[_Input] = ()) -> Tensor:
        fast, slow = panel.covariates.clone(), panel.covariates.clone()
        for one in removed:
            fast[..., one.columns] = one.reference
        for one in (*at_mean, *(one for one in removed if not one.is_sunshine)):
            slow[..., one.columns] = 0
        return response.of_covariates(replace(panel, covariates=slow), fast)

    # Covariates interact, so each one's effect is the mean of those that it has in two opposite orders of removal.
    effects, orders = dict[str, Tensor](), [sunshine + others, sunshine[::-1] + others[::-1]]
    orders = orders if max(len(sunshine), len(others)) > 1 else orders[:1]
    for order in orders:
        left = parts["covariates"]
        for count, one in enumerate(order, 1):
            left, before = without(order[:count]), left
            effects[one.part] = effects.get(one.part, 0) + (before - left) / len(orders)
    if inputs:
        parts["day"] = parts["day"] + without(inputs, at_mean=[one for one in sunshine if one.part != SUN])
    named = [(name, parts[name]) for name in (*CALENDAR_PARTS, HOLIDAY)]
    return named + [(one.part, effects[one.part]) for one in others + sunshine]


def _holiday_effect(chunk: FittedChunk, windows: Windows) -> Tensor | None:
    """[series, lead]: how the whole model's forecast changes when the holidays ahead are made ordinary days.

    The network may know holidays better than the response does. None if no holiday is near.
    """
    calendar, origin = windows.panel.calendar, int(windows.origins[0])
    if not calendar[:, origin:].has_rare_days:
        return None
    days = calendar.days.floor()
    ordinary = replace(windows.panel, calendar=calendar.ordinary(days >= days[:, origin, None]), derived={})
    return (chunk.predictor(windows) - chunk.predictor(replace(windows, panel=ordinary)))[:, 0]
