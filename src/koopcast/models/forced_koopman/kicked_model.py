"""Fits the default model under `forcing=gp`. kicked_predictor.py describes that model."""

from typing import Any

from koopcast.config.durations import Duration
from koopcast.data.panel import Panel
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.forced_dmd.kicked_model import KickedModel
from koopcast.models.forced_koopman.fit_response import slow_variance_share, solve_response
from koopcast.models.forced_koopman.kicked_predictor import KickedKoopmanPredictor
from koopcast.models.forced_koopman.plan import Plan

# The Gaussian process has few parameters and exact gradients, so a few large steps are enough.
_GP_TRAINING: dict[str, Any] = {"batches_per_epoch": 5, "learning_rate": 0.2}


class KickedKoopman(KickedModel):
    predictor: KickedKoopmanPredictor
    predictor_class = KickedKoopmanPredictor

    def __init__(
        self, forcing: dict[str, Any], context: Duration, daily_harmonics: int, annual_harmonics: int, epochs: int
    ) -> None:
        super().__init__(context, forcing=forcing, epochs=epochs, **_GP_TRAINING)
        self.daily_harmonics, self.annual_harmonics = daily_harmonics, annual_harmonics

    def start(self, data: WindowDataModule) -> None:
        self.plan = Plan.of(data, self.annual_harmonics)
        self.stage, self.adds_seasons = self.plan.first, self.plan.adds_seasons
        super().start(data)

    def finish(self, data: WindowDataModule) -> None:
        self.stage = self.plan.final
        super().finish(data)

    def system_settings(self, data: WindowDataModule) -> dict[str, Any]:
        harmonics = {"daily_harmonics": self.daily_harmonics, "annual_harmonics": self.plan.annual_harmonics}
        return {"kind": "response"} | harmonics

    def solve_system(self, panel: Panel) -> None:
        system = self.predictor.system
        system.response.choose_terms(panel)
        response = solve_response(system.response, panel, self.stage)["response"]
        system.transient.fit(system.filled(panel.load - response), slow_variance_share(self.stage))
