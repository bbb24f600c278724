"""Which series of a panel get charts of their own."""

import numpy as np

from koopcast import metrics
from koopcast.data.load_data import LoadData

_MOST_CHARTED = 24


def charted_series(load: LoadData, error: np.ndarray | None = None) -> list[tuple[int, str]]:
    """Positions and labels: all of a small panel, or the worst forecast and the largest of a big one."""
    if len(load.series) <= _MOST_CHARTED:
        return list(enumerate(load.series))
    sizes = metrics.series_means(np.abs(load.values))
    rankings = {"largest": sizes} if error is None else {"worst": error, "largest": sizes}
    labels: dict[int, str] = {}
    for reason, measure in rankings.items():
        for rank, at in enumerate(np.argsort(-np.nan_to_num(measure))[: _MOST_CHARTED // len(rankings)], start=1):
            labels.setdefault(int(at), f"{load.series[at]} ({reason} no. {rank})")
    return list(labels.items())
