"""Puts a table's time columns together into one stamp for each row."""

import itertools
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from koopcast.data.names import words
from koopcast.errors import KoopcastError, listing
from koopcast.reading import cells
from koopcast.reading.headers import says_summary
from koopcast.reading.table import WHOLE_ROWS, Table
from koopcast.reading.time import preamble_clock
from koopcast.reading.time.day_rows import one_reading_a_row
from koopcast.reading.time.find_columns import Roles, day_slots, time_roles
from koopcast.reading.time.parse_column import StampReader, Stamps, distinct, numbered, plain_numbers
from koopcast.reading.time.parse_date import parse_dates
from koopcast.reading.time.parse_time_of_day import WITH_SUMMER_TIME, clock_name, zone_offset

_SAYS_END = re.compile(r"\b(end|ending|ended|he|to|bis|fin|until|hourending)\b")
_SAYS_START = re.compile(r"\b(start|starting|begin|beginning|from|von|debut)\b")
_SAYS_CLOCK = re.compile(r"\b(utc|gmt|local|lokal\w*|\w?[cemp][sdpe]s?t)\b")
_ROWS_COMPARED = 2000


@dataclass
class TimedTable:
    table: Table  # only the rows of data, each for a single time
    stamps: Stamps
    columns: list[str]  # every column that says something of the time
    ends: bool  # whether the stamps mark the intervals' ends
    clock: str | None  # the zone that the time's header, or a line above the header, states


def with_stamps(table: Table, reader: StampReader) -> TimedTable:
    """Finds and parses the table's time columns, and drops the rows that hold no data."""
    settings, findings = reader.settings, reader.findings
    roles = time_roles(table, settings, findings)
    zones = cells.sample(table.cells[roles["zone"][0]]) if "zone" in roles else []
    american = any(re.fullmatch("[ECMP]DT|[EP]ST", name) for name in zones)
    if "stamp" in roles:
        used, stamps = _choose_column(
            table, {name: reader.column(table.cells[name], american) for name in roles["stamp"]}
        )
        columns = [*roles["stamp"], *roles.get("date", []), *roles.get("time", [])]
    else:
        used, stamps = _dates(table, roles, reader, american)
        if slots := day_slots(table):
            table, stamps = one_reading_a_row(*_data_rows(table, stamps, [], reader), slots, reader)
        else:
            more, stamps = _times_of_day(table, roles, stamps, reader)
            used += more
        columns = [*used, *roles.get("date", []), *roles.get("time", [])]
    if "zone" in roles and stamps.offset is None:
        names, codes = distinct(cells.as_text(table.cells[roles["zone"][0]]))
        stamps.offset = np.array([zone_offset(name, settings.timezone) for name in names])[codes]
    if "repeat" in roles:
        names, codes = distinct(cells.as_text(table.cells[roles["repeat"][0]]))
        stamps.repeat_flag = np.array([name.upper() in ("Y", "YES", "TRUE", "1") for name in names])[codes]
    table, stamps = _data_rows(table, stamps, used, reader)

    header = words(" ".join(used))
    # Stamps mark ends if the header says so, if a day runs to 24:00 with no 00:00, or if they are like 00:59:59.
    runs_to_24_00 = (stamps.seconds.max() == 86400 or header == settings.usual_ends) and stamps.seconds.min() > 0
    last_seconds = (stamps.seconds[:100] % 60 == 59).all()
    labelled_ends = bool(_SAYS_END.search(header) or runs_to_24_00 or last_seconds)
    reads_preamble = settings.inferences.read_preamble
    if reads_preamble and not (labelled_ends or _SAYS_START.search(header)) and preamble_clock.says_ends(table):
        labelled_ends = True
        findings.note_inference()
    ends = not stamps.marks_start and (labelled_ends if settings.stamp is None else settings.stamp == "end")
    if ends and settings.stamp is None:
        findings.habits["usual_ends"] = header
        findings.note("The stamps were read as the ends of their intervals. If they are starts, set data.stamp=start.")
    findings.settings["time"] = used[0] if len(used) == 1 else used
    if not stamps.marks_start:
        findings.settings["stamp"] = "end" if ends else "start"
    marks = (
        "numbered intervals" if stamps.numbered and stamps.marks_start else f"interval {'ends' if ends else 'starts'}"
    )
    findings.facts["Time"] = f"{listing(used)}, read as {marks}"
    clock = None if stamps.offset is not None else _clock_in(header, settings.timezone)
    if reads_preamble and stamps.offset is None and not (clock or "local" in header):
        clock = preamble_clock.stated_clock(table, settings.timezone)
        if clock is not None:
            findings.note_inference()
    return TimedTable(table, stamps, [*columns, *roles.get("zone", []), *roles.get("repeat", [])], ends, clock)


def _choose_column(table: Table, candidates: dict[str, Stamps], are_dates: bool = False) -> tuple[list[str], Stamps]:
    """Chooses among columns that tell the same time, and returns its header in a list, with its stamps.

    A column in UTC is preferred, and a start is preferred to an end.
    """
    if len(candidates) > 1:
        counts = {name: len(pd.unique(stamps.wall)) for name, stamps in candidates.items()}
        candidates = {name: stamps for name, stamps in candidates.items() if counts[name] > 0.9 * max(counts.values())}

    def preference(name: str) -> tuple[bool, bool]:
        header = words(name)
        is_local = candidates[name].offset is None and not re.search(r"\b(utc|gmt)\b", header)
        return is_local, bool(_SAYS_END.search(header))

    best, *others = sorted(candidates, key=preference)
    if len(others) == 1 and (start := _start_of_pair(candidates, are_dates)):
        return [start], replace(candidates[start], marks_start=True)
    for name in others:
        are_both_read = ~(candidates[name].unread | candidates[best].unread)
        gaps = np.abs(candidates[name].wall - candidates[best].wall)[are_both_read]
        if gaps.any() and (preference(name) == preference(best) or gaps.max() > np.timedelta64(15, "h")):
            raise KoopcastError(f"{table.name} has times in {listing(candidates)}. Choose one in data.time.")
    says_start = bool(others and _SAYS_START.search(words(best)))
    return [best], replace(candidates[best], marks_start=candidates[best].marks_start or says_start)


def _start_of_pair(pair: dict[str, Stamps], are_dates: bool) -> str | None:
    """The header of the start, if the two columns are the starts and the ends of intervals; otherwise None.

    The values decide, so that any language works: each row ends where another row starts.
    """
    for (name, start), (other, end) in itertools.permutations(pair.items()):
        rows = np.flatnonzero(~(start.unread | end.unread))[:_ROWS_COMPARED]
        starts, ends = start.rows(rows).wall, end.rows(rows).wall
        lengths, distinct_starts = ends - starts, np.unique(starts)
        clocks = [_SAYS_CLOCK.findall(words(header)) for header in (name, other)]
        if not lengths.any() or len(distinct_starts) < (1 if are_dates else 2) or clocks[0] != clocks[1]:
            continue
        if are_dates:  # only a day's last interval ends on the next date
            follows = np.isin(lengths.astype(np.int64), (0, 86400)).all() and lengths.astype(bool).mean() < 0.5
        else:
            next_starts = np.append(distinct_starts[1:], ends.max())[np.searchsorted(distinct_starts, starts)]
            follows = (ends == next_starts).mean() > 0.8
        if follows and not _SAYS_END.search(words(name)):
            return name
    return None


def _dates(table: Table, roles: Roles, reader: StampReader, american: bool) -> tuple[list[str], Stamps]:
    """The headers that give the date, and each row's date."""
    if "date" in roles:
        return _choose_column(
            table, {name: reader.column(table.cells[name], american) for name in roles["date"]}, are_dates=True
        )
    used = [roles[role][0] for role in ("year", "month", "day")]
    year, month, day = (np.nan_to_num(plain_numbers(table.cells[name])).astype(np.int64) for name in used)
    codes, packed = pd.factorize(year * 10_000 + month.clip(0, 99) * 100 + day.clip(0, 99))
    days = parse_dates([f"{date // 10_000} {date // 100 % 100} {date % 100}" for date in packed], "year_first")
    return used, Stamps(days.astype("datetime64[s]")[codes], np.zeros(len(codes)))


def _starting_time(table: Table, names: list[str], reader: StampReader) -> str:
    """The column of times of day that marks starts.

    That is the column whose header does not say end. If neither of two says end, it is the one with the earlier times.
    """
    first, *others = sorted(names, key=lambda name: bool(_SAYS_END.search(words(name))))
    if len(others) != 1 or _SAYS_END.search(words(others[0])) or not reader.settings.inferences.compare_time_columns:
        return first
    first_times, other_times = (
        reader.times(cells.as_text(table.cells[name][:50]), np.zeros(1)).seconds for name in (first, *others)
    )
    if ((first_times - other_times - 1) % 86400 < 3600).mean() < 0.8:
        return first
    reader.findings.note_inference()
    return others[0]


def _times_of_day(table: Table, roles: Roles, dates: Stamps, reader: StampReader) -> tuple[list[str], Stamps]:
    """The headers that give the time of day, and the `dates` with those times."""
    if "time" in roles:
        name = _starting_time(table, roles["time"], reader)
        text = cells.as_text(table.cells[name])
        stamps = reader.times(text, dates.day)
        stamps.seconds[text.to_numpy(zero_copy_only=False) == ""] = np.nan
        return [name], replace(stamps, marks_start=stamps.marks_start or len(roles["time"]) > 1)
    used = [roles[role][0] for role in ("hour", "period", "minute") if role in roles]
    if not used:
        raise KoopcastError(
            f"{table.name} has dates but no time of day. Forecasts need a reading at least every hour; if a column "
            "holds the hour, name both, as in data.time=[date,hour]."
        )
    texts, codes = distinct(cells.as_text(table.cells[used[0]]))
    matches = [re.fullmatch(r"(?:HE ?)?(\d+(?:[.,]\d+)?)\s*(\*|[ABX]|DST)?", text, re.IGNORECASE) for text in texts]
    values = np.array([float(match[1].replace(",", ".")) if match else np.nan for match in matches])[codes]
    repeat_flag = np.array([bool(match and match[2] and match[2].upper() != "A") for match in matches])[codes]
    within_hour = plain_numbers(table.cells[used[1]]) if len(used) > 1 else None
    if (
        within_hour is not None and "minute" not in roles and np.nanmax(within_hour) > 12
    ):  # the period counts through the day
        return used[1:], numbered(dates.day, within_hour)
    stamps = replace(numbered(dates.day, values), repeat_flag=repeat_flag)
    if within_hour is not None:
        seconds_into_hour = 60 * within_hour if "minute" in roles else (within_hour - 1) * 3600 / np.nanmax(within_hour)
        ending = "minute" in roles and np.nanmax(within_hour) == 60
        stamps = replace(
            stamps, seconds=stamps.seconds + seconds_into_hour, marks_start=stamps.marks_start and not ending
        )
    return used, stamps


def _data_rows(table: Table, stamps: Stamps, used: list[str], reader: StampReader) -> tuple[Table, Stamps]:
    """Leaves out blank rows, repeated headers, totals and footers. Any other row with no time is an error."""
    unread = stamps.unread
    if not unread.any():
        return table, stamps
    if unread.all():
        raise KoopcastError(
            f"Cannot read {table.cells[used or list(table.cells)].iloc[0].tolist()} in {table.where(0)} as a time."
        )
    last, left_out, breaks = np.flatnonzero(~unread)[-1], [], []
    for position, row in zip(np.flatnonzero(unread).tolist(), table.cells[unread].to_numpy(dtype=object), strict=True):
        texts = [str(cell).strip() for cell in row if pd.notna(cell) and not cells.is_missing(str(cell))]
        breaks += [int(table.cells.index[position])] if texts else []
        if not texts or sum(text in table.cells for text in texts) > len(texts) / 2:
            continue
        has_reading = any(map(cells.is_number, texts)) and not any(map(says_summary, texts))
        if has_reading and (position < last or any(map(cells.is_date, texts[:1]))):
            raise table.bad_cells(
                f"Cannot read the time in {table.where(position)}: {', '.join(texts[:4])}. Mend or remove that row; "
                "or if the day and month were mixed up, set data.dates=day_first or month_first.",
                [WHOLE_ROWS],
                unread[None],
            )
        left_out.append((position, texts[0][:40]))
    if left_out:
        reader.findings.note(
            f"Left out {len(left_out)} row(s) with no time, such as {table.where(left_out[0][0])}: {left_out[0][1]!r}."
        )
    return replace(table, cells=table.cells[~unread], breaks=tuple(breaks)), stamps.rows(~unread)


def _clock_in(header: str, timezone: str | None) -> str | None:
    """The clock that a header such as 'Time (CET/CEST)' names."""
    for word in header.upper().split():
        if word in WITH_SUMMER_TIME:
            return WITH_SUMMER_TIME[word]
        if len(word) > 2 and not np.isnan(offset := zone_offset(word, timezone)):
            stated = re.search(r"(utc|gmt) \d", header)  # punctuation is gone, and the offset's sign with it
            return None if stated else clock_name(offset)
    return None
