"""Which origins a backtest uses."""

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.durations import DAY, Duration, describe, to_steps
from koopcast.errors import KoopcastError, whole_number
from koopcast.task import SHORTEST_HISTORY

_DEFAULT_ORIGINS = 12


def plan_origins(load: LoadData, horizon: int, start: object, stride: Duration | None, count: int | None) -> np.ndarray:
    """Rows of `load`. Each has a whole horizon of data after it."""
    gap = horizon + int(pd.Timedelta("5h") // load.step)
    if stride is not None:
        gap = to_steps(stride, load.step, "backtest.stride")
    if count is not None:
        count = whole_number(count, "backtest.origins")
    earliest, latest = int(SHORTEST_HISTORY // load.step), load.known_steps - horizon
    if latest < earliest:
        raise KoopcastError(
            f"Too little history: a backtest needs {describe(SHORTEST_HISTORY)} to fit on and a horizon after "
            f"that, and the data spans {round(load.known_steps * load.step / DAY, 1):g}d. "
            "Give more data, or shorten the horizon."
        )
    if start is None:
        # Left to itself, a backtest keeps two thirds of the data to fit on.
        count = count or int(
            np.clip((latest - max(earliest, 2 * load.known_steps // 3)) // gap + 1, 1, _DEFAULT_ORIGINS)
        )
        first = latest - (count - 1) * gap
        room = (latest - earliest) // gap + 1
    else:
        first = load.row(start, "backtest.start")
        if not earliest <= first <= latest:
            raise KoopcastError(
                f"backtest.start={start} leaves too little history before it, or no whole horizon after it. "
                f"Choose from {load.label(earliest)} to {load.label(latest)}."
            )
        room = (latest - first) // gap + 1
        count = count or room
    if count > room:
        raise KoopcastError(
            f"backtest.origins={count} does not fit in the data, which has room for {room}. "
            "Use fewer origins or a shorter backtest.stride."
        )
    return first + gap * np.arange(count)
