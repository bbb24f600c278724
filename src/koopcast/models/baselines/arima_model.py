"""The ARIMA rival."""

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


class ARIMA(Model):
    """Conditional least squares on each series' latest `window`.

    It agrees with statsmodels' exact likelihood on a window this long, and takes milliseconds, not seconds.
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
        if min(self.steps, data.train_steps) < 4 * (self.p + self.d + self.q):
            raise KoopcastError("Too little history, or too short a model.window, for this model.order.")
        self.predictor = ARIMAPredictor(data.shape, self.steps, self.p, self.d, self.q)
        self._solve(data.train_panel)

    def finish(self, data: WindowDataModule) -> None:
        self._solve(data.panel)

    @torch.no_grad()
    def _solve(self, panel: Panel) -> None:
        for at, load in enumerate(repeat_through_gaps(panel.load, panel.day)[:, -self.steps :].double().numpy()):
            if np.ptp(signal := np.diff(load, self.d)) < 1e-6:
                continue
            ar, ma = _estimates(signal, self.p, self.q)
            self.predictor.ar[at], self.predictor.ma[at] = (
                torch.tensor(-_damped(-ar, 1.0)),
                torch.tensor(_damped(ma, 0.99)),
            )


def _estimates(signal: np.ndarray, p: int, q: int) -> tuple[np.ndarray, np.ndarray]:
    def shocks(values: np.ndarray) -> np.ndarray:
        return lfilter([1], [1, *_damped(values[p:], 0.99)], lfilter([1, *-values[:p]], [1], signal)[p:])

    values = least_squares(shocks, np.zeros(p + q), max_nfev=50).x if p + q else np.zeros(0)
    return values[:p], values[p:]


def _damped(lags: np.ndarray, radius: float) -> np.ndarray:
    """The lag polynomial with its roots pulled inside `radius`, so that nothing explodes."""
    largest = np.abs(np.roots([1, *lags])).max(initial=radius)
    return lags * (radius / largest) ** np.arange(1, len(lags) + 1)
