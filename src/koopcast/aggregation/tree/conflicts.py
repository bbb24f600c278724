"""Where a parent and its children differ by far more than usual, one side knows something that the other cannot.

A blend would then be wrong for all, so the whole distribution of the other side is moved.
"""

from dataclasses import replace

import numpy as np

from koopcast.aggregation.tree.branches import Branches
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.uncertainty.levels import BAND, MEDIAN

# A conflict starts past so many median gaps, and past half the parent's band. At half as much again it is certain.
_USUAL_GAPS = 4.5
_STALE_HOURS = 3


def without_conflicts(forecast: Distribution, branches: Branches, errors: np.ndarray) -> Distribution:
    """The children win, since they know of their own events and newcomers.

    Only a parent's meter that has newer readings than some of its leaves wins, and over those alone.
    """
    past, levels, moved = forecast.past, forecast.at_levels.copy(), []
    assert past.tree is not None
    ages = np.isnan(past.values)[:, ::-1].argmin(axis=1) * 24 / past.day
    is_leaf, unmeasured = branches.is_leaf, set(past.tree.summed)
    for parent, children in branches.children.items():
        medians = np.maximum(levels[children, :, MEDIAN], forecast.floor[children, None])
        gap = medians.sum(axis=0) - levels[parent, :, MEDIAN]
        is_stale = is_leaf[children] & (ages[children] > ages[parent] + _STALE_HOURS)
        is_stale &= past.series[parent] not in unmeasured
        usual = np.median(np.abs(errors[parent] - errors[children].sum(axis=0)))
        # A child that closed weeks ago has spoilt the held-out gaps too. Spiky meters never sum to too much.
        usual = np.where(is_stale.any() & (gap > 0), 0, usual)
        limit = np.maximum(_USUAL_GAPS * usual, (levels[parent, :, BAND[1]] - levels[parent, :, BAND[0]]) / 2)
        if not (shift := gap * (2 * (np.abs(gap) / (limit + 1e-30) - 1)).clip(0, 1)).any():
            continue
        if not is_stale.any():
            levels[parent] += shift[:, None]
        else:
            sizes = np.abs(medians[is_stale]) + 1e-30
            levels[children[is_stale]] -= (shift * sizes / sizes.sum(axis=0))[..., None]
            moved += [past.series[row] for row in children[is_stale]]
    forecast = replace(forecast, at_levels=levels)
    if not moved:
        return forecast
    return forecast.noting(
        f"{listing(moved, 5)} lack(s) recent readings, and their parent's show a change. They were moved to match it.",
        dict.fromkeys(moved, "it was moved to match its parent's newer readings"),
    )
