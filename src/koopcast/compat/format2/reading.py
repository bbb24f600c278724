"""Reads later data as the second release did, since that is what a format-2 model learned from."""

import re

from koopcast.compat.released_reader import ReleasedReader
from koopcast.reading.columns.load_table import LoadTable
from koopcast.reading.columns.metadata import Metadata
from koopcast.reading.quantities.to_grid import MeasuredGrid, to_grid
from koopcast.reading.stages import ReaderOptions
from koopcast.reading.table import Findings, Inferences, ReadSettings

_INFERENCES = Inferences(
    detect_scripts=False,
    screen_columns=False,
    split_successive_meters=False,
    mend_registers=False,
    spread_longer_steps=False,
    examine_weather=False,
)
_TAKEN_FOR_WH = re.compile(r"[A-Za-z]{3}KWh\b")  # as in consumptionKWh


def _to_grid(tables: list[LoadTable], metadata: Metadata, settings: ReadSettings, findings: Findings) -> MeasuredGrid:
    measured = to_grid(tables, metadata, settings, findings)
    is_misnamed = (settings.usual_unit, measured.unit) in (("Wh", "kWh"), (None, "kWh")) and not settings.unit
    return (
        measured._replace(unit="Wh") if is_misnamed and any(map(_TAKEN_FOR_WH.search, tables[0].targets)) else measured
    )


READER = ReleasedReader(ReaderOptions(_INFERENCES, _to_grid), "which made fewer checks on the values")
