"""All the tables for a model."""

import torch

from koopcast.analysis.modes import mode_tables
from koopcast.analysis.subject import Subject, Tables
from koopcast.analysis.unusual_days import forcing_tables
from koopcast.analysis.windows import window_tables
from koopcast.progress import progress

_ANALYSES = (mode_tables, window_tables, forcing_tables)


@torch.no_grad()
def analyze(subject: Subject) -> Tables:
    tables: Tables = {}
    with progress("Analysing", len(_ANALYSES)) as advance:
        for analysis in _ANALYSES:
            tables |= analysis(subject)
            advance()
    return tables
