"""How many readings a series needs in order to be fitted, and when it counts as having ended."""

import numpy as np

from koopcast.config.durations import DAY, describe
from koopcast.data.load_data import LoadData

SHORTEST_HISTORY = 14 * DAY
SILENT_DAYS = 14  # a series with no reading for this many days has ended
TOO_SHORT = "only "  # how the reason starts, for a series that has too few readings
_LEAST_SHARE_KNOWN = 0.7  # of the shortest history, so that a few gaps do not disqualify a series


def reason_too_short(values: np.ndarray, history: LoadData) -> str | None:
    """The reason why a series' `values` are too few to fit; None if there are enough."""
    length = np.count_nonzero(~np.isnan(values)) * history.step
    return f"{TOO_SHORT}{describe(length)} of readings" if length < _LEAST_SHARE_KNOWN * SHORTEST_HISTORY else None
