"""Settles cases where a parent's forecast and its children's differ by far more than usual.

One side then knows something that the other cannot, such as an event or a newer reading. A blend would be wrong for
both, so the whole distribution of the less informed side is moved.
"""

from dataclasses import replace

import numpy as np

from koopcast.aggregation.tree.branches import Branches
from koopcast.distribution.distribution import Distribution
from koopcast.errors import listing
from koopcast.uncertainty.levels import BAND, MEDIAN

# A gap between a parent and its children is a conflict once it passes this many times the usual gap, and half the
# parent's band. The share of the gap that is closed rises from 0 at that limit to 1 at 1.5 times the limit.
_USUAL_GAPS = 4.5
_STALE_HOURS = 3  # a leaf is stale if its last reading is this much older than its parent's


def without_conflicts(forecast: Distribution, branches: Branches, errors: np.ndarray) -> Distribution:
    """Usually the parent is moved, since the children know of their own events and of new meters.

    The exception is a measured parent with newer readings than some of its leaves. Then only those leaves are moved.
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
        # If stale children sum to more than their parent, the usual gap is no guide: a child that closed weeks ago has
        # enlarged it too. Ignoring it is safe, since the medians of spiky meters only ever sum to too little.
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
