"""A fleet's store and its saved model, which lie in shards, must open in every later release.

Run this file to save them in the present formats. It never replaces them.
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "support"))

from fleets import tree_file
from jobs import ZONE, SmallJob, readings
from synthetic import load_frame

import koopcast
from koopcast.cli.main import main

pytestmark = pytest.mark.slow

ARCHIVE = Path(__file__).parents[1] / "saved/stores/fleet_store1_model3.zip"
KEYS = {"model": "seasonal_naive", "shard": 3, "engine": {"workers": 1}, "history": "16d"}
KEYS["data"] = {"path": "meters.parquet", "metadata": "tree.csv"}


def feed(morning, name="meters.parquet"):
    load = readings(morning, load=load_frame(days=50, series=6, zone=ZONE).round()).iloc[-16 * 24 :]
    load.melt(ignore_index=False, var_name="series", value_name="load").reset_index().to_parquet(name)


def what_they_give(folder):
    """The job's scores and its next forecast; and the saved model's forecast after an update."""
    with contextlib.chdir(folder):
        job = SmallJob(folder, **KEYS)
        shutil.copy("later.parquet", "meters.parquet")
        scores = koopcast.Job(job.file).score().metrics
        assert job.run(2).status == 0 and not job.account["shards_fitted"]
        saved = "checkpoint=saved/model", "engine.workers=1", "out=saved"
        assert main(["update", *saved, "data.path=meters.parquet"]) == main(["forecast", *saved]) == 0
        tables = pd.concat([job.latest(), pd.read_csv("saved/forecast.csv")])[["forecast", "q0.9"]]
    return [
        scores["wape"],
        scores["series"]["north"]["crps"],
        len(job.table("forecasts")),
        *tables.to_numpy()[::7].ravel(),
    ]


def save(folder):
    job = SmallJob(folder, **KEYS)
    tree_file(folder)
    with contextlib.chdir(folder):
        feed(0)
        keys = (f"data.{key}={value}" for key, value in (KEYS["data"] | {"timezone": ZONE}).items())
        main(["train", *keys, "model=seasonal_naive", "days=1", "shard=3", "logger=none", "out=saved"])
        job.run(0)
        feed(1)
        job.run(1)
        feed(2, "later.parquet")
    shutil.rmtree(job.out / "store/outputs")  # the reports are large, and each run writes its own
    (job.out / "latest").unlink()
    for model in job.out.glob("models/*/2*"):
        koopcast.Forecaster.load(model).save(model)  # this drops the paths of the sources from its config
    shutil.copytree(folder, copy := folder.with_name("copy"))
    (folder / "pinned.json").write_text(json.dumps(what_they_give(copy)))
    shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", folder)


def test_a_saved_fleet_scores_runs_and_forecasts_as_it_did(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    assert what_they_give(tmp_path) == pytest.approx(json.loads((tmp_path / "pinned.json").read_text()), rel=1e-4)


if __name__ == "__main__":
    if ARCHIVE.exists():
        sys.exit(f"{ARCHIVE.name} is pinned already.")
    with tempfile.TemporaryDirectory() as scratch:
        save(Path(scratch) / "job")
