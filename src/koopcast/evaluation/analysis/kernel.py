"""What a kernel Koopman model found: clusters, modes, their evolution, and the noise that they leave."""

import numpy as np
import pandas as pd
import torch

from koopcast.evaluation.analysis.common import AnalysisInput, Tables, joined, long_table
from koopcast.models.kernel_koopman.predictor import ClusterModel, KernelKoopmanPredictor
from koopcast.operators.filters import repeat_through_gaps
from koopcast.operators.kernel_koopman import reconstruct, split_noise

_MOST_DAYS = 56


def kernel_tables(given: AnalysisInput) -> Tables:
    predictor, load = given.chunk.predictor, given.load
    assert isinstance(predictor, KernelKoopmanPredictor)
    clusters = pd.DataFrame({"series": load.series, "cluster": 0})
    clusters[["phate_1", "phate_2", "phate_3"]] = predictor.embedding.numpy()
    if load.coordinates is not None:
        clusters[["longitude", "latitude"]] = load.coordinates
    each = []
    for number, (members, model) in enumerate(predictor.clusters(), start=1):
        clusters.loc[members, "cluster"] = number
        each.append(
            {name: rows.assign(cluster=number) for name, rows in _cluster_tables(given, members, model).items()}
        )
    tables = joined(each)
    tables["modes"] = tables["modes"].sort_values(["series", "amplitude"], ascending=[True, False])
    return tables | {"clusters": clusters}


def _cluster_tables(given: AnalysisInput, members: list[int], model: ClusterModel) -> Tables:
    load, day = given.load.take(members), given.panel.day
    fitted_steps = model.koopman.centres.shape[0] * model.koopman.centres.shape[1]
    steps = min(fitted_steps, _MOST_DAYS * day + model.koopman.delays, given.panel.steps)
    signal = repeat_through_gaps(given.panel.load[members], day)[:, -steps:].T.double()
    values = model.koopman(signal)
    count, frequencies = values.shape[1], model.koopman.frequencies.numpy()
    numbers, periods = np.arange(1, count + 1), 2 * np.pi / np.where(frequencies > 0, frequencies, np.nan) * 24 / day

    in_units = repeat_through_gaps(torch.tensor(load.values), day)[:, -steps:].T
    shares = reconstruct(in_units, values) if count else in_units.new_zeros(0, *in_units.shape)
    amplitudes = (2 * shares.square().mean(1)).sqrt().T.numpy()
    modes = long_table(
        load.series,
        period_hours=periods,
        amplitude=amplitudes,
        relative_amplitude=amplitudes / in_units.abs().mean(0).clamp(min=1e-12).numpy()[:, None],
        mode=numbers,
        energy=model.koopman.energies.numpy(),
        residual=model.residuals.numpy(),
        used=model.used.numpy(),
    )
    stamps = load.places[0].iso(load.timestamps[-len(values) :])
    courses = {
        "mode": np.repeat(numbers, len(values)),
        "timestamp": np.tile(stamps, count),
        "value": values.real.T.flatten().numpy(),
    }
    source, target = np.indices(model.evolution.shape).reshape(2, -1) + 1
    evolution = {"from_state": source, "to_state": target, "value": model.evolution.flatten().numpy()}
    parts = split_noise(signal[-len(values) :] - model.decode(model.states(values)), model.decoder)
    sizes = {
        name: part.square().mean(0).sqrt().numpy() for name, part in zip(("modal", "innovation"), parts, strict=True)
    }
    return {
        "modes": modes,
        "mode_courses": pd.DataFrame(courses),
        "evolution": pd.DataFrame(evolution),
        "noise": long_table(load.series, **sizes),
    }
