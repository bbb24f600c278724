"""Reads a workbook's cells. `workbooks.py` runs this file as a program, so it imports nothing from koopcast.

The reading library lays each sheet out as a rectangle, and aborts its process if that does not fit in memory. A tiny
file can ask for hundreds of gigabytes, in a different way in each format, whatever size it declares. In a process of
its own, under a memory limit, any such file fails at once and harms nothing.
"""

import io
import json
import sys
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook


def sheets_of(content: bytes, most_cells: int, sheet_names: list[str] | None) -> dict[str, Any]:
    """Reads the sheets in `sheet_names`, or all the sheets if that is None.

    The result has `names` (of all the sheets), `rows` (by sheet) and `cells` (how many the sheets that were read span).
    Past `most_cells` it has only `cells`. If the workbook cannot be read, it has only `error`.
    """
    try:
        workbook, rows, cells = CalamineWorkbook.from_filelike(io.BytesIO(content)), {}, 0
        for name in workbook.sheet_names if sheet_names is None else sheet_names:
            sheet = workbook.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            if (cells := cells + (last_row + 1) * (last_column + 1)) > most_cells:
                return {"cells": cells}
            rows[name] = sheet.to_python(skip_empty_area=False)
    except CalamineError as error:
        return {"error": str(error)}
    return {"names": workbook.sheet_names, "cells": cells, "rows": rows}


def time_as_text(cell: date | time | timedelta) -> str:
    """The cell as text, to the nearest second, because a spreadsheet's fractions of a day are not exact."""
    if isinstance(cell, datetime):
        return (cell + timedelta(microseconds=500_000)).isoformat(" ", "seconds")
    if isinstance(cell, date):
        return cell.isoformat()
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    minutes, seconds = divmod(round(cell.total_seconds()), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"


def _limit_memory(most_bytes: int) -> None:
    """Limits this process's memory. Where the system has no such limit, running out still ends only this process."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # the limit is lower already, or the system has none
            resource.setrlimit(resource.RLIMIT_AS, (most_bytes, most_bytes))


if __name__ == "__main__":
    most_bytes, most_cells, sheet_names = json.loads(sys.argv[1])
    _limit_memory(most_bytes)
    sys.stdout.write(json.dumps(sheets_of(sys.stdin.buffer.read(), most_cells, sheet_names), default=time_as_text))
