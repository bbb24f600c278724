"""Fits the linear system in closed form: first on the training span, and then on the whole history."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from koopcast.data.panel import Panel
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.forced_koopman.fit_corrections import CorrectionSolver, choose_far_damping, correction_examples
from koopcast.models.forced_koopman.fit_neighbours import choose_neighbours
from koopcast.models.forced_koopman.fit_response import slow_variance_share, solve_response
from koopcast.models.forced_koopman.linear_system import LARGEST_FITTED_DEVIATION, LinearSystem
from koopcast.models.forced_koopman.plan import Plan, Stage
from koopcast.operators.harmonics import HOUR_BY_SEASON_TERMS, HOUR_TERMS, hour_by_season_terms
from koopcast.operators.ridge import EXCLUDING_PENALTY, ridge

_TRANSIENT_GROUPS = 12  # a large panel's series share this many operators; more gain nothing

# The fit of the amplitude a(t).
_AMPLITUDE_PENALTY = 300  # the ridge penalty, in hours of data
_AMPLITUDE_ROWS = 15_000  # more rows take longer and do not improve the fit
_LEAST_AMPLITUDE = 1e-3  # in standard deviations of the load; it avoids a division by zero after an exact fit

# The corrections' examples. Windows overlap heavily, so a sample of origins loses little.
_EXAMPLE_VALUES = 24_000_000  # about 100 MB of features and targets
_USUAL_FEATURES = 300  # of one example, to estimate its size
_ORIGINS_FOR_OWN_CORRECTIONS = (2500, 3500)  # the fewest and the most
# The common correction alone pools all the series, so it needs only a share of the origins that could be afforded.
_POOLED_SHARE, _POOLED_SHARE_IN_A_LARGE_PANEL = 1 / 4, 1 / 8
_MOST_ORIGINS_A_DAY = 8
_FEWEST_ORIGINS = 16


class LinearSolver:
    def __init__(self, system: LinearSystem, plan: Plan, neighbour_modes: int, near_neighbours: int) -> None:
        self.system, self.plan = system, plan
        self.neighbour_modes, self.near_neighbours = neighbour_modes, near_neighbours

    def start(self, data: WindowDataModule) -> None:
        """Solves on the training span. Validation chooses the operator's damping and the corrections' penalties."""
        self.system.response.choose_terms(data.panel)
        split = self._solve_split(data.panel, self.plan.first)
        windows = data.validation_windows(self._example_origins(data) // 4)
        validation = correction_examples(self.system, replace(windows, panel=split))
        self.far_damping = choose_far_damping(self.system, validation)
        solver = self._corrections(data, split.span(0, data.train_steps))
        self.penalty_factors = solver.choose(validation)
        solver.apply(self.penalty_factors)

    def finish(self, data: WindowDataModule) -> None:
        """Solves on the whole history, with the choices that `start` made."""
        self._corrections(data, self._solve_split(data.panel, self.plan.final)).apply(self.penalty_factors)

    def _solve_split(self, panel: Panel, stage: Stage) -> Panel:
        """Fits m, a, the transient operator and the neighbours on the stage's steps, and splits the whole panel."""
        system, fitted = self.system, panel.span(0, stage.steps)
        response = solve_response(system.response, panel, stage)
        self._solve_amplitude(fitted, (fitted.load - response["response"][:, : stage.steps]).abs(), stage)
        deviation = system.split_by(panel, response).derived["deviation"][:, : stage.steps]
        deviation = deviation.clamp(-LARGEST_FITTED_DEVIATION, LARGEST_FITTED_DEVIATION)
        groups = _TRANSIENT_GROUPS if system.shape.is_large else None
        system.transient.fit(deviation, slow_variance_share(stage), groups=groups)
        if self.plan.own_corrections and len(deviation) > 1 and self.neighbour_modes:
            system.panel_components, system.neighbour_rows = choose_neighbours(
                deviation, panel.day, self.neighbour_modes, self.near_neighbours
            )
        return system.split_by(panel, response)

    def _solve_amplitude(self, panel: Panel, size: Tensor, stage: Stage) -> None:
        """Regresses `size`, which is |load - response|, on the hour and the season."""
        typical = size.nanmean(1).nan_to_num(1.0).clamp(min=_LEAST_AMPLITUDE)
        stride = max(1, panel.steps // _AMPLITUDE_ROWS) | 1  # odd, so that the rows cover every hour
        excess = (size[:, ::stride] / typical[:, None] - 1).nan_to_num().clamp(max=LARGEST_FITTED_DEVIATION)
        is_hour_term = torch.arange(HOUR_BY_SEASON_TERMS) < HOUR_TERMS
        penalty = torch.where(
            is_hour_term, _AMPLITUDE_PENALTY, _AMPLITUDE_PENALTY if stage.seasonal else EXCLUDING_PENALTY
        )
        penalty = penalty * panel.day / 24 / stride
        for place, terms in enumerate(hour_by_season_terms(panel.calendar.days)):
            here = panel.place == place
            self.system.amplitude_weights[here] = ridge(terms[::stride], excess[here].T, penalty).T
        self.system.typical_deviation = typical

    def _corrections(self, data: WindowDataModule, split: Panel) -> CorrectionSolver:
        windows = replace(data.training_windows(self._example_origins(data), split), horizon=self.system.near)
        train = correction_examples(self.system, windows)
        return CorrectionSolver(self.system, train, self.far_damping, self.plan.own_corrections)

    def _example_origins(self, data: WindowDataModule) -> int:
        """How many origins the corrections are fitted on."""
        shape = data.shape
        affordable = _EXAMPLE_VALUES // (shape.series * (shape.horizon + _USUAL_FEATURES))
        if self.plan.own_corrections:
            return int(np.clip(affordable, *_ORIGINS_FOR_OWN_CORRECTIONS))
        share = _POOLED_SHARE_IN_A_LARGE_PANEL if shape.is_large else _POOLED_SHARE
        return max(min(int(share * affordable), shape.history * _MOST_ORIGINS_A_DAY // shape.day), _FEWEST_ORIGINS)
