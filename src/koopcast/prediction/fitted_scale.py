"""The size of load that a fit has met, and so the size that its model can follow."""

import numpy as np

from koopcast.data.events import EXCLUDE
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import Scaler

_FIT_DEVIATIONS = 3  # this many standard deviations above its mean is about the largest load that a series had
_BEYOND_THE_FIT = 30  # a model cannot follow a load that is this many times larger or smaller than it learned


def largest_in_fit(scaler: Scaler) -> np.ndarray:
    """[series]: roughly the largest load that the fit saw, whatever its sign."""
    return np.abs(scaler.unscale(np.tile([-_FIT_DEVIATIONS, _FIT_DEVIATIONS], (len(scaler.mean), 1)))).max(axis=1)


def has_left_its_scale(past: LoadData, scaler: Scaler, fitted_until: int) -> np.ndarray:
    """[series]: whether the load is now far larger or smaller than in the fit, and the user has accepted that.

    A user accepts a change of scale by excluding the earlier readings, which covers the end of the fit.
    """
    fit_end = past.steps.row(fitted_until)
    is_accepted = past.rows(fit_end - 1, fit_end).during(EXCLUDE)[:, 0]
    now, then = np.fmax.reduce(np.abs(past.values), axis=1), largest_in_fit(scaler)
    return is_accepted & ((now > _BEYOND_THE_FIT * then) | (then > _BEYOND_THE_FIT * now))
