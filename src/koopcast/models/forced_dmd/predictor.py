"""A linear system in delay coordinates, rolled forward with a kick at every interval."""

import math
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Shape, Windows
from koopcast.forcing.build import build_forcing
from koopcast.forcing.linear import KickExamples
from koopcast.models.forced_dmd.linear_systems import CalendarModes, DelaySystem, FreeModes
from koopcast.models.predictor import Predictor
from koopcast.operators.harmonics import harmonics
from koopcast.uncertainty.copula import RandomStreams

_LEAST_ENSEMBLE_SIZE = 128  # paths are ranked among at least this many rollouts
_COVARIATE_SIGNALS = 4  # `_known_ahead` derives this many signals from each covariate
_COVARIATE_BLOCKS = 4  # each of those signals enters as this many means over a kick
# The forcing model was trained on measured states only. So the weight that it gives to a forecast state is
# multiplied by this factor for each day ahead.
_DAILY_TRUST = 0.3
_LARGEST_INPUT = 12  # of the forcing model, in standard deviations
_LARGEST_STATE = 1e3  # in standard deviations
_MOST_MISSING = 0.2  # a kick counts as measured if less than this share of its steps is missing


class Observed(NamedTuple):
    """Delay vectors one kick apart, and the forcing that led from each to the next."""

    states: Tensor  # [series, origin, kick + 1, delay]
    forcing: Tensor  # [series, origin, kick, entry]


class ForcedDMDPredictor(Predictor):
    """state' = A state + W kick. The forcing model gives the kick from the state and the recent kicks.

    The state is a delay vector of the load's deviation from the system's baseline. A is `system.matrix()`, and W is
    `forcing_modes`. The setting `kick` is the interval in steps, and `memory` is the number of recent kicks.

    With no `forcing`, this is unforced DMD. The point forecast takes the expected kick at each interval.
    """

    systems: ClassVar[dict[str, type[DelaySystem]]] = {"free": FreeModes, "calendar": CalendarModes}

    def __init__(
        self,
        shape: Shape,
        system: dict[str, Any],
        delays: int,
        kick: int,
        forcing: dict[str, Any] | None,
        forcing_modes: int,
        state_modes: int,
        memory: int,
    ) -> None:
        options = {key: value for key, value in system.items() if key != "kind"}
        linear_system = self.systems[system["kind"]](shape, delays, kick, **options)
        settings = {
            "delays": delays,
            "kick": kick,
            "forcing_modes": forcing_modes,
            "state_modes": state_modes,
            "memory": memory,
        }
        super().__init__(
            shape, max(linear_system.context, delays + memory * kick), system=system, forcing=forcing, **settings
        )
        self.system, self.delays, self.kick, self.memory = linear_system, delays, kick, memory
        self.on_calendar = system["kind"] != "free"
        self.mode_span = system.get("window", self.mode_span)
        entries = kick if self.on_calendar else delays
        modes, state_modes = min(forcing_modes, entries), min(state_modes, delays)
        self.forcing_modes = nn.Parameter(torch.zeros(shape.series, entries, modes))
        self.state_modes = nn.Parameter(torch.zeros(shape.series, delays, state_modes))
        self.kick_size: Tensor = nn.Buffer(torch.ones(shape.series))
        covariate_inputs = _COVARIATE_SIGNALS * _COVARIATE_BLOCKS * shape.covariates
        inputs = state_modes + memory * modes + 2 * self.on_calendar + covariate_inputs
        self.forcing = (
            None if forcing is None else build_forcing(forcing, shape.series, inputs, modes, covariate_inputs)
        )

    def forward(self, windows: Windows) -> Tensor:
        return self.roll_out(windows)

    def frequencies(self) -> Tensor:
        return self.system.frequencies()

    def scores(self, windows: Windows, count: int, streams: RandomStreams) -> Tensor:
        """Standard normal scores [series, path, lead], from the ranks in an ensemble of rollouts with random kicks.

        The ensemble sets only the dependence within the paths. Their spread comes from past errors.
        """
        if self.forcing is None:
            return super().scores(windows, count, streams)
        size = max(count, _LEAST_ENSEMBLE_SIZE)
        kicks = math.ceil(windows.horizon / self.kick)
        modes = self.forcing_modes.shape[-1]
        paths = self.roll_out(windows, self.copula.white_noise((size, kicks, modes), streams))
        # A little noise breaks ties at random.
        ranks = (paths + 1e-7 * torch.randn(paths.shape, generator=streams.own)).argsort(1).argsort(1)
        return torch.special.ndtri((ranks[:, :count] + 0.5) / size)

    def roll_out(self, windows: Windows, noise: Tensor | None = None) -> Tensor:
        """The forecast [series, origin, lead], with the expected kick at every interval.

        Given standard normal `noise` [series, path, kick, mode] and a single origin, the kicks are random, and the
        result is [series, path, lead].
        """
        span = self.delays + self.memory * self.kick
        kicks = math.ceil(windows.horizon / self.kick)
        baseline, matrix = self.system.baseline(windows, -span, windows.horizon), self.system.matrix()
        observed = self.observe(self.system.filled(windows.past(span) - baseline[..., :span]), matrix)
        state = observed.states[:, :, -1]
        recent_kicks = (observed.forcing @ self.forcing_modes[:, None]).flatten(2)
        if noise is not None:
            state, recent_kicks = (values.expand(-1, noise.shape[1], -1) for values in (state, recent_kicks))
        known_ahead, pieces = self._known_ahead(windows, kicks), []
        for interval in range(kicks):
            newest = state @ matrix
            if self.forcing is not None:
                trust = _DAILY_TRUST ** (interval * self.kick / self.shape.day) if self.on_calendar else 1.0
                inputs = self._inputs(trust * state, trust * recent_kicks, known_ahead[:, :, interval])
                if noise is None:
                    kick = self.forcing(inputs, trust)
                else:
                    kick = self.forcing.sample(inputs, noise[:, :, interval], trust)
                kick = kick * self.kick_size[:, None, None]
                newest = newest + kick @ self.forcing_modes.mT
                recent_kicks = torch.cat([recent_kicks, kick], dim=-1)[..., kick.shape[-1] :]
            # Clip the state, because an operator with nearly parallel eigenvectors can amplify kicks enormously.
            state = torch.cat([state[..., newest.shape[-1] :], newest.clamp(-_LARGEST_STATE, _LARGEST_STATE)], dim=-1)
            pieces.append(state[..., -self.kick :])
        return baseline[..., span:] + torch.cat(pieces, dim=-1)[..., : windows.horizon]

    def observe(self, deviation: Tensor, matrix: Tensor) -> Observed:
        """The states and the forcing in `deviation` [series, origin, time].

        The forcing is whatever `matrix` fails to predict, so the two together reproduce the signal exactly.
        """
        states = deviation.unfold(-1, self.delays, self.kick)
        expected = (states[:, :, :-1].flatten(1, 2) @ matrix).unflatten(1, (states.shape[1], states.shape[2] - 1))
        return Observed(states, states[:, :, 1:, -matrix.shape[-1] :] - expected)

    def observe_ahead(self, windows: Windows) -> tuple[Observed, Tensor]:
        """`observe` up to one kick after each origin, and whether enough of that kick was measured [series, origin]."""
        span = self.delays + self.memory * self.kick
        load = windows.gather(windows.panel.load, -span, self.kick, torch.nan)
        deviation = self.system.filled(load - self.system.baseline(windows, -span, self.kick))
        missing_share = load[..., span:].isnan().float().mean(-1)
        return self.observe(deviation, self.system.matrix()), missing_share < _MOST_MISSING

    def examples(self, windows: Windows, observed: Observed, known: Tensor) -> KickExamples:
        """The forcing model's training examples, from the two results of `observe_ahead`."""
        kicks = observed.forcing @ self.forcing_modes[:, None]
        inputs = self._inputs(
            observed.states[:, :, -2], kicks[:, :, :-1].flatten(2), self._known_ahead(windows, 1)[:, :, 0]
        )
        return KickExamples(inputs, kicks[:, :, -1] / self.kick_size[:, None, None], known)

    def _inputs(self, state: Tensor, recent_kicks: Tensor, known_ahead: Tensor) -> Tensor:
        """The forcing model's inputs: the state in its SVD modes, the recent kicks, and the inputs known ahead."""
        from_load = torch.cat([state @ self.state_modes, recent_kicks / self.kick_size[:, None, None]], dim=-1)
        return torch.cat(
            [from_load.clamp(-_LARGEST_INPUT, _LARGEST_INPUT), known_ahead.expand(-1, state.shape[1], -1)], dim=-1
        )

    def _known_ahead(self, windows: Windows, kicks: int) -> Tensor:
        """The inputs that are known ahead of each kick: [series, origin, kick, input].

        They are the covariates and their changes since the day before. A system on the calendar adds the time of day.
        """
        day, stop = self.shape.day, kicks * self.kick
        values = windows.covariates(-day, stop).to(self.kick_size.dtype)
        now, change = values[:, :, day:], values[:, :, day:] - values[:, :, :-day]
        before = now - change
        change_in_positive_square = now.clamp(min=0).square() - before.clamp(min=0).square()
        change_in_size = now.abs() - before.abs()
        signals = torch.cat([now, change, change_in_positive_square, change_in_size], dim=-1)
        averaging = nn.functional.adaptive_avg_pool1d(torch.eye(self.kick).to(signals), _COVARIATE_BLOCKS)
        blocks = (signals.unflatten(2, (kicks, self.kick)).mT @ averaging).flatten(3)
        if not self.on_calendar:
            return blocks
        return torch.cat([harmonics(windows.calendar(0, stop, self.kick).days, 1, blocks.dtype), blocks], dim=-1)
