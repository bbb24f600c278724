"""Spreadsheets: xlsx, xls and ods."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from koopcast.data import limits
from koopcast.data.names import folded
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.formats import workbook_cells
from koopcast.reading.formats.header_row import SAMPLE_ROWS, find_header, named
from koopcast.reading.table import Findings, NoRowsError, Table

_TOO_LARGE_ADVICE = "Delete any stray cells far from the data, or save the data as CSV."
_SMALL_SHEET_RATIO = 20  # a sheet is skipped if the largest has at least this many times its rows of data


def workbook_tables(name: str, content: bytes, sheet: str | None, findings: Findings) -> list[Table]:
    """A table for each sheet that holds data. Several sheets must have the same columns, as with one for each year."""
    sheet_names = None
    if sheet is not None:
        all_titles = _sheets(name, content, [])["names"]
        if not (sheet_names := [title for title in all_titles if folded(title) == folded(sheet)]):
            raise KoopcastError(f"data.sheet: {name} has no sheet {sheet!r}. It has {listing(all_titles)}.")
    sheets = _sheets(name, content, sheet_names)["rows"]
    if not (names := list(sheets)):
        raise NoRowsError(name)
    for title, rows in sheets.items():
        filled = sum(len(row) - row.count("") for row in rows)
        limits.check_not_sparse(f"{name}, sheet {title},", len(rows), len(rows[0]) if rows else 0, filled)
    sizes = {title: sum(_is_data(row) for row in rows[:SAMPLE_ROWS]) for title, rows in sheets.items()}
    kept = [title for title in names if sizes[title] > max(sizes.values()) / _SMALL_SHEET_RATIO] or names[:1]
    tables = [_table(name if len(kept) == 1 else f"{name}, sheet {title}", sheets[title]) for title in kept]
    if len({tuple(map(folded, table.cells)) for table in tables}) > 1:
        raise KoopcastError(f"{name} has data in the sheets {listing(kept)}, which differ. Choose one in data.sheet.")
    findings.facts["Format"] = f"spreadsheet, sheet {listing(kept)}"
    if len(tables) > 1:
        for table in tables:
            table.revisable = False
    return tables


def _sheets(name: str, content: bytes, sheet_names: list[str] | None) -> dict[str, Any]:
    """The result of `workbook_cells.sheets_of`, from a separate process. `workbook_cells.py` says why."""
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        # Python is embedded in another program, so there is no interpreter to start.
        found = workbook_cells.sheets_of(content, limits.MOST_WORKBOOK_CELLS, sheet_names)
        found = json.loads(json.dumps(found, default=workbook_cells.time_as_text))
    else:
        found = _read_in_own_process(name, content, sheet_names)
    if "error" in found:
        raise KoopcastError(f"Cannot open {name} as a spreadsheet: {found['error']}.")
    limits.check_size(name, found["cells"], limits.MOST_WORKBOOK_CELLS, "cells in a workbook", _TOO_LARGE_ADVICE)
    return found


def _read_in_own_process(name: str, content: bytes, sheet_names: list[str] | None) -> dict[str, Any]:
    most_bytes = limits.WORKBOOK_MEMORY_BYTES + limits.WORKBOOK_MEMORY_PER_BYTE * len(content)
    arguments = json.dumps([most_bytes, limits.MOST_WORKBOOK_CELLS, sheet_names])
    command = [sys.executable, "-P", workbook_cells.__file__, arguments]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path))), "RUST_BACKTRACE": "0"}
    try:
        done = subprocess.run(command, input=content, capture_output=True, env=environment)
    except OSError as error:
        raise KoopcastError(f"Cannot start the process that reads {name}: {error}. Save the data as CSV.") from None
    if done.returncode == 0:
        return json.loads(done.stdout)
    complaint = done.stderr.decode(errors="replace").strip()
    was_killed = done.returncode < 0
    if was_killed or re.search("memory|capacity overflow|alloc", complaint, re.IGNORECASE):
        raise KoopcastError(
            f"{name} is past the limit of {most_bytes / 2**30:.1f} GiB of memory for a workbook of its size. "
            f"{_TOO_LARGE_ADVICE}"
        )
    return {"error": complaint.rpartition("\n")[2]}


def _is_data(row: Sequence[object]) -> bool:
    """Whether the row's first cells hold at least two numbers or dates, or hold one and nothing else."""
    filled = [str(cell) for cell in row[:12] if cell != ""]
    return sum(cells.is_number(text) or cells.is_date(text) for text in filled) >= min(2, len(filled) or 1)


def _table(name: str, rows: Sequence[Sequence[object]]) -> Table:
    texts = [[f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows[:SAMPLE_ROWS]]
    headers, first, preamble = find_header(name, texts)
    frame = pd.DataFrame(rows[first:], index=range(first + 1, len(rows) + 1), dtype=object)
    return Table(name, frame.set_axis(named(headers, frame.shape[1]), axis=1), preamble=preamble)
