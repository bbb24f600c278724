"""`koopcast.read`: from files or DataFrames to `LoadData`."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.places import Place, zone
from koopcast.data.reading import headers
from koopcast.data.reading.blocks import Request, Sheet
from koopcast.data.reading.grid import lay_out
from koopcast.data.reading.metadata import Metadata
from koopcast.data.reading.sources import Source, open_tables
from koopcast.data.reading.table import Findings
from koopcast.errors import KoopcastError, one_of


def read(
    source: Source,
    *,
    time: str | Sequence[str] | None = None,
    target: str | Sequence[str] | None = None,
    series: str | None = None,
    timezone: str | None = None,
    country: str | None = None,
    clock: str | None = None,
    stamp: str | None = None,
    metadata: Source | None = None,
    covariates: str | Sequence[str] | None = None,
    future: Source | None = None,
) -> LoadData:
    """Reads load from a path or a DataFrame. The arguments are the command line's `data.*` keys."""
    if clock is not None:
        zone(clock, "data.clock")
    if stamp is not None:
        one_of(stamp, "data.stamp", ("start", "end"))
    if future is not None and not covariates:
        raise KoopcastError("data.future holds covariates, but none is named. List them in data.covariates.")
    request = Request(_names(time), _names(target), series, clock, stamp, _names(covariates))
    findings, places = Findings(), Metadata(metadata, Place(timezone, country))

    sheets = [Sheet(table, request, findings) for table in open_tables(source, findings)]
    step = max(sheets, key=lambda sheet: len(sheet.ids)).step
    stated_zone, units = sheets[0].stated_zone, {headers.unit(name) for name in sheets[0].targets}
    if future is not None:
        ahead = replace(request, time=[], series=sheets[0].series)
        sheets += [Sheet(table, ahead, findings, has_load=False) for table in open_tables(future, findings)]
    if not (timezone or clock or places.given) and len({sheet.stated_zone is None for sheet in sheets}) > 1:
        raise KoopcastError("Some files' stamps have a zone and others have none. Set data.clock for the latter.")
    grid = lay_out([block for sheet in sheets for block in sheet.blocks(places, step)], step, findings)

    located = _located([places.place(name) for name in grid.series], clock or stated_zone, findings)
    return LoadData(
        series=tuple(grid.series),
        places=located,
        start=pd.Timestamp(grid.start, tz="UTC" if located[0].timezone else None),
        step=pd.Timedelta(grid.step),
        values=grid.values,
        covariate_names=tuple(request.covariates),
        covariates=grid.covariates,
        coordinates=places.coordinates(grid.series),
        notes=tuple(findings.notes),
        unit=units.pop() if len(units) == 1 else None,
    )


def _located(places: list[Place], stamps_zone: str | None, findings: Findings) -> tuple[Place, ...]:
    """Where no zone was given, the stamps' own stands in."""
    distinct = set(places)
    if any(place.timezone is None for place in distinct):
        if stamps_zone is None and any(place.timezone for place in distinct):
            raise KoopcastError("data.metadata gives only some series a zone. Set data.timezone for the others.")
        kept = f"days follow {stamps_zone}" if stamps_zone else "the stamps are taken as they stand"
        findings.note(f"No data.timezone: {kept}.")
    if any(place.country is None for place in distinct):
        findings.note("No data.country: holidays are not modelled.")
    filled = {place: replace(place, timezone=place.timezone or stamps_zone) for place in distinct}
    return tuple(filled[place] for place in places)


def _names(value: str | Sequence[str] | None) -> list[str]:
    if value is None:
        return []
    return list(dict.fromkeys(map(str, [value] if isinstance(value, str | int) else value)))
