"""Open-Meteo's free tier: what a request costs, and how many calls are left. The rules are those of its server."""

import json
from contextlib import suppress
from pathlib import Path
from time import sleep, time

from koopcast.errors import KoopcastError
from koopcast.runtime.files import write_text

CALLS_A_MINUTE, CALLS_AN_HOUR, CALLS_A_DAY = 600, 5000, 10_000
_VARIABLES_IN_A_CALL, _DAYS_IN_A_CALL = 10, 14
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
        """Waits until the minute has room for them. An hour or a day is too long to wait, so that is an error."""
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
        for second in sorted((one for one in self.calls_by_second if one + _MINUTE > now), reverse=True):
            calls += self.calls_by_second[second]
            if calls > CALLS_A_MINUTE:
                return second + _MINUTE - now
        return 0
