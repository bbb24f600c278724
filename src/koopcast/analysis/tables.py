"""All the tables for a model."""

from collections.abc import Callable

import torch

from koopcast.analysis.kernel import kernel_tables
from koopcast.analysis.modes import mode_tables
from koopcast.analysis.parts import part_tables
from koopcast.analysis.subject import Subject, Tables
from koopcast.analysis.unusual_days import forcing_tables
from koopcast.analysis.windows import window_tables
from koopcast.predictors.kernel_koopman import KernelKoopmanPredictor
from koopcast.predictors.stl_iceemdan import STLICEEMDANPredictor
from koopcast.progress import progress

Analysis = Callable[[Subject], Tables]

_FOR_ALL: tuple[Analysis, ...] = (mode_tables, window_tables, forcing_tables)
# These come last, so a table of theirs replaces a general one of the same name.
_BY_PREDICTOR: dict[type, tuple[Analysis, ...]] = {
    KernelKoopmanPredictor: (kernel_tables,),
    STLICEEMDANPredictor: (part_tables,),
}


@torch.no_grad()
def analyze(subject: Subject) -> Tables:
    tables: Tables = {}
    analyses = (*_FOR_ALL, *_BY_PREDICTOR.get(type(subject.fitted.predictor), ()))
    with progress("Analysing", len(analyses)) as advance:
        for analysis in analyses:
            tables |= analysis(subject)
            advance()
    return tables
