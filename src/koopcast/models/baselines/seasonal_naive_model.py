"""The seasonal naive baseline: the last period repeated, with intervals from that forecast's past errors."""

from koopcast.config.durations import Duration
from koopcast.errors import KoopcastError
from koopcast.models.baselines.seasonal_naive_predictor import SeasonalNaivePredictor
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, steps


class SeasonalNaive(Model):
    def __init__(self, period: Duration) -> None:
        super().__init__()
        self.period = period

    def build(self, data: WindowDataModule) -> SeasonalNaivePredictor:
        period = steps(self.period, data, "period")
        if period > data.train_steps:
            raise KoopcastError(f"Too little history for model.period={self.period}. Use a shorter period.")
        return SeasonalNaivePredictor(data.shape, period)
