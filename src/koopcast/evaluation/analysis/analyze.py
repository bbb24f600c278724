"""Runs every analysis that suits a model, and joins the tables of its chunks."""

from collections.abc import Callable

import torch

from koopcast.data.load_data import LoadData
from koopcast.evaluation.analysis.common import AnalysisInput, Tables, joined
from koopcast.evaluation.analysis.kernel import kernel_tables
from koopcast.evaluation.analysis.modes import mode_tables
from koopcast.evaluation.analysis.parts import part_tables
from koopcast.evaluation.analysis.unusual_days import forcing_tables
from koopcast.evaluation.analysis.weather import weather_tables
from koopcast.evaluation.analysis.windows import window_tables
from koopcast.fitting.history import FitHistory, prepare_history
from koopcast.forecaster.forecaster import Forecaster
from koopcast.models.kernel_koopman.predictor import KernelKoopmanPredictor
from koopcast.models.stl_iceemdan.predictor import STLICEEMDANPredictor
from koopcast.prediction.fitted_model import FittedModel
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.progress import progress

Analysis = Callable[[AnalysisInput], Tables]

_FOR_EVERY_MODEL: tuple[Analysis, ...] = (mode_tables, window_tables, forcing_tables)
# These analyses run last, so their tables replace general tables of the same name.
_BY_PREDICTOR: dict[type, tuple[Analysis, ...]] = {
    KernelKoopmanPredictor: (kernel_tables,),
    STLICEEMDANPredictor: (part_tables,),
}
# The tables that only some models have. The columns tell such a table apart from a user's file of the same name.
MODEL_SPECIFIC_TABLES = {
    "weather_days": ("date", "weather_effect", "at_normal_weather"),
    "weather_months": ("month", "weather_effect", "at_normal_weather"),
    "clusters": ("cluster", "phate_1"),
    "mode_courses": ("mode", "timestamp", "value", "cluster"),
    "evolution": ("from_state", "to_state"),
    "noise": ("modal", "innovation"),
    "parts": ("trend", "high_complexity"),
    "intrinsic_modes": ("sample_entropy", "mic"),
    "intrinsic_mode_courses": ("timestamp", "mode_1"),
    "trend_autocorrelation": ("lag_hours", "autocorrelation"),
}


def analyze(forecaster: Forecaster) -> Tables:
    """Shows a model's modes, the forcing on its load, the unusual days, and how much of the load was weather.

    Parameters
    ----------
    forecaster : Forecaster
        A fitted forecaster. The load that it was fitted on is analysed. A forecaster that was loaded from a folder
        holds only the last weeks of that load.

    Returns
    -------
    dict of str to DataFrame
        The tables that ``koopcast analyze`` writes, such as ``"modes"``, ``"unusual_days"`` and ``"weather_months"``.
    """
    fitted, load = forecaster._fitted()
    return analysis_tables(fitted, history_to_analyse(fitted, load))


def history_to_analyse(fitted: FittedModel, load: LoadData) -> FitHistory:
    """The load, prepared as for a fit, except that it may be shorter than the model's horizon."""
    return prepare_history(
        fitted.config | {"horizon": 1, "days": None, "issued": None}, load, fitted.weather.sites(load)
    )


def analysis_tables(fitted: FittedModel, history: FitHistory) -> Tables:
    load = history.load
    inputs = [AnalysisInput(chunk, load.take(load.positions(chunk.series))) for chunk in fitted.chunks]
    by_chunk = list(map_on_engine("Chunks", _chunk_tables, inputs))
    # Each chunk numbers its clusters from 1. Renumber them, so that no two chunks use the same number.
    last_cluster = 0
    for tables in by_chunk:
        for table in tables.values():
            if "cluster" in table:
                table["cluster"] += last_cluster
        last_cluster = tables["clusters"]["cluster"].max() if "clusters" in tables else 0
    return joined(by_chunk) | weather_tables(fitted, history)


@torch.no_grad()
def _chunk_tables(given: AnalysisInput) -> Tables:
    tables: Tables = {}
    analyses = (*_FOR_EVERY_MODEL, *_BY_PREDICTOR.get(type(given.chunk.predictor), ()))
    with progress("Analysing", len(analyses)) as advance:
        for analysis in analyses:
            tables |= analysis(given)
            advance()
    return tables
