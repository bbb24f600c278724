"""A job's sources, and how far its last run got in each."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from koopcast.config.names import as_names
from koopcast.job.causes import Cause
from koopcast.job.intake.feeds import Bookmark, Feed
from koopcast.job.store.store import Store
from koopcast.reading.formats.database_source import DatabaseSource
from koopcast.reading.formats.sources import OpenedTables
from koopcast.reading.table import ReadSettings

BOOKMARKS = "bookmarks.json"


@dataclass(frozen=True)
class _Bookmarks:
    settings: str = ""  # a digest of the settings that the sources were read with
    sources: dict[str, Bookmark] = field(default_factory=dict)  # by `data.*` key


class Delivery(NamedTuple):
    """What a shard is given in place of the job's sources."""

    tables: dict[str, OpenedTables]  # by `data.*` key
    reading: dict[str, Any]  # these take the place of other `data.*` keys
    weather_since: pd.Timestamp | None  # as `Feed.since`


class Sources:
    """`data` holds the `data.*` keys that are set, and `tables` a hash of each table that is read whole."""

    def __init__(
        self,
        store: Store,
        data: dict[str, Any],
        tables: dict[str, str],
        corrections: pd.Timedelta,
        causes: list[Cause],
        notes: list[str],
        delivery: Delivery | None = None,
    ) -> None:
        self._delivery = delivery
        self._store, self._data, self._corrections, self._causes, self._notes = store, data, corrections, causes, notes
        self._digest = hashlib.sha256(
            json.dumps(None if delivery else [data, tables], default=str).encode()
        ).hexdigest()[:16]
        earlier = store.read_state(BOOKMARKS, _Bookmarks) or _Bookmarks()
        self.bookmarks: dict[str, Bookmark] = earlier.sources
        if earlier.settings != self._digest or store.damaged or not (store.fleet or store.inputs.readings.files()):
            self.forget_positions()

    def forget_positions(self) -> None:
        """Makes the next read of each source a full one, as after a change of settings, or a loss in the store."""
        self.bookmarks = {key: Bookmark(faults=bookmark.faults) for key, bookmark in self.bookmarks.items()}

    def feed(self, key: str, in_full: bool = False) -> Feed:
        """The source in `data.KEY`. Of a database, it gives only the new rows and those that may be corrected."""
        data, is_load, description = self._data, key == "path", self._store.description
        earlier = self.bookmarks.get(key)
        if delivery := self._delivery:
            tables, since = delivery.tables.get(key, OpenedTables()), None if is_load else delivery.weather_since
            return Feed(key, tables, earlier, ReadSettings(), self._causes, self._notes, since)
        rows = DatabaseSource.of(str(data[key]), data.get("query") if is_load else None)
        if rows and earlier and earlier.read_until is not None and not in_full:
            time = as_names(data.get("time") or (description.time_columns if description else None)) if is_load else ()
            rows = replace(rows, since=pd.Timestamp(earlier.read_until, unit="s") - self._corrections, time=time)
        encoding, sheet = None if key == "weather" else data.get("encoding"), data.get("sheet") if is_load else None
        of_load: dict[str, Any] = {name: data.get(name) for name in ("resample", "series") if is_load}
        if is_load and description and not of_load["resample"]:
            of_load["resample"] = description.read_settings.get("usual_resample")
        settings = ReadSettings(encoding=encoding, sheet=sheet, **of_load)
        return Feed(key, rows or str(data[key]), earlier, settings, self._causes, self._notes, rows and rows.since)

    def as_json(self) -> dict[str, Any]:
        return asdict(_Bookmarks(self._digest, self.bookmarks))
