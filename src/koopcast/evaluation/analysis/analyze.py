"""All the tables for a model."""

from collections.abc import Callable

import torch

from koopcast.data.load_data import LoadData
from koopcast.evaluation.analysis.common import AnalysisInput, Tables, joined
from koopcast.evaluation.analysis.kernel import kernel_tables
from koopcast.evaluation.analysis.modes import mode_tables
from koopcast.evaluation.analysis.parts import part_tables
from koopcast.evaluation.analysis.unusual_days import forcing_tables
from koopcast.evaluation.analysis.windows import window_tables
from koopcast.fitting.history import FitHistory, prepare_history
from koopcast.forecaster.forecaster import Forecaster
from koopcast.models.kernel_koopman.predictor import KernelKoopmanPredictor
from koopcast.models.stl_iceemdan.predictor import STLICEEMDANPredictor
from koopcast.prediction.fitted_model import FittedModel
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.progress import progress

Analysis = Callable[[AnalysisInput], Tables]

_FOR_ALL: tuple[Analysis, ...] = (mode_tables, window_tables, forcing_tables)
# These come last, so a table of theirs replaces a general one of the same name.
_BY_PREDICTOR: dict[type, tuple[Analysis, ...]] = {
    KernelKoopmanPredictor: (kernel_tables,),
    STLICEEMDANPredictor: (part_tables,),
}
# The tables that only some models have, with columns that tell each from a user's file of the same name.
MODEL_TABLES = {
    "clusters": "cluster phate_1",
    "mode_courses": "mode timestamp value cluster",
    "evolution": "from_state to_state",
    "noise": "modal innovation",
    "parts": "trend high_complexity",
    "intrinsic_modes": "sample_entropy mic",
    "intrinsic_mode_courses": "timestamp mode_1",
    "trend_autocorrelation": "lag_hours autocorrelation",
}


def analyze(forecaster: Forecaster) -> Tables:
    """Shows a model's modes, the forcing on its load, and the unusual days.

    Parameters
    ----------
    forecaster : Forecaster
        A fitted one. The load is its fit's; of a loaded one, only the last weeks are left.

    Returns
    -------
    dict of str to DataFrame
        The tables that ``koopcast analyze`` writes, such as ``"modes"`` and ``"unusual_days"``.
    """
    fitted, load = forecaster._fitted()
    return analysis_tables(fitted, history_to_analyse(fitted, load).load)


def history_to_analyse(fitted: FittedModel, load: LoadData) -> FitHistory:
    """Prepared as for a fit, but it may be shorter than the horizon."""
    return prepare_history(
        fitted.config | {"horizon": 1, "days": None, "issued": None}, load, fitted.weather.sites(load)
    )


def analysis_tables(fitted: FittedModel, history: LoadData) -> Tables:
    inputs = [AnalysisInput(chunk, history.take(history.positions(chunk.series))) for chunk in fitted.chunks]
    each, clusters = list(map_on_engine("Chunks", _chunk_tables, inputs)), 0
    for tables in each:  # number the clusters through
        for table in (table for table in tables.values() if "cluster" in table):
            table["cluster"] += clusters
        clusters = tables["clusters"]["cluster"].max() if "clusters" in tables else 0
    return joined(each)


@torch.no_grad()
def _chunk_tables(given: AnalysisInput) -> Tables:
    tables: Tables = {}
    analyses = (*_FOR_ALL, *_BY_PREDICTOR.get(type(given.chunk.predictor), ()))
    with progress("Analysing", len(analyses)) as advance:
        for analysis in analyses:
            tables |= analysis(given)
            advance()
    return tables
