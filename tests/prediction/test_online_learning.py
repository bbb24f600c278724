"""What the default model learns after its fit: the online operator, the mix and the bands."""

from functools import cache

import numpy as np
import pytest
import torch
from synthetic import QUICK, fitted, load_frame, wape
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import koopcast
from koopcast.data.panel import Windows
from koopcast.models.pretrained.own_network import OwnNetwork
from koopcast.prediction.online_learning import caught_up

pytestmark = [
    pytest.mark.xdist_group("catching up"),
    pytest.mark.filterwarnings("ignore:Errors have drifted", "ignore:The new readings leave"),
]

FIT = 28 * 24 + 5
FRAME = load_frame(days=62, series=2, start="2021-02-01", zone="America/New_York", noise=0.03)
FRAME["temperature"] = 10 * np.log(load_frame(days=62, noise=1, seed=9)["s0"].to_numpy() / 100)
FRAME["s0"] *= 1 + 0.01 * FRAME["temperature"]
FRAME.iloc[FIT + 100 :, 1] = 150 + 3 * load_frame(days=62, noise=0.1, seed=4)["s0"].to_numpy()[FIT + 100 :]  # a shock
FRAME.iloc[FIT + 160 : FIT + 190, 0], FRAME.iloc[FIT + 167, 1] = np.nan, 1e6
READING = {"covariates": ["temperature"], "country": "US"}


def until(origin, frame=FRAME):
    return koopcast.read(frame.assign(**frame[["s0", "s1"]].iloc[:origin]), **READING)


@cache
def usual():
    return fitted(FRAME.iloc[:FIT], **READING)


def backtested(frame, stride, origins):
    forecaster = koopcast.Forecaster(horizon="2d", overrides=[*QUICK, "paths=16"])
    load = koopcast.read(frame, **READING)
    return koopcast.backtest(forecaster, load, start=frame.index[FIT], stride=stride, origins=origins).to_frame()


def test_a_saved_model_on_newer_data_equals_the_backtest_whatever_came_before(tmp_path):
    usual().save(tmp_path)
    model, table = koopcast.Forecaster.load(tmp_path), backtested(FRAME, 56, 10)
    for origin in (FIT + 9 * 56, FIT + 3 * 56, FIT + 4 * 56):  # the second is a whole week on
        expected = table[table["origin"] == FRAME.index[origin]].loc[:, "forecast":]
        assert np.allclose(model.predict(until(origin)).to_frame().loc[:, "forecast":], expected, rtol=1e-5)


@pytest.mark.parametrize("origin", [FIT + 168, FIT + 401])
def test_nothing_from_the_origin_on_reaches_the_memory_or_the_forecast(origin):
    def learned(frame):
        model, load = usual()._fitted()[0], koopcast.read(frame, **READING)
        model = caught_up(model, load, origin)
        [chunk], inputs = model.chunks, model.inputs(load, model.request.at(load, origin))
        [(chunk, _)] = chunk.after_learning([chunk.windows(*inputs.for_series(chunk.series), 48)])
        return chunk.online_state.state_dict() | {"": torch.tensor(model.forecasts([inputs])[0].at_levels)}

    def changed(first):
        frame = FRAME.copy()
        frame.iloc[first:, :2] *= 1.1
        frame.iloc[origin + 48 :, 2] = 0
        return learned(frame)

    honest, later, earlier = learned(FRAME), changed(origin), changed(origin - 12)
    assert all(torch.equal(honest[name], later[name]) for name in honest)
    assert not any(torch.equal(honest[name], earlier[name]) for name in ("online.moment", "mix.sums", "bands.slow"))


def test_a_lesson_reads_nothing_past_its_end_even_where_the_panel_goes_on():
    """As in a fit, whose panel holds the whole held-out span."""
    chunk = usual()._fitted()[0].chunks[0]
    online_states = []
    for factor in (1, 3):
        panel = chunk.panel(koopcast.read(FRAME, **READING))
        panel.load[:, FIT + 90 :] *= factor
        online_states.append(chunk.after_learning([Windows.at(panel, [FIT + 90], 0)])[0][0].online_state.state_dict())
    assert all(torch.equal(online_states[0][name], online_states[1][name]) for name in online_states[0])


def test_after_a_shock_the_forecast_and_its_band_recover():
    table = backtested(FRAME, 37, 20).query("series == 's1'")
    table = table[table["origin"] >= FRAME.index[FIT + 100 + 7 * 24]]
    assert wape(table["forecast"], table["actual"]) < 7.5  # its noise alone costs over 5
    assert 0.7 < table["actual"].between(table["q0.1"], table["q0.9"]).mean() < 0.92


def errors_after_a_response_begins():
    """The WAPEs of the linear, network and online members, on a load that began to follow the weather after the fit."""
    frame = FRAME.assign(s1=load_frame(days=62, noise=0.005, seed=2)["s0"].to_numpy())
    frame["s1"] *= 1 + 0.01 * frame["temperature"] * (np.arange(len(frame)) >= FIT)
    model, load, errors = fitted(frame.iloc[:FIT], **READING)._fitted()[0], koopcast.read(frame, **READING), []
    for origin in range(FIT + 14 * 24, len(frame) - 48, 80):
        model, ahead = caught_up(model, load, origin), load.rows(origin, origin + 48)
        chunk, past = model.chunks[0], model.cleaned_context(load, origin)[0]
        [(chunk, windows)] = chunk.after_learning([chunk.windows(past, ahead.covariates, 48)])
        with torch.no_grad():
            each = chunk.scaler.unscale(chunk.predictor.members_for_windows(windows).double().numpy())[1, 0]
        errors.append([wape(forecast, ahead.values[1]) for forecast in each.T[:3]])
    return np.mean(errors, axis=0)


def test_the_dmd_layer_finds_a_response_that_began_after_the_fit():
    linear, network, _ = errors_after_a_response_begins()
    assert network < 0.6 * linear


def test_the_online_operator_corrects_a_network_that_is_biased(monkeypatch):
    forward = OwnNetwork.forward

    def biased(self, days):
        output = forward(self, days)
        return output._replace(median=output.median + output.offsets[..., -1])

    monkeypatch.setattr(OwnNetwork, "forward", biased)
    _, network, online = errors_after_a_response_begins()
    assert online < 0.75 * network


def test_readings_that_start_long_after_the_fit_teach_no_nonsense():
    model, later = fitted(load_frame(days=28)), load_frame(days=21, start="2024-01-01", seed=1)
    low, high = model.predict(later).quantiles([0.1, 0.9])[0].T
    assert 0.03 < (high / low - 1).mean() < 0.08  # the noise alone needs 0.05


def test_tensorboard_shows_the_weights(tmp_path):
    koopcast.Forecaster(horizon="1d").fit(load_frame(days=42), log_dir=tmp_path)
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")).parent)).Reload()
    weights = [events.Scalars(tag) for tag in events.Tags()["scalars"] if tag.startswith("weight_") and "007h" in tag]
    assert len(weights) == 5 and [event.step for event in weights[0]] == [35, 42]
    assert sum(course[-1].value for course in weights) == pytest.approx(1)
