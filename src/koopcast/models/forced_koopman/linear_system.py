"""The default model's linear member: y(t) = m(t) + a(t) z(t).

m is the response to the calendar and the covariates (response.py). The amplitude a is the usual size of y - m at that
hour and season. Both are known ahead, so only the deviation z must be forecast:

    z(origin + h) = damping(h) transient(x)(h) + features (common_correction + own_correction)(h)

x holds the delay coordinates of past z (operators/transient.py), and the features are those of `State`.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from koopcast.data.panel import Panel, Shape, Windows, sliding
from koopcast.models.forced_koopman.response import Response
from koopcast.operators.delay import block_means
from koopcast.operators.filters import bridge
from koopcast.operators.harmonics import HOUR_BY_SEASON_TERMS, YEAR_DAYS, harmonics, hour_by_season_terms, outer
from koopcast.operators.transient import TransientOperator

CORRECTED_DAYS = 3  # past this lead, neither the origin's hour nor the neighbours improve the forecast

_AMPLITUDE_POWER = 0.7  # below 1, so that the amplitude only partly follows the deviation's fitted size, which is noisy
_LEAST_RELATIVE_SIZE = 0.3  # of that fitted size, as a share of the typical deviation

# Limits on |z|. The unit of z is the series' typical deviation.
LARGEST_FITTED_DEVIATION = 10  # so that one extreme day cannot decide a fit
_LARGEST_NEIGHBOUR_DEVIATION = 8  # so that a fault in one series cannot upset the series that read it

# The corrections read means of z between these hours before the origin.
_RECENT_HOURS = (0, 1, 2, 4, 8, 12, 16, 20, 23, 24, 25, 28, 48, 168)
_NEIGHBOUR_HOURS = (0, 1, 3, 8, 24, 25, 27, 32, 48)  # the latest hours, and the same hours yesterday
_ORIGIN_HARMONICS = 3  # of the origin's hour


class State(NamedTuple):
    """What is known of z at each origin, as [series, origin, feature]."""

    coordinates: Tensor  # the transient operator's delay coordinates x
    recent: Tensor  # means over the latest hours
    phase: Tensor  # harmonics of the origin's hour and season
    neighbours: Tensor  # recent means of the neighbour signals that the series reads

    def features(self) -> Tensor:
        """The linear corrections' inputs."""
        return torch.cat([self.coordinates, outer(self.recent, self.phase), self.neighbours], dim=-1)


class LinearSystem(nn.Module):
    """z is forecast by the damped transient operator, and by two corrections that reach `CORRECTED_DAYS` ahead.

    All the series share the common correction. Each series also has its own correction, which reads its neighbours too.
    """

    def __init__(self, shape: Shape, context: int, daily_harmonics: int, annual_harmonics: int):
        super().__init__()
        self.shape, self.context, hour = shape, context, shape.day // 24
        self.near = min(CORRECTED_DAYS * shape.day, shape.horizon)  # the number of leads that are corrected
        self.response = Response(shape, daily_harmonics, annual_harmonics)
        self.transient = TransientOperator(shape.series, shape.day, context, shape.horizon)
        self.recent_basis: Tensor = nn.Buffer(
            block_means([hour * hours for hours in _RECENT_HOURS], context), persistent=False
        )
        self.neighbour_basis: Tensor = nn.Buffer(
            block_means([hour * hours for hours in _NEIGHBOUR_HOURS], _NEIGHBOUR_HOURS[-1] * hour), persistent=False
        )
        self.amplitude_weights: Tensor = nn.Buffer(torch.zeros(shape.series, HOUR_BY_SEASON_TERMS))
        self.typical_deviation: Tensor = nn.Buffer(torch.ones(shape.series))
        self.panel_components: Tensor = nn.Buffer(torch.zeros(shape.series, 0))
        # The rows of the derived `neighbour_signals` that each series reads.
        self.neighbour_rows: Tensor = nn.Buffer(torch.zeros(shape.series, 0, dtype=torch.int64))
        self.damping: Tensor = nn.Buffer(torch.ones(shape.horizon))  # how far to trust the operator at each lead
        # [feature, lead] and [series, feature, lead]. A correction that did not help on validation has no features.
        self.common_correction = nn.Parameter(torch.zeros(0, self.near))
        self.own_correction = nn.Parameter(torch.zeros(shape.series, 0, self.near))

    def split(self, panel: Panel) -> Panel:
        """Splits the load into m, a and z. Returns a "split panel", which has these derived signals [row, time]:

        - `response`: m.
        - `weather` and `events`: the parts of m due to continuous and to 0/1 covariates, if there are any.
        - `amplitude`: a.
        - `deviation`: z, with its gaps filled.
        - `neighbour_signals`: the panel's principal components of z, followed by each series' own z.
        """
        return self.split_by(panel, self.response.with_effects(panel))

    def split_by(self, panel: Panel, response: dict[str, Tensor]) -> Panel:
        """Like `split`, for a caller that already has the result of `Response.with_effects`."""
        amplitude = torch.ones_like(panel.load)
        for place, terms in enumerate(hour_by_season_terms(panel.calendar.days, self.damping.dtype)):
            here = panel.place == place
            relative_size = (1 + self.amplitude_weights[here] @ terms.T).clamp(min=_LEAST_RELATIVE_SIZE)
            amplitude[here] = relative_size**_AMPLITUDE_POWER
        amplitude = amplitude * self.typical_deviation[:, None]
        deviation = self._filled((panel.load - response["response"]) / amplitude)
        shared = deviation if self.neighbour_rows.numel() else deviation[:0]  # empty if no series reads another
        shared = shared.clamp(-_LARGEST_NEIGHBOUR_DEVIATION, _LARGEST_NEIGHBOUR_DEVIATION)
        signals = torch.cat([self.panel_components[: len(shared)].T @ shared, shared])
        derived = {"amplitude": amplitude, "deviation": deviation, "neighbour_signals": signals}
        return replace(panel, derived=response | derived)

    def forward(self, windows: Windows) -> Tensor:
        """[series, origin, lead]. The windows are on a split panel."""
        response, amplitude = (
            windows.gather(windows.panel.derived[name], 0, windows.horizon) for name in ("response", "amplitude")
        )
        return response + amplitude * self._deviation_ahead(windows)

    def state(self, windows: Windows, past: Tensor | None = None) -> State:
        """`past` is z over the context. By default it is read from the panel, and clipped as in the fit."""
        derived, span = windows.panel.derived, len(self.neighbour_basis)
        if past is None:
            past = windows.gather(derived["deviation"], -self.context, 0)
            past = past.clamp_(-LARGEST_FITTED_DEVIATION, LARGEST_FITTED_DEVIATION)
        signals = torch.arange(len(derived["neighbour_signals"]), device=past.device)
        neighbours = sliding(derived["neighbour_signals"], signals, windows.origins - span, span) @ self.neighbour_basis
        days = windows.panel.calendar.days[windows.panel.place[windows.series][:, None], windows.origins]
        return State(
            coordinates=self.transient.coordinates(past),
            recent=past @ self.recent_basis,
            phase=self._phase(days),
            neighbours=neighbours[self.neighbour_rows[windows.series]].transpose(1, 2).flatten(2),
        )

    def _filled(self, deviation: Tensor) -> Tensor:
        return bridge(deviation, self.shape.day)

    def _deviation_ahead(self, windows: Windows) -> Tensor:
        return self._carried_forward(windows, self.state(windows))

    def _carried_forward(self, windows: Windows, state: State) -> Tensor:
        """[series, origin, lead]: the forecast of z."""
        features, horizon = state.features(), windows.horizon
        corrections = (
            features[..., : len(self.common_correction)] @ self.common_correction
            + features[..., : self.own_correction.shape[1]] @ self.own_correction[windows.series]
        )
        transient = self.transient.apply_to(state.coordinates, windows.series, horizon) * self.damping[:horizon]
        return transient + nn.functional.pad(corrections, (0, horizon - self.near))

    def _phase(self, days: Tensor) -> Tensor:
        """[..., term]: harmonics of the time of day and of the season, at these wall-clock times."""
        daily = harmonics(days, _ORIGIN_HARMONICS, self.damping.dtype)
        if not self.response.annual_harmonics:
            return daily
        annual = harmonics(days / YEAR_DAYS, 1, daily.dtype) * self.response.seasonal
        return torch.cat([daily, annual, outer(daily[..., :2], annual)], dim=-1)
