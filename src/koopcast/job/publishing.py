"""Sends recorded forecasts to the database in `publish`. What cannot be sent waits for the next run."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import pandas as pd

from koopcast.job.store.files import write_json
from koopcast.job.store.store import Store
from koopcast.passwords import for_display

_OUTBOX = "outbox.json"


@dataclass(frozen=True)
class Outbox:
    """Runs are known by their time of issue, in seconds from 1970."""

    database: str = ""  # a digest of its URL, without any password or timeout
    seen_until: int | None = None  # the newest run that has been sent, or put among the waiting
    waiting: list[int] = field(default_factory=list)

    @classmethod
    def of(cls, store: Store, url: str) -> "Outbox":
        """With every run that is still to be sent. A database that is new to the job gets all that the store has."""
        database = hashlib.sha256(
            re.sub(r":\*\*\*|[?&](\w+_timeout=\d+|\w+=\*\*\*)", "", for_display(url)).encode()
        ).hexdigest()[:16]
        outbox = store.read_state(_OUTBOX, cls)
        if outbox is None or outbox.database != database:
            outbox = cls(database)
        new = store.record.issues(None if outbox.seen_until is None else outbox.seen_until + 1)
        return cls(database, new[-1] if new else outbox.seen_until, [*outbox.waiting, *new])


def publish(store: Store, url: str) -> set[str]:
    """Sends each waiting run in a transaction of its own, and returns the series that conflict with stored rows.

    The newest goes first, so that an old one which the database refuses cannot hold it up. Sending a run again does no
    harm, so the outbox need not be saved in the same step.
    """
    outbox = Outbox.of(store, url)
    waiting, conflicting = list(outbox.waiting), set[str]()
    try:
        if waiting:
            from koopcast.job.published_tables import PublishedTables

            tables = PublishedTables(url, "/".join(store.out.resolve().parts[-2:]))
        while waiting:
            if (run := store.record.read("runs", waiting[-1:])) is not None:
                conflicting |= tables.send(run, partial(_forecasts_of, store, waiting[-1]))
            waiting.pop()
    finally:
        write_json(store.folder / _OUTBOX, asdict(replace(outbox, waiting=waiting)))
    return conflicting


def _forecasts_of(store: Store, issued: int) -> Iterator[pd.DataFrame]:
    """One run's forecasts, a shard at a time."""
    return (table for record in store.records() if (table := record.read("forecasts", [issued])) is not None)
