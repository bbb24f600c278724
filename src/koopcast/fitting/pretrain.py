"""Pretrains the network on a corpus of load."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch.loggers import Logger, TensorBoardLogger

from koopcast.config import Config
from koopcast.data.history_length import reason_too_short
from koopcast.data.load_data import LoadData
from koopcast.data.panel import DAYS_FOR_SEASONS
from koopcast.data.scaling import distinct_rows
from koopcast.data.simulation.weather import is_usable
from koopcast.data.standard_weather import TEMPERATURE, VARIABLES
from koopcast.errors import KoopcastError, real_number, whole_number
from koopcast.fitting.callbacks import validation_loss
from koopcast.fitting.gradient import train_by_gradient
from koopcast.fitting.history import prepare_history
from koopcast.fitting.logs import build_logger
from koopcast.fitting.pretraining_figures import learned_figures
from koopcast.models.pretrained.corpus_datamodule import CorpusDataModule
from koopcast.models.pretrained.covariate_roles import standard_columns
from koopcast.models.pretrained.network import Network
from koopcast.models.pretrained.pretraining import Pretraining
from koopcast.models.pretrained.response_layer import LEAST_OBSERVABLES
from koopcast.models.pretrained.weights import load_network
from koopcast.runtime.workspace import Workspace

_COUNTS = ("epochs", "batches_per_epoch", "batch_size")
_OBSERVABLES = 24  # of a new network, unless it is given; 32 were no better
_MOST_RECORDS_OF_A_SOURCE = 8  # so that one fleet's climate does not crowd out the others


class PretrainingSource(NamedTuple):
    load: LoadData
    # Its weight in the training batches. None for the square root of its hours, so that a large file does not dominate.
    share: float | None


class PretrainingResult(NamedTuple):
    network: Network
    losses: tuple[float, float]  # on the held-out end of each source, before and after


def pretrain(
    config: Config, sources: list[PretrainingSource], weather: LoadData | None, workspace: Workspace
) -> PretrainingResult:
    """The covariates of `weather` are further weather for simulated load to follow, with a row for each station."""
    settings, logger = config["pretraining"], build_logger(config, workspace)
    simulated = real_number(settings["simulated"], "pretraining.simulated")
    if simulated >= 1:
        raise KoopcastError(f"pretraining.simulated is a share of the batches, so it must be below 1, not {simulated}.")
    training: Config = {key: whole_number(settings[key], f"pretraining.{key}") for key in _COUNTS}
    training["learning_rate"] = real_number(settings["learning_rate"], "pretraining.learning_rate", positive=True)
    training["weight_decay"] = real_number(settings["weight_decay"], "pretraining.weight_decay")
    loads = [_cleaned(config, source.load) for source in sources]
    shares = [source.share or _hours(load) ** 0.5 for source, load in zip(sources, loads, strict=True)]
    records = [record for load in loads for record in _records(load)[:_MOST_RECORDS_OF_A_SOURCE]]
    records += _records(_with_standard_columns(weather)) if weather else []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])
        model = Pretraining(_starting_network(settings), patience=training["epochs"], **training)
        data = CorpusDataModule(
            loads, shares, records, simulated, model.batch_size, model.batches_per_epoch, config["seed"]
        )
        model.network.requires_grad_(True).layer_for_covariates().requires_grad_(data.gives_covariates)
        before = validation_loss(model.eval(), data)
        _log_figures(logger, model.network, data, step=0)
        train_by_gradient(model, data, config["trainer"], logger, workspace.progress_dir)
        _log_figures(logger, model.network, data, step=model.epochs * model.batches_per_epoch)
        return PretrainingResult(model.network, (before, validation_loss(model, data)))


def _log_figures(logger: Logger | None, network: Network, data: CorpusDataModule, step: int) -> None:
    if isinstance(logger, TensorBoardLogger):
        for tag, figure in learned_figures(network, data).items():
            logger.experiment.add_figure(f"learned/{tag}", figure, step, close=False)
        logger.experiment.flush()


def _starting_network(settings: Config) -> Network:
    if settings["afresh"] is None:
        return load_network(settings["weights"], "pretraining.weights")
    least = {"width": 2, "layers": 0, "heads": 2, "observables": LEAST_OBSERVABLES}
    if not isinstance(settings["afresh"], dict) or {*settings["afresh"], "observables"} != set(least):
        raise KoopcastError("pretraining.afresh must be null, or a network's sizes, like {width:160,layers:2,heads:6}.")
    if settings["weights"] is not None:
        raise KoopcastError(
            "Give pretraining.weights to go on from, or pretraining.afresh to start anew, but not both."
        )
    sizes = ({"observables": _OBSERVABLES} | settings["afresh"]).items()
    return Network(**{key: whole_number(size, f"pretraining.afresh.{key}", least[key]) for key, size in sizes})


def _cleaned(config: Config, load: LoadData) -> LoadData:
    """The cleaned load, without series that are too short. Its covariates are as `CovariateRoles` gives them."""
    given, load = load, prepare_history(config | {"horizon": 1}, load).load
    if given.weather is None:  # a fit fills long gaps with the climate, but simulated load must not follow that
        first = (load.start - given.start) // load.step
        is_gap = np.isnan(given.rows(first, first + load.values.shape[1]).covariates)
        load = replace(load, covariates=np.where(is_gap, np.nan, load.covariates))
    load = load.take([at for at, values in enumerate(load.values) if not reason_too_short(values, load)])
    return _with_standard_columns(load)


def _with_standard_columns(load: LoadData) -> LoadData:
    if not load.covariate_names:
        return load
    columns = standard_columns(load)
    others = (f"other {number}" for number in range(columns.shape[2] - len(VARIABLES)))
    return replace(load, covariate_names=(*VARIABLES, *others), covariates=columns)


def _records(load: LoadData) -> list[np.ndarray]:
    """The load's distinct weather records [hour, standard variable] that have temperatures over all the seasons."""
    if not load.covariate_names:
        return []
    first, _ = distinct_rows(len(load.series), load.covariates)
    records = []
    for record in load.covariates[first, :: load.day // 24, : len(VARIABLES)]:
        known = np.flatnonzero(~np.isnan(record[:, TEMPERATURE]))
        if len(known) >= 24 * DAYS_FOR_SEASONS and is_usable(record[known[0] : known[-1], TEMPERATURE]):
            records.append(record[known[0] : known[-1]])
    return records


def _hours(load: LoadData) -> float:
    return np.count_nonzero(~np.isnan(load.values)) * 24 / load.day
