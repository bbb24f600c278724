"""The yardstick: the last period repeated, with intervals from its own past errors."""

from koopcast.data.datamodule import WindowDataModule
from koopcast.durations import Duration
from koopcast.errors import KoopcastError
from koopcast.models.base import Model, steps
from koopcast.predictors.seasonal_naive import SeasonalNaivePredictor


class SeasonalNaive(Model):
    def __init__(self, period: Duration) -> None:
        super().__init__()
        self.period = period

    def build(self, data: WindowDataModule) -> SeasonalNaivePredictor:
        period = steps(self.period, data, "period")
        if period > data.train_steps:
            raise KoopcastError(f"Too little history for model.period={self.period}. Use a shorter period.")
        return SeasonalNaivePredictor(data.shape, period)
