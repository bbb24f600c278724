"""Robust STL, ICEEMDAN of its residual, and regrouping into four parts (Yang)."""

from typing import NamedTuple

import numpy as np
from statsmodels.tsa.seasonal import STL

from koopcast.decompose.entropy import sample_entropy
from koopcast.decompose.iceemdan import iceemdan
from koopcast.decompose.mic import mic

PART_NAMES = ("trend", "seasonal", "high_complexity", "low_complexity")
_MEASURED_STEPS = 1500


class Decomposition(NamedTuple):
    trend: np.ndarray
    seasonal: np.ndarray
    modes: np.ndarray  # [mode, time], of STL's residual

    def parts(self, is_complex: np.ndarray) -> np.ndarray:
        """[part, time], as in PART_NAMES. They sum to the signal. `is_complex` flags modes by position."""
        count = min(len(is_complex), len(self.modes))
        high = is_complex[:count] @ self.modes[:count]
        return np.stack([self.trend, self.seasonal, high, self.modes.sum(axis=0) - high])

    def measures(self) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's sample entropy, and its MIC with the signal, over the latest steps."""
        modes, signal = self.modes[:, -_MEASURED_STEPS:], self.parts(np.zeros(0)).sum(axis=0)[-_MEASURED_STEPS:]
        return np.array([sample_entropy(mode) for mode in modes]), np.array([mic(mode, signal) for mode in modes])


def decompose(signal: np.ndarray, period: int, trials: int, noise: float, extension: int = 0) -> Decomposition:
    """The ends of a decomposition are its worst part, so a cheap forecast first adds `extension` steps."""
    steps = len(signal)
    extended = np.concatenate([signal, _cheap_forecast(signal, period, extension)])
    jump = max(period // 8, 1)
    stl = STL(extended, period, seasonal=7, robust=True, trend_jump=jump, low_pass_jump=jump).fit(
        inner_iter=2, outer_iter=3
    )
    modes = iceemdan(stl.resid, trials, noise)
    return Decomposition(stl.trend[:steps], stl.seasonal[:steps], modes[:, :steps])


def complex_modes(entropies: np.ndarray, mics: np.ndarray) -> np.ndarray:
    """Modes that are above the mean in entropy, and no higher than the mean in MIC."""
    entropies = np.minimum(entropies, 3.0)  # about that of white noise
    return (entropies > entropies.mean()) & (mics <= mics.mean())


def _cheap_forecast(signal: np.ndarray, period: int, steps: int) -> np.ndarray:
    """The mean of the last few periods, plus the latest departure from it, fading."""
    usual = signal[-min(len(signal) // period, 4) * period :].reshape(-1, period).mean(axis=0)
    leads = np.arange(steps)
    return usual[leads % period] + (signal[-1] - usual[-1]) * np.exp(-2 * leads / period)
