"""What a forecast is asked for: a horizon or some local days, as of a time of issue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from koopcast.config import Config
from koopcast.config.durations import DAY, describe, to_steps
from koopcast.config.forecast_keys import LONGEST_HORIZON_DAYS, parsed_issue
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place, earliest_zone
from koopcast.errors import KoopcastError

Days: TypeAlias = int | Sequence[int]
Issued: TypeAlias = str | pd.Timestamp

STALE_DAYS = 5  # spare days in the horizon of a model fitted for `days`, for readings that come after a long weekend


class ForecastWindow(NamedTuple):
    """The steps that one forecast is to give."""

    origin: int  # the row where the readings end
    issue: pd.Timestamp
    leads: np.ndarray  # [series, 2]: each series' first lead and the lead after its last, in steps from the origin
    least_horizon: int = 0  # a shard forecasts as far as the fleet's other series do, so that they can be summed

    @property
    def horizon(self) -> int:
        return max(int(self.leads.max()), self.least_horizon)

    @property
    def span(self) -> slice:
        """The smallest slice of leads that holds every series' leads."""
        return slice(int(self.leads.min()), self.horizon)

    def mask(self, horizon: int | None = None) -> np.ndarray:
        """[series, lead]: whether the lead is asked for."""
        leads = np.arange(self.horizon if horizon is None else horizon)
        return (leads >= self.leads[:, :1]) & (leads < self.leads[:, 1:])

    def up_to(self, horizon: int) -> Self:
        return self._replace(leads=self.leads.clip(max=horizon), least_horizon=min(self.least_horizon, horizon))


class FleetClock(NamedTuple):
    """What a shard must know of the whole fleet, so that all the shards forecast the same steps."""

    read_until: int  # seconds since 1970: the end of the fleet's readings
    timezones: Sequence[str | None]


@dataclass(frozen=True)
class ForecastRequest:
    """The `days` or the `horizon` that the user asked for, before it is tied to a time."""

    days: tuple[int, int] | None  # the first and the last, where 1 is the day after the issue
    horizon: int  # steps from the issue, if there are no days

    @classmethod
    def of(cls, config: Config, step: pd.Timedelta) -> Self:
        days = config["days"]
        return cls((days[0], days[1]), 0) if days else cls(None, to_steps(config["horizon"], step, "horizon"))

    def __str__(self) -> str:
        first, last = self.days or (0, 0)
        return f"days={first}" if first == last else f"days=[{first},{last}]"

    def at(self, load: LoadData, origin: int, issue: pd.Timestamp | None = None) -> ForecastWindow:
        """The window of a forecast from row `origin`. By default the forecast is issued at the origin."""
        issue = load.instant(origin) if issue is None else issue
        if self.days is None:
            first = (issue - load.start) // load.step - origin
            return ForecastWindow(origin, issue, np.tile([first, first + self.horizon], (len(load.series), 1)))
        rows = {place: self._rows_of_days(load, place, issue) for place in set(load.places)}
        return ForecastWindow(origin, issue, (np.array([rows[place] for place in load.places]) - origin).clip(min=0))

    def as_of(self, load: LoadData, issued: Issued | None, fleet: FleetClock | None = None) -> ForecastWindow:
        """The window of a forecast from the readings that had ended by `issued`; None for all the readings.

        A shard is given its `fleet`, whose readings may end later than its own.
        """
        if fleet is not None:
            return self._in_a_fleet(load, issued, fleet)
        if issued is None:
            return self.at(load, load.known_steps)
        issue = issue_instant(issued, load)
        if not (origin := readings_end(load, issue)):
            raise KoopcastError(
                f"issued={issued} is before the first reading, at {load.label(load.first_known)}. Give a later time, "
                "or leave it out to forecast from where the readings end."
            )
        return self.at(load, origin, issue)

    def horizon_to_fit(self, window: ForecastWindow, history: LoadData) -> int:
        """The horizon, in steps, that a model needs for `window`. A request for `days` adds room for late readings."""
        most = min(history.values.shape[1], LONGEST_HORIZON_DAYS * history.day)
        if window.horizon > most:
            asked = str(self) if self.days else f"horizon={describe(self.horizon * history.step)}"
            advice = "Ask for nearer days" if self.days else "Use a shorter horizon"
            if (age := window.issue - history.instant(history.values.shape[1])) >= DAY:
                asked, advice = f"{asked}, from readings that are {describe(age)} old,", f"{advice}, or give newer data"
            raise KoopcastError(
                f"{asked} is longer than the {describe(history.values.shape[1] * history.step)} of history, or than a "
                f"year. {advice}."
            )
        spare = (self.days[1] + 1 + STALE_DAYS) * history.day if self.days else 0
        return max(window.horizon, min(spare, most))

    def masked(self, load: LoadData, origins: np.ndarray, points: np.ndarray, age: pd.Timedelta) -> np.ndarray:
        """`points` [series, origin, lead], with NaN where an issue `age` after the origin would not ask for them."""
        windows = [self.at(load, origin, load.instant(origin) + age) for origin in origins.tolist()]
        horizon = min(max(window.horizon for window in windows), points.shape[2])
        return np.where(np.stack([window.mask(horizon) for window in windows], axis=1), points[..., :horizon], np.nan)

    def _in_a_fleet(self, load: LoadData, issued: Issued | None, fleet: FleetClock) -> ForecastWindow:
        end, places = load.instant(load.steps.row(fleet.read_until)), tuple(map(Place, fleet.timezones))
        issue = end if issued is None else issue_instant(issued, replace(load, places=places))
        window = self.at(load, (min(issue, end) - load.start) // load.step, issue)
        stops = [self._rows_of_days(load, place, issue)[1] - window.origin for place in places if self.days]
        return window._replace(least_horizon=max(stops, default=0))

    def _rows_of_days(self, load: LoadData, place: Place, issue: pd.Timestamp) -> list[int]:
        """The first row of the requested local days, and the row after their last.

        A step belongs to the day on which it starts.
        """
        assert self.days is not None
        today = place.wall_clock(pd.DatetimeIndex([issue]))[0].normalize()
        midnights = (place.instant(today + days * DAY) for days in (self.days[0], self.days[1] + 1))
        return [-((load.start - midnight) // load.step) for midnight in midnights]


def issue_instant(issued: Issued, load: LoadData) -> pd.Timestamp:
    """The instant that `issued` means. A time with no zone is read on the clock that shows it first."""
    stamp = parsed_issue(issued)
    if stamp.tz is not None and load.start.tz is None:
        raise KoopcastError(
            f"issued={issued} cannot be compared with stamps that have no zone. Set data.timezone, or give the time "
            "on the data's own clock, like 2024-03-01T09:00."
        )
    return earliest_zone(load.places, stamp).instant(stamp)


def readings_end(load: LoadData, instant: pd.Timestamp) -> int:
    """The row after the last reading that had ended by `instant`; 0 if there is none."""
    stop = int(np.clip((instant - load.start) // load.step, 0, load.known_steps))
    if stop and not np.isnan(load.values[:, stop - 1]).all():
        return stop
    return replace(load, values=load.values[:, :stop]).known_steps


def check_step(step: pd.Timedelta) -> None:
    if step < pd.Timedelta("5min") or pd.Timedelta("1h") % step:
        longer = "15min" if step < pd.Timedelta("5min") else "1h"
        advice = "Get finer data" if step > pd.Timedelta("1h") else f"Set data.resample={longer}"
        raise KoopcastError(
            f"The data's step is {describe(step)}. Forecasts need a step from 5min to 1h that divides "
            f"an hour. {advice}."
        )
