"""A program written against a release keeps working: its calls, its keys, and the columns that it reads."""

import inspect
import json
import re
from importlib import import_module
from operator import attrgetter

import pandas as pd
import pytest
import yaml
from hydra.utils import get_object
from manual import undocumented
from saved_models import FOLDER
from synthetic import QUICK, fitted, issued_daily, load_frame, weather_and_load

import koopcast
import koopcast.extend
import koopcast.operators
from koopcast.config import composed

pytestmark = pytest.mark.slow

RELEASES = {file.stem: yaml.safe_load(file.read_text()) for file in sorted(FOLDER.glob("interface*.yaml"))}
FIRST, SECOND = RELEASES["interface1"], RELEASES["interface2"]


def for_each(section):
    """Runs a test on each entry of this section in each release, with the release and the entry's name."""
    entries = [
        pytest.param(release, name, id=f"{label}-{name}")
        for label, release in RELEASES.items()
        for name in release[section]
    ]
    return pytest.mark.parametrize(("release", "name"), entries)


def write_inputs(folder):
    """The files that the pinned commands name."""
    load = load_frame(days=35, series=2)
    load.to_csv(folder / "load.csv")
    (1.02 * load).to_csv(folder / "rival.csv")
    issued_daily(weather_and_load(days=37)["temperature"]).to_csv(folder / "weather.csv")
    (folder / "tree.csv").write_text("series,parent\ns0,both\ns1,both\n")
    (folder / "events.csv").write_text("start,end,event\n2021-01-12,2021-01-12,exclude\n")
    (folder / "limits.csv").write_text("series,upper\ns0,1\n")
    (folder / "job.yaml").write_text("{}")
    fitted(load.iloc[:-24], "seasonal_naive").save(folder / "saved")


def run_command(cli, command):
    horizon = [] if " days=" in command else ["horizon=1d"]
    return cli(*command.split(), "data.path=load.csv", *horizon, "out=o", *QUICK)[0]


def has_key(tree, dotted):
    first, _, rest = dotted.partition(".")
    return first in tree and (not rest or has_key(tree[first], rest))


@for_each("calls")
def test_a_call_takes_the_arguments_that_it_took(release, name):
    now = {key: one for key, one in inspect.signature(attrgetter(name)(koopcast)).parameters.items() if key != "self"}
    positional = [key for key, one in now.items() if one.kind < one.VAR_POSITIONAL]
    for position, released in enumerate(release["calls"][name].split()):
        key, _, default = released.lstrip("*").partition("=")
        parameter = now.pop(key)
        assert released.startswith("*") or positional[position] == key
        assert not default or repr(parameter.default).replace(" ", "") == default
    assert all(added.default is not added.empty for added in now.values())


@pytest.mark.parametrize("name", sorted({name for release in RELEASES.values() for name in release["calls"]}))
def test_help_describes_each_argument_and_its_default(name):
    call = attrgetter(name.removesuffix(".__init__"))(koopcast)
    entries = re.findall(r"^\**([\w, ]+) : (.+)$", inspect.getdoc(call), re.MULTILINE)
    types = {argument: kind for arguments, kind in entries for argument in arguments.split(", ")}
    for argument, parameter in inspect.signature(call).parameters.items():
        assert argument == "self" or ("default=" in types[argument]) == (parameter.default is not parameter.empty)


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_every_key_is_still_there(release):
    assert [key for key in release["keys"].split() if not has_key(composed([]), key)] == []
    for choice, keys in release["groups"].items():
        required = ["pretraining.folder=data"] if choice == "pretraining=corpus" else []
        assert set(keys.split()) <= set(composed([choice, *required]).get(choice.partition("=")[0]) or {}), choice


@for_each("targets")
def test_a_target_that_users_have_copied_names_the_same_model(release, name):
    target = release["targets"][name]
    module, _, attribute = target.rpartition(".")
    present = get_object(composed([f"model={name}"])["model"]["_target_"])
    assert get_object(target) is present and getattr(import_module(module), attribute) is present


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_a_copied_config_trains_and_its_checkpoint_forecasts(release, cli, load_file, tmp_path):
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/model/copy.yaml").write_text(f"_target_: {release['targets']['linear']}\nexamples: 99\n")
    command = ("forecast", "--config-dir", "mine", "model=copy", "model.examples=50", "data.path=load.csv")
    assert cli(*command, "out=a")[0] == cli(*command, "checkpoint=a/model", "out=b")[0] == 0
    assert (tmp_path / "a/forecast.csv").read_text() == (tmp_path / "b/forecast.csv").read_text()


@for_each("outputs")
def test_a_command_writes_the_files_and_columns_that_it_wrote(release, name, cli, tmp_path):
    write_inputs(tmp_path)
    assert run_command(cli, name) == 0
    for file, header in release["outputs"][name].items():
        assert (tmp_path / "o" / file).exists()
        if header:
            assert ((tmp_path / "o" / file).read_text().partition("\n")[0] + ",").startswith(header + ",")
    for table in [*tmp_path.glob("o/*.csv"), *tmp_path.glob("o/latest/*.csv")]:
        assert undocumented(table.name, set(pd.read_csv(table)) - {"rival", "temperature"}) == [], table.name  # inputs
    # The first release has one list of metrics, and later ones have a list for each command.
    by_command = {"backtest": release["metrics"].split()} if release is FIRST else release["metrics"]
    if name in by_command:
        metrics = json.loads((tmp_path / "o/metrics.json").read_text())
        assert [key for key in by_command[name] if not has_key(metrics, key)] == []
        assert undocumented("metrics.json", metrics) == []


def test_python_results_keep_their_members():
    frame = load_frame(days=21, series=2).set_axis(["a (MW)", "b (MW)"], axis=1)
    load, forecast = koopcast.read(frame), fitted(frame, "seasonal_naive").predict()
    assert (load.series, load.unit, load.step, load.values.shape) == (tuple(frame), "MW", frame.index.freq, (2, 504))
    assert load.timestamps.equals(frame.index) and "No data.country: holidays are not modelled." in load.notes
    assert list(load.to_frame()) == ["series", "timestamp", "load"]
    assert (forecast.series, len(forecast.timestamps), forecast.point.shape) == (load.series, 48, (2, 48))
    assert (forecast.quantiles().shape, forecast.paths().shape) == ((2, 48, 11), (2, 128, 48))
    columns = FIRST["outputs"]["forecast threshold=100"]
    for name, table in (("forecast", forecast.to_frame()), ("peaks", forecast.peaks(100)), ("status", forecast.status)):
        assert ",".join(table).startswith(columns[f"{name}.csv"])
    assert len(forecast.plot().axes) == 2
    assert issubclass(koopcast.KoopcastError, ValueError)


def test_python_results_keep_the_members_of_the_second_release():
    frame = load_frame(days=28, series=2).set_axis(["a (kWh)", "b (kWh)"], axis=1)
    model = fitted(frame.iloc[:-24], "seasonal_naive", metadata=pd.DataFrame({"series": list(frame), "parent": "both"}))
    assert koopcast.read(frame).measure == "energy" and model.update(frame) is model
    forecast = model.predict(days=1)
    columns = next(files for files in SECOND["outputs"].values() if "periods.csv" in files)
    assert ",".join(forecast.periods("all", 100)).startswith(columns["periods.csv"])
    assert ",".join(forecast.status).startswith(columns["status.csv"])
