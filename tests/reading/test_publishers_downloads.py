"""Formats, separators and encodings of today's downloads, and columns or rows in them that are not load."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError

MORE = Path(__file__).parent / "awkward/more"
LOAD = load_frame(days=4)["s0"].round(1).rename_axis("time").rename("load")
TIMES = LOAD.index.strftime("%Y-%m-%dT%H:%M:%SZ").tolist()
RECORDS = [{"time": time, "load": value} for time, value in zip(TIMES, LOAD, strict=True)]


@pytest.mark.parametrize(
    ("file", "keys", "series", "unit", "first", "count", "mean"),
    [
        ("bar_in_a_cell.csv", {}, 1, "MW", "2025-03-26T23:00Z", 191, 6761.7726),
        ("tariffs_and_temperature.xlsx", {"stamp": "end"}, 1, None, "2025-05-04T22:00Z", 768, 0.1928),
        ("remark_in_header.xlsx", {}, 2, None, "2025-11-09T23:00Z", 336, 622.8676),
        ("gas_rows.csv", {}, 1, None, "2025-05-04T22:00Z", 120, 0.6066),
        ("gas_rows.csv", {"series": "Type"}, 1, None, "2025-05-04T22:00Z", 120, 0.6066),
        ("gas_rows.csv", {"series": "EAN"}, 1, None, "2025-05-04T22:00Z", 120, 0.6066),
        ("shift_jis.csv", {}, 1, "MW", "2025-04-06T22:00Z", 144, 5987.2639),
        ("camel_kwh.csv", {}, 1, "kWh", "2025-05-04T22:00Z", 72, 0.4001),
        ("records.json", {"timezone": "UTC", "stamp": "end"}, 1, "MWh", "2025-05-05T00:00Z", 48, 4967.0833),
        ("wrapped.json", {}, 1, None, "2025-05-04T22:00Z", 48, 4967.0833),
        ("points.xml", {}, 1, "MW", "2025-05-05T00:00Z", 48, 4967.0833),
        ("register_falling.csv", {}, 1, "Wh", "2025-04-30T22:00Z", 503, -764.3419),
        ("register_blip.csv", {}, 1, "kWh", "2025-04-30T22:00Z", 501, 0.7648),
    ],
)
def test_look_alikes_of_real_downloads(file, keys, series, unit, first, count, mean):
    load = koopcast.read(MORE / file, **{"timezone": "Europe/Berlin"} | keys)
    assert (len(load.series), load.unit, load.start) == (series, unit, pd.Timestamp(first))
    assert (np.isfinite(load.values).sum(), round(np.nanmean(load.values), 4)) == (count, mean)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("inverter_log_ohms.csv", r"No column of inverter_log_ohms.csv holds a load.*\[Ohm\]"),
        ("stacked_blocks.csv", "stacked_blocks.csv holds 3 tables, one under another"),
        ("weather_fixed_width.gz", "weather_fixed_width.gz .* fixed-width text"),
    ],
)
@pytest.mark.parametrize("resample", [None, "1h"])
def test_refusals_say_what_the_file_is(file, words, resample):
    with pytest.raises(KoopcastError, match=words):
        koopcast.read(MORE / file, timezone="UTC", resample=resample)


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(map(json.dumps, RECORDS)),
        json.dumps({"count": 96, "links": [{"rel": "self"}], "result": {"records": RECORDS}}),
        json.dumps({"time": TIMES, "load": LOAD.tolist()}),
        json.dumps({"columns": ["time", "load"], "data": [list(one.values()) for one in RECORDS]}),
        json.dumps([{"period": {"start": one["time"]}, "load": {"value": one["load"]}} for one in RECORDS]),
        json.dumps([RECORDS]),
        json.dumps({"days": {TIMES[day]: RECORDS[day : day + 24] for day in range(0, 96, 24)}}),
        json.dumps({"forecast": [one | {"load": 1} for one in RECORDS], "actual": RECORDS}),
        json.dumps({"times": TIMES, "types": [{"name": "Load", "data": LOAD.tolist()}]}),
        *(LOAD.to_frame().to_json(orient=way, date_format="iso") for way in ("columns", "split")),
        LOAD.reset_index().to_json(date_format="iso"),
        f"callback({json.dumps(RECORDS)});",
        '"time","area|code","load"\n' + "".join(f'"{one["time"]}","BZN|FR","{one["load"]}"\n' for one in RECORDS),
        "time,tags,load\n" + "".join(f"{one['time']},a;b,{one['load']}\n" for one in RECORDS),
        "Report, January\ntime;load (kW, mean)\n"
        + "".join(f"{one['time']};{one['load']}\n".replace(".", ",") for one in RECORDS),
    ],
    ids=range(16),
)
def test_shapes_of_json_and_separators_inside_cells(read, text):
    load = read(text)
    assert load.start == LOAD.index[0] and np.array_equal(load.values, [LOAD])


def test_json_with_a_list_for_each_meter_and_a_unit_above_them(read):
    values = [{"at": time, "value": value} for time, value in zip(TIMES, LOAD, strict=True)]
    load = read(json.dumps({"unit": "kWh", "meters": [{"id": name, "values": values} for name in ("north", "south")]}))
    assert (load.series, load.unit) == (("north", "south"), "kWh") and np.array_equal(load.values, [LOAD, LOAD])


@pytest.mark.parametrize(
    ("text", "words"), [(json.dumps(RECORDS)[:-30], "as JSON.*cut short"), ('{"error": "no key"}', "JSON.*no key")]
)
def test_bad_json(read, text, words):
    with pytest.raises(KoopcastError, match=words):
        read(text)


def entsoe(*periods, kind="A65"):
    series = "".join(
        "<TimeSeries><outBiddingZone_Domain.mRID>10YFR</outBiddingZone_Domain.mRID><curveType>A03</curveType>"
        f"<quantity_Measure_Unit.name>MAW</quantity_Measure_Unit.name><Period><timeInterval><start>{start}</start>"
        f"<end>{end}</end></timeInterval><resolution>{step}</resolution>"
        + "".join(f"<Point><position>{at}</position><quantity>{one}</quantity></Point>" for at, one in points.items())
        + "</Period></TimeSeries>"
        for start, end, step, points in periods
    )
    return f'<GL_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-6"><type>{kind}</type>{series}</GL_MarketDocument>'


def test_entsoe_fills_omitted_repeats_and_changes_step(read):
    hours, quarters = {1 + at: 50 + at % 5 for at in range(24) if at != 3}, {1 + at: 50 + at % 7 for at in range(96)}
    days = "2025-01-01T00:00Z", "2025-01-02T00:00Z", "2025-01-03T00:00Z"
    load = read(entsoe((*days[:2], "PT60M", hours), (*days[1:], "PT15M", quarters)))
    expected = [*np.repeat([hours.get(at, 52) for at in range(1, 25)], 4), *quarters.values()]
    assert (load.series, load.unit, load.values[0].tolist()) == (("10YFR",), "MW", expected)
    with pytest.raises(KoopcastError, match="type A44, which does not hold load"):
        read(entsoe((*days[:2], "PT60M", hours), kind="A44"))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [("cp932", "日時,使用電力量"), ("gbk", "时间,负荷"), ("euc_kr", "일시,전력사용량"), ("cp1252", "Zeit,Größe")],
)
def test_legacy_encodings(read, encoding, header):
    load = read(f"{header}\n{LOAD.to_csv(header=False)}".encode(encoding))
    assert load.series == (header.split(",")[1],) and any("data.encoding" in note for note in load.notes)


def test_an_error_that_quotes_garbled_names_points_to_the_encoding(read):
    with pytest.raises(KoopcastError, match=r"data\.encoding"):
        read(f"czas,obciążenie\n{LOAD.to_csv(header=False)}".encode("cp1250"), target="obciążenie")


def test_a_temperature_is_left_out_beside_a_meter_but_a_smooth_load_stays_in_a_panel():
    random = np.random.default_rng(0)
    outdoors = 9 + 5 * np.cos((LOAD.index.hour - 15) * np.pi / 12)
    table = pd.DataFrame(
        {"import peak": random.random(96), "import sauna": random.random(96), "ute": outdoors}, LOAD.index
    )
    assert koopcast.read(table).series == ("import peak", "import sauna")
    assert len(koopcast.read(table.set_axis(["north", "south", "east"], axis=1)).series) == 3


def test_a_large_forecast_is_not_taken_for_a_spreadsheets_days(read):
    table = pd.DataFrame({"Actual Load (MW)": LOAD + 50_000, "Day-ahead Load Forecast (MW)": LOAD + 50_000.25})
    assert read(table.to_csv()).series == ("Actual Load (MW)",)


def test_digits_that_spell_times_need_no_header(read):
    load = read("station,reference,load\n" + "".join(f"7,{time:%Y%m%d%H},{one}\n" for time, one in LOAD.items()))
    assert np.array_equal(load.values, [LOAD])


def test_an_empty_load_is_not_replaced_by_another_column():
    with pytest.raises(KoopcastError, match=r"'Kulutus \(kWh\)' .* is empty"):
        koopcast.read(pd.DataFrame({"Kulutus (kWh)": np.nan, "Ulkoilma": LOAD}))


def test_a_column_that_describes_the_heating_leaves_out_no_building():
    tables = (
        LOAD.rename("electricity (kWh)").reset_index().assign(id=name, fuel=name) for name in ("Gas", "Electricity")
    )
    assert len(koopcast.read(pd.concat(tables), series="id").series) == 2


@pytest.mark.parametrize(("factor", "shift", "count"), [(1.1, 0, 1), (3, 0, 2), (1, 12, 2)])
def test_meters_that_follow_one_another_are_one_load_only_if_they_are_alike(factor, shift, count):
    times = pd.date_range("2024-01-01", periods=480, freq="h")
    is_later = np.arange(480) >= 240
    values = (2 + np.sin((times.hour + shift * is_later) * np.pi / 12)) * np.where(is_later, factor, 1)
    load = koopcast.read(pd.DataFrame({"time": times, "meter_id": np.where(is_later, "B7", "A1"), "kW": values}))
    assert len(load.series) == count and np.allclose(np.nansum(load.values, axis=0), values)
    assert any("meter was replaced" in note for note in load.notes) == (count == 1)


def test_a_falling_register_loses_no_interval_in_an_update():
    register = -1e6 - load_frame(days=30)["s0"].cumsum().rename("Wh")
    model = koopcast.Forecaster("seasonal_naive", horizon="7d")
    with pytest.warns(UserWarning, match="only falls"):
        model.fit(register[:-48].to_frame())
    forecast = model.update(register[-48:].to_frame()).predict().to_frame()
    assert np.allclose(forecast["forecast"], register.diff()[-168:], rtol=0.15)
