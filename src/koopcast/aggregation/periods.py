"""The days, weeks, months and years of a horizon, on a local clock."""

from typing import NamedTuple

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.places import Place

_SHORTEST_DAYS = {"day": 1, "week": 7, "month": 28, "year": 365, "all": 10**6}
_UNITS = {"day": "D", "month": "M", "year": "Y"}
_MONDAY = 3  # 1 January 1970 was this many days after a Monday


class Stretches(NamedTuple):
    """Each day or period runs from its lead in `starts` to its lead in `stops`."""

    starts: np.ndarray
    stops: np.ndarray
    is_partial: np.ndarray


def most_stretches(period: str, ahead: LoadData) -> int:
    """An upper bound on how many such periods the horizon touches."""
    return -(-ahead.values.shape[1] // (_SHORTEST_DAYS[period] * ahead.day)) + 2


def stretches(period: str, ahead: LoadData, place: Place, leads: slice) -> Stretches:
    """The periods that `leads` touch, counted from the first of those leads. A week starts on Monday."""
    # One more step on each side shows whether the first and last periods reach outside the leads, and so are partial.
    wall = place.wall_clock(ahead.rows(leads.start - 1, leads.stop + 1).timestamps).to_numpy()
    if period == "all":
        numbers = np.r_[0, np.ones(len(wall) - 2), 2]
    elif period == "week":
        numbers = (wall.astype("datetime64[D]").astype(int) + _MONDAY) // 7
    else:
        numbers = wall.astype(f"datetime64[{_UNITS[period]}]").astype(int)
    starts = np.sort(np.unique(numbers[1:-1], return_index=True)[1])
    stops = np.append(starts[1:], len(wall) - 2)
    return Stretches(starts, stops, (numbers[starts] == numbers[starts + 1]) | (numbers[stops] == numbers[stops + 1]))
