"""The inputs of the expert peer (expert.py), for a 48-hour forecast from each day of a task."""

from functools import cached_property

import numpy as np
import pandas as pd
from suite import HORIZON_DAYS, Task

from koopcast.data.calendar import SavedCalendar, calendar_arrays

PADDING_DAYS = 21  # copies of the first week, so that a short history gives examples from its second week on
Columns = dict[str, np.ndarray]  # each can be broadcast to [origin, lead]


class Examples:
    """Load is standardised, and both learners forecast its departure from a baseline. Rows count from the padding."""

    def __init__(self, task: Task) -> None:
        self.day = day = task.day
        stop = task.first + (task.count - 1) * task.stride + HORIZON_DAYS * day
        self.load, self.test_row = task.load.rows(-PADDING_DAYS * day, stop), task.first + PADDING_DAYS * day
        self.origins = np.arange(
            self.test_row % day + (PADDING_DAYS + 7) * day, self.load.steps.size - 2 * day + 1, day
        )
        self.targets = self.origins[:, None] + np.arange(HORIZON_DAYS * day)
        self.first_test = int(np.searchsorted(self.origins, self.test_row))
        past = self.load.values[:, : self.test_row, None]
        self.mean, self.deviation = np.nanmean(past, axis=1)[..., None], np.nanstd(past, axis=1)[..., None] + 1e-9
        self.scaled = (self.load.values - self.mean[:, 0]) / self.deviation[:, 0]

    @cached_property
    def calendar(self) -> Columns:
        """Each is [row]."""
        load, day = self.load, self.day
        arrays = calendar_arrays(load.places[0], load.timestamps, SavedCalendar())
        wall = load.places[0].wall_clock(load.timestamps)
        holiday, before, after = (arrays["holiday"][:, column] != 0 for column in range(3))
        weekday = wall.day_of_week.to_numpy()
        day_off = holiday | (weekday >= 5)
        return {
            "hour": wall.hour.to_numpy() + wall.minute.to_numpy() / 60,
            "weekday": weekday,
            "date": wall.day_of_year.to_numpy(),
            "day off": day_off,
            "holiday": holiday,
            "before a holiday": before,
            "after a holiday": after,
            "bridge": ~day_off & (before | (weekday == 4)) & (after | (weekday == 0)),
            "weekday holiday": holiday & (weekday < 5),
            "year end": (wall.day_of_year >= 358) | (wall.day_of_year <= 2),
            "clock": np.round((arrays["days"] - arrays["days"][0]) * day).astype(int) - np.arange(len(wall)),
        }

    def same_time(self, days: np.ndarray | int) -> np.ndarray:
        """[origin, lead]: the row of each target's local time so many days earlier. It never reaches the origin."""
        rows, clock = self.targets - days * self.day, self.calendar["clock"]
        return np.minimum(rows + clock[self.targets] - clock[rows], self.origins[:, None] - 1)

    @cached_property
    def last_days(self) -> np.ndarray:
        """[day, origin, lead]: `same_time` on the last seven days that are known, the latest first."""
        return np.stack([self.same_time(np.arange(HORIZON_DAYS * self.day) // self.day + k) for k in range(1, 8)])

    def of_series(self, series: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The trees' inputs and the ridge's, as [origin, lead, input], and the baseline."""
        baseline, common = self._load_columns(self._filled(self.scaled[series]))
        common |= self._holiday_columns()
        at_targets = {name: values[self.targets] for name, values in self.calendar.items()}
        lead, angle = self.targets - self.origins[:, None], 2 * np.pi * at_targets["date"] / 365.25
        seasons = [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)]
        trees = [*common.values(), series, lead, *(at_targets[name] for name in ("hour", "weekday", "date", "day off"))]
        fade, day_off = np.exp(-4 * lead / self.day), at_targets["day off"]
        ridge = [*common.values(), 3, at_targets["clock"] * 24 / self.day, *(0.3 * season for season in seasons)]
        ridge += [at_targets["weekday"] == weekday for weekday in range(7)]
        ridge += [fade * common[name] for name in ("last step", "step, on the day", "step, on the week")]
        ridge += [common["1 day ago"] * flag for flag in (day_off, common["yesterday off"])]
        ridge += [baseline * flag for flag in (day_off, common["weekday holiday"])]
        covariates = self.load.covariates[series % len(self.load.covariates)]
        for name, values in zip(self.load.covariate_names, covariates.T, strict=True):
            for_trees, for_ridge = self._weather_columns(values, name == "temperature", seasons[:2])
            trees, ridge = trees + for_trees, ridge + for_ridge
        stacked = (np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float32) for columns in (trees, ridge))
        return *stacked, baseline

    def _filled(self, values: np.ndarray) -> np.ndarray:
        """Gaps take the week or the day before. What has nothing before it takes the first week."""
        filled = pd.Series(values)
        for days in (7, 7, 1, 1):
            filled = filled.fillna(filled.shift(days * self.day))
        padding = PADDING_DAYS * self.day
        body = filled.iloc[padding:].ffill().bfill().to_numpy()
        return np.append(np.resize(body[: 7 * self.day], padding), body)

    def _load_columns(self, load: np.ndarray) -> tuple[np.ndarray, Columns]:
        day, hour, origins, totals = self.day, self.day // 24, self.origins[:, None], np.append(0, load.cumsum())

        def mean(stop: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
            return (totals[stop] - totals[stop - steps]) / steps

        days, weeks = load[self.last_days], np.stack([load[self.same_time(7 * count)] for count in (1, 2, 3)])
        is_alike = self.calendar["day off"][self.last_days] == self.calendar["day off"][self.targets]
        baseline = (days.mean(axis=0) + np.median(weeks, axis=0)) / 2
        around_stop = np.minimum(self.last_days[0] + hour + 1, origins)
        levels = {f"{count} day ago": days[count - 1] for count in (1, 2, 3)}
        levels |= {f"{count} week ago": weeks[count - 1] for count in (1, 2)}
        levels |= {
            f"days' {summary.__name__}": summary(days, axis=0) for summary in (np.mean, np.median, np.min, np.max)
        }
        levels |= {
            "like days": np.average(days, axis=0, weights=is_alike + 1e-6),
            "weeks' median": np.median(weeks, axis=0),
            "around this time yesterday": mean(around_stop, around_stop - self.last_days[0] + hour),
            "last step": load[origins - 1],
            "last day": mean(origins, day),
            "last week": mean(origins, 7 * day),
        }
        columns = {"baseline": baseline} | {name: level - baseline for name, level in levels.items()}
        for span, steps in (("step", 1), ("three hours", 3 * hour), ("day", day), ("week", 7 * day)):
            for lag, back in (("day", day), ("week", 7 * day))[span == "week" :]:
                columns[f"{span}, on the {lag}"] = mean(origins, steps) - mean(origins - back, steps)
        return baseline, columns | {"slope": load[origins - 1] - mean(origins, 3 * hour)}

    def _holiday_columns(self) -> Columns:
        calendar, earlier = self.calendar, {"yesterday": self.last_days[0], "last week": self.same_time(7)}
        names = ("holiday", "before a holiday", "after a holiday", "bridge", "weekday holiday", "year end")
        columns = {name: calendar[name][self.targets] for name in names}
        columns |= {f"{when}'s {name}": calendar[name][rows] for name in names[-2:] for when, rows in earlier.items()}
        return columns | {
            "yesterday off": calendar["day off"][self.last_days[0]],
            "holiday at the origin": calendar["weekday holiday"][self.origins[:, None] - 1 - self.day // 12],
        }

    def _weather_columns(
        self, values: np.ndarray, is_temperature: bool, seasons: list[np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For the trees and for the ridge. The ridge gets a cubic in temperature, as in Hong's benchmark model."""
        day, padding, last = self.day, PADDING_DAYS * self.day, self.origins[:, None] - 1
        body = pd.Series(values[padding:]).interpolate(limit_direction="both")
        body = (body - body[: self.test_row - padding].mean()) / (body[: self.test_row - padding].std() + 1e-9)
        views = [body, *(body.ewm(halflife=steps).mean() for steps in (day / 8, day))]
        views = [np.append(np.resize(view.to_numpy()[: 7 * day], padding), view) for view in views]

        def lagged(view: np.ndarray) -> list[np.ndarray]:
            """Now, yesterday, last week, and the mean of the last seven days."""
            days = view[self.last_days]
            return [view[self.targets], days[0], view[self.same_time(7)], days.mean(axis=0)]

        trees, ridge = [], []
        for view in views:
            now, *before = lagged(view)
            trees += [now, *(now - then for then in before)]
            for power, factorial in ((1, 1), (2, 2), (3, 6))[: 3 if is_temperature else 1]:
                now, yesterday, last_week, usual = lagged(view**power / factorial)
                ridge += [now, now - yesterday, now - (usual + last_week) / 2]
        plain = views[0]
        (now, *before), on_the_day = lagged(plain), plain[last] - plain[last - day]
        ridge += [(now - then) * season for then in before[:2] for season in seasons]
        return [*trees, on_the_day, now - plain[last]], [*ridge, on_the_day, plain[last] - plain[last - 7 * day]]
