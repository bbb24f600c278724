"""A real two-worker Ray on loopback, and Lightning on two processes."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from synthetic import QUICK, load_frame

from koopcast import KoopcastError
from koopcast.cli.main import main
from koopcast.runtime.engines import map_on_engine

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("scaling out")]


@pytest.mark.parametrize(
    ("command", "table"),
    [
        (["forecast", "chunk=2", "data.metadata=tree.csv"], "forecast.csv"),
        (["forecast", "model=kernel_koopman", "model.clusters=2"], "forecast.csv"),
        (["backtest", "backtest.origins=3"], "forecasts.csv"),
        (["backtest", "backtest.origins=2", "backtest.refit=true"], "forecasts.csv"),
        (["compare", "backtest.origins=2", "models=[tcn,dmd]"], "leaderboard.csv"),
    ],
    ids=["series", "clusters", "origins", "refits", "models"],
)
def test_ray_gives_the_same_numbers(ray_cluster, cli, tmp_path, command, table):
    load_frame(days=30, series=4).to_csv(tmp_path / "load.csv")
    (tmp_path / "tree.csv").write_text("series,parent\ns0,a\ns1,b\ns2,a\ns3,b")
    for engine in ("local", "ray"):
        assert cli(*command, "data.path=load.csv", "horizon=1d", f"engine={engine}", f"out={engine}", *QUICK)[0] == 0
    local, spread_out = (
        pd.read_csv(tmp_path / engine / table).drop(columns="seconds", errors="ignore") for engine in ("local", "ray")
    )
    assert local.equals(spread_out)


def test_a_killed_worker_costs_a_retry(ray_cluster, tmp_path):
    def work(piece, marker):
        if piece == 2 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return piece * piece, os.getpid()

    squares, workers = zip(
        *ray_cluster.run(lambda: list(map_on_engine("Work", work, range(5), tmp_path / "killed"))), strict=True
    )
    assert squares == (0, 1, 4, 9, 16)
    assert (tmp_path / "killed").exists() and os.getpid() not in workers


def test_ray_is_on_loopback_and_passes_mistakes_on(ray_cluster):
    import ray

    def work(piece):
        raise KoopcastError("a plain message")

    assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    with pytest.raises(KoopcastError, match=r"^a plain message$"):
        ray_cluster.run(lambda: list(map_on_engine("Work", work, range(2))))


def test_ray_starts_twice_in_one_process():
    program = """
from koopcast.runtime.engines import running_on
for _ in range(2):
    with running_on({"kind": "ray", "address": None, "workers": 1, "threads": 1, "retries": 0}):
        print("started")
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (run.returncode, run.stdout.count("started")) == (0, 2), run.stderr


def test_ddp_trains_on_two_processes_with_one_set_of_outputs(tmp_path, load_file, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    settings = ["data.path=load.csv", "model=lstm", "trainer=ddp", "model.epochs=3", "horizon=1d", "out=o"]
    status, printed = main(["forecast", *settings]), capfd.readouterr()
    assert status == 0, printed.err
    assert printed.out.count("Wrote") == 1 and printed.err == ""
    assert [folder.name for folder in (tmp_path / "o/tensorboard").iterdir()] == ["version_0"]
    table = pd.read_csv(tmp_path / "o/forecast.csv")
    untrained = main(["forecast", *settings, "model.epochs=0", "out=u"])
    actual = load_frame(days=36, series=2, noise=0).iloc[-24:].T.to_numpy().ravel()
    errors = [(one["forecast"] - actual).abs().mean() for one in (table, pd.read_csv(tmp_path / "u/forecast.csv"))]
    assert untrained == 0 and errors[0] < errors[1]
