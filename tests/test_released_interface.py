"""A program written against a release keeps working: its calls, its keys, and the columns that it reads."""

import inspect
import json
import re
from importlib import import_module
from operator import attrgetter

import pytest
import yaml
from hydra.utils import get_object
from saved_models import FOLDER
from synthetic import QUICK, fitted, load_frame

import koopcast
import koopcast.extend
import koopcast.operators
from koopcast.config import composed

RELEASED = yaml.safe_load((FOLDER / "interface1.yaml").read_text())


def has_key(tree, dotted):
    first, _, rest = dotted.partition(".")
    return first in tree and (not rest or has_key(tree[first], rest))


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_call_takes_the_arguments_that_it_took(name):
    now = {key: one for key, one in inspect.signature(attrgetter(name)(koopcast)).parameters.items() if key != "self"}
    positional = [key for key, one in now.items() if one.kind < one.VAR_POSITIONAL]
    for position, released in enumerate(RELEASED["calls"][name].split()):
        key, _, default = released.lstrip("*").partition("=")
        parameter = now.pop(key)
        assert released.startswith("*") or positional[position] == key
        assert not default or repr(parameter.default).replace(" ", "") == default
    assert all(added.default is not added.empty for added in now.values())


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_help_describes_each_argument_and_its_default(name):
    call = attrgetter(name.removesuffix(".__init__"))(koopcast)
    entries = re.findall(r"^\**([\w, ]+) : (.+)$", inspect.getdoc(call), re.MULTILINE)
    types = {argument: kind for arguments, kind in entries for argument in arguments.split(", ")}
    for argument, parameter in inspect.signature(call).parameters.items():
        assert argument == "self" or ("default=" in types[argument]) == (parameter.default is not parameter.empty)


def test_every_key_is_still_there():
    assert all(has_key(composed([]), key) for key in RELEASED["keys"].split())
    for choice, keys in RELEASED["groups"].items():
        assert set(keys.split()) <= set(composed([choice]).get(choice.partition("=")[0]) or {}), choice


@pytest.mark.parametrize(("model", "target"), RELEASED["targets"].items())
def test_a_target_that_users_have_copied_names_the_same_model(model, target):
    module, _, name = target.rpartition(".")
    present = get_object(composed([f"model={model}"])["model"]["_target_"])
    assert get_object(target) is present and getattr(import_module(module), name) is present


def test_a_copied_config_trains_and_its_checkpoint_forecasts(cli, load_file, tmp_path):
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/model/copy.yaml").write_text(f"_target_: {RELEASED['targets']['linear']}\nexamples: 99\n")
    command = ("forecast", "--config-dir", "mine", "model=copy", "model.examples=50", "data.path=load.csv")
    assert cli(*command, "out=a")[0] == cli(*command, "checkpoint=a/model", "out=b")[0] == 0
    assert (tmp_path / "a/forecast.csv").read_text() == (tmp_path / "b/forecast.csv").read_text()


@pytest.mark.parametrize("command", RELEASED["outputs"])
def test_a_command_writes_the_files_and_columns_that_it_wrote(command, cli, load_file, tmp_path):
    assert cli(*command.split(), "data.path=load.csv", "horizon=1d", "out=o", *QUICK)[0] == 0
    for name, header in RELEASED["outputs"][command].items():
        assert (tmp_path / "o" / name).exists()
        if header:
            assert ((tmp_path / "o" / name).read_text().partition("\n")[0] + ",").startswith(header + ",")
    if command == "backtest":
        metrics = json.loads((tmp_path / "o/metrics.json").read_text())
        assert all(has_key(metrics, key) for key in RELEASED["metrics"].split())


def test_python_results_keep_their_members():
    frame = load_frame(days=21, series=2).set_axis(["a (MW)", "b (MW)"], axis=1)
    load, forecast = koopcast.read(frame), fitted(frame, "seasonal_naive").predict()
    assert (load.series, load.unit, load.step, load.values.shape) == (tuple(frame), "MW", frame.index.freq, (2, 504))
    assert load.timestamps.equals(frame.index) and "No data.country: holidays are not modelled." in load.notes
    assert list(load.to_frame()) == ["series", "timestamp", "load"]
    assert (forecast.series, len(forecast.timestamps), forecast.point.shape) == (load.series, 48, (2, 48))
    assert (forecast.quantiles().shape, forecast.paths().shape) == ((2, 48, 11), (2, 128, 48))
    columns = RELEASED["outputs"]["forecast threshold=100"]
    for name, table in (("forecast", forecast.to_frame()), ("peaks", forecast.peaks(100)), ("status", forecast.status)):
        assert ",".join(table).startswith(columns[f"{name}.csv"])
    assert len(forecast.plot().axes) == 2
    assert issubclass(koopcast.KoopcastError, ValueError)
