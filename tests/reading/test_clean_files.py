"""Clean files and DataFrames."""

import numpy as np
import pandas as pd
import pytest
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError

WIDE = load_frame(days=3, series=2).round(3)
LONG = WIDE.reset_index().melt("timestamp", var_name="feeder", value_name="MW")


@pytest.mark.parametrize("frame", [WIDE.reset_index(), LONG], ids=["wide", "long"])
@pytest.mark.parametrize("name", ["load.csv", "load.csv.gz", "load.parquet", None])
def test_layouts_and_containers_agree(frame, name, tmp_path):
    if name:
        (frame.to_parquet if name.endswith("parquet") else frame.to_csv)(tmp_path / name, index=False)
    load = koopcast.read(tmp_path / name if name else frame)
    assert load.series == ("s0", "s1")
    assert list(load.timestamps) == list(WIDE.index)
    assert np.array_equal(load.values, WIDE.to_numpy().T)


@pytest.mark.parametrize("start", ["2021-03-13", "2021-11-06"])
@pytest.mark.parametrize("step", ["5min", "1h"])
@pytest.mark.parametrize("stamp", ["start", "end"])
def test_local_stamps_across_clock_changes(start, step, stamp):
    frame = load_frame(days=3, step=step, start=start, zone="America/New_York")
    labels = (frame.index + pd.Timedelta(step) * int(stamp == "end")).tz_localize(None)
    load = koopcast.read(frame.set_axis(labels), timezone="America/New_York", stamp=stamp)
    assert list(load.timestamps) == list(frame.index)
    assert np.array_equal(load.values[0], frame["s0"])


def test_a_repeated_hour_without_a_zone_asks_for_one():
    frame = load_frame(days=3, start="2021-11-06", zone="America/New_York").tz_localize(None)
    with pytest.raises(KoopcastError, match=r"data\.timezone"):
        koopcast.read(frame)


def test_absent_rows_become_gaps():
    load = koopcast.read(WIDE.drop(WIDE.index[5:8]))
    assert np.flatnonzero(np.isnan(load.values[0])).tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "frame", [WIDE.tz_localize(None), LONG.assign(timestamp=LONG["timestamp"].dt.tz_localize(None))]
)
def test_metadata_gives_each_series_its_clock(frame):
    metadata = pd.DataFrame(
        {"series": ["s0", "s1"], "timezone": ["Europe/London", "Europe/Paris"], "country": ["GB", "FR"]}
    )
    load = koopcast.read(frame, metadata=metadata)
    assert [place.country for place in load.places] == ["GB", "FR"]
    assert np.array_equal(load.values[0, 1:], WIDE["s0"])
    assert np.array_equal(load.values[1, :-1], WIDE["s1"])


def test_headers_set_the_load_apart_from_the_weather():
    load = koopcast.read(WIDE.set_axis(["Demand (MW)", "temperature"], axis=1))
    assert (load.series, load.unit) == (("Demand (MW)",), "MW")
    assert any("temperature" in note for note in load.notes)


@pytest.mark.parametrize("frame", [WIDE.reset_index(), LONG], ids=["wide", "long"])
def test_future_covariates_extend_the_grid(frame):
    future = pd.DataFrame({"timestamp": WIDE.index[:5] + pd.Timedelta("3D"), "temperature": range(5)})
    load = koopcast.read(frame.assign(temperature=9.0), covariates="temperature", future=future)
    assert load.known_steps == 72
    assert load.covariates[0, 71:, 0].tolist() == [9, 0, 1, 2, 3, 4]


def test_long_table_keeps_each_series_own_covariates():
    load = koopcast.read(LONG.assign(temperature=np.repeat([1.0, 2.0], 72)), covariates=["temperature"])
    assert load.covariates[:, 0, 0].tolist() == [1, 2]


def test_country_and_state_codes_are_series():
    frame = load_frame(days=3, series=4).set_axis(["NO", "ID", "HR", "CO"], axis=1)
    assert koopcast.read(frame.assign(index=range(72))).series == ("NO", "ID", "HR", "CO")


def test_the_load_cannot_be_its_own_covariate():
    with pytest.raises(KoopcastError, match="cannot be a covariate"):
        koopcast.read(WIDE, target="s0", covariates=["s0"])


ZONED = load_frame(days=3, start="2021-03-13", zone="America/New_York")


@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        (ZONED["s0"], {}),
        (ZONED.tz_convert("dateutil/America/New_York"), {}),
        (ZONED.assign(timestamp=ZONED.index.tz_localize(None)), {}),
        (ZONED.reset_index().astype({"timestamp": "category"}), {}),
        (ZONED, {"clock": "UTC"}),
    ],
    ids=["series", "dateutil", "column of the same name", "categories", "clock"],
)
def test_a_zone_aware_index_keeps_its_zone(frame, settings):
    stamps = koopcast.read(frame, **settings).to_frame()["timestamp"]
    assert list(stamps) == list(ZONED.index) and list(stamps.dt.hour) == list(ZONED.index.hour)


def test_resampling_follows_the_hours_of_the_indexs_zone():
    frame = load_frame(days=3, step="30min", zone="Asia/Kolkata")
    assert np.allclose(koopcast.read(frame, resample="1h").values[0], frame["s0"].resample("1h").mean())


@pytest.mark.parametrize("start", ["2024-05-01", "2030-03-16", "2033-05-17", "2036-01-01", "2039-09-17"])
@pytest.mark.parametrize("form", ["epoch", "digits"])
def test_ten_digit_stamps_are_told_apart(start, form):
    index = pd.date_range(start, periods=72, freq="1h", tz="UTC")
    stamps = index.as_unit("s").astype(np.int64) if form == "epoch" else index.strftime("%Y%m%d%H").astype(np.int64)
    load = koopcast.read(pd.DataFrame({"time": stamps, "load": 1.0}), timezone="UTC")
    assert list(load.timestamps) == list(index)
