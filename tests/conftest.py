import gc

import pytest
from synthetic import load_frame

from koopcast.cli.main import main


def pytest_collection_finish():
    """Takes the imported libraries out of the garbage collector's rounds, which they would slow."""
    gc.freeze()


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder; returns its status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main(arguments)
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run


@pytest.fixture
def load_file(tmp_path):
    load_frame(days=35, series=2).to_csv(path := tmp_path / "load.csv")
    return path
