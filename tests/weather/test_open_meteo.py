"""`data.weather=open-meteo`, against a server of our own on loopback."""

import json
import re
import shutil
import threading
import warnings
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest
from fleets import assert_adds_up, points_in, tree_file
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError
from koopcast.reading.fetched_weather import WEATHER_NEED
from koopcast.reading.read import read_remembering
from koopcast.weather import need
from koopcast.weather.open_meteo import allowance, web
from koopcast.weather.open_meteo.service import KEY_VARIABLE
from koopcast.weather.verification import VERIFIED_DAYS

pytestmark = pytest.mark.slow

KEY = "s3cret/key"
TODAY = LOAD = LONG = None
OLD = load_frame(days=30, start="2021-02-01")  # from before the earlier runs, and within one quarter


@pytest.fixture(autouse=True)
def _up_to_today():
    """The date is taken as each test starts, since midnight may have passed since the import."""
    global TODAY, LOAD, LONG
    TODAY = pd.Timestamp.now("UTC").normalize()
    LOAD, LONG = (load_frame(days=days, start=TODAY - pd.Timedelta(days=days)) for days in (30, 400))


def temperature(times):
    hours = (times - TODAY) / pd.Timedelta("1h")
    return np.asarray(10 + 5 * np.sin(2 * np.pi * hours / 24) + 3 * np.sin(hours / 17))


class Service(BaseHTTPRequestHandler):
    """It counts calls, refuses and answers with nulls by the rules in the source of Open-Meteo's server."""

    def do_GET(self):
        server, parts = self.server, urlsplit(self.path)
        server.requests.append((parts.path, query := dict(parse_qsl(parts.query))))
        status, headers, body = server.faults.pop(0) if server.faults else self.answer(parts.path, query)
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def answer(self, path, query):
        server = self.server
        for period, (seconds, limit) in server.limits.items():
            if sum(calls for time, calls in server.calls if time // seconds == server.now // seconds) >= limit:
                server.refusals.append(period)
                return 429, {}, {"error": True, "reason": f"{period} API request limit exceeded."}
        first = query.get("start_date") or TODAY - pd.Timedelta(days=int(query["past_days"]))
        last = query.get("end_date") or TODAY + pd.Timedelta(days=int(query["forecast_days"]) - 1)
        times = pd.date_range(
            pd.to_datetime(first, utc=True), pd.to_datetime(last, utc=True) + pd.Timedelta("23h"), freq="h"
        )
        hourly, units = {"time": np.datetime_as_string(times.tz_localize(None), "m").tolist()}, {"time": "iso8601"}
        for name in (names := query["hourly"].split(",")):
            is_lacking = path == "/v1/archive" and name in ("uv_index", "precipitation_probability")
            is_null = np.full(len(times), is_lacking) | server.nulls(path, name, times)
            # A run from n days before is n degrees too warm.
            values = temperature(times) + int(name.partition("_day")[2] or 0)
            hourly[name], units[name] = (
                np.where(is_null, None, values).tolist(),
                "undefined" if is_lacking else "\u00b0C",
            )
        server.calls.append((server.now, max(1, len(names) / 10, len(names) / 10 * len(times) / 24 / 14)))
        return 200, {}, {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}

    def log_message(self, *_):
        pass


@pytest.fixture
def service(tmp_path, monkeypatch):
    """Waiting moves the server's clock on, and takes no time."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Service) as server:
        server.requests, server.faults, server.waits, server.calls, server.refusals = [], [], [], [], []
        server.now, server.limits, server.nulls = TODAY.timestamp(), {}, lambda *_: False
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for name, value in {"XDG_CACHE_HOME": tmp_path / "cache", KEY_VARIABLE: KEY, "no_proxy": "*"}.items():
            monkeypatch.setenv(name, str(value))

        def wait(seconds):
            server.waits.append(seconds)
            server.now += seconds

        monkeypatch.setattr(web, "sleep", wait)
        monkeypatch.setattr(allowance, "sleep", wait)
        monkeypatch.setattr(allowance, "time", lambda: server.now)
        monkeypatch.setattr("koopcast.weather.open_meteo.service._ADDRESS", server.url)
        yield server
        server.shutdown()


@pytest.fixture
def free_tier(service, monkeypatch):
    """Open-Meteo's own address with no key, and with limits that a small fetch reaches."""
    monkeypatch.delenv(KEY_VARIABLE)
    monkeypatch.setattr("koopcast.weather.open_meteo.service._LARGE_FETCH_CALLS", 5)
    service.limits = {"Minutely": (60, 6), "Hourly": (3600, 12), "Daily": (86400, 20)}
    for name, (_, limit) in zip(("A_MINUTE", "AN_HOUR", "A_DAY"), service.limits.values(), strict=True):
        monkeypatch.setattr(allowance, f"CALLS_{name}", limit)
    return service


def read(service, load=None, **settings):
    load = LOAD if load is None else load
    return koopcast.read(
        load, **{"weather": "open-meteo", "weather_url": service.url, "latitude": 52.52, "longitude": 13.41} | settings
    )


def runs_asked(service):
    """The first day, the last day and the longest lead of the earlier runs that were asked for."""
    runs = [query for _, query in service.requests if "previous_day" in query["hourly"]]
    days = [pd.Timestamp(query[key], tz="UTC") for query in runs for key in ("start_date", "end_date")]
    return min(days), max(days), max(int(query["hourly"][-1]) for query in runs)


def age_the_cache(tmp_path, seconds):
    for file in (tmp_path / "cache/koopcast").glob("*.json"):
        kept = json.loads(file.read_text())
        file.write_text(json.dumps(kept | {"fetched": kept["fetched"] - seconds}))


def test_it_fetches_the_past_the_forecast_and_earlier_runs_once(service):
    load = read(service)
    table, asked = load.to_frame().dropna(subset="temperature_2m"), len(service.requests)
    assert len(table) == 24 * (30 + 16) and np.allclose(
        table["temperature_2m"], temperature(pd.DatetimeIndex(table["timestamp"])), atol=1e-4
    )
    assert {path for path, _ in service.requests} == {"/v1/forecast", "/v1/archive"}
    assert {(query["latitude"], query["longitude"], query["apikey"]) for _, query in service.requests} == {
        ("52.52", "13.41", KEY)
    }
    # At 09:00, a value for tomorrow noon may come from a run of two days before it, but not of one.
    steps, by = load.rows(21 * 24 + 12, 21 * 24 + 13).steps, load.instant(20 * 24 + 9).timestamp()
    known = load.weather.best_known(load.weather.equal_weight_site("s0"), "temperature_2m", steps, by)
    assert known == pytest.approx(temperature(load.timestamps[[21 * 24 + 12]]) + 2, abs=1e-4)
    assert read(service).to_frame().equals(load.to_frame()) and len(service.requests) == asked


def test_it_waits_as_it_is_told_and_tries_again(service):
    service.faults += [(429, {"Retry-After": "7"}, {}), (429, {}, {"reason": "Minutely API request limit exceeded"})]
    read(service)
    assert [wait for wait in service.waits if wait >= 1] == [7, web.LONGEST_WAIT_SECONDS]


@pytest.mark.parametrize(
    ("fault", "tries", "message"),
    [
        ((503, {}, {}), 3, "not answering"),
        ((429, {}, {"reason": "Daily API request limit exceeded"}), 1, "Daily API"),
        ((200, {}, {"utc_offset_seconds": 0}), 1, "not the weather"),
        ((400, {}, {"reason": f"The key {KEY} is wrong"}), 1, r"The key \.\.\. is wrong"),
        ((302, {"Location": "/elsewhere"}, {}), 1, "refused"),
    ],
)
def test_a_fault_ends_in_a_plain_error_without_the_key(service, fault, tries, message):
    service.faults += [fault] * 9
    with pytest.raises(KoopcastError, match=message) as error:
        read(service)
    assert len(service.requests) == tries and "s3cret" not in str(error.value)


def test_when_it_is_down_the_cache_serves_and_its_age_is_given(service, tmp_path):
    fresh = read(service).to_frame()
    age_the_cache(tmp_path, 7200)
    service.faults += [(500, {}, {})] * 99
    with pytest.warns(UserWarning, match="cached weather is used, which is 2h old"):
        assert np.allclose(
            read(service).to_frame()["temperature_2m"], fresh["temperature_2m"], atol=1e-4, equal_nan=True
        )
    assert len(service.faults) == 96


def test_a_server_that_never_answers_is_given_up_on(service, monkeypatch):
    monkeypatch.setattr(web, "TIMEOUT_SECONDS", 0.05)
    monkeypatch.setattr(Service, "do_GET", lambda _: threading.Event().wait(0.2))
    with pytest.raises(KoopcastError, match="timed out"):
        read(service)


def test_it_needs_a_place_and_a_plain_address(service):
    for settings, message in (
        ({"latitude": None, "longitude": None}, "Set data.latitude"),
        ({"weather_url": f"{service.url}?apikey=1"}, "no password"),
    ):
        with pytest.raises(KoopcastError, match=message):
            read(service, **settings)
    assert not service.requests


def test_a_saved_model_holds_no_key_and_fetches_only_when_asked(service, cli, tmp_path):
    LOAD.to_csv(tmp_path / "load.csv")
    fetch = ("data.weather=open-meteo", f"data.weather_url={service.url}")
    place = ("data.latitude=52.52", "data.longitude=13.41", "data.timezone=Europe/Berlin")
    status, printed = cli(
        "forecast", "data.path=load.csv", *fetch, *place, "model=linear", "days=1", "issued=now", "out=o"
    )
    assert status == 0 and "earlier issues" in printed and "runs out" not in printed and "s3cret" not in printed, (
        printed
    )
    assert not any(b"s3cret" in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    for file in (tmp_path / "cache/koopcast").iterdir():
        file.unlink()
    service.requests.clear()
    assert cli("forecast", "checkpoint=o/model", "data.path=load.csv", "out=p")[0] == 0 and not service.requests
    assert (
        cli("update", "checkpoint=o/model", *fetch, "out=o")[0] == 0 and service.requests[0][1]["latitude"] == "52.52"
    )


@pytest.mark.parametrize(("variables", "days", "calls"), [(1, 92, 1), (7, 91, 4.55), (15, 14, 1.5), (15, 1, 1.5)])
def test_a_requests_weight(variables, days, calls):
    assert allowance.weight(variables, days) == pytest.approx(calls)


def test_an_archive_of_nulls_is_named_and_asked_for_again(service):
    service.nulls = lambda path, *_: path == "/v1/archive"
    with (
        pytest.warns(UserWarning, match=f"archive has no 'temperature_2m' for '52.5 13.4' from {OLD.index[0]:%F}"),
        pytest.raises(KoopcastError, match="no values for 'temperature_2m'"),
    ):
        read(service, OLD)
    service.nulls = lambda *_: False
    with warnings.catch_warnings(action="error"):
        assert read(service, OLD).to_frame()["temperature_2m"].notna().all()


def test_a_gap_is_named_and_not_kept_for_good(service, tmp_path):
    day = OLD.index[10 * 24]
    service.nulls = lambda path, _, times: (path == "/v1/archive") & (times.normalize() == day)
    with pytest.warns(UserWarning, match=rf"'temperature_2m' for '52.5 13.4' in up to 24 hour\(s\) from {day:%F}"):
        read(service, OLD)
    service.nulls, service.requests = lambda *_: False, []
    age_the_cache(tmp_path, 7200)
    with warnings.catch_warnings(action="error"):
        read(service, OLD)
    assert len(service.requests) == 1


def test_nulls_do_not_replace_cached_weather(service, tmp_path):
    before = read(service).to_frame()["temperature_2m"]
    age_the_cache(tmp_path, 7200)
    service.nulls = lambda *_: True
    with pytest.warns(UserWarning, match=r"only nulls\), so its cached weather is used"):
        assert np.allclose(read(service).to_frame()["temperature_2m"], before, atol=1e-4, equal_nan=True)


def test_a_variable_that_the_archive_lacks_is_named(service):
    with pytest.warns(UserWarning, match="archive has no 'uv_index'.*remove 'uv_index' from data.covariates") as said:
        read(service, covariates=["temperature", "uv_index"])
    assert len(said) == 1


def test_missing_earlier_runs_are_named(service):
    service.nulls = lambda _, name, times: "previous_day" in name
    with pytest.warns(UserWarning, match="no earlier forecasts of 'temperature_2m' for '52.5 13.4' from"):
        read(service)


def test_reading_fetches_only_the_runs_that_a_forecast_learns_from(service):
    read(service, LONG)
    assert runs_asked(service) == (TODAY - pd.Timedelta(days=need.DAYS_OF_ISSUES), TODAY, 7)
    assert need.DAYS_OF_ISSUES >= VERIFIED_DAYS + 7


def test_a_backtest_gets_the_runs_of_its_own_span_and_leads(service, cli, tmp_path):
    """The command knows its need before it reads, and Python adds to what `read` fetched. Both match a full fetch."""
    LONG.to_csv(tmp_path / "load.csv")
    start = TODAY - pd.Timedelta(days=200)
    plan = {"start": f"{start:%F}", "origins": 2, "stride": "2d"}
    status, printed = cli(
        *("backtest", "data.path=load.csv", "data.weather=open-meteo", f"data.weather_url={service.url}"),
        *("data.latitude=52.52", "data.longitude=13.41", "model=linear", "horizon=1d", "out=o"),
        *(f"backtest.{key}={value}" for key, value in plan.items()),
    )
    assert status == 0 and "observed weather" not in printed and "ran out" not in printed, printed
    assert runs_asked(service) == (start - pd.Timedelta(days=need.DAYS_OF_ISSUES), start + pd.Timedelta("6D"), 4)

    everything = {WEATHER_NEED: lambda _: need.WeatherNeed(LONG.index[0], TODAY)}
    settings = {"weather": "open-meteo", "weather_url": service.url, "latitude": 52.52, "longitude": 13.41}
    of_the_command = pd.read_csv(tmp_path / "o/forecasts.csv")
    for load in (read(service, LONG), read_remembering(LONG, settings | everything, {})):
        table = koopcast.backtest(koopcast.Forecaster("linear", horizon="1d"), load, **plan).to_frame()
        assert np.allclose(table[["forecast", "q0.9"]], of_the_command[["forecast", "q0.9"]], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:Fetching weather")
def test_a_large_fetch_is_announced_paced_and_resumed(free_tier):
    load = load_frame(days=2, series=25, start=OLD.index[0])
    places = pd.DataFrame({"series": load.columns, "latitude": np.arange(25), "longitude": 10})
    fetch = partial(read, free_tier, load, metadata=places, weather_url=None)
    with (
        pytest.warns(UserWarning, match=r"25 place\(s\) will count as about 25 calls.*resume"),
        pytest.raises(KoopcastError, match=r"12 calls an hour are used up.*13 calls still to make"),
    ):
        fetch()
    free_tier.now += 3600
    with pytest.raises(KoopcastError, match=r"20 calls a day are used up.*5 calls still to make"):
        fetch()
    free_tier.now += 86400
    assert len(fetch().weather.stations) == len(free_tier.requests) == 25
    assert free_tier.waits and not free_tier.refusals


def test_a_backtest_stops_at_a_limit_and_a_forecast_goes_on(service):
    load = read(service, LONG)
    service.limits = {"Daily": (86400, 0)}
    with pytest.raises(KoopcastError, match=r"Daily API.*run this again later to resume"):
        koopcast.backtest(koopcast.Forecaster("linear", horizon="1d"), load, start=f"{LONG.index[100 * 24]:%F}")
    service.limits, service.calls = {"Daily": (86400, 1)}, []
    with pytest.warns(UserWarning, match="gave no earlier forecasts for '10.0 13.4'"):
        assert read(service, LOAD[-5 * 24 :], latitude=10).weather


def test_each_command_fetches_only_what_it_uses(service, cli, tmp_path):
    fetch = ("data.path=load.csv", "data.weather=open-meteo", f"data.weather_url={service.url}")
    place = ("data.latitude=52.52", "data.longitude=13.41", "data.timezone=UTC")
    LONG[: -3 * 24].to_csv(tmp_path / "load.csv")
    assert cli("train", *fetch, *place, "model=linear", "days=1", "out=o")[0] == 0
    assert runs_asked(service) == (TODAY - pd.Timedelta(days=3 + need.DAYS_OF_ISSUES), TODAY, 4)
    shutil.rmtree(tmp_path / "cache")
    service.requests.clear()
    service.calls.clear()
    LONG.to_csv(tmp_path / "load.csv")
    status, printed = cli("forecast", "checkpoint=o/model", *fetch, "out=p")
    assert status == 0 and int(re.search(r"(\d+) earlier issues", printed)[1]) > 100, printed
    assert runs_asked(service)[0] >= TODAY - pd.Timedelta("4D") and sum(calls for _, calls in service.calls) <= 5


def test_a_forecast_as_of_an_earlier_time_gets_the_runs_of_that_time(service):
    issued = TODAY - pd.Timedelta("300D")
    with warnings.catch_warnings(record=True) as said:
        koopcast.Forecaster("linear", horizon="1d", issued=issued).fit(read(service, LONG)).predict()
    assert runs_asked(service)[0] <= LONG.index[0] and not any("runs out" in str(one.message) for one in said)


def test_a_job_fetches_little_each_morning_and_outlives_the_service(service, tmp_path):
    keys = f"path: load.csv, weather: open-meteo, weather_url: '{service.url}', latitude: 52.5, longitude: 13.4"
    (tmp_path / "job.yaml").write_text(f"{{days: 1, model: linear, logger: none, data: {{{keys}, timezone: UTC}}}}")
    job, now = koopcast.Job(tmp_path / "job.yaml"), pd.Timestamp.now("UTC").floor("s")
    LONG.to_csv(tmp_path / "load.csv")
    assert job.run(now - pd.Timedelta("1min")).status == 0
    first_calls, observed = len(service.calls), pd.read_parquet(tmp_path / "job/store/weather_observed")
    assert observed["timestamp"].min() <= LONG.index[0]
    shutil.rmtree(tmp_path / "cache")
    assert job.run(now - pd.Timedelta("30s")).status == 0
    assert len(service.calls) - first_calls <= 3
    shutil.rmtree(tmp_path / "cache")
    service.faults = [(503, {}, {"error": True, "reason": "down"})] * 99
    run = job.run()
    assert run.status == 3 and "data.weather is not used" in run.causes[0]
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]


def test_a_fleets_shards_and_its_parents_share_one_fetch(service, cli, tmp_path):
    meters = load_frame(days=30, series=6, start=LOAD.index[0]).melt(ignore_index=False, var_name="meter_id")
    meters.reset_index().to_parquet("meters.parquet")
    data = {"path": "meters.parquet", "metadata": "tree.csv", "timezone": "UTC", "latitude": 52.52, "longitude": 13.41}
    data |= {"weather": "open-meteo", "weather_url": service.url, "covariates": ["temperature"]}
    (tmp_path / "job.yaml").write_text(json.dumps({"data": data, "days": 1, "model": "linear", "logger": "none"}))
    tree_file()
    requests = []
    for command in ("run", "forecast"):
        status, printed = cli(command, "job=job.yaml", "shard=2", "engine.workers=1", f"out={command}")
        assert status == 0 and "one process" not in printed, printed
        requests.append([json.dumps(request) for request in service.requests])
    assert len(set(requests[0])) == len(requests[0]) > 0
    assert_adds_up(points_in("forecast"))
    assert json.loads((tmp_path / "run/latest/run.json").read_text())["weather_issued"] is not None
