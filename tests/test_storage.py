import json
import os
import sys

import numpy as np
import pytest
from synthetic import fitted, load_frame

from koopcast import Forecaster, KoopcastError
from koopcast.inference import storage


@pytest.fixture
def folder(tmp_path):
    fitted(load_frame(days=21), "seasonal_naive").save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("failing_write", [1, 2])
def test_a_full_disk_leaves_the_old_model_whole(folder, monkeypatch, failing_write):
    before, writes = Forecaster.load(folder).predict().point, []

    def fsync(descriptor):
        writes.append(descriptor)
        if len(writes) == failing_write:
            raise OSError(28, "No space left on device")

    newer = fitted(load_frame(days=22, seed=1), "seasonal_naive")
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(KoopcastError, match="No space left"):
        newer.save(folder)
    assert np.array_equal(Forecaster.load(folder).predict().point, before)


def test_saving_again_replaces_the_model_and_keeps_other_files(folder):
    (folder / "notes.txt").write_text("mine")
    newer = fitted(load_frame(days=22, seed=1), "seasonal_naive")
    newer.save(folder)
    assert sorted(file.suffix for file in folder.iterdir()) == [".json", ".safetensors", ".txt"]
    assert np.array_equal(Forecaster.load(folder).predict().point, newer.predict().point)


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.json", lambda content: content[:100], "cut short"),
        ("*.json", lambda content: content.replace(b'"period": 168', b'"period": 24'), "altered"),
        ("*.json", lambda content: content.replace(b'"format": 1', b'"format": 99'), "Upgrade koopcast"),
        ("*.safetensors", lambda content: content[:-8], "cut short or altered"),
        ("*.safetensors", lambda content: content[:-1] + bytes([content[-1] ^ 1]), "cut short or altered"),
    ],
)
def test_damage_is_refused(folder, pattern, damage, message):
    file = next(folder.glob(pattern))
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(KoopcastError, match=message):
        Forecaster.load(folder)


def test_a_loaded_model_refits_only_our_own_code(folder):
    assert Forecaster.load(folder).fit(load_frame()).predict().series == ("s0",)
    manifest = json.loads((folder / "model.json").read_text())
    del manifest["checksum"]
    manifest["config"]["model"]["period"] = {"_target_": "this.s"}
    (folder / "model.json").write_text(json.dumps(manifest | {"checksum": storage._checksum(manifest)}))
    with pytest.raises(KoopcastError, match="new Forecaster"):
        Forecaster.load(folder).fit(load_frame())


def test_a_folder_cannot_make_us_import(folder):
    manifest = json.loads((folder / "model.json").read_text())
    del manifest["checksum"]
    manifest["chunks"][0]["kind"] = "this.Predictor"
    (folder / "model.json").write_text(json.dumps(manifest | {"checksum": storage._checksum(manifest)}))
    with pytest.raises(KoopcastError, match="cannot make koopcast import"):
        Forecaster.load(folder)
    assert "this" not in sys.modules
