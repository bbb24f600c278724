"""What the pretrained network makes of weather, with no fine-tuning."""

import numpy as np
import pytest
from synthetic import fitted, load_frame, wape, weather_and_load
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopcast
from koopcast.config import composed
from koopcast.data.standard_weather import dew_point_from
from koopcast.fitting.history import prepare_history
from koopcast.weather.standard_units import conversions_of

AHEAD = 48
TOO_LOW = "a known fault, in docs/pretrained.md: far past the heat of a short history, the forecast levels off"


def forecast(frame, model="pretrained", covariates=("temperature",), **settings):
    hidden = frame.assign(s0=frame["s0"].iloc[:-AHEAD])[["s0", *covariates]]
    return fitted(hidden, model, target="s0", covariates=list(covariates), **settings).predict().point[0]


@pytest.mark.parametrize("model", ["pretrained", "forced_koopman"])
def test_weather_cuts_the_error_from_six_weeks_of_history(model):
    frames = [weather_and_load(days=44, seed=seed) for seed in range(3)]
    with_weather, without = (
        sum(wape(forecast(frame, model, covariates), frame["s0"][-AHEAD:]) for frame in frames)
        for covariates in (["temperature"], [])
    )
    assert with_weather < 0.4 * without


def test_a_covariate_that_is_not_weather_is_learned_too():
    frames = [weather_and_load(days=44, seed=seed).rename(columns={"temperature": "orders"}) for seed in range(3)]
    with_orders, without = (
        sum(wape(forecast(frame, covariates=covariates), frame["s0"][-AHEAD:]) for frame in frames)
        for covariates in (["orders"], [])
    )
    assert with_orders < 0.6 * without


def test_weather_that_the_load_ignores_costs_little():
    frames = [load_frame(44, seed=seed).join(weather_and_load(44, seed=seed + 7)["temperature"]) for seed in range(4)]
    with_weather, without = (
        sum(wape(forecast(frame, covariates=covariates), frame["s0"][-AHEAD:]) for frame in frames)
        for covariates in (["temperature"], [])
    )
    assert with_weather < 1.1 * without


def test_the_forecast_is_the_same_in_any_usual_unit():
    frame = weather_and_load(days=30)
    swing = np.sin(2 * np.pi * np.arange(len(frame)) / 100)
    frame = frame.assign(
        dew_point=frame["temperature"] - 5 + 3 * swing, wind_speed=4 + 2 * swing, cloud=50 - 50 * swing
    )
    names, celsius = list(frame)[1:], frame[["temperature", "dew_point"]]
    usual = forecast(frame, covariates=names)
    for degrees in (celsius * 1.8 + 32, celsius + 273.15):
        other = frame.assign(**degrees, wind_speed=3.6 * frame["wind_speed"], cloud=frame["cloud"] / 100)
        assert np.allclose(forecast(other, covariates=names), usual, rtol=1e-4)


def test_humidity_gives_the_dew_point_of_a_psychrometric_table():
    temperature, humidity = np.array([[30.0, 20.0, 10.0], [0.5, 0.8, 1.0]])
    assert np.allclose(dew_point_from(temperature, np.log(humidity)), [18.4, 16.4, 10.0], atol=0.1)


@pytest.mark.parametrize(
    ("header", "from_celsius", "unit"),
    [
        ("temperature", lambda values: values, "C"),
        ("temperature", lambda values: 1.8 * values + 32, "F"),
        ("temperature", lambda values: 1.8 * (values - 22) + 32, "F"),  # a hard winter, which has summer's numbers
        ("temperature (°F)", lambda values: values, "F"),
        ("temperature", lambda values: 10 * values, "tenths of C"),
        ("temperature", lambda values: (values - 17) / 6, None),
    ],
)
def test_a_temperatures_unit_is_recognised(header, from_celsius, unit):
    frame = weather_and_load(days=120)
    frame = frame[["s0"]].assign(**{header: from_celsius(frame["temperature"])})
    sources = [{"source": frame}, {"source": frame[["s0"]], "weather": frame[[header]]}]
    for arguments in sources:
        load = koopcast.read(arguments.pop("source"), covariates="temperature", **arguments)
        [conversion] = conversions_of(prepare_history(composed(["horizon=1d"]), load).load)
        assert (conversion and conversion.unit) == unit


def test_a_guessed_unit_is_stated(cli, tmp_path):
    frame = weather_and_load(days=30)
    frame.assign(s0=frame["s0"][:-24], temperature=1.8 * frame["temperature"] + 32).to_csv(tmp_path / "load.csv")
    status, printed = cli("forecast", "data.path=load.csv", "data.covariates=[temperature]", "horizon=1d")
    assert status == 0 and "'temperature' is in F" in printed


@pytest.mark.parametrize(
    ("model", "most"),
    [
        ("forced_koopman", 6),
        ("forced_koopman", 12),
        ("pretrained", 6),
        pytest.param("pretrained", 12, marks=pytest.mark.xfail(reason=TOO_LOW, strict=True)),
    ],
)
def test_past_the_heat_that_it_has_seen_the_forecast_goes_on_rising_and_does_not_run_away(model, most):
    frame = weather_and_load(days=56)
    usual, peaks, truths = frame["temperature"].copy(), [], []
    for rise in (0, most / 2, most):
        frame["temperature"] = usual + rise * np.clip((np.arange(len(frame)) - len(frame) + AHEAD) / 12, 0, 1)
        peaks.append(forecast(frame, model)[24:].max())
        cooling = [1 + 0.02 * np.maximum(values - 15, 0) for values in (frame["temperature"], usual)]
        truths.append((frame["s0"] * cooling[0] / cooling[1])[-24:].max())
    assert frame["temperature"].max() > usual.max() + 3
    assert peaks[0] < peaks[1] < peaks[2] and np.allclose(peaks, truths, rtol=0.07)


def test_pretraining_on_a_fleet_with_weather_trains_the_layer_and_draws_what_it_has_learned(cli, tmp_path):
    from koopcast.models.pretrained.weights import load_network

    weather_and_load(days=100).to_csv(tmp_path / "load.csv")
    brief = "pretraining.epochs=1", "pretraining.batches_per_epoch=12", "pretraining.batch_size=40"
    tiny = "pretraining.afresh={width:8,layers:1,heads:2,observables:4}"
    status, printed = cli("pretrain", "data.path=load.csv", "data.covariates=[temperature]", tiny, *brief, "out=own")
    assert status == 0 and "did not help" not in printed
    assert load_network(str(tmp_path / "own"), "").response.prior.weight.any()  # it starts at zero
    log = EventAccumulator(str(tmp_path / "own/tensorboard/version_0")).Reload()
    assert sorted(log.Tags()["images"]) == [
        f"learned/{name}" for name in ("forecasts", "observables", "response_to_temperature")
    ]
    assert [image.step for image in log.Images("learned/forecasts")] == [0, 12]
