"""Tiny saved models that every later release must open, with the forecasts that they must give.

Run this file with names from `saved_cases.CASES` to save those in the present format. With no names, it saves the
cases that no format has yet. It never replaces a model.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch
from saved_cases import CASES, NEWER_DAYS
from synthetic import QUICK, load_frame

import koopcast
from koopcast.models.pretrained import fine_tuning
from koopcast.models.pretrained.network import Network
from koopcast.saving.model_files import FORMAT

FOLDER = Path(__file__).parents[1] / "saved"
PINNED = "pinned.npz"  # in an archive: what `pinned_forecasts` gave when the model was saved
_NEWER = "newer"  # in an archive: a folder of the data that came after the save
_PINNED_LEADS = 48  # a longer horizon is thinned to about so many, to keep the archive small


def save(name):
    archive, case = FOLDER / f"format{FORMAT}" / name, CASES[name]
    if archive.with_suffix(".zip").exists():
        raise FileExistsError(f"{archive}.zip pins a model, and must not be made again.")
    (model, *overrides), data = case.overrides.split(), case.data()
    load = data.pop("source")
    saved_at = load.index[-1].normalize() - pd.Timedelta(days=NEWER_DAYS - 1)
    fitted_at = saved_at - pd.Timedelta(days=case.update_days)
    forecaster = koopcast.Forecaster(model, overrides=[*QUICK, *overrides])
    with mock.patch.object(fine_tuning, "load_network", lambda *_: _tiny_network()):
        forecaster.fit(koopcast.read(load[load.index < fitted_at], **data))
    if case.update_days:
        forecaster.update(koopcast.read(load[(load.index >= fitted_at) & (load.index < saved_at)], **data))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        forecaster.save(folder)
        _write_newer_data(folder / _NEWER, load, data, saved_at)
        np.savez(folder / PINNED, **pinned_forecasts(folder))
        shutil.make_archive(str(archive), "zip", folder)


def _write_newer_data(folder, load, data, saved_at):
    """As files, so that no change to the code that made the data can move the pinned forecasts."""
    first = saved_at - pd.Timedelta(days=5)
    load = load[load.index >= first].copy()
    if data.get("measure") != "register":
        load.iloc[6:12] = (1.05 * load.iloc[6:12]).round(3)  # corrects readings that the model holds
    data = data | {"source": load.reset_index()}
    if "weather" in data:
        data["weather"] = data["weather"][data["weather"]["timestamp"] >= first]
    folder.mkdir()
    for key in [key for key, value in data.items() if isinstance(value, pd.DataFrame)]:
        data.pop(key).to_csv(folder / f"{key}.csv", index=False)
    (folder / "settings.json").write_text(json.dumps(data))


def newer_data(folder):
    tables = {file.stem: file for file in (folder / _NEWER).glob("*.csv")}
    return koopcast.read(**tables, **json.loads((folder / _NEWER / "settings.json").read_text()))


def pinned_forecasts(folder):
    """A saved model's forecasts: as it is, from newer data, and after an update that is saved and opened again."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as updated:
        warnings.simplefilter("ignore")  # only the numbers are pinned
        model, newer = koopcast.Forecaster.load(folder), newer_data(folder)
        forecasts = {"as saved": model.predict(), "from newer data": model.predict(newer)}
        model.update(newer).save(updated)
        forecasts["updated"] = koopcast.Forecaster.load(updated).predict()
        arrays = {}
        for stage, forecast in forecasts.items():
            leads = slice(None, None, len(forecast.timestamps) // _PINNED_LEADS | 1)  # odd, so as to meet every hour
            arrays[f"{stage}: point"] = forecast.point[:, leads]
            arrays[f"{stage}: quantiles"] = forecast.quantiles()[:, leads]
            arrays[f"{stage}: paths"] = forecast.paths(16)[:, :4, leads]
            arrays[f"{stage}: peaks of paths"] = forecast.peaks().filter(regex="^(peak|energy)(_low|_high)?$")
    return {name: np.asarray(values, dtype=np.float32) for name, values in arrays.items()}


def _tiny_network():
    """In place of the shipped one. Its gates start at zero, which would hide a change to most of it."""
    network = Network(width=4, layers=1, heads=2, observables=4)
    for layer in (network.from_effect, *network.output_layers()):
        torch.nn.init.normal_(layer.weight, std=0.1)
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
    for name in sys.argv[1:] or [name for name in CASES if not any(FOLDER.glob(f"format*/{name}.zip"))]:
        save(name)
