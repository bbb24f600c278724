"""Weather from its own files: at any step, in any zone, and in Open-Meteo's layouts."""

import json

import numpy as np
import pandas as pd
import pytest
from synthetic import load_frame, weather_and_load

import koopcast
from koopcast import KoopcastError
from koopcast.data import sun
from koopcast.data.steps import Steps
from koopcast.data.timed_values import TimedValues

ZONE = "America/Los_Angeles"
LOAD = load_frame(days=21, step="30min", start="2024-03-01", zone=ZONE)
HOURS = pd.date_range("2024-03-01", periods=24 * 25, freq="h", tz="UTC", name="time")


def ramp(times):
    """Hours from the first, which any right alignment gives back exactly."""
    return np.asarray((times - HOURS[0]) / pd.Timedelta("1h"))


def covariate(name="temperature", load=LOAD, **settings):
    table = koopcast.read(load, covariates=[name], **settings).to_frame()
    return table.set_index("timestamp")[name]


def open_meteo_csv(frame, offset=0):
    stamps = (frame.index + pd.Timedelta(seconds=offset)).strftime("%Y-%m-%dT%H:%M")
    head = (
        f"latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n34,-118,90,{offset},X,X\n\n"
    )
    return head + frame.set_axis(stamps.rename("time")).to_csv() + "\ntime,temperature_2m_max (\u00b0C)\n2024-03-01,9\n"


@pytest.mark.parametrize("key", ["weather", "future"])
@pytest.mark.parametrize(
    "form", ["frame", "3h", "blanks", "utc header", "local", "csv", "csv offset", "json", "folder"]
)
def test_instants_land_on_their_own_steps(form, key, tmp_path):
    frame, path = pd.DataFrame({"temperature_2m (\u00b0C)": ramp(HOURS)}, HOURS), tmp_path / "weather.csv"
    answer = {
        "utc_offset_seconds": 3600,
        "hourly": {"time": list((HOURS + pd.Timedelta("1h")).strftime("%Y-%m-%dT%H:%M"))},
    }
    answer["hourly"]["temperature_2m"] = ramp(HOURS).tolist()
    texts = {
        "3h": frame.iloc[::3].to_csv(),
        "blanks": frame.mask(frame % 50 > 45).mask(frame == 99, -9999).to_csv(),
        "utc header": frame.tz_localize(None).rename_axis("time (UTC)").to_csv(),
        "local": frame.tz_convert(ZONE).tz_localize(None).to_csv(),
        "csv": open_meteo_csv(frame),
        "csv offset": open_meteo_csv(frame, -28800),
        "json": json.dumps(answer),
        "folder": open_meteo_csv(frame.iloc[:300]),
    }
    path.write_text(texts.get(form, ""))
    (tmp_path / "later.json").write_text(json.dumps(answer))
    load = LOAD.assign(temperature=ramp(LOAD.index)) if key == "future" else LOAD
    found = covariate(load=load, timezone=ZONE, **{key: {"frame": frame, "folder": tmp_path}.get(form, path)})[:1100]
    assert len(found) == 1100 and np.allclose(found, ramp(found.index), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "centre"), [("shortwave_radiation", -0.5), ("irradiance", 0.5), ("shortwave_radiation_instant", 0.25)]
)
def test_a_mean_belongs_to_its_interval(name, centre):
    """A step's value is that of its middle, which is a quarter of an hour in."""
    found = covariate(name, weather=pd.DataFrame({name: ramp(HOURS)}, HOURS))[:1000]
    assert np.allclose(found, ramp(found.index) + 0.25 - centre, atol=1e-3)


@pytest.mark.parametrize(("given", "wanted"), [(3600, 900), (10800, 3600), (600, 3600), (3600, 3600)])
def test_means_keep_their_total_and_their_sign(given, wanted):
    starts = np.arange(0, 4 * 86400, given)
    values = np.random.default_rng(0).normal(size=len(starts)).clip(min=0)
    found = TimedValues(starts, starts + given, values).on(Steps(0, wanted, 4 * 86400 // wanted))
    assert found.min() > -1e-9 and np.allclose(found.reshape(32, -1).mean(axis=1), values.reshape(32, -1).mean(axis=1))


@pytest.mark.parametrize("key", ["weather", "future"])
def test_an_observation_in_the_table_is_never_overwritten(key):
    load = LOAD.assign(temperature=5.0)
    load.iloc[100, 1] = np.nan
    found = covariate(load=load, **{key: pd.DataFrame({"temperature": 6.0}, HOURS)})
    assert set(np.flatnonzero(found[: len(LOAD)] != 5)) == {100} and set(found[len(LOAD) :].dropna()) == {6}


def test_a_future_gives_each_series_its_own_and_holds_a_flag():
    long = load_frame(days=15, series=2).stack().rename_axis(["timestamp", "meter"]).to_frame("load").assign(shift=0)
    times = pd.date_range("2021-01-19", periods=3, freq="3h", tz="UTC")
    future = pd.DataFrame({"timestamp": times.repeat(2), "meter": ["s0", "s1"] * 3, "shift": [0, 1, 1, 0, 0, 0]})
    table = koopcast.read(long, covariates="shift", series="meter", future=future).to_frame()
    assert [list(rows["shift"].iloc[360:]) for _, rows in table.groupby("series")] == [
        [0] * 3 + [1] * 3 + [0] * 3,
        [1] * 3 + [0] * 6,
    ]


@pytest.mark.parametrize("key", ["weather", "future"])
@pytest.mark.parametrize(
    ("name", "change"),
    [("temperature", lambda c: c * 1.8 + 32), ("temperature", lambda c: c + 273.15), ("humidity", lambda c: c / 100)],
)
def test_a_jump_in_units_is_refused_and_a_front_is_not(key, name, change):
    frame = weather_and_load(days=23).rename(columns={"temperature": name})
    past, ahead = frame.iloc[:-48], frame[[name]].iloc[-48:]
    with pytest.raises(KoopcastError, match="Give both in the same unit"):
        koopcast.read(past, covariates=name, **{key: change(ahead)})
    koopcast.read(past, covariates=name, **{key: ahead.sub(np.minimum(3 * np.arange(48), 25), axis=0)})
    with pytest.raises(KoopcastError, match="two units"):
        koopcast.read(
            past.rename(columns={name: f"{name} (C)"}), covariates=f"{name} (C)", **{key: ahead.add_suffix(" [F]")}
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariates": None}, "Name the weather's columns"),
        ({"covariates": "temperatur"}, "Did you mean 'temperature'"),
        ({"weather": pd.DataFrame({"temperature": [1.5, 2.5]}, HOURS[[0, 0]])}, "two values"),
        ({"weather": pd.DataFrame({"temperature": 1.5}, HOURS[::24])}, "at least every six"),
        ({"weather": pd.DataFrame({"temperature": 1.5, "issued": "soon"}, HOURS)}, "time of issue"),
        ({"source": LOAD.tz_localize(None)}, "Set data.timezone"),
        ({"metadata": pd.DataFrame({"series": ["s0"], "station": ["LAS"]})}, "the weather lacks. Did you mean 'LAX'"),
        ({"latitude": 34}, "Set both"),
        ({"latitude": 134, "longitude": 0}, "between -90 and 90"),
    ],
)
def test_weather_that_cannot_be_used_is_refused(settings, message):
    usual = {
        "source": LOAD,
        "covariates": "temperature",
        "weather": pd.DataFrame({"temperature": 1.5, "station": "LAX"}, HOURS),
    }
    with pytest.raises(KoopcastError, match=message):
        koopcast.read(**usual | {"timezone": None if "source" in settings else ZONE} | settings)


def test_the_sun_stands_where_the_almanac_says():
    def degrees(time, longitude, latitude):
        return np.degrees(
            np.arcsin(sun.sine_of_elevation(np.array(pd.Timestamp(time).timestamp()), longitude, latitude))
        )

    assert degrees("2024-06-20T12:02Z", 0, 51.48) == pytest.approx(90 - 51.48 + 23.44, abs=0.05)
    # The example of NREL's solar position algorithm, before refraction.
    assert degrees("2003-10-17T12:30:30-07:00", -105.1786, 39.742476) == pytest.approx(39.872, abs=0.05)


def test_means_follow_a_step_that_grows():
    times = HOURS[:540].append(HOURS[542::3])
    middles = ramp(times) - np.append(1, np.diff(ramp(times))) / 2
    found = covariate("shortwave_radiation", weather=pd.DataFrame({"shortwave_radiation": middles}, times))[:1160]
    errors = (found - ramp(found.index) - 0.25).abs()
    assert errors.max() < 0.25  # where the step changes, the curve bends by less than a quarter-hour's rise
    assert (errors > 0.01).sum() <= 8


@pytest.mark.parametrize(("header", "settings"), [("interval_end", {}), ("time", {"stamp": "end", "resample": "1h"})])
def test_a_future_is_stamped_and_averaged_as_the_load_is(header, settings):
    frame = weather_and_load(days=17, step="15min", zone=None).rename_axis(header).shift(freq="15min")
    frame["open"] = (frame.index.minute > 20).astype(int)
    settings = settings | {"covariates": ["temperature", "open"]}
    whole = koopcast.read(frame, **settings)
    parts = koopcast.read(frame.iloc[:-96], future=frame.iloc[-96:, 1:].assign(station="KJFK"), **settings)
    assert np.allclose(parts.covariates, whole.covariates)


def test_a_future_with_no_zone_is_on_each_series_own_clock():
    long = (
        load_frame(days=16, series=2, zone=None)
        .stack()
        .rename_axis(["timestamp", "series"])
        .to_frame("load")
        .reset_index()
    )
    long["price"] = long["timestamp"].dt.hour
    settings = {
        "metadata": pd.DataFrame({"series": ["s0", "s1"], "timezone": [ZONE, "Asia/Tokyo"]}),
        "covariates": "price",
    }
    parts = koopcast.read(long.iloc[:-48], future=long.iloc[-48:].drop(columns="load"), **settings)
    assert np.array_equal(parts.covariates, koopcast.read(long, **settings).covariates, equal_nan=True)
