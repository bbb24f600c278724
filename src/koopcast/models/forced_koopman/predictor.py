"""The default model's forecast: a mix of several, with weights and intervals that follow their recent errors."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.forced_koopman import online_terms
from koopcast.models.forced_koopman.blends import MIXED, blends, log_prior, plain_forecasts
from koopcast.models.forced_koopman.linear_system import LinearSystem
from koopcast.models.hindcasts import LONGEST_REACH_DAYS
from koopcast.models.learning_predictor import LearningPredictor, MemberForecasts, OnlineState
from koopcast.models.pretrained.adapter import responses
from koopcast.models.pretrained.tuned_network import TunedNetwork
from koopcast.models.pretrained.weather_gain import USUAL_GAIN
from koopcast.operators.online_dmdc import OnlineDMDc
from koopcast.uncertainty.levels import BAND, ERROR_PER_BAND
from koopcast.uncertainty.mix import Mix
from koopcast.uncertainty.recent_errors import ErrorBatch
from koopcast.uncertainty.tracked_bands import in_half_widths

OWN_BANDS_DAYS = 2  # up to this lead, the intervals are the network's alone
_ONLINE_HALF_LIFE_DAYS = 60
_ONLINE_PENALTY = 100.0  # in hours of errors
_LARGEST_CORRECTION = 2  # times the outer quantiles' offsets
_DOUBT = 1.0  # the correction halves at a leverage of one over this, where the operator is guessing
_WILD_ERROR = 5  # in expected sizes
# The linear system's share in the intervals, by lead in days. It knows how errors vary with the season, if it has any.
_LINEAR_BANDS_DAYS = (OWN_BANDS_DAYS, 5, LONGEST_REACH_DAYS, 56)
_LINEAR_BANDS_SHARES = {True: (0, 0.5, 0.5, 1), False: (0, 0, 0, 1)}


class _OnlineState(OnlineState):
    def __init__(self, shape: Shape, weather: bool, seasonal: bool) -> None:
        super().__init__(shape)
        controls = online_terms.control_count(shape.covariates, weather)
        self.online = OnlineDMDc(
            online_terms.STATES, controls, 1, _ONLINE_HALF_LIFE_DAYS, _ONLINE_PENALTY, systems=(shape.series,)
        )
        self.mix = Mix(shape.series, blends(), log_prior(seasonal, weather))

    def online_for(self, series: Tensor) -> OnlineDMDc:
        part = copy.copy(self.online)
        part._buffers = {name: sums[series] for name, sums in self.online.named_buffers()}
        return part


class ForcedKoopmanPredictor(LearningPredictor):
    """It mixes the linear system, the network, the network as the online operator corrects it, and two medians."""

    online_state: _OnlineState

    def __init__(self, shape: Shape, context: int, linear: dict[str, int], network: dict[str, Any], weather: bool):
        """`weather` says whether any covariate is continuous."""
        online_state = _OnlineState(shape, weather, linear["annual_harmonics"] > 0)
        super().__init__(shape, context, online_state, context=context, linear=linear, network=network, weather=weather)
        self.linear = LinearSystem(shape, **linear)
        self.tuned = TunedNetwork(shape, context, **network)

    def prepared(self, panel: Panel) -> Panel:
        if panel.derived:
            return panel
        panel = self.linear.split(panel)
        return replace(panel, derived=panel.derived | {"responses": responses(panel)})

    def forward(self, windows: Windows) -> Tensor:
        windows = self.ready(windows)
        return self._median(self.member_forecasts(windows), windows)

    def member_forecasts(self, windows: Windows, leads: Tensor | None = None) -> MemberForecasts:
        """With no `leads`, they end with the network's reach, bar the linear system's `whole`."""

        def by_series(values: Tensor) -> Tensor:
            return values.unflatten(0, (len(windows.series), -1))

        whole, panel = self.linear(windows), windows.panel
        days = LocalDays(replace(windows, horizon=min(windows.horizon, LONGEST_REACH_DAYS * self.shape.day)), leads)
        leads, outlook = days.leads.expand(*whole.shape[:2], -1), self.tuned(days)
        roughness = (
            outlook.unit / self.linear.typical_deviation[windows.series].repeat_interleave(whole.shape[1])[:, None]
        )
        state, controls, unit = map(by_series, online_terms.online_terms(days, roughness))
        # The network stands in where another has nothing to go by. The linear system needs a year to know holidays.
        network, plain = by_series(outlook.median), by_series(plain_forecasts(days))
        holiday = by_series(days.at_targets(panel.calendar.is_holiday[panel.place], False))
        return {
            "whole": whole,
            "linear": torch.where(holiday & ~self.linear.response.seasonal, network, whole.gather(2, leads)),
            "network": network,
            "offsets": by_series(outlook.offsets),  # the network's quantiles, less its median
            "plain": torch.where(plain.isnan() | holiday[..., None], network[..., None], plain),
            "state": state,
            "controls": controls,
            "unit": unit,
            "log_slope": panel.log_slope[windows.series, None, None].expand_as(network),
        }

    def quantiles_from(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        median, offsets = self._median(member_forecasts, windows), member_forecasts["offsets"]
        reach, week = offsets.shape[2], 7 * self.shape.day
        leads = torch.arange(windows.horizon, device=median.device)
        offsets = offsets * self.online_state.bands(leads[:reach] * 24 / self.shape.day)[windows.series, None, :, None]
        if reach < windows.horizon:
            offsets = offsets[:, :, torch.where(leads < reach, leads, reach - week + leads % week)]
        shares = _LINEAR_BANDS_SHARES[bool(self.linear.response.seasonal)]
        share = np.interp(np.arange(windows.horizon) / self.shape.day, _LINEAR_BANDS_DAYS, shares)
        if share.any():
            linear = self.error_quantiles(replace(windows, horizon=self.shape.horizon))[:, :, : windows.horizon]
            offsets = torch.lerp(offsets, linear, offsets.new_tensor(share)[:, None])
        return median[..., None] + offsets

    def calibration_points(self, windows: Windows) -> Tensor:
        """The linear system's, whose errors give the intervals at long leads, and how the paths' errors persist."""
        return self.linear(self.ready(windows))

    def parts(self, windows: Windows) -> dict[str, Tensor]:
        """The response's own, bar the holidays', which the network may know better: that is the change without them."""
        forecast, panel = self(windows), windows.panel
        parts = self.linear.response.parts(windows, forecast)
        days = panel.calendar.days.floor()
        ordinary = panel.calendar.ordinary(days >= days[:, windows.origins.min(), None])
        if not panel.calendar[:, windows.origins.min() :].has_rare_days:
            return parts
        without = replace(windows, panel=replace(panel, calendar=ordinary, derived={}))
        holiday = forecast - self(without) + self.linear.response.parts(without, forecast)["holiday"]
        return parts | {"holiday": holiday, "recent deviation": parts["recent deviation"] + parts["holiday"] - holiday}

    def weather_effects(self, windows: Windows, changes: Tensor, sites: Tensor) -> Tensor:
        return USUAL_GAIN * self.linear.response.weather_effects(windows, changes, sites)

    def frequencies(self) -> Tensor:
        return self.linear.response.frequencies()

    def to_be_mixed(self, windows: Windows) -> Tensor:
        """[series, origin, lead, forecast], in the order of `MIXED`, for a horizon within the network's reach."""
        return self._each(self.member_forecasts(self.ready(windows)), windows.series)

    def learn_from(self, member_forecasts: MemberForecasts, actual: Tensor, error_batch: ErrorBatch) -> None:
        online_state, each = self.online_state, self._each(member_forecasts, torch.arange(len(actual))).flatten(1, 2)
        offsets, state, controls, unit, log_slope = (
            member_forecasts[name].flatten(1, 2) for name in ("offsets", "state", "controls", "unit", "log_slope")
        )
        mixed, errors = (each * online_state.mix(error_batch.lead_hours)).sum(-1), actual[..., None] - each
        expected = ERROR_PER_BAND * (offsets[..., BAND[1]] - offsets[..., BAND[0]])
        online_state.bands.learn(error_batch, in_half_widths(actual - mixed, offsets))
        # On a log scale, an error costs more where the load is high.
        costs = (log_slope * mixed).softmax(1)
        online_state.mix.learn(error_batch, errors * (costs / (costs * expected).mean(1, keepdim=True))[..., None])
        # A large error counts by its size, and not by its square. A wild one, as on a closed day, counts less still.
        sizes = (errors[..., MIXED.index("online")].nan_to_num().abs() / expected).clamp(min=1)
        weights = error_batch.hours * unit / (expected * sizes * (sizes / _WILD_ERROR).clamp(min=1).square())
        missed = _within(errors[..., MIXED.index("network")], offsets) / unit
        online_state.online.update(
            state, controls, missed[..., None], weights, error_batch.age_days, error_batch.elapsed_days
        )

    def progress(self) -> dict[str, float]:
        weights = zip(MIXED, self.online_state.mix.weights().mean(0).T, strict=True)
        by_part = [self._by_knot(f"weight_of_{name}", values) for name, values in weights]
        return super().progress() | {key: value for one in by_part for key, value in one.items()}

    def _each(self, member_forecasts: MemberForecasts, series: Tensor) -> Tensor:
        """[series, origin, lead, forecast], in the order of `MIXED`."""
        network, terms = (
            member_forecasts["network"],
            (member_forecasts[name].flatten(1, 2) for name in ("state", "controls")),
        )
        correction, leverage = (
            one.view_as(network) for one in self.online_state.online_for(series).with_leverage(*terms)
        )
        online = network + _within(
            member_forecasts["unit"] * correction / (1 + _DOUBT * leverage), member_forecasts["offsets"]
        )
        return torch.cat(
            [torch.stack([member_forecasts["linear"], network, online], -1), member_forecasts["plain"]], -1
        )

    def _median(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        each = self._each(member_forecasts, windows.series)
        hours = torch.arange(reach := each.shape[2], device=each.device) * 24 / self.shape.day
        median = (each * self.online_state.mix(hours)[windows.series, None]).sum(-1)
        if reach < windows.horizon:
            return torch.cat([median, self._past_the_reach(windows, member_forecasts["whole"], each.flatten(1, 2))], -1)
        return median

    def _past_the_reach(self, windows: Windows, linear: Tensor, each: Tensor) -> Tensor:
        """Only the linear system knows the seasons. The others go on as its response, plus their weekly departure.

        Of their two weeks, the smaller departure is taken at each time, so that a holiday is not repeated.
        """
        week, reach = 7 * self.shape.day, LONGEST_REACH_DAYS * self.shape.day
        share, weights = self.online_state.mix.weights()[windows.series, -1:].tensor_split([1], -1)
        others = (each[..., 1:] * nn.functional.normalize(weights + 1e-9, p=1, dim=-1)).sum(-1)
        response = windows.gather(windows.panel.derived["response"], 0, windows.horizon)
        weeks = (others.unflatten(1, (-1, reach)) - response[..., :reach]).unflatten(2, (-1, week))
        departure = weeks.gather(2, weeks.abs().argmin(2, keepdim=True))[:, :, 0]
        leads = torch.arange(reach, windows.horizon, device=linear.device)
        return torch.lerp(response[..., reach:] + departure[..., leads % week], linear[..., reach:], share)


def _within(correction: Tensor, offsets: Tensor) -> Tensor:
    """A linear fit can be wild on inputs unlike any that it has seen, so the network's quantiles bound it."""
    return correction.clamp(_LARGEST_CORRECTION * offsets[..., 0], _LARGEST_CORRECTION * offsets[..., -1])
