"""Every setting takes effect, is refused, or is said to be unused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from synthetic import MODELS, QUICK, fitted, load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.config import CONFIG_FOLDER, composed, flattened, limits
from koopcast.config.checks import checked_config

pytestmark = pytest.mark.slow

FRAME = load_frame(days=21)
NAIVE = ("data.path=load.csv", "model=seasonal_naive")


def naive(*overrides):
    return koopcast.Forecaster("seasonal_naive", horizon="1d", overrides=overrides)


@pytest.mark.parametrize("model", MODELS)
def test_every_size_has_a_limit(model):
    config = composed([f"model={model}"])
    for key, value in flattened(config["model"]):
        is_duration = isinstance(value, str) and value[0].isdigit()
        if (type(value) in (int, list) or is_duration) and not key.startswith("forcing."):
            huge = "9999y" if is_duration else [10**9] if isinstance(value, list) else 10**9
            with pytest.raises(KoopcastError, match=f"model.{key}=.* past the limit"):
                limits.check_model_sizes(config["model"] | {key: huge}, pd.Timedelta("1h"))


@pytest.mark.parametrize(
    "key", ["paths", "chunk", "backtest.origins", "engine.threads", "engine.workers", "forcing.exact_limit"]
)
def test_common_sizes_have_limits(key):
    with pytest.raises(KoopcastError, match=f"{key}=100000000 is past the limit"):
        checked_config(composed(["engine=ray", "forcing=gp", f"{key}=100000000"]))


@pytest.mark.parametrize(
    "setting", ["paths=100000000", "paths=900000", "model.hidden=99999999", "model.context=999y", f"horizon={10**20}"]
)
def test_a_size_past_its_limit_is_refused_before_the_fit(cli, load_file, tmp_path, setting):
    status, printed = cli("forecast", "data.path=load.csv", setting)
    assert status == 2 and "past the limit" in printed
    assert [file.name for file in tmp_path.iterdir()] == ["load.csv"]


def test_too_many_paths_are_refused_in_python():
    with pytest.raises(KoopcastError, match="past the limit"):
        naive().fit(FRAME).predict().paths(10**8)


def test_running_out_of_memory_is_a_plain_error(cli, load_file, monkeypatch):
    import torch

    monkeypatch.setattr("koopcast.models.model.Model.start", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    status, printed = cli("train", *NAIVE)
    assert status == 2 and "not enough memory" in printed


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ("forced_koopman forcing=gp +model.hiden=3", "hiden"),
        ("forced_koopman forcing=gp model.hidden=-1", "model.hidden"),
        ("forced_koopman forcing.kind=cubic", "forcing.kind"),
        ("forced_dmd forcing.linear_mean=maybe", "forcing.linear_mean"),
        ("dmd model.eigenvalues=wild", "model.eigenvalues"),
        ("kernel_koopman model.forced=no", "model.forced"),
        ("lstm_dylewsky model.dropout=2", "model.dropout"),
        ("svr model.gamma=-1", "model.gamma"),
        ("tcn model.weight_decay=some", "model.weight_decay"),
        ("linear +data.contry=US", "Did you mean 'country'"),
        ("linear +cleaning.rule=spike", "Did you mean 'rules'"),
    ],
)
def test_an_invalid_setting_is_refused_by_name(entry, named):
    model, *overrides = entry.split()
    with pytest.raises(KoopcastError, match=named):
        fitted(FRAME, model, overrides=overrides)


@pytest.mark.parametrize(
    ("entry", "named"),
    [
        ("forced_koopman forcing=gp model.hidden=8", "no use of 'model.hidden'"),
        ("pretrained model.epochs=2", "'model.epochs' on a history that is too short"),
        ("pretrained trainer.max_epochs=null model.patience=2", "'model.patience' without fine-tuning"),
        ("pretrained model.hidden=8", "'model.hidden' any more"),
        ("dmd model.rank=4", "no use of 'model.rank'"),
        ("forced_koopman +forcing.tasks=independent", "no use of 'forcing.tasks'"),
        ("linear out=here", "no use of 'out'"),
        ("linear +horizn=3d", "Did you mean 'horizon'"),
        ("linear +engine.thread=1", "Did you mean 'threads'"),
    ],
)
def test_an_unused_setting_is_warned_of(entry, named):
    model, *overrides = entry.split()
    with pytest.warns(UserWarning, match=named):
        fitted(FRAME, model, overrides=overrides)


def test_a_command_says_which_keys_are_not_for_it(cli, load_file):
    status, printed = cli("train", *NAIVE, "backtest.origins=3")
    assert status == 0 and "Warning: koopcast train makes no use of 'backtest.origins'.\n" in printed


def test_data_keys_take_effect_in_python():
    frame = load_frame(days=80, start="2021-04-18")  # ends with the day off for 4 July
    frame.loc["2021-05-31"] *= 0.7
    past = frame.loc[:"2021-07-04"]
    expected = fitted(past, horizon="1d", country="US").predict().point
    for load in (past, koopcast.read(past)):
        forecaster = koopcast.Forecaster(horizon="1d", overrides=[*QUICK, "data.country=US"])
        assert np.array_equal(forecaster.fit(load).predict().point, expected)
    assert expected.mean() < 0.95 * fitted(past, horizon="1d").predict().point.mean()
    with pytest.warns(UserWarning, match=r"'data\.stamp' cannot change load that is already read"):
        naive("data.stamp=end").fit(koopcast.read(past))


def test_backtest_keys_take_effect_in_python():
    assert koopcast.backtest(naive("backtest.origins=2"), FRAME).metrics["origins"] == 2


@pytest.mark.parametrize(
    "reading", [{"clock": "UTC", "timezone": "America/New_York"}, {"stamp": "end"}, {"resample": "1h"}], ids=str
)
def test_a_model_saved_from_python_remembers_how_to_read(cli, tmp_path, reading):
    frame = load_frame(days=21, step="30min", zone=None).rename(columns={"s0": "load"})
    frame.to_csv(tmp_path / "load.csv")
    load = koopcast.read("load.csv", **reading)
    naive().fit(load).save("model")
    loaded = koopcast.Forecaster.load("model")
    expected = loaded.predict().to_frame()
    assert cli("forecast", "data.path=load.csv", "checkpoint=model", "out=o")[0] == 0
    written = pd.read_csv(tmp_path / "o/forecast.csv")
    assert list(map(pd.Timestamp, written["timestamp"])) == list(expected["timestamp"])
    assert np.allclose(written["forecast"], expected["forecast"])
    load.to_frame().to_csv("clean.csv", index=False)
    for table in (frame, load.to_frame(), pd.read_csv("clean.csv")):
        pd.testing.assert_frame_equal(loaded.predict(table).to_frame(), expected, rtol=1e-6)
    pd.testing.assert_frame_equal(loaded.fit(frame).predict().to_frame(), expected, rtol=1e-6)
    naive().fit(load.to_frame()).save("again")
    for path in ("load.csv", "clean.csv"):
        assert cli("forecast", f"data.path={path}", "checkpoint=again", "out=o")[0] == 0
        assert pd.read_csv("o/forecast.csv")["timestamp"].equals(written["timestamp"])


def test_remembered_column_names_give_way_to_another_layout(cli, load_file):
    naive().fit(koopcast.read(FRAME.rename_axis("ds").reset_index(), time="ds")).save("model")
    assert cli("forecast", "data.path=load.csv", "checkpoint=model")[0] == 0


def test_a_copy_of_the_released_main_config_still_works(cli, load_file, tmp_path):
    lines = (CONFIG_FOLDER / "config.yaml").read_text().splitlines()
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/main.yaml").write_text("\n".join(line for line in lines if not line.startswith("sums")))
    assert cli("forecast", *NAIVE, "--config-dir", "mine", "--config-name", "main")[0] == 0


def test_overrides_keep_hydras_merging_and_interpolation(monkeypatch):
    monkeypatch.setenv("ZONE", "Asia/Tokyo")
    config = composed(["threshold={a:90}", "+threshold.b=3", "data.timezone=${oc.env:ZONE}"])
    assert (config["threshold"], config["data"]["timezone"]) == ({"a": 90, "b": 3}, "Asia/Tokyo")


@pytest.mark.parametrize("sweep", [[], ["-m"]])
def test_names_and_paths_work_as_typed(cli, tmp_path, sweep):
    load_frame(days=21, series=2).set_axis(["Süd", "Zone 2: East"], axis=1).to_csv(tmp_path / "load.csv")
    settings = ["threshold={Süd:0, Zone 2: East:1e6}", "out=o${z}", "data.country=ES-Cataluña"]
    assert cli("forecast", *NAIVE, *settings, *sweep)[0] == 0
    folder = tmp_path / "o${z}" / ("0" if sweep else "")
    chances = pd.read_csv(folder / "peaks.csv").groupby("series")["chance_above_threshold"].mean()
    assert (chances["Süd"], chances["Zone 2: East"]) == (1, 0)
    assert (folder / "tensorboard/version_0").is_dir()


@pytest.mark.parametrize("path", ["data.csv", ".", "*.csv"])
def test_an_output_never_replaces_the_input(cli, tmp_path, path):
    FRAME.to_csv(tmp_path / "data.csv")
    before = (tmp_path / "data.csv").read_bytes()
    status, printed = cli("inspect", f"data.path={path}", "out=.")
    assert status == 2 and "would replace a file of data.path" in printed
    assert (tmp_path / "data.csv").read_bytes() == before


@pytest.mark.parametrize("command", ["forecast", "backtest", "compare", "analyze"])
def test_a_load_of_zero_under_a_chinese_header_prints_nothing_odd(cli, tmp_path, command):
    load_frame(days=24).mul(0).set_axis(["负荷"], axis=1).to_csv(tmp_path / "load.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        status, printed = cli(command, "data.path=load.csv", "horizon=1d", "out=o", *QUICK)
    assert status == 0 and "nan" not in printed and "failed" not in printed
    assert "nan%" not in (tmp_path / "o/report.html").read_text()
