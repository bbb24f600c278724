"""What every analysis takes and gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from koopcast.data.load_data import LoadData
from koopcast.data.panel import Panel
from koopcast.prediction.fitted_chunk import FittedChunk

Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class AnalysisInput:
    chunk: FittedChunk
    load: LoadData  # the chunk's series: the history that the model was fitted on, or newer readings

    @cached_property
    def panel(self) -> Panel:
        return self.chunk.panel(self.load)


def long_table(series: tuple[str, ...], **columns: np.ndarray) -> pd.DataFrame:
    """Arrays that broadcast to [series, ...], as a table with a row for each element."""
    arrays = np.broadcast_arrays(*columns.values())
    names = np.repeat(np.array(series, dtype=object), arrays[0][0].size)
    return pd.DataFrame({"series": names} | {name: array.ravel() for name, array in zip(columns, arrays, strict=True)})


def joined(table_sets: list[Tables]) -> Tables:
    """Concatenates the tables that have the same name."""
    return {name: pd.concat([tables[name] for tables in table_sets], ignore_index=True) for name in table_sets[0]}
