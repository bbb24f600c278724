"""Fits the ARIMA baseline."""

import numpy as np
import torch
from scipy.optimize import least_squares
from scipy.signal import lfilter

from koopcast.config.durations import Duration
from koopcast.data.panel import Panel
from koopcast.errors import KoopcastError, whole_number
from koopcast.models.baselines.arima_predictor import ARIMAPredictor
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.model import Model, steps
from koopcast.operators.filters import repeat_through_gaps

_LARGEST_AR_ROOT = 1.0  # a larger root would make the forecast grow exponentially
_LARGEST_MA_ROOT = 0.99  # below 1, so that the shocks can be recovered from the signal
_LEAST_STEPS_PER_ORDER = 4  # the history needs this many steps for each of p + d + q


class ARIMA(Model):
    """Conditional least squares on each series' latest `window`.

    On a long window, the result agrees with statsmodels' exact likelihood, and takes milliseconds instead of seconds.
    """

    predictor: ARIMAPredictor
    calibration_origins = 200

    def __init__(self, order: list[int], window: Duration) -> None:
        super().__init__()
        if not isinstance(order, list) or len(order) != 3:
            raise KoopcastError(f"model.order must be [p,d,q], not {order}.")
        self.p, self.d, self.q = (whole_number(count, "model.order", least=0) for count in order)
        self.window = window

    def start(self, data: WindowDataModule) -> None:
        self.steps = steps(self.window, data, "window")
        if min(self.steps, data.train_steps) < _LEAST_STEPS_PER_ORDER * (self.p + self.d + self.q):
            raise KoopcastError("Too little history, or too short a model.window, for this model.order.")
        self.predictor = ARIMAPredictor(data.shape, self.steps, self.p, self.d, self.q)
        self._solve(data.train_panel)

    def finish(self, data: WindowDataModule) -> None:
        self._solve(data.panel)

    @torch.no_grad()
    def _solve(self, panel: Panel) -> None:
        loads = repeat_through_gaps(panel.load, panel.day)[:, -self.steps :].double().numpy()
        for row, load in enumerate(loads):
            signal = np.diff(load, self.d)
            if np.ptp(signal) < 1e-6:  # a constant signal has nothing to fit
                continue
            ar, ma = _estimates(signal, self.p, self.q)
            self.predictor.ar[row] = torch.tensor(-_damped(-ar, _LARGEST_AR_ROOT))
            self.predictor.ma[row] = torch.tensor(_damped(ma, _LARGEST_MA_ROOT))


def _estimates(signal: np.ndarray, p: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    """The p AR coefficients and the q MA coefficients that minimise the sum of the squared shocks."""

    def shocks(coefficients: np.ndarray) -> np.ndarray:
        ar_residuals = lfilter([1, *-coefficients[:p]], [1], signal)[p:]
        return lfilter([1], [1, *_damped(coefficients[p:], _LARGEST_MA_ROOT)], ar_residuals)

    coefficients = least_squares(shocks, np.zeros(p + q), max_nfev=50).x if p + q else np.zeros(0)
    return coefficients[:p], coefficients[p:]


def _damped(lags: np.ndarray, radius: float) -> np.ndarray:
    """The coefficients `lags`, scaled so that no root of the polynomial [1, *lags] lies outside `radius`."""
    largest = np.abs(np.roots([1, *lags])).max(initial=radius)
    return lags * (radius / largest) ** np.arange(1, len(lags) + 1)
