"""Limits, set well above real use, that make a wrong or hostile file fail fast."""

from koopcast.errors import KoopcastError

MOST_FILE_BYTES = 2 * 2**30
MOST_UNPACKED_BYTES = 2 * 2**30
MOST_PACKED_FILES = 100_000
# Meter data packs by 5 to 50 times, and a bomb by 1,000. A small file is harmless however well it packs.
MOST_PACKING_RATIO, ANY_RATIO_BYTES = 300, 128 * 2**20
MOST_PARQUET_BYTES = 8 * 2**30  # when its values are written out

MOST_STEPS = 20_000_000  # 190 years of 5-minute data
MOST_CELLS = 400_000_000  # series times steps
MOST_COLUMNS = 200_000  # ten times the series that one process is meant for
# A table is held as a rectangle, so one stray cell far from the data can cost more than all the data.
MOST_SPARSE_CELLS, LEAST_SHARE_FILLED = 10_000_000, 0.01
MOST_WORKBOOK_CELLS = 100_000_000  # a full sheet of 95 columns
# Reading a workbook takes under 100 bytes of memory for each byte of its file.
WORKBOOK_MEMORY_BYTES, WORKBOOK_MEMORY_PER_BYTE = 2**30, 200

MOST_COVARIATES = 200
MOST_COVARIATE_VALUES = 1_000_000_000  # series times steps times covariates
MOST_METADATA_ROWS = 5_000_000
MOST_TREE_DEPTH = 1000
MOST_EVENTS = 10_000_000  # ten for each of a million meters
MOST_EVENT_NAMES = 200  # each is one more covariate
MOST_HOLIDAY_DAYS = 20_000_000  # summed over the series that have holidays of their own

SPLIT = "Split it by series or by year."


def check_size(name: str, size: int, limit: int, what: str, fix: str = SPLIT) -> None:
    if size > limit:
        raise KoopcastError(f"{name} is past the limit of {limit:,} {what}. {fix}")


def check_shape(name: str, rows: int, columns: int) -> None:
    check_size(name, columns, MOST_COLUMNS, "columns", "Split it by series, or give it a row for each reading.")
    check_size(name, rows * columns, MOST_CELLS, "cells")


def check_not_sparse(name: str, rows: int, columns: int, filled: int) -> None:
    if filled < LEAST_SHARE_FILLED * rows * columns:
        what = f"cells for a table that is nearly all empty: it spans {rows:,} rows and {columns:,} columns"
        check_size(name, rows * columns, MOST_SPARSE_CELLS, what, "Delete the stray cells, rows or columns.")


def check_covariate_values(series: int, steps: int, covariates: int) -> None:
    fix = "Name fewer in data.covariates, or split the data by series."
    check_size("The data's grid", series * steps * covariates, MOST_COVARIATE_VALUES, "values of covariates", fix)
