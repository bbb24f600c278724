"""Which series of a panel get charts of their own."""

from collections.abc import Sequence

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.report.page import Html, remark
from koopcast.scoring import metrics

_MOST_CHARTED, _FEWEST_CHARTED, _CHARTED_OF_MORE = 400, 24, 60
_MOST_STEPS = 200_000  # drawn over all the series, which makes a page of some 30 MB


def charted_series(
    load: LoadData, steps: int, first: Sequence[int] | np.ndarray = (), among: np.ndarray | None = None
) -> list[int]:
    """All, if a page can hold `steps` of each. If not, the leading ones of `first`, and then the largest."""
    rows = np.arange(len(load.series)) if among is None else among
    if len(rows) <= (most := int(np.clip(_MOST_STEPS // steps, _FEWEST_CHARTED, _MOST_CHARTED))):
        return list(rows.tolist())
    largest = rows[worst_first(metrics.series_means(np.abs(load.values))[rows])]
    count, allowed = min(most, _CHARTED_OF_MORE), set(rows.tolist())
    leading = [int(at) for at in first if at in allowed][: 2 * count // 3]
    return list(dict.fromkeys([*leading, *largest.tolist()]))[:count]


def worst_first(errors: np.ndarray) -> np.ndarray:
    return np.argsort(-np.nan_to_num(errors))


def selection_remark(charted: list[int], count: int, which: str) -> Html:
    text = f"Of the {count:,} series, this page shows {len(charted)}: {which}. The tables hold all."
    return remark(text) if count > len(charted) else Html()


def panel_name(load: LoadData) -> str:
    return load.series[0] if len(load.series) == 1 else f"{len(load.series):,} series"
