"""The days, weeks, months and years of a horizon, on a local clock."""

from typing import NamedTuple

import numpy as np

from koopcast.data.load_data import LoadData
from koopcast.data.places import Place

_SHORTEST_DAYS = {"day": 1, "week": 7, "month": 28, "year": 365, "all": 10**6}
_UNITS = {"day": "D", "month": "M", "year": "Y"}
_MONDAY = 3  # days before 1 January 1970


class Stretches(NamedTuple):
    """Leads from `starts` to `stops`."""

    starts: np.ndarray
    stops: np.ndarray
    is_partial: np.ndarray


def most_stretches(period: str, ahead: LoadData) -> int:
    return -(-ahead.values.shape[1] // (_SHORTEST_DAYS[period] * ahead.day)) + 2


def stretches(period: str, ahead: LoadData, place: Place, wanted: slice) -> Stretches:
    """Of the `wanted` leads, counted from the first of them. A week starts on Monday."""
    # With a step before and after, to see whether the first and the last go on.
    wall = place.wall_clock(ahead.rows(wanted.start - 1, wanted.stop + 1).timestamps).to_numpy()
    if period == "all":
        numbers = np.r_[0, np.ones(len(wall) - 2), 2]
    elif period == "week":
        numbers = (wall.astype("datetime64[D]").astype(int) + _MONDAY) // 7
    else:
        numbers = wall.astype(f"datetime64[{_UNITS[period]}]").astype(int)
    starts = np.sort(np.unique(numbers[1:-1], return_index=True)[1])
    stops = np.append(starts[1:], len(wall) - 2)
    return Stretches(starts, stops, (numbers[starts] == numbers[starts + 1]) | (numbers[stops] == numbers[stops + 1]))
