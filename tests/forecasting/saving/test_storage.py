import contextlib
import functools
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from synthetic import fitted, load_frame

from koopcast import Forecaster, KoopcastError
from koopcast.config import composed
from koopcast.forecasting.saving import storage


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
        ("*.json", lambda content: content.replace(b'"format": ', b'"format": 9'), "Upgrade koopcast"),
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
    rewrite(folder, lambda manifest: manifest["config"]["model"].update(period={"_target_": "this.s"}))
    with pytest.raises(KoopcastError, match="new Forecaster"):
        Forecaster.load(folder).fit(load_frame())


def test_a_folder_cannot_make_us_import(folder):
    rewrite(folder, lambda manifest: manifest["chunks"][0].update(kind="this.Predictor"))
    with pytest.raises(KoopcastError, match="cannot make koopcast import"):
        Forecaster.load(folder)
    assert "this" not in sys.modules


def rewrite(folder, change):
    """Edits the manifest as anyone could: its checksum guards against accidents, not against people."""
    manifest = json.loads((folder / "model.json").read_text())
    del manifest["checksum"]
    change(manifest)
    (folder / "model.json").write_text(json.dumps(manifest | {"checksum": storage._checksum(manifest)}))


@pytest.mark.parametrize(
    "setting", ["model.period", "model.learner_settings.examples", "logger.name", "trainer.default_root_dir"]
)
def test_an_interpolation_in_a_saved_setting_is_never_resolved(folder, tmp_path, setting):
    marker = tmp_path / "ran"

    def plant(manifest):
        *groups, key = setting.split(".")
        if "learner" in setting:
            manifest["config"]["model"] = composed(["model=stl_iceemdan"])["model"]
        group = functools.reduce(dict.get, groups, manifest["config"])
        group[key] = "${oc.create:{_target_:os.mkdir,path:'" + str(marker) + "'}}"

    rewrite(folder, plant)
    with contextlib.suppress(KoopcastError):
        Forecaster.load(folder).fit(load_frame(days=21), log_dir=tmp_path / "log")
    assert not marker.exists()


def test_a_saved_model_cannot_choose_the_code_or_where_a_refit_writes(folder, tmp_path):
    rewrite(folder, lambda manifest: manifest["config"]["logger"].update(_target_="this.s", name="../elsewhere"))
    Forecaster.load(folder).fit(load_frame(days=21), log_dir=tmp_path / "log")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log", "model"]
    rewrite(folder, lambda manifest: manifest["config"]["model"].update(_target_="koopcast.runtime.files.write_text"))
    with pytest.raises(KoopcastError, match="new Forecaster"):
        Forecaster.load(folder).fit(load_frame())


def test_parts_that_do_not_fit_are_damage(folder):
    rewrite(folder, lambda manifest: manifest["chunks"][0]["settings"].clear())
    with pytest.raises(KoopcastError, match="damaged"):
        Forecaster.load(folder)


def test_a_second_save_waits_for_the_first(folder, monkeypatch):
    first, second = (fitted(load_frame(days=22, seed=seed), "seasonal_naive") for seed in (1, 2))
    other, write_text = threading.Thread(target=second.save, args=[folder]), storage.write_text

    def after_the_other_has_had_its_chance(*arguments):
        if other.ident is None:
            other.start()
            other.join(1)
        write_text(*arguments)

    monkeypatch.setattr(storage, "write_text", after_the_other_has_had_its_chance)
    first.save(folder)
    other.join()
    assert np.array_equal(Forecaster.load(folder).predict().point, second.predict().point)


def test_a_save_in_the_middle_of_a_load_gives_the_new_model(folder, monkeypatch):
    waiting, read_manifest = [fitted(load_frame(days=22, seed=1), "seasonal_naive")], storage._manifest
    expected = waiting[0].predict().point

    def then_save(folder):
        manifest = read_manifest(folder)
        if waiting:
            waiting.pop().save(folder)
        return manifest

    monkeypatch.setattr(storage, "_manifest", then_save)
    assert np.array_equal(Forecaster.load(folder).predict().point, expected)


def test_a_second_run_is_refused_while_one_lives_and_not_after_it_is_killed(cli, load_file, tmp_path):
    holder = (
        "from pathlib import Path; from koopcast.runtime.locks import locked\n"
        "with locked(Path('o/.running'), ''): print(flush=True); input()"
    )
    command = ("train", "data.path=load.csv", "model=seasonal_naive", "out=o")
    with subprocess.Popen([sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        outcomes = [cli(*command), cli(*command, "-m")]
        other.kill()
    assert all(status == 2 and "Another run is writing to out=o" in printed for status, printed in outcomes)
    assert cli(*command)[0] == 0
    assert not list((tmp_path / "o").glob(".*"))
