"""Power, energy and registers, and what resampling does to each."""

import itertools

import numpy as np
import pandas as pd
import pytest
from synthetic import QUICK, load_frame

import koopcast
from koopcast.data.units import unit_in
from koopcast.errors import KoopcastError, KoopcastWarning

ENERGY = (load_frame(days=20, start="2021-01-14", step="15min", zone=None, noise=0.1)["s0"] / 400).round(3)
HOURLY = ENERGY.resample("1h").sum().round(3)


def register(energy=HOURLY, start=5000.0):
    """A reading at each edge of an interval."""
    edges = energy.index.append(energy.index[-1:] + energy.index.freq)
    return pd.Series(start + np.append(0, energy.cumsum()), edges, name="kWh").round(3)


def assert_reads(load, expected):
    assert list(load.timestamps) == list(expected.index)
    assert np.allclose(load.values, [expected], equal_nan=True)


def naive(horizon="1d"):
    return koopcast.Forecaster("seasonal_naive", horizon=horizon, overrides=QUICK)


@pytest.mark.parametrize(
    ("unit", "texts"),
    [
        ("kWh", ["Usage (KWH)", "kwh_total", "KILOWATT HOURS", "kW·h", "Расход, кВт·ч", "KWH/hh", "电量(千瓦时)"]),
        ("kWh", ["ConsumptionkWh", "Usage (kWhr)", "kWhs", "Verbrauch/kWh"]),
        ("kW", ["P [kW]", "kWh/h", "kilowatts"]),
        ("MW", ["MW", "Load_mw"]),
        ("Wh", ["Energy (Wh)", "energy_wh", "Valeur en Wh", "WattHours", "wh_del", "consumptionWh"]),
        ("W", ["Power (W)", "power_w", "W", "Watt"]),
        (None, ["Zone W", "WH load", "Kwhale", "Growth", "Wattle Park", "Watton", "load", "万kW"]),
    ],
)
def test_units_as_people_write_them(unit, texts):
    assert {text: unit_in(text) for text in texts} == dict.fromkeys(texts, unit)


@pytest.mark.parametrize(
    ("top", "row", "unit"),
    [
        ("time,Usage (kWh)", "{},{}", "kWh"),
        ("time,Usage,Einheit", "{},{},kWh", "kWh"),
        ("time,Type,Value", "{},Active import (kWh),{}", "kWh"),
        ("time,Usage", "{},{} kWh", "kWh"),
        ("Account,123\nContracted power,6.9 kW\nUnit,kWh\n\ntime,Usage", "{},{}", "kWh"),
        ("Id;From;Until;Step;Unité\n12345;14/01/2021;03/02/2021;15;Wh\ntime;Valeur", "{};{:.4f}", "Wh"),
        ("time,Energie", "{},{}", None),
    ],
)
def test_energy_is_found_and_summed(read, top, row, unit):
    load = read("\n".join([top, *(row.format(*pair) for pair in ENERGY.items())]), resample="1h")
    assert (load.measure, load.unit) == ("energy", unit) and "energy in each interval" in load.notes[0]
    assert_reads(load, HOURLY)


@pytest.mark.parametrize(("given", "sums"), [({}, False), ({"unit": "kwh"}, True), ({"measure": "energy"}, True)])
def test_with_no_unit_the_assumption_is_stated_and_can_be_changed(given, sums):
    load = koopcast.read(ENERGY, **given)
    assert ("taken for power" in load.notes[0]) != sums
    peaks = naive().fit(load).predict().peaks()
    assert peaks["energy"][0] == pytest.approx(ENERGY[-7 * 96 : -6 * 96].sum() / (1 if sums else 4), rel=0.05)


@pytest.mark.parametrize("given", [{"unit": "m3"}, {"measure": "volume"}, {"unit": "kW", "measure": "energy"}])
def test_a_wrong_unit_or_measure_is_refused(given):
    with pytest.raises(KoopcastError, match=f"data.{next(iter(given))}"):
        koopcast.read(ENERGY, **given)


def test_rows_and_files_in_other_units_are_converted(tmp_path):
    rows = pd.DataFrame({"usage": HOURLY * np.resize([1, 1, 1000], len(HOURLY))})
    rows["unit"] = np.resize(["kWh", "kWh", "Wh"], len(HOURLY))
    rows[:200].to_csv(tmp_path / "1.csv")
    pd.DataFrame({"usage": HOURLY[200:] / 1000, "unit": "MWh"}).to_csv(tmp_path / "2.csv")
    assert_reads(koopcast.read(tmp_path), HOURLY)


@pytest.mark.parametrize("seed", range(24))
def test_resampling_conserves_energy(seed):
    """One load, recorded in one of four ways, on a clock that changes."""
    random = np.random.default_rng(seed)
    step, wanted = [("5min", "15min"), ("10min", "15min"), ("15min", "1h"), ("1min", "30min")][random.integers(4)]
    starts = pd.date_range(random.choice(["2021-03-26", "2021-10-29"]), periods=4 * 24, freq="1h", tz="Europe/Berlin")
    edges = pd.date_range(starts[0], starts[-1] + pd.Timedelta("1h"), freq=step)
    hours = pd.Timedelta(step) / pd.Timedelta("1h")
    energy = random.gamma(0.5, size=len(edges) - 1) + 0.01
    way, ends = seed % 4, bool(random.integers(2)) and seed % 4 < 2
    if way == 3:  # logged on change, at any second
        seconds = np.unique([0, 96 * 3600, *random.integers(96 * 3600, size=900)])
        power = random.gamma(0.5, size=len(seconds))
        table, total = (
            pd.Series(power, starts[0] + pd.to_timedelta(seconds, "s"), name="kW"),
            power[:-1] @ np.diff(seconds) / 3600,
        )
    elif way == 2:
        table, total = pd.Series(np.append(0, energy.cumsum()), edges, name="kWh"), energy.sum()
    else:
        table = pd.Series(
            energy / (hours if way else 1), edges[1:] if ends else edges[:-1], name="kW" if way else "kWh"
        )
        total = energy.sum()
    load = koopcast.read(table.sample(frac=1, random_state=seed), resample=wanted, stamp="end" if ends else None)
    assert load.start == starts[0] and load.values.shape[1] * load.step == pd.Timedelta("96h")
    per_reading = 1 if load.unit == "kWh" else load.step / pd.Timedelta("1h")
    assert load.values.sum() * per_reading == pytest.approx(total, rel=1e-7)


def test_an_interval_that_lacks_some_of_its_energy_is_a_gap():
    load = koopcast.read(ENERGY.drop(ENERGY.index[41]).rename("kWh"), resample="1h")
    assert_reads(load, HOURLY.mask(HOURLY.index == HOURLY.index[10]))


def test_energy_at_mixed_steps_can_be_summed():
    mixed = pd.concat([HOURLY[:100], ENERGY[400:]]).rename("kWh")
    assert_reads(koopcast.read(mixed, resample="1h"), HOURLY)


def test_a_log_holds_through_a_quiet_night_but_not_through_an_outage():
    times = pd.to_timedelta(["0h", "7:00:07", "7:30:07", "18:00:00", "18:20:11"] * 8) + pd.to_timedelta(
        np.arange(40) // 5, "D"
    )
    log = pd.Series(np.resize(["100", "700", "100", "400", "101"], 40), pd.Timestamp("2021-01-14") + times, name="W")
    log.iloc[12] = "unavailable"
    values = koopcast.read(log.drop(log.index[20:30]), resample="1h").values[0]
    assert values[[3, 7, 12, 40]].tolist() == pytest.approx([100, 400, 100, 100])
    assert np.isnan(values[[60, 100, 130]]).all() and values[67] == pytest.approx(101)


@pytest.mark.parametrize("minutes", [0, 7])
def test_stamps_that_are_seconds_off_snap(minutes):
    exact = ENERGY.shift(minutes, "min")
    off = pd.to_timedelta(np.random.default_rng(0).integers(-20, 21, len(exact)), "s")
    assert_reads(koopcast.read(exact.set_axis(exact.index + off)), exact)


def broken(kind):
    readings, lost = register(), []
    if kind == "rollover":
        readings = register(start=99_800) % 100_000
    elif kind == "reset":
        readings[200:] -= readings.iloc[199]
    elif kind == "reset to zero":
        readings[200:], lost = readings[200:] - readings.iloc[200], [199]
    elif kind in ("lower meter", "higher meter"):
        readings[200:], lost = readings[200:] + (-3000 if kind == "lower meter" else 20_000), [199]
    elif kind in ("zeros", "spike", "gap"):
        stop = 201 if kind == "spike" else 206
        readings[200:stop], lost = {"zeros": 0, "spike": 999_999, "gap": np.nan}[kind], range(199, stop)
    elif kind == "daily":
        readings = HOURLY.groupby(HOURLY.index.date).cumsum().shift(freq="1h")
    elif kind == "monthly":
        readings = pd.concat([readings[:1] * 0, HOURLY.groupby(HOURLY.index.month).cumsum().shift(freq="1h")])
    elif kind == "newest first":
        readings = readings[::-1]
    return readings.round(3).rename("value"), HOURLY.mask(np.isin(np.arange(len(HOURLY)), lost))


BREAKS = "rollover,reset,reset to zero,lower meter,higher meter,zeros,spike,gap,daily,monthly,newest first"


@pytest.mark.parametrize("kind", BREAKS.split(","))
def test_a_register_is_differenced_through_its_breaks(kind):
    readings, expected = broken(kind)
    load = koopcast.read(readings)
    assert load.measure == "register"
    assert_reads(load, expected)


def test_a_register_joins_across_files_and_meters(tmp_path):
    long = pd.concat(
        {"a": register(), "b": register(2 * HOURLY, 7), "idle": register(0 * HOURLY)}, names=["meter", "time"]
    )
    for day, rows in long.groupby(long.index.get_level_values("time").floor("50h")):
        rows.to_csv(tmp_path / f"{day:%F}.csv")
    assert np.allclose(koopcast.read(tmp_path).values, [HOURLY, 2 * HOURLY, 0 * HOURLY])


def test_a_register_that_nets_off_solar_is_doubted_and_the_advice_works():
    net = HOURLY - 1.5 * (abs(HOURLY.index.hour - 12) < 3)
    assert "data.measure=register" in koopcast.read(register(net)).notes[-1]
    assert_reads(koopcast.read(register(net), measure="register"), net)


@pytest.mark.parametrize("resample", [None, "1h"])
@pytest.mark.parametrize("form", ["frame", "read"])
def test_updates_of_a_register_lose_no_interval(tmp_path, form, resample):
    readings = register(ENERGY)[2:] if resample else register()
    cuts = [0, *(len(readings) - np.array([120, 100, 51, 0]))]
    first, *pieces = (readings.iloc[start:stop] for start, stop in itertools.pairwise(cuts))
    model = naive("7d").fit(koopcast.read(first, resample=resample))
    for piece in pieces:
        model.save(tmp_path)
        given = piece.to_frame() if form == "frame" else koopcast.read(piece, resample=resample, measure="register")
        model = koopcast.Forecaster.load(tmp_path).update(given)
    assert np.allclose(model.predict().point, naive("7d").fit(HOURLY).predict().point, rtol=0.02)


def test_new_readings_on_another_scale_are_refused():
    model = naive().fit(koopcast.read(register()[:-9]))
    for wrong, advice in ((register()[-9:], "data.measure=register"), (HOURLY[-9:].rename("kWh") * 1000, "in Wh")):
        with pytest.raises(KoopcastError, match=advice):
            model.update(koopcast.read(wrong, unit="Wh" if advice == "in Wh" else None))
    summed = naive().fit(koopcast.read(ENERGY, resample="1h", measure="energy"))
    with pytest.raises(KoopcastError, match="measure=energy"):
        summed.predict(koopcast.read(ENERGY, resample="1h"))


def test_a_table_that_was_read_is_not_differenced_again():
    load = koopcast.read(register(), measure="register")
    model = naive().fit(load)
    for again in (load.to_frame(), pd.DataFrame(load.to_frame().to_dict())):
        assert np.array_equal(model.predict(again).point, model.predict().point)


@pytest.mark.parametrize(
    ("load", "doubt"), [(HOURLY * 0 + 3, "is constant"), (register().rename("kW"), "only ever rising")]
)
def test_implausible_load_gets_a_warning(load, doubt):
    assert doubt in koopcast.read(load).notes[-1]
    with pytest.warns(KoopcastWarning) as caught:
        naive().fit(load)
    assert any(doubt in str(one.message) for one in caught)


def test_a_model_far_worse_than_last_week_gets_a_warning():
    weekly = pd.Series(np.resize(np.random.default_rng(0).uniform(1, 9, 168), 168 * 6), load_frame(days=42).index)
    with pytest.warns(KoopcastWarning, match="much worse than last week repeated"):
        koopcast.Forecaster("lstm", horizon="1d", overrides=[*QUICK, "model.hidden=2", "trainer.max_epochs=1"]).fit(
            weekly
        )


@pytest.mark.parametrize("command", ["inspect", "train", "forecast", "backtest"])
def test_every_command_says_what_it_read(cli, tmp_path, command):
    register().rename("负荷 kWh").to_csv(tmp_path / "meter.csv", index_label="time")
    status, printed = cli(command, "data.path=meter.csv", "model=seasonal_naive", "horizon=1d", "out=o")
    assert status == 0 and "The readings are a register's" in printed and "in kWh" in printed and "Glyph" not in printed


def updated_day_by_day(table, days=16):
    forecaster = naive().fit(table[: 24 * days])
    for first in range(24 * days, len(table), 24):
        forecaster.update(table[first : first + 24])
    held = forecaster._state[1]
    return held.values[0, : held.known_steps][-72:]


@pytest.mark.filterwarnings("ignore:The new readings leave a gap")
@pytest.mark.parametrize("kind", ["another meter", "a stray zero", "a rollover"])
def test_a_break_between_two_updates_is_read_as_within_one_file(kind):
    readings, at = register()[:-1].copy(), 24 * 18
    if kind == "another meter":
        readings.iloc[at:] += 40_000
    elif kind == "a stray zero":
        readings.iloc[at - 1] = 0
    else:
        readings = ((readings - readings.iloc[at] + 0.1) % 100_000).round(3)
    whole = koopcast.read(readings.to_frame()).values[0, -72:]
    assert np.allclose(updated_day_by_day(readings.to_frame()), whole, equal_nan=True)


def test_one_odd_day_does_not_change_what_a_model_measures():
    energy = HOURLY.rename("Day kWh").copy()
    energy.iloc[-48:] = [*[0.2] * 24, *[0] * 8, *np.arange(1, 11) ** 1.5, *[0] * 6]
    assert np.allclose(updated_day_by_day(energy.to_frame()), energy[-72:])


def test_a_register_is_found_through_failed_readings_and_a_wrong_unit():
    failing = register().mask(np.arange(len(HOURLY) + 1) % 5 == 2, 0)
    assert koopcast.read(failing.to_frame()).measure == "register"
    assert_reads(koopcast.read(register().to_frame("Meter reading (kW)")), HOURLY)
