"""What the Python API takes as load: the result of `read`, or a DataFrame that is still to be read."""

from dataclasses import replace
from typing import Any

from koopcast.data.load_data import INTERPRETED, READ_WITH, LoadData
from koopcast.errors import KoopcastError, listing, warn
from koopcast.reading.formats.sources import as_frame
from koopcast.reading.read import read_remembering
from koopcast.reading.remembered import OF_FORMAT_1, as_done, plain_settings


def as_load(load: object, data_keys: dict[str, Any], remembered: dict[str, Any] | None = None) -> LoadData:
    """`data_keys` are the config's. For a DataFrame, how the fit's data was read fills in for those not set."""
    given = {key: value for key, value in data_keys.items() if value is not None and key != "path"}
    if isinstance(load, LoadData):
        return _with_settings(load, given)
    if (frame := as_frame(load)) is None:
        raise KoopcastError(f"Expected a DataFrame or the result of koopcast.read(), not {type(load).__name__}.")
    if (earlier := frame.attrs.get(READ_WITH)) is None:
        return read_remembering(frame, given, remembered or {})
    found = {key: earlier[key] for key in ("usual_unit", "usual_measure") if key in earlier}
    given, remembered = (
        {key: value for key, value in as_done(one).items() if key not in ("time", "target", "series")}
        for one in (given, (remembered or {}) | found)
    )
    if remembered.get(OF_FORMAT_1) and frame.attrs.get(INTERPRETED):
        raise KoopcastError(
            "This table was read in a way that may differ from what this older model learned. Give it the result of "
            "koopcast.read itself, or fit it again."
        )
    again = read_remembering(frame, given, remembered)
    return replace(again, read_settings=again.read_settings | earlier)


def _with_settings(load: LoadData, given: dict[str, Any]) -> LoadData:
    """Load that is already read can still be given a country, and nothing else."""
    if "country" in given and not any(place.country for place in load.places):
        places = {place: replace(place, country=given["country"]) for place in set(load.places)}
        read_settings = load.read_settings | {"country": given["country"]}
        load = replace(load, places=tuple(places[place] for place in load.places), read_settings=read_settings)
    found = {"timezone": load.places[0].timezone, "covariates": load.covariate_names} | load.findings.settings
    used, wanted = plain_settings(found) | load.read_settings, given | plain_settings(given)
    if unused := [f"data.{key}" for key, value in wanted.items() if used.get(key) != value]:
        warn(f"{listing(unused)} cannot change load that is already read. Give it to koopcast.read.")
    return load
