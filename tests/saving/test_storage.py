import contextlib
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from manifest_edits import edit_manifest
from synthetic import fitted, load_frame

from koopcast import Forecaster, KoopcastError
from koopcast.config import composed
from koopcast.data import demo
from koopcast.saving import storage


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
    edit_manifest(folder, {"config.model.period": {"_target_": "this.s"}})
    with pytest.raises(KoopcastError, match="new Forecaster"):
        Forecaster.load(folder).fit(load_frame())


def test_a_folder_cannot_make_us_import(folder):
    edit_manifest(folder, {"chunks.0.kind": "this.Predictor"})
    with pytest.raises(KoopcastError, match="cannot make koopcast import"):
        Forecaster.load(folder)
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    "setting", ["model.period", "model.learner_settings.examples", "logger.name", "trainer.default_root_dir"]
)
def test_an_interpolation_in_a_saved_setting_is_never_resolved(folder, tmp_path, setting):
    marker = tmp_path / "ran"
    if "learner" in setting:
        edit_manifest(folder, {"config.model": composed(["model=stl_iceemdan"])["model"]})
    edit_manifest(folder, {f"config.{setting}": "${oc.create:{_target_:os.mkdir,path:'" + str(marker) + "'}}"})
    with contextlib.suppress(KoopcastError):
        Forecaster.load(folder).fit(load_frame(days=21), log_dir=tmp_path / "log")
    assert not marker.exists()


def test_a_saved_model_cannot_choose_the_code_or_where_a_refit_writes(folder, tmp_path):
    edit_manifest(folder, {"config.logger._target_": "this.s", "config.logger.name": "../elsewhere"})
    Forecaster.load(folder).fit(load_frame(days=21), log_dir=tmp_path / "log")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log", "model"]
    edit_manifest(folder, {"config.model._target_": "koopcast.runtime.files.write_text"})
    with pytest.raises(KoopcastError, match="new Forecaster"):
        Forecaster.load(folder).fit(load_frame())


def test_parts_that_do_not_fit_are_damage(folder):
    edit_manifest(folder, {"chunks.0.settings": {}})
    with pytest.raises(KoopcastError, match="damaged"):
        Forecaster.load(folder)


def test_a_tensor_file_that_is_no_ordinary_file_is_not_read(folder):
    file = next(folder.glob("*.safetensors"))
    file.unlink()
    file.mkdir()
    with pytest.raises(KoopcastError, match="not an ordinary file"):
        Forecaster.load(folder)


@pytest.mark.parametrize(
    "overrides",
    [
        ["trainer=ddp", "+trainer.num_nodes=2", "+trainer.max_time={minutes:5}"],
        ["trainer=gpu", "trainer.devices=[0,1]", "+trainer.precision=bf16-mixed", "logger=none"],
        ["+mine={path:/data/x.csv,list:[1,a]}", "+backtest.note=x", "+model._convert_=all", "threshold={s0:90}"],
    ],
)
@pytest.mark.filterwarnings("ignore:.*is not a key of koopcast")
def test_a_model_with_any_honest_settings_opens_and_can_be_fitted_again(tmp_path, overrides):
    frame = load_frame(days=21)
    (model := fitted(frame, "seasonal_naive", overrides=overrides)).save(tmp_path)
    for again in (Forecaster.load(tmp_path), Forecaster.load(tmp_path).fit(frame)):
        assert np.array_equal(again.predict().point, model.predict().point)


def test_a_model_that_was_fitted_on_a_file_is_not_taken_for_the_demos_after_an_update(cli, tmp_path):
    load_frame(days=21, zone=demo.TIMEZONE).set_axis([demo.TARGET], axis=1).to_csv(tmp_path / "load.csv")
    data = ("data.path=load.csv", f"data.timezone={demo.TIMEZONE}")
    assert cli("train", "model=seasonal_naive", *data, "out=a")[0] == 0
    assert cli("update", "checkpoint=a/model", *data, "out=a")[0] == 0
    assert "the readings that the model holds" in cli("forecast", "checkpoint=a/model", "out=b")[1]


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
