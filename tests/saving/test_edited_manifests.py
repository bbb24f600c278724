"""A saved model is data: whatever is edited into it, it gives a clear error or a working model, and reaches nothing."""

import http.server
import random
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from manifest_edits import REMOVED, edit_manifest, fields_of, read_manifest
from omegaconf import OmegaConf
from saved_models import FOLDER
from synthetic import fitted, issued_daily, load_frame, weather_and_load

from koopcast import Forecaster, KoopcastError
from koopcast.config import CONFIG_FOLDER, composed
from koopcast.reading.remembered import SOURCE_KEYS
from koopcast.saving import storage

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EDITS_PER_FIELD = 1  # a seeded choice among `bad_values`. Raise it to try them all, which takes minutes.
SPARE_BYTES = 2 * 2**30
LOAD = load_frame(days=16, series=2).set_axis(["a (kWh)", "b (kWh)"], axis=1)
TEMPERATURE = weather_and_load(days=18)["temperature"]


@pytest.fixture
def url(monkeypatch):
    """Of a loopback server. The test fails if it sees a request."""
    requests = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_error(400)

    monkeypatch.setenv("OPEN_METEO_API_KEY", "made-up")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
    assert not requests


@pytest.fixture
def interpolation():
    """The test fails if it is resolved."""
    calls = []
    OmegaConf.register_new_resolver("spy", lambda: calls.append("resolved"))
    yield "${spy:}"
    OmegaConf.clear_resolver("spy")
    assert not calls


@pytest.fixture
def yaml_name(tmp_path, interpolation):
    """A model's name that leads from koopcast's own configs to a YAML file with the interpolation."""
    (tmp_path / "planted.yaml").write_text(f"hidden: {interpolation}\n")
    return "../" * len(CONFIG_FOLDER.parts) + str(tmp_path.relative_to(tmp_path.anchor) / "planted")


@pytest.fixture
def bad_values(url, interpolation, yaml_name, tmp_path):
    wrong_types = [None, True, 0.5, float("nan"), "", [], {}, [[1]], {"_target_": "this.s"}, REMOVED]
    return [*wrong_types, 0, -1, 10**9, 10**30, 1e300, url, interpolation, yaml_name, str(tmp_path / "planted.yaml")]


@pytest.fixture
def memory_cap():
    """Makes a huge allocation fail at once. Only Linux enforces it."""
    if sys.platform != "linux":
        yield
        return
    import resource

    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    usual = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_BYTES, usual[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, usual)


@pytest.fixture(scope="module")
def full_model(tmp_path_factory):
    """A quick model whose manifest has every part: a tree, weather, coordinates, holidays, events and a new series."""
    model = fitted(
        LOAD.iloc[:-24],
        "seasonal_naive",
        horizon=4,
        timezone="UTC",
        country="US",
        metadata=pd.DataFrame({"series": list(LOAD), "parent": "both"}),
        events=pd.DataFrame({"start": ["2021-01-07"], "end": ["2021-01-07"], "event": ["fair"]}),
        weather=issued_daily(TEMPERATURE),
        covariates="temperature",
        latitude=41,
        longitude=-74,
    )
    model.update(LOAD.iloc[:-24].assign(**{"c (kWh)": LOAD.iloc[:, 0]})).save(folder := tmp_path_factory.mktemp("full"))
    return folder


@pytest.fixture
def folder(full_model, tmp_path):
    return Path(shutil.copytree(full_model, tmp_path / "model"))


def faults_of_edits(folder, fields, bad_values, use):
    """Each edit after which loading or `use` neither works nor gives a KoopcastError."""
    original, faults = (folder / storage.MANIFEST).read_bytes(), []
    for field in fields:
        for value in random.Random(str(field)).sample(bad_values, min(EDITS_PER_FIELD, len(bad_values))):
            edit_manifest(folder, {field: value})
            try:
                use(Forecaster.load(folder), field)
            except Exception as error:
                if not isinstance(error, KoopcastError) or "enough memory" in str(error):
                    faults.append(f"{field} = {value!r}: {error!r}")
            (folder / storage.MANIFEST).write_bytes(original)
    return faults


@pytest.mark.slow
def test_an_edit_of_any_field_gives_an_error_or_a_working_model(folder, bad_values, memory_cap):
    unedited = Forecaster.load(folder)
    usual_config = unedited._fitted()[0].config

    def use(model, field):
        if field[0] == "config" and model._fitted()[0].config == usual_config:
            return  # the edit was left out on loading
        assert len(model.update(LOAD.iloc[-24:]).predict().to_frame())
        if field[0] == "config":
            assert len(model.fit(LOAD).predict().to_frame())

    # Unedited, it does all that `use` asks, so an error there is due to the edit.
    assert np.isfinite(unedited.update(LOAD.iloc[-24:]).predict().point).all()
    assert np.isfinite(unedited.fit(LOAD).predict().point).all()
    fields = list(fields_of(read_manifest(folder), random.Random(0)))
    assert len(fields) > 150 and faults_of_edits(folder, fields, bad_values, use) == []


@pytest.mark.parametrize(
    "name",
    ["format1/forced_koopman_closure", "format2/default_register", "format2/forced_dmd", "format2/kernel_koopman"],
)
def test_an_edit_of_any_predictor_setting_gives_an_error_or_a_working_model(name, bad_values, memory_cap, tmp_path):
    shutil.unpack_archive(FOLDER / f"{name}.zip", folder := tmp_path / "model")
    every = fields_of(read_manifest(folder), random.Random(0))
    fields = [field for field in every if {"settings", "register_ends"} & set(field)]
    assert fields and faults_of_edits(folder, fields, bad_values, lambda model, _: model.predict()) == []


@pytest.mark.parametrize("key", SOURCE_KEYS)
def test_remembered_settings_cannot_name_a_source(folder, url, key):
    edit_manifest(folder, {f"task.read_settings.{key}": url})
    with pytest.raises(KoopcastError, match=f"task.read_settings may not hold '{key}'"):
        Forecaster.load(folder)


@pytest.mark.parametrize(("group", "status"), [("task.read_settings", 2), ("config.data", 0)])
def test_a_forecast_does_not_contact_a_server_that_the_model_names(cli, folder, url, group, status):
    edit_manifest(folder, {f"{group}.weather": "open-meteo", f"{group}.weather_url": url})
    assert cli("forecast", "checkpoint=model", "out=o")[0] == status


def test_files_hardware_and_servers_never_come_from_a_saved_config(folder, url):
    usual = Forecaster.load(folder)._fitted()[0].config
    hardware = {"devices": 64, "num_nodes": 9, "accelerator": "gpu", "strategy": "ddp", "default_root_dir": "elsewhere"}
    changes = {f"config.trainer.{key}": value for key, value in hardware.items()}
    changes |= {f"config.data.{key}": url for key in SOURCE_KEYS if key != "path"}
    changes |= {f"config.{key}": url for key in ("out", "checkpoint", "logger.name", "pretraining.weights", "my_own")}
    edit_manifest(folder, changes | {"config.engine": {"kind": "ray", "address": url}})
    assert Forecaster.load(folder)._fitted()[0].config == usual


def test_each_key_of_the_config_is_either_kept_or_known_to_be_left_out(folder):
    """A new key fails this until it is listed here, or in `saved_settings.py`."""
    left_out = {"issued", "out", "checkpoint", "models", "backtest", "engine", "pretraining"}
    left_out |= {"job", "refit", "publish", "corrections", "keep", "score", "format", "shard", "only"}
    original = (folder / storage.MANIFEST).read_bytes()
    for key in sorted(set(composed([])) - left_out):
        edit_manifest(folder, {f"config.{key}": [[[]]]})
        with pytest.raises(KoopcastError, match=f"config.{key}"):
            Forecaster.load(folder)
        (folder / storage.MANIFEST).write_bytes(original)


def test_a_saved_name_cannot_load_a_yaml_file(tmp_path, yaml_name):
    shutil.unpack_archive(FOLDER / "format2/default_charger.zip", tmp_path)
    edit_manifest(tmp_path, {"config.name": yaml_name})
    assert set(Forecaster.load(tmp_path).fit(LOAD).predict().status["model"]) == {"planted"}


@pytest.mark.parametrize("changes", [{"weights": "own"}, {"weights": "8w"}, {"_args_": ["own"]}])
def test_a_refit_reads_no_weights_that_the_saved_model_names(tmp_path, changes):
    shutil.unpack_archive(FOLDER / "format2/pretrained.zip", tmp_path)
    edit_manifest(tmp_path, {f"config.model.{key}": value for key, value in changes.items()})
    model = Forecaster.load(tmp_path)
    assert np.isfinite(model.predict().point).all()
    with pytest.raises(KoopcastError, match="may not choose a file"):
        model.fit(LOAD)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"task.horizon": 10**9}, "differs from task.horizon"),
        ({"task.horizon": 10**9, "chunks.0.shape.horizon": 10**9}, "where the manifest calls for"),
        ({"chunks.0.settings.hidden": 10**6}, "past the limit"),
        ({"chunks.0.settings.hidden": 20_000, "chunks.0.settings.layers": 200}, "far larger tensors"),
        ({"chunks.0.settings.patch": 3}, "do not fit together"),
    ],
)
def test_sizes_must_match_the_tensors(tmp_path, memory_cap, changes, message):
    shutil.unpack_archive(FOLDER / "format2/lstm.zip", tmp_path)
    edit_manifest(tmp_path, changes)
    with pytest.raises(KoopcastError, match=message):
        Forecaster.load(tmp_path)
