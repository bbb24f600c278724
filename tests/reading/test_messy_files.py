"""Each kind of trouble in a real export, on a small file of our own."""

import gzip
import shlex
import zipfile
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xlwt
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.data import limits

LOAD = (load_frame(days=3, start="2021-01-14", zone=None)["s0"] * 14).round(2)
PLAIN = "time,load\n" + "".join(f"{stamp},{value}\n" for stamp, value in LOAD.items())
NEW_YORK = "America/New_York"


def lines(header, row, load=LOAD):
    return "\n".join([header, *(row(stamp, value) for stamp, value in load.items())]) + "\n"


def assert_same(load, expected=LOAD):
    assert list(load.timestamps) == list(expected.index)
    assert np.array_equal(load.values, [expected], equal_nan=True)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


TEXTS = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 with no mark": PLAIN.encode("utf-16-be"),
    "latin-1": PLAIN.replace("load", "Consommation réelle").encode("latin-1"),
    "gzip": gzip.compress(PLAIN.encode()),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    **{f"separator {mark!r}": PLAIN.replace(",", mark) for mark in ("\t", ";", "|", ", ", "   ", " ")},
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "decimal comma": lines("Zeit;Last", lambda t, v: f"{t:%d.%m.%Y %H:%M};{european(v)}"),
    "thousands": lines("time,load", lambda t, v: f'{t},"{v:,}"'),
    "spaced thousands": lines("time;load", lambda t, v: f"{t};" + f"{v:,}".replace(",", "\u202f").replace(".", ",")),
    "titles and footer": "Demand report\nCreated,2021-02-01\n\n" + PLAIN + "\nTotal,99999\nSource: grid, 2021\n",
    "units row": PLAIN.replace("load\n", "load\n,MW\n"),
    "no header": PLAIN.partition("\n")[2],
    "blank rows": PLAIN.replace("\n", "\n,\n\n"),
    "trailing separators": PLAIN.replace("\n", ",,\n").replace("load,,", "load"),
    "repeated header and rows": PLAIN + PLAIN,
    "newest first": lines("time,load", lambda t, v: f"{t},{v}", LOAD[::-1]),
    "shuffled": lines("time,load", lambda t, v: f"{t},{v}", LOAD.sample(frac=1, random_state=0)),
    "unpublished rows": PLAIN + "2021-01-17 00:00:00,\n2021-01-17 01:00:00,ND\n",
    "date and time": lines("Date,Time,load", lambda t, v: f"{t:%d/%m/%Y},{t:%H:%M},{v}"),
    "hour number": lines("Date,Hour,load", lambda t, v: f"{t:%d-%b-%y},{t.hour + 1},{v}"),
    "hour from zero": lines("year,month,day,hour,load", lambda t, v: f"{t.year},{t.month},{t.day},{t.hour},{v}"),
    "hour ending": lines("Hour Ending,load", lambda t, v: f"{t:%m/%d/%Y} {t.hour + 1:02}:00,{v}"),
    "24:00": lines("Date,Time,load", lambda t, v: f"{t:%Y%m%d},{t.hour + 1}:00,{v}"),
    "a.m.": lines("time,load", lambda t, v: f'"{t:%b %d, %Y %I} {"a.m." if t.hour < 12 else "p.m."}",{v}'),
    "interval": lines("MTU,load", lambda t, v: f"{t:%d.%m.%Y %H:%M} - {t + timedelta(hours=1):%d.%m.%Y %H:%M},{v}"),
    "interval of the day": lines("Date,Time,load", lambda t, v: f"{t:%F},{t:%H:%M}-{t.hour + 1:02}:00,{v}"),
    "from and to": lines("to,from,load", lambda t, v: f"{t + timedelta(hours=1)},{t},{v}"),
    "digits": lines("time,load", lambda t, v: f"{t:%Y%m%d%H%M},{v}"),
    "serial days": lines("time,load", lambda t, v: f"{(t - pd.Timestamp('1899-12-30')) / timedelta(days=1):.8f},{v}"),
    "a millisecond short": lines("time,load", lambda t, v: f"{t - timedelta(milliseconds=1)},{v}"),
    "a day a row": "date," + ",".join(f"h{hour}" for hour in range(1, 25)) + ",Total\n"
    + "".join(f"{day:%F}," + ",".join(map(str, rows)) + ",1\n" for day, rows in LOAD.groupby(LOAD.index.date)),
    "among other columns": lines(
        "id,time,Region,Price,Load Forecast,Actual Load,Flag", lambda t, v: f"7,{t},WEST,31.5,{v + 9},{v},0"
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", TEXTS)
def test_an_ordinary_file_reads_like_a_clean_one(read, kind):
    assert_same(read(TEXTS[kind]))


@pytest.mark.parametrize("scale", [1, 1000, 10**9])
def test_epoch_numbers_are_utc(read, scale):
    assert_same(
        read(lines("timestamp,load", lambda t, v: f"{int(t.timestamp()) * scale},{v}")), LOAD.tz_localize("UTC")
    )


@pytest.mark.parametrize("mark", ["", "-", "N/A", "ND", "#N/A", "null"])
def test_marks_for_missing_are_gaps(read, mark):
    assert_same(read(PLAIN.replace(f",{LOAD.iloc[5]}\n", f",{mark}\n")), LOAD.mask(LOAD.index == LOAD.index[5]))


def test_headers_match_whatever_their_case_and_spaces(read):
    assert_same(
        read(lines(" TIME , Ontario  DEMAND ,b", lambda t, v: f"{t},{v},1"), target="ontario demand", time="Time")
    )


def test_xlsx_with_a_notes_sheet_and_inexact_times(tmp_path):
    with pd.ExcelWriter(tmp_path / "load.xlsx") as book:
        pd.DataFrame({"About": ["Hourly load"]}).to_excel(book, sheet_name="Notes", index=False)
        LOAD.set_axis(LOAD.index - timedelta(milliseconds=1)).to_excel(book, sheet_name="Data", startrow=3, startcol=1)
    assert_same(koopcast.read(tmp_path / "load.xlsx"))


def test_sheets_are_joined_unless_they_disagree(tmp_path):
    for name, second in (("joined.xlsx", LOAD[30:]), ("rival.xlsx", LOAD + 1)):
        with pd.ExcelWriter(tmp_path / name) as book:
            LOAD[:30].to_excel(book, sheet_name="a")
            second.to_excel(book, sheet_name="b")
    assert_same(koopcast.read(tmp_path / "joined.xlsx"))
    with pytest.raises(KoopcastError, match=r"data\.sheet"):
        koopcast.read(tmp_path / "rival.xlsx")
    assert_same(koopcast.read(tmp_path / "rival.xlsx", sheet="B"), LOAD + 1)


def test_xls_with_date_and_time_cells(tmp_path):
    book = xlwt.Workbook()
    sheet, styles = book.add_sheet("load"), [xlwt.easyxf(num_format_str=form) for form in ("DD/MM/YY", "hh:mm", "0.0")]
    for row, cells in enumerate([("Date", "Time", "MW"), *((t.date(), t.time(), v) for t, v in LOAD.items())]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell, styles[column])
    book.save(tmp_path / "load.csv")  # told by content
    assert_same(koopcast.read(tmp_path / "load.csv"))


def test_overlapping_files_in_a_folder_a_glob_and_a_zip(tmp_path):
    (folder := tmp_path / "months").mkdir()
    (folder / "1.csv").write_text(lines("time,Load", lambda t, v: f"{t},{v}", LOAD[:50]))
    (folder / "2.csv").write_text(lines("time;load", lambda t, v: f"{t};{v}", LOAD[40:]))
    (folder / "README.txt").write_text("About these files")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in folder.iterdir():
            archive.write(file, f"months/{file.name}")
    for source in (folder, folder / "*.csv", tmp_path / "all.zip"):
        assert_same(koopcast.read(source))


def test_daily_files_settle_each_others_dates(tmp_path):
    load = LOAD.shift(-10, freq="D")
    for day, rows in load.groupby(load.index.day):
        (tmp_path / f"{day}.csv").write_text(lines("time,load", lambda t, v: f"{t:%m/%d/%Y %H:%M},{v}", rows))
    assert_same(koopcast.read(tmp_path), load)


def changing(start, step="1h"):
    return load_frame(days=4, start=start, step=step, zone=NEW_YORK)["s0"].round(2)


def period(stamp, minutes):
    return int((stamp - stamp.normalize()) / timedelta(minutes=minutes)) + 1


CLOCKS = {
    "unmarked": ("time,load", lambda t, v: f"{t:%F %H:%M},{v}"),
    "zone names": ("time,load", lambda t, v: f"{t:%m/%d/%Y %I:%M %p %Z},{v}"),
    "zone column": ("time,Time Zone,load", lambda t, v: f"{t:%F %T},{t:%Z},{v}"),
    "offsets": ("time,load", lambda t, v: f"{t:%FT%H:%M%z},{v}"),
    "counted hours": ("date,hour,load", lambda t, v: f"{t:%F},{period(t, 60)},{v}"),
    "clock hours": ("date,HE,load", lambda t, v: f"{t:%F},{t.hour + 1},{v}"),
    "marked ends": ("Hour Ending,load", lambda t, v: f"{t:%F} {t.hour + 1:02}:00{' DST' * t.fold},{v}"),
    "standard time in the header": ("time (EST),load", lambda t, v: f"{t.tz_convert('Etc/GMT+5'):%F %T},{v}"),
    "local beside UTC": ("local,utc,load", lambda t, v: f"{t:%F %T},{t.tz_convert(None)},{v}"),
}


@pytest.mark.parametrize("start", ["2021-03-12", "2021-11-05"])
@pytest.mark.parametrize("kind", CLOCKS)
@pytest.mark.parametrize("order", [1, -1])
def test_clock_changes(read, start, kind, order):
    assert_same(read(lines(*CLOCKS[kind], changing(start)[::order]), timezone=NEW_YORK), changing(start))


@pytest.mark.parametrize("start", ["2021-03-12", "2021-11-05"])
def test_settlement_periods(read, start):
    load = changing(start, "30min")
    assert_same(
        read(
            lines("SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND", lambda t, v: f"{t:%F},{period(t, 30)},{v}", load),
            timezone=NEW_YORK,
        ),
        load,
    )


@pytest.mark.parametrize("filler", ["", "0"])
def test_filler_in_the_skipped_hour_is_no_gap(read, filler):
    text = lines(*CLOCKS["unmarked"], changing("2021-03-12")) + f"2021-03-14 02:00,{filler}\n"
    assert_same(read(text, timezone=NEW_YORK), changing("2021-03-12"))


def test_24_rows_on_the_long_day_leave_one_gap(read):
    load = changing("2021-11-05")
    second = np.array([stamp.fold for stamp in load.index], dtype=bool)
    assert_same(read(lines(*CLOCKS["clock hours"], load[~second]), timezone=NEW_YORK), load.mask(second))


def test_standard_time_all_year_must_be_stated(read):
    text = lines("time,load", CLOCKS["standard time in the header"][1], changing("2021-03-12"))
    with pytest.raises(KoopcastError, match=r"data\.clock=UTC-05:00"):
        read(text, timezone=NEW_YORK)
    assert_same(read(text, timezone=NEW_YORK, clock="UTC-05:00"), changing("2021-03-12"))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (lines("time,load", lambda t, v: f"03/04/2021 {t:%H:%M},{v}", LOAD[:24]), "data.dates"),
        (lines("time;load", lambda t, v: f"{t};{v / 100:.3f}"), "data.decimal"),
        (lines("time,Market Demand,Ontario Demand", lambda t, v: f"{t},{v},{v}"), "data.target"),
        (lines("time,ND,TSD,ENGLAND_DEMAND", lambda t, v: f"{t},{v},{v},{v}"), "data.target"),
        (lines("time,load", lambda t, v: f"{t},{v:,}"), "more cells than the header"),
        (lines("date,load", lambda t, v: f"{t:%F},{v}", LOAD[::24]), "no time of day"),
        (PLAIN.replace(f",{LOAD.iloc[5]}", ",12x4"), "'12x4' in 'load', row 7"),
        (PLAIN.replace("2021-01-15 03", "2021-01-45 03"), "row 29"),
        (PLAIN.replace("2021-01-15 03", "2999-01-15 03"), "Row 29 of load.dat is dated 2999"),
        (PLAIN + "2021-01-15 03:00:00,1\n", "different readings"),
        (PLAIN + "2021-01-15 03:20:00,1\n", "data.resample"),
        (PLAIN.replace(f",{LOAD.iloc[0]}", ",about 12"), "'about 12' in 'load', row 2"),
        (PLAIN.replace("load", "Zürich Süd").encode() + b"\xff", "row 74 has a stray byte"),
        ("time,load\n", "no rows"),
        ("<html><table></table></html>", "not a table"),
        (gzip.compress(PLAIN.encode())[:-30], "cut short"),
    ],
    ids=lambda value: value if len(value) < 40 and isinstance(value, str) else "",
)
def test_doubt_and_damage_are_named(read, text, advice):
    with pytest.raises(KoopcastError) as error:
        read(text)
    assert advice in str(error.value)


@pytest.mark.parametrize("stamp", ["start", "end"])
def test_mixed_steps_can_be_averaged(read, stamp):
    fine = LOAD[30:].resample("15min").ffill().iloc[:-1]
    coarse, fine = LOAD[:30], fine + np.resize([-3, -1, 1, 3], len(fine))
    if stamp == "end":
        coarse, fine = coarse.shift(freq="1h"), fine.shift(freq="15min")
    text = lines("time,load", lambda t, v: f"{t},{v}", pd.concat([coarse, fine]))
    load = read(text, stamp=stamp, resample="1h")
    assert load.start == LOAD.index[0] and np.allclose(load.values[0], LOAD[:-1])


@pytest.mark.parametrize("limit", ["MOST_FILE_BYTES", "MOST_UNPACKED_BYTES", "MOST_STEPS", "MOST_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 50)
    with pytest.raises(KoopcastError, match="past the limit of 50"):
        read(gzip.compress(PLAIN.encode()))


@pytest.mark.parametrize("seed", range(60))
def test_generated_layouts_round_trip(read, seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    zone, step = pick("Europe/Berlin", NEW_YORK, "Australia/Sydney", "Asia/Kolkata"), pick("15min", "30min", "1h")
    start = pick("2021-03-09", "2021-03-24", "2021-10-01", "2021-10-27", "2021-12-28")
    frame = (load_frame(8, pick(1, 3), step, start, zone, seed=seed) * pick(0.1, 30) - pick(0, 11)).round(2)
    ends = pick(False, True)
    labels = frame.index + pd.Timedelta(step) * int(ends)
    date, time = pick("%F", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%d %b %Y"), pick("%H:%M", "%T", "%I:%M %p", "%H:%M %z")
    times = {"Date": labels.strftime(date), "Time": labels.strftime(time)}
    table = frame.reset_index(drop=True).assign(**pick(times, {"Stamp": times["Date"] + " " + times["Time"]}))
    number = pick("{:.2f}".format, "{:,.2f}".format, european)
    table[list(frame)] = table[list(frame)].map(number)
    if frame.shape[1] > 1 and pick(False, True):
        table = table.melt([name for name in table if name not in frame], var_name="Zone", value_name="Load")
    text = pick("", "Load report\n\n") + table[:: pick(1, -1)].to_csv(index=False, sep=pick(",", ";", "\t", "|"))
    content = (text + pick("", "\nEnd of report\n")).encode(pick("utf-8", "utf-8-sig", "utf-16"))
    load = read(content, timezone=zone, stamp="end" if ends else None)
    assert list(load.timestamps) == list(frame.index)
    assert np.allclose(load.values, frame[list(load.series)].T)


def test_inspect_prints_settings_that_pin_its_reading(cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        lines(
            "Datum;Stunde;Netzlast [MWh];Preis",
            lambda t, v: f"{t:%d.%m.%Y};{t.hour + 1};{european(v)};1",
            LOAD.drop(LOAD.index[5]),
        )
    )
    status, printed = cli("inspect", "data.path=a.csv", "data.timezone=Europe/Berlin", "out=a")
    assert status == 0 and "the longest is 1h from 2021-01-14T05:00:00+01:00" in printed
    pinned = shlex.split(printed.partition("To pin this reading:\n")[2].splitlines()[0])
    assert {"data.target=Netzlast [MWh]", "data.time=[Datum,Stunde]", "data.decimal=comma"} <= set(pinned)
    assert cli("inspect", *pinned, "out=b")[0] == 0
    assert (tmp_path / "a/data.csv").read_text() == (tmp_path / "b/data.csv").read_text()
    assert pd.read_csv(tmp_path / "a/data.csv").iloc[0].tolist() == [
        "Netzlast [MWh]",
        "2021-01-14T00:00:00+01:00",
        LOAD.iloc[0],
    ]


@pytest.mark.parametrize("name", ["relevé (1), a=b.csv", "~/it's [x] ${y}.csv", "2021", "a\\b #c.csv"])
def test_paths_work_as_typed(cli, tmp_path, monkeypatch, name):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / name.removeprefix("~/")).write_text(PLAIN)
    assert cli("inspect", f"data.path={name}", f"out={name} out")[0] == 0
    assert (tmp_path / f"{name.removeprefix('~/')} out/data.csv").exists()
