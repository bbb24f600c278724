"""Forecasts the series that a fit has not learned, such as new meters, with the pretrained network alone.

The network needs no fit. All else that a forecast needs is taken from the series' own last weeks, or borrowed from a
chunk that was fitted.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import torch

from koopcast.data.history_length import SHORTEST_HISTORY, TOO_SHORT
from koopcast.data.load_data import LoadData
from koopcast.data.scaling import Scaler
from koopcast.models.pretrained.own_network import OwnNetwork
from koopcast.models.pretrained.predictor import PretrainedPredictor
from koopcast.prediction.fitted_chunk import FittedChunk
from koopcast.scoring.past_forecasts import HeldOutForecasts

NAME = "pretrained"
REASON = "it is new since the fit, so the pretrained network alone forecasts it"
_LEAST_SHARE_READ = 0.9  # of two weeks
_SERIES_IN_A_CHUNK = 400


def newcomer_chunks(
    host: FittedChunk, past: LoadData, fitted: Collection[str], left_out: dict[str, str]
) -> Iterator[FittedChunk]:
    """Chunks for the series of `past` that were absent or too short at the fit, and now have two weeks of readings.

    `fitted` names the fit's series. There are no chunks if the `host` has no pretrained network to lend.
    """
    if not isinstance(network := getattr(host.predictor, "tuned", None), OwnNetwork):
        return
    known = set(fitted) - {name for name, why in left_out.items() if why.startswith(TOO_SHORT)}
    rows = np.flatnonzero([name not in known for name in past.series])
    values = past.values[rows]
    has_enough = (~np.isnan(values)).sum(axis=1) >= _LEAST_SHARE_READ * (SHORTEST_HISTORY // past.step)
    rows = rows[has_enough & (np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))]
    for first in range(0, len(rows), _SERIES_IN_A_CHUNK):
        yield _chunk(host, network, past.take(rows[first : first + _SERIES_IN_A_CHUNK]))


def _chunk(host: FittedChunk, network: OwnNetwork, past: LoadData) -> FittedChunk:
    count, usual = len(past.series), host.predictor.copula
    with torch.random.fork_rng(devices=[]):
        shape = replace(host.predictor.shape, series=count)
        predictor = PretrainedPredictor(shape, network.context, {"sizes": network.network.sizes})
    predictor.tuned.load_state_dict(network.state_dict())
    # Their errors are taken to move together as those of the host's series do on average.
    predictor.copula.autocorrelation = usual.autocorrelation.mean(0).repeat(count, 1)
    predictor.copula.loadings = usual.loadings.mean(0).repeat(count, 1)
    of_covariates = {name: getattr(host.scaler, name) for name in ("covariate_mean", "covariate_deviation")}
    return FittedChunk(
        past.series,
        predictor.eval(),
        replace(Scaler.fit(past, past.steps.size), **of_covariates),
        replace(host.calendar, sun=list(host.calendar.sun[:1]) * count),
        HeldOutForecasts(host.held_out.origin_seconds[:0], host.held_out.forecast[:0]),
        np.full((1, len(past.covariate_names)), np.nan),
        np.ones((count, len(host.calendar.events)), dtype=bool),
    )
