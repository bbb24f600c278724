"""Recognises kinds of file that koopcast cannot read, so that the error says what the file is and what to do."""

import re

from koopcast.errors import KoopcastError

_SAVE_AGAIN = "Open it in a spreadsheet program, and save it as xlsx or CSV."
_DOWNLOAD = "Download the data as CSV or xlsx."
_CONVERT = "Convert it to CSV or Parquet, or open it in Python and give koopcast the table."
# Each pattern matches the start of a file, and gives the kind of file and the advice.
_BY_BYTES = {
    rb"\x09[\x00\x02\x04\x08][\x04\x06\x08\x10]\x00": ("a workbook of Excel 4 or earlier", _SAVE_AGAIN),
    rb"\s*%PDF": ("a PDF", _DOWNLOAD),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture", _DOWNLOAD),
    rb"7z\xbc\xaf|Rar!\x1a|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|.{257}ustar[ \x00]": (
        "an archive that is neither zip nor gzip",
        "Unpack it first.",
    ),
    rb"SQLite format 3": ("an SQLite database", "Name its table, like this: sqlite:///FILE#TABLE"),
    rb"\x89HDF|CDF[\x01\x02]": ("an HDF5 or NetCDF file", _CONVERT),
    rb"GRIB|BUFR": ("a GRIB or BUFR file of weather", _CONVERT),
    rb"ARROW1|FEA1": ("an Arrow or Feather file", _CONVERT),
    rb"\x80[\x02-\x05]|\x93NUMPY": ("a Python pickle or array", _CONVERT),
    rb"PK\x03\x04.*word/_?(document|rels)": ("a Word document", _DOWNLOAD),
}
_BY_TEXT = {
    r"\s*<.*urn:schemas-microsoft-com:office:spreadsheet": ("a workbook in Excel 2003's XML", _SAVE_AGAIN),
    r"\s*(?=<).*<table": ("a web page with a table in it", _SAVE_AGAIN),
    r"\s*(?=<).*<(!doctype )?html": ("a web page, such as a site's log-in or error page", _DOWNLOAD),
    r"\s*<": ("XML, but neither Green Button's nor ENTSO-E's", _CONVERT),
    r'\s*"?100"?.\W?NEM13': ("NEM13, which holds a reading for each bill", "Ask for interval data, as NEM12."),
    r"\s*UN[AB][:+]|\s*ISA\*\d\d": ("an EDIFACT or X12 message", _DOWNLOAD),
    r".*\x00": ("a binary file of an unknown kind", "Give CSV or other delimited text, xlsx, xls or Parquet."),
}
_HEAD_LENGTH = 8192


def refuse_by_bytes(name: str, content: bytes) -> None:
    for pattern, (kind, advice) in _BY_BYTES.items():
        if re.match(pattern, content[:_HEAD_LENGTH], re.DOTALL):
            raise refusal(name, kind, advice)


def refuse_by_text(name: str, text: str) -> None:
    for pattern, (kind, advice) in _BY_TEXT.items():
        if re.match(pattern, text[:_HEAD_LENGTH], re.DOTALL | re.IGNORECASE):
            raise refusal(name, kind, advice)


def refusal(name: str, kind: str, advice: str) -> KoopcastError:
    return KoopcastError(f"{name} is not a table that koopcast reads: it is {kind}. {advice}")


def stacked_error(name: str, rows: list[int]) -> KoopcastError:
    """`rows` are the lines at which the second table and any later tables start."""
    return KoopcastError(
        f"{name} holds {len(rows) + 1} tables, one under another. The second starts at row {rows[0]}. Save the table "
        "that you want in a file of its own."
    )
