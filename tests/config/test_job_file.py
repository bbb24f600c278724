"""A job file's keys mean what they do on a command line, and passwords go no further than the door."""

import pytest

from koopcast import KoopcastError
from koopcast.config import composed
from koopcast.config.checks import checked_config
from koopcast.passwords import masked, unmasked


def config_of(folder, text, *overrides):
    folder.mkdir(exist_ok=True)
    (folder / "job.yaml").write_text(text)
    return checked_config(composed([f"job={folder / 'job.yaml'}", *overrides]))


def test_nested_keys_give_the_config_of_the_same_overrides(tmp_path):
    text = """
        model: lstm
        model.hidden: 7
        days: [1, 3]
        refit:
        threshold: {site A: 900, b: 1e3}
        trainer: {limit_train_batches: 4}
        backtest: {issue_time: 10:00, start: 2024-03-01, refit: yes}
        data: {country: NO, target: [007, "a, b"], query: "select 'x' where t > :since"}
        data.rival: vendor
        data.weather: open-meteo
    """
    typed = [
        *("model=lstm", "model.hidden=7", "days=[1,3]", "refit=null", 'threshold={"site A":900,b:1e3}'),
        *(
            "+trainer.limit_train_batches=4",
            "backtest.issue_time=10:00",
            "backtest.start=2024-03-01",
            "backtest.refit=true",
        ),
        *("data.country=NO", 'data.target=[007,"a, b"]', "data.query=select 'x' where t > :since", "data.rival=vendor"),
        "data.weather=open-meteo",
    ]
    assert config_of(tmp_path, text) | {"job": None} == checked_config(composed(typed))


def test_paths_start_at_the_files_folder_and_the_command_line_wins(tmp_path):
    text = """{out: o, days: 1, model: lstm, model.hidden: 7, publish: 'sqlite:///p.db', logger: null, trainer: ,
        data: {path: 'in/*.csv', weather: w.csv, events: /e.csv, query: select 1}}"""
    config = config_of(tmp_path, text)
    assert (config["out"], config["publish"]) == (f"{tmp_path}/o", f"sqlite:///{tmp_path}/p.db")
    assert [config["data"][key] for key in ("path", "weather", "events")] == [
        f"{tmp_path}/in/*.csv",
        f"{tmp_path}/w.csv",
        "/e.csv",
    ]
    config = config_of(tmp_path, text, "out=mine", "horizon=2d", "model=linear", "data.path=x.csv")
    assert config["data"]["query"] is None and not config["logger"]
    assert (config["out"], config["days"], config["name"]) == ("mine", None, "linear")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "must hold keys"),
        ("dayz: 1", "Did you mean 'days'"),
        ("data: {pth: x}", "Did you mean 'data.path'"),
        ("days: 1\ndays: 2", "already set"),
        ("publish: 'postgresql://me:s3cret@db\n  x: [", "not valid YAML"),
        ("publish: postgresql://me:${oc.env:NO_SUCH_VARIABLE}@db/x", "NO_SUCH_VARIABLE is not set"),
        ("data: &a {b: *a}", "refers to itself"),
    ],
)
def test_a_bad_job_file_is_named(tmp_path, text, message):
    with pytest.raises(KoopcastError, match=message) as caught:
        config_of(tmp_path, text)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    "template",
    [
        "postgresql://me:{}@db/grid#meters.hourly",
        "data.path='mysql+pymysql://me@site:{}@db:3306/grid#a@b'",
        "logger.tracking_uri=https://me:{}@host/",
    ],
)
@pytest.mark.parametrize("password", ["plain", "p@ss", "a#b/c?d", "12:34", "%40%2F", "it's", "12/x#1"])
def test_any_password_is_masked_and_comes_back(template, password):
    hidden = masked(template.format(password))
    before, after = template.split("{}")
    assert hidden.removeprefix(before).removesuffix(after).strip("0123456789") == "***"
    assert masked(hidden) == hidden and unmasked(hidden) == template.format(password)


@pytest.mark.parametrize(
    "text", ["postgresql://me@db:5432/grid#a@b", "sqlite:///C:/a@b/x.db#t", "http://me:pw@host/", "a:b@c"]
)
def test_text_with_no_database_password_is_left_alone(text):
    assert masked(text) == text


def test_a_variable_may_hold_a_url_or_any_password(monkeypatch):
    monkeypatch.setenv("SECRET", "a%41@b/c")
    monkeypatch.setenv("URL", "postgresql://me:x@y/z@db/grid")
    for given, meant in [
        ("postgresql://me:${oc.env:SECRET}@db", "a%2541%40b%2Fc@db"),
        ("${oc.env:URL}", "x@y/z@db/grid"),
    ]:
        url = composed([f"publish={given}"])["publish"]
        assert url.count("@") == 1 and unmasked(url) == f"postgresql://me:{meant}"
    assert "s3cret" not in masked("postgresql:/me:s3cret@db/grid") + masked("mysql://db/x?password=a&s3cret&x=1")


def test_a_users_own_logger_wins_over_one_that_was_added_later(tmp_path, cli):
    (tmp_path / "logger").mkdir()
    (tmp_path / "logger/csv.yaml").write_text("name: mine")
    assert composed(["logger=csv"], [tmp_path])["logger"] == {"name": "mine"}
    assert "name: mine" in cli("train", "logger=csv", "--config-dir", str(tmp_path), "--cfg", "job")[1]
    assert composed(["logger=mlflow"], [tmp_path])["logger"]["experiment_name"] == "koopcast"
