import numpy as np
import pandas as pd
import pytest
import torch

import koopcast
from koopcast.data.calendar import SavedCalendar
from koopcast.data.local_days import LocalDays
from koopcast.data.panel import NEAR_DAYS, Windows
from koopcast.data.scaling import Scaler


def local_days(zone, start, step, origin, horizon):
    """With the instants, and a signal that holds each one's row."""
    index = pd.date_range(start, periods=pd.Timedelta("40D") // pd.Timedelta(step), freq=step, tz=zone)
    load = koopcast.read(pd.Series(np.arange(len(index)) % 7 + 1.0, index), country="US")
    panel = Scaler.fit(load, len(index)).panel(load, SavedCalendar())
    return LocalDays(Windows.at(panel, [origin], horizon)), index, torch.arange(float(len(index)))[None]


@pytest.mark.parametrize("seed", range(12))
def test_a_column_is_one_local_time_and_lies_before_the_origin(seed):
    random = np.random.default_rng(seed)
    zone, start = [("America/New_York", "2021-02-24"), ("Europe/Rome", "2021-10-13")][seed % 2]
    step, day = [("1h", 24), ("15min", 96), ("10min", 144)][seed % 3]
    origin = int(random.integers(16 * day, 22 * day))  # the clock changes on day 18
    days, index, rows = local_days(zone, start, step, origin, 9 * day)
    wall = index.tz_localize(None)
    steps = np.asarray((wall - wall[origin].normalize()) // pd.Timedelta(step))

    past = days.past(rows, 10).flatten().numpy()
    known = np.flatnonzero(~np.isnan(past))
    assert past[known].max() == origin - 1 and len(known) == 9 * day + steps[origin]
    assert (steps[past[known].astype(int)] != known - 9 * day).sum() <= day // 24  # an hour that the clock skipped
    assert np.array_equal(days.ahead[0], steps[origin : origin + 9 * day])
    weeks = days.same_time(rows, 7, 2)[0].long().numpy()
    assert weeks.max() < origin
    assert (((days.ahead[0].numpy()[:, None] - steps[weeks]) % (7 * day) != 0).sum(0) <= 2 * day // 24).all()


def test_the_calendar_sees_holidays_past_the_panels_end():
    days, index, _ = local_days("America/New_York", "2021-10-14", "1h", 38 * 24 + 9, 24)
    calendar = days.calendar(past_days=12, days_ahead=1)
    assert index[-1].day == 22  # and Thanksgiving is on the 25th
    assert calendar.holidays[0, -1].nonzero().flatten().tolist() == [NEAR_DAYS + 3]
    assert calendar.holidays[0, :, NEAR_DAYS].nonzero().flatten().tolist() == [1]  # Veterans Day
    assert calendar.weekends[0, -1, NEAR_DAYS - 2 : NEAR_DAYS + 2].tolist() == [True, True, False, False]
