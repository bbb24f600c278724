"""Robust STL, ICEEMDAN of its residual, and regrouping into four parts (Yang)."""

from typing import NamedTuple

import numpy as np
from statsmodels.tsa.seasonal import STL

from koopcast.decompose.entropy import sample_entropy
from koopcast.decompose.iceemdan import iceemdan
from koopcast.decompose.mic import mic

PART_NAMES = ("trend", "seasonal", "high_complexity", "low_complexity")
_MEASURED_STEPS = 1500  # entropy and MIC are measured on this many of the latest steps
_WHITE_NOISE_ENTROPY = 3.0  # roughly; sample entropy can be infinite, so it is capped here before it is averaged
_USUAL_PERIODS = 4  # the cheap forecast repeats the mean of this many periods


class Decomposition(NamedTuple):
    """Components that sum to the signal."""

    trend: np.ndarray  # [time]
    seasonal: np.ndarray  # [time]
    modes: np.ndarray  # [mode, time], of STL's residual

    def parts(self, is_complex: np.ndarray) -> np.ndarray:
        """The parts [part, time], in the order of `PART_NAMES`. They sum to the signal.

        `is_complex[k]` says whether mode k is in the high-complexity part. Any further modes are of low complexity.
        """
        count = min(len(is_complex), len(self.modes))
        high = is_complex[:count] @ self.modes[:count]
        return np.stack([self.trend, self.seasonal, high, self.modes.sum(axis=0) - high])

    def measures(self) -> tuple[np.ndarray, np.ndarray]:
        """Each mode's sample entropy, and its MIC with the signal, over the latest steps."""
        modes = self.modes[:, -_MEASURED_STEPS:]
        signal = self.parts(np.zeros(0)).sum(axis=0)[-_MEASURED_STEPS:]
        return np.array([sample_entropy(mode) for mode in modes]), np.array([mic(mode, signal) for mode in modes])


def decompose(signal: np.ndarray, period: int, trials: int, noise: float, extension: int = 0) -> Decomposition:
    """Decomposes `signal` [time], whose season lasts `period` steps. `trials` and `noise` are ICEEMDAN's settings.

    A decomposition is least accurate at its ends. So the signal is first extended by a cheap forecast of `extension`
    steps, which are cut off again afterwards.
    """
    steps = len(signal)
    extended = np.concatenate([signal, _cheap_forecast(signal, period, extension)])
    jump = max(period // 8, 1)
    smoother = STL(extended, period, seasonal=7, robust=True, trend_jump=jump, low_pass_jump=jump)
    stl = smoother.fit(inner_iter=2, outer_iter=3)
    modes = iceemdan(stl.resid, trials, noise)
    return Decomposition(stl.trend[:steps], stl.seasonal[:steps], modes[:, :steps])


def complex_modes(entropies: np.ndarray, mics: np.ndarray) -> np.ndarray:
    """True for each mode that is above the mean in entropy, and no higher than the mean in MIC."""
    entropies = np.minimum(entropies, _WHITE_NOISE_ENTROPY)
    return (entropies > entropies.mean()) & (mics <= mics.mean())


def _cheap_forecast(signal: np.ndarray, period: int, steps: int) -> np.ndarray:
    """The mean of the last few periods, repeated, plus the latest departure from that mean, which fades."""
    periods = min(len(signal) // period, _USUAL_PERIODS)
    usual = signal[-periods * period :].reshape(-1, period).mean(axis=0)
    leads = np.arange(steps)
    return usual[leads % period] + (signal[-1] - usual[-1]) * np.exp(-2 * leads / period)
