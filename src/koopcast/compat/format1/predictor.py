"""The default model as format 1 saved it. No fit makes one now; this keeps a saved one's forecasts as they were.

It is the linear system with a small network, and with rules for closures and for changes of level.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.forced_koopman.linear_system import CORRECTED_DAYS, LinearSystem, State
from koopcast.models.predictor import Predictor

# These are sizes of z, which is in typical deviations.
_SHUTDOWN_DEPTH = 10  # a sudden fall of more is a closure, not weather
# As the RMS of last week's mean day rises through this range, it is taken less for weather and more for a change of
# level. With no seasons fitted the range is lower, so that a change of season counts as one of level.
_NEW_LEVEL_RANGE, _NEW_LEVEL_RANGE_WITHOUT_SEASONS = (4, 8), (1.5, 3.5)

_DAY_BLOCKS = 12  # the network sees the last day's load, and its response, as so many means
_COORDINATE_STD = 1.3  # z has a mean size of 1, so this is about its standard deviation
_LARGEST_INPUT = 6


class Format1Predictor(Predictor):
    def __init__(self, shape: Shape, context: int, daily_harmonics: int, annual_harmonics: int, hidden: int):
        harmonics = {"daily_harmonics": daily_harmonics, "annual_harmonics": annual_harmonics}
        super().__init__(shape, context, context=context, hidden=hidden, **harmonics)
        self.linear = _SystemWithRules(shape, context, daily_harmonics, annual_harmonics, hidden)

    def forward(self, windows: Windows) -> Tensor:
        windows = windows.narrowed(self.context, windows.horizon)
        return self.linear(replace(windows, panel=self.linear.split(windows.panel)))

    def parts(self, windows: Windows) -> dict[str, Tensor]:
        return self.linear.response.parts(windows, self(windows))

    def frequencies(self) -> Tensor:
        return self.linear.response.frequencies()


class _SystemWithRules(LinearSystem):
    def __init__(self, shape: Shape, context: int, daily_harmonics: int, annual_harmonics: int, hidden: int):
        super().__init__(shape, context, daily_harmonics, annual_harmonics)
        phases = self._phase(torch.zeros(1, dtype=torch.float64)).shape[-1]
        self.network = nn.Sequential(
            nn.Linear(self.transient.basis.shape[1] + phases + 2 * _DAY_BLOCKS, hidden),
            nn.SiLU(),
            nn.Identity(),  # where dropout was, which fixes the later layers' saved names
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, self.near),
        )

    def _filled(self, deviation: Tensor) -> Tensor:
        """Fades out falls of well over the depth below both zero and the last three days.

        A fall that lasts becomes the median of those days, and is then taken in full.
        """
        deviation, day = super()._filled(deviation), self.shape.day
        earlier = [nn.functional.pad(deviation, (days * day, 0))[..., : -days * day] for days in (1, 2, 3)]
        fall = (torch.stack(earlier, -1).median(-1).values.clamp(max=0) - deviation).clamp(min=0)
        return deviation + fall - fall / (1 + (fall / _SHUTDOWN_DEPTH) ** 4)

    def _deviation_ahead(self, windows: Windows) -> Tensor:
        past = windows.gather(windows.panel.derived["deviation"], -self.context, 0)
        rest, level_change = self._separate_level_change(past)
        state, leads = self.state(windows, rest), torch.arange(windows.horizon, device=past.device)
        nonlinear = nn.functional.pad(self._nonlinear(windows, state), (0, windows.horizon - self.near))
        return self._carried_forward(windows, state) + nonlinear + level_change[..., leads % self.shape.day]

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

    def _nonlinear(self, windows: Windows, state: State) -> Tensor:
        day, names = self.shape.day, ("response", "amplitude", "deviation")
        expected, amplitude, deviation = (windows.gather(windows.panel.derived[name], -day, 0) for name in names)
        shapes = [one.unflatten(-1, (_DAY_BLOCKS, -1)).mean(-1) for one in (expected + amplitude * deviation, expected)]
        inputs = torch.cat([state.coordinates / _COORDINATE_STD, state.phase, *shapes], dim=-1)
        fade = 1 - torch.arange(self.near, device=inputs.device) / (CORRECTED_DAYS * day)
        return self.network(inputs.clamp(-_LARGEST_INPUT, _LARGEST_INPUT)) * fade
