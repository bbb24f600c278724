"""All the tables for a model."""

from collections.abc import Callable

import pandas as pd
import torch

from koopcast.data.cleaning.cleaner import Cleaner
from koopcast.data.load_data import LoadData
from koopcast.evaluation.analysis.common import Subject, Tables, joined
from koopcast.evaluation.analysis.kernel import kernel_tables
from koopcast.evaluation.analysis.modes import mode_tables
from koopcast.evaluation.analysis.parts import part_tables
from koopcast.evaluation.analysis.unusual_days import forcing_tables
from koopcast.evaluation.analysis.windows import window_tables
from koopcast.forecasting.fitted_model import Fleet
from koopcast.forecasting.forecaster import Forecaster
from koopcast.forecasting.task import Task, fit_history
from koopcast.models.kernel_koopman.predictor import KernelKoopmanPredictor
from koopcast.models.stl_iceemdan.predictor import STLICEEMDANPredictor
from koopcast.runtime.engines import spread
from koopcast.runtime.progress import progress

Analysis = Callable[[Subject], Tables]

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
    """The tables that `koopcast analyze` writes, by name, for a fitted model and its data."""
    fleet, load = forecaster._fitted()
    return analysis_tables(fleet, cleaned_history(fleet, load)[0])


def cleaned_history(fleet: Fleet, load: LoadData) -> tuple[LoadData, pd.DataFrame]:
    history = fit_history(load, fleet.config["history"])
    Task.of(history, 1)  # refuses too little of it
    return Cleaner(**fleet.config["cleaning"])(history)


def analysis_tables(fleet: Fleet, history: LoadData) -> Tables:
    subjects = [Subject(chunk, history.take(history.positions(chunk.series))) for chunk in fleet.chunks]
    each, clusters = list(spread("Chunks", _chunk_tables, subjects)), 0
    for tables in each:  # number the clusters through
        for table in (table for table in tables.values() if "cluster" in table):
            table["cluster"] += clusters
        clusters = tables["clusters"]["cluster"].max() if "clusters" in tables else 0
    return joined(each)


@torch.no_grad()
def _chunk_tables(subject: Subject) -> Tables:
    tables: Tables = {}
    analyses = (*_FOR_ALL, *_BY_PREDICTOR.get(type(subject.fitted.predictor), ()))
    with progress("Analysing", len(analyses)) as advance:
        for analysis in analyses:
            tables |= analysis(subject)
            advance()
    return tables
