"""Finds a standard weather variable under another header, as `temperature` is found in `Temp (°C)`."""

from collections.abc import Sequence
from dataclasses import replace

from koopcast.data.names import words
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.columns.numbers import holds_numbers
from koopcast.reading.table import Findings, Table
from koopcast.weather import variables
from koopcast.weather.standard_units import variable_of

_PLAIN_NAMES = (
    "temperature",
    "dew point",
    "humidity",
    "relative humidity",
    "irradiance",
    "cloud",
    "cloud cover",
    "wind",
    "wind speed",
)


def with_names(table: Table, names: Sequence[str], findings: Findings) -> Table:
    """The table with a header for each plainly named covariate that it holds under another. The unit is kept."""
    for name in names:
        if words(name) not in _PLAIN_NAMES or variables.column_for(name, table.cells):
            continue
        found = [
            header
            for header, column in table.cells.items()
            if variable_of(header) == variable_of(name)
            and not variables.column_for(header, names)
            and holds_numbers(column)
            and cells.sample(column)
        ]
        if len(found) > 1:
            raise KoopcastError(
                f"In {table.name}, {name!r} could be any of {listing(found)}. Name one in data.covariates."
            )
        for header in found:
            findings.note_inference(f"{header!r} is taken for {name!r}.")
            unit = header.removeprefix(variables.without_unit(header))
            ends = table.means_end_at_stamps or variables.ends_at_its_stamp(header, is_any_service=True)
            table = replace(table, cells=table.cells.rename(columns={header: name + unit}), means_end_at_stamps=ends)
    return table
