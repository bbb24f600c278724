"""`koopcast.read`: from files or DataFrames to `LoadData`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from koopcast.config import durations
from koopcast.data.load_data import LoadData
from koopcast.data.places import Place, zone
from koopcast.data.reading import cells, headers
from koopcast.data.reading.columns.load_table import Sheet
from koopcast.data.reading.columns.metadata import Metadata
from koopcast.data.reading.columns.numbers import DECIMAL_MARKS
from koopcast.data.reading.formats.sources import Source, open_tables
from koopcast.data.reading.quantities import steps
from koopcast.data.reading.quantities.grid import Block, Grid, lay_out
from koopcast.data.reading.table import Findings, Request, Table, folded
from koopcast.data.reading.time.parse_column import StampReader, distinct, split_stamps
from koopcast.data.reading.time.parse_date import ORDERS
from koopcast.errors import KoopcastError, listing, one_of

SOURCE_KEYS = ("path", "future", "metadata")  # the `data.*` keys that name data; the others say how to read it
_COLUMN_KEYS = ("time", "target", "covariates")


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
    resample: str | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> LoadData:
    """Reads load from a file, a folder, a glob or a DataFrame. The arguments are the command line's `data.*` keys."""
    given = {key: value for key, value in locals().items() if key not in ("source", *SOURCE_KEYS)}
    if clock is not None:
        zone(clock, "data.clock")
    for key, value, choices in (
        ("stamp", stamp, ("start", "end")),
        ("dates", dates, ORDERS),
        ("decimal", decimal, DECIMAL_MARKS),
    ):
        if value is not None:
            one_of(value, f"data.{key}", choices)
    if future is not None and not covariates:
        raise KoopcastError("data.future holds covariates, but none is named. List them in data.covariates.")
    request = Request(
        as_names(time),
        as_names(target),
        as_names(covariates),
        series,
        timezone,
        clock,
        stamp,
        dates,
        decimal,
        encoding,
        sheet,
    )
    findings, places = Findings(), Metadata(metadata, Place(timezone, country))

    sheets = _sheets(source, request, findings, has_load=True)
    stated_zone, units = sheets[0].stated_zone, {headers.unit(name) for name in sheets[0].targets}
    if len(sheets) > 1:
        findings.facts["Files"] = f"{len(sheets)}, joined"
        _share_names(sheets, findings)
    main = max(sheets, key=lambda one: len(one.ids))
    if future is not None:
        own = Findings()
        sheets += _sheets(future, replace(request, time=(), sheet=None, series=main.series), own, has_load=False)
        findings.notes += [f"In data.future: {note}" for note in own.notes if note not in findings.notes]
    if not (timezone or clock or places.given) and len({one.stated_zone is None for one in sheets}) > 1:
        raise KoopcastError("Some files' stamps have a zone and others have none. Set data.clock for the latter.")
    grid = _grid(sheets, main.step, resample, places, findings)

    located = _located(
        [places.place(name) for name in grid.series], sheets[0].stamps.zone or clock or stated_zone, findings
    )
    return LoadData(
        series=tuple(grid.series),
        places=located,
        start=pd.Timestamp(grid.start, tz="UTC" if located[0].timezone else None),
        step=pd.Timedelta(grid.step),
        values=grid.values,
        covariate_names=request.covariates,
        covariates=grid.covariates,
        findings=findings,
        unit=units.pop() if len(units) == 1 else None,
        coordinates=places.coordinates(grid.series),
        reading=plain_reading(given),
    )


def _sheets(source: Source, request: Request, findings: Findings, has_load: bool) -> list[Sheet]:
    tables = open_tables(source, request, findings)
    reader = StampReader(request, findings, lambda: _date_texts(tables))
    return [Sheet(table, reader, has_load) for table in tables]


def _date_texts(tables: list[Table]) -> Iterator[str]:
    for table in tables:
        for _, column in table.cells.iloc[:, :12].items():
            if cells.mostly(cells.sample(column), cells.is_date):
                yield from distinct(split_stamps(cells.as_text(column))[0])[0]


def _share_names(sheets: list[Sheet], findings: Findings) -> None:
    """Files may spell a header differently, and still mean one series."""
    spellings: dict[str, str] = {}
    for sheet in sheets:
        sheet.names = [[spellings.setdefault(folded(name), name) for name in row] for row in sheet.names]
    if len({tuple(map(folded, sheet.targets)) for sheet in sheets}) > 1:
        findings.note(f"The files' load columns differ, so each name is a series: {listing(spellings.values())}.")


def _grid(
    sheets: list[Sheet], step: np.timedelta64, resample: str | None, places: Metadata, findings: Findings
) -> Grid:
    # Where steps may be mixed, a moment before its end is inside any interval.
    blocks = [block for sheet in sheets for block in sheet.blocks(places, np.timedelta64(1, "s") if resample else step)]
    steps.check_span(blocks)
    if resample is None:
        grid = lay_out(blocks, step, findings)
        steps.note_mixed_steps(grid.values, step, findings)
        return grid
    wanted = durations.parse(resample, "data.resample")
    longer = step * wanted if isinstance(wanted, int) else np.timedelta64(int(wanted.total_seconds()), "s")
    if longer < step:
        raise KoopcastError(
            f"data.resample={resample} is shorter than the data's step, {durations.describe(pd.Timedelta(step))}."
        )
    first = pd.DatetimeIndex(next(block.instants[:1] for block in blocks if len(block.instants)), tz="UTC")
    place = Place(places.default.timezone or sheets[0].stated_zone)
    phase = np.timedelta64(place.local(first)[0].utcoffset() or timedelta(0), "s")
    grid = lay_out([steps.averaged(block, longer, phase) for block in blocks], longer, findings)
    _drop_unfinished(grid, blocks, step)
    return grid


def _drop_unfinished(grid: Grid, blocks: list[Block], step: np.timedelta64) -> None:
    """The last interval's mean is not known until its last reading is."""
    last = np.concatenate([block.instants[~np.isnan(block.load).all(axis=1)] for block in blocks]).max()
    column, into = divmod(last - grid.start, grid.step)
    if np.timedelta64(0) < into < grid.step - step or (not into and step < grid.step):
        grid.values[:, column] = np.nan


def _located(places: list[Place], stamps_zone: str | None, findings: Findings) -> tuple[Place, ...]:
    """Where no zone was given, the stamps' own stands in."""
    distinct_places = set(places)
    if any(place.timezone is None for place in distinct_places):
        if stamps_zone is None and any(place.timezone for place in distinct_places):
            raise KoopcastError("data.metadata gives only some series a zone. Set data.timezone for the others.")
        kept = f"days follow {stamps_zone}" if stamps_zone else "the stamps are taken as they stand"
        findings.note(f"No data.timezone: {kept}.")
    if any(place.country is None for place in distinct_places):
        findings.note("No data.country: holidays are not modelled.")
    filled = {place: replace(place, timezone=place.timezone or stamps_zone) for place in distinct_places}
    return tuple(filled[place] for place in places)


def as_names(value: str | Sequence[str] | None) -> tuple[str, ...]:
    if value is None:
        return ()
    return tuple(dict.fromkeys(map(str, [value] if isinstance(value, str | int) else value)))


def plain_reading(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings that are set, as JSON values that compare equal when they mean the same."""

    def plain(key: str, value: Any) -> Any:
        if isinstance(value, timedelta):
            return f"{value.total_seconds() / 60:.10g}min"
        return list(as_names(value)) if key in _COLUMN_KEYS else str(value)

    return {key: plain(key, value) for key, value in settings.items() if value is not None}
