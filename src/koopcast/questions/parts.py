"""Why is the forecast what it is? Named parts that add up to it. A parent's parts are the sums of its children's."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.aggregation.tree.branches import Branches
from koopcast.data.load_data import stamp_column
from koopcast.distribution.distribution import Distribution
from koopcast.uncertainty.levels import MEDIAN

Parts = dict[str, np.ndarray]  # by name, each [series, step]

WHOLE = "forecast"  # the only part of a series whose model has none
DEVIATION = "recent deviation"  # all that the other parts leave
RECONCILIATION = "reconciliation"
ADJUSTMENTS, ADJUSTMENT_PREFIX = "adjustments", "adjustment: "
_MOST_NAMED_ADJUSTMENTS = 20  # more than this many make one part together
_ROUNDING = 1e-9  # a part that stays below this share of the load is only rounding


def parts_of(forecast: Distribution, rows: np.ndarray, past: int = 0) -> Parts:
    """The parts of the series at these `rows`, for `past` steps before the origin and for every lead.

    Ahead they add up to the point forecast, and before the origin to the readings. At a gap, one of them is NaN.
    """
    total = np.hstack([forecast.past.values[rows, forecast.past.steps.size - past :], forecast.point[rows]])
    holders, leaves = _leaves_under(forecast, rows)
    parts: Parts = {}
    for positions, own in _parts_of_leaves(forecast, np.unique(leaves), past):
        order = np.full(len(forecast.past.series), -1)
        order[positions] = np.arange(len(positions))
        is_here = order[leaves] >= 0
        for name, values in own.items():
            sums = parts.setdefault(name, np.zeros(total.shape))
            np.add.at(sums, holders[is_here], np.nan_to_num(values[order[leaves[is_here]]]))
    parts[DEVIATION] = parts.get(DEVIATION, 0) + total - sum(parts.values())
    least = _ROUNDING * np.abs(np.nan_to_num(total)).max(axis=1, keepdims=True)
    return {name: np.where(np.abs(values) <= least, 0, values) for name, values in parts.items()}


def parts_table(forecast: Distribution, parts: Parts, as_text: bool) -> pd.DataFrame:
    """The table of parts.csv, from the `parts` of the active series with no past steps.

    A series has no rows for a part that is always zero for it, unless that is a covariate which its model uses.
    """
    ahead, rows = forecast.ahead, forecast.active
    values, wanted = np.stack(list(parts.values()), axis=-1), forecast.window.mask()[rows]
    is_used = ((values != 0) & wanted[..., None]).any(axis=1)
    has_others = is_used[:, [name in ("season", "day") for name in parts]].any(axis=1, keepdims=True)
    is_used |= has_others & np.isin(list(parts), ahead.covariate_names)
    is_used[~is_used.any(axis=1), list(parts).index(WHOLE if WHOLE in parts else DEVIATION)] = True
    series, lead, part = np.nonzero(wanted[..., None] & is_used[:, None])
    stamps = stamp_column([ahead.places[row] for row in rows], ahead.timestamps, as_text)
    return pd.DataFrame(
        {
            "series": np.array(ahead.series, dtype=object)[rows[series]],
            "timestamp": stamps[series * wanted.shape[1] + lead],
            "part": np.array(list(parts), dtype=object)[part],
            "value": values[series, lead, part],
        }
    )


def _leaves_under(forecast: Distribution, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a position in `rows`, and the row of a leaf that is at or below that series."""
    children = {} if forecast.reconciled is None else Branches.of(forecast).children
    pairs = []
    for position, row in enumerate(rows.tolist()):
        below = [row]
        for node in below:  # the list grows as it is read
            below += children[node].tolist() if node in children else []
        pairs += [(position, node) for node in below if node not in children]
    holders, leaves = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return holders, leaves


def _parts_of_leaves(forecast: Distribution, leaves: np.ndarray, past: int) -> Iterator[tuple[np.ndarray, Parts]]:
    """Some of the leaves' rows at a time, with their parts except the deviation."""
    base, origin, explained = forecast.unadjusted, forecast.past.steps.size, []
    for group in forecast.groups:
        if (
            group.parts is not None
            and (wanted := np.isin(group.positions, leaves)).any()
            and (own := group.parts(past, np.flatnonzero(group.used)[wanted]))
        ):
            explained += group.positions[wanted].tolist()
            yield group.positions[wanted], {name: values[group.used][wanted] for name, values in own.items()}
    medians = np.maximum(base.at_levels[leaves, :, MEDIAN], base.floor[leaves, None])
    if (is_whole := ~np.isin(leaves, explained)).any():
        yield leaves[is_whole], {WHOLE: np.hstack([base.past.values[leaves, origin - past :], medians])[is_whole]}
    if base.reconciled is not None:
        yield leaves, {RECONCILIATION: np.pad(base.point[leaves] - medians, ((0, 0), (past, 0)))}
    if forecast.adjusted is not None:
        yield leaves, _adjustment_parts(forecast, leaves, past)


def _adjustment_parts(forecast: Distribution, leaves: np.ndarray, past: int) -> Parts:
    """Each named adjustment's part is what it adds to those before it."""
    base, origin = forecast.unadjusted, forecast.past.steps.size
    span = forecast.past.rows(origin - past, origin + forecast.window.horizon).take(leaves)
    load = np.nan_to_num(np.hstack([base.past.values[leaves, origin - past :], base.point[leaves]]))
    current = [one for one in span.adjustments or () if one.may_touch(span.steps)]
    names = [ADJUSTMENT_PREFIX + one.name if one.name else ADJUSTMENTS for one in current]
    names = names if len(set(names)) <= _MOST_NAMED_ADJUSTMENTS else [ADJUSTMENTS] * len(names)
    parts: Parts = {}
    before = load
    for name in dict.fromkeys(names):
        so_far = tuple(one for one, own in zip(current, names, strict=True) if own == name or own in parts)
        scale, add = replace(span, adjustments=so_far).effects_of_adjustments() or (1, 0)
        parts[name], before = scale * load + add - before, scale * load + add
    return parts
