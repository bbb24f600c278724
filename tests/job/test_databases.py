"""Reading from, and publishing to, SQLite and a real PostgreSQL."""

import socket
import sqlite3
import sys
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from jobs import LOAD, ZONE, SmallJob, assert_degraded, issue, readings, weather
from postgres import PASSWORD, running_postgres
from synthetic import load_frame

import koopcast
from koopcast import KoopcastError

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("postgres")]

HOSTILE = "x\"; drop table 100% :since's; --"


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/scada.db"
    server = request.getfixturevalue("postgres")
    return server.url(server.new_database())


def engine(url):
    return sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"), poolclass=sa.NullPool)


def execute(url, statement):
    with engine(url).begin() as connection:
        result = connection.execute(sa.text(statement))
        return pd.DataFrame(result.all(), columns=list(result.keys())) if result.returns_rows else None


def write(url, name, frame, **options):
    frame = frame.reset_index()
    for column in frame.select_dtypes("datetimetz") if url.startswith("sqlite") else ():
        frame[column] = frame[column].map(lambda time: None if pd.isna(time) else time.isoformat())
    frame.to_sql(name, engine(url), index=False, **{"if_exists": "replace"} | options)


def as_long(load):
    return load.melt(var_name="feeder", value_name="load_mw", ignore_index=False)


@pytest.mark.parametrize("column_type", ["timestamp", "timestamptz"])
def test_postgres_types_read_as_a_file_would(postgres, column_type):
    load = load_frame(days=20, start="2021-10-20", zone=ZONE)["s0"].round(3)  # the clocks go back
    load.iloc[5] = np.nan
    stamps = load.index if column_type == "timestamptz" else load.index.tz_localize(None)
    rows = [
        (10**17 + meter, stamp.to_pydatetime(), None if np.isnan(value) else Decimal(str(value + meter)))
        for meter in (1, 2)
        for stamp, value in zip(stamps, load, strict=True)
    ]
    with postgres.connect(database := postgres.new_database()) as connection:
        connection.execute(
            f"create schema meters; create table meters.hourly (meter_id numeric(20), at {column_type}, "
            "kwh numeric(9,3), row_id serial primary key)"
        )
        connection.cursor().executemany("insert into meters.hourly values (%s, %s, %s)", rows + rows[:30])
        connection.execute("update meters.hourly set kwh = kwh where row_id % 2 = 1")  # this moves the rows
        connection.execute("insert into meters.hourly values (100000000000000002, 'infinity', null)")
    read = koopcast.read(f"{postgres.url(database)}#meters.hourly", timezone=ZONE)
    assert read.series == ("100000000000000001", "100000000000000002") and read.unit == "kWh"
    assert (read.timestamps == load.index).all()
    np.testing.assert_allclose(read.values, [load + 1, load + 2])
    query = """select at, kwh::float8 as kw from meters.hourly
        where meter_id % 2 = 0 and at >= :since::timestamptz and at::text like '%:00%' order by row_id;"""
    np.testing.assert_allclose(koopcast.read(postgres.url(database), query=query, timezone=ZONE).values[0], load + 2)


def test_every_table_and_command_takes_a_url(url, cli):
    write(url, "readings", as_long(readings(0)))
    write(url, "weather", weather(0))
    write(url, "vendor", as_long(1.02 * LOAD))
    write(
        url,
        "events",
        pd.DataFrame({"start": [issue(-9).date()], "end": [issue(-9).date()], "event": "exclude"}).set_index("event"),
    )
    write(url, "places", pd.DataFrame({"series": ["s0", "s1"], "timezone": ZONE, "parent": "all"}).set_index("series"))
    tables = {"path": "readings", "weather": "weather", "rival": "vendor", "events": "events", "metadata": "places"}
    keys = [f"data.{key}={url}#{table}" for key, table in tables.items()]
    status, printed = cli(
        "backtest", *keys, "data.covariates=[temperature]", "model=linear", "days=1", "backtest.origins=2", "out=b"
    )
    assert (
        status == 0 and "vendor missed by 2.00%" in printed and "48 excluded" in printed and "all leaves" in printed
    ), printed


def test_a_query_cannot_write_and_mistakes_are_named(url, tmp_path):
    write(url, "readings", readings(0))
    for source, query, message in [
        (url, "delete from readings returning *", "Cannot use"),
        (url, "drop table readings", "Cannot use"),
        (url, "select 1 from nowhere", "nowhere"),
        (f"{url}#reading", None, "Did you mean 'readings'"),
        (f"{url}#readings; drop table readings", None, "There is no table"),
        (url, None, "names no table"),
        (f"{url}#readings", "select 1", "Leave out one"),
        ("load.csv", "select 1", "needs a database URL"),
        (f"sqlite:///{tmp_path}/absent.db#readings", None, "no SQLite file"),
        ("nosuch://host/db#readings", None, "knows no database"),
        ("mysql+pymysql://127.0.0.1/db#readings", None, "pip install pymysql"),
    ]:
        with pytest.raises(KoopcastError, match=message):
            koopcast.read(source, query=query)
    assert len(execute(url, "select * from readings")) == len(readings(0)) and not (tmp_path / "absent.db").exists()


def test_a_missing_postgres_driver_names_the_extra(postgres, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(KoopcastError, match=r"driver psycopg.*koopcast\[postgres\]"):
        koopcast.read(f"{postgres.url('postgres')}#readings")


@pytest.mark.parametrize("kind", ["table", "query", "epoch"])
def test_later_runs_read_only_new_rows_and_a_window_for_corrections(url, tmp_path, kind):
    def fill(load):
        table = as_long(load)
        write(
            url,
            "readings",
            table.set_axis(pd.Index(table.index.as_unit("s").asi8, name="timestamp")) if kind == "epoch" else table,
        )

    data = (
        {"path": url, "query": 'select * from readings where "timestamp" >= :since'}
        if kind == "query"
        else {"path": f"{url}#readings"}
    )
    job, load = SmallJob(tmp_path, data=data, corrections="5d"), readings(2, days=99)
    fill(readings(0))
    job.run(0)
    load.loc[[issue(-4), issue(-9)], "s0"] += 1
    fill(load)
    assert job.run(1).status == 0
    assert (job.account["new_readings"], job.account["corrections"]) == (50, 1)
    fill(load.assign(s2=load["s1"] / 2))
    assert job.run(2).status == 0 and job.kept_load()["s2"].notna().all()  # a new series brings its history


def test_publishing_is_whole_never_twice_and_catches_up(url, tmp_path):
    job = SmallJob(tmp_path, publish=url)
    job.morning(0)
    refusal = "create trigger full_up before insert on koopcast_runs "
    if url.startswith("sqlite"):
        execute(url, refusal + "begin select raise(abort, 'disk is full'); end")
    else:
        execute(url, "create function refuse() returns trigger language plpgsql as $$begin raise 'disk is full'; end$$")
        execute(url, refusal + "execute function refuse()")
    for morning in (1, 2):
        assert_degraded(job, job.morning(morning), "disk is full")
    assert job.account["published"] is False and len(execute(url, "select * from koopcast_forecasts")) == 48
    execute(url, "drop trigger full_up" + " on koopcast_runs" * url.startswith("postgres"))
    assert job.run(2).status == job.account["status"] == 0 and job.account["published"]
    columns = list(job.latest())
    (job.out / "store/outbox.json").unlink()
    assert job.morning(3, "quantiles=[0.01,0.5]").status == 0
    sent = execute(url, "select * from koopcast_forecasts order by issued, series, timestamp")
    assert set(sent) == {*columns, "issued", "q0.01"} and sent["q0.01"].notna().sum() == 48
    recorded = job.table("forecasts")
    for name in ("issued", "timestamp"):
        assert (pd.to_datetime(sent[name], utc=True) == recorded[name]).all()
    assert sent["forecast"].tolist() == recorded["forecast"].tolist()
    assert execute(url, "select job, count(*) from koopcast_runs group by job").to_numpy().tolist() == [
        [f"{tmp_path.name}/grid", 4]
    ]
    assert sa.inspect(engine(url)).get_pk_constraint("koopcast_forecasts")["constrained_columns"] == [
        "series",
        "issued",
        "timestamp",
    ]


def test_a_meter_that_comes_back_brings_its_gap_and_a_row_with_no_id_costs_only_itself(url, tmp_path):
    def fill(morning, load):
        table = as_long(readings(morning, 99, load).set_axis([10**17 + 1, 10**17 + 2], axis=1)).dropna()
        write(url, "readings", table.astype({"feeder": "int64"}))

    job = SmallJob(
        tmp_path, data={"path": f"{url}#readings", "series": "feeder"}, corrections="2d", model="seasonal_naive"
    )
    for morning in (0, 20):
        fill(morning, LOAD.assign(s1=LOAD["s1"].mask(LOAD.index > issue(0))))
        job.run(morning)
    fill(21, LOAD)
    execute(url, f"insert into readings values ('{issue(20).isoformat()}', null, 5)")
    assert "Bad values in 1 row" in job.run(21).causes[0]
    np.testing.assert_array_equal(job.kept_load(), readings(21, days=99))


def test_two_jobs_that_publish_the_same_series_are_told(url, tmp_path):
    first, second = (SmallJob(tmp_path / name, publish=url, model="seasonal_naive") for name in "ab")
    assert first.morning(0).status == 0
    assert_degraded(second, second.morning(0, load=2 * readings(0).rename(columns={"s1": "s2"})), "another forecast")
    assert len(execute(url, "select * from koopcast_forecasts")) == 72
    assert sorted(execute(url, "select job from koopcast_runs")["job"]) == ["a/grid", "b/grid"]


def test_names_stay_text(url, tmp_path):
    def fill(morning):
        table = as_long(readings(morning).rename(columns={"s0": HOSTILE})).rename_axis(f"time {HOSTILE}")
        write(url, "plain", table.rename_axis("time"))
        quoted = [name.replace('"', '""').replace(":", r"\:") for name in (HOSTILE, f"time {HOSTILE}")]
        execute(url, f'drop table if exists "{quoted[0]}"')
        execute(url, f'create table "{quoted[0]}" as select time as "{quoted[1]}", feeder, load_mw from plain')

    job = SmallJob(tmp_path, data={"path": f"{url}#{HOSTILE}"}, publish=url, model="seasonal_naive")
    for morning in (0, 1):
        fill(morning)
        assert job.run(morning).status == 0
    assert set(execute(url, "select series from koopcast_forecasts")["series"]) == {HOSTILE, "s1"}


@pytest.mark.parametrize("given", ["escaped", "raw", "parameter", "PGPASSWORD", "variable"])
def test_a_password_reaches_no_file_or_message(postgres, cli, tmp_path, monkeypatch, given):
    database = postgres.new_database()
    write(postgres.url(database), "readings", readings(0))
    monkeypatch.setenv("PGPASSWORD" if given == "PGPASSWORD" else "GRID_PASSWORD", PASSWORD)
    password = {"escaped": None, "raw": PASSWORD, "variable": "${oc.env:GRID_PASSWORD}"}.get(given, "")
    url = postgres.url(database, password) + f"?password={quote(PASSWORD, safe='')}" * (given == "parameter")
    SmallJob(tmp_path, data={"path": f"{url}#readings"}, publish=url, logger="csv", model="seasonal_naive")
    wrong, later = postgres.url(database, "wr0ng-s3cret"), f"issued={issue(0).replace(hour=10).isoformat()}"
    results = [
        cli("run", "job=grid.yaml", f"issued={issue(0).isoformat()}"),
        cli("run", "job=grid.yaml", later, f"publish={wrong}"),
        cli("forecast", "job=grid.yaml", "out=once"),
        cli("run", "job=grid.yaml", f"publish={wrong}", "--cfg", "job"),
        cli("train", "-m", "job=grid.yaml", "seed=1,2", "out=sweep"),
        cli("inspect", "job=grid.yaml", "out=read"),
        cli("inspect", f"data.path={wrong}#readings"),
        cli("inspect", f"{wrong}#readings"),
        cli("inspect", f"data.pth={wrong}"),
    ]
    assert [status for status, _ in results] == [0, 3, 0, 0, 0, 0, 2, 2, 2], results
    assert "password authentication failed" in results[1][1] and not any("s3cret" in printed for _, printed in results)
    written = [path for path in tmp_path.rglob("*") if path.is_file() and path.name != "grid.yaml"]
    assert not [path for path in written if b"s3cret" in path.read_bytes()]
    monkeypatch.setattr(sa, "create_engine", None)  # a saved model never connects
    assert cli("forecast", "checkpoint=once/model", "out=again")[0] == 0


def test_a_database_that_is_down_costs_neither_the_forecast_nor_its_rows(postgres, tmp_path):
    url = postgres.url(postgres.new_database())
    job = SmallJob(tmp_path, data={"path": f"{url}#readings"}, publish=url)
    write(url, "readings", readings(0))
    job.run(0)
    write(url, "readings", readings(2, days=99))
    postgres.stop()
    try:
        assert_degraded(job, job.run(1), "Cannot connect")
    finally:
        postgres.start()
    assert job.run(2).status == 0 and len(job.kept_load()) == len(readings(2, days=99))
    assert execute(url, "select degraded from koopcast_runs order by issued")["degraded"].tolist() == [
        False,
        True,
        False,
    ]


def test_connections_time_out(postgres, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(KoopcastError, match=r"timed out|timeout"):
        koopcast.read(f"postgresql://me@127.0.0.1:{silent.getsockname()[1]}/db?connect_timeout=1#readings")
    with pytest.raises(KoopcastError, match="timeout"):
        koopcast.read(f"{postgres.url('postgres')}?query_timeout=1", query="select pg_sleep(60)")
    write(f"sqlite:///{tmp_path}/busy.db", "readings", readings(0))
    with closing(sqlite3.connect(tmp_path / "busy.db")) as holder, pytest.raises(KoopcastError, match="locked"):
        holder.execute("begin exclusive")
        koopcast.read(f"sqlite:///{tmp_path}/busy.db?connect_timeout=1#readings")


def test_the_manuals_grafana_query_gives_the_latest_forecast_of_each_time(postgres, tmp_path):
    job = SmallJob(tmp_path, publish=(url := postgres.url(postgres.new_database())), days=[1, 2])
    for morning in (0, 1):
        job.morning(morning)
    query = (Path(__file__).parents[2] / "docs/databases.md").read_text().partition("```sql")[2].partition("```")[0]
    panel = execute(url, query.replace("${series:sqlstring}", "'s0'").replace('$__timeFilter("timestamp")', "true"))
    assert len(panel) == 72
    np.testing.assert_allclose(panel["high"][24:], job.latest()["q0.9"][:48], rtol=1e-6)


def test_a_fleet_is_read_and_published_a_shard_at_a_time(url, tmp_path, monkeypatch):
    monkeypatch.setattr("koopcast.fleet.sources._ROWS_AT_ONCE", 1000)
    meters, data = load_frame(days=50, series=4, zone=ZONE).round(3), {"path": f"{url}#readings", "series": "feeder"}
    job = SmallJob(tmp_path, data=data, publish=url, model="seasonal_naive", shard=2, corrections="2d")
    for morning in (0, 1):
        write(url, "readings", as_long(readings(morning, days=99, load=meters * (1 + 0.01 * morning))))
        assert job.run(morning).causes == ()
    # Every reading has changed, and only those of the last days are read again.
    assert job.account["new_readings"] == 4 * 24 and 4 * 48 <= job.account["corrections"] <= 4 * 96
    assert len(list((job.out / "store/readings").iterdir())) == 2
    assert execute(url, "select count(*) from koopcast_forecasts").iloc[0, 0] == 2 * 4 * 24
    assert not [path for path, content in job.files().items() if b"s3cret" in content]
