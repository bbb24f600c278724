"""The default model's forecast: a response to known forcing, plus the deviation carried forward."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import YEAR_DAYS, Panel, Shape, Windows, sliding
from koopcast.models.forced_koopman.response import Response
from koopcast.models.predictor import Predictor
from koopcast.operators.delay import block_means
from koopcast.operators.filters import bridge, discount_shutdowns, weekly_pattern
from koopcast.operators.harmonics import harmonic_terms, harmonics, outer
from koopcast.operators.transient import TransientOperator

_SHUTDOWN_DEPTH = 10  # in typical deviations
_PATTERN_WEEKS = 3  # the fewest whose median ignores one odd week
NEAR_DAYS = 3  # beyond this, neither the hour of the origin nor the neighbours tell anything
_RECENT_HOURS = (0, 1, 2, 4, 8, 12, 16, 20, 23, 24, 25, 28, 48, 168)
_NEIGHBOUR_HOURS = (0, 1, 3, 8, 24, 25, 27, 32, 48)  # the latest hours, and the same hours yesterday


class Split(NamedTuple):
    """load = response + amplitude x deviation, each [series, time]."""

    response: Tensor
    amplitude: Tensor
    deviation: Tensor  # gaps are bridged
    shared: Tensor  # [signal, time]: the panel's leading modes of deviation, then each series' own


class State(NamedTuple):
    """What is known at each origin, as [series, origin, feature]."""

    coordinates: Tensor
    recent: Tensor
    phase: Tensor
    neighbours: Tensor
    shift: Tensor  # a day of lasting deviation, which the other fields leave out

    def features(self) -> Tensor:
        return torch.cat([self.coordinates, outer(self.recent, self.phase), self.neighbours], dim=-1)


class ForcedKoopmanPredictor(Predictor):
    """The deviation's forecast is a sum of four terms.

    They are the transient operator; a linear correction common to the panel; each series' own, which
    also reads its neighbours; and a small nonlinear closure. The last three reach `NEAR_DAYS` ahead.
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
            block_means([hour * at for at in _NEIGHBOUR_HOURS], 48 * hour), persistent=False
        )
        self.amplitude_weights: Tensor = nn.Buffer(torch.zeros(shape.series, 25))
        self.typical_deviation: Tensor = nn.Buffer(torch.ones(shape.series))
        self.neighbour_modes: Tensor = nn.Buffer(torch.zeros(shape.series, 0))
        self.neighbour_rows: Tensor = nn.Buffer(torch.zeros(shape.series, 0, dtype=torch.int64))  # of `Split.shared`
        self.gain: Tensor = nn.Buffer(torch.ones(shape.horizon))
        self.pattern_weight: Tensor = nn.Buffer(torch.zeros(shape.series))
        # An empty correction is one that validation turned down.
        self.common_correction = nn.Parameter(torch.zeros(0, self.near))
        self.own_correction = nn.Parameter(torch.zeros(shape.series, 0, self.near))

        phases = self._phase(torch.zeros(1, dtype=torch.float64)).shape[-1]
        inputs = self.transient.basis.shape[1] + phases + 24
        output = nn.Linear(hidden, self.near)
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        self.closure = nn.Sequential(
            nn.Linear(inputs, hidden),
            nn.SiLU(),
            nn.Dropout(0.1),
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            output,
        )

    def forward(self, windows: Windows) -> Tensor:
        forecast = self.from_modes(windows)
        return forecast + self._towards_pattern(windows, forecast)

    def from_modes(self, windows: Windows) -> Tensor:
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
        forecast = self.from_modes(windows)
        parts = self.response.parts(windows, forecast)
        return parts | {"week": parts["week"] + self._towards_pattern(windows, forecast)}

    def _towards_pattern(self, windows: Windows, forecast: Tensor) -> Tensor | float:
        if not self.pattern_weight.any():
            return 0.0
        return self.pattern_weight[windows.series, None, None] * (self.pattern(windows) - forecast).nan_to_num()

    def frequencies(self) -> Tensor:
        return self.response.frequencies()

    def split(self, panel: Panel, response: Tensor | None = None) -> Split:
        response = self.response(panel) if response is None else response
        amplitude = torch.ones_like(response)
        for place, terms in enumerate(self.amplitude_terms(panel)):
            here = panel.place == place
            amplitude[here] = (1 + self.amplitude_weights[here] @ terms.T).clamp(min=0.3) ** 0.7
        amplitude = amplitude * self.typical_deviation[:, None]
        deviation = bridge((panel.load - response) / amplitude, panel.day)
        deviation = discount_shutdowns(deviation, panel.day, _SHUTDOWN_DEPTH)
        shared = deviation.clamp(-8, 8)[: len(deviation) if self.neighbour_rows.numel() else 0]
        return Split(
            response, amplitude, deviation, torch.cat([self.neighbour_modes[: len(shared)].T @ shared, shared])
        )

    def amplitude_terms(self, panel: Panel) -> Tensor:
        """[place, time, 25]: the deviation's usual size follows the hour and the season."""
        days, dtype = panel.calendar.days, self.gain.dtype
        return outer(harmonic_terms(days / YEAR_DAYS, 2, dtype).columns, harmonic_terms(days, 2, dtype).columns)

    def state(self, split: Split, windows: Windows) -> State:
        past, shift = self._without_shift(windows.gather(split.deviation, -self.context, 0))
        span, modes = len(self.neighbour_basis), torch.arange(len(split.shared), device=past.device)
        neighbours = sliding(split.shared, modes, windows.origins - span, span) @ self.neighbour_basis
        days = windows.panel.calendar.days[windows.panel.place[windows.series][:, None], windows.origins]
        return State(
            shift=shift,
            coordinates=self.transient.coordinates(past),
            recent=past @ self.recent_basis,
            phase=self._phase(days),
            neighbours=neighbours[self.neighbour_rows[windows.series]].transpose(1, 2).flatten(2),
        )

    def recombine(self, split: Split, windows: Windows, state: State, transient: Tensor) -> Tensor:
        """The forecast, given the transient operator's own."""
        features = state.features()
        near = (
            features[..., : len(self.common_correction)] @ self.common_correction
            + features[..., : self.own_correction.shape[1]] @ self.own_correction[windows.series]
            + self._nonlinear(split, windows, state)
        )
        deviation = transient * self.gain[: windows.horizon] + nn.functional.pad(near, (0, windows.horizon - self.near))
        deviation = deviation + state.shift[..., torch.arange(windows.horizon, device=near.device) % self.shape.day]
        ahead = (0, windows.horizon)
        return windows.gather(split.response, *ahead) + windows.gather(split.amplitude, *ahead) * deviation

    def _without_shift(self, past: Tensor) -> tuple[Tensor, Tensor]:
        """A week's mean day that lies beyond any weather is a new normal, which a linear operator would let fade."""
        days = min(7, self.context // self.shape.day)
        mean_day = past[..., -days * self.shape.day :].unflatten(-1, (days, -1)).mean(-2)
        low, high = (4, 8) if self.response.seasonal else (1.5, 3.5)  # with no seasons, their turning is such a shift
        certainty = ((mean_day.norm(dim=-1, keepdim=True) / self.shape.day**0.5 - low) / (high - low)).clamp(0, 1)
        shift = certainty * mean_day
        if not certainty.any():
            return past, shift
        older, recent = past.split([self.context - days * self.shape.day, days * self.shape.day], dim=-1)
        return torch.cat([older * (1 - certainty), recent - shift.repeat(1, 1, days)], dim=-1), shift

    def _nonlinear(self, split: Split, windows: Windows, state: State) -> Tensor:
        """Sees the load's own daily shape too, which tells heating from cooling."""
        day = self.shape.day
        expected = windows.gather(split.response, -day, 0)
        actual = expected + windows.gather(split.amplitude, -day, 0) * windows.gather(split.deviation, -day, 0)
        shapes = [values.unflatten(-1, (12, -1)).mean(-1) for values in (actual, expected)]
        inputs = torch.cat([state.coordinates / 1.3, state.phase, *shapes], dim=-1)
        fade = 1 - torch.arange(self.near, device=inputs.device) / (NEAR_DAYS * day)
        return self.closure(inputs.clamp(-6, 6)) * fade

    def _phase(self, days: Tensor) -> Tensor:
        daily = harmonics(days, 3, self.gain.dtype)
        if not self.response.annual_harmonics:
            return daily
        annual = harmonics(days / YEAR_DAYS, 1, daily.dtype) * self.response.seasonal
        return torch.cat([daily, annual, outer(daily[..., :2], annual)], dim=-1)
