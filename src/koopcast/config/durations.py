"""Durations such as `14d` or `36h`. A bare integer counts steps."""

import re
from datetime import timedelta
from numbers import Integral

from koopcast.errors import KoopcastError

Duration = str | int | timedelta

DAY = timedelta(days=1)
_MINUTES_PER_UNIT = {"min": 1, "m": 1, "h": 60, "d": 1440, "w": 10080, "y": 525600}
_MOST_MINUTES = 1440 * 700_000  # longer durations are cut to this, which is past every limit and fits in a timedelta
_MOST_STEPS = 1_000_000_000
_PATTERN = re.compile(r"(\d{1,7}(?:\.\d+)?)\s*(min|m|[hHdDwWyY])")


def parse(duration: Duration, key: str) -> int | timedelta:
    """A positive count of steps or a positive length of time."""
    parsed: int | timedelta = 0
    if isinstance(duration, timedelta):
        parsed = duration
    elif isinstance(duration, Integral | str) and str(duration).isdecimal():
        if (parsed := int(duration)) > _MOST_STEPS:
            raise KoopcastError(f"{key}={duration} is past the limit of {_MOST_STEPS:,} steps.")
    elif match := _PATTERN.fullmatch(str(duration).strip()):
        parsed = timedelta(minutes=min(float(match[1]) * _MINUTES_PER_UNIT[match[2].lower()], _MOST_MINUTES))
    if (parsed.total_seconds() if isinstance(parsed, timedelta) else parsed) <= 0:
        raise KoopcastError(
            f"{key}={duration} is not a positive duration. Write it like 30min, 36h, 14d, 8w or 3y, "
            "or as a whole number of steps."
        )
    return parsed


def to_steps(duration: Duration, step: timedelta, key: str) -> int:
    parsed = parse(duration, key)
    if isinstance(parsed, int):
        return parsed
    # The step may be a pandas Timedelta, which overflows at 292 years.
    steps, rest = divmod(parsed, timedelta(seconds=step.total_seconds()))
    if rest:
        raise KoopcastError(f"{key}={duration} is not a whole number of the data's {describe(step)} steps.")
    return steps


def exact_text(length: timedelta) -> str:
    """The length as text for a config, which cannot hold a timedelta. Unlike `describe`, this does not round."""
    return f"{length.total_seconds() / 60:.10g}min"


def describe(length: timedelta) -> str:
    """The length in the largest unit that keeps it readable, as `to_steps` accepts it."""
    minutes = length.total_seconds() / 60
    if minutes >= 3 * 1440 or (minutes and minutes % 1440 == 0):
        return f"{round(minutes / 1440, 1):g}d"
    return f"{minutes / 60:g}h" if minutes and minutes % 60 == 0 else f"{minutes:g}min"
