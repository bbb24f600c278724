"""Which series of a panel get charts of their own."""

from collections.abc import Sequence

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.report.page import Html, remark
from koopcast.scoring import metrics

_MAX_STEPS = 200_000  # steps drawn over all the series; this many make a page of about 30 MB
_MIN_CAPACITY = 24  # a page has room for this many series, however long their charts are
_MAX_CAPACITY = 400  # and for no more than this many, however short
_MAX_SELECTED = 60  # the series to chart when a page has no room for all


def charted_series(
    load: LoadData, steps: int, first: Sequence[int] | np.ndarray = (), among: np.ndarray | None = None
) -> list[int]:
    """The rows of the series to chart, out of `among` or out of all. Each series' charts draw `steps` steps.

    If the page has no room for every series, up to two thirds of the selection come from the start of `first`. The
    series with the largest load make up the rest.
    """
    rows = np.arange(len(load.series)) if among is None else among
    capacity = int(np.clip(_MAX_STEPS // steps, _MIN_CAPACITY, _MAX_CAPACITY))
    if len(rows) <= capacity:
        return list(rows.tolist())
    largest = rows[largest_first(metrics.series_means(np.abs(load.values))[rows])]
    count = min(capacity, _MAX_SELECTED)
    allowed = set(rows.tolist())
    leading = [int(row) for row in first if row in allowed][: 2 * count // 3]
    return list(dict.fromkeys([*leading, *largest.tolist()]))[:count]


def largest_first(values: np.ndarray) -> np.ndarray:
    """The indices that sort `values` from the largest down. NaN counts as zero."""
    return np.argsort(-np.nan_to_num(values))


def selection_remark(charted: list[int], count: int, which: str, verb: str = "shows") -> Html:
    """Says `which` of the `count` series are shown. Empty if all are."""
    text = f"Of the {count:,} series, this page {verb} {len(charted)}: {which}. The tables hold all."
    return remark(text) if count > len(charted) else Html()


def panel_name(load: LoadData) -> str:
    return load.series[0] if len(load.series) == 1 else f"{len(load.series):,} series"
