"""Improved complete ensemble EMD with adaptive noise (Colominas, Schlotthauer and Torres, 2014)."""

import math
from functools import lru_cache

import numpy as np

from koopcast.decompose.sifting import first_modes
from koopcast.errors import KoopcastError, whole_number


def iceemdan(signal: np.ndarray, trials: int = 100, noise: float = 0.2, seed: int = 0) -> np.ndarray:
    """Modes [mode, time], the fastest first and the residue last. They sum to `signal`.

    Each round adds the next EMD mode of white noise to the current residue, scaled by `noise` times the residue's
    standard deviation. The local mean of that sum, averaged over the trials, is the next residue. The difference
    between the two residues is the round's mode.
    """
    residue = np.asarray(signal, dtype=np.float64)
    if residue.ndim != 1 or len(residue) < 4 or not np.isfinite(residue).all():
        raise KoopcastError("ICEEMDAN needs one signal of at least four steps, with no gaps.")
    modes = []
    for noise_mode in noise_modes(len(residue), whole_number(trials, "trials"), seed):
        if not first_modes(residue[None]).any():
            break
        disturbed = residue + noise * residue.std() * noise_mode
        local_mean = (disturbed - first_modes(disturbed)).mean(axis=0)
        modes.append(residue - local_mean)
        residue = local_mean
    return np.stack([*modes, residue])


@lru_cache(maxsize=2)
def noise_modes(steps: int, trials: int, seed: int) -> list[np.ndarray]:
    """The EMD modes of white noise, each [trial, time]. Trials come in opposite pairs, so the noise cancels."""
    pairs = math.ceil(trials / 2)
    rest = np.random.default_rng(seed).standard_normal((pairs, steps))
    modes = []
    for _ in range(steps.bit_length()):
        modes.append(first_modes(rest))
        rest = rest - modes[-1]
    modes[0] /= modes[0].std(axis=1, keepdims=True).clip(min=1e-12)
    return [np.concatenate([mode, -mode])[:trials] for mode in modes]
