"""A job's store that one release has saved must open, whole, in every later one.

Run this file to save a store in the present format. It never replaces one.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from jobs import LOAD, SmallJob, issue, readings

import koopcast
from koopcast.job.store.store import FORMAT

pytestmark = pytest.mark.slow

FOLDER = Path(__file__).parents[1] / "saved/stores"
KEYS = {"model": "seasonal_naive", "with_weather": True, "refit": "2d", "publish": "sqlite:///out.db"}
KEYS["data"] = {"metadata": "tree.csv", "events": "events.csv", "rival": "vendor.csv"}


def what_it_gives(folder):
    """The scores of the store's runs, and then the forecast of one more morning, for which the readings have failed."""
    job = SmallJob(folder, **KEYS)
    scores = koopcast.Job(job.file).score().metrics
    job.feed(4, readings(3))
    assert job.run(4, "refit=null").status == 3 and job.account["version"] == job.fits[-1]["version"]
    figures = [scores["wape"], scores["crps"], scores["rival"]["wape"], scores["peaks"]["peak_wape"]]
    return [*figures, len(job.table("readings")), len(job.table("runs")), *job.latest()["q0.9"]]


def save(folder):
    job = SmallJob(folder, **KEYS)
    (folder / "tree.csv").write_text("series,parent\ns0,all\ns1,all\n")
    (folder / "events.csv").write_text(f"start,end,event\n{issue(-2):%F},{issue(-2):%F},exclude\n")
    (1.02 * LOAD[issue(0) : issue(6)]).round(1).to_csv(folder / "vendor.csv")
    for morning in range(4):
        job.morning(morning)
    shutil.rmtree(job.out / "store/outputs")  # the reports are large, and each run writes its own
    (job.out / "latest").unlink()
    (folder / "out.db").unlink()
    for model in job.out.glob("models/2*"):
        koopcast.Forecaster.load(model).save(model)  # this drops the paths of the sources from its config
    shutil.copytree(folder, copy := folder.with_name("copy"))
    (folder / "pinned.json").write_text(json.dumps(what_it_gives(copy)))
    shutil.make_archive(str(FOLDER / f"format{FORMAT}"), "zip", folder)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_saved_store_scores_and_runs_as_it_did(tmp_path, version):
    shutil.unpack_archive(FOLDER / f"format{version}.zip", tmp_path)
    assert what_it_gives(tmp_path) == pytest.approx(json.loads((tmp_path / "pinned.json").read_text()), rel=1e-4)
    assert len(pd.read_sql("koopcast_runs", f"sqlite:///{tmp_path}/out.db")) == 5


if __name__ == "__main__":
    if (FOLDER / f"format{FORMAT}.zip").exists():
        sys.exit(f"The store of format {FORMAT} is pinned already.")
    with tempfile.TemporaryDirectory() as scratch:
        save(Path(scratch) / "job")
