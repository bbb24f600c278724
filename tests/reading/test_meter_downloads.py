"""Downloads from meters and utilities. The files in `awkward` have real layouts and invented values."""

import shlex
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from synthetic import QUICK, load_frame

import koopcast
from koopcast.errors import KoopcastError, KoopcastWarning

AWKWARD = Path(__file__).with_name("awkward")
EXPECTED = pd.read_csv(AWKWARD / "expected.csv", index_col="file")
LOAD = (load_frame(days=16, start="2021-01-14", zone=None, noise=0.1)["s0"] / 100).round(3)
BY_DAY = (LOAD.index.hour >= 7) & (LOAD.index.hour < 22) & (LOAD.index.day_of_week < 5)
SUN = pd.Series(np.maximum(np.sin((LOAD.index.hour - 6.5) / 11 * np.pi), 0), LOAD.index).round(3)
NOISE = pd.Series(np.random.default_rng(0).uniform(0.2, 0.6, len(LOAD)), LOAD.index).round(2)


def settings_of(file):
    return dict(pair.split("=") for pair in EXPECTED.loc[file, "settings"].split())


def assert_one(load, expected=LOAD):
    assert load.timestamps.tz_localize(None).tolist() == expected.index.tolist()
    assert load.values.shape[0] == 1 and np.allclose(load.values[0], expected)


@pytest.mark.parametrize("file", EXPECTED.index)
def test_each_download_is_read_right(file):
    load, row = koopcast.read(AWKWARD / file, **settings_of(file)), EXPECTED.loc[file]
    assert list(load.timestamps[[0, -1]]) == [pd.Timestamp(row.first_interval_utc), pd.Timestamp(row.last_interval_utc)]
    assert (load.values.shape, load.step) == ((1, row.readings), pd.Timedelta(row.step))
    assert load.values.sum() == pytest.approx(row["sum"], abs=1e-3)


@pytest.mark.parametrize(
    "file", ["homewizard.csv", "fluvius.csv", "ameren.csv", "nem12.csv", "dsmr.csv", "ha_power.csv"]
)
def test_the_settings_that_inspect_prints_give_the_same_reading(cli, tmp_path, file):
    given = [f"data.{key}={value}" for key, value in settings_of(file).items()]
    printed = cli("inspect", f"data.path={AWKWARD / file}", *given, "out=a")[1]
    assert cli("inspect", *shlex.split(printed.partition("To pin this reading:\n")[2].splitlines()[0]), "out=b")[0] == 0
    assert (tmp_path / "a/data.csv").read_text() == (tmp_path / "b/data.csv").read_text()


BESIDE_THE_LOAD = {
    "ids": {"Mittari": 6430012345, "Sarja": np.where(np.arange(len(LOAD)) < 99, 40001, 40777)},
    "a row number": {"Rivi": np.arange(len(LOAD))},
    "a constant and an empty column": {"Kerroin": 1.5, "Huom": np.nan},
    "gas": {"Gas": NOISE},
    "gas by its unit": {"Kaasu (m³)": NOISE},
    "reactive energy": {"Loisenergia kVArh": NOISE},
    "cost": {"Hinta (€)": NOISE},
    "export": {"Grid feed-in": NOISE},
    "export by its values": {"Myynti": SUN * NOISE},
    "no export": {"Myynti": 0},
    "its register": {"Lukema": 900 + LOAD.cumsum().shift(fill_value=0)},
    "its daily sums": {"Vuorokausi": LOAD.resample("D").sum()},
    "the same in another unit": {"Teho (W)": LOAD * 1000},
}


@pytest.mark.parametrize("kind", BESIDE_THE_LOAD)
def test_only_load_is_load(read, kind):
    table = pd.DataFrame({"Osto": LOAD, **BESIDE_THE_LOAD[kind]})
    load = read(table.to_csv(index_label="Aika"))
    assert load.series == ("Osto",) and any("Left out" in note for note in load.notes)
    assert_one(load)


def channels(layout, **columns):
    table = pd.DataFrame(columns).rename_axis(index="time", columns="Kanava")
    if layout == "wide":
        return table
    long = table.stack().dropna().rename("Arvo").reset_index()
    return long if layout == "long" else pd.concat([long.assign(Mittari=number) for number in (640001, 640002)])


@pytest.mark.parametrize("layout", ["wide", "long", "two meters"])
@pytest.mark.parametrize("idle", [0, np.nan])
@pytest.mark.parametrize("names", [("Import T1", "Import T2", "Export T1"), ("Päivä", "Yö", "Myynti")])
def test_tariffs_are_one_load_and_export_can_be_asked_for(layout, idle, names):
    table = channels(layout, **dict(zip(names, (LOAD.where(BY_DAY, idle), LOAD.mask(BY_DAY, idle), SUN), strict=True)))
    load, export = koopcast.read(table), koopcast.read(table, target=names[2])
    assert load.series == ("640001", "640002") if layout == "two meters" else len(load.series) == 1
    assert np.allclose(load.values, LOAD) and np.allclose(export.values, SUN) and len(export.series) == len(load.series)


def test_constants_that_are_no_load_stay_out_of_a_panel():
    table = channels("wide", north=LOAD, south=NOISE, Multiplier=1, Mittari=640001)
    assert koopcast.read(table).series == ("north", "south")
    assert koopcast.read(channels("wide", Päivä=LOAD * BY_DAY, Yö=LOAD * ~BY_DAY, Kerroin=1)).series == ("load",)


def test_a_word_for_export_adds_up_its_registers():
    load = koopcast.read(AWKWARD / "homewizard.csv", target="export")
    table = pd.read_csv(AWKWARD / "homewizard.csv").filter(like="Export").sum(axis=1)
    assert np.allclose(load.values, [np.diff(table)])


def test_listed_tariffs_stay_apart():
    table = channels("wide", T1=LOAD * BY_DAY, T2=LOAD * ~BY_DAY)
    assert koopcast.read(table, target=["T1", "T2"]).series == ("T1", "T2")


@pytest.mark.parametrize(
    "columns",
    [
        {"T1": LOAD, "T2": LOAD + NOISE},
        {"north": LOAD, "south": 2 * LOAD, "twin": LOAD, "spare": 0, "beacon": 0.2},
        {"Gas Works": LOAD, "Water Lane": NOISE, "Export Terminal": LOAD * NOISE},
        {"m1": LOAD, "m2": 5.0},
        {"shop": LOAD * BY_DAY, "depot": LOAD},
        {"car": 7.0 * (NOISE > 0.58), "van": 11.0 * (NOISE < 0.22)},
        {"old": LOAD[:200], "new": LOAD[150:]},
    ],
    ids=lambda columns: " ".join(columns),
)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_panel_of_loads_keeps_them_all(columns, layout):
    assert set(koopcast.read(channels(layout, **columns)).series) == set(columns)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("target", [None, "Myynti"])
def test_a_few_new_rows_are_read_as_the_fits_were(layout, target):
    table = channels(layout, Päivä=LOAD.where(BY_DAY), Yö=LOAD.mask(BY_DAY), Myynti=SUN)
    is_new = (table.index if layout == "wide" else table["time"]) >= LOAD.index[-2]
    model = koopcast.Forecaster("seasonal_naive", horizon="7d", overrides=QUICK)
    forecast = model.fit(koopcast.read(table[~is_new], target=target)).update(table[is_new]).predict()
    assert len(forecast.series) == 1 and forecast.timestamps[0] == LOAD.index[-1] + pd.Timedelta("1h")
    assert np.allclose(forecast.point[0, -2:], (SUN if target else LOAD)[-2:], atol=0.1)


def rows(form):
    return "".join(form.format(t=stamp, e=stamp + pd.Timedelta("1h"), v=value) + "\n" for stamp, value in LOAD.items())


LAYOUTS = {
    "dates in the account block": "Name,A\n2021-01-14,first day\n2021-01-29,last day\n\ntime,load\n" + rows("{t},{v}"),
    "a wide account block": "a,b,c,d,e,f\n1,2021-01-14,3,4,5,6\ntime,load\n" + rows("{t},{v}"),
    "until, then from": "Loppu;Alku;kulutus\n" + rows("{e};{t};{v:.4f}"),
    "pairs of date and time": "Van (datum),Van (tijd),Tot (datum),Tot (tijd),load\n"
    + rows("{t:%F},{t:%R},{e:%F},{e:%R},{v}"),
    "times, the end first": "Date,Loppu,Alku,load\n" + rows("{t:%F},{e:%R},{t:%R},{v}"),
    "letters for the date": "YYYY,MM,DD,hh,mm,load\n" + rows("{t:%Y,%m,%d,%H,%M},{v}"),
    "ends, says the block": "Values are hour ending\ntime,load\n" + rows("{e},{v}"),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_layouts(read, kind):
    assert_one(read(LAYOUTS[kind]))


@pytest.mark.parametrize(
    ("line", "hours"),
    [
        ("Time zone,UTC", 0),
        ("Zeitzone: Europe/Berlin", -1),
        ("All times are in Pacific Time", 8),
        ("Timezone,UTC+05:30", -5.5),
        ("Time created,2021-02-01 12:00 UTC", 6),
    ],
)
def test_the_block_may_name_the_clock(read, line, hours):
    load = read(f"{line}\n\ntime,load\n" + rows("{t},{v}"), timezone="America/Chicago")
    assert load.start == LOAD.index[0].tz_localize("UTC") + pd.Timedelta(hours=hours)


def test_consumers_in_rows_of_days(read):
    days = LOAD.groupby(LOAD.index.date)
    body = "".join(f"{who},{day}," + ",".join(map(str, own)) + ",9\n" for who in (1, 2) for day, own in days)
    load = read("Consumer ID,date," + ",".join(f"h{hour}" for hour in range(1, 25)) + ",Sum\n" + body)
    assert load.series == ("1", "2") and np.allclose(load.values, LOAD)


@pytest.mark.parametrize("extra", ["2*", "HE2 DST", "2B"])
def test_the_repeated_hour_in_an_extra_column(read, extra):
    load = load_frame(days=4, start="2021-11-05", zone="America/New_York")["s0"].round(2)[:73]
    is_second = np.array([stamp.fold for stamp in load.index], dtype=bool)
    body = "".join(
        f"{day}," + ",".join(map(str, own)) + f",{load[is_second].iloc[0] * (day.day == 7)}\n"
        for day, own in load[~is_second].groupby(load.index[~is_second].date)
    )
    found = read(
        "date," + ",".join(f"HE{hour}" for hour in range(1, 25)) + f",{extra}\n" + body, timezone="America/New_York"
    )
    assert list(found.timestamps) == list(load.index) and np.array_equal(found.values[0], load)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("day", "labels"),
    [
        ("2021-11-07", [1, 1, *range(2, 25)]),
        ("2021-11-07", [1, 2, 3, *range(3, 25)]),
        ("2021-03-14", [1, *range(3, 25)]),
    ],
)
def test_a_clock_change_under_the_wrong_number(read, day, labels, order):
    load = load_frame(days=4, start=str(pd.Timestamp(day) - pd.Timedelta("1D")), zone="America/New_York")["s0"].round(2)
    hours = pd.Series(load.index.hour + 1, load.index, dtype=int)
    hours[day] = labels
    body = [f"{stamp:%F},{hours[stamp]},{value}\n" for stamp, value in load.items()]
    found = read("date,hour,load\n" + "".join(body[::order]), timezone="America/New_York")
    assert list(found.timestamps) == list(load.index) and np.array_equal(found.values[0], load)


@pytest.mark.parametrize("other", ["ZÜRICH", unicodedata.normalize("NFD", "Zürich")])
def test_ids_that_are_spelled_in_two_ways(other):
    long = LOAD.to_frame("load").assign(series=np.where(BY_DAY, other, "Zürich"))
    load = koopcast.read(long)
    assert load.series == ("Zürich",) and any("were joined" in note for note in load.notes)
    assert_one(load)
    both = koopcast.read(pd.concat([long.assign(series="Zürich"), long.assign(series=other, load=NOISE)]))
    assert len(both.series) == 2 and any("look alike" in note for note in both.notes)
    model = koopcast.Forecaster("seasonal_naive", horizon="1d", overrides=QUICK).fit(long[:-24])
    with pytest.warns(KoopcastWarning, match="taken for the model's"):
        assert model.update(long[-24:].assign(series=other)).predict().series == ("Zürich",)


@pytest.mark.parametrize("convert", [pa.table, polars.from_pandas, lambda table: polars.from_pandas(table).lazy()])
def test_polars_and_arrow_tables(convert):
    table = LOAD.tz_localize("Europe/Oslo").reset_index().assign(series="a")
    load = koopcast.read(convert(table), metadata=convert(pd.DataFrame({"series": ["a"], "country": ["NO"]})))
    assert load.series == ("a",) and np.array_equal(load.values[0], LOAD) and load.start == table["timestamp"][0]
    assert koopcast.Forecaster("seasonal_naive", horizon="1d").fit(convert(table)).predict().series == ("a",)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ((AWKWARD / "elia_biff2.xls").read_bytes(), "Excel 4 or earlier.*save it as xlsx"),
        (b"%PDF-1.7\n\xe2\xe3", "a PDF"),
        (b"7z\xbc\xaf\x27\x1c", "archive"),
        ("<!DOCTYPE html><html><body>Log in</body></html>", "log-in"),
        ('<?xml version="1.0"?><Prices/>', "XML, but neither"),
        (b"GRIB\x00\x00\x02", "GRIB"),
        ("100,NEM13,202101010000,A,B\n250,123\n900\n", "NEM13"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_named(read, content, kind):
    with pytest.raises(KoopcastError, match=kind):
        read(content)


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize(
    "names",
    [
        ("M1", "M2", "M3"),
        ("Building (A)", "Building (B)", "50Hz"),
        ("Power (A) kW", "Power (B) kW", "Power (C) kW"),
        ("Office", "Production", "Warehouse"),
        ("Electric Depot", "Water Works", "Town Hall"),
        ("Pump (1)", "Pump (2)", "Var"),
    ],
)
def test_a_panel_keeps_loads_whose_names_sound_like_something_else(layout, names):
    table = channels(layout, **{name: LOAD + at * NOISE / 500 for at, name in enumerate(names)})
    assert koopcast.read(table).series == names


def test_a_panel_keeps_loads_that_follow_the_sun_or_take_turns():
    canteen = koopcast.read(channels("wide", office=LOAD, lab=NOISE, canteen=SUN))
    assert len(canteen.series) == 3 and any("follow(s) the sun" in note for note in canteen.notes)
    assert len(koopcast.read(channels("wide", shop=9 * LOAD * BY_DAY, lamps=NOISE * ~BY_DAY)).series) == 2


@pytest.mark.parametrize(
    "columns",
    [
        {"kWh": LOAD, "kVAh": LOAD + NOISE, "Estimated": (NOISE > 0.5) * 1, "Max kW": LOAD + NOISE},
        {"Import (kWh)": LOAD, "Export (kWh)": NOISE, "Net (kWh)": LOAD - NOISE},
        {"Day (kWh)": LOAD * BY_DAY, "Night (kWh)": LOAD * ~BY_DAY, "Total (kWh)": LOAD},
        {"A+ (kWh)": LOAD, "A- (kWh)": NOISE},
        {"Bezug / kWh": LOAD, "Preis ct/kWh": NOISE},
    ],
    ids=lambda columns: list(columns)[-1],
)
def test_a_meter_gives_one_load(columns):
    assert_one(koopcast.read(channels("wide", **columns)))


def test_sensors_with_stamps_of_their_own_stay_apart():
    seconds = np.random.default_rng(0).permutation(86400 * 2)[:2000]
    table = pd.DataFrame({"entity_id": np.repeat(["house", "fridge"], 1000), "state": np.repeat([900, 40], 1000)})
    table["last_changed"] = pd.Timestamp("2021-01-14") + pd.to_timedelta(seconds, "s")
    load = koopcast.read(table.sort_values("last_changed"), resample="1h")
    assert dict(zip(load.series, np.nanmean(load.values, axis=1).round(), strict=True)) == {"house": 900, "fridge": 40}


def test_a_stamp_of_the_record_is_not_the_time(read):
    rows = (f"{at:%Y-%m-%d,%H:%M},{at + pd.Timedelta('26h')},{value}" for at, value in LOAD.items())
    assert_one(read("Date,Time,Last updated,kWh\n" + "\n".join(rows)))


def test_the_time_cannot_be_the_series():
    with pytest.raises(KoopcastError, match="holds the time or the readings"):
        koopcast.read(LOAD.reset_index().assign(note="x"), series="timestamp")


def test_an_update_may_have_one_row_for_each_meter():
    table = channels("long", north=LOAD, south=NOISE).sort_values("time")
    forecaster = koopcast.Forecaster("seasonal_naive", horizon="1d", overrides=QUICK).fit(table[:-4])
    assert forecaster.update(table[-4:-2]).predict().timestamps[0] == LOAD.index[-1]
