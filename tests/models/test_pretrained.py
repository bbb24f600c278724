from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from synthetic import fitted, load_frame, wape

import koopcast
from koopcast.config import composed
from koopcast.data.calendar import SavedCalendar
from koopcast.data.local_days import LocalDays
from koopcast.data.panel import Windows
from koopcast.data.scaling import Scaler
from koopcast.data.simulation.panels import altered, invented
from koopcast.models.pretrained.muon import orthogonalised
from koopcast.models.pretrained.network_input import PAST_DAYS, NetworkInput
from koopcast.models.pretrained.weights import SHIPPED, load_network

BRIEF = ("pretraining.epochs=1", "pretraining.batches_per_epoch=12", "pretraining.batch_size=32")
TINY = "pretraining.afresh={width:8,layers:1,heads:2}"


def test_the_shipped_weights_are_small_and_the_recipe_describes_them():
    recipe = composed(["pretraining=corpus", "pretraining.folder=data"])["pretraining"]
    assert SHIPPED.stat().st_size < 2_000_000 and load_network(None, "").sizes == recipe["afresh"]


@pytest.mark.parametrize("model", ["pretrained", "forced_koopman"])
def test_a_holiday_that_the_history_has_not_met(model):
    frame = load_frame(days=36, start="2021-04-26", noise=0.005)  # ends with Memorial Day, a Monday
    frame.loc[frame.index.day_of_week >= 5] *= 0.8
    [point], [working], [sunday] = (
        fitted(frame.iloc[:-24], model, "1d", country="US").predict().point,
        frame.iloc[-24:].to_numpy().T,
        frame.iloc[-48:-24].to_numpy().T,
    )
    assert wape(point, sunday) < 0.7 * wape(point, working)


@torch.no_grad()
def test_the_network_does_not_care_for_the_loads_level_or_unit_or_for_what_else_it_is_asked():
    load, network = koopcast.read(load_frame(days=40, series=2, step="30min"), country="US"), load_network(None, "")
    panel = Scaler.fit(load, 999).panel(load, SavedCalendar())

    def outlook(panel, leads=None):
        days = LocalDays(Windows.at(panel, [1500, 1511], 96), leads)
        return network(NetworkInput.of(days, days.past(panel.load, PAST_DAYS)))

    usual, moved = outlook(panel), outlook(replace(panel, load=3 * panel.load + 5))
    assert torch.allclose(moved.median, 3 * usual.median + 5, atol=0.02)
    assert torch.allclose(moved.offsets, 3 * usual.offsets, rtol=0.03)
    assert torch.allclose(outlook(panel, torch.tensor([[60, 77]])).median, usual.median[:, [60, 77]], atol=1e-4)


def test_a_fleets_own_network_is_named_in_config_and_saved_with_the_model(cli, tmp_path):
    load_frame(days=35).mul(1.002 ** np.arange(35 * 24), axis=0).to_csv(tmp_path / "load.csv")  # growth, to learn
    status, printed = cli("pretrain", "data.path=load.csv", TINY, *BRIEF, "pretraining.simulated=0", "out=own")
    assert status == 0 and "did not help" not in printed and "model.weights=own/weights.safetensors" in printed
    own, shipped = (fitted(load_frame(), overrides=one) for one in (["model.weights=own"], []))
    assert not np.allclose(own.predict().point, shipped.predict().point, rtol=1e-3)
    own.save(tmp_path / "model")
    (tmp_path / "own/weights.safetensors").unlink()
    assert np.array_equal(koopcast.Forecaster.load(tmp_path / "model").predict().point, own.predict().point)


def test_nothing_from_a_sources_until_on_is_learned(cli, tmp_path):
    frame = load_frame(days=40).mul(1.002 ** np.arange(40 * 24), axis=0)  # growth, to learn
    sources = "pretraining.sources=[{path:load.csv,until:'2021-02-06',share:2}]"
    for out in "ab":
        frame.to_csv(tmp_path / "load.csv")
        assert cli("pretrain", sources, TINY, *BRIEF, "pretraining.simulated=0.1", f"out={out}")[0] == 0
        frame.loc["2021-02-06":] *= 2
    first, second = (safetensors.torch.load_file(tmp_path / out / "weights.safetensors") for out in "ab")
    assert first["gates.weight"].any() and all(torch.equal(first[name], second[name]) for name in first)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("pretraining.simulated=1", "must be below 1"),
        ("pretraining.afresh={width:8}", "a network's sizes"),
        ("pretraining.weights=load.csv", "is not a network from"),
        ("pretraining.epochs=0", "pretraining.epochs must be"),
        ("pretraining.sources=[a.csv]", "a path in each entry"),
        ("pretraining.sources=[{path:load.csv}]", "not in both"),
        ("pretraining=corpus", "pretraining.folder"),
    ],
)
def test_a_mistake_in_pretraining_is_named(cli, load_file, setting, message):
    status, printed = cli("pretrain", "data.path=load.csv", setting)
    assert status == 2 and message in printed


@pytest.mark.parametrize("damage", ["absent", "cut short", "another's", "a layer missing", "not finite"])
def test_bad_weights_are_refused(tmp_path, damage):
    state, file = safetensors.torch.load_file(SHIPPED), tmp_path / "weights.safetensors"
    if damage == "a layer missing":
        del state["keys.bias"]
    state["gates.bias"][0] = torch.nan if damage == "not finite" else 0
    content = safetensors.torch.save(state, None if damage == "another's" else {"koopcast": "network 2"})
    if damage != "absent":
        file.write_bytes(content[:-9] if damage == "cut short" else content)
    with pytest.raises(koopcast.KoopcastError, match=r"model\.weights: .*koopcast pretrain"):
        fitted(load_frame(days=15), overrides=[f"model.weights={file}"])


@pytest.mark.parametrize("seed", range(6))
def test_simulated_load_is_seeded_and_mostly_known(seed):
    real = koopcast.read(load_frame(days=60, series=3, step=["1h", "5min"][seed % 2]), country="DE")
    make = invented if seed < 2 else lambda random: altered(real, random)
    first, second = (make(np.random.default_rng(seed)) for _ in range(2))
    assert np.array_equal(first.values, second.values, equal_nan=True) and first.step <= pd.Timedelta("1h")
    assert not np.isinf(first.values).any() and np.isnan(first.values).mean() < 0.2
    assert (np.nanstd(first.values, axis=1) > 0).all()


@pytest.mark.parametrize("size", [(6, 20), (20, 6)])
def test_muons_step_has_the_gradients_singular_vectors_and_values_near_one(size):
    matrix = torch.randn(size, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(matrix) @ right.T
    assert torch.allclose(values, values.diag().diag(), atol=1e-4) and ((values.diag() - 1).abs() < 0.35).all()
