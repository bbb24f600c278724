"""Puts the user's adjustments back into a forecast of the base load."""

from dataclasses import replace

import numpy as np

from koopcast.aggregation.tree.branches import Branches
from koopcast.data.load_data import LoadData
from koopcast.distribution.distribution import Adjusted, Distribution


def with_adjustments(base: Distribution, measured: LoadData) -> Distribution:
    """`measured` is `base.past` with its adjustments in. A tree's forecasts still add up afterwards."""
    if not measured.adjustments:
        return base
    forecast, point = replace(base, past=measured), base.point
    scale, offset = forecast.ahead.effects_of_adjustments() or (np.ones(point.shape), np.zeros(point.shape))
    for parent, children in Branches.of(base).children.items() if base.reconciled is not None else ():
        offset[parent] = ((scale[children] - scale[parent]) * point[children] + offset[children]).sum(axis=0)
    return replace(forecast, adjusted=Adjusted(scale, offset, base.past))
