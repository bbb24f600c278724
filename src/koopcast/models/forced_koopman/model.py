"""The default model: a closed-form solve, then refinement of its nonlinear closure."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from koopcast.config.durations import Duration
from koopcast.data.datamodule import WindowDataModule
from koopcast.data.panel import Panel, Windows
from koopcast.errors import one_of, whole_number
from koopcast.models.forced_koopman.fit_corrections import (
    Choices,
    CorrectionSolver,
    choose_lasting_gain,
    examples,
    least_gain,
)
from koopcast.models.forced_koopman.fit_neighbours import choose_neighbours
from koopcast.models.forced_koopman.fit_response import expected_drift, solve_response
from koopcast.models.forced_koopman.predictor import ForcedKoopmanPredictor, Split
from koopcast.models.model import Model, masked_mean, steps
from koopcast.operators.ridge import ridge

_DAYS_FOR_OWN_CORRECTION = 120
_PATTERN_ORIGINS = 24
_PATTERN_MARGIN = 0.2  # the share of the error that the pattern must save, since a few weeks can favour it by luck


def forced_koopman(forcing: dict[str, Any], **settings: Any) -> Model:
    """The forcing decides how the deviation is carried forward: in one linear map, or kick by kick."""
    linear = ForcedKoopman(**settings)  # which checks every setting, whatever the forcing
    if one_of(forcing["kind"], "forcing.kind", ("linear", "gp")) == "linear":
        return linear
    from koopcast.models.forced_koopman.kicked_model import KickedKoopman

    kicked = KickedKoopman(forcing, linear.context, linear.daily_harmonics, linear.annual_harmonics, linear.epochs)
    used = ("context", "daily_harmonics", "annual_harmonics", "epochs")
    kicked.idle_settings = tuple(key for key in settings if key not in used)
    return kicked


class ForcedKoopman(Model):
    predictor: ForcedKoopmanPredictor

    def __init__(
        self,
        context: Duration,
        daily_harmonics: int,
        annual_harmonics: int,
        neighbour_modes: int,
        near_neighbours: int,
        hidden: int,
        **training: Any,
    ) -> None:
        super().__init__(**training)
        self.context = context
        self.daily_harmonics = whole_number(daily_harmonics, "model.daily_harmonics")
        self.annual_harmonics = whole_number(annual_harmonics, "model.annual_harmonics", least=0)
        self.neighbour_modes = whole_number(neighbour_modes, "model.neighbour_modes", least=0)
        self.near_neighbours = whole_number(near_neighbours, "model.near_neighbours", least=0)
        self.hidden = whole_number(hidden, "model.hidden")
        self.choices, self.has_seasons = Choices(), self.annual_harmonics > 0

    @torch.no_grad()
    def start(self, data: WindowDataModule) -> None:
        shape = data.shape
        self.predictor = ForcedKoopmanPredictor(
            shape,
            context=max(min(steps(self.context, data, "context"), shape.history), 2 * shape.day),
            daily_harmonics=self.daily_harmonics,
            annual_harmonics=self.annual_harmonics if data.panel.covers_seasons else 0,
            hidden=self.hidden,
        )
        self.predictor.response.adapt(data.panel)
        self.own_corrections = data.train_steps >= _DAYS_FOR_OWN_CORRECTION * shape.day
        self.split = self._solve_split(data.panel, data.train_steps)
        validation = examples(self.predictor, self.split, data.validation_windows(self._origins(data) // 4))
        self.choices.lasting_gain = choose_lasting_gain(self.predictor, validation)
        solver = self._solver(data, data.train_panel)
        self.choices.near = solver.choose(validation)
        solver.apply(self.choices.near)
        self.least_gain = least_gain(validation)
        self.transient_matrix = self.predictor.transient.matrix()[..., : self.predictor.near]
        self.predictor.requires_grad_(False)
        self.predictor.closure.requires_grad_(True)

    @torch.no_grad()
    def settle(self, data: WindowDataModule) -> None:
        """Weighs the weekly pattern in, for each series where it clearly beats the modes on validation."""
        predictor, weights = self.predictor, torch.tensor([0, 0.5, 1])
        windows = data.validation_windows(_PATTERN_ORIGINS)
        errors = np.zeros((len(weights), data.shape.series))
        for few in windows.split(predictor.origins_at_once(windows)):
            forecast, actual = predictor.from_modes(few), data.scaler.unscale(few.target().double().numpy())
            departure = (predictor.pattern(few) - forecast).nan_to_num()
            for at, weight in enumerate(weights):
                trial = data.scaler.unscale((forecast + weight * departure).double().numpy())
                errors[at] += np.nansum(np.abs(trial - actual), axis=(1, 2))
        errors[0] *= 1 - _PATTERN_MARGIN
        predictor.pattern_weight = weights[errors.argmin(axis=0)]

    @torch.no_grad()
    def finish(self, data: WindowDataModule) -> None:
        self.split = self._solve_split(data.panel, data.panel.steps)
        self._solver(data, data.panel).apply(self.choices.near)
        self.predictor.requires_grad_(True)

    def loss(self, windows: Windows) -> Tensor:
        """Absolute error at the leads that the closure reaches, the first day counting most."""
        near = self.predictor.near
        windows = replace(windows, horizon=near)
        split = Split(*(signal.to(self.device) for signal in self.split))
        transient = self.transient_matrix.to(self.device)[windows.series]
        state = self.predictor.state(split, windows)
        forecast = self.predictor.recombine(split, windows, state, state.coordinates @ transient)
        target = windows.target()
        weight = 1 / (1 + (torch.arange(near, device=self.device) / windows.panel.day).square())
        return masked_mean((forecast - target.nan_to_num()).abs() * weight / weight.mean(), target)

    def refined_parameters(self) -> Iterable[nn.Parameter]:
        return self.predictor.closure.parameters()

    def _solve_split(self, panel: Panel, fitted_steps: int) -> Split:
        """Fits the response and the transient operator on the first `fitted_steps`, and splits the panel."""
        predictor, fitted = self.predictor, panel.span(0, fitted_steps)
        response = solve_response(predictor.response, panel, fitted_steps)
        self._solve_amplitude(fitted, (fitted.load - response[:, :fitted_steps]).abs())
        deviation = predictor.split(panel, response).deviation[:, :fitted_steps].clamp(-10, 10)
        predictor.transient.fit(deviation, expected_drift(fitted))
        if self.own_corrections and len(deviation) > 1 and self.neighbour_modes:
            predictor.neighbour_modes, predictor.neighbour_rows = choose_neighbours(
                deviation, panel.day, self.neighbour_modes, self.near_neighbours
            )
        return predictor.split(panel, response)

    def _solve_amplitude(self, panel: Panel, size: Tensor) -> None:
        typical = size.nanmean(1).nan_to_num(1.0).clamp(min=1e-3)
        stride = max(1, panel.steps // 15_000) | 1
        excess = (size[:, ::stride] / typical[:, None] - 1).nan_to_num().clamp(max=10)
        seasonal = 300 if panel.covers_seasons else 1e12
        penalty = torch.where(torch.arange(25) < 5, 300, seasonal) * panel.day / 24 / stride
        for place, terms in enumerate(self.predictor.amplitude_terms(panel)):
            here = panel.place == place
            self.predictor.amplitude_weights[here] = ridge(terms[::stride], excess[here].T, penalty).T
        self.predictor.typical_deviation = typical

    def _solver(self, data: WindowDataModule, panel: Panel) -> CorrectionSolver:
        windows = replace(data.training_windows(self._origins(data), panel), horizon=self.predictor.near)
        train = examples(self.predictor, self.split, windows)
        return CorrectionSolver(self.predictor, train, self.choices.lasting_gain, self.own_corrections)

    def _origins(self, data: WindowDataModule) -> int:
        """Windows overlap heavily, so a sample of origins loses little."""
        shape = data.shape
        affordable = 24_000_000 // (shape.series * (shape.horizon + 300))
        if self.own_corrections:
            return min(max(affordable, 2500), 3500)
        return max(min(affordable // 4, shape.history * 8 // shape.day), 32)
