"""The manual's commands and examples, and the notebooks, run as written."""

import re
import runpy
import shlex
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest
from jupyter_client.manager import start_new_kernel
from synthetic import QUICK, load_frame, weather_and_load

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```sh" in page.read_text() or "```python" in page.read_text()
]
BLOCK = re.compile(r"(?:^`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, cli, tmp_path, monkeypatch):
    today, days = pd.Timestamp.now("UTC").normalize(), 80 if page.stem == "models" else 45
    load = load_frame(days=days, start=today - pd.Timedelta(days=days)).set_axis(["load"], axis=1)
    weather = weather_and_load(days + 16)[["temperature"]].shift(freq=load.index[0] - pd.Timestamp("2021-01-04T00:00Z"))
    tables = {"load": load.iloc[:-24], "new": load.iloc[-24:], "operator": 1.02 * load, "weather": weather}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv")
    monkeypatch.syspath_prepend(tmp_path)
    ran = 0
    for name, language, code in BLOCK.findall(page.read_text()):
        if name:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(code)
        elif language == "python":
            (tmp_path / "example.py").write_text(code)
            ran += bool(runpy.run_path("example.py"))
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("koopcast "):
                status, printed = cli(*shlex.split(line, comments=True)[1:])
                assert status == 0 and "failed" not in printed, printed
                ran += 1
    assert ran


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all the notebooks, since importing takes longer than they do."""
    manager, client = start_new_kernel(cwd=tmp_path_factory.mktemp("notebooks"))
    yield manager, client
    client.stop_channels()
    manager.shutdown_kernel(now=True)


@pytest.mark.xdist_group("notebooks")
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, kernel):
    manager, client = kernel
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    runner = nbclient.NotebookClient(notebook, km=manager)
    runner.kc = client
    runner.execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output["text"] for output in outputs if output.get("name") == "stderr" and "Warning" in output["text"]]


def test_tensorboard_serves_a_sweep(cli, load_file, tmp_path):
    assert cli("train", "-m", "data.path=load.csv", "model=tcn", "model.hidden=4,8", *QUICK, "out=sweep")[0] == 0
    command = [
        sys.executable,
        "-m",
        "tensorboard.main",
        "--logdir=sweep",
        "--host=127.0.0.1",
        "--port=0",
        "--load_fast=false",
    ]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(found[0] for line in server.stderr if (found := re.search(r"http://127\.0\.0\.1:\d+", line)))

            def served(route, text, body=None):
                for _ in range(100):
                    answer = (
                        direct.open(
                            urllib.request.Request(
                                f"{address}/data/plugin/{route}", body, {"Content-Type": "text/plain"}
                            )
                        )
                        .read()
                        .decode()
                    )
                    if answer.count(text) >= 2:  # once for each run
                        return True
                    time.sleep(0.2)

            assert served("scalars/tags", '"train/loss"')
            assert served("images/tags", '"validation/forecast"')
            query = b'{"experimentName": "", "sliceSize": 10, "allowedStatuses": ["STATUS_UNKNOWN", "STATUS_SUCCESS"]}'
            assert served("hparams/session_groups", '"model.hidden"', query)
        finally:
            server.kill()
