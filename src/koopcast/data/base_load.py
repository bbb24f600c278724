"""The base load: what the readings would have been without the user's adjustments (adjustments.py)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.data.adjustments import Effects
from koopcast.data.load_data import LoadData, Rival
from koopcast.data.rival import between, issues_of


def base_values(values: np.ndarray, effects: Effects) -> np.ndarray:
    """[series, time]. Nothing is known of a load that is scaled to zero, so those steps become gaps."""
    scale, add = effects
    # A zero stays a zero, so that an outage or a dropout is still seen as one.
    return np.where((values == 0) & (add > 0), 0, values - add) / np.where(scale > 0, scale, np.nan)


def without_adjustments(load: LoadData, horizon: int = 0) -> LoadData:
    """The base load, which has no adjustments left. A tree must have been summed up.

    They are taken out of a rival's forecast too, up to `horizon` steps past the load's end.
    """
    if not load.adjustments:
        return load
    rival = load.rival and _base_rival(load.rival, load.rows(0, load.steps.size + horizon))
    if (effects := load.effects_of_adjustments()) is None:
        return replace(load, adjustments=None, rival=rival)
    base = base_values(load.values, effects)
    # A parent's readings also hold whatever the scaling of single children has added to them.
    from_children = np.zeros(base.shape)
    for name, children in load.tree.children.items() if load.tree else ():
        parent, rows = load.positions([name]), load.positions(children)
        extra_scale = effects.scale[rows] - effects.scale[parent]
        from_children[parent] = (np.where(extra_scale != 0, extra_scale * base[rows], 0) + from_children[rows]).sum(0)
        own = Effects(effects.scale[parent], effects.add[parent] + from_children[parent])
        base[parent] = base_values(load.values[parent], own)
    return replace(load, values=base, adjustments=None, rival=rival)


def _base_rival(rival: Rival, span: LoadData) -> Rival:
    if (effects := span.effects_of_adjustments()) is None:
        return rival
    table = between(issues_of(rival), span.steps.first, span.steps.stop)
    table = table[table["series"].isin(span.series)]
    cells = pd.Index(span.series).get_indexer(table["series"]), (table["time"] - span.steps.first) // span.steps.length
    values = base_values(table["value"].to_numpy(), Effects(effects.scale[cells], effects.add[cells]))
    return rival._replace(issues=table.assign(value=values).dropna(subset="value"))
