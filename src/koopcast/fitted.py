"""The result of one fit, and the forecasts that it makes."""

from dataclasses import dataclass

import numpy as np
import torch

from koopcast.data.load_data import LoadData
from koopcast.data.panel import Windows
from koopcast.data.scaling import Scaler
from koopcast.predictors.base import Predictor
from koopcast.track import Record

_LEAST_CONTEXT_DAYS = 14  # the intervals look this far back


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor
    scaler: Scaler
    record: Record

    @property
    def context(self) -> int:
        return max(self.predictor.context, _LEAST_CONTEXT_DAYS * self.predictor.shape.day)

    def windows(self, past: LoadData, covariates_ahead: np.ndarray | None = None) -> Windows:
        """The window that starts where `past` ends. No later load can reach it."""
        horizon, origin = self.predictor.shape.horizon, past.values.shape[1]
        span = past.rows(origin - self.context, origin + horizon)
        if covariates_ahead is not None:
            span.covariates[:, self.context :] = covariates_ahead
        panel = self.scaler.panel(span)
        return Windows.at(panel, [self.context], horizon)

    @torch.no_grad()
    def quantiles(self, windows: Windows) -> np.ndarray:
        """[series, lead, level], in the load's unit."""
        return self.scaler.unscale(self.predictor.quantiles(windows)[:, 0].double().numpy())
