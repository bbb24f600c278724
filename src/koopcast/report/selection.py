"""Which series of a panel get charts of their own."""

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.forecasting import metrics

_MOST_CHARTED = 24


def charted_series(
    load: LoadData, error: np.ndarray | None = None, among: np.ndarray | None = None
) -> list[tuple[int, str]]:
    """Positions and labels: all of a small panel, or the worst forecast and the largest of a big one."""
    rows = np.arange(len(load.series)) if among is None else among
    if len(rows) <= _MOST_CHARTED:
        return [(at, load.series[at]) for at in rows.tolist()]
    sizes = metrics.series_means(np.abs(load.values))
    rankings = {"largest": sizes} if error is None else {"worst": error, "largest": sizes}
    labels: dict[int, str] = {}
    for reason, measure in rankings.items():
        leading = rows[np.argsort(-np.nan_to_num(measure[rows]))[: _MOST_CHARTED // len(rankings)]]
        for rank, at in enumerate(leading.tolist(), start=1):
            labels.setdefault(at, f"{load.series[at]} ({reason} no. {rank})")
    return list(labels.items())


def panel_name(load: LoadData) -> str:
    return load.series[0] if len(load.series) == 1 else f"{len(load.series):,} series"
