"""Checks on the span and the steps of the readings, and averaging to a longer step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from koopcast.config.durations import describe
from koopcast.data.reading.quantities.grid import Block
from koopcast.data.reading.table import Findings
from koopcast.errors import KoopcastError

_LONGEST_LONE_GAP = np.timedelta64(366, "D")
_STEADY_RUN = 24  # so many equal gaps in a row are a step, not missing readings


def check_span(blocks: list[Block]) -> None:
    """A stamp that lies a year or more from nearly all the others is a slip of the pen."""
    instants = np.concatenate([block.instants[block.filled] for block in blocks])
    if not len(instants) or np.ptp(instants) <= _LONGEST_LONE_GAP:
        return
    days = np.unique(pd.unique(instants.astype("datetime64[D]")))
    for at in np.flatnonzero(np.diff(days) > _LONGEST_LONE_GAP):
        if min(at + 1, len(days) - at - 1) <= max(len(days) // 100, 1):
            stray = days[at] if at + 1 < len(days) - at - 1 else days[at + 1]
            block = next(block for block in blocks if (block.instants.astype("datetime64[D]") == stray).any())
            line = block.lines[(block.instants.astype("datetime64[D]") == stray).argmax()]
            raise KoopcastError(
                f"Row {line} of {block.table.name} is dated {stray}, years from the other readings. Mend or remove it."
            )


def note_mixed_steps(values: np.ndarray, step: np.timedelta64, findings: Findings) -> None:
    """A stretch at a longer step fits on the grid, where it would pass for gaps."""
    longer: set[int] = set()
    for series in np.flatnonzero(np.isnan(values).sum(axis=1) >= _STEADY_RUN)[:200]:
        gaps = np.diff(np.flatnonzero(~np.isnan(values[series])))
        starts = np.flatnonzero(np.diff(gaps, prepend=0))
        longer.update(gaps[starts][np.diff(starts, append=len(gaps)) >= _STEADY_RUN].tolist())
    if longer - {1}:
        fine, coarse = (describe(pd.Timedelta(step * count)) for count in (1, max(longer)))
        findings.note(f"The steps are mixed: {fine} and {coarse}. To average to one, set data.resample={coarse}.")


def averaged(block: Block, step: np.timedelta64, phase: np.timedelta64) -> Block:
    """Means over intervals of `step`. `phase` is the local clock's offset, so that hours start on its hours."""
    starts = block.instants - (block.instants.astype("timedelta64[s]") + phase) % step
    table = pd.DataFrame(np.column_stack([block.load, block.covariates]))
    # A reading that appears twice counts once.
    single = ~table.assign(id=block.ids, instant=block.instants).duplicated().to_numpy()
    groups = table[single].assign(line=block.lines[single]).groupby([block.ids[single], starts[single]])
    means, width = groups.mean(), block.load.shape[1]
    return replace(
        block,
        lines=groups["line"].first().to_numpy(),
        ids=means.index.get_level_values(0).to_numpy(),
        instants=means.index.get_level_values(1).to_numpy().astype("datetime64[s]"),
        load=means.to_numpy()[:, :width],
        covariates=means.to_numpy()[:, width:-1],
    )
