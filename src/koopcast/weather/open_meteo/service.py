"""Gets the answers to a list of requests: from the cache where it can, and otherwise from Open-Meteo."""

import math
import os
import time
import urllib.parse
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from koopcast.config.durations import describe
from koopcast.errors import KoopcastError, listing, warn
from koopcast.runtime.progress import progress
from koopcast.weather.open_meteo import allowance, cache
from koopcast.weather.open_meteo.allowance import Allowance, LimitReachedError
from koopcast.weather.open_meteo.answers import OFFSET, from_json
from koopcast.weather.open_meteo.requests import ApiRequest
from koopcast.weather.open_meteo.web import Client, RefusedError, UnavailableError

KEY_VARIABLE = "OPEN_METEO_API_KEY"
_HOSTS_AND_PATHS = {
    "archive": ("archive-api", "/v1/archive"),
    "forecast": ("api", "/v1/forecast"),
    "earlier runs": ("previous-runs-api", "/v1/forecast"),
}
_ADDRESS = "https://{host}.open-meteo.com"
_KEPT_FIELDS = (OFFSET, "hourly_units", "hourly")  # only these are cached, since another field might repeat the API key
_LARGE_FETCH_CALLS = 500  # a twentieth of a free day, and nearly the most that needs no waiting


class Fetched(NamedTuple):
    """One answer as a table, and the time at which it was fetched."""

    frame: pd.DataFrame
    time: pd.Timestamp


class Service:
    """Open-Meteo, or the user's own server at `url`, behind the cache."""

    def __init__(self, url: str | None) -> None:
        parts = urllib.parse.urlsplit(url or "https://open-meteo.com")
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc or parts.query:
            raise KoopcastError(
                f"data.weather_url must be like http://localhost:8080, with no password or query. "
                f"A key goes in {KEY_VARIABLE}."
            )
        self.url = url
        self.client = Client(os.environ.get(KEY_VARIABLE, "").strip() or None)
        # Paid plans and the user's own server do not have the free tier's limits.
        is_free = not self.client.api_key and f".{parts.hostname}".endswith(".open-meteo.com")
        self.allowance = Allowance(cache.folder() / "calls" / "open-meteo.json") if is_free else None
        self.outage: UnavailableError | LimitReachedError | None = None  # once this is set, no more is requested
        self.runs_refusal: RefusedError | None = None  # not every plan and server has earlier runs

    def answers(self, requests: Sequence[ApiRequest], is_for_scoring: bool) -> dict[ApiRequest, Fetched]:
        """Each request's answer, in order. Only earlier runs may be left out, with a warning."""
        cached = {request: found for request in requests if (found := self._cached(request))}
        answers = {request: fetched for request, (fetched, is_current) in cached.items() if is_current}
        # Requests that were never fetched go before those that are only old, so that each attempt gets further.
        due = sorted(
            (request for request in requests if request not in answers),
            key=lambda request: request in cached and request.kind != "forecast",
        )
        self._warn_of_large_fetch(due)
        with progress("Weather", len(due)) as advance:
            for request in due:
                if fetched := self._fetch(request):
                    answers[request] = fetched
                advance()
        stale = {request: fetched for request, (fetched, _) in cached.items() if request not in answers}
        answers |= stale
        self._report_lacking([request for request in due if request not in answers], is_for_scoring)
        if stale:
            age = (pd.Timestamp.now("UTC") - min(fetched.time for fetched in stale.values())).round("min")
            warn(
                f"Open-Meteo is not answering ({self._trouble}), so its cached weather is used, which is "
                f"{describe(age)} old."
            )
        return {request: answers[request] for request in requests if request in answers}

    @property
    def _trouble(self) -> str:
        return str(self.outage or self.runs_refusal or "it gives only nulls")

    def _cached(self, request: ApiRequest) -> tuple[Fetched, bool] | None:
        """The best answer in the cache, and whether it is current."""
        usable = []
        for candidate in (request, *request.with_more_leads()):
            if answer := cache.kept(self._address(request), candidate.query):
                with suppress(UnavailableError):
                    usable.append((_parsed(request, answer), answer.is_current_for(request.query)))
        return max(usable, key=lambda entry: (entry[1], entry[0].time), default=None)  # current first, then newest

    def _fetch(self, request: ApiRequest) -> Fetched | None:
        """Fetches and caches one answer. None if the service gives nothing better than the cache holds."""
        if self.outage or (self.runs_refusal and request.kind == "earlier runs"):
            return None
        address = self._address(request)
        try:
            if self.allowance:
                self.allowance.spend(request.weight)
            answer = cache.Answer(request.query, self.client.get(address, request.query), time.time())
            fetched = _parsed(request, answer)
        except (UnavailableError, LimitReachedError) as error:
            self.outage = error
            return None
        except RefusedError as error:
            if request.kind != "earlier runs":
                raise KoopcastError(
                    f"Open-Meteo refused the request for {listing(request.variables)} ({error}). Check "
                    f"data.covariates against its names, data.weather_url, and any key in {KEY_VARIABLE}."
                ) from None
            self.runs_refusal = error
            return None
        if answer.is_empty and (older := cache.kept(address, request.query)) and not older.is_empty:
            return None
        cache.keep(address, answer._replace(content={key: answer.content.get(key, {}) for key in _KEPT_FIELDS}))
        return fetched

    def _warn_of_large_fetch(self, due: list[ApiRequest]) -> None:
        if (calls := _cost(due)) < _LARGE_FETCH_CALLS:
            return
        places = len({request.station for request in due})
        message = f"Fetching weather for {places} place(s) will count as about {calls:,} calls to Open-Meteo."
        if self.allowance:
            message += (
                f" Its free tier allows {allowance.CALLS_A_MINUTE} a minute, {allowance.CALLS_AN_HOUR:,} an hour and "
                f"{allowance.CALLS_A_DAY:,} a day, so this takes about {math.ceil(calls / allowance.CALLS_A_MINUTE)} "
                "minute(s) of fetching."
            )
            if calls > allowance.CALLS_AN_HOUR:
                message += " It will stop at a limit, and resume from the cache when it is run again."
        warn(message)

    def _report_lacking(self, lacking: list[ApiRequest], is_for_scoring: bool) -> None:
        """Raises an error for requests that got no answer, or only warns if the job can do without them."""
        if not lacking:
            return
        are_only_runs = all(request.kind == "earlier runs" for request in lacking)
        is_at_a_limit = isinstance(self.outage, LimitReachedError)
        if is_at_a_limit and (is_for_scoring or not are_only_runs):
            raise KoopcastError(
                f"Open-Meteo's limit is reached ({self.outage}), with about {_cost(lacking):,} calls still to make. "
                "What has been fetched is cached: run this again later to resume. Or group the series into fewer "
                f"places with a station column in data.metadata, or put a paid plan's key in {KEY_VARIABLE}."
            )
        if not are_only_runs:
            raise KoopcastError(
                f"Open-Meteo is not answering ({self._trouble}), and the cache lacks this weather. Try again later, "
                "or give files in data.weather."
            )
        places = listing(dict.fromkeys(request.station for request in lacking), 5)
        effect = (
            "the backtest lacks weather forecasts" if is_for_scoring else "there are fewer to learn its errors from"
        )
        warn(f"Open-Meteo gave no earlier forecasts for {places} ({self._trouble}), so {effect}.")

    def _address(self, request: ApiRequest) -> str:
        host, path = _HOSTS_AND_PATHS[request.kind]
        base = self.url or _ADDRESS.format(host=f"customer-{host}" if self.client.api_key else host)
        return base.rstrip("/") + path


def _cost(requests: Sequence[ApiRequest]) -> int:
    return math.ceil(sum(request.weight for request in requests))


def _parsed(request: ApiRequest, answer: cache.Answer) -> Fetched:
    """The answer as a table of only the columns and days requested, so that results do not depend on the cache."""
    try:
        hourly = {name: answer.content["hourly"][name] for name in ("time", *request.columns)}
        # A column of nulls has the unit "undefined". With that in its header it would pass for a different variable.
        units = {name: unit for name, unit in answer.content.get("hourly_units", {}).items() if unit != "undefined"}
        if request.lead_days:
            hourly = {name: values for name, values in hourly.items() if values.count(None) < len(values)}
        frame = from_json(answer.content | {"hourly": hourly, "hourly_units": units})
        frame = frame.astype({name: float for name in frame if name not in ("time", "issued")})
    except (ValueError, LookupError, TypeError, AttributeError):
        raise UnavailableError("its answer is not the weather that was asked for") from None
    if request.dates:
        first, last = (pd.Timestamp(day, tz="UTC") for day in request.dates)
        frame = frame[frame["time"].dt.floor("D").between(first, last)]
    return Fetched(frame, pd.Timestamp(int(answer.fetched), unit="s", tz="UTC"))
