"""The default model as format 1 saved it. New fits never use this class; it keeps old models' forecasts unchanged.

The model is the linear system y = m + a z, plus a small network, plus rules for closures and for changes of level.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.models.forced_koopman.linear_system import CORRECTED_DAYS, LinearSystem, State
from koopcast.models.predictor import Predictor

# These three constants are sizes of the deviation z, whose unit is the series' typical deviation.
_SHUTDOWN_DEPTH = 10  # a sudden fall that is deeper than this is a closure, not weather
# The range is for the RMS of last week's mean day. Below the range, that mean day is treated as weather. Above the
# range, it is treated as a change of level. In between, it is partly both.
_NEW_LEVEL_RANGE = (4, 8)
_NEW_LEVEL_RANGE_WITHOUT_SEASONS = (1.5, 3.5)  # lower, so that a change of season counts as a change of level

_DAY_BLOCKS = 12  # the network sees the last day's load, and the last day's response m, as this many means each
_COORDINATE_STD = 1.3  # z has a mean size of 1, so this is about its standard deviation
_LARGEST_INPUT = 6  # the network's inputs are clipped to this size


class Format1Predictor(Predictor):
    def __init__(self, shape: Shape, context: int, daily_harmonics: int, annual_harmonics: int, hidden: int):
        harmonics = {"daily_harmonics": daily_harmonics, "annual_harmonics": annual_harmonics}
        super().__init__(shape, context, context=context, hidden=hidden, **harmonics)
        self.linear = _SystemWithRules(shape, context, daily_harmonics, annual_harmonics, hidden)

    def forward(self, windows: Windows) -> Tensor:
        windows = windows.narrowed(self.context, windows.horizon)
        return self.linear(replace(windows, panel=self.linear.split(windows.panel)))

    def frequencies(self) -> Tensor:
        return self.linear.response.frequencies()


class _SystemWithRules(LinearSystem):
    def __init__(self, shape: Shape, context: int, daily_harmonics: int, annual_harmonics: int, hidden: int):
        super().__init__(shape, context, daily_harmonics, annual_harmonics)
        phases = self._phase(torch.zeros(1, dtype=torch.float64)).shape[-1]
        self.network = nn.Sequential(
            nn.Linear(self.transient.basis.shape[1] + phases + 2 * _DAY_BLOCKS, hidden),
            nn.SiLU(),
            nn.Identity(),  # takes the place of a dropout layer, so that the later layers keep their saved names
            nn.Linear(hidden, hidden),
            nn.SiLU(),
            nn.Linear(hidden, self.near),
        )

    def _filled(self, deviation: Tensor) -> Tensor:
        """z with its gaps filled and its closures faded out.

        A fall is measured from the median of the same time on the last three days, or from zero if that is lower. A
        fall much deeper than `_SHUTDOWN_DEPTH` is removed. If the fall lasts, it becomes the median, and is then kept.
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
        """Returns the past z without any change of level, and that change as one day's shape.

        The change is forecast separately, because the transient operator would let a new level fade.
        """
        days = min(7, self.context // self.shape.day)
        mean_day = past[..., -days * self.shape.day :].unflatten(-1, (days, -1)).mean(-2)
        low, high = _NEW_LEVEL_RANGE if self.response.seasonal else _NEW_LEVEL_RANGE_WITHOUT_SEASONS
        rms = mean_day.norm(dim=-1, keepdim=True) / self.shape.day**0.5
        certainty = ((rms - low) / (high - low)).clamp(0, 1)
        change = certainty * mean_day
        if not certainty.any():
            return past, change
        older, recent = past.split([self.context - days * self.shape.day, days * self.shape.day], dim=-1)
        return torch.cat([older * (1 - certainty), recent - change.repeat(1, 1, days)], dim=-1), change

    def _nonlinear(self, windows: Windows, state: State) -> Tensor:
        """The network's correction to z, [series, origin, lead]. It fades to zero over `CORRECTED_DAYS`."""
        day, names = self.shape.day, ("response", "amplitude", "deviation")
        expected, amplitude, deviation = (windows.gather(windows.panel.derived[name], -day, 0) for name in names)
        load = expected + amplitude * deviation
        shapes = [signal.unflatten(-1, (_DAY_BLOCKS, -1)).mean(-1) for signal in (load, expected)]
        inputs = torch.cat([state.coordinates / _COORDINATE_STD, state.phase, *shapes], dim=-1)
        fade = 1 - torch.arange(self.near, device=inputs.device) / (CORRECTED_DAYS * day)
        return self.network(inputs.clamp(-_LARGEST_INPUT, _LARGEST_INPUT)) * fade
