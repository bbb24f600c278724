"""The default model's forecast: y = m + a z, the response to known forcing plus the deviation carried forward."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Panel, Shape, Windows, sliding
from koopcast.models.forced_koopman.response import Response
from koopcast.models.predictor import Predictor
from koopcast.operators.delay import block_means
from koopcast.operators.filters import bridge, discount_shutdowns, weekly_pattern
from koopcast.operators.harmonics import HOUR_BY_SEASON_TERMS, YEAR_DAYS, harmonics, hour_by_season_terms, outer
from koopcast.operators.transient import TransientOperator

NEAR_DAYS = 3  # beyond this, neither the hour of the origin nor the neighbours tell anything
_PATTERN_WEEKS = 3  # the fewest whose median ignores one odd week

# The amplitude a follows the fitted size of the deviation only part of the way, since that size is noisy.
_AMPLITUDE_POWER, _LEAST_RELATIVE_SIZE = 0.7, 0.3

# These are sizes of z, which is in typical deviations.
LARGEST_FITTED_DEVIATION = 10  # so that one wild day cannot decide a fit
_LARGEST_NEIGHBOUR_DEVIATION = 8  # nor one series' fault upset the others
_SHUTDOWN_DEPTH = 10  # a sudden fall of more is a closure, not weather
# As the RMS of last week's mean day rises through this range, it is taken less for weather and more for a change of
# level. With no seasons fitted the range is lower, so that a change of season counts as one of level.
_NEW_LEVEL_RANGE, _NEW_LEVEL_RANGE_WITHOUT_SEASONS = (4, 8), (1.5, 3.5)

# The corrections read means of z between these hours before the origin.
_RECENT_HOURS = (0, 1, 2, 4, 8, 12, 16, 20, 23, 24, 25, 28, 48, 168)
_NEIGHBOUR_HOURS = (0, 1, 3, 8, 24, 25, 27, 32, 48)  # the latest hours, and the same hours yesterday
_ORIGIN_HARMONICS = 3  # of the origin's hour

_DAY_BLOCKS = 12  # the network sees the last day's load, and its response, as so many means
_COORDINATE_STD = 1.3  # z has a mean size of 1, so this is about its standard deviation
_LARGEST_INPUT = 6
_DROPOUT = 0.1


class ResponseSplit(NamedTuple):
    """The terms of y = m + a z, each [series, time]."""

    response: Tensor  # m
    amplitude: Tensor  # a
    deviation: Tensor  # z, with its gaps bridged
    neighbour_signals: Tensor  # [signal, time]: the panel's principal components of z, then each series' own z


class State(NamedTuple):
    """What is known of z at each origin, as [series, origin, feature].

    z is taken as a change of level, which repeats every day and does not fade, plus the rest.
    """

    coordinates: Tensor  # the transient operator's delay coordinates x, of the rest
    recent: Tensor  # means of the rest over the latest hours
    phase: Tensor  # harmonics of the origin's hour and season
    neighbours: Tensor  # recent means of the neighbour signals that the series reads
    level_change: Tensor  # at each step of the day from the origin; zero unless the last week was beyond any weather

    def features(self) -> Tensor:
        """The linear corrections' inputs."""
        return torch.cat([self.coordinates, outer(self.recent, self.phase), self.neighbours], dim=-1)


class ForcedKoopmanPredictor(Predictor):
    """z is forecast by the damped transient operator, three corrections, and any change of level.

    The corrections reach `NEAR_DAYS` ahead: a linear one for the panel; one for each series, which also reads its
    neighbours; and a small network. The forecast of y may then be blended with the weekly pattern.
    """

    def __init__(self, shape: Shape, context: int, daily_harmonics: int, annual_harmonics: int, hidden: int):
        super().__init__(
            shape,
            context,
            context=context,
            daily_harmonics=daily_harmonics,
            annual_harmonics=annual_harmonics,
            hidden=hidden,
        )
        hour = shape.day // 24
        self.near = min(NEAR_DAYS * shape.day, shape.horizon)
        self.response = Response(shape, daily_harmonics, annual_harmonics)
        self.transient = TransientOperator(shape.series, shape.day, context, shape.horizon)
        self.recent_basis: Tensor = nn.Buffer(
            block_means([hour * at for at in _RECENT_HOURS], context), persistent=False
        )
        self.neighbour_basis: Tensor = nn.Buffer(
            block_means([hour * at for at in _NEIGHBOUR_HOURS], _NEIGHBOUR_HOURS[-1] * hour), persistent=False
        )
        self.amplitude_weights: Tensor = nn.Buffer(torch.zeros(shape.series, HOUR_BY_SEASON_TERMS))
        self.typical_deviation: Tensor = nn.Buffer(torch.ones(shape.series))
        self.panel_components: Tensor = nn.Buffer(torch.zeros(shape.series, 0))
        self.neighbour_rows: Tensor = nn.Buffer(torch.zeros(shape.series, 0, dtype=torch.int64))  # of the signals
        self.damping: Tensor = nn.Buffer(torch.ones(shape.horizon))  # how far to trust the operator at each lead
        self.pattern_weight: Tensor = nn.Buffer(torch.zeros(shape.series))
        # An empty correction is one that validation turned down.
        self.common_correction = nn.Parameter(torch.zeros(0, self.near))
        self.own_correction = nn.Parameter(torch.zeros(shape.series, 0, self.near))

        phases = self._phase(torch.zeros(1, dtype=torch.float64)).shape[-1]
        inputs = self.transient.basis.shape[1] + phases + 2 * _DAY_BLOCKS
        output = nn.Linear(hidden, self.near)
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        self.network = nn.Sequential(
            nn.Linear(inputs, hidden),
            nn.SiLU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            output,
        )

    def forward(self, windows: Windows) -> Tensor:
        forecast = self.without_pattern(windows)
        return forecast + self._towards_pattern(windows, forecast)

    def without_pattern(self, windows: Windows) -> Tensor:
        """The forecast of the response and the deviation alone."""
        windows = windows.narrowed(self.context, windows.horizon)
        split = self.split(windows.panel)
        state = self.state(split, windows)
        return self.recombine(split, windows, state, self.transient.apply_to(state.coordinates))

    def pattern(self, windows: Windows) -> Tensor:
        """The latest weeks repeated. Smooth modes cannot draw a load that switches by a timetable, and this can."""
        span, day = _PATTERN_WEEKS * 7 * self.shape.day, self.shape.day
        return weekly_pattern(
            windows.past(span), windows.wall_clock(-span, 0), windows.wall_clock(0, windows.horizon), day
        )

    def parts(self, windows: Windows) -> dict[str, Tensor]:
        forecast = self.without_pattern(windows)
        parts = self.response.parts(windows, forecast)
        return parts | {"week": parts["week"] + self._towards_pattern(windows, forecast)}

    def _towards_pattern(self, windows: Windows, forecast: Tensor) -> Tensor | float:
        if not self.pattern_weight.any():
            return 0.0
        return self.pattern_weight[windows.series, None, None] * (self.pattern(windows) - forecast).nan_to_num()

    def frequencies(self) -> Tensor:
        return self.response.frequencies()

    def split(self, panel: Panel, response: Tensor | None = None) -> ResponseSplit:
        response = self.response(panel) if response is None else response
        amplitude = torch.ones_like(response)
        for place, terms in enumerate(hour_by_season_terms(panel.calendar.days, self.damping.dtype)):
            here = panel.place == place
            relative_size = (1 + self.amplitude_weights[here] @ terms.T).clamp(min=_LEAST_RELATIVE_SIZE)
            amplitude[here] = relative_size**_AMPLITUDE_POWER
        amplitude = amplitude * self.typical_deviation[:, None]
        deviation = bridge((panel.load - response) / amplitude, panel.day)
        deviation = discount_shutdowns(deviation, panel.day, _SHUTDOWN_DEPTH)
        read = deviation[: len(deviation) if self.neighbour_rows.numel() else 0]
        read = read.clamp(-_LARGEST_NEIGHBOUR_DEVIATION, _LARGEST_NEIGHBOUR_DEVIATION)
        return ResponseSplit(
            response, amplitude, deviation, torch.cat([self.panel_components[: len(read)].T @ read, read])
        )

    def state(self, split: ResponseSplit, windows: Windows) -> State:
        past, level_change = self._separate_level_change(windows.gather(split.deviation, -self.context, 0))
        span, signals = len(self.neighbour_basis), torch.arange(len(split.neighbour_signals), device=past.device)
        neighbours = sliding(split.neighbour_signals, signals, windows.origins - span, span) @ self.neighbour_basis
        days = windows.panel.calendar.days[windows.panel.place[windows.series][:, None], windows.origins]
        return State(
            level_change=level_change,
            coordinates=self.transient.coordinates(past),
            recent=past @ self.recent_basis,
            phase=self._phase(days),
            neighbours=neighbours[self.neighbour_rows[windows.series]].transpose(1, 2).flatten(2),
        )

    def recombine(self, split: ResponseSplit, windows: Windows, state: State, transient: Tensor) -> Tensor:
        """The forecast, given the transient operator's own."""
        features = state.features()
        near = (
            features[..., : len(self.common_correction)] @ self.common_correction
            + features[..., : self.own_correction.shape[1]] @ self.own_correction[windows.series]
            + self._nonlinear(split, windows, state)
        )
        deviation = transient * self.damping[: windows.horizon] + nn.functional.pad(
            near, (0, windows.horizon - self.near)
        )
        deviation = (
            deviation + state.level_change[..., torch.arange(windows.horizon, device=near.device) % self.shape.day]
        )
        ahead = (0, windows.horizon)
        return windows.gather(split.response, *ahead) + windows.gather(split.amplitude, *ahead) * deviation

    def _separate_level_change(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """z as the rest and the change of level. The transient operator would let a new level fade."""
        days = min(7, self.context // self.shape.day)
        mean_day = past[..., -days * self.shape.day :].unflatten(-1, (days, -1)).mean(-2)
        low, high = _NEW_LEVEL_RANGE if self.response.seasonal else _NEW_LEVEL_RANGE_WITHOUT_SEASONS
        certainty = ((mean_day.norm(dim=-1, keepdim=True) / self.shape.day**0.5 - low) / (high - low)).clamp(0, 1)
        change = certainty * mean_day
        if not certainty.any():
            return past, change
        older, recent = past.split([self.context - days * self.shape.day, days * self.shape.day], dim=-1)
        return torch.cat([older * (1 - certainty), recent - change.repeat(1, 1, days)], dim=-1), change

    def _nonlinear(self, split: ResponseSplit, windows: Windows, state: State) -> Tensor:
        """Sees the load's own daily shape too, which tells heating from cooling."""
        day = self.shape.day
        expected = windows.gather(split.response, -day, 0)
        actual = expected + windows.gather(split.amplitude, -day, 0) * windows.gather(split.deviation, -day, 0)
        shapes = [values.unflatten(-1, (_DAY_BLOCKS, -1)).mean(-1) for values in (actual, expected)]
        inputs = torch.cat([state.coordinates / _COORDINATE_STD, state.phase, *shapes], dim=-1)
        fade = 1 - torch.arange(self.near, device=inputs.device) / (NEAR_DAYS * day)
        return self.network(inputs.clamp(-_LARGEST_INPUT, _LARGEST_INPUT)) * fade

    def _phase(self, days: Tensor) -> Tensor:
        daily = harmonics(days, _ORIGIN_HARMONICS, self.damping.dtype)
        if not self.response.annual_harmonics:
            return daily
        annual = harmonics(days / YEAR_DAYS, 1, daily.dtype) * self.response.seasonal
        return torch.cat([daily, annual, outer(daily[..., :2], annual)], dim=-1)
