"""The clock of the weather's stamps, and what else weather services do that a load's publisher does not."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from jobs import TEMPERATURE, ZONE, SmallJob, issue

import koopcast
from koopcast import KoopcastError
from koopcast.compat.readers import covariate_reader_for, reader_for
from koopcast.data.sun import clear_sky, sine_of_elevation
from koopcast.reading.for_model import settings_for_model
from koopcast.reading.read import read_remembering

MORE = Path(__file__).parent / "awkward/more"
PLACES = {"Europe/Berlin": (13.4, 52.5, "Etc/GMT-1"), "America/Denver": (-105, 39.7, "Etc/GMT+7")}


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield


def true_weather(zone, start, days):
    times, (longitude, latitude, _) = pd.date_range(start, periods=24 * days, freq="h", tz="UTC"), PLACES[zone]
    noise = np.random.default_rng(0).normal(0, 0.2, len(times)).cumsum()
    temperature = 10 + 5 * np.cos((times.hour + longitude / 15 - 15) * np.pi / 12) + noise
    sun = clear_sky(sine_of_elevation(times.as_unit("s").asi8, longitude, latitude))
    return pd.DataFrame({"temperature": temperature.round(2), "irradiance": sun.round()}, times)


def stamped(weather, zone, clock, header="time"):
    clock = {"local": zone, "standard": PLACES[zone][2], "UTC": "UTC"}[clock]
    return weather.tz_convert(clock).tz_localize(None).rename_axis(header)


def read_with(table, truth, zone, **keys):
    return koopcast.read(
        pd.Series(1.0, truth.index), timezone=zone, weather=table, **{"covariates": "temperature"} | keys
    )


def observed(load, name="temperature"):
    record = next(record for (_, variable), record in load.weather.records.items() if variable == name).observed
    return pd.Series(record.values, pd.to_datetime(record.starts, unit="s", utc=True))


def is_right(load, truth):
    return np.allclose(observed(load).reindex(truth.index), truth["temperature"])


@pytest.mark.parametrize("clock", ["local", "standard", "UTC"])
@pytest.mark.parametrize(
    ("zone", "start", "days", "columns"),
    [
        ("America/Denver", "2024-02-15", 50, ["temperature"]),
        ("America/Denver", "2024-09-20", 80, ["temperature", "irradiance"]),
    ],
)
def test_the_values_show_the_clock(zone, start, days, columns, clock):
    truth = true_weather(zone, start, days)
    table = stamped(truth[columns], zone, clock)
    assert is_right(read_with(table, truth, zone), truth)


def test_the_sun_shows_local_time_where_the_repeated_hour_was_dropped():
    truth = true_weather(zone := "America/Denver", "2024-09-20", 80)
    table = stamped(truth, zone, "local")
    assert read_with(table[~table.index.duplicated()], truth, zone).read_settings["usual_weather_clock"] == zone


def test_local_time_is_not_remembered_from_winter_alone():
    truth = true_weather(zone := "America/Denver", "2024-01-01", 30)
    assert "usual_weather_clock" not in read_with(stamped(truth, zone, "standard"), truth, zone).read_settings


def test_a_clock_that_cannot_be_settled_is_warned_of_and_the_key_moves_only_the_weather(tmp_path):
    truth = true_weather(zone := "Europe/Berlin", "2024-06-01", 9)
    stamped(truth, zone, "standard").to_csv(file := tmp_path / "station.csv")
    with pytest.warns(UserWarning, match=r"station\.csv does not say.*UTC\+01:00.*data\.weather_clock"):
        read_with(file, truth, zone)
    load = read_with(file, truth, zone, weather_clock="UTC+1")
    assert is_right(load, truth) and load.start == truth.index[0]


def test_a_stated_clock_is_kept_with_a_warning_if_the_values_contradict_it():
    truth = true_weather(zone := "America/Denver", "2024-06-01", 20)
    with pytest.warns(UserWarning, match="read in UTC, but its values suit"):
        load = read_with(stamped(truth, zone, "local", "time (UTC)"), truth, zone)
    assert observed(load).index[0] == truth.index[0] - pd.Timedelta("6h")


@pytest.mark.parametrize(
    ("above", "header", "clock"),
    [
        ("", "time (UTC+1)", "standard"),
        ("", "Date/Time (LST)", "standard"),
        ("", "time (UTC)", "UTC"),
        ("", "local time", "local"),
        ("Source,Time Zone\nmodel,1\n", "time", "standard"),
    ],
)
def test_a_header_states_the_clock_whatever_the_loads_clock(tmp_path, above, header, clock):
    truth = true_weather(zone := "Europe/Berlin", "2024-06-01", 9)
    (file := tmp_path / "weather.csv").write_text(above + stamped(truth, zone, clock, header).to_csv())
    assert is_right(read_with(file, truth, zone, clock="UTC+3"), truth)


def test_a_job_remembers_the_clock_for_files_too_short_to_show_it(tmp_path):
    job = SmallJob(tmp_path, data={"weather": "weather.csv", "covariates": ["temperature"]})
    # The first file has an hour that the zone skips.
    spring = pd.Series(5.0, pd.date_range("2020-03-28", periods=72, freq="h", tz="UTC"))
    for morning, earlier in enumerate([[spring], []]):
        recent = TEMPERATURE[issue(morning) - pd.Timedelta(days=2 if morning else 99) : issue(morning + 3)]
        weather = pd.concat([*earlier, recent.tz_convert("UTC")]).tz_localize(None).rename("temperature")
        weather.rename_axis("valid_time" if earlier else "time").to_csv(tmp_path / "weather.csv")
        job.morning(morning)
    stored = job.table("weather_observed").set_index("timestamp")["value"].tz_convert(ZONE)[issue(0) :]
    assert len(stored) >= 24 and np.allclose(stored, TEMPERATURE[stored.index])


def test_a_released_model_keeps_its_reading_of_the_weather_and_says_so():
    truth = true_weather(zone := "America/Denver", "2024-01-01", 20)
    given = {"timezone": zone, "covariates": ["temperature"], "weather": stamped(truth, zone, "UTC")}
    load, remembered = (
        pd.Series(1.0, truth.index),
        settings_for_model({}, 3600, ["load"], ["temperature"], ["temperature"]),
    )
    for read in (
        lambda version: reader_for(version)(lambda keys: read_remembering(load, given, keys), remembered, ["load"]),
        lambda version: reader_for(version)(lambda _: koopcast.read(load, **given), remembered, ["load"]),
        lambda version: covariate_reader_for(version)(koopcast.read(load, **given), remembered | given),
    ):
        assert is_right(read(3), truth)
        with pytest.warns(UserWarning, match="earlier koopcast's reading"):
            assert observed(read(2)).index[0] == truth.index[0] + pd.Timedelta("7h")


@pytest.mark.parametrize(
    ("file", "series", "unit"),
    [("camel_kwh.csv", ["consumptionKWh"], "Wh"), ("register_falling.csv", ["active_energy (Wh)"], "Wh")],
)
def test_a_released_model_keeps_its_reading_of_the_load(file, series, unit):
    warnings.filterwarnings("ignore", "This model learned")
    remembered = settings_for_model({"usual_unit": unit, "usual_measure": "energy"}, 3600, series, [], [])
    load = reader_for(2)(lambda keys: read_remembering(MORE / file, {}, keys), remembered, series)
    assert (load.unit, load.measure) == (unit, "energy")


@pytest.mark.parametrize(
    ("file", "zone", "name", "value"),
    [
        ("weather_lst.csv", "America/Toronto", "temperature", 7.7),
        ("weather_two_stations.csv", "Europe/Oslo", "Lufttemperatur", 7.7),
        ("weather_mess_datum.txt", "Europe/Berlin", "temperature", 7.7),
        ("weather_valid_time.csv", "Europe/Berlin", "t2m", 280.85),
        ("weather_accumulated.csv", "Europe/Berlin", "irradiance", 2265248),
        ("weather_building.epw", "Europe/Amsterdam", "temperature", 7.7),
    ],
)
def test_look_alikes_of_weather_services_files(file, zone, name, value):
    load = read_with(MORE / file, true_weather("Europe/Berlin", "2025-06-02", 5), zone, covariates=name)
    assert observed(load, name)["2025-06-05T08:00Z"] == pytest.approx(value)


def test_a_real_two_o_clock_is_kept_and_odd_stamps_and_double_reports_are_read():
    warnings.filterwarnings("ignore", ".*does not say which clock")
    days = true_weather("Europe/Berlin", "2025-03-20", 5)
    spring = observed(read_with(MORE / "weather_standard_time_smooth.csv", days, "America/Denver"))
    assert len(spring) == 744 and spring["2025-03-22T08:00Z"] == pytest.approx(8.3)
    colons = read_with(MORE / "weather_colon_stamps.csv", days, "UTC")
    assert observed(colons).index[0] == pd.Timestamp("2025-06-01T00:10Z")
    assert len(observed(read_with(MORE / "weather_two_reports.csv", days, "America/New_York"))) == 193


def test_flagged_cells_are_gaps(tmp_path):
    truth = true_weather("Europe/Berlin", "2024-06-01", 5)
    flagged = truth["temperature"].astype(str).mask(np.arange(120) == 5, "M").mask(np.arange(120) == 9, "36s")
    flagged.rename_axis("time").to_csv(file := tmp_path / "weather.csv")
    assert observed(read_with(file, truth, "UTC")).index.equals(truth.index.delete([5, 9]))


def test_stations_under_any_header_and_two_records_with_none():
    truth = true_weather("Europe/Berlin", "2024-06-01", 5)[["temperature"]].rename_axis("time")
    table = pd.concat([truth.assign(STN=260), (truth + 1).assign(STN=380)])
    assert read_with(table, truth, "UTC").weather.stations == ("260", "380")
    assert read_with(table[:125], truth, "UTC").weather.stations == ("260", "380")
    renamed = table.rename(columns={"STN": "code"})
    assert read_with(renamed, truth, "UTC", weather_station="code").weather.stations == ("260", "380")
    with pytest.raises(KoopcastError, match=r"for 2024-06-01 00:00.*rows 1 and 121.*data\.weather_station"):
        read_with(renamed, truth, "UTC")
    with pytest.raises(KoopcastError, match=r"data\.weather_station: .* no column 'site'"):
        read_with(table, truth, "UTC", weather_station="site")


@pytest.mark.parametrize("by", ["day", "forecast"])
def test_running_sums_of_rain_are_taken_apart_and_plain_rain_is_not(by):
    times = pd.date_range("2024-06-01 01:00", periods=240, freq="h", tz="UTC", name="time")
    rain = pd.Series(np.random.default_rng(0).exponential(1, 240).round(1), times, name="rain").where(
        lambda one: one > 1, 0
    )
    summed = rain.groupby(np.arange(240) // (24 if by == "day" else 240)).cumsum()
    with warnings.catch_warnings(action="ignore"):
        gains, plain = (observed(read_with(one, rain, "UTC", covariates="rain"), "rain") for one in (summed, rain))
    assert np.allclose(gains, rain[1:], atol=1e-5) and gains.index[0] == times[0] and np.allclose(plain, rain)
