"""Fits the GP of weather errors, unless a fit to the same errors is at hand.

Fitting the GP, and even importing GPyTorch, takes longer than the rest of a forecast. So a job keeps each fit for as
long as its data stay the same.
"""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch

from koopcast.weather.error_covariance import ErrorCovariance

Fits = dict[str, ErrorCovariance]  # by a hash of the errors that were fitted
_fits: ContextVar[tuple[Fits, Fits] | None] = ContextVar("fits", default=None)


def fitted_covariance(hours: np.ndarray, errors: np.ndarray) -> ErrorCovariance:
    """Fits a GP to `errors` [forecast, lead, variable], at the leads `hours`."""
    earlier, used = _fits.get() or ({}, {})
    key = hashlib.sha256(hours.tobytes() + repr(errors.shape).encode() + errors.tobytes()).hexdigest()[:24]
    if (covariance := used.get(key) or earlier.get(key)) is None:
        from koopcast.weather.error_gp import WeatherGP

        gp = WeatherGP(errors.shape[2])
        gp.fit(torch.from_numpy(hours).double(), torch.from_numpy(errors))
        covariance = gp.covariance()
    used[key] = covariance
    return covariance


@contextmanager
def reusing(earlier: Fits) -> Iterator[Fits]:
    """Within the block, the `earlier` fits are not made again. It yields the fits that the block uses, to keep."""
    used: Fits = {}
    token = _fits.set((earlier, used))
    try:
        yield used
    finally:
        _fits.reset(token)
