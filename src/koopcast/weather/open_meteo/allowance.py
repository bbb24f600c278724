"""Open-Meteo's free tier: what a request costs, and how many calls are left. The rules are those of its server."""

import json
from contextlib import suppress
from pathlib import Path
from time import sleep, time

from koopcast.errors import KoopcastError
from koopcast.runtime.files import write_text

CALLS_A_MINUTE = 600
CALLS_AN_HOUR = 5000
CALLS_A_DAY = 10_000
# A request for more variables or more days counts as more than one call.
_VARIABLES_IN_A_CALL = 10
_DAYS_IN_A_CALL = 14
_HOUR, _DAY = 3600, 86400
_MINUTE = 61  # the server's minutes may start at any second, and our record is in whole seconds


class LimitReachedError(KoopcastError):
    """The calls of this hour or day are used up."""


def weight(variables: int, days: int) -> float:
    """How many calls one request counts as."""
    return max(1, variables / _VARIABLES_IN_A_CALL * max(1, days / _DAYS_IN_A_CALL))


class Allowance:
    """The calls made today. They are kept in `file`, since the service counts all runs from one address together."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self.calls_by_second: dict[int, float] = {}

    def spend(self, calls: float) -> None:
        """Records `calls`, after waiting until the minute's limit has room for them.

        At the hour's or the day's limit the wait would be too long, so that raises `LimitReachedError`.
        """
        with suppress(OSError, ValueError, TypeError):
            self.calls_by_second |= {int(second): float(used) for second, used in json.loads(self.file.read_bytes())}
        now = time()
        self.calls_by_second = {
            second: used for second, used in self.calls_by_second.items() if 0 <= now - second < _DAY
        }
        # The server starts its counts afresh at each full hour and at midnight, UTC.
        for seconds, limit, period, reset in (
            (_DAY, CALLS_A_DAY, "a day", "midnight, UTC"),
            (_HOUR, CALLS_AN_HOUR, "an hour", "the next full hour, UTC"),
        ):
            if self._used_since(now // seconds * seconds) + calls > limit:
                raise LimitReachedError(f"its free tier's {limit:,} calls {period} are used up until {reset}")
        if (wait := self._seconds_until_room_for(calls, now)) > 0:
            sleep(wait)
        second = int(time())
        self.calls_by_second[second] = self.calls_by_second.get(second, 0) + calls
        with suppress(KoopcastError):  # without the file, only this run's calls are counted
            write_text(self.file, json.dumps(list(self.calls_by_second.items())))

    def _used_since(self, start: float) -> float:
        return sum(used for second, used in self.calls_by_second.items() if second >= start)

    def _seconds_until_room_for(self, calls: float, now: float) -> float:
        last_minute = [second for second in self.calls_by_second if second + _MINUTE > now]
        for second in sorted(last_minute, reverse=True):
            calls += self.calls_by_second[second]
            if calls > CALLS_A_MINUTE:
                return second + _MINUTE - now
        return 0
