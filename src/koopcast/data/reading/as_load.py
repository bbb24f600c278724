"""What the Python API takes as load: the result of `read`, or a DataFrame that is still to be read."""

from dataclasses import replace
from typing import Any

import pandas as pd

from koopcast.data.load_data import ALREADY_READ, LoadData
from koopcast.data.reading.read import SOURCE_KEYS, as_names, plain_settings, read
from koopcast.data.reading.table import folded
from koopcast.errors import KoopcastError

_SETTLED_BY_READING = ("time", "target", "series", "clock", "stamp", "resample")


def as_load(load: object, data_keys: dict[str, Any], remembered: dict[str, Any] | None = None) -> LoadData:
    """`data_keys` are the config's. For a DataFrame, how the fit's data was read fills in for those not set."""
    settings = {key: value for key, value in data_keys.items() if value is not None and key != "path"}
    if isinstance(load, LoadData):
        return _agreeing(load, settings)
    if not isinstance(load, pd.DataFrame | pd.Series):
        raise KoopcastError(f"Expected a DataFrame or the result of koopcast.read(), not {type(load).__name__}.")
    settings = _that_suit(load, remembered or {}) | settings
    if load.attrs.get(ALREADY_READ):
        settings = {key: value for key, value in settings.items() if key not in _SETTLED_BY_READING}
    return read(load, **settings)


def _that_suit(frame: pd.DataFrame | pd.Series, read_settings: dict[str, Any]) -> dict[str, Any]:
    """Without the settings that name a column which the frame lacks."""
    columns = [frame.name] if isinstance(frame, pd.Series) else frame.columns
    headers = {folded(str(header)) for header in (*columns, *frame.index.names)}
    return {
        key: value
        for key, value in read_settings.items()
        if key not in ("time", "target", "series", "covariates") or headers >= set(map(folded, as_names(value)))
    }


def _agreeing(load: LoadData, settings: dict[str, Any]) -> LoadData:
    """Load that is already read can still be given a country. Any other setting must be the one it was read with."""
    if "country" in settings and not any(place.country for place in load.places):
        places = {place: replace(place, country=settings["country"]) for place in set(load.places)}
        read_settings = load.read_settings | {"country": settings["country"]}
        load = replace(load, places=tuple(places[place] for place in load.places), read_settings=read_settings)
    found = {"timezone": load.places[0].timezone, "covariates": load.covariate_names} | load.findings.settings
    used = plain_settings(found) | load.read_settings
    for key, value in plain_settings({key: one for key, one in settings.items() if key not in SOURCE_KEYS}).items():
        if used.get(key) != value:
            raise KoopcastError(
                f"data.{key}={settings[key]} cannot change load that is already read. "
                f"Give {key}= to koopcast.read, or pass the DataFrame itself."
            )
    return load
