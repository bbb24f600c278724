"""What the Python API takes as load: the result of `read`, or a DataFrame that is still to be read."""

from dataclasses import replace
from typing import Any

from koopcast.data.load_data import READ_WITH, LoadData
from koopcast.errors import KoopcastError, listing, warn
from koopcast.reading.formats.sources import as_frame
from koopcast.reading.provenance import provenance_of, with_provenance
from koopcast.reading.read import read_remembering
from koopcast.reading.remembered import for_koopcast_table, plain_settings


def as_load(load: object, data_keys: dict[str, Any], remembered: dict[str, Any] | None = None) -> LoadData:
    """`data_keys` are the config's `data.*` keys. For a DataFrame, `remembered` fills in for those not set."""
    given = {key: value for key, value in data_keys.items() if value is not None and key not in ("path", "query")}
    if isinstance(load, LoadData):
        return _with_settings(load, given)
    if (frame := as_frame(load)) is None:
        raise KoopcastError(f"Expected a DataFrame or the result of koopcast.read(), not {type(load).__name__}.")
    if (frame_settings := frame.attrs.get(READ_WITH)) is None:
        return read_remembering(frame, given, remembered or {})
    # The frame came from `LoadData.to_frame`, so it has been read once already.
    unit_and_measure = {key: frame_settings[key] for key in ("usual_unit", "usual_measure") if key in frame_settings}
    remembered = (remembered or {}) | unit_and_measure
    read_again = read_remembering(frame, _for_koopcast_frame(given), _for_koopcast_frame(remembered))
    return with_provenance(read_again, read_settings=read_again.read_settings | frame_settings)


def _for_koopcast_frame(settings: dict[str, Any]) -> dict[str, Any]:
    """The frame has koopcast's headers, so the settings that name the user's headers are dropped too."""
    return {
        key: value for key, value in for_koopcast_table(settings).items() if key not in ("time", "target", "series")
    }


def _with_settings(load: LoadData, given: dict[str, Any]) -> LoadData:
    """Load that is already read can still be given a country. Any other new setting only causes a warning."""
    if "country" in given and not any(place.country for place in load.places):
        places = {place: replace(place, country=given["country"]) for place in set(load.places)}
        load = replace(load, places=tuple(places[place] for place in load.places))
        load = with_provenance(load, read_settings=load.read_settings | {"country": given["country"]})
    detected = {"timezone": load.places[0].timezone, "covariates": load.covariate_names}
    applied = plain_settings(detected | provenance_of(load).findings.settings) | load.read_settings
    requested = given | plain_settings(given)
    if unused := [f"data.{key}" for key, value in requested.items() if applied.get(key) != value]:
        warn(f"{listing(unused)} cannot change load that is already read. Give it to koopcast.read.")
    return load
