"""The user's tables beside the load that are read whole: events, adjustments and limits."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from koopcast.data.load_data import LoadData
from koopcast.reading.adjustments import read_adjustments
from koopcast.reading.events import read_events
from koopcast.reading.formats.sources import AnySource
from koopcast.reading.load_limits import read_limits

# By `data.*` key, which is also the field of `LoadData` that holds the table.
READERS: dict[str, Callable[[AnySource, dict[str, Any], LoadData], Any]] = {
    "events": read_events,
    "adjustments": read_adjustments,
    "limits": read_limits,
}


def with_side_tables(load: LoadData, sources: Mapping[str, Any], read_settings: dict[str, Any]) -> LoadData:
    """The load with each of these tables that `sources` names. `read_settings` are the load's own."""
    given = {key: read for key, read in READERS.items() if sources.get(key) is not None}
    return replace(load, **{key: read(sources[key], read_settings, load) for key, read in given.items()})
