"""Small files that ask for a great deal of memory. As a program, it reads them under a cap and prints each error."""

import io
import json
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import xlwt
from synthetic import load_frame

import koopcast

SPARE_BYTES = 2**30  # over what the process has once its libraries are imported
LOAD = load_frame(days=3)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def xlsx(far_cell):
    """It declares that it has only the cell A1."""
    book = openpyxl.Workbook()
    book.active["A1"] = book.active[far_cell] = 1
    book.save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as archive:
        return zipped(
            {name: archive.read(name).replace(f"A1:{far_cell}".encode(), b"A1") for name in archive.namelist()}
        )


def xls():
    book = xlwt.Workbook()
    for name in "abcdefgh":
        sheet = book.add_sheet(name)
        sheet.write(0, 0, 1)
        sheet.write(65535, 255, 1)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def ods():
    cell = '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="16384"/>'
    row = f'<table:table-row table:number-rows-repeated="5000">{cell}</table:table-row>'
    content = f'<office:document-content><table:table table:name="a">{row}</table:table></office:document-content>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def zip_of_zeros(method, declared=None):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive, archive.open("load.csv", "w") as member:
        for _ in range(130):
            member.write(bytes(2**20))
    content = bytearray(stream.getvalue())
    if declared:
        struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, declared)
    return bytes(content)


def parquet_of_one_long_text():
    column = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pyarrow.parquet.write_table(pa.table({"note": column}), stream := io.BytesIO(), store_schema=False)
    return stream.getvalue()


def events(names, start="2021-01-05", end="2021-01-05", **more):
    return pd.DataFrame({"start": start, "end": end, "event": names, **more}).to_csv(index=False).encode()


def chain(depth):
    names = ["s0", *(f"node {at}" for at in range(depth))]
    return pd.DataFrame({"series": names[:-1], "parent": names[1:]}).to_csv(index=False).encode()


def weather(time="2021-01-05 00:00", **labels):
    return pd.DataFrame({"time": time, "temperature": 1.5, **labels}).to_csv(index=False).encode()


def century_long_issues():
    times = ["2021-01-05 00:00", "2021-01-05 01:00", "2021-01-05 02:00", "2121-01-05 00:00"]
    return weather(times * 1000, issued=pd.date_range("2020-01-01", periods=1000, freq="h").repeat(4))


# By file name: the argument of `read` that it is given as, and how to make it.
FILES = {
    "corners.xlsx": ("source", lambda: xlsx("XFD1048576")),
    "far_row.xlsx": ("source", lambda: xlsx("XFD700")),
    "corners.xls": ("source", xls),
    "repeated.ods": ("source", ods),
    "zeros.zip": ("source", lambda: zip_of_zeros(zipfile.ZIP_DEFLATED)),
    "false_size.zip": ("source", lambda: zip_of_zeros(zipfile.ZIP_BZIP2, declared=100)),
    "long_text.parquet": ("source", parquet_of_one_long_text),
    "long_header.csv": ("source", lambda: b",".join(b"c%d" % at for at in range(5000)) + b"\n2021-01-01,1" * 20_000),
    "names.csv": ("events", lambda: events([f"fair {at}" for at in range(5000)])),
    "holidays.csv": ("events", lambda: events("holiday", "1900-01-01", "2199-01-01", series=range(1000))),
    "deep.csv": ("metadata", lambda: chain(100_000)),
    "stations.csv": ("weather", lambda: weather(station=range(30_000))),
    "members.csv": ("weather", lambda: weather(member=range(2000))),
    "issues.csv": ("weather", century_long_issues),
}


def cap_memory():
    import resource

    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_BYTES,) * 2)


if __name__ == "__main__":
    folder, errors = Path(sys.argv[1]), {}
    for name, (_, make) in FILES.items():
        (folder / name).write_bytes(make())
    koopcast.read(LOAD)
    cap_memory()
    for name, (argument, _) in FILES.items():
        try:
            covariates = {"covariates": "temperature", "timezone": "UTC"} if argument == "weather" else {}
            koopcast.read(**{"source": LOAD, argument: folder / name}, **covariates)
        except koopcast.KoopcastError as error:
            errors[name] = str(error)
    print(json.dumps(errors))
