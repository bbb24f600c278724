"""Fits the default model: its linear system and its hourly regression in closed form, beside the pretrained network."""

from typing import Any

import torch

from koopcast.data.standard_weather import TEMPERATURE
from koopcast.errors import one_of, whole_number
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.forced_koopman.fit_hourly_regression import solve_hourly
from koopcast.models.forced_koopman.fit_linear_system import LinearSolver
from koopcast.models.forced_koopman.hourly_regression import PAST_DAYS
from koopcast.models.forced_koopman.plan import Plan
from koopcast.models.forced_koopman.predictor import NETWORK_BAND_DAYS, ForcedKoopmanPredictor
from koopcast.models.forced_koopman.response import flags_among
from koopcast.models.model import Model
from koopcast.models.pretrained.fine_tuning import FineTuning

_DAYS_FOR_HOURLY_REGRESSION = 330  # on less, it cannot tell the season from the weather
_FINE_TUNING_EPOCHS = 3
_EPOCHS_FOR_ONE_SERIES = 1  # it gains three quarters of what three epochs gain
_CALIBRATION_ORIGINS_OF_A_LARGE_PANEL = 12  # without seasons, they serve only the paths, and leads past two weeks
_GP_EPOCHS = 3  # under `forcing=gp`, unless `model.epochs` is set
_HELD_OUT_DAYS_OF_FIRST_YEAR = 35  # the longest gap in a single year that the annual harmonics can bridge


def forced_koopman(forcing: dict[str, Any], **settings: Any) -> Model:
    """The mix of members; or, under `forcing=gp`, the response plus a z that a Gaussian process drives daily."""
    model = ForcedKoopman(**settings)  # built under either forcing, because it checks every setting
    if one_of(forcing["kind"], "forcing.kind", ("linear", "gp")) == "linear":
        return model
    from koopcast.models.forced_koopman.kicked_model import KickedKoopman

    epochs = _GP_EPOCHS if settings.get("epochs") is None else model.epochs
    kicked = KickedKoopman(forcing, model.context, model.daily_harmonics, model.annual_harmonics, epochs)
    used = ("context", "daily_harmonics", "annual_harmonics", "epochs")
    kicked.unused_settings = tuple(key for key in settings if key not in used)
    return kicked


class ForcedKoopman(FineTuning):
    """Adds the closed-form solves to the base class, which loads the network."""

    predictor: ForcedKoopmanPredictor

    def __init__(
        self, daily_harmonics: int, annual_harmonics: int, neighbour_modes: int, near_neighbours: int, **others: Any
    ) -> None:
        super().__init__(**others)
        self.daily_harmonics = whole_number(daily_harmonics, "model.daily_harmonics")
        self.annual_harmonics = whole_number(annual_harmonics, "model.annual_harmonics", least=0)
        self.neighbour_modes = whole_number(neighbour_modes, "model.neighbour_modes", least=0)
        self.near_neighbours = whole_number(near_neighbours, "model.near_neighbours", least=0)

    @torch.no_grad()
    def start(self, data: WindowDataModule) -> None:
        self.plan = Plan.of(data, self.annual_harmonics)
        # `adds_seasons` changes how the linear system's band is calibrated, and a short horizon does not use that band.
        self.adds_seasons = self.plan.adds_seasons and data.horizon > NETWORK_BAND_DAYS * data.shape.day
        if data.shape.is_large and not self.plan.final.seasonal:
            self.calibration_origins = _CALIBRATION_ORIGINS_OF_A_LARGE_PANEL
        super().start(data)
        self.solver = LinearSolver(self.predictor.linear, self.plan, self.neighbour_modes, self.near_neighbours)
        self.solver.start(data)
        if self.plan.adds_seasons:
            # Fit the seasons now, or the mix would weigh the linear member by the errors of a model without them.
            self.solver.finish(data.with_gaps(torch.arange(data.panel.steps) >= self.train_steps))
        self.predictor.linear.requires_grad_(False)
        if hourly := self.predictor.hourly:
            roles = self.tuned.roles
            hourly.is_curved, hourly.is_used = roles.factors[:, TEMPERATURE] != 0, ~flags_among(data.panel)
            panel = self.predictor.prepared(data.panel)
            hourly.weights, self.final_hourly_weights = solve_hourly(hourly, panel, [self.train_steps, panel.steps])

    def usual_epochs(self, data: WindowDataModule) -> int:
        # With weather, the DMD layer already adapts to each load, and fine-tuning takes long and gains nothing.
        if not flags_among(data.panel).all():
            return 0
        return _FINE_TUNING_EPOCHS if data.shape.series > 1 else _EPOCHS_FOR_ONE_SERIES

    def first_held_out(self, data: WindowDataModule) -> int:
        if self.plan.adds_seasons:
            return data.shape.history - _HELD_OUT_DAYS_OF_FIRST_YEAR * data.shape.day
        return super().first_held_out(data)

    def build_around(self, data: WindowDataModule, context: int, network: dict[str, Any]) -> ForcedKoopmanPredictor:
        linear = {
            "context": min(context, data.shape.history),
            "daily_harmonics": self.daily_harmonics,
            "annual_harmonics": self.plan.annual_harmonics,
        }
        weather = not flags_among(data.panel).all()
        hourly = (
            data.shape.history >= _DAYS_FOR_HOURLY_REGRESSION * data.shape.day and context >= PAST_DAYS * data.shape.day
        )
        return ForcedKoopmanPredictor(
            data.shape, context, linear, network, weather, hourly, self.uses_rival, data.shape.is_large
        )

    @torch.no_grad()
    def finish(self, data: WindowDataModule) -> None:
        self.solver.finish(data)
        if self.predictor.hourly:
            self.predictor.hourly.weights = self.final_hourly_weights
        self.predictor.requires_grad_(True)
