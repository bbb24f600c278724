"""The default model: a weighted mix of member forecasts, with weights and a band that follow its recent errors.

Load is scaled throughout, and h is the lead. Files are named from this folder, or else from the package's root.

The members, each [series, origin, lead]
    linear        m + a z: the response m to the calendar and the covariates, plus the amplitude a
                  times a forecast of the deviation z                            response.py, linear_system.py
    network       the median of the pretrained network                           models/pretrained/own_network.py
    online        network + unit (A x + B u) / (1 + leverage): the online operator (A, B) forecasts the
                  network's error from a state x and controls u                  online_terms.py
    hourly        a regression for each hour, if the history is long             hourly_regression.py
    same_weekday  the median of the same time in the last three weeks            members.py
    same_hour     the median of the same time on the last seven days             members.py

The point forecast, [series, origin, lead]
    median(h) = sum over the members k of w_k(h) member_k(h)

    The weights w are [series, lead, member], and add up to 1. They are the mean of a fixed set of candidate blends
    (blends.py), in which a blend with smaller recent errors counts more (uncertainty/mix.py). Only the linear member
    goes past the network's reach of two weeks. `_median_past_reach` extends the others.

The band, [series, origin, lead, level]
    quantiles(h) = median(h) + (1 - s(h)) f(h) network_offsets(h) + s(h) linear_offsets(h)

    An offset is a quantile minus the median. The factor f makes the network's band hold 80% of recent readings
    (uncertainty/tracked_bands.py). The linear offsets come from the linear system's held-out errors
    (uncertainty/error_quantiles.py). Their share s is 0 for the first two days, and 1 from eight weeks on.

What is learned online
    The weights w, the factor f and the operator (A, B) go on learning after the fit, from the errors of hindcasts
    (models/hindcasts.py). They make up the online state. Nothing else changes until the next fit.

What happens afterwards, outside this class
    A load that switches on and off at random is forecast by resampling its recent days instead
    (distribution/resampled_days.py). For the other loads, the top of the band is narrowed where it nears the highest
    loads on record (uncertainty/saturation.py).

To add a member
    1. Name it in members.py. A learned member also needs a starting weight in `blends.log_prior`.
    2. Return its forecast under that name from `member_forecasts`; or from `_stacked_members`, if the forecast depends
       on the online state. It must have no NaN. The mix, the learning and the logs then include it.
    3. Older models must keep their members, since their saved blends and `Mix.sums` have that shape. So give the
       predictor a setting that leaves the member out by default, as `hourly` does.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.forced_koopman import online_terms
from koopcast.models.forced_koopman.blends import blends, log_prior
from koopcast.models.forced_koopman.hourly_regression import HourlyRegression
from koopcast.models.forced_koopman.linear_system import LinearSystem
from koopcast.models.forced_koopman.members import members_of, same_time_medians
from koopcast.models.hindcasts import LONGEST_REACH_DAYS
from koopcast.models.learning_predictor import LearningPredictor, MemberForecasts, OnlineState
from koopcast.models.pretrained.inputs import USUAL_GAIN
from koopcast.models.pretrained.own_network import OwnNetwork
from koopcast.operators.online_dmdc import OnlineDMDc
from koopcast.uncertainty.levels import BAND, ERROR_PER_BAND
from koopcast.uncertainty.mix import Mix
from koopcast.uncertainty.recent_errors import ErrorBatch
from koopcast.uncertainty.tracked_bands import in_half_widths

# The online operator.
_ONLINE_HALF_LIFE_DAYS = 60  # of the weight of a past error
_ONLINE_PENALTY = 100.0  # the ridge penalty, in hours of errors
_LARGEST_CORRECTION = 2  # as a multiple of the offsets of the network's outermost quantiles
_LEVERAGE_SHRINKAGE = 1.0  # a high leverage means unfamiliar inputs; the correction halves at a leverage of 1 / this
_OUTLIER_ERROR = 5  # in expected error sizes
_POOLED_OVERLAP = 0.75  # series share their weather, so each one's errors count 1 / series^this in a pooled operator

# The linear system's share s of the band, at these leads. With seasons, it knows how errors vary through the year.
NETWORK_BAND_DAYS = 2  # up to this lead, the band is the network's alone
_LINEAR_SHARE_DAYS = (NETWORK_BAND_DAYS, 5, LONGEST_REACH_DAYS, 56)
_LINEAR_SHARES = (0, 0.5, 0.5, 1)
_LINEAR_SHARES_WITHOUT_SEASONS = (0, 0, 0, 1)


class _MixOnlineState(OnlineState):
    """Adds the operator (`online`) and the members' weights (`mix`) to the base class's band factor (`bands`)."""

    def __init__(
        self,
        shape: Shape,
        members: tuple[str, ...],
        controls: int,
        weather: bool,
        seasonal: bool,
        rival: bool,
        pooled: bool,
    ) -> None:
        super().__init__(shape, rival)
        self.online = OnlineDMDc(
            online_terms.STATES,
            controls,
            1,
            _ONLINE_HALF_LIFE_DAYS,
            _ONLINE_PENALTY,
            systems=(1 if pooled else shape.series,),
        )
        self.mix = Mix(shape.series, blends(members), log_prior(members, seasonal, weather))
        if pooled:  # these sums are then most of what an update writes, and need few digits
            self.mix.sums = self.mix.sums.half()

    def operator_for(self, series: Tensor) -> OnlineDMDc:
        """The online operator of these series alone, or the one that all the series share."""
        if len(self.online.gram) == 1:
            return self.online
        operator = copy.copy(self.online)
        operator._buffers = {name: sums[series] for name, sums in self.online.named_buffers()}
        return operator


class ForcedKoopmanPredictor(LearningPredictor):
    online_state: _MixOnlineState
    network_class: type[OwnNetwork] = OwnNetwork

    def __init__(
        self,
        shape: Shape,
        context: int,
        linear: dict[str, int],
        network: dict[str, Any],
        weather: bool,
        hourly: bool = False,
        rival: bool = False,
        pooled: bool = False,
    ):
        """`linear` and `network` are those members' arguments. `weather` says whether any covariate is continuous.

        With `pooled`, all the series share one online operator.
        """
        members, controls = members_of(hourly), self.control_count(shape, weather)
        online_state = _MixOnlineState(shape, members, controls, weather, linear["annual_harmonics"] > 0, rival, pooled)
        super().__init__(
            shape,
            context,
            online_state,
            context=context,
            linear=linear,
            network=network,
            weather=weather,
            hourly=hourly,
            rival=rival,
            pooled=pooled,
        )
        self.linear = LinearSystem(shape, **linear)
        self.tuned = self.network_class(shape, context, **network)
        self.hourly = HourlyRegression(shape) if hourly else None
        self.members = members

    @classmethod
    def control_count(cls, shape: Shape, weather: bool) -> int:
        return online_terms.control_count(weather)

    def operator_inputs(self, days: LocalDays, roughness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return online_terms.online_terms(days, roughness)

    def forward(self, windows: Windows) -> Tensor:
        """The point forecast. `LearningPredictor.quantiles` takes the same steps, but ends with `quantiles_from`."""
        windows = self.prepared_windows(windows)
        return self._median(self.member_forecasts(windows), windows)

    # Step 1: the members.

    def prepared(self, panel: Panel) -> Panel:
        """The panel with the signals that the members read: m, a and z (linear_system.py)."""
        if panel.derived:
            return panel
        panel = self.linear.split(panel)
        return self.hourly.prepared(panel) if self.hourly else panel

    def member_forecasts(self, windows: Windows, leads: Tensor | None = None) -> MemberForecasts:
        """Every member except `online`, and the other tensors that the later steps need.

        If `leads` is None, they all end at the network's reach, except `linear_full_horizon`.
        """

        def by_series(values: Tensor) -> Tensor:
            """[window, ...] to [series, origin, ...]."""
            return values.unflatten(0, (len(windows.series), -1))

        panel = windows.panel
        reach = min(windows.horizon, LONGEST_REACH_DAYS * self.shape.day)
        days = LocalDays(replace(windows, horizon=reach), leads)

        linear_full_horizon = self.linear(windows)
        linear = linear_full_horizon.gather(2, days.leads.expand(*linear_full_horizon.shape[:2], -1))
        network_output = self.tuned(days)
        network = by_series(network_output.median)
        others = {name: by_series(values) for name, values in same_time_medians(days).items()}

        # The network replaces a member that has no basis for a forecast. The medians know nothing of holidays, and
        # the linear system needs a year of history to learn them.
        holiday = by_series(days.at_targets(panel.calendar.is_holiday[panel.place], False))
        linear = torch.where(holiday & ~self.linear.response.seasonal, network, linear)
        others = {name: torch.where(values.isnan() | holiday, network, values) for name, values in others.items()}
        if self.hourly:  # it has a short reach, and cannot tell one holiday from another as the linear system can
            hourly = by_series(self.hourly(days))
            others["hourly"] = torch.where(hourly.isnan() | holiday, linear, hourly)

        typical_deviation = self.linear.typical_deviation[windows.series].repeat_interleave(len(windows.origins))
        roughness = network_output.unit / typical_deviation[:, None]
        state, controls, unit = map(by_series, self.operator_inputs(days, roughness))
        return {
            "linear": linear,
            "network": network,
            **others,
            # The rest are not members.
            "linear_full_horizon": linear_full_horizon,
            "network_offsets": by_series(network_output.offsets),  # [series, origin, lead, level]
            "operator_state": state,  # x: [series, origin, lead, term]
            "operator_controls": controls,  # u: [series, origin, lead, term]
            "operator_unit": unit,
            "log_slope": panel.log_slope[windows.series, None, None].expand_as(network),
        }

    def _online_member(self, member_forecasts: MemberForecasts, series: Tensor) -> Tensor:
        """The network's median, plus the online operator's forecast of its error (operators/online_dmdc.py)."""
        network = member_forecasts["network"]
        state = member_forecasts["operator_state"].flatten(1, 2)
        controls = member_forecasts["operator_controls"].flatten(1, 2)
        error, leverage = self.online_state.operator_for(series).with_leverage(state, controls)
        shrinkage = 1 + _LEVERAGE_SHRINKAGE * leverage.view_as(network)
        correction = member_forecasts["operator_unit"] * error.view_as(network) / shrinkage
        return network + _bounded(correction, member_forecasts["network_offsets"])

    def _stacked_members(self, member_forecasts: MemberForecasts, series: Tensor) -> Tensor:
        """[series, origin, lead, member], in the order of `members`."""
        forecasts = member_forecasts | {"online": self._online_member(member_forecasts, series)}
        return torch.stack([forecasts[name] for name in self.members], -1)

    # Step 2: the point forecast.

    def _median(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        """[series, origin, lead]: the weighted sum of the members, with the weights of uncertainty/mix.py."""
        members = self._stacked_members(member_forecasts, windows.series)
        reach = members.shape[2]
        lead_hours = torch.arange(reach, device=members.device) * 24 / self.shape.day
        weights = self.online_state.mix(lead_hours)[windows.series, None]
        median = (members * weights).sum(-1)
        if reach < windows.horizon:
            later = self._median_past_reach(windows, member_forecasts["linear_full_horizon"], members)
            return torch.cat([median, later], -1)
        return median

    def _median_past_reach(self, windows: Windows, linear: Tensor, members: Tensor) -> Tensor:
        """The median at the leads past the network's reach, with the weights of the longest lead.

        Only the linear system knows the seasons. So the other members continue as its response m, plus their own weekly
        departure from m. The smaller of their two weeks' departures is taken, so that a holiday is not repeated.
        """
        week, reach = 7 * self.shape.day, LONGEST_REACH_DAYS * self.shape.day
        last_weights = self.online_state.mix.weights()[windows.series, -1:]
        linear_weight, other_weights = last_weights.tensor_split([1], -1)  # the linear member is the first
        other_weights = nn.functional.normalize(other_weights + 1e-9, p=1, dim=-1)
        others = (members.flatten(1, 2)[..., 1:] * other_weights).sum(-1).unflatten(1, (-1, reach))

        response = windows.gather(windows.panel.derived["response"], 0, windows.horizon)
        departures = (others - response[..., :reach]).unflatten(2, (-1, week))  # [series, origin, week, time of week]
        departure = departures.gather(2, departures.abs().argmin(2, keepdim=True))[:, :, 0]
        leads = torch.arange(reach, windows.horizon, device=linear.device)
        return torch.lerp(response[..., reach:] + departure[..., leads % week], linear[..., reach:], linear_weight)

    # Step 3: the band.

    def quantiles_from(self, member_forecasts: MemberForecasts, windows: Windows) -> Tensor:
        """[series, origin, lead, level]. The linear offsets are those of uncertainty/error_quantiles.py."""
        median = self._median(member_forecasts, windows)
        offsets = self._network_band(member_forecasts["network_offsets"], windows)
        shares = _LINEAR_SHARES if self.linear.response.seasonal else _LINEAR_SHARES_WITHOUT_SEASONS
        linear_share = np.interp(np.arange(windows.horizon) / self.shape.day, _LINEAR_SHARE_DAYS, shares)
        if linear_share.any():
            linear_offsets = self.error_quantiles(replace(windows, horizon=self.shape.horizon))[:, :, : windows.horizon]
            offsets = torch.lerp(offsets, linear_offsets, offsets.new_tensor(linear_share)[:, None])
        return median[..., None] + offsets

    def _network_band(self, offsets: Tensor, windows: Windows) -> Tensor:
        """The network's offsets times f (uncertainty/tracked_bands.py). Past its reach, their last week repeats."""
        reach, week = offsets.shape[2], 7 * self.shape.day
        leads = torch.arange(windows.horizon, device=offsets.device)
        factor = self.online_state.bands(leads[:reach] * 24 / self.shape.day)
        offsets = offsets * factor[windows.series, None, :, None]
        if reach < windows.horizon:
            return offsets[:, :, torch.where(leads < reach, leads, reach - week + leads % week)]
        return offsets

    def calibration_points(self, windows: Windows) -> Tensor:
        """The linear system's forecast. Its errors give the linear offsets, and the correlations of sample paths."""
        return self.linear(self.prepared_windows(windows))

    # Step 4: learning online. models/learning_predictor.py makes the hindcasts, and calls this.

    def learn_from(
        self, member_forecasts: MemberForecasts, actual: Tensor, error_batch: ErrorBatch
    ) -> tuple[Tensor, Tensor]:
        """Updates the band's factor, the members' weights and the online operator. `actual` is [series, hindcast]."""
        online_state = self.online_state
        members = self._stacked_members(member_forecasts, torch.arange(len(actual))).flatten(1, 2)
        offsets, state, controls, unit, log_slope = (
            member_forecasts[name].flatten(1, 2)
            for name in ("network_offsets", "operator_state", "operator_controls", "operator_unit", "log_slope")
        )
        median = (members * online_state.mix(error_batch.lead_hours)).sum(-1)
        errors = actual[..., None] - members  # [series, hindcast, member]
        expected_size = ERROR_PER_BAND * (offsets[..., BAND[1]] - offsets[..., BAND[0]])

        # The band's factor learns from the errors of the mix.
        factor = online_state.bands(error_batch.lead_hours)
        online_state.bands.learn(error_batch, in_half_widths(actual - median, offsets))

        # The weights learn from each member's errors. On a log scale, an error costs more where the load is high.
        costs = (log_slope * median).softmax(1)
        costs = costs / (costs * expected_size).mean(1, keepdim=True)
        online_state.mix.learn(error_batch, errors * costs[..., None])

        # The operator learns the network's errors, by robust least squares. A large error of the online member counts
        # by its size instead of its square. An outlier, such as a day when the site was closed, counts less still.
        sizes = (errors[..., self.members.index("online")].nan_to_num().abs() / expected_size).clamp(min=1)
        outlier_discount = (sizes / _OUTLIER_ERROR).clamp(min=1).square()
        weights = error_batch.hours * unit / (expected_size * sizes * outlier_discount)
        network_errors = _bounded(errors[..., self.members.index("network")], offsets) / unit
        outputs, ages = network_errors[..., None], error_batch.age_days
        if len(online_state.online.gram) < len(actual):  # a pooled operator takes all the series' errors as its own
            weights, ages = weights / len(actual) ** _POOLED_OVERLAP, ages.repeat(len(actual))
            state, controls, outputs, weights = (one.flatten(0, 1)[None] for one in (state, controls, outputs, weights))
        online_state.online.update(state, controls, outputs, weights, ages, error_batch.elapsed_days)
        return median, offsets * factor[..., None]

    # The rest explains a forecast, for reports, logs and weather scenarios.

    def members_for_windows(self, windows: Windows) -> Tensor:
        """[series, origin, lead, member], in the order of `members`, for a horizon within the network's reach."""
        return self._stacked_members(self.member_forecasts(self.prepared_windows(windows)), windows.series)

    def weather_effects(self, windows: Windows, changes: Tensor, sites: Tensor) -> Tensor:
        return USUAL_GAIN * self.linear.response.weather_effects(windows, changes, sites)

    def frequencies(self) -> Tensor:
        return self.linear.response.frequencies()

    def progress(self) -> dict[str, float]:
        logged = super().progress()
        for name, weights in zip(self.members, self.online_state.mix.weights().mean(0).T, strict=True):
            logged |= self._logged_by_lead(f"weight_of_{name}", weights)
        return logged


def _bounded(correction: Tensor, offsets: Tensor) -> Tensor:
    """Clips a correction to a multiple of the network's band, since a linear fit can be far out on new inputs."""
    return correction.clamp(_LARGEST_CORRECTION * offsets[..., 0], _LARGEST_CORRECTION * offsets[..., -1])
