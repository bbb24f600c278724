"""The fits behind the models in `tests/saved`: a model's settings, and made-up data that uses its features."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from synthetic import issued_daily, load_frame, weather_and_load

ZONE = "America/New_York"
NEWER_DAYS = 9  # the last days of each case's load come after the save, and span one weekly lesson


class Case(NamedTuple):
    overrides: str  # the model's name, then any settings
    data: Callable[[], dict]  # gives the arguments of `koopcast.read`
    update_days: int = 0  # how many days the model takes in by `update`, between the fit and the save


def two_series(days=30):
    load = load_frame(days, series=2, start="2020-12-21", zone=ZONE).round(1)
    load.iloc[-60:-54, 0] = np.nan
    return {"source": load, "timezone": ZONE, "country": "US"}


def with_seasons():
    frame = weather_and_load(days=570, zone=ZONE).round(1)
    frame["temperature"] -= (8 * np.cos(2 * np.pi * frame.index.day_of_year / 365)).to_numpy().round(1)
    frame["s0"] = (frame["s0"] * (1 + 0.01 * (frame["temperature"] - 15).abs())).round(1)
    weather = frame[["temperature"]].reset_index()
    return {"source": frame[["s0"]], "weather": weather, "covariates": "temperature", "timezone": ZONE, "country": "US"}


def with_stations():
    """Three stations, each with a forecast from every midnight. One series names its station."""
    temperatures = {name: weather_and_load(52, seed=seed, zone=ZONE)["temperature"] for seed, name in enumerate("abc")}
    felt = {"s0": temperatures["b"], "s1": (temperatures["a"] + temperatures["c"]) / 2, "s2": temperatures["a"]}
    load = load_frame(52, series=3, zone=ZONE, noise=0.005) * (1 + 0.02 * (pd.DataFrame(felt) - 15).clip(lower=0))
    issues = {
        name: issued_daily(temperature, bias=0.5, seed=seed).round({"temperature": 1})
        for seed, (name, temperature) in enumerate(temperatures.items())
    }
    return {
        "source": load.iloc[:-48].round(1),
        "weather": pd.concat(issues, names=["station"]).reset_index(),
        "metadata": pd.DataFrame({"series": ["s2"], "station": ["a"]}),
        "covariates": "temperature",
        "timezone": ZONE,
        "country": "US",
        "latitude": 41.0,
        "longitude": -74.0,
    }


def with_events():
    """Each kind of event. A fair falls within the horizon both at the save and after the newer days."""
    data = two_series(days=52)
    load = data["source"]
    fairs = ["2020-12-29", "2021-01-12", "2021-01-21", "2021-02-02", "2021-02-11"]
    rows = [(day, day, "fair", None) for day in fairs]
    rows += [("2021-01-07", "2021-01-07", "holiday", None), ("2021-01-26", "2021-01-27", "exclude", "s1")]
    for day in fairs[:-1]:
        load.loc[day] *= 1.25
    load.loc["2021-01-07"] *= 0.8
    load.loc["2021-01-26":"2021-01-27", "s1"] *= 0.3
    return data | {"source": load.round(1), "events": pd.DataFrame(rows, columns=["start", "end", "event", "series"])}


def with_measured_parent():
    data = two_series(days=37)
    load = data["source"]
    load["top"] = (load.sum(axis=1) + 0.4 * load_frame(37, start="2020-12-21", zone=ZONE, seed=5)["s0"]).round(1)
    return data | {"metadata": pd.DataFrame({"series": ["s0", "s1"], "parent": "top"})}


def with_rival():
    """The rival is 3% too high, and has an error of its own."""
    data = two_series(days=54)
    rival = 1.03 * data["source"] * np.random.default_rng(0).normal(1, 0.01, data["source"].shape)
    return data | {"source": data["source"].iloc[:-48], "rival": rival.round(1).reset_index()}


def register():
    energy = load_frame(days=30, step="15min", zone=ZONE) / 100
    source = (5000 + energy.cumsum()).round(3).set_axis(["meter (kWh)"], axis=1)
    return {"source": source, "timezone": ZONE, "measure": "register"}


def charger():
    """On for five hours, on about four nights in ten."""
    load, random = load_frame(days=65, zone=ZONE) / 1000, np.random.default_rng(0)
    for night in np.flatnonzero(random.random(64) < 0.4):
        load.iloc[24 * night + 22 : 24 * night + 27] += 7.2 + random.normal(0, 0.05, (5, 1))
    return {"source": load.round(3), "timezone": ZONE}


_DEFAULT = "forced_koopman model.hidden=4"
_SMALL_DMD = "model.delays=2d model.window=2w"
_SMALL_GP = "forcing.exact_limit=12 model.forcing_modes=2 model.state_modes=2"
_OF_EACH_KIND = {
    "arima": "arima model.order=[2,1,1]",
    "dmd": f"dmd {_SMALL_DMD}",
    "egpr": "egpr model.block=1d",
    "elm": "elm model.hidden=8",
    "forced_dmd": f"forced_dmd {_SMALL_DMD} {_SMALL_GP}",
    "forced_dmd_free": f"forced_dmd_published {_SMALL_DMD} model.rank=4 model.state_modes=2 forcing=linear",
    "forced_koopman_gp": "forced_koopman forcing=gp forcing.exact_limit=12 model.context=2d",
    "gpr": "gpr",
    "kernel_koopman": "kernel_koopman model.delays=2d model.window=1w model.eigenfunctions=5",
    "linear": "linear",
    "lstm": "lstm model.hidden=4",
    "pretrained": "pretrained",
    "recursive_lstm": "lstm_dylewsky model.hidden=4",
    "seasonal_naive": "seasonal_naive",
    "stl_iceemdan": "stl_iceemdan model.learner=linear model.examples=24 model.trials=4",
    "svr": "svr model.examples=32",
    "tcn": "tcn model.hidden=4",
}
CASES = {name: Case(f"{overrides} horizon=4", two_series) for name, overrides in _OF_EACH_KIND.items()} | {
    "default_charger": Case(f"{_DEFAULT} horizon=2d", charger),
    "default_dmd_layer": Case(f"{_DEFAULT} horizon=2d", with_seasons),
    "default_events": Case(f"{_DEFAULT} horizon=2d", with_events),
    "default_months_ahead": Case(f"{_DEFAULT} horizon=60d", with_seasons),
    "default_register": Case(f"{_DEFAULT} days=1", register),
    "default_rival": Case(f"{_DEFAULT} days=1 use_rival=true", with_rival),
    "default_stations": Case(f"{_DEFAULT} horizon=2d", with_stations),
    "default_tree": Case(f"{_DEFAULT} horizon=1d", with_measured_parent),
    "default_updated": Case(f"{_DEFAULT} horizon=2d", lambda: two_series(days=61), update_days=17),
    "pretrained_dmd_layer": Case("pretrained horizon=2d", with_stations),
}
