"""The default model's forecast: a mix of three, with weights and intervals that follow their recent errors."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Panel, Shape, Windows
from koopcast.models.forced_koopman import online_terms
from koopcast.models.forced_koopman.linear_system import LinearSystem
from koopcast.models.learning_predictor import LearningPredictor, Memory
from koopcast.models.practice import LONGEST_REACH_DAYS
from koopcast.models.pretrained.adapter import responses
from koopcast.models.pretrained.tuned_network import TunedNetwork
from koopcast.operators.online_dmdc import OnlineDMDc
from koopcast.uncertainty.levels import BAND, ERROR_PER_BAND
from koopcast.uncertainty.mix import Mix
from koopcast.uncertainty.recent_errors import KNOT_HOURS, Lesson
from koopcast.uncertainty.tracked_bands import in_half_widths

MIXED = ("linear", "network", "online")
# The linear system's weight to start from, at the first knot and the last. Seasons tell more with the lead, unless the
# weather is known: then what is left is mostly drift, which the network follows.
_LINEAR_PRIORS = {"seasons": (0.45, 1.0), "seasons and weather": (0.3, 0.6), "no seasons": (0.15, 0.1)}
_ONLINE_PRIOR = 0.6  # of the rest
_ONLINE_HALF_LIFE_DAYS = 60
_ONLINE_PENALTY = 100.0  # in hours of errors
_WILD_ERROR = 5  # in expected sizes
_LINEAR_BANDS_DAYS = 56  # past the network's reach, the intervals move to the linear system's by this lead


class _Memory(Memory):
    def __init__(self, shape: Shape, weather: bool, seasonal: bool) -> None:
        super().__init__(shape)
        controls = online_terms.control_count(shape.covariates, weather)
        self.online = OnlineDMDc(
            online_terms.STATES, controls, 1, _ONLINE_HALF_LIFE_DAYS, _ONLINE_PENALTY, systems=(shape.series,)
        )
        known = "no seasons" if not seasonal else "seasons and weather" if weather else "seasons"
        linear = torch.linspace(*_LINEAR_PRIORS[known], len(KNOT_HOURS))
        online = _ONLINE_PRIOR * (1 - linear)
        self.mix = Mix(shape.series, torch.stack([linear, 1 - linear - online, online], -1))


class _Forecasts(NamedTuple):
    """Each is [series, forecast, ...], where "forecast" runs through the leads of each origin in turn."""

    each: Tensor  # in the order of MIXED
    mixed: Tensor
    offsets: Tensor  # the network's quantiles, less its median
    online_terms: tuple[Tensor, Tensor]
    amplitude: Tensor


class ForcedKoopmanPredictor(LearningPredictor):
    """The three are the linear system's, the network's, and the network's as the online operator corrects it."""

    memory: _Memory

    def __init__(self, shape: Shape, context: int, linear: dict[str, int], network: dict[str, Any], weather: bool):
        """`weather` says whether any covariate is continuous."""
        memory = _Memory(shape, weather, linear["annual_harmonics"] > 0)
        super().__init__(shape, context, memory, context=context, linear=linear, network=network, weather=weather)
        self.linear = LinearSystem(shape, **linear)
        self.tuned = TunedNetwork(shape, context, **network)

    def prepared(self, panel: Panel) -> Panel:
        if panel.derived:
            return panel
        panel = self.linear.split(panel)
        return replace(panel, derived=panel.derived | {"responses": responses(panel)})

    def forward(self, windows: Windows) -> Tensor:
        return self._median_and_offsets(windows)[0]

    def quantiles(self, windows: Windows) -> Tensor:
        median, offsets = self._median_and_offsets(windows)
        if (reach := offsets.shape[2]) < windows.horizon:
            leads, week = torch.arange(windows.horizon, device=median.device), 7 * self.shape.day
            repeated = offsets[:, :, torch.where(leads < reach, leads, reach - week + leads % week)]
            share = ((leads - reach) / (_LINEAR_BANDS_DAYS * self.shape.day - reach)).clamp(0, 1)
            offsets = torch.lerp(repeated, self.error_quantiles(windows), share[:, None])
        return median[..., None] + offsets

    def calibration_points(self, windows: Windows) -> Tensor:
        """The linear system's, whose errors give the intervals at long leads, and how the paths' errors persist."""
        return self.linear(self._prepared(windows))

    def parts(self, windows: Windows) -> dict[str, Tensor]:
        """The response's own, bar the holidays', which the network may know better: that is the change without them."""
        forecast, panel = self(windows), windows.panel
        parts = self.linear.response.parts(windows, forecast)
        days = panel.calendar.days.floor()
        ordinary = panel.calendar.ordinary(days >= days[:, windows.origins.min(), None])
        without = replace(windows, panel=replace(panel, calendar=ordinary, derived={}))
        holiday = forecast - self(without) + self.linear.response.parts(without, forecast)["holiday"]
        return parts | {"holiday": holiday, "recent deviation": parts["recent deviation"] + parts["holiday"] - holiday}

    def frequencies(self) -> Tensor:
        return self.linear.response.frequencies()

    def learn_from(self, days: LocalDays, lesson: Lesson) -> None:
        forecasts, memory = self._forecasts(days, self.linear(days.windows)), self.memory
        actual = days.at_targets(days.windows.panel.load, torch.nan).view(self.shape.series, -1)
        errors = actual[..., None] - forecasts.each
        expected = ERROR_PER_BAND * (forecasts.offsets[..., BAND[1]] - forecasts.offsets[..., BAND[0]])
        memory.bands.learn(lesson, in_half_widths(actual - forecasts.mixed, forecasts.offsets))
        memory.mix.learn(lesson, errors / expected.mean(1)[:, None, None])
        # A large error counts by its size, and not by its square. A wild one, as on a closed day, counts less still.
        sizes = (errors[..., -1].nan_to_num().abs() / expected).clamp(min=1)
        weights = lesson.hours * forecasts.amplitude / (expected * sizes * (sizes / _WILD_ERROR).clamp(min=1).square())
        missed = errors[..., MIXED.index("network")] / forecasts.amplitude
        memory.online.update(*forecasts.online_terms, missed[..., None], weights, lesson.age_days, lesson.elapsed_days)

    def progress(self) -> dict[str, float]:
        weights = zip(MIXED, self.memory.mix.weights().mean(0).T, strict=True)
        by_part = [self._by_knot(f"weight_of_{name}", values) for name, values in weights]
        return super().progress() | {key: value for one in by_part for key, value in one.items()}

    def _prepared(self, windows: Windows) -> Windows:
        windows = windows.narrowed(self.context, windows.horizon)
        return replace(windows, panel=self.prepared(windows.panel))

    def _median_and_offsets(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The offsets are the network's as tracked, and end with its reach."""
        windows = self._prepared(windows)
        linear, reach = self.linear(windows), min(windows.horizon, LONGEST_REACH_DAYS * self.shape.day)
        forecasts = self._forecasts(LocalDays(replace(windows, horizon=reach)), linear)
        median, offsets = (values.unflatten(1, (-1, reach)) for values in (forecasts.mixed, forecasts.offsets))
        if reach < windows.horizon:
            network = forecasts.each[..., MIXED.index("network")].view_as(median)
            median = torch.cat([median, self._past_the_reach(windows, linear, network)], -1)
        factor = self.memory.bands(torch.arange(reach, device=linear.device) * 24 / self.shape.day)
        return median, offsets * factor[:, None, :, None]

    def _past_the_reach(self, windows: Windows, linear: Tensor, network: Tensor) -> Tensor:
        """The network knows no seasons. So it goes on as the response, plus its weekly departure from that.

        Of its two weeks, the smaller departure is taken at each time, so that one holiday is not repeated.
        """
        reach, response = network.shape[2], windows.gather(windows.panel.derived["response"], 0, windows.horizon)
        weeks = (network - response[..., :reach]).unflatten(2, (-1, 7 * self.shape.day))
        departure = weeks.gather(2, weeks.abs().argmin(2, keepdim=True))[:, :, 0]
        leads = torch.arange(reach, windows.horizon, device=linear.device)
        share = self.memory.mix.weights()[:, -1, MIXED.index("linear"), None, None]
        return torch.lerp(
            response[..., reach:] + departure[..., leads % departure.shape[2]], linear[..., reach:], share
        )

    def _forecasts(self, days: LocalDays, linear: Tensor) -> _Forecasts:
        """`linear` is that system's forecast at every lead."""

        def by_series(values: Tensor) -> Tensor:
            return values.unflatten(0, (self.shape.series, -1)).flatten(1, 2)

        leads = days.leads.expand(len(days.windows.origins), -1)
        linear = linear.gather(2, leads.expand(len(linear), -1, -1)).flatten(1)
        outlook = self.tuned(days)
        network, offsets = by_series(outlook.median), by_series(outlook.offsets)
        state, controls = map(by_series, online_terms.online_terms(days, outlook.median))
        amplitude = by_series(days.at_targets(days.windows.panel.derived["amplitude"], 1.0))
        each = torch.stack([linear, network, network + amplitude * self.memory.online(state, controls)[..., 0]], -1)
        mixed = (each * self.memory.mix(leads.flatten() * 24 / days.day)).sum(-1)
        return _Forecasts(each, mixed, offsets, (state, controls), amplitude)
