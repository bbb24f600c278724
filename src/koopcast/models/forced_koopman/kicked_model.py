"""`forced_koopman` with GP forcing: its response is the baseline of a kicked rollout."""

from typing import Any

from koopcast.config.durations import Duration
from koopcast.data.datamodule import WindowDataModule
from koopcast.data.panel import Panel
from koopcast.models.forced_dmd.kicked_model import KickedModel
from koopcast.models.forced_koopman.fit_response import expected_drift, solve_response
from koopcast.models.forced_koopman.kicked_predictor import KickedKoopmanPredictor


class KickedKoopman(KickedModel):
    predictor: KickedKoopmanPredictor
    predictor_class = KickedKoopmanPredictor

    def __init__(
        self, forcing: dict[str, Any], context: Duration, daily_harmonics: int, annual_harmonics: int, epochs: int
    ) -> None:
        super().__init__(context, forcing=forcing, epochs=epochs, batches_per_epoch=5, learning_rate=0.2)
        self.daily_harmonics, self.annual_harmonics = daily_harmonics, annual_harmonics
        self.has_seasons = annual_harmonics > 0

    def system_settings(self, data: WindowDataModule) -> dict[str, Any]:
        annual = self.annual_harmonics if data.panel.covers_seasons else 0
        return {"kind": "response", "daily_harmonics": self.daily_harmonics, "annual_harmonics": annual}

    def solve_system(self, panel: Panel) -> None:
        system = self.predictor.system
        system.response.adapt(panel)
        response = solve_response(system.response, panel, panel.steps)
        system.transient.fit(system.filled(panel.load - response), expected_drift(panel))
