"""From wall-clock stamps to instants, across clock changes."""

import numpy as np
import pandas as pd

from koopcast.data.places import offset_name, zone
from koopcast.errors import KoopcastError
from koopcast.reading.table import Findings, ReadSettings
from koopcast.reading.time.change_days import (
    DAY,
    FILLER,
    NO_INSTANT,
    LocalStamps,
    counted_from_midnight,
    counted_in_order,
    localised,
)


def usual_step(times: np.ndarray, ids: np.ndarray) -> np.timedelta64:
    """The commonest gap between a series' stamps."""
    seconds = (times - times.min()).astype(np.int64)
    apart = 2 * (int(seconds.max()) + 1)  # keeps the series apart in one sort
    gaps = np.diff(np.sort(seconds + ids.astype(np.int64) * apart))
    counts = pd.Series(gaps[(gaps > 0) & (gaps < apart // 2)]).value_counts()
    if counts.empty:
        raise KoopcastError("Too little history: the data has a single timestamp, so it has no step.")
    return np.timedelta64(int(counts.index[counts == counts.max()].min()), "s")


def to_utc(
    rows: LocalStamps, clock: str, ending: np.timedelta64, settings: ReadSettings, findings: Findings
) -> np.ndarray:
    """The start of each interval; NaT for filler in a skipped hour.

    `ending` is how far each label lies after its interval's start.
    """
    # Each method fills in the rows that the methods before it left as NaT.
    instants = counted_from_midnight(rows, clock) - ending
    if settings.inferences.count_rows_at_clock_changes:
        rest = slice(None) if np.isnat(instants).all() else np.isnat(instants)
        instants[rest] = counted_in_order(rows.chosen(rest), clock, ending, findings)
    rest = slice(None) if np.isnat(instants).all() else np.isnat(instants)
    if len(instants[rest]):
        instants[rest] = _by_the_clock(rows.chosen(rest), clock, settings.clock is not None, ending, findings)
    instants[instants == FILLER] = NO_INSTANT
    return instants


def _by_the_clock(
    rows: LocalStamps, clock: str, stated: bool, ending: np.timedelta64, findings: Findings
) -> np.ndarray:
    """The start of each interval, by the zone's rules. `stated` says whether the user set `data.clock`."""
    # At a clock change, some publishers label an interval by the clock at its start, others at its end.
    shifts = {ending, np.timedelta64(0, "s")}
    candidates = [(_Localised(rows, rows.wall - shift, clock), ending - shift) for shift in shifts]
    best, remaining = min(candidates, key=lambda candidate: (candidate[0].oddities, candidate[1]))
    best.check_skipped(stated, findings)
    return best.instants(findings) - remaining


class _Localised:
    """Wall times read in a zone.

    `early` and `late` are each row's two possible instants, which differ only in the hour that the clock repeats.
    `oddities` counts the rows that fit the zone badly: those in a skipped hour, and those that appear only once in a
    repeated hour.
    """

    def __init__(self, rows: LocalStamps, wall: np.ndarray, clock: str) -> None:
        self.rows, self.wall, self.clock = rows, wall, clock
        self.early, self.late = _both_instants(wall, clock)
        self.skipped = np.isnat(self.early)
        self.repeated = np.flatnonzero(self.early < self.late)
        self.repeated_stamps = pd.DataFrame({"id": rows.ids[self.repeated], "wall": wall[self.repeated]})
        self.unpaired = int((~self.repeated_stamps.duplicated(keep=False)).sum())
        self.has_skipped_reading = self.skipped & (np.nan_to_num(rows.load) != 0).any(axis=1)
        self.oddities = int(self.skipped.sum()) + self.unpaired

    def check_skipped(self, stated: bool, findings: Findings) -> None:
        """Refuses real readings in the hour that the clock skips, since they suggest that the zone is wrong."""
        if not self.skipped.any():
            return
        example = pd.Timestamp(self.rows.wall[self.skipped][0])
        if self.has_skipped_reading.any() and not stated and not self._copies_of_neighbours():
            offsets = [pd.Timestamp(example.year, month, 1, tz=zone(self.clock)).utcoffset() for month in (1, 7)]
            standard = "UTC" + offset_name(int(min(offsets).total_seconds() // 60))
            raise KoopcastError(
                f"There is a reading at {example}, in the hour that the clock skips in {self.clock}. "
                f"If the stamps keep standard time all year, set data.clock={standard}; if they are in UTC, "
                f"data.clock=UTC; if they follow the local clock and that row is filler, data.clock={self.clock}."
            )
        findings.note(f"Left out {self.skipped.sum()} filler row(s) in the hour that the clock skips, as at {example}.")

    def instants(self, findings: Findings) -> np.ndarray:
        instants = np.where(self.skipped, NO_INSTANT, self.early)
        if not len(self.repeated):
            return instants
        steps = np.sign(np.diff(self.wall).astype(np.int64))
        forwards, backwards = int((steps > 0).sum()), int((steps < 0).sum())
        order = slice(None, None, 1 if forwards >= backwards else -1)
        positions, stamps = self.repeated[order], self.repeated_stamps[order]
        # The second reading is the one that differs from the first, or else the next in the file.
        content = pd.util.hash_pandas_object(pd.DataFrame(self.rows.load[positions]), index=False).to_numpy()
        groups = stamps.assign(content=content).groupby(["id", "wall"])["content"]
        differs = content != groups.transform("first").to_numpy()
        is_second = np.where(groups.transform("nunique") > 1, differs, groups.cumcount() > 0)
        if (repeat_flag := self.rows.repeat_flag) is not None and len(set(repeat_flag[positions])) == 2:
            # A flag that is also set outside this hour means summer time, and so marks the first of the two.
            is_second = repeat_flag[positions] ^ (repeat_flag.sum() > repeat_flag[positions].sum())
        elif is_second.any():
            direction = "in the file's order" if forwards >= backwards else "newest first, like the file"
            findings.note(f"The hour that the clock repeats was read as two, {direction}.")
        instants[positions[is_second]] = self.late[positions[is_second]]
        if self.unpaired:
            findings.note("The hour that the clock repeats appears once; its second run is a gap.")
        return instants

    def _copies_of_neighbours(self) -> bool:
        """Whether the skipped hour's readings only copy a neighbouring hour, or are the mean of both neighbours."""
        for row in np.flatnonzero(self.has_skipped_reading)[:48]:
            is_same_series = self.rows.ids == self.rows.ids[row]
            beside = [
                self.rows.load[is_same_series & (self.wall == self.wall[row] + np.timedelta64(hours, "h"))][:1]
                for hours in (-1, 1)
            ]
            if not all(len(readings) for readings in beside):
                return False
            guesses = (*beside, (beside[0] + beside[1]) / 2)
            if not any(np.allclose(self.rows.load[row], guess, rtol=5e-5, equal_nan=True) for guess in guesses):
                return False
        return True


def _both_instants(wall: np.ndarray, clock: str) -> tuple[np.ndarray, np.ndarray]:
    """The earlier and the later instant of each clock time. Only days near a change need a look at every row."""
    codes, days = pd.factorize(wall.astype("datetime64[D]").astype(np.int64))
    midnights = days.astype("datetime64[D]").astype("datetime64[s]")
    offset_before, offset_after = (
        midnight - localised(midnight, clock, True) for midnight in (midnights - DAY, midnights + 2 * DAY)
    )
    early, changing = wall - offset_before[codes], (offset_before != offset_after)[codes]
    late = early.copy()
    summer, winter = (localised(wall[changing], clock, choice) for choice in (True, False))
    early[changing], late[changing] = np.minimum(summer, winter), np.maximum(summer, winter)
    return early, late
