"""What a kernel Koopman model found: clusters, modes, their evolution, and the noise that they leave."""

import numpy as np
import pandas as pd
import torch

from koopcast.evaluation.analysis.common import AnalysisInput, Tables, joined, long_table
from koopcast.models.kernel_koopman.predictor import ClusterModel, KernelKoopmanPredictor
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.kernel_koopman import reconstruct, split_noise

_MAX_DAYS = 56  # the modes are traced over at most this many of the latest days


def kernel_tables(given: AnalysisInput) -> Tables:
    """The tables "clusters", "modes", "mode_courses", "evolution" and "noise"."""
    predictor, load = given.chunk.predictor, given.load
    assert isinstance(predictor, KernelKoopmanPredictor)
    clusters = pd.DataFrame({"series": load.series, "cluster": 0})
    clusters[["phate_1", "phate_2", "phate_3"]] = predictor.embedding.numpy()
    if load.coordinates is not None:
        clusters[["longitude", "latitude"]] = load.coordinates
    by_cluster = []
    for number, (members, model) in enumerate(predictor.clusters(), start=1):
        clusters.loc[members, "cluster"] = number
        by_cluster.append(
            {name: rows.assign(cluster=number) for name, rows in _cluster_tables(given, members, model).items()}
        )
    tables = joined(by_cluster)
    tables["modes"] = tables["modes"].sort_values(["series", "amplitude"], ascending=[True, False])
    return tables | {"clusters": clusters}


def _cluster_tables(given: AnalysisInput, members: list[int], model: ClusterModel) -> Tables:
    load, day = given.load.take(members), given.panel.day
    fitted_steps = model.koopman.centres.shape[0] * model.koopman.centres.shape[1]
    steps = min(fitted_steps, _MAX_DAYS * day + model.koopman.delays, given.panel.steps)
    signal = repeat_through_gaps(given.panel.load[members], day)[:, -steps:].T.double()
    eigenfunctions = model.koopman(signal)  # [time, mode]
    count, frequencies = eigenfunctions.shape[1], model.koopman.frequencies.numpy()
    numbers = np.arange(1, count + 1)
    period_hours = 2 * np.pi / np.where(frequencies > 0, frequencies, np.nan) * 24 / day

    unscaled_load = repeat_through_gaps(torch.tensor(load.values), day)[:, -steps:].T
    shares = reconstruct(unscaled_load, eigenfunctions) if count else unscaled_load.new_zeros(0, *unscaled_load.shape)
    amplitudes = (2 * shares.square().mean(1)).sqrt().T.numpy()
    modes = long_table(
        load.series,
        period_hours=period_hours,
        amplitude=amplitudes,
        relative_amplitude=amplitudes / unscaled_load.abs().mean(0).clamp(min=1e-12).numpy()[:, None],
        mode=numbers,
        energy=model.koopman.energies.numpy(),
        residual=model.residuals.numpy(),
        used=model.used.numpy(),
    )
    stamps = load.places[0].iso(load.timestamps[-len(eigenfunctions) :])
    courses = {
        "mode": np.repeat(numbers, len(eigenfunctions)),
        "timestamp": np.tile(stamps, count),
        "value": eigenfunctions.real.T.flatten().numpy(),
    }
    source, target = np.indices(model.evolution.shape).reshape(2, -1) + 1
    evolution = {"from_state": source, "to_state": target, "value": model.evolution.flatten().numpy()}
    parts = split_noise(signal[-len(eigenfunctions) :] - model.decode(model.states(eigenfunctions)), model.decoder)
    noise_rms = {
        name: part.square().mean(0).sqrt().numpy() for name, part in zip(("modal", "innovation"), parts, strict=True)
    }
    return {
        "modes": modes,
        "mode_courses": pd.DataFrame(courses),
        "evolution": pd.DataFrame(evolution),
        "noise": long_table(load.series, **noise_rms),
    }
