"""Tiny saved models, one of each kind, that every later release must open. Run this to add the missing ones."""

import json
import shutil
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from synthetic import fitted, load_frame

import koopcast
from koopcast.forecasting.saving.storage import FORMAT
from koopcast.models.pretrained import fine_tuning
from koopcast.models.pretrained.network import Network

FOLDER = Path(__file__).parents[1] / "saved"
_SMALL_DMD = "model.delays=2d model.window=2w"
_SMALL_GP = "forcing.exact_limit=12 model.forcing_modes=2 model.state_modes=2"
ENTRIES = {
    "arima": "arima model.order=[2,1,1]",
    "dmd": f"dmd {_SMALL_DMD}",
    "egpr": "egpr model.block=1d",
    "elm": "elm model.hidden=8",
    "forced_dmd": f"forced_dmd {_SMALL_DMD} {_SMALL_GP}",
    "forced_dmd_free": f"forced_dmd_published {_SMALL_DMD} model.rank=4 model.state_modes=2 forcing=linear",
    "forced_koopman": "forced_koopman model.hidden=4",
    "forced_koopman_gp": "forced_koopman forcing=gp forcing.exact_limit=12 model.context=2d",
    "forced_koopman_mix": "forced_koopman model.hidden=4",
    "gpr": "gpr",
    "kernel_koopman": "kernel_koopman model.delays=2d model.window=1w model.eigenfunctions=5",
    "linear": "linear",
    "lstm": "lstm model.hidden=4",
    "pretrained": "pretrained",
    "recursive_lstm": "lstm_dylewsky model.hidden=4",
    "seasonal_naive": "seasonal_naive",
    "stl_iceemdan": "stl_iceemdan model.learner=linear model.examples=24 model.trials=4",
    "svr": "svr model.examples=32",
    "tcn": "tcn model.hidden=4",
    "tree": "linear",
}


def save(name, entry):
    model, *settings = entry.split()
    # The default model gets every part that it can have: seasons, holidays, neighbours and a covariate.
    whole = name in ("forced_koopman", "forced_koopman_mix")
    frame = load_frame(days=560 if whole else 21, series=2, start="2020-12-21", zone="America/New_York").round()
    frame["temperature"] = (frame["s0"].shift(5).bfill() / 8).round()
    frame.iloc[-4:, :2] = np.nan
    reading = {"country": "US", "covariates": ["temperature"] if whole else None}
    if name == "tree":
        reading["metadata"] = pd.DataFrame({"series": ["s0", "s1"], "parent": "both"})
    with mock.patch.object(fine_tuning, "load_network", lambda *_: _tiny_network()):
        forecaster = fitted(frame, model, 4, settings, **reading)
    archive = FOLDER / f"format{FORMAT}" / name
    with tempfile.TemporaryDirectory() as folder:
        forecaster.save(folder)
        forecaster.predict().to_frame().to_csv(Path(folder) / "expected.csv", index=False)
        shutil.make_archive(str(archive), "zip", folder)
        later, table = archive.with_name("later.csv"), later_forecast(Path(folder))
    table.insert(0, "model", name)
    table.to_csv(later, index=False, float_format="%.7g", mode="a", header=not later.exists())


def _tiny_network():
    """In place of the shipped one. Its gates start at zero, which would hide a change to most of it."""
    network = Network(width=4, layers=1, heads=2)
    torch.nn.init.normal_(network.gates.weight, std=0.1)
    return network


def later_forecast(folder):
    """A saved model's forecast from 12 days after its fit, past a fall in level, a day closed and a gap."""
    task = json.loads((folder / "model.json").read_text())["task"]
    start = pd.Timestamp(task["fitted_until"], unit="s").normalize() - pd.Timedelta(days=58)
    count = len(task["series"]) - len((task.get("tree") or {}).get("summed", ()))
    frame = load_frame(days=74, series=count, start=start, zone=task["places"][0]["timezone"], seed=7)
    frame = frame.assign(**dict.fromkeys(task["covariates"], frame["s0"] / 8))
    load, origin = slice(count), 70 * 24
    frame.iloc[origin - 200 :, load] *= 0.8
    frame.iloc[origin - 48 : origin - 24, load] *= 0.6
    frame.iloc[origin - 9 : origin - 3, 0] = frame.iloc[origin:, load] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it rightly warns of drift
        forecast = koopcast.Forecaster.load(folder).predict(koopcast.read(frame, covariates=task["covariates"]))
    table = forecast.to_frame()[["series", "forecast", "q0.1", "q0.9"]]
    return table.assign(path=forecast.paths(16)[:, 0].ravel()).iloc[:: max(len(table) // 8, 1)]


if __name__ == "__main__":
    for name, entry in ENTRIES.items():
        if not any(FOLDER.glob(f"format*/{name}.zip")):
            save(name, entry)
