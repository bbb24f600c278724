"""Limits, set well above real use, that make a wrong or hostile file fail fast."""

from koopcast.errors import KoopcastError

MOST_FILE_BYTES = 2 * 2**30
MOST_UNPACKED_BYTES = 2 * 2**30
MOST_PACKED_FILES = 100_000
# Meter data compresses by 5 to 50 times, and a zip bomb by 1,000.
MOST_PACKING_RATIO = 300
ANY_RATIO_BYTES = 128 * 2**20  # a file that unpacks to no more than this is harmless, however well it compresses
MOST_PARQUET_BYTES = 8 * 2**30  # once its values are decoded

MOST_STEPS = 20_000_000  # 190 years of 5-minute data
MOST_CELLS = 400_000_000  # series times steps
MOST_COLUMNS = 200_000  # ten times the series that one process is meant for
# A table is held as a rectangle, so one stray cell far from the data can cost more than all the data.
MOST_SPARSE_CELLS = 10_000_000
LEAST_SHARE_FILLED = 0.01  # a table with a smaller share of its cells filled is sparse
MOST_WORKBOOK_CELLS = 100_000_000  # a full sheet of 95 columns
# The memory allowed for reading a workbook: a base, plus bytes for each byte of its file. Real ones need under 100.
WORKBOOK_MEMORY_BYTES = 2**30
WORKBOOK_MEMORY_PER_BYTE = 200

MOST_COVARIATES = 200
MOST_COVARIATE_VALUES = 1_000_000_000  # series times steps times covariates
MOST_METADATA_ROWS = 5_000_000
MOST_TREE_DEPTH = 1000
MOST_EVENTS = 10_000_000  # ten for each of a million meters
MOST_ADJUSTMENTS = 100_000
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
