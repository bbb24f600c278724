"""A linear system in delay coordinates, rolled forward with a kick at every interval."""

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

ENSEMBLE = 128
_COVARIATE_SIGNALS, _COVARIATE_BLOCKS = 4, 4  # each covariate gives so many signals, each as so many means a kick
_DAILY_TRUST = 0.3  # the forcing model has seen real states only, so its say over forecast ones falls by this a day
_LARGEST_INPUT, _LARGEST_STATE = 12, 1e3  # in standard deviations
_MOST_MISSING = 0.2  # of a kick's steps, for it to count as measured


class Observed(NamedTuple):
    """Delay vectors one kick apart, and the forcing that led from each to the next."""

    states: Tensor  # [series, origin, kick + 1, delay]
    forcing: Tensor  # [series, origin, kick, entry]


class ForcedDMDPredictor(Predictor):
    """state' = A state + W kick. The forcing model gives the kick from the state and the recent kicks.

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
        linear = self.systems[system["kind"]](shape, delays, kick, **options)
        settings = {
            "delays": delays,
            "kick": kick,
            "forcing_modes": forcing_modes,
            "state_modes": state_modes,
            "memory": memory,
        }
        super().__init__(shape, max(linear.context, delays + memory * kick), system=system, forcing=forcing, **settings)
        self.system, self.delays, self.kick, self.memory = linear, delays, kick, memory
        self.on_calendar = system["kind"] != "free"
        self.mode_span = system.get("window", self.mode_span)
        entries = kick if self.on_calendar else delays
        modes, state_modes = min(forcing_modes, entries), min(state_modes, delays)
        self.forcing_modes = nn.Parameter(torch.zeros(shape.series, entries, modes))
        self.state_modes = nn.Parameter(torch.zeros(shape.series, delays, state_modes))
        self.kick_size: Tensor = nn.Buffer(torch.ones(shape.series))
        declared = _COVARIATE_SIGNALS * _COVARIATE_BLOCKS * shape.covariates
        inputs = state_modes + memory * modes + 2 * self.on_calendar + declared
        self.forcing = None if forcing is None else build_forcing(forcing, shape.series, inputs, modes, declared)

    def forward(self, windows: Windows) -> Tensor:
        return self.roll_out(windows)

    def frequencies(self) -> Tensor:
        return self.system.frequencies()

    def scores(self, windows: Windows, count: int, streams: RandomStreams) -> Tensor:
        """The ensemble's ranks. It gives the paths their dependence; past errors give them their width."""
        if self.forcing is None:
            return super().scores(windows, count, streams)
        size, kicks, modes = max(count, ENSEMBLE), -(-windows.horizon // self.kick), self.forcing_modes.shape[-1]
        paths = self.roll_out(windows, self.copula.white_noise((size, kicks, modes), streams))
        ranks = (paths + 1e-7 * torch.randn(paths.shape, generator=streams.own)).argsort(1).argsort(1)
        return torch.special.ndtri((ranks[:, :count] + 0.5) / size)

    def roll_out(self, windows: Windows, noise: Tensor | None = None) -> Tensor:
        """Expected paths [series, origin, lead]; or one origin's paths, given `noise` [series, path, kick, mode]."""
        span, kicks = self.delays + self.memory * self.kick, -(-windows.horizon // self.kick)
        baseline, matrix = self.system.baseline(windows, -span, windows.horizon), self.system.matrix()
        observed = self.observe(self.system.filled(windows.past(span) - baseline[..., :span]), matrix)
        state, recent = observed.states[:, :, -1], (observed.forcing @ self.forcing_modes[:, None]).flatten(2)
        if noise is not None:
            state, recent = (values.expand(-1, noise.shape[1], -1) for values in (state, recent))
        known, pieces = self._known_ahead(windows, kicks), []
        for at in range(kicks):
            newest = state @ matrix
            if self.forcing is not None:
                trust = _DAILY_TRUST ** (at * self.kick / self.shape.day) if self.on_calendar else 1.0
                inputs = self._inputs(trust * state, trust * recent, known[:, :, at])
                kick = (
                    self.forcing(inputs, trust)
                    if noise is None
                    else self.forcing.sample(inputs, noise[:, :, at], trust)
                )
                kick = kick * self.kick_size[:, None, None]
                newest = newest + kick @ self.forcing_modes.mT
                recent = torch.cat([recent, kick], dim=-1)[..., kick.shape[-1] :]
            # A far-from-normal operator can amplify kicks without bound.
            state = torch.cat([state[..., newest.shape[-1] :], newest.clamp(-_LARGEST_STATE, _LARGEST_STATE)], dim=-1)
            pieces.append(state[..., -self.kick :])
        return baseline[..., span:] + torch.cat(pieces, dim=-1)[..., : windows.horizon]

    def observe(self, deviation: Tensor, matrix: Tensor) -> Observed:
        """The forcing is whatever the linear map misses, so map and forcing reproduce the signal exactly."""
        states = deviation.unfold(-1, self.delays, self.kick)
        expected = (states[:, :, :-1].flatten(1, 2) @ matrix).unflatten(1, (states.shape[1], states.shape[2] - 1))
        return Observed(states, states[:, :, 1:, -matrix.shape[-1] :] - expected)

    def observe_ahead(self, windows: Windows) -> tuple[Observed, Tensor]:
        """Also takes in the kick after each origin, and says whether enough of it was measured."""
        span = self.delays + self.memory * self.kick
        load = windows.gather(windows.panel.load, -span, self.kick, torch.nan)
        deviation = self.system.filled(load - self.system.baseline(windows, -span, self.kick))
        return self.observe(deviation, self.system.matrix()), load[..., span:].isnan().float().mean(-1) < _MOST_MISSING

    def examples(self, windows: Windows, observed: Observed, known: Tensor) -> KickExamples:
        kicks = observed.forcing @ self.forcing_modes[:, None]
        inputs = self._inputs(
            observed.states[:, :, -2], kicks[:, :, :-1].flatten(2), self._known_ahead(windows, 1)[:, :, 0]
        )
        return KickExamples(inputs, kicks[:, :, -1] / self.kick_size[:, None, None], known)

    def _inputs(self, state: Tensor, recent: Tensor, known: Tensor) -> Tensor:
        own = torch.cat([state @ self.state_modes, recent / self.kick_size[:, None, None]], dim=-1)
        return torch.cat([own.clamp(-_LARGEST_INPUT, _LARGEST_INPUT), known.expand(-1, state.shape[1], -1)], dim=-1)

    def _known_ahead(self, windows: Windows, kicks: int) -> Tensor:
        """[series, origin, kick, input]: the hour, and how the covariates change from the day before."""
        day, stop = self.shape.day, kicks * self.kick
        values = windows.covariates(-day, stop).to(self.kick_size.dtype)
        now, change = values[:, :, day:], values[:, :, day:] - values[:, :, :-day]
        before = now - change
        signals = torch.cat(
            [now, change, now.clamp(min=0).square() - before.clamp(min=0).square(), now.abs() - before.abs()], dim=-1
        )
        averaging = nn.functional.adaptive_avg_pool1d(torch.eye(self.kick).to(signals), _COVARIATE_BLOCKS)
        blocks = (signals.unflatten(2, (kicks, self.kick)).mT @ averaging).flatten(3)
        if not self.on_calendar:
            return blocks
        return torch.cat([harmonics(windows.calendar(0, stop, self.kick).days, 1, blocks.dtype), blocks], dim=-1)
