"""What the `columns` stage hands to the `quantities` stage."""

from dataclasses import dataclass

import numpy as np

from koopcast.reading.table import Table


@dataclass
class TimedReadings:
    """A "portion": the rows and columns of one table that share a clock, with each row's instant."""

    table: Table
    lines: np.ndarray  # [row]: the line numbers, for messages
    instants: np.ndarray  # [row], datetime64[s]; in UTC if the zone is known
    names: list[list[str]]  # [id, column]: the series' names; empty for covariates that apply to every series
    ids: np.ndarray  # [row]: positions in `names`
    load: np.ndarray  # [row, column]
    covariates: np.ndarray  # [row, covariate]
    ending: np.timedelta64  # how far each stamp lies after its instant; zero unless the stamps mark intervals' ends
    names_intervals: bool  # whether each row gives its interval's start and end, or its interval's number
    clock: str | None  # the zone in which the stamps were read; "" for no zone, and None if the stamps state theirs

    @property
    def filled(self) -> np.ndarray:
        """[row]: whether the row has any reading or covariate."""
        return ~(np.isnan(self.load).all(axis=1) & np.isnan(self.covariates).all(axis=1))
