import contextvars
import gc

import pytest
from matplotlib.figure import Figure
from synthetic import load_frame

from koopcast.cli.main import main
from koopcast.config import composed
from koopcast.runtime.engines import running_on


def pytest_collection_finish():
    """Takes the imported libraries out of the garbage collector's rounds, which they would slow."""
    gc.freeze()


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder; returns its status and all that it printed.

    It skips two slow steps, which the demo's test covers: drawing the log's figure, and Hydra's first composition.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("koopcast.fitting.logs.held_out_figure", lambda *_: Figure(figsize=(0.1, 0.1)))
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)

    def run(*arguments):
        status = main(arguments)
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture
def load_file(tmp_path):
    load_frame(days=35, series=2).to_csv(path := tmp_path / "load.csv")
    return path


@pytest.fixture(scope="session")
def ray_cluster():
    """One Ray, since it is slow to start. It has its own context, so that commands still choose their engine."""
    context, engine = contextvars.copy_context(), running_on(composed(["engine=ray", "engine.workers=2"])["engine"])
    context.run(engine.__enter__)
    yield context
    context.run(engine.__exit__, None, None, None)
