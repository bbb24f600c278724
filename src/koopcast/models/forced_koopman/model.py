"""Fits the default model: a closed-form solve, then gradient training of its small network."""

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
    CorrectionSolver,
    choose_far_damping,
    correction_examples,
    least_improvement,
)
from koopcast.models.forced_koopman.fit_neighbours import choose_neighbours
from koopcast.models.forced_koopman.fit_response import slow_variance_share, solve_response
from koopcast.models.forced_koopman.plan import Plan, Stage
from koopcast.models.forced_koopman.predictor import LARGEST_FITTED_DEVIATION, ForcedKoopmanPredictor, ResponseSplit
from koopcast.models.model import Model, masked_mean, steps
from koopcast.operators.harmonics import HOUR_BY_SEASON_TERMS, HOUR_TERMS, hour_by_season_terms
from koopcast.operators.ridge import LEFT_OUT, ridge

# The amplitude a(t). Its ridge penalty is in hours of data.
_AMPLITUDE_PENALTY = 300
_AMPLITUDE_ROWS = 15_000  # more add time and nothing else
_LEAST_AMPLITUDE = 1e-3  # in standard deviations of the load, so that an exact fit divides by no zero

# The corrections' examples. Windows overlap heavily, so a sample of origins loses little.
_EXAMPLE_VALUES = 24_000_000  # about 100 MB of features and targets
_USUAL_FEATURES = 300
_ORIGINS_FOR_OWN_CORRECTIONS = (2500, 3500)
_ORIGINS_A_DAY, _FEWEST_ORIGINS = 8, 32

_PATTERN_ORIGINS = 24
_PATTERN_MARGIN = 1 / 3  # the share of the error that the pattern must save, since a few weeks can favour it by luck


def forced_koopman(forcing: dict[str, Any], **settings: Any) -> Model:
    """z is carried forward in one linear map, or day by day with a GP for each day's push."""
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

    @torch.no_grad()
    def start(self, data: WindowDataModule) -> None:
        shape, self.plan = data.shape, Plan.of(data, self.annual_harmonics)
        self.adds_seasons = self.plan.adds_seasons
        self.predictor = ForcedKoopmanPredictor(
            shape,
            context=max(min(steps(self.context, data, "context"), shape.history), 2 * shape.day),
            daily_harmonics=self.daily_harmonics,
            annual_harmonics=self.plan.annual_harmonics,
            hidden=self.hidden,
        )
        self.predictor.response.choose_terms(data.panel)
        self.split = self._solve_split(data.panel, self.plan.first)
        validation = correction_examples(
            self.predictor, self.split, data.validation_windows(self._example_origins(data) // 4)
        )
        self.far_damping = choose_far_damping(self.predictor, validation)
        solver = self._solver(data, data.train_panel)
        self.penalty_factors = solver.choose(validation)
        solver.apply(self.penalty_factors)
        self.least_improvement = least_improvement(validation)
        self.transient_matrix = self.predictor.transient.matrix()[..., : self.predictor.near]
        self.predictor.requires_grad_(False)
        self.predictor.network.requires_grad_(True)

    @torch.no_grad()
    def choose_on_validation(self, data: WindowDataModule) -> None:
        """Weighs the weekly pattern in, for each series where it clearly beats the modes on validation."""
        predictor, weights = self.predictor, torch.tensor([0, 0.5, 1])
        windows = data.validation_windows(_PATTERN_ORIGINS)
        errors = np.zeros((len(weights), data.shape.series))
        for few in windows.split(predictor.origins_at_once(windows)):
            forecast, actual = predictor.without_pattern(few), data.scaler.unscale(few.target().double().numpy())
            departure = (predictor.pattern(few) - forecast).nan_to_num()
            for at, weight in enumerate(weights):
                trial = data.scaler.unscale((forecast + weight * departure).double().numpy())
                errors[at] += np.nansum(np.abs(trial - actual), axis=(1, 2))
        errors[0] *= 1 - _PATTERN_MARGIN
        predictor.pattern_weight = weights[errors.argmin(axis=0)]

    @torch.no_grad()
    def finish(self, data: WindowDataModule) -> None:
        self.split = self._solve_split(data.panel, self.plan.final)
        self._solver(data, data.panel).apply(self.penalty_factors)
        self.predictor.requires_grad_(True)

    def loss(self, windows: Windows) -> Tensor:
        """Absolute error at the leads that the network reaches, the first day counting most."""
        near = self.predictor.near
        windows = replace(windows, horizon=near)
        split = ResponseSplit(*(signal.to(self.device) for signal in self.split))
        transient = self.transient_matrix.to(self.device)[windows.series]
        state = self.predictor.state(split, windows)
        forecast = self.predictor.recombine(split, windows, state, state.coordinates @ transient)
        target = windows.target()
        weight = 1 / (1 + (torch.arange(near, device=self.device) / windows.panel.day).square())
        return masked_mean((forecast - target.nan_to_num()).abs() * weight / weight.mean(), target)

    def refined_parameters(self) -> Iterable[nn.Parameter]:
        return self.predictor.network.parameters()

    def _solve_split(self, panel: Panel, stage: Stage) -> ResponseSplit:
        """Fits m, a, the transient operator and the neighbours on the stage's steps, and splits the whole panel."""
        predictor, fitted = self.predictor, panel.span(0, stage.steps)
        response = solve_response(predictor.response, panel, stage)
        self._solve_amplitude(fitted, (fitted.load - response[:, : stage.steps]).abs(), stage)
        deviation = predictor.split(panel, response).deviation[:, : stage.steps]
        deviation = deviation.clamp(-LARGEST_FITTED_DEVIATION, LARGEST_FITTED_DEVIATION)
        predictor.transient.fit(deviation, slow_variance_share(stage))
        if self.plan.own_corrections and len(deviation) > 1 and self.neighbour_modes:
            predictor.panel_components, predictor.neighbour_rows = choose_neighbours(
                deviation, panel.day, self.neighbour_modes, self.near_neighbours
            )
        return predictor.split(panel, response)

    def _solve_amplitude(self, panel: Panel, size: Tensor, stage: Stage) -> None:
        """`size` is that of the load less the response."""
        typical = size.nanmean(1).nan_to_num(1.0).clamp(min=_LEAST_AMPLITUDE)
        stride = max(1, panel.steps // _AMPLITUDE_ROWS) | 1  # odd, so that it meets every hour
        excess = (size[:, ::stride] / typical[:, None] - 1).nan_to_num().clamp(max=LARGEST_FITTED_DEVIATION)
        of_the_hour = torch.arange(HOUR_BY_SEASON_TERMS) < HOUR_TERMS
        penalty = torch.where(of_the_hour, _AMPLITUDE_PENALTY, _AMPLITUDE_PENALTY if stage.seasonal else LEFT_OUT)
        penalty = penalty * panel.day / 24 / stride
        for place, terms in enumerate(hour_by_season_terms(panel.calendar.days)):
            here = panel.place == place
            self.predictor.amplitude_weights[here] = ridge(terms[::stride], excess[here].T, penalty).T
        self.predictor.typical_deviation = typical

    def _solver(self, data: WindowDataModule, panel: Panel) -> CorrectionSolver:
        windows = replace(data.training_windows(self._example_origins(data), panel), horizon=self.predictor.near)
        train = correction_examples(self.predictor, self.split, windows)
        return CorrectionSolver(self.predictor, train, self.far_damping, self.plan.own_corrections)

    def _example_origins(self, data: WindowDataModule) -> int:
        shape = data.shape
        affordable = _EXAMPLE_VALUES // (shape.series * (shape.horizon + _USUAL_FEATURES))
        if self.plan.own_corrections:
            return int(np.clip(affordable, *_ORIGINS_FOR_OWN_CORRECTIONS))
        # The panel's correction pools all the series, so it needs fewer of each.
        return max(min(affordable // 4, shape.history * _ORIGINS_A_DAY // shape.day), _FEWEST_ORIGINS)
