"""Answers of the weather service, kept on disk."""

import hashlib
import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from koopcast.errors import KoopcastError
from koopcast.runtime.files import write_text

FRESH_SECONDS = 1800  # an answer is reused for this long before it is fetched again
SETTLED_DAYS = 14  # after this many days, the archive no longer changes


class Answer(NamedTuple):
    query: dict[str, Any]
    content: dict[str, Any]  # the service's JSON
    fetched: float  # seconds from 1970

    @property
    def columns(self) -> list[list[float | None]]:
        return [values for name, values in self.content["hourly"].items() if name != "time"]

    @property
    def is_empty(self) -> bool:
        return all(values.count(None) == len(values) for values in self.columns)

    def is_current_for(self, query: dict[str, Any]) -> bool:
        """Whether this answer can serve `query` without a new request.

        The service answers with nulls for data that it may get later, so only a full answer stays current for good.
        """
        is_recent = 0 <= time.time() - self.fetched < FRESH_SECONDS
        if self.is_empty or "end_date" not in query:
            return is_recent and not self.is_empty
        if self.query["end_date"] < query["end_date"]:
            return False
        settled = pd.Timestamp(query["end_date"]) + pd.Timedelta(days=SETTLED_DAYS)
        return is_recent or (self.fetched > settled.timestamp() and not any(None in values for values in self.columns))


def folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "koopcast"


def kept(url: str, query: dict[str, Any]) -> Answer | None:
    """The cached answer to this query, or to a like query that starts no later in the same quarter; else None."""
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        found = json.loads(_file(url, query).read_bytes())
        answer = Answer(found["query"], found["answer"], float(found["fetched"]))
        if answer.columns and answer.query.keys() == query.keys() and _start(answer.query) <= _start(query):
            return answer
    return None


def keep(url: str, answer: Answer) -> None:
    content = {"fetched": answer.fetched, "query": answer.query, "answer": answer.content}
    with suppress(KoopcastError):  # a cache that cannot be written only costs time
        write_text(_file(url, answer.query), json.dumps(content))


def _start(query: dict[str, Any]) -> str:
    return query.get("start_date", "")


def _file(url: str, query: dict[str, Any]) -> Path:
    """The query's cache file. Queries that differ only in their dates share a file if they start in one quarter."""
    if "start_date" in query:
        query = query | {"start_date": str(pd.Period(query["start_date"], "Q").start_time.date())}
    subject = json.dumps([url, query | {"end_date": None}])
    return folder() / f"{hashlib.sha256(subject.encode()).hexdigest()[:32]}.json"
