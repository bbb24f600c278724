"""`koopcast pretrain`."""

import time
from dataclasses import replace

import numpy as np

from koopcast.cli.command_run import CommandRun
from koopcast.config import Config, composed
from koopcast.data.load_data import LoadData
from koopcast.errors import KoopcastError, real_number, suggestion
from koopcast.fitting.pretrain import PretrainingSource, pretrain
from koopcast.models.pretrained.weights import WEIGHTS_FILE, save_network


def run(job: CommandRun) -> float:
    """Returns the held-out loss, for a sweeper to minimise."""
    config = job.config | {"pretraining": job.config["pretraining"] or composed([])["pretraining"]}
    began = time.perf_counter()
    sources = _read_sources(job, config["pretraining"]["sources"])
    weather = _read_weather(job, config["pretraining"].get("weather"))
    digest = str([config["pretraining"], weather and weather.digest(), *(source.load.digest() for source in sources)])
    network, (before, after) = pretrain(config, sources, weather, job.workspace.for_run(config, digest))
    save_network(network, job.out / WEIGHTS_FILE)
    print(f"Pretrained in {time.perf_counter() - began:.0f} s. Held-out loss went from {before:.3f} to {after:.3f}.")
    if after >= before:
        print("Training did not help, so these are the weights that it started from.")
    job.finish(WEIGHTS_FILE, job.log_folder)
    print(f"To use them, add model.weights={job.out / WEIGHTS_FILE}")
    return after


def _read_sources(job: CommandRun, sources: object) -> list[PretrainingSource]:
    if sources is None:
        return [PretrainingSource(job.read(), None)]
    if not (isinstance(sources, list) and sources and all(map(_has_path, sources))):
        raise KoopcastError("pretraining.sources must be a list with a path in each entry, like [{path:a.csv}].")
    if job.config["data"]["path"] is not None:
        raise KoopcastError("Give the load in data.path or in pretraining.sources, but not in both.")
    return [_read_source(job, source) for source in sources]


def _read_weather(job: CommandRun, source: object) -> LoadData | None:
    """Reads `pretraining.weather`, a table that has no load. Its first covariate stands in for the load."""
    if source is None:
        return None
    if not (
        isinstance(source, dict)
        and _has_path(source)
        and isinstance(source.get("covariates"), list)
        and source["covariates"]
    ):
        raise KoopcastError(
            "pretraining.weather must give a path and covariates, like {path:a.csv,covariates:[temperature]}."
        )
    first, *others = source["covariates"]
    table = _read_source(job, source | {"target": first, "covariates": others}, "pretraining.weather").load
    rest = np.broadcast_to(table.covariates, (*table.values.shape, len(others)))
    covariates = np.concatenate([table.values[..., None], rest], axis=2)
    return replace(table, covariate_names=(first, *table.covariate_names), covariates=covariates)


def _has_path(source: object) -> bool:
    return isinstance(source, dict) and "path" in source


def _read_source(job: CommandRun, source: Config, setting: str = "pretraining.sources") -> PretrainingSource:
    """Reads one entry of `pretraining.sources`. The entry's keys replace the `data.*` keys of the same name."""
    known = [*job.config["data"], "until", "share"]
    for key in source:
        if key not in known:
            raise KoopcastError(f"Unknown key {key!r} in {setting}.{suggestion(str(key), known)}")
    data = {key: source.get(key, default) for key, default in job.config["data"].items()}
    load = replace(job, config=job.config | {"data": data}).read()
    if source.get("until") is not None:
        load = load.rows(0, min(max(load.row(source["until"], "until"), 1), load.known_steps))
    share = source.get("share")
    return PretrainingSource(load, None if share is None else real_number(share, "A source's share", positive=True))
