"""Blends a model's own forecast with a rival's, under `use_rival`. All of it is learned online, from hindcasts.

    corrected = rival + unit (A x + B u)
    median = w_own own + w_rival rival + w_corrected corrected

The operator (A, B) learns the rival's bias. Its state x is the rival's recent errors, and its controls u are the time
of day and the rival's gap to the model. The weights w are those of uncertainty/mix.py. The rival is also offered as it
is, since a correction can only add noise to a rival that has no bias. The band is the model's own, narrowed by the
rival's record, and then times a factor that makes it hold 80% of the readings around the blend.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.operators.harmonics import harmonics, outer
from koopcast.operators.online_dmdc import OnlineDMDc
from koopcast.uncertainty.levels import BAND, MEDIAN
from koopcast.uncertainty.mix import Mix, MixSettings
from koopcast.uncertainty.recent_errors import KNOT_HOURS, ErrorBatch
from koopcast.uncertainty.tracked_bands import TrackedBands, in_half_widths

MEMBERS = ("own", "rival", "corrected_rival")
_GRID_STEPS = 10  # in a blend, each weight is a multiple of 1 / this
_STARTING_WEIGHTS = (0.4, 0.2, 0.4)
_PRIOR_SHARPNESS = 3.0  # a blend's log prior is minus this times its squared distance from the starting weights
# A rival's skill is steady and differs by series. The model's error grows with the lead much faster than a rival's.
_MIX = MixSettings(half_life_days=(120, 14), sharpness=12.0, panel_share=0.0, next_knot_share=0.05, lead_scale=3.0)
_HALF_LIFE_DAYS = 90  # of the weight of a past error, in the operator
_PENALTY = 250.0  # the operator's ridge penalty, in hours of errors
_FADE_HOURS = (4, 24)  # the latest errors' weights fade over the lead, with these time constants
_STATES, _CONTROLS = 14, 9
_RIVAL_HALF_WIDTH = 1.5  # of a band around the rival, in units
_NARROWING = 0.4  # 0.5 would hold if the two forecasts' errors were independent
_LARGEST_INPUT = 8  # in units
_HUBER_LIMIT = 1.0  # in units; a larger error counts by its size, and not by its square
_WILD_HALF_WIDTHS = 6  # a day is wild if the rival's gap to the model, less its usual gap, is this large on average
_LEAST_WIDTH = 1e-4


class Blended(NamedTuple):
    quantiles: Tensor  # [series, lead, level]
    rival_weight: Tensor  # [series, lead]: 0 where the rival is missing or wild
    is_wild: Tensor  # [series, lead]


class _Terms(NamedTuple):
    """Each is [series, origin and target, ...]."""

    rival: Tensor  # NaN where it is missing or wild
    state: Tensor
    controls: Tensor
    unit: Tensor  # about the size of the rival's recent errors
    is_wild: Tensor


class RivalBlend(nn.Module):
    def __init__(self, series: int) -> None:
        super().__init__()
        grid = [steps for steps in product(range(_GRID_STEPS + 1), repeat=len(MEMBERS)) if sum(steps) == _GRID_STEPS]
        blends = torch.tensor(grid) / _GRID_STEPS
        log_prior = -_PRIOR_SHARPNESS * (blends - torch.tensor(_STARTING_WEIGHTS)).square().sum(1)
        self.bias = OnlineDMDc(_STATES, _CONTROLS, 1, _HALF_LIFE_DAYS, _PENALTY, systems=(series,))
        self.mix = Mix(series, blends, log_prior.repeat(len(KNOT_HOURS), 1), _MIX)
        self.bands = TrackedBands(series)

    def forward(self, days: LocalDays, quantiles: Tensor, weather_share: Tensor | None = None) -> Blended:
        """For one origin of every series. `quantiles` [series, lead, level] are the model's own.

        Hindcasts know the weather, and so flatter the model. `weather_share` [series, lead] is the share of the model's
        real error variance that comes from the weather forecast, and raises the rival's weight to make up for that.
        """
        own, offsets = quantiles[..., MEDIAN], quantiles - quantiles[..., MEDIAN, None]
        terms = _terms(days, own, offsets)
        lead_hours = days.leads[0] * 24 / days.day
        weights, is_used = self.mix(lead_hours), ~terms.rival.isnan()
        if weather_share is not None:
            weights = torch.cat([weights[..., :1] * (1 - weather_share[..., None]), weights[..., 1:]], -1)
            weights = nn.functional.normalize(weights, p=1, dim=-1)
        median = (self._members(own, terms) * weights).sum(-1)
        blended = median[..., None] + _blended_offsets(offsets, terms.unit) * self.bands(lead_hours)[..., None]
        return Blended(
            torch.where(is_used[..., None], blended, quantiles), (1 - weights[..., 0]) * is_used, terms.is_wild
        )

    def learn(self, days: LocalDays, own: Tensor, offsets: Tensor, actual: Tensor, error_batch: ErrorBatch) -> None:
        """`own` and `actual` are [series, hindcast], and `offsets` are those of the model's own band."""
        terms = _terms(days, own, offsets)
        members = self._members(own, terms)
        median = (members * self.mix(error_batch.lead_hours)).sum(-1)
        errors = actual[..., None] - members
        self.bands.learn(error_batch, in_half_widths(actual - median, _blended_offsets(offsets, terms.unit)))
        self.mix.learn(error_batch, errors / torch.maximum(_half_width(offsets), terms.unit).mean(1)[:, None, None])
        sizes = (errors[..., 2] / terms.unit).nan_to_num().abs() / _HUBER_LIMIT
        bias = (errors[..., 1:2] / terms.unit[..., None]).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        weights = error_batch.hours / sizes.clamp(min=1)
        self.bias.update(terms.state, terms.controls, bias, weights, error_batch.age_days, error_batch.elapsed_days)

    def _members(self, own: Tensor, terms: _Terms) -> Tensor:
        """[series, target, member]."""
        bias = terms.unit * self.bias(terms.state, terms.controls)[..., 0]
        return torch.stack([own, terms.rival, terms.rival + bias], -1)


def _half_width(offsets: Tensor) -> Tensor:
    return ((offsets[..., BAND[1]] - offsets[..., BAND[0]]) / 2).clamp(min=_LEAST_WIDTH)


def _blended_offsets(offsets: Tensor, unit: Tensor) -> Tensor:
    """The model's offsets, narrowed most where the rival is far surer than the model."""
    ratio = _half_width(offsets) / (_RIVAL_HALF_WIDTH * unit)
    return offsets * ((1 + ratio.square()) ** -_NARROWING)[..., None]


def _terms(days: LocalDays, own: Tensor, offsets: Tensor) -> _Terms:
    """`own` is [series, origin and target], and `offsets` has the levels too."""
    windows, panel, day, hour = days.windows, days.windows.panel, days.day, days.day // 24
    own, half_width = (values.reshape(days.ahead.shape) for values in (own, _half_width(offsets)))
    issues = panel.load.new_full((*panel.load.shape, 1, 2), torch.nan) if panel.rival is None else panel.rival

    # The newest value of each target that was known at its origin. Issues are in order, with the newest first.
    values, ages = days.at_targets(issues, torch.nan).unbind(-1)
    is_known = ages >= days.leads_by_window[..., None]
    rival = values.gather(2, is_known.int().argmax(2, keepdim=True))[..., 0].masked_fill(~is_known.any(2), torch.nan)

    errors = panel.load - issues[..., 0, 0]
    past = windows.gather(errors, -28 * day, 0, torch.nan).flatten(0, 1)
    last_days = days.same_time(errors, 1, 28, torch.nan)
    usual = last_days.nanmedian(-1).values.nan_to_num()
    unit = past.abs().nanmean(1, keepdim=True)
    unit = torch.where(unit.isnan(), half_width.mean(1, keepdim=True), unit).clamp(min=_LEAST_WIDTH).expand_as(own)

    # A day is wild if the rival is far from the model, by the model's band and by the rival's own record.
    gap = rival + usual - own
    day_of = nn.functional.one_hot(days.ahead // day).to(own.dtype) * ~gap.isnan()[..., None]
    distance = (
        (gap.abs() / torch.maximum(half_width, unit)).nan_to_num()[:, None]
        @ day_of
        / day_of.sum(1, keepdim=True).clamp(min=1)
    )
    is_wild = (day_of * distance).sum(2) > _WILD_HALF_WIDTHS

    same_time = [
        last_days[..., 0],
        last_days[..., :3].nanmean(-1),
        last_days[..., :7].nanmean(-1),
        usual,
        last_days[..., 6::7].nanmean(-1),
    ]
    latest = torch.stack([past[:, -steps:].nanmean(1) for steps in (1, 3 * hour, day, 7 * day, 28 * day)], -1)
    latest = latest.nan_to_num()[:, None].expand(-1, own.shape[1], -1)
    fades = (-(days.leads_by_window[..., None] + 1) / hour / own.new_tensor(_FADE_HOURS)).exp()
    state = torch.cat([torch.stack(same_time, -1).nan_to_num(), latest[..., 2:], outer(latest[..., :3], fades)], -1)
    daily = harmonics(days.ahead / day, 2, own.dtype)
    holiday = days.at_targets(panel.calendar.is_holiday[panel.place], False)[..., None]
    gap = (gap / unit).nan_to_num()[..., None]
    controls = torch.cat([gap * daily, gap * holiday, gap * fades, daily[..., :2]], -1)
    fields = (
        rival.masked_fill(is_wild, torch.nan),
        (state / unit[..., None]).clamp(-_LARGEST_INPUT, _LARGEST_INPUT),
        controls.clamp(-_LARGEST_INPUT, _LARGEST_INPUT),
        unit,
        is_wild,
    )
    return _Terms(*(field.unflatten(0, (len(windows.series), -1)).flatten(1, 2) for field in fields))
