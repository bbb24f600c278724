"""Gets JSON from a service, with time-outs and a few retries. No message holds the API key."""

import http.client
import json
import time
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from time import sleep
from typing import Any

from koopcast.errors import KoopcastError
from koopcast.version import __version__
from koopcast.weather.open_meteo.allowance import LimitReachedError

TIMEOUT_SECONDS = 30  # for each read, and four times that for a whole answer
WAITS_SECONDS = (1, 4)  # before each retry
LONGEST_WAIT_SECONDS = 65  # long enough to wait out a limit by the minute; a longer wait is an error
_MOST_BYTES = 200 * 2**20  # of one answer


class UnavailableError(KoopcastError):
    """The service is down, or will not answer for now."""


class RefusedError(KoopcastError):
    """The service says that the request is at fault."""


@dataclass
class Client:
    api_key: str | None = field(repr=False)

    def get(self, url: str, query: dict[str, Any]) -> Any:
        """The parsed JSON answer. Network errors, server errors and short rate limits are retried."""
        address = f"{url}?{urllib.parse.urlencode(query | ({'apikey': self.api_key} if self.api_key else {}))}"
        for usual_wait in (*WAITS_SECONDS, None):
            is_limited, wait = False, None
            try:
                return json.loads(_read(address))
            except urllib.error.HTTPError as error:
                trouble, wait = self._without_key(f"HTTP {error.code}: {_reason(error)}"), _asked_wait(error)
                is_limited = error.code == 429
                if error.code < 500 and error.code not in (408, 429):
                    raise RefusedError(trouble) from None
                if is_limited and wait is None and "concurrent" not in trouble.casefold():
                    wait = LONGEST_WAIT_SECONDS if "minute" in trouble.casefold() else float("inf")
            except (OSError, ValueError, RecursionError, http.client.HTTPException) as error:
                trouble = self._without_key(str(getattr(error, "reason", error)) or type(error).__name__)
            if usual_wait is None or (wait or 0) > LONGEST_WAIT_SECONDS:
                break
            sleep(usual_wait if wait is None else wait)
        raise LimitReachedError(trouble) if is_limited else UnavailableError(trouble)

    def _without_key(self, text: str) -> str:
        for form in (self.api_key, urllib.parse.quote_plus(self.api_key)) if self.api_key else ():
            text = text.replace(form, "...")
        return text


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Refuses redirects, since the API key must go only to the address that the user chose."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def _read(address: str) -> bytes:
    request = urllib.request.Request(address, headers={"User-Agent": f"koopcast/{__version__}"})
    deadline, content = time.monotonic() + 4 * TIMEOUT_SECONDS, bytearray()
    with urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT_SECONDS) as response:
        while piece := response.read1(2**20):
            content += piece
            if len(content) > _MOST_BYTES or time.monotonic() > deadline:
                raise TimeoutError("its answer does not end")
    return bytes(content)


def _reason(error: urllib.error.HTTPError) -> str:
    with suppress(OSError, ValueError, LookupError, TypeError, http.client.HTTPException):
        return str(json.loads(error.read(2**16))["reason"])
    return str(error.reason)


def _asked_wait(error: urllib.error.HTTPError) -> float | None:
    """The seconds that the `Retry-After` header asks to wait, as a number or a date; None if it does not say."""
    asked = error.headers.get("Retry-After", "")
    with suppress(ValueError):
        return float(asked) if asked.isdecimal() else max(parsedate_to_datetime(asked).timestamp() - time.time(), 0)
    return None
